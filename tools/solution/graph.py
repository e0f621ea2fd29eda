"""The least-squares problem of a whole log, in the engine's error states, and its Gauss-Newton solution.

The unknowns are the vehicle's states at nodes some seconds apart, each site's place, depth and biases,
the vehicle's rig, and those of the sites' errors that wander.
"""

import math
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import CLOCK, CURRENT, HEADING, PLACE, SOUND_SCALE
from gkcm.tools.solution import noise
from gkcm.tools.solution.problem import PATH_LEVEL, SLIPS, TURNAROUND_LEVEL, Problem, Site
from gkcm.tools.solution.sensors import (
    DEPTH,
    RIG_SIZE,
    SITE_SIZE,
    TURNAROUND,
    Estimate,
    Geometry,
    Sensors,
    Slopes,
    Term,
    X,
)
from gkcm.tools.solution.smoother import Links, Rows, Smoother
from gkcm.tools.solution.walks import Walks, sigmas_m

_CONVERGED = 0.01  # half a chi-squared
_CONVERGED_SHARE = 2e-5
_USUAL_STEPS, _MOST_STEPS = 3, 40
_SLIPPED_ROOT = 0.5  # of the weight of a step that misses by seven sigmas
_LEAST_VAR = 1e-14  # of any state in a step, since some have no noise of their own
_LEAST_PLACE_VAR = 1e-6
_LEAST_PRECISION = 1e-12  # of a constant with no prior
_MOST_PULL_SIGMAS = 4.0


class Weights(NamedTuple):
    """The roots of those that the losses give."""

    slips: Floats  # of each link's place and heading
    ranges: Floats
    bearings: Floats
    fixes: Floats  # of each one's x and y


class _Linearised(NamedTuple):
    links: Links
    root: Floats  # of each link's noise, lower triangular
    whiten: Floats  # its inverse
    terms: tuple[Term, Term, Term]


