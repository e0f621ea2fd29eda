"""Where a beacon first goes, and whether its ranges pin it down.

A range-only beacon's likelihood is a ring, then two mirrored arcs, and only at last one blob that a Gaussian
can stand for. A beacon is kept when its best place is sharp and beats every rival. Rivals are found with the
track held rigid, which is cheap, and then each is tried in the whole graph: the odometry's drift may well
have made the bend that seems to tell them apart.
"""

import math

import numpy as np

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.tools.solution import kinds
from gkcm.tools.solution.graph import Graph
from gkcm.tools.solution.noise import HUBER_SIGMAS
from gkcm.tools.solution.problem import Problem, Site
from gkcm.tools.solution.sensors import DEPTH, SITE_SIZE, WALK_SIZE, Estimate

TOO_FEW = "too few ranges"
NONE_ACCEPTED = "the filter accepted none of its ranges, which may be for want of a wider pattern"
NARROW = "the track is too short to give its bearing"
MIRRORED = "the track is too straight to tell it from its mirror image"
MISFIT = "its ranges fit no one place"

LEAST_RANGES = 6
MARGIN = 10.0  # half a chi-squared over the best rival: odds of 20,000 to one
WORST_MEDIAN_SIGMAS = 2.0  # of the residuals; Gaussian noise gives 0.67
WILD_FIX_SIGMAS = 5.0
_MOST_RANGES = 200  # in the rigid fit
_MOST_RIVALS = 2
_HOLDING_SITES = 4  # so many others hold the track still, and a rival then starts near its optimum
_MOST_BEND = 0.05  # of the track's extent: a rival that misses by more is not worth a trial
_RING = np.exp(1j * np.linspace(0, math.tau, 8, endpoint=False))
_STEPS = 25
_LEVEL_SIGMA_M = 0.1
_HEIGHT_GAIN = 1.2  # see _try_level


def first_solution(problem: Problem, sites: list[Site]) -> Graph:
    """Put each site where it best fits the filter's track, and solve from there."""
    constants = np.zeros((len(sites), SITE_SIZE))
    constants[:, DEPTH] = [site.depth[0] for site in sites]
    walks = np.zeros((len(problem.ranges.ids), WALK_SIZE))
    at = Estimate(problem.only_active(problem.guess), constants.copy(), problem.rig, walks)
    graph = Graph(problem, sites, at).refracted()
    for index in range(len(sites)):
        constants[index, :3] = RigidFit(graph, index).places()[0]
    graph = kinds.with_enough_drift(graph.changed(constants=constants).refracted()).optimise(is_far=True)
    return _try_level(kinds.with_forgotten_turnarounds(graph))


def misfits(graph: Graph) -> Floats:
    """Of each range, in sigmas."""
    return abs(graph.sensors.terms(graph.estimate)[0].misses)


def check(graph: Graph, index: int) -> tuple[Graph, str]:
    """The best solution among a site's rival places, and why the site cannot be kept, if it cannot."""
    if graph.sites[index].is_tied:
        return graph, ""
    rigid, trials = RigidFit(graph, index), [graph]
    for place in rigid.rivals(graph.estimate.constants[index, :3]):
        constants = graph.estimate.constants.copy()
        constants[index, :3] = place
        trials.append(graph.changed(constants=constants).optimise(is_far=len(graph.sites) <= _HOLDING_SITES))
    best = min(trials, key=lambda trial: trial.cost)
    place, misfit = best.estimate.constants[index], np.median(misfits(best)[best.site_of == index])
    costs = [trial.cost for trial in trials if rigid.apart(trial.estimate.constants[index], place)]
    if misfit > WORST_MEDIAN_SIGMAS:
        return best, MISFIT
    if not rigid.is_sharp(place[:3]):
        return best, NARROW
    is_close = costs and min(costs) - best.cost < MARGIN * max(1.0, misfit / 0.67) ** 2
    return best, MIRRORED if is_close else ""


def _try_level(graph: Graph) -> Graph:
    """Where nothing gives a depth, take the ranges as horizontal unless they clearly are not.

    Such a log is usually two-dimensional, and a free height would soak up any bias in the ranges by moving
    the beacon metres towards the track. Significance alone cannot decide, as a bias is significant too: a
    height must also cut the residuals by a factor.
    """
    free = [index for index, site in enumerate(graph.sites) if not site.has_depth]
    if not free or graph.problem.has_depth:
        return graph
    depth_m, sites, constants = (
        graph.problem.nodes[0, track.DEPTH],
        graph.sites[:],
        graph.estimate.constants.copy(),
    )
    for index in free:
        sites[index] = sites[index]._replace(depth=(depth_m, _LEVEL_SIGMA_M**2), is_level=True)
        constants[index, DEPTH] = depth_m
    level, theirs = graph.changed(sites, constants).optimise(is_far=True), np.isin(graph.site_of, free)
    is_worse = misfits(level)[theirs].mean() > _HEIGHT_GAIN * misfits(graph)[theirs].mean()
    return graph if level.cost - graph.cost > MARGIN and is_worse else level


