"""The batch navigation solution: the track and the beacons, from odometry, fixes and accepted ranges.

It has the filter's model and starts from the filter's estimate. What it adds is hindsight: every pose gains
from the later ranges too, and the beacons' places and surveys are judged on all their ranges at once.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType

import numpy as np
from msgspec.structs import replace

from gkcm.core import limits
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation import states
from gkcm.core.measurements import Outcome, Range, Verdict
from gkcm.tools.logs.log import counted
from gkcm.tools.solution import kinds, pattern, placement
from gkcm.tools.solution.describe import allow_for_conflict, describe, poses
from gkcm.tools.solution.graph import Graph
from gkcm.tools.solution.guide import Guide
from gkcm.tools.solution.problem import Problem, Site
from gkcm.tools.solution.result import Solution
from gkcm.tools.solution.walks import swing_sigma_m

# The cost of ten ranges that fit nowhere. A second site can gain half as much from a spell of near echoes.
_MOVED_MARGIN = 100.0
_LEAST_MOVE_M = 5.0  # less is a swing, or a change in the water
_READMITTED_SIGMAS = 3.0
_LEAST_VOTERS = 3  # surveys, of which two can outvote the third


def accepted_ranges(ranges: Mapping[int, Range], verdicts: Iterable[Verdict]) -> dict[int, Range]:
    """Those whose last verdict accepts them, with the name and the noise that the filter found."""
    last = {verdict.id: verdict for verdict in verdicts}
    return {
        id: replace(ranges[id], beacon=verdict.beacon, sigma_m=verdict.sigma_m or ranges[id].sigma_m)
        for id, verdict in last.items()
        if verdict.verdict is Outcome.ACCEPTED
    }


def solve(
    guide: Guide,
    ranges: Mapping[int, Range],
    heard: Mapping[int, Range] = MappingProxyType({}),
    on_pass: Callable[[], object] = lambda: None,
) -> Solution:
    """`guide` has had the whole log. `ranges` are by id, and are all taken for inliers. A boat's survey also
    takes those others of `heard` that fit. `on_pass` is called for each pass over the log."""
    frame, solution, counts = guide.view.frame, _unaided(guide), Counter[str]()
    if len(guide.rows) > 1 and (ranges or frame.placed):
        problem = Problem(guide, ranges, heard if guide.satellite_sigma_m else {}, on_pass)
        counts["ranges beyond the odometry"] = len(ranges) - int(problem.is_accepted.sum())
        try:
            graph = _smooth(problem, solution)
            describe(guide, kinds.with_biases(graph), solution)
            counts["wild fixes"] = int((graph.fix_misses() > placement.WILD_FIX_SIGMAS).sum())
            solution.fixes += len(problem.fixes.rows) - counts["wild fixes"]
            counts["wild fixes"] += problem.faulty_fixes
            allow_for_conflict(guide, solution)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            solution = _unaided(guide)
            solution.notes.append(f"the solver failed: {' '.join(str(error).split())[:120]}")
    if solution.is_aided or guide.config.frame.lat is not None:
        solution.origin = frame.origin if frame.placed else None
    events = guide.status().counts
    for step in () if guide.satellite_sigma_m else (track.Step.RESET, track.Step.JUMP, track.Step.NEW_CLOCK):
        counts[f"{step.value}s"] = events.get(step.value, 0)
    solution.notes += counted("while solving", counts)
    return solution


def _unaided(guide: Guide) -> Solution:
    """Dead reckoning, or the satellite track as it was given."""
    rows, sigma_m = guide.rows, guide.satellite_sigma_m
    if not sigma_m:
        reckoned = poses(guide, rows[:, track.X] + 1j * rows[:, track.Y], rows[:, track.YAW])
        return Solution(reckoned, reckoned)
    given = np.c_[guide.times, rows[:, [track.GIVEN_X, track.GIVEN_Y, track.GIVEN_YAW, track.GIVEN_DEPTH]]]
    sigmas_m, ages_s = np.full((len(rows), 2), sigma_m), np.zeros(len(rows))
    return Solution(
        given, given, fixes=len(rows), sigmas_m=sigmas_m[:, 0], axis_sigmas_m=sigmas_m, aid_ages_s=ages_s
    )


def _smooth(problem: Problem, solution: Solution) -> Graph:
    every, sites, left_out = problem.sites(), [], []
    for site in every:
        if site.is_tied or len(site.ranges) >= placement.LEAST_RANGES:
            sites.append(site)
        else:
            left_out.append((site, placement.TOO_FEW))
    for name, count in Counter(heard.beacon for heard in problem.ranges.heard).items():
        if count >= placement.LEAST_RANGES and all(site.name != name for site in every):
            solution.left_out[name] = placement.NONE_ACCEPTED
    graph = _steadied(_vote(_part_moved(problem, _chosen_afresh(problem, sites))))
    kept = []
    for index, site in enumerate(graph.sites):
        graph, why = placement.check(graph, index)
        if why:
            left_out.append((site, why))
        else:
            kept.append(index)
        if why in (placement.NARROW, placement.MIRRORED) and not site.reports:
            solution.advice.append(pattern.to_place(graph, index))
    is_far = len(kept) < len(graph.sites)
    graph = _vote(_readmitted(graph.keeping(kept).refracted().with_noise_learnt().optimise(is_far)))
    for site, why in left_out:
        if any(other.name == site.name for other in graph.sites):
            since_t = problem.ranges.heard[site.ranges[0]].t
            what = f"{len(site.ranges):,} ranges to beacon {site.name!r} from t = {since_t:.0f} s"
            solution.notes.append(f"{what} are left out: it seems to have moved, and {why}")
        else:
            solution.left_out[site.name] = why
    return graph


def _with_rejected(problem: Problem, sites: list[Site]) -> list[Site]:
    """Each fixed beacon that has one site, with all the ranges that were heard from it."""
    rejected, names = np.flatnonzero(~problem.is_accepted), Counter(site.name for site in sites)
    heard_as = np.array([problem.ranges.heard[index].beacon for index in rejected], object)
    return [
        site._replace(ranges=np.union1d(site.ranges, rejected[heard_as == site.name]))
        if names[site.name] == 1 and not site.reports
        else site
        for site in sites
    ]


def _chosen_afresh(problem: Problem, sites: list[Site]) -> list[Site]:
    """If the filter rejected most of a beacon's ranges, the rest may be a short arc that fits a wrong place,
    as they do under a long turnaround. The ranges that fit a solution from all of them are then taken
    instead, if they are more."""
    widened = [
        whole if len(whole.ranges) > 2 * len(site.ranges) else site
        for site, whole in zip(sites, _with_rejected(problem, sites), strict=True)
    ]
    if all(whole is site for site, whole in zip(sites, widened, strict=True)):
        return sites
    trial = placement.first_solution(problem, widened)
    fitting = trial.used[placement.misfits(trial) < _READMITTED_SIGMAS]
    afresh = [site._replace(ranges=np.intersect1d(site.ranges, fitting)) for site in widened]
    return [max(pair, key=lambda site: len(site.ranges)) for pair in zip(sites, afresh, strict=True)]


def _readmitted(graph: Graph) -> Graph:
    """With the rejected ranges that fit. The filter loses many while it knows neither a boat's offset nor a
    long turnaround, but the track is known, so they can be judged again."""
    problem = graph.problem
    if problem.is_accepted.all():
        return graph
    sites = _with_rejected(problem, graph.sites)
    trial = graph.changed(sites).refracted()
    kept = trial.used[problem.is_accepted[trial.used] | (placement.misfits(trial) < _READMITTED_SIGMAS)]
    sites = [site._replace(ranges=np.intersect1d(site.ranges, kept)) for site in sites]
    return trial.changed(sites).optimise().with_noise_learnt().optimise()


def _part_moved(problem: Problem, whole: list[Site]) -> Graph:
    """Give a beacon a site for each place where it really lay, and revise the kind of vehicle. Not every new
    track is such a move."""
    graph = placement.first_solution(problem, whole)
    still = Graph(
        graph.problem, graph.sites, dataclasses.replace(graph.estimate, walks=0 * graph.estimate.walks)
    )
    misses_m = np.zeros(len(problem.ranges.ids))
    misses_m[graph.used] = abs(still.residuals_m())
    pieces: list[Site] = []
    for site in whole:
        parts = [] if site.reports else problem.pieces(site)
        may_have_moved = any(np.median(misses_m[part.ranges]) > _LEAST_MOVE_M / 2 for part in parts)
        for piece in parts if may_have_moved else [site]:
            is_own = not pieces or pieces[-1].name != piece.name or pieces[-1].reports != piece.reports
            if is_own or min(len(piece.ranges), len(pieces[-1].ranges)) >= placement.LEAST_RANGES:
                pieces.append(piece)
            else:
                pieces[-1] = pieces[-1]._replace(ranges=np.r_[pieces[-1].ranges, piece.ranges])
    if len(pieces) == len(graph.sites):
        return kinds.revise(graph)
    parted = placement.first_solution(problem, pieces)
    if graph.cost - parted.cost < _MOVED_MARGIN:
        return kinds.revise(graph)
    sites: list[Site] = []
    for index, piece in enumerate(pieces):
        if sites and sites[-1].name == piece.name and _is_one_place(parted, index - 1, index):
            sites[-1] = sites[-1]._replace(ranges=np.r_[sites[-1].ranges, piece.ranges])
        else:
            sites.append(piece)
    if len(sites) == len(graph.sites):
        return kinds.revise(graph)
    parted = parted if len(sites) == len(pieces) else placement.first_solution(problem, sites)
    # A swing or slow errors may explain as much as a move does, which shows only once the kind is revised.
    return max(kinds.revise(graph), kinds.revise(parted), key=Graph.log_evidence)


def _is_one_place(graph: Graph, a: int, b: int) -> bool:
    """Do the ranges of either site fit the other's place?"""
    constants = graph.estimate.constants.copy()
    if math.dist(constants[a, :3], constants[b, :3]) < _LEAST_MOVE_M:
        return True
    constants[[a, b]] = constants[[b, a]]
    misfits = placement.misfits(graph.changed(constants=constants))
    return bool(
        min(np.median(misfits[graph.site_of == each]) for each in (a, b)) < placement.WORST_MEDIAN_SIGMAS
    )