class Graph:
    """Some sites with their ranges, and an estimate that `optimise` improves."""

    def __init__(self, problem: Problem, sites: list[Site], estimate: Estimate) -> None:
        self.problem, self.sites, self.estimate, self.cost = problem, sites, estimate, math.inf
        self.sensors = sensors = Sensors(problem, sites, estimate)
        self.used, self.site_of = sensors.used, sensors.site_of
        self._walks = Walks(problem, sensors)
        self._prior_means, self._prior_precisions = _prior(problem, sites)
        # The smoother takes the ranges, the bearings and each axis of the fixes as one table in time order.
        sizes = np.cumsum([len(self.used), len(sensors.with_bearing)])
        of_range, fixes = np.r_[: len(self.used), sensors.with_bearing], problem.fixes
        times = np.r_[sensors.rows[of_range, track.T], fixes.rows[:, track.T].repeat(2)]
        order = np.argsort(times, kind="stable")
        self._row_links = np.r_[sensors.before[of_range], fixes.before.repeat(2)][order]
        self._row_sites = np.r_[self.site_of[of_range], np.zeros(2 * len(fixes.rows), int)][order]
        self._term_rows = np.split(np.argsort(order), sizes)

    def changed(self, sites: list[Site] | None = None, constants: Floats | None = None) -> "Graph":
        constants = self.estimate.constants if constants is None else constants
        return Graph(self.problem, sites or self.sites, replace(self.estimate, constants=constants))

    def keeping(self, kept: list[int]) -> "Graph":
        estimate = replace(self.estimate, constants=self.estimate.constants[kept])
        return Graph(self.problem, [self.sites[index] for index in kept], estimate)

    def head(self, nodes: int, ranges: int) -> "Graph":
        """Cut short so many nodes after the first range, or after so many ranges if that is sooner."""
        before, at = self.problem.ranges.before, self.estimate
        count = nodes + self.sensors.before[:1].sum()
        if len(self.used) > ranges:
            count = min(count, self.sensors.before[ranges] + 2)
        if count >= len(at.states):
            return self
        sites = [site._replace(ranges=site.ranges[before[site.ranges] < count - 1]) for site in self.sites]
        return Graph(self.problem.head(count), sites, replace(at, states=at.states[:count]))

    def as_kind(self, kind: Floats) -> "Graph":
        problem, at = self.problem.as_kind(kind), self.estimate
        states, walks = problem.only_active(at.states), at.walks * (sigmas_m(problem.levels) > 0)
        return Graph(problem, self.sites, replace(at, states=states, walks=walks))

    def refracted(self) -> "Graph":
        """With the cast's corrections for the depths and delays that are now estimated."""
        if self.problem.refraction is None:
            return self
        at, (offsets, *_, carried) = self.estimate, self.geometry()
        delays_m = at.constants[self.site_of, TURNAROUND] + carried.state(CLOCK)
        return Graph(self.problem.refracted(self.used, offsets[:, DEPTH], delays_m), self.sites, at)

    def with_noise_learnt(self) -> "Graph":
        if not self.sites:
            return self
        terms, weights = self._eliminate(is_robust=True)[1:]
        fit_vars, problem = self.smoother.doubts()[1], copy(self.problem)
        ranges, bearings = (
            noise.left_out(term.misses, roots, fit_vars[rows])
            for term, roots, rows in zip(terms[:2], weights[1:], self._term_rows, strict=False)
        )
        own_vars = self.sensors.own_vars / terms[0].sigmas ** 2
        factors, problem.noise_shares = noise.learn(
            ranges[0], own_vars, 1 - own_vars + ranges[1], self.site_of
        )
        problem.bearing_ratio *= noise.learn_bearings(*bearings)
        sites = [
            site._replace(noise_ratio=max(site.noise_ratio * factor, noise.LEAST_RATIO))
            for site, factor in zip(self.sites, factors.tolist(), strict=True)
        ]
        return Graph(problem, sites, self.estimate)

    def optimise(self, is_far: bool = False) -> "Graph":
        """The robust losses are for the outliers that the filter missed, and for slips of the odometry. They
        would hold on to a bad start, so from far off a convex loss comes first. That lets false ranges pull,
        so if the track then slips, the start gets a trial without it."""
        direct = copy(self)
        if is_far:
            self.descend(is_robust=False)
        self.descend(is_robust=True)
        if is_far and self._weights.slips.min() < _SLIPPED_ROOT:
            return min(self, direct.optimise(), key=lambda graph: graph.cost)
        return self

    def eliminated(self) -> "Graph":
        """With a smoother at the present estimate."""
        self._eliminate(is_robust=True)
        return self

    def weights(self) -> Weights:
        links, _, whiten, terms = self._linearise(sloped=False)
        return self._losses(self.estimate, links.offsets, whiten, terms, is_robust=True)[1]

    def log_evidence(self, weights: Weights | None = None) -> float:
        """Less a constant that depends only on the measurements. With weights, it is that of the linearised
        problem. Without, it is by Laplace's method at the optimum, so graphs that weigh their
        measurements differently can be compared."""
        linearised = self._linearise()
        smoother = self._smoother(linearised, weights or self._weights)
        log_scales = np.log(self._prior_precisions + _LEAST_PRECISION).sum() / 2
        log_scales -= sum(np.log(term.sigmas).sum() for term in linearised.terms)
        return float(log_scales + smoother.log_volume - (smoother.cost if weights else self.cost))

    def geometry(self) -> Geometry:
        return self.sensors.geometry(self.estimate)

    def residuals_m(self) -> Floats:
        ranges = self.sensors.terms(self.estimate)[0]
        return ranges.misses * ranges.sigmas

    def fix_misses(self) -> Floats:
        """In sigmas."""
        return np.asarray(np.linalg.norm(self.sensors.terms(self.estimate)[2].misses.reshape(-1, 2), axis=1))

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the rig and each site lie among the smoother's constants, after the first node's states."""
        first = len(self.problem.active)
        sites = first + RIG_SIZE + np.arange(SITE_SIZE * len(self.sites)).reshape(-1, SITE_SIZE)
        return first + np.arange(RIG_SIZE), sites

    def site_covariances(self) -> list[Floats]:
        """Of x, y and depth."""
        joint = self.smoother.covariance()
        return [joint[np.ix_(own[:3], own[:3])] for own in self.columns()[1]]

    def descend(self, is_robust: bool, most_steps: int = _MOST_STEPS) -> None:
        """A descent that creeps gains little for its work, so less is asked of it as the steps add up."""
        for count in range(most_steps):
            fall = self._step(is_robust, is_creeping=count >= _USUAL_STEPS)
            if fall < max(_CONVERGED, _CONVERGED_SHARE * self.cost) * (count + (1 if is_robust else 100)):
                break

    def _step(self, is_robust: bool, is_creeping: bool) -> float:
        """Returns the fall in the cost. A step is halved until the cost falls. Reweighting makes it creep
        where many weights are changing, and a step is then doubled for as long as that helps."""
        whiten, at, before = self._eliminate(is_robust)[0], self.estimate, self.cost
        smoothed, walks = self.smoother.solve(), np.zeros_like(at.walks)
        walks[self.used[:, None], self._walks.active] = smoothed.walks[self._term_rows[0]]

        def falls(share: float) -> bool:
            moved = self._moved(at, share * smoothed.nodes, share * self.smoother.constants, share * walks)
            offsets, terms = self.problem.links(moved.states).offsets, self.sensors.terms(moved)
            if (cost := self._losses(moved, offsets, whiten, terms, is_robust)[0]) < self.cost:
                self.estimate, self.cost = moved, cost
            return self.estimate is moved

        share = next(filter(falls, 0.5 ** np.arange(10)), 0.0)
        while is_creeping and share >= 1 and falls(2 * share):
            share *= 2
        return before - self.cost

    def _eliminate(self, is_robust: bool) -> tuple[Floats, tuple[Term, Term, Term], Weights]:
        links, _, whiten, terms = linearised = self._linearise()
        self.cost, self._weights = self._losses(self.estimate, links.offsets, whiten, terms, is_robust)
        if not math.isfinite(self.cost):
            raise ArithmeticError("the graph's cost is not finite")
        self.smoother = self._smoother(linearised, self._weights, self._depth_curvatures(terms[0]))
        return whiten, terms, self._weights

    def _linearise(self, sloped: bool = True) -> _Linearised:
        links = self.problem.links(self.estimate.states)
        floor = np.full(len(self.problem.active), _LEAST_VAR)
        floor[:2] = _LEAST_PLACE_VAR
        root = np.asarray(np.linalg.cholesky(links.noises + np.diag(floor)), float)
        return _Linearised(links, root, np.linalg.inv(root), self.sensors.terms(self.estimate, sloped))

    def _stretches(self, at: Estimate) -> Floats:
        """A link's lengths are missed in the ranges' own metres, or a smaller scene would fit better."""
        return np.asarray((1 + at.states[:-1, SOUND_SCALE, None]) ** self.problem.powers)

    def _losses(
        self, at: Estimate, offsets: Floats, whiten: Floats, terms: tuple[Term, ...], is_robust: bool
    ) -> tuple[float, Weights]:
        """A link has many rows, of which only the place and the heading can slip."""
        links = np.einsum("kij,kj->ki", whiten, offsets) * self._stretches(at)
        slips, (ranges, bearings, fixes) = links[:, :SLIPS], (term.misses[:, None] for term in terms)
        if is_robust:
            losses = [noise.cauchy(slips), noise.loss(ranges[:, 0], self.problem.noise_shares)]
        else:
            losses = [(float(np.square(slips).sum() / 2), np.ones(len(slips))), noise.huber(ranges)]
        losses += map(noise.cauchy if is_robust else noise.huber, (bearings, fixes.reshape(-1, 2)))
        costs, roots = zip(*losses, strict=True)
        squares = self._prior_misses(at) ** 2 @ self._prior_precisions + np.square(links[:, SLIPS:]).sum()
        squares += (self._walks.offsets(at) ** 2 / self._walks.variances).sum()
        return float(sum(costs) + squares / 2), Weights._make([*roots[:3], roots[3].repeat(2)])

    def _prior_misses(self, at: Estimate) -> Floats:
        values = np.concatenate([at.states[0, self.problem.active], at.rig, at.constants.ravel()])
        return np.asarray(self._prior_means - values)

    def _depth_curvatures(self, ranges: Term) -> Floats:
        """A range has no slope with the depth of a beacon that is level with the vehicle. Only the second-
        order term, which Gauss and Newton leave out, keeps the step from overshooting there."""
        pulls = -np.clip(ranges.misses, -_MOST_PULL_SIGMAS, _MOST_PULL_SIGMAS) / ranges.sigmas
        lengths_m = self.problem.ranges.lengths_m[self.used] - ranges.misses * ranges.sigmas
        bends = pulls / np.maximum(lengths_m, ranges.sigmas)
        return np.maximum(np.bincount(self.site_of, bends, len(self.sites)), 0.0)

    def _smoother(
        self, linearised: _Linearised, weights: Weights, curvatures: Floats | float = 0
    ) -> Smoother:
        self.problem.on_pass()
        precisions = self._prior_precisions + _LEAST_PRECISION
        precisions[self.columns()[1][:, DEPTH]] += curvatures
        roots = np.sqrt(precisions)
        prior = np.c_[np.diag(roots), self._prior_precisions * self._prior_misses(self.estimate) / roots]
        return Smoother(prior, self._links(linearised, weights), self._rows(linearised.terms, weights))

    def _links(self, linearised: _Linearised, weights: Weights) -> Links:
        """The weights and the stretches go into the noise, and the stretches' slope into the transition."""
        (transitions, offsets, _), root, whiten, _ = linearised
        problem, factors = self.problem, self._stretches(self.estimate)
        factors[:, :SLIPS] *= weights.slips[:, None]
        growth = np.einsum("kij,kj->ki", whiten, offsets) * problem.powers
        growth /= 1 + self.estimate.states[:-1, SOUND_SCALE, None]
        transitions = transitions.copy()
        transitions[:, :, problem.column(SOUND_SCALE)] += np.einsum("kij,kj->ki", root, growth)
        root = root / factors[:, None]
        return Links(transitions, offsets, root @ root.transpose(0, 2, 1))

    def _rows(self, terms: tuple[Term, ...], weights: Weights) -> Rows:
        count, nodes, active = len(self._row_links), 2 * len(self.problem.active), self._walks.active
        size, (rig, sites) = nodes + len(active) * len(self.sites), self.columns()
        table = np.zeros((count, size + len(self._prior_means) + 1))
        walks = nodes + len(active) * self._row_sites[:, None] + np.arange(len(active))
        for term, roots, rows in zip(terms, weights[1:], self._term_rows, strict=True):
            if term.slopes is None:
                continue
            slopes = Slopes(*(each * roots[:, None] for each in term.slopes))
            table[rows, :nodes], table[rows, -1] = slopes.by_nodes, term.misses * roots
            table[rows, size + rig[0] : size + rig[-1] + 1] = slopes.by_rig
            if self.sites:
                scales = 1 + self.estimate.states[self._row_links[rows], SOUND_SCALE]
                table[rows[:, None], size + sites[self._row_sites[rows]]] = slopes.by_site
                table[rows[:, None], walks[rows]] = slopes.by_walks(scales)[:, active]
        kept, offsets, variances = np.ones(walks.shape), np.zeros(walks.shape), np.zeros(walks.shape)
        ranges = self._term_rows[0]
        kept[ranges], variances[ranges] = self._walks.kept, self._walks.variances
        offsets[ranges] = self._walks.offsets(self.estimate)
        return Rows(self._row_links, table, walks, kept, offsets, variances)

    def _moved(self, at: Estimate, nodes: Floats, constants: Floats, walks: Floats) -> Estimate:
        """A change of heading bends each place's step, so that turning the whole scene distorts nothing."""
        change = np.zeros_like(at.states)
        change[:, self.problem.active] = nodes
        turns, (rig, sites) = change[:, HEADING], (constants[each] for each in self.columns())
        site_turns = np.bincount(self.site_of, turns[self.sensors.before]) / np.bincount(self.site_of)
        for table, x, turn in ((change, PLACE, turns), (change, CURRENT, turns), (sites, X, site_turns)):
            bent = (table[:, x] + 1j * table[:, x + 1]) * np.exp(0.5j * turn) * np.sinc(turn / math.tau)
            table[:, x], table[:, x + 1] = bent.real, bent.imag
        return Estimate(at.states + change, at.constants + sites, at.rig + rig, at.walks + walks)


def _prior(problem: Problem, sites: list[Site]) -> tuple[Floats, Floats]:
    """The means and precisions of the smoother's constants."""
    means = [problem.start[problem.active], problem.rig]
    variances = [problem.start_vars[problem.active] + _LEAST_VAR, problem.rig_sigmas**2]
    bias_vars = problem.levels[[TURNAROUND_LEVEL, PATH_LEVEL]] ** 2
    for site in sites:
        survey, survey_var = site.survey if site.survey and site.is_tied else (0j, math.inf)
        means.append(np.array([survey.real, survey.imag, site.depth[0], 0.0, 0.0]))
        variances.append(np.array([survey_var, survey_var, site.depth[1], *bias_vars]))
    return np.concatenate(means), 1 / np.concatenate(variances)
