"""What the batch solution is given: nodes along the track, ranges and fixes between them, and the priors."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import copy
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from gkcm.core import limits
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation import states
from gkcm.core.estimation.kalman import Floats, Index
from gkcm.core.estimation.states import FIX_ERROR, HEADING, PLACE, VEHICLE_SIZE
from gkcm.core.measurements import Range
from gkcm.core.numerics.bitset import Indices
from gkcm.core.settings import BeaconSettings, FilterSettings
from gkcm.core.tuning import Tuning
from gkcm.tools.solution import motion, satellite
from gkcm.tools.solution.guide import Guide
from gkcm.tools.solution.noise import USUAL_SHARES
from gkcm.tools.solution.smoother import Links
from gkcm.tools.solution.tables import Fixes, hang_fixes, hang_ranges

# More levels follow those of the filter.
(
    TURNAROUND_LEVEL,  # the sigma of each site's own turnaround, in metres
    PATH_LEVEL,  # likewise of the scale of its paths
    TETHER_LEVEL,  # the time in which a mooring pulls a swinging beacon back
    SLOW_LEVEL,  # the sigma of a site's slow error, in metres
    SLOW_LASTS_LEVEL,  # the time for which that lasts
) = states.KINDS.shape[1] + np.arange(5)
_TETHER_S = 1000.0  # until the log says otherwise
_SLOW_NODES = 5.0  # likewise the time for which a slow error lasts, in the spacing of the nodes
_WIDEST_SWING = 0.05  # a swing's sigma over the typical range. With more, the map could turn or flow.
_NODES = 300  # in a log, unless they would be closer than a second, or further apart than the filter's steps
_LOST_M = 1e4  # the sigma of a start that says nothing
# The prior on an unknown depth, in typical ranges. It lies a little below the vehicle, as most beacons do,
# for a beacon exactly level with the track would sit on a saddle and never leave it.
_DEPTH_GUESS, _DEPTH_SIGMA = 0.02, 0.5
_TUNING = Tuning()
_SAME_PATH_M = 0.3  # a range is refracted again once its beacon's depth or its delay has changed by more
# The states that may be unknowns. The first three always are, and they alone can slip.
_STATES = np.r_[
    PLACE + np.arange(2),
    HEADING,
    states.GYRO_BIAS,
    states.SPEED_SCALE,
    states.DEVIATION + np.arange(4),
    states.CURRENT + np.arange(2),
    states.SOUND_SCALE,
    states.CLOCK,
    states.CLOCK_DRIFT,
    FIX_ERROR + np.arange(2),
]
SLIPS = 3
# The power by which a change of each state grows when the whole scene is stretched.
_POWERS = states.POWERS[:VEHICLE_SIZE].copy()
_POWERS[states.DEVIATION + np.arange(4)], _POWERS[states.SOUND_SCALE] = 1, -1


class Site(NamedTuple):
    """Where a beacon lies. One that is dragged has a site for each place. The site of a source that reports
    its place is the lasting error of those reports, and its survey says that there is none."""

    name: str
    ranges: Indices
    depth: tuple[float, float]  # the prior's mean and variance
    survey: tuple[complex, float] | None  # likewise
    is_tied: bool  # its survey is believed
    reports: bool
    has_depth: bool  # one is given or reported
    noise_ratio: float  # of its ranges' noise to the declared
    is_level: bool = False  # held at the transducer's depth, for want of any other


class Problem:
    def __init__(
        self,
        guide: Guide,
        ranges: Mapping[int, Range],
        rejected: Mapping[int, Range] = MappingProxyType({}),
        on_pass: Callable[[], object] = lambda: None,
    ) -> None:
        """The guide must have had two poses. `rejected` ranges are in the table too, but in no site yet.
        `on_pass` is called for each pass of the smoother."""
        self._guide, self.on_pass, rows = guide, on_pass, guide.rows
        self.satellite_sigma_m, self.refraction = guide.satellite_sigma_m, guide.refraction
        self.zero = complex(*guide.view.frame.zero)
        self.has_depth = guide.view.track.state.has_depth
        spacing_s = min(max(rows[-1, track.T] / _NODES, 1.0), limits.TICK_S)
        chosen = np.unique(rows[:, track.T] // spacing_s, return_index=True)[1]
        self.nodes = rows[np.union1d(chosen, [len(rows) - 1])]
        self.ranges = hang_ranges(guide, self.nodes, {**rejected, **ranges})
        self.fixes, self.faulty_fixes = hang_fixes(guide, self.nodes)
        self.is_accepted = np.array([id in ranges for id in self.ranges.ids], bool)
        lengths_m = self.ranges.lengths_m[self.is_accepted]
        self.typical_range_m = float(np.median(lengths_m)) if len(lengths_m) else 0.0
        self.noise_shares, self.bearing_ratio = USUAL_SHARES, 1.0
        # For each range, the straight distance over its length, and the height and delay that gave it.
        self.straightening = np.ones(len(self.ranges.ids))
        self._paths_m = np.full((len(self.ranges.ids), 2), math.inf)
        arm, arm_sigma_m = guide.view.track.arm(0.0), satellite.offset_sigma_m(guide.config.filter)
        self.rig = np.array([arm.real, arm.imag, 0.0])
        self.rig_sigmas = np.array([arm_sigma_m, arm_sigma_m, states.KINDS[0, states.HEAD_TURN]])
        given, usual = guide.config.filter, FilterSettings()
        self.drift_shares = np.minimum(  # of the usual drifts, in place and in heading
            [given.position_drift_m / usual.position_drift_m, given.yaw_drift_rad / usual.yaw_drift_rad], 1.0
        )
        if self.satellite_sigma_m:
            self.nodes = satellite.without_steps(self.nodes)
            self.antenna = satellite.antenna(rows, self.ranges.rows) - self.zero  # at each range
            self.ranges = self.ranges._replace(rows=satellite.without_steps(self.ranges.rows))
            self.guess = np.zeros((len(self.nodes), VEHICLE_SIZE))
            levels = satellite.levels(guide.view.levels(), self.satellite_sigma_m)
        else:
            self.guess, levels = guide.states_at(self.nodes), guide.view.levels()
            drifted_m = self.guess[:, states.CLOCK_DRIFT] * self.nodes[:, track.T]
            delay_m = guide.is_delayed * (self.guess[-1, states.CLOCK] - drifted_m[-1])
            self.guess[:, states.CLOCK], levels[states.CLOCK] = delay_m + drifted_m, abs(delay_m)
            self.guess[:, FIX_ERROR : FIX_ERROR + 2] = 0.0
        self.path_sigma = _TUNING.cast_path_sigma if self.refraction else _TUNING.path_sigma
        self.sound_sigma = (
            _TUNING.cast_sound_sigma if self.refraction else states.KINDS[0, states.SOUND_SCALE]
        )
        own = states.TURNAROUND_SIGMA_M, self.path_sigma, _TETHER_S, 0.0, _SLOW_NODES * spacing_s
        self._set_kind(np.r_[levels, own])

    def as_kind(self, kind: Floats) -> "Problem":
        other = copy(self)
        other._set_kind(kind)
        return other

    def head(self, count: int) -> "Problem":
        """With only the first nodes. Ranges beyond them stay in the table, for no site to use."""
        other, kept = copy(self), self.fixes.before < count - 1
        other.nodes, other.guess = self.nodes[:count], self.guess[:count]
        other.fixes = Fixes._make(column[kept] for column in self.fixes)
        return other

    def refracted(self, used: Indices, heights_m: Floats, delays_m: Floats) -> "Problem":
        """For these ranges, whose beacons lie so far below the transducer, and which hold such delays."""
        assert self.refraction is not None
        other, paths_m = copy(self), np.c_[heights_m, delays_m]
        other.straightening, other._paths_m = self.straightening.copy(), self._paths_m.copy()
        stale = abs(paths_m - self._paths_m[used]).max(axis=1, initial=0.0) > _SAME_PATH_M
        for index, (height_m, delay_m) in zip(used[stale].tolist(), paths_m[stale].tolist(), strict=True):
            length_m, depth_m = self.ranges.lengths_m[index] - delay_m, self.ranges.rows[index, track.DEPTH]
            if length_m > 0:
                straight_m = self.refraction.straight_m(length_m, depth_m, depth_m + height_m)
                other.straightening[index], other._paths_m[index] = straight_m / length_m, (height_m, delay_m)
        return other

    def only_active(self, at: Floats) -> Floats:
        return np.asarray(at * np.isin(np.arange(VEHICLE_SIZE), self.active))

    def column(self, state: Index) -> int:
        """Of an active state, among the others."""
        return int(self.active.tolist().index(state))

    def _set_kind(self, kind: Floats) -> None:
        self.kind, self.levels = kind, _levels(kind, self._guide.config.filter, self.drift_shares)
        widest = _WIDEST_SWING * self.typical_range_m / math.sqrt(kind[TETHER_LEVEL] / 2)
        self.levels[states.SWING] = min(kind[states.SWING], widest)
        self._set_start()
        # Only the states that something can move are unknowns.
        self.active, is_active = _STATES, self.start_vars > 0
        is_active[_STATES] |= np.einsum("kii->i", self.links(self.guess).noises) > 0
        is_active[states.CLOCK] |= is_active[states.CLOCK_DRIFT]
        is_active[FIX_ERROR : FIX_ERROR + 2] = bool(len(self.fixes.rows) or self.satellite_sigma_m)
        self.active = _STATES[is_active[_STATES]]
        self.powers = _POWERS[self.active] * (not self.satellite_sigma_m)

    def _set_start(self) -> None:
        config, frame = self._guide.config, self._guide.view.frame
        self.start, self.start_vars = np.zeros(VEHICLE_SIZE), self.levels[:VEHICLE_SIZE] ** 2
        self.start[PLACE : PLACE + 2] = self.nodes[0, track.X : track.Y + 1]
        self.start_vars[states.CURRENT : states.CURRENT + 2] *= self.levels[states.ADRIFT]
        # An origin that only a survey or a fix implies says nothing of where the odometry starts.
        self.start_is_given = (
            config.frame.lat is not None
            or frame.origin is None
            or any(each.x is not None for each in config.beacons.values())
            or not frame.moves
        )
        for at, sigma, vague in (
            (slice(PLACE, PLACE + 2), config.frame.start_sigma_m, _LOST_M),
            (slice(HEADING, HEADING + 1), config.frame.heading_sigma_rad, math.pi),
        ):
            is_far = math.dist(self.guess[0, at], self.start[at]) > limits.SURVEY_SIGMAS * sigma
            is_lost = is_far or (at.start == PLACE and not self.start_is_given)
            if frame.placed and is_lost and not self.satellite_sigma_m:
                self.start[at], sigma = self.guess[0, at], vague
            self.start_vars[at] = frame.placed * sigma**2 + 1e-10

    def links(self, at: Floats) -> Links:
        """From each node to the next, for a change of the active states."""
        ahead = np.empty((len(at) - 1, VEHICLE_SIZE))
        noises, jacobians = np.empty((2, len(ahead), len(self.active), len(self.active)))
        motion.transitions(at, self.nodes, self.levels, self.active, ahead, noises, jacobians)
        return Links(jacobians, np.ascontiguousarray((ahead - at[1:])[:, self.active]), noises)

    def carry(self, at: Floats, rows: Floats, before: Indices, sloped: bool = False) -> motion.Carried:
        active = self.active if sloped else self.active[:0]
        return motion.Carried(at, self.nodes, self.levels, active, rows, before)

    def sites(self) -> list[Site]:
        """One for each beacon, as if none had moved."""
        members = defaultdict(list)
        for index in np.flatnonzero(self.is_accepted).tolist():
            heard = self.ranges.heard[index]
            members[heard.beacon, heard.source_x is not None].append(index)
        in_order = sorted(members, key=lambda key: (len(key[0]), key))
        return [self._site(name, reports, np.array(members[name, reports])) for name, reports in in_order]

    def _site(self, name: str, reports: bool, members: Indices) -> Site:
        guide, frame, heard = self._guide, self._guide.view.frame, [self.ranges.heard[i] for i in members]
        known, typical_m = (
            guide.beacons.get(name, BeaconSettings()),
            np.median(self.ranges.lengths_m[members]),
        )
        given_m = 0.0 if any(each.source_depth is not None for each in heard) else known.depth_m
        depth: tuple[float, float]
        if given_m is None:
            below_m = self.ranges.rows[members, track.DEPTH].mean() + _DEPTH_GUESS * typical_m
            depth = -_DEPTH_GUESS * typical_m if reports else below_m, (_DEPTH_SIGMA * typical_m) ** 2
        else:
            depth = given_m, limits.DEPTH_SIGMA_M**2
        survey = None
        if reports:
            survey = 0j, max((heard[0].source_sigma_m or 0.0) ** 2, 1.0)
        elif known.x is not None and known.y is not None:
            survey = complex(known.x, known.y) - self.zero, known.sigma_m**2
        elif known.lat is not None and frame.origin is not None:
            survey = complex(*frame.origin.to_xy(known.lat, known.lon)) - self.zero, known.sigma_m**2
        survey = survey if frame.placed else None
        is_tied = survey is not None and guide.tied.get(name, True)
        declared_m = np.sqrt(self.ranges.variances[members])
        ratio = np.median(
            [(each.sigma_m or usual) / usual for each, usual in zip(heard, declared_m, strict=True)]
        )
        return Site(name, members, depth, survey, is_tied, reports, given_m is not None, float(ratio))

    def pieces(self, site: Site) -> list[Site]:
        """The site's ranges, parted wherever a clique began a new track of the beacon."""
        times = self.ranges.rows[site.ranges, track.T]
        cuts = np.searchsorted(times, sorted(self._guide.births[site.name]))
        parts = [part for part in np.split(site.ranges, cuts) if len(part)]
        return [site._replace(ranges=part, is_tied=site.is_tied and len(parts) == 1) for part in parts]


def _levels(kind: Floats, given: FilterSettings, drift_shares: Floats) -> Floats:
    """The filter's kinds are of usual vehicles. Odometry that is configured to drift less than theirs has
    lasting errors that are smaller in proportion. Its scale alone may not be further off in 100 m than
    all of its drift is said to be."""
    levels, (place_share, yaw_share) = kind.copy(), drift_shares
    if place_share < 1:
        levels[states.SPEED_SCALE] = min(
            levels[states.SPEED_SCALE] * place_share, given.position_drift_m / 100
        )
    levels[states.DEVIATION : states.DEVIATION + 4] *= yaw_share
    levels[states.GYRO_BIAS] *= yaw_share**2  # its error grows with time, as a drift's variance does
    return levels