class RigidFit:
    """Trilateration of one site from the track as it is now estimated. Points are x, y and depth."""

    def __init__(self, graph: Graph, index: int) -> None:
        self._site, (offsets, sigmas_m, slants_m, _, carried) = graph.sites[index], graph.geometry()
        own = np.flatnonzero(graph.site_of == index)
        own = own[:: math.ceil(len(own) / _MOST_RANGES)]
        self._from = graph.estimate.constants[index, :3] - offsets[own]
        self._ranges_m, self._sigmas_m = slants_m[own], sigmas_m[own]
        sensors = graph.sensors
        bearings = np.flatnonzero(np.isin(sensors.with_bearing, own))
        self._with_bearing = np.searchsorted(own, sensors.with_bearing[bearings])
        self._directions = np.exp(1j * sensors.directions(graph.estimate, carried)[bearings])
        self._bearing_sigmas = sensors.bearing_sigmas[bearings]
        # An arc this long either side of a point bends off its tangent by an eighth of the noise.
        self._sharp_m = math.sqrt(abs(np.median(self._ranges_m) * np.median(self._sigmas_m))) / 2
        survey, survey_var = self._site.survey if self._site.survey and self._site.is_tied else (0j, math.inf)
        self._prior = np.array([survey.real, survey.imag, self._site.depth[0]])
        self._precisions = 1 / np.array([survey_var, survey_var, self._site.depth[1]])

    def apart(self, a: Floats, b: Floats) -> bool:
        return math.dist(a[:2], b[:2]) > 3 * self._sharp_m

    def places(self) -> Floats:
        """The local minima, the best first. A vehicle that holds its depth can hardly tell above from below,
        so a place above the sea's surface must fit far better than one in the water."""
        points, costs = self._descend(self._seeds())
        if not self._site.has_depth:
            costs = np.where(points[:, 2] < -self._sharp_m, 2 * costs + MARGIN, costs)
        return np.asarray(points[np.argsort(costs)])

    def rivals(self, point: Floats) -> list[Floats]:
        """The other places that are worth a trial in the graph."""
        found, extent_m = [point], np.linalg.norm(np.ptp(self._from, axis=0))
        for place in (*self.places(), self._mirror(point)):
            misses_m = abs(np.linalg.norm(place - self._from, axis=1) - self._ranges_m) - 3 * self._sigmas_m
            if misses_m.mean() < _MOST_BEND * extent_m and all(self.apart(place, each) for each in found):
                found.append(place)
        return found[1 : 1 + _MOST_RIVALS]

    def is_sharp(self, point: Floats) -> bool:
        """With its depth held, since a beacon off a straight leg may lie anywhere on a circle about that."""
        information = self._linearise(point[None])[2][0]
        return bool(np.linalg.eigvalsh(information[:2, :2])[0] > self._sharp_m**-2)

    def flip_var(self, point: Floats) -> float:
        """What a depth's variance gains if the beacon may as well lie on the other side of the vehicle's."""
        flipped = np.r_[point[:2], 2 * self._from[:, 2].mean() - point[2]]
        (own, other), costs = self._descend(np.array([point, flipped]))
        is_rival = other[2] > -self._sharp_m and costs[1] < costs[0] + MARGIN
        return float(is_rival * (other[2] - own[2]) ** 2 / 2)

    def _mirror(self, point: Floats) -> Floats:
        """Across the line that the track best follows."""
        centre = self._from[:, :2].mean(axis=0)
        normal = np.linalg.eigh(np.cov(self._from[:, :2].T))[1][:, 0]
        return np.r_[point[:2] - 2 * normal * (normal @ (point[:2] - centre)), point[2]]

    def _seeds(self) -> Floats:
        """Points on the sphere of the shortest typical range, or those at the survey."""
        index = np.argsort(self._ranges_m)[len(self._ranges_m) // 4]
        (x, y, depth), range_m, guess = self._from[index], self._ranges_m[index], self._prior[2]
        seeds: list[tuple[float, ...]] = []
        for seed in [guess] if self._site.has_depth else [guess, depth + range_m / 2, depth - range_m / 2]:
            ring = complex(x, y) + _RING * math.sqrt(max(range_m**2 - (seed - depth) ** 2, 1.0))
            seeds += (
                [(*self._prior[:2], seed)] if self._site.is_tied else [(z.real, z.imag, seed) for z in ring]
            )
        return np.array(seeds)

    def _descend(self, points: Floats) -> tuple[Floats, Floats]:
        """Levenberg-Marquardt from every point at once."""
        costs, gradients, information = self._linearise(points)
        damping = np.full(len(points), 1e-2)
        for _ in range(_STEPS):
            damped = information + damping[:, None, None] * np.eye(3)
            moved = points - np.linalg.solve(damped, gradients[:, :, None])[:, :, 0]
            new = self._linearise(moved)
            better = new[0] < costs
            for old, value in zip((points, costs, gradients, information), (moved, *new), strict=True):
                old[better] = value[better]
            damping = np.clip(damping * np.where(better, 0.2, 10.0), 1e-7, 1e7)
        return points, costs

    def _linearise(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        offsets = points[:, None] - self._from
        distances = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        errors = (distances - self._ranges_m) / self._sigmas_m
        jacobians = offsets / (distances * self._sigmas_m)[:, :, None]
        if len(self._with_bearing):
            flat = offsets[:, self._with_bearing, 0] + 1j * offsets[:, self._with_bearing, 1]
            across = 1j * flat / (abs(flat) ** 2 + 1e-6) / self._bearing_sigmas
            errors = np.c_[errors, np.angle(flat / self._directions) / self._bearing_sigmas]
            jacobians = np.hstack([jacobians, np.dstack([across.real, across.imag, np.zeros(flat.shape)])])
        clipped, strays = np.minimum(np.abs(errors), HUBER_SIGMAS), points - self._prior
        weighted = jacobians * (HUBER_SIGMAS / np.maximum(np.abs(errors), HUBER_SIGMAS))[:, :, None]
        costs = (clipped * (np.abs(errors) - clipped / 2)).sum(axis=1) + strays**2 @ self._precisions / 2
        gradients = np.einsum("snk,sn->sk", weighted, errors) + self._precisions * strays
        return costs, gradients, weighted.transpose(0, 2, 1) @ jacobians + np.diag(self._precisions)
