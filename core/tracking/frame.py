"""Where the beam's frame is on the Earth, and what ties it there: surveys, fixes and sources that report.

Until something does, the frame is the odometry's own. The first tie lets the whole scene shift and turn by
the start's sigmas, or by far more if the start is not known in that frame.
"""

import cmath
import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct, field

from gkcm.core import limits
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import HEADING, PLACE
from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix
from gkcm.core.settings import BeaconSettings, FrameSettings
from gkcm.core.tracking.rows import Row

LOST_M = 1000.0  # The least sigma of a start that is not known.
_MEASURED_START_M = 5.0  # A start with a smaller sigma was measured, as by a satellite receiver.
_FAR_FIXES = 4  # In a row and near one another, which show that the origin is in the wrong part of the world.


class FrameState(Struct):
    origin: Origin | None = None
    zero: tuple[float, float] = (0.0, 0.0)  # Where the beam's coordinates count from.
    placed: bool = False  # The beam is in the world's frame,
    placed_t: float = -math.inf  # since this time on the track's clock.
    moves: int = 0  # Times that the position has leapt to another place in it.
    fix_t: float | None = None  # Of the last fix that was weighed.
    fixed: bool = False  # A fix has been believed.
    start_lost: bool = False  # The first pose says nothing of where the vehicle is in the world.
    lost_var: float = 0.0  # Of a start that was not known, until something has found the vehicle.
    # The covariance of x, y and heading where the first range was heard, if the beam counts from there; and
    # that place.
    anchor: tuple[list[list[float]], float, float] | None = None
    far_fixes: list[tuple[float, float]] = field(default_factory=list)  # The latest, if beyond reach.


