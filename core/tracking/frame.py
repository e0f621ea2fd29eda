"""Ties the beam to the world, through surveys, fixes and sources that report their place.

Until something does, the frame is the odometry's own. The first tie lets the whole scene shift and turn by
the start's sigmas. Ties that agree with one another and not with the scene move it to where they say.
"""

import cmath
import math
from collections.abc import Collection, Mapping

import numpy as np
from msgspec import Struct, field

from gkcm.core import tuning
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import (
    BEACON_SIZE,
    HEADING,
    PLACE,
    TURNAROUND,
    TURNAROUND_SIGMA_M,
    VEHICLE_SIZE,
)
from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix, Outcome
from gkcm.core.settings import BeaconSettings, FrameSettings
from gkcm.core.tracking import rows as col
from gkcm.core.tracking.beacon import Beacon, Event, Life
from gkcm.core.tracking.window import Window

_BORNE_OUT = (Life.TRACKING, Life.DOUBTED)
_LOST_M = 1000.0  # the sigma of a scene that is put where one fix says
_AUDIT_RANGES = 8  # of one beacon, between two audits of the surveys
_SUSPECT_SIGMAS = 2.4  # of strain, from which an audit is worth its work
_ROUTINE_RANGES = 64  # after which one is made whatever the strain, while the window still holds the start
_MOST_SUSPECTS = 4  # which bounds an audit's work
_AUDIT_NATS = 5.0  # by which doubting one survey must beat doubting any other, or none
_DOUBTED_M = 30.0  # the sigma of a survey on trial. One that is much further off is left to the cliques.
_FALSE_SIGMAS = 100.0  # of the range noise, over which an audit takes false ranges to be spread


class FrameState(Struct):
    origin: Origin | None = None
    zero: tuple[float, float] = (0.0, 0.0)  # where the beam's coordinates count from
    placed: bool = False  # the beam is in the world's frame
    moves: int = 0
    fix_t: float | None = None  # on the track's clock
    fixed: bool = False  # a fix has been believed
    start_lost: bool = False  # the first pose says nothing of where the vehicle is in the world
    # Of x, y and heading where the first range was heard, if the beam counts from there; and that place.
    anchor: tuple[list[list[float]], float, float] | None = None
    dissent: list[tuple[float, float]] = field(
        default_factory=list
    )  # the misses of the latest fixes, if wild


