"""What ranges, bearings and fixes say of an estimate: their misses in sigmas, and the slopes of those.

A measurement hangs between two nodes by the odometry. Places are x + iy, counted from the first pose as the
filter counts them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import CLOCK, FIX_ERROR, HEADING, SOUND_SCALE
from gkcm.tools.solution import motion
from gkcm.tools.solution.problem import Problem, Site

# A site's constants. The last is the share by which sound is slower along its paths than along the others'.
X, Y, DEPTH, TURNAROUND, PATH_SCALE = range(SITE_SIZE := 5)
# The constants of the vehicle's rig: from a satellite antenna to the transducer, and the turn of a USBL head.
FORWARD, PORT, MOUNTING = range(RIG_SIZE := 3)
SWING_X, SWING_Y, SLOW_ERROR = range(WALK_SIZE := 3)
_STEEPEST = 30.0  # a bearing from nearly overhead is this many times vaguer than a level one


@dataclass(frozen=True)
class Estimate:
    states: Floats  # at each node
    constants: Floats  # of each site
    rig: Floats
    walks: Floats  # at each of the problem's ranges: its beacon's swing in x and y, and its slow error


class Slopes(NamedTuple):
    """Of whitened predictions, with a row for each."""

    by_nodes: Floats  # the active states of the node before, and then of the node after
    by_site: Floats
    by_rig: Floats

    def by_walks(self, scales: Floats) -> Floats:
        """`scales` are those of the sound speed."""
        return np.c_[self.by_site[:, [X, Y]] / scales[:, None], self.by_site[:, TURNAROUND]]


class Term(NamedTuple):
    misses: Floats  # measured less predicted, in sigmas
    sigmas: Floats
    slopes: Slopes | None


class Geometry(NamedTuple):
    """Of each range."""

    offsets: Floats  # from the transducer to the site, in x, y and depth
    sigmas: Floats
    slants: Floats  # the distance that it measures
    scales: Floats  # of its length, by the sound speed's error
    carried: motion.Carried


class Sensors:
    """The ranges of some sites in time order, the bearings that came with them, and the fixes."""

    def __init__(self, problem: Problem, sites: list[Site], estimate: Estimate) -> None:
        self._problem, ranges = problem, problem.ranges
        members = np.concatenate([site.ranges for site in sites] or [np.zeros(0, int)])
        order = np.argsort(members)
        self.used = members[order]
        self.site_of = np.repeat(np.arange(len(sites)), [len(site.ranges) for site in sites])[order]
        self.rows, self.before = ranges.rows[self.used], ranges.before[self.used]
        ratios = np.array([site.noise_ratio for site in sites])[self.site_of]
        self.own_vars = ranges.variances[self.used] * ratios**2
        self._variances = self.own_vars + ranges.extra_vars[self.used]
        self._sources = ranges.sources[self.used] - np.outer(self.rows[:, track.DEPTH], [0, 0, 1])
        self.with_bearing = np.flatnonzero(np.isfinite(ranges.azimuths[self.used]))
        self.bearing_sigmas = self._bearing_sigmas(estimate)

    def _bearing_sigmas(self, at: Estimate) -> Floats:
        """A head errs by an angle in space, which is a larger angle in azimuth if the arrival is steep."""
        ranges, own = self._problem.ranges, self.with_bearing
        used, heights_m = self.used[own], at.constants[self.site_of[own], DEPTH] + self._sources[own, 2]
        lengths_m = np.maximum(ranges.lengths_m[used], 1e-3)
        flats_m = np.sqrt(np.maximum(lengths_m**2 - heights_m**2, (lengths_m / _STEEPEST) ** 2))
        across_m = self._problem.bearing_ratio * ranges.azimuth_sigmas[used] * lengths_m
        return np.asarray(np.sqrt(across_m**2 + ranges.extra_vars[used]) / flats_m)

    def geometry(self, at: Estimate, sloped: bool = False) -> Geometry:
        problem = self._problem
        carried = problem.carry(at.states, self.rows, self.before, sloped)
        constants = at.constants[self.site_of]
        scales = 1 + carried.state(SOUND_SCALE)
        # A swing is in the ranges' own metres. Otherwise a smaller scene would seem to swing less.
        walks = at.walks[self.used]
        swings = (walks[:, SWING_X] + 1j * walks[:, SWING_Y]) / scales
        flat = swings - carried.places
        carried.add_slopes(SOUND_SCALE, swings / scales)
        if problem.satellite_sigma_m:
            flat -= problem.antenna[self.used] + carried.state(FIX_ERROR) + 1j * carried.state(FIX_ERROR + 1)
            flat -= complex(at.rig[FORWARD], at.rig[PORT]) * np.exp(1j * self.rows[:, track.GIVEN_YAW])
            carried.add_slopes(FIX_ERROR, 1 + 0j)
            carried.add_slopes(FIX_ERROR + 1, 1j)
        offsets = constants[:, :3] + self._sources
        offsets[:, X] += flat.real
        offsets[:, Y] += flat.imag
        delays_m = constants[:, TURNAROUND] + carried.state(CLOCK) + walks[:, SLOW_ERROR]
        scales = scales + constants[:, PATH_SCALE]
        slants = (problem.ranges.lengths_m[self.used] - delays_m) * problem.straightening[self.used] / scales
        return Geometry(offsets, np.sqrt(self._variances + carried.variances), slants, scales, carried)

    def terms(self, at: Estimate, sloped: bool = False) -> tuple[Term, Term, Term]:
        """The ranges, the bearings, and the x and y of each fix."""
        geometry = self.geometry(at, sloped)
        return self._ranges(geometry, sloped), self._bearings(at, geometry, sloped), self._fixes(at, sloped)

    def _ranges(self, geometry: Geometry, sloped: bool) -> Term:
        offsets, sigmas, slants, scales, carried = geometry
        distances = np.sqrt(np.einsum("ra,ra->r", offsets, offsets))
        misses = scales * (slants - distances) / sigmas
        if not sloped:
            return Term(misses, sigmas, None)
        by_offset = offsets * (scales / np.maximum(distances, 1e-6) / sigmas)[:, None]
        slopes = self._through_offsets(by_offset, slice(None), carried)
        slopes.by_site[:, TURNAROUND] = self._problem.straightening[self.used] / sigmas
        carried.spread(slopes.by_nodes, CLOCK, slopes.by_site[:, TURNAROUND])
        slopes.by_site[:, PATH_SCALE] = distances / sigmas
        carried.spread(slopes.by_nodes, SOUND_SCALE, slopes.by_site[:, PATH_SCALE])
        return Term(misses, sigmas, slopes)

    def directions(self, at: Estimate, carried: motion.Carried) -> Floats:
        """Where each bearing points, anticlockwise from x."""
        own, azimuths = self.with_bearing, self._problem.ranges.azimuths
        yaws = self.rows[own, track.YAW]
        errors = sum(carried.state(state)[own] * slope for state, slope in motion.yaw_slopes(yaws))
        return np.asarray(yaws + errors + azimuths[self.used[own]] - at.rig[MOUNTING])

    def _bearings(self, at: Estimate, geometry: Geometry, sloped: bool) -> Term:
        own, sigmas, carried = self.with_bearing, self.bearing_sigmas, geometry.carried
        if not len(own):
            return Term(sigmas, sigmas, None)
        flat = geometry.offsets[own, X] + 1j * geometry.offsets[own, Y]
        misses = np.angle(np.exp(1j * self.directions(at, carried)) * flat.conj()) / sigmas
        if not sloped:
            return Term(misses, sigmas, None)
        across = 1j * flat / (abs(flat) ** 2 + 1e-6) / sigmas
        slopes = self._through_offsets(np.c_[across.real, across.imag, np.zeros(len(own))], own, carried)
        slopes.by_rig[:, MOUNTING] = 1 / sigmas
        for state, slope in motion.yaw_slopes(self.rows[own, track.YAW]):
            carried.spread(slopes.by_nodes, state, -slope / sigmas, own)
        return Term(misses, sigmas, slopes)

    def _through_offsets(self, by_offset: Floats, own: np.ndarray | slice, carried: motion.Carried) -> Slopes:
        """The slopes of predictions that depend on the offsets of these ranges."""
        by_nodes = np.einsum("ra,ras->rs", -by_offset[:, :2], carried.slopes[own])
        by_site, by_rig = np.zeros((len(by_offset), SITE_SIZE)), np.zeros((len(by_offset), RIG_SIZE))
        by_site[:, :3] = by_offset
        if self._problem.satellite_sigma_m:
            in_body = (by_offset[:, X] + 1j * by_offset[:, Y]) * np.exp(-1j * self.rows[own, track.GIVEN_YAW])
            by_rig[:, FORWARD], by_rig[:, PORT] = -in_body.real, -in_body.imag
        return Slopes(by_nodes, by_site, by_rig)

    def _fixes(self, at: Estimate, sloped: bool) -> Term:
        fixes = self._problem.fixes
        if not len(fixes.rows):
            return Term(fixes.sigmas_m, fixes.sigmas_m, None)
        carried = self._problem.carry(at.states, fixes.rows, fixes.before, sloped)
        arms = fixes.arms * np.exp(1j * carried.state(HEADING))
        lasting = fixes.sigmas_m * (carried.state(FIX_ERROR) + 1j * carried.state(FIX_ERROR + 1))
        sigmas = np.sqrt(fixes.sigmas_m**2 / 3 + carried.variances + fixes.rows[:, track.STRAY_VAR]).repeat(2)
        misses = (fixes.places + arms - carried.places - lasting).view(float) / sigmas
        if not sloped:
            return Term(misses, sigmas, None)
        carried.add_slopes(HEADING, -1j * arms)
        carried.add_slopes(FIX_ERROR, fixes.sigmas_m)
        carried.add_slopes(FIX_ERROR + 1, 1j * fixes.sigmas_m)
        by_nodes = carried.slopes.reshape(len(sigmas), -1) / sigmas[:, None]
        unseen = np.zeros((len(sigmas), SITE_SIZE)), np.zeros((len(sigmas), RIG_SIZE))
        return Term(misses, sigmas, Slopes(by_nodes, *unseen))