def _vote(graph: Graph) -> Graph:
    """Set each survey against where everything else puts its beacon, with every bias allowed for. Overrule
    the worst that dissents, or else believe the best that agrees, until none is left. No survey changes sides
    twice."""
    decided: set[int] = set()
    while True:
        tied, loose = dict[int, float](), dict[int, float]()
        if all(site.survey is None for site in graph.sites):
            return graph
        freed = kinds.with_biases(graph)
        places = graph.estimate.constants[:, :2] + freed.smoother.constants[freed.columns()[1][:, :2]]
        for index, (site, covariance) in enumerate(zip(graph.sites, freed.site_covariances(), strict=True)):
            if site.survey is not None and index not in decided:
                (place, variance), own = site.survey, covariance[:2, :2]
                miss = places[index] - (place.real, place.imag)
                spread = 1.001 * variance * np.eye(2) + (-own if site.is_tied else own)
                (tied if site.is_tied else loose)[index] = float(miss @ np.linalg.solve(spread, miss))
        dissenting = sorted(
            (-misfit, index) for index, misfit in tied.items() if misfit > limits.SURVEY_SIGMAS**2
        )
        agreeing = sorted(
            (misfit, index) for index, misfit in loose.items() if misfit < limits.SURVEY_SIGMAS**2
        )
        if not dissenting + agreeing:
            return graph
        index, sites = (dissenting + agreeing)[0][1], graph.sites[:]
        decided.add(index)
        sites[index] = sites[index]._replace(is_tied=not sites[index].is_tied)
        graph = graph.changed(sites).optimise(is_far=True)


def _steadied(graph: Graph) -> Graph:
    """One wrong survey can pass for beacons that swing. It was that, if they swing far less without it."""
    tied = sum(site.is_tied for site in graph.sites)
    if not graph.problem.kind[states.SWING] or tied < _LEAST_VOTERS:
        return graph
    kind = graph.problem.kind.copy()
    kind[states.SWING] = 0.0
    still = _vote(graph.as_kind(kind).optimise(is_far=True))
    if sum(site.is_tied for site in still.sites) != tied - 1:
        return graph
    still = kinds.revise(still)
    return still if 3 * swing_sigma_m(still.problem.levels) < swing_sigma_m(graph.problem.levels) else graph