class Frame:
    def __init__(self, settings: FrameSettings, known: Mapping[str, BeaconSettings], window: Window) -> None:
        self._settings, self._known, self._window = settings, known, window
        places: list[FrameSettings | BeaconSettings] = [settings, *known.values()]
        origins = (
            Origin(each.lat, each.lon) for each in places if each.lat is not None and each.lon is not None
        )
        self.state = FrameState(next(origins, None))
        self._surveys: dict[str, complex] = {}
        for name, each in known.items():
            if each.x is not None and each.y is not None:
                self._surveys[name] = complex(each.x, each.y)
            elif each.lat is not None and self.state.origin:
                self._surveys[name] = complex(*self.state.origin.to_xy(each.lat, each.lon))

    def start(self, row: list[float], x: float, y: float) -> None:
        """The odometry's first pose. An origin that only a survey implies says nothing of where that is."""
        self.state.zero = (x, y)
        given = self._settings.lat is not None or any(each.x is not None for each in self._known.values())
        if given and not self.state.start_lost:
            self.open(row)

    def drop_anchor(self, place: list[float]) -> None:
        """At the first range. What dead reckoning has lost on the way moves every beacon alike, so it is
        kept beside the beam, where it costs no precision."""
        if not self.state.placed:
            _, cov = self._window.vehicle(place)
            self.state.anchor = cov[: HEADING + 1, : HEADING + 1].tolist(), place[track.X], place[track.Y]
            self._window.restart()

    def anchor_cov(self, place: complex) -> Floats:
        """What the anchor's doubt adds to the covariance of x, y and heading at this place in the beam."""
        if self.state.anchor is None or self.state.placed:
            return np.zeros((3, 3))
        cov, x, y = self.state.anchor
        swing = np.array([[1, 0, y - place.imag], [0, 1, place.real - x], [0, 0, 1]])
        return swing @ np.array(cov) @ swing.T

    def open(self, row: list[float]) -> None:
        if not self.state.placed:
            place, turn_var = complex(row[track.X], row[track.Y]), self._settings.heading_sigma_rad**2
            *lost, lost_turn_var = self.anchor_cov(place).diagonal().tolist()
            start_var = self._settings.start_sigma_m**2 + turn_var * abs(place) ** 2
            row[col.SHIFT_VAR], row[col.FRAME_TURN_VAR] = (
                start_var + sum(lost) + 1e-9,
                turn_var + lost_turn_var,
            )
            self.state.placed = True

    def local(self, x: float, y: float) -> complex:
        return complex(x - self.state.zero[0], y - self.state.zero[1])

    def survey(self, name: str, row: list[float]) -> tuple[complex, float] | None:
        """Where the beacon is said to be at this row, and the variance of that."""
        if not math.isnan(row[col.SOURCE_X]):
            return complex(row[col.SOURCE_X], row[col.SOURCE_Y]), max(row[col.SOURCE_VAR], 1.0)
        if name not in self._surveys:
            return None
        return self._surveys[name] - complex(*self.state.zero), self._known[name].sigma_m ** 2

    def add_fix(self, fix: Fix, place: list[float], arm: complex) -> bool:
        """Weigh a fix at this row, and say whether it is believed. `arm` leads to the transducer."""
        state, row = self.state, col.blank(place)
        mean, _ = self._window.vehicle(place)
        here, lost = (
            complex(mean[PLACE], mean[PLACE + 1]),
            not state.placed and (fix.x is None or state.start_lost),
        )
        if fix.x is not None and fix.y is not None:
            said = self.local(fix.x, fix.y)
        else:
            assert fix.lat is not None and fix.lon is not None
            if state.origin is None:
                # A frame that already means something keeps its numbers.
                back = -(here + complex(*state.zero)) * state.placed
                state.origin = Origin(*map(float, Origin(fix.lat, fix.lon).to_lat_lon(back.real, back.imag)))
            said = self.local(*state.origin.to_xy(fix.lat, fix.lon))
        said += arm * cmath.rect(1, mean[HEADING])
        sigma_m, miss = fix.sigma_m or tuning.FIX_SIGMA_M, said - here
        self.open(row)
        steady = all(abs(miss - complex(*each)) < 4 * sigma_m + abs(miss) / 10 for each in state.dissent)
        state.dissent = [*(state.dissent if steady else []), (miss.real, miss.imag)]
        if lost or len(state.dissent) > tuning.DISSENTING_FIXES:
            self._move(row, miss, 0.0, _LOST_M**2 if lost else abs(miss) ** 2, row[col.FRAME_TURN_VAR])
        row[col.SLOT : col.SOURCE_DEPTH] = col.FIX, 0.0, sigma_m, said.real, said.imag
        self._window.append(row)
        state.fix_t, believed = place[track.T], self._window.row(self._window.end - 1)[col.CHANCE] > 0.5
        if believed:
            state.fixed, state.dissent = True, []
        return bool(believed)

    def _move(self, row: list[float], shift: complex, turn: float, shift_var: float, turn_var: float) -> None:
        row[col.SHIFT_X : col.FRAME_TURN_VAR + 1] = shift.real, shift.imag, turn, shift_var, turn_var
        self.state.placed, self.state.moves = True, self.state.moves + 1

    def locate(self, beacon: Beacon) -> tuple[complex, float, float]:
        """The leader's place for a beacon, its variance, and its variance as seen from the vehicle."""
        window, at = self._window, VEHICLE_SIZE + beacon.slot * BEACON_SIZE
        mean, cov = window.beam.means[window.leader], window.beam.covs[window.leader]
        own = seen = 0.0
        for axis in range(2):
            own += cov[at + axis, at + axis]
            seen += (
                cov[at + axis, at + axis] + cov[PLACE + axis, PLACE + axis] - 2 * cov[at + axis, PLACE + axis]
            )
            seen -= (cov[at + axis, HEADING] - cov[PLACE + axis, HEADING]) ** 2 / (
                cov[HEADING, HEADING] + 1e-30
            )
        return complex(mean[at], mean[at + 1]), float(own), max(float(seen), 0.0)

    def is_located(self, beacon: Beacon, row: list[float]) -> bool:
        """Is its place a point, and no longer a ring or two mirror images?"""
        return self.locate(beacon)[2] < (row[col.RANGE] / 20 + 3 * row[col.SIGMA]) ** 2

    def audit(self, beacon: Beacon, beacons: Collection[Beacon]) -> None:
        """A survey that is only a little wrong still passes its ranges, and strains the whole scene. Then
        take the window again without each survey in turn, and drop one that is clearly to blame."""
        window, tied = self._window, [each for each in beacons if each.tied]
        if beacon.heard % _AUDIT_RANGES or beacon is not max(tied, key=lambda each: each.heard):
            return
        born = [each for each in tied if each.name in self._surveys and each.born >= window.first]
        surveyed = [each for each in born if window.row(each.born)[col.BIRTH] == col.FROM_SURVEY]
        suspects = sorted(surveyed, key=self._strain)[-_MOST_SUSPECTS:]
        strain = max(map(self._strain, suspects), default=0.0)
        is_due = strain >= _SUSPECT_SIGMAS or (bool(suspects) and beacon.heard == _ROUTINE_RANGES)
        if len(tied) + self.state.fixed < 3 or not is_due:
            return
        first = min(each.born for each in suspects)
        scores: list[tuple[float, Beacon | None]] = [(self._log_likelihood(first), None)]
        for each in suspects:
            birth = window.row(each.born)
            variance, birth[col.BIRTH_VAR] = birth[col.BIRTH_VAR], _DOUBTED_M**2
            window.replay(first)
            scores.append((self._log_likelihood(first), each))
            birth[col.BIRTH_VAR] = variance
        (second, _), (best, culprit) = sorted(scores, key=lambda score: score[0])[-2:]
        if culprit is not None and best - second > _AUDIT_NATS:
            culprit.tied, window.row(culprit.born)[col.BIRTH_VAR] = False, _DOUBTED_M**2
        window.replay(first)

    def surveyed_birth(self, beacon: Beacon) -> tuple[int, Floats] | None:
        """The serial number and a copy of the row at which its survey began its track, if still held."""
        if not beacon.tied or beacon.born < self._window.first or beacon.name not in self._surveys:
            return None
        row = self._window.row(beacon.born)
        return (beacon.born, row.copy()) if row[col.BIRTH] == col.FROM_SURVEY else None

    def retry_survey(self, beacon: Beacon, serial: int, birth: Floats) -> bool:
        """A clique has replaced a surveyed track, which may only have begun on an echo. Take the window again
        from the survey, with the clique's word on the ranges, and keep that if it predicts them better."""
        window, fields = self._window, slice(col.BIRTH, col.BIRTH_SHARE + 1)
        as_found, likelihood = window.rows[: window.count].copy(), self._log_likelihood(beacon.born)
        for entry in beacon.entries:
            row = window.row(entry.serial)
            row[col.SLOT], row[col.BIRTH] = beacon.slot, 0
            if entry.answer is Outcome.ACCEPTED and not row[col.KNOWN]:
                row[col.KNOWN] = -1.0
        window.row(serial)[fields] = birth[fields]
        window.replay(serial)
        if self._log_likelihood(beacon.born) > likelihood - tuning.CONFIRM_NATS:
            beacon.born = serial
            return True
        window.rows[: window.count] = as_found
        window.replay(serial)
        return False

    def doubt_start(self, beacons: Collection[Beacon]) -> None:
        """If most surveys have been overruled, the others fit by chance. Their beacons must be found too."""
        surveyed = [each for each in beacons if each.name in self._surveys and each.life in _BORNE_OUT]
        overruled = sum(not each.tied for each in surveyed)
        if self.state.fixed or overruled < 2 or 2 * overruled <= len(surveyed):
            return
        doubted = [each for each in beacons if self.surveyed_birth(each)]
        for each in doubted:
            each.meet(Event.OUTVOTE)
            each.tied = False
            for entry in each.entries:
                row = self._window.row(entry.serial)
                row[col.SLOT], row[col.BIRTH], row[col.CHANCE :] = col.NO_SLOT, 0, 0.0
        if doubted:
            self._window.replay(min(each.born for each in doubted))

    def _strain(self, beacon: Beacon) -> float:
        """How many sigmas its place and turnaround have been pulled from what they were born with."""
        window, at = self._window, VEHICLE_SIZE + beacon.slot * BEACON_SIZE
        mean, birth = window.beam.means[window.leader], window.row(beacon.born)
        moved_m = math.dist(mean[at : at + 2], birth[col.BIRTH_X : col.BIRTH_Y + 1])
        sigma_m = math.sqrt(birth[col.BIRTH_VAR] + 1e-6)
        return math.hypot(moved_m / sigma_m, mean[at + TURNAROUND] / TURNAROUND_SIGMA_M)

    def _log_likelihood(self, serial: int) -> float:
        """Of the ranges from this row on, as the leading stories predicted them."""
        rows = self._window.rows[serial - self._window.first : self._window.count]
        rows = rows[rows[:, col.NOISE_SIGMA] > 0]
        sigmas = np.hypot(rows[:, col.PREDICTION_SIGMA], rows[:, col.NOISE_SIGMA])
        direct = np.exp(-((rows[:, col.RESIDUAL] / sigmas) ** 2) / 2) / (sigmas * math.sqrt(math.tau))
        return float(np.log(direct + 1 / (_FALSE_SIGMAS * rows[:, col.SIGMA])).sum())

    def reconcile(self, beacon: Beacon, row: list[float], beacons: Collection[Beacon]) -> None:
        """Set a beacon that a clique found against its survey, before the beam takes this row of it."""
        said = self.survey(beacon.name, row)
        if said is None or not self.is_located(beacon, row):
            return
        place, variance, _ = self.locate(beacon)
        error_m = abs(said[0] - place)
        if self.state.placed and error_m**2 < tuning.SURVEY_SIGMAS**2 * (variance / 2 + said[1]):
            row[col.BIRTH : col.BIRTH_VAR + 1] = col.TIE, said[0].real, said[0].imag, said[1]
            beacon.tied, beacon.survey_error_m = True, None
            return
        beacon.survey_error_m = error_m if self.state.placed else math.inf
        witnesses = sum(each.tied and each.life is Life.TRACKING for each in beacons)
        reports = not math.isnan(row[col.SOURCE_X])
        peers = [
            each for each in beacons if (each.tied or each.survey_error_m is not None) and each is not beacon
        ]
        for peer in [] if self.state.fixed or witnesses > 1 else peers:
            theirs = (
                self.survey(peer.name, self._window.row(peer.entries[-1].serial).tolist())
                if peer.entries
                else None
            )
            if theirs is not None and self._outvote(row, (beacon, peer), (said, theirs)):
                for each in beacons:
                    each.tied, each.survey_error_m = False, None
                return
        alone = reports or (not self.state.placed and len(self._surveys) == 1)
        if alone and not (witnesses or self.state.fixed):
            self._move(row, said[0] - place, 0.0, _LOST_M**2, self._settings.heading_sigma_rad**2)
            beacon.survey_error_m = None

    def _outvote(
        self, row: list[float], pair: tuple[Beacon, Beacon], said: tuple[tuple[complex, float], ...]
    ) -> bool:
        """Move the scene onto two surveys, if their beacons are as far apart as those say."""
        (a, _, a_var), (b, _, b_var) = map(self.locate, pair)
        found, surveyed = b - a, said[1][0] - said[0][0]
        variance = a_var + b_var + said[0][1] + said[1][1]
        if not (abs(found) - abs(surveyed)) ** 2 < tuning.SURVEY_SIGMAS**2 * variance < abs(found) ** 2:
            return False
        turn, mean = cmath.phase(surveyed / found), self._window.beam.means[self._window.leader]
        here = complex(*mean[PLACE : PLACE + 2])
        there = said[0][0] + (here - a) * cmath.rect(1, turn)
        self._move(row, there - here, turn, 100 * variance, min(100 * variance / abs(found) ** 2, 0.1))
        return True