class Frame:
    def __init__(self, settings: FrameSettings, known: Mapping[str, BeaconSettings]) -> None:
        self._settings, self._known = settings, known
        self._given_origin = _origin(settings, known)
        self.state = FrameState(self._given_origin)
        self.surveys: dict[str, complex] = {}
        self.beyond_reach: list[str] = []  # Beacons whose surveys are too far from the origin to be used.
        for name, each in known.items():
            if each.x is not None and each.y is not None:
                self.surveys[name] = complex(each.x, each.y)
            elif each.lat is not None and each.lon is not None and self._given_origin:
                if self._given_origin.rough_distance_m(each.lat, each.lon) > limits.REACH_M:
                    self.beyond_reach.append(name)
                else:
                    self.surveys[name] = complex(*self._given_origin.to_xy(each.lat, each.lon))

    @property
    def origin_is_from_a_fix(self) -> bool:
        return self._given_origin is None and self.state.origin is not None

    @property
    def has_measured_start(self) -> bool:
        return self._settings.start_sigma_m < _MEASURED_START_M and not self.state.start_lost

    @property
    def has_far_fixes(self) -> bool:
        return len(self.state.far_fixes) >= _FAR_FIXES

    def start(self, row: Row, x: float, y: float) -> None:
        """The odometry's first pose. An origin that only a survey implies says nothing of where that is."""
        self.state.zero = (x, y)
        is_given = self._settings.lat is not None or any(each.x is not None for each in self._known.values())
        if is_given and not self.state.start_lost:
            self._tie(row, is_lost=False)

    def drop_anchor(self, place: list[float], cov: Floats) -> None:
        """What dead reckoning has lost before the first range moves every beacon alike, so it is kept beside
        the beam, where it costs no precision."""
        self.state.anchor = cov[: HEADING + 1, : HEADING + 1].tolist(), place[track.X], place[track.Y]

    def anchor_cov(self, place: complex) -> Floats:
        """What the anchor's doubt adds to the covariance of x, y and heading at this place in the beam."""
        if self.state.anchor is None or self.state.placed:
            return np.zeros((3, 3))
        cov, x, y = self.state.anchor
        swing = np.array([[1, 0, y - place.imag], [0, 1, place.real - x], [0, 0, 1]])
        return swing @ np.array(cov) @ swing.T

    def _tie(self, row: Row, is_lost: bool) -> None:
        state, place = self.state, complex(row.track[track.X], row.track[track.Y])
        turn_var = self._settings.heading_sigma_rad**2
        *drift_vars, drift_turn_var = self.anchor_cov(place).diagonal().tolist()
        row.shift_var = self._settings.start_sigma_m**2 + turn_var * abs(place) ** 2 + sum(drift_vars) + 1e-9
        row.turn_var = (turn_var + drift_turn_var) * (not state.placed)
        if is_lost:
            row.start_is_lost, row.shift_var = True, max(LOST_M, row.range_m) ** 2
            state.lost_var, state.moves = row.shift_var, state.moves + 1
        state.placed, state.placed_t = True, row.track[track.T]

    def local(self, x: float, y: float) -> complex:
        return complex(x - self.state.zero[0], y - self.state.zero[1])

    def survey(self, name: str) -> complex | None:
        return self.surveys[name] - complex(*self.state.zero) if name in self.surveys else None

    def add_survey(self, name: str, row: Row) -> None:
        """Write in a range's row where its beacon is said to be, if anywhere."""
        state = self.state
        if not cmath.isnan(row.source):
            survey, variance = row.source, max(row.source_var, 1.0)
        elif name in self.surveys:
            survey, variance = self.surveys[name] - complex(*state.zero), self._known[name].sigma_m ** 2
        else:
            return
        if not state.placed:
            self._tie(row, is_lost=state.start_lost or state.origin is not None)
        if row.track[track.T] >= state.placed_t:
            row.survey, row.survey_var = survey, variance

    def add_fix(self, fix: Fix, row: Row, mean: Floats, arm: complex, is_misplaced: bool) -> bool:
        """Write a fix in its row, and say whether it is within reach.

        `mean` is the vehicle's, and `arm` leads to the transducer. `is_misplaced` says that the fixes have
        never agreed with the surveys, so an origin that one of them gave is wrong."""
        state, is_lost = self.state, not self.state.placed and (fix.x is None or self.state.start_lost)
        if fix.x is not None and fix.y is not None:
            said = self.local(fix.x, fix.y)
        else:
            assert fix.lat is not None and fix.lon is not None
            is_far = self._is_far(fix.lat, fix.lon)
            if state.origin is None or (self.origin_is_from_a_fix and (self.has_far_fixes or is_misplaced)):
                # A frame that already means something keeps its numbers.
                back = -(complex(mean[PLACE], mean[PLACE + 1]) + complex(*state.zero)) * state.placed
                state.moves, state.far_fixes = state.moves + (state.origin is not None), []
                state.origin = Origin(*map(float, Origin(fix.lat, fix.lon).to_lat_lon(back.real, back.imag)))
            elif is_far:
                return False
            said = self.local(*state.origin.to_xy(fix.lat, fix.lon))
        row.fix, row.sigma_m = said + arm * cmath.rect(1, mean[HEADING]), fix.sigma_m or limits.FIX_SIGMA_M
        if not state.placed:
            self._tie(row, is_lost)
        return True

    def _is_far(self, lat: float, lon: float) -> bool:
        """Is a fix beyond reach of the origin? Different ones in a row that are near one another are
        counted."""
        state = self.state
        if state.origin is None or state.origin.rough_distance_m(lat, lon) <= limits.REACH_M:
            state.far_fixes = []
            return False
        others = [each for each in state.far_fixes if 0 < Origin(*each).rough_distance_m(lat, lon) < LOST_M]
        state.far_fixes = [*others[-_FAR_FIXES:], (lat, lon)]
        return True


def _origin(settings: FrameSettings, known: Mapping[str, BeaconSettings]) -> Origin | None:
    """The configured one, or else the first survey of those that have the most others within reach."""
    if settings.lat is not None and settings.lon is not None:
        return Origin(settings.lat, settings.lon)
    places = [
        Origin(each.lat, each.lon) for each in known.values() if each.lat is not None and each.lon is not None
    ]
    return max(
        places,
        key=lambda place: sum(
            place.rough_distance_m(each.lat, each.lon) <= limits.REACH_M for each in places
        ),
        default=None,
    )
