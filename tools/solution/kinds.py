"""Revises the kind of vehicle, with hindsight.

The kind that leads the beam at the end is the best for the last few minutes. Here the same kinds compete on
hours of the log, by their likelihood with all the states integrated out.
"""

import math
from collections.abc import Iterable, Iterator
from copy import copy

import numpy as np

from gkcm.core.estimation import states
from gkcm.core.estimation.kalman import Floats, Index
from gkcm.core.estimation.states import (
    CLOCK,
    CLOCK_DRIFT,
    CURRENT,
    FIX_ERROR,
    GYRO_BIAS,
    HEADING,
    KINDS,
    PLACE,
    SOUND_SCALE,
    SWING,
    TURNAROUND_SIGMA_M,
)
from gkcm.tools.solution.graph import Graph
from gkcm.tools.solution.problem import (
    PATH_LEVEL,
    SLOW_LASTS_LEVEL,
    SLOW_LEVEL,
    TETHER_LEVEL,
    TURNAROUND_LEVEL,
)
from gkcm.tools.solution.sensors import TURNAROUND

_GAIN_NATS = 1.0  # for which a level is changed
_WATER_NATS = 10.0  # the prior odds against a clock that drifts, and against beacons that swing
_SLOW_NATS = 3.0  # likewise against slow errors in the ranges, and against bent paths
# Likewise against each factor of e by which a drift exceeds the configured one. A drift can mimic what the
# model of the ranges lacks, and gains a little from each range by that, so the odds grow with their number.
_DRIFT_NATS, _DRIFT_NATS_EACH = 3.0, 0.01
_DELAY_NATS_EACH = 0.03  # likewise against a long delay, which can mimic paths that bend round an obstacle
# Paths that bend round obstacles are longer than the straight ones by shares such as these. Without that
# freedom, the track would stretch to fit them.
_BENT_PATH_SIGMAS = (0.03, 0.1, 0.3)
_HELD = 0.01  # of its level, for a bias that is not freed
_FORGOTTEN_M = 300.0  # the sigma of a turnaround that nobody gave: 0.4 s
_LEAST_FORGOTTEN_M = 3 * TURNAROUND_SIGMA_M  # less is a transponder's usual error
_SAMPLE_NODES = 400  # over three hours. A longer log chooses on those, and the rest can only veto.
_SAMPLE_RANGES = 2500  # likewise
_ROUGH_STEPS = 4
_ROUNDS = 2
_FACTOR = 3.0
# The levels that are scaled, and their bounds.
_DRIFTS = (
    (slice(PLACE, PLACE + 2), 0.01, states.WIDEST_DRIFT),
    (slice(HEADING, HEADING + 1), 0.003, states.WIDEST_DRIFT),
)
_SCALED = (
    *_DRIFTS,
    (slice(CURRENT, CURRENT + 2), 0.03, 2.0),
    (slice(FIX_ERROR, FIX_ERROR + 2), 0.003, 10.0),
    (slice(SWING, SWING + 1), 0.01, 0.5),
    (slice(TETHER_LEVEL, TETHER_LEVEL + 1), 30.0, 30_000.0),
    (slice(SLOW_LEVEL, SLOW_LEVEL + 1), 0.003, 30.0),
    (slice(SLOW_LASTS_LEVEL, SLOW_LASTS_LEVEL + 1), 1.0, 30_000.0),
)


def revise(graph: Graph) -> Graph:
    for _ in range(_ROUNDS):
        graph = graph.refracted().with_noise_learnt().optimise()
        sample = graph.head(_SAMPLE_NODES, _SAMPLE_RANGES)
        rival = graph.as_kind(_likeliest(sample))
        if np.array_equal(rival.problem.kind, graph.problem.kind):
            break
        if sample is not graph:
            weights = graph.weights()
            if rival.log_evidence(weights) < graph.log_evidence(weights) - _WATER_NATS:
                break
        graph = rival.optimise()
    return graph


def with_enough_drift(guess: Graph) -> Graph:
    """If the filter's kind drifts too little, the track slips at every bend, and the solution creeps. So the
    drifts are first raised for as long as a rough solution clearly asks for it."""
    rough = copy(guess)
    while not guess.problem.satellite_sigma_m:
        rough.descend(is_robust=False, most_steps=_ROUGH_STEPS)
        weights, rivals = rough.weights(), []
        for at, _, most in _DRIFTS:
            kind = rough.problem.kind.copy()
            kind[at] *= _FACTOR
            rivals += [rough.as_kind(kind)] if kind[at.start] <= most else []
        scores = [each.log_evidence(weights) for each in rivals]
        if not scores or max(scores) < rough.log_evidence(weights) + _WATER_NATS:
            break
        rough = rivals[int(np.argmax(scores))]
    return guess.as_kind(rough.problem.kind)


def with_forgotten_turnarounds(graph: Graph) -> Graph:
    """Free one long delay for all beacons, or one for each, if the ranges show it. A delay of one beacon can
    hide its wrong survey, so those must also show without the surveys."""
    common, each = _with_long_delay(graph, CLOCK), _with_long_delay(graph, TURNAROUND_LEVEL)
    if each and any(site.is_tied for site in graph.sites):
        loose = graph.changed([site._replace(is_tied=False) for site in graph.sites]).optimise(is_far=True)
        each = _with_long_delay(loose, TURNAROUND_LEVEL) and each
    if common and each and each.log_evidence() > common.log_evidence() + _GAIN_NATS:
        return each
    return common or each or graph


def _with_long_delay(graph: Graph, level: Index) -> Graph | None:
    kind, weights = _with_level(graph.problem.kind, level, _FORGOTTEN_M), graph.weights()
    if (rival := graph.as_kind(kind)).log_evidence(weights) < graph.log_evidence(weights) + _GAIN_NATS:
        return None
    rival = rival.optimise(is_far=True)
    delays_m = rival.estimate.states[0, CLOCK] + rival.estimate.constants[:, TURNAROUND]
    is_long = abs(delays_m).max() > _LEAST_FORGOTTEN_M
    against = _WATER_NATS + _DELAY_NATS_EACH * len(graph.used)
    return rival if is_long and rival.log_evidence() > graph.log_evidence() + against else None


def with_biases(graph: Graph) -> Graph:
    """For its covariances, which must allow for the biases that the ranges cannot show."""
    kind = graph.problem.kind.copy()
    for at, level, _ in _biases(graph):
        kind[at] = max(kind[at], level)
    return graph.as_kind(kind).eliminated()


def _biases(graph: Graph) -> list[tuple[Index, float, float]]:
    """Where each one's level is, its usual level, and the nats that it must gain to be an unknown. They would
    otherwise soak up whatever else the model lacks."""
    return [
        (TURNAROUND_LEVEL, TURNAROUND_SIGMA_M, _WATER_NATS),
        (SOUND_SCALE, graph.problem.sound_sigma, _GAIN_NATS),
        (PATH_LEVEL, graph.problem.path_sigma, _GAIN_NATS),
    ]


def _likeliest(graph: Graph) -> Floats:
    weights = graph.weights()
    scores: dict[bytes, float] = {}

    def score(kind: Floats) -> float:
        if (key := kind.tobytes()) not in scores:
            waters = np.count_nonzero(kind[[CLOCK_DRIFT, SWING]])
            against = _WATER_NATS * waters + _SLOW_NATS * bool(kind[SLOW_LEVEL])
            against += (_DRIFT_NATS + _DRIFT_NATS_EACH * len(graph.used)) * _excess_drift(kind)
            scores[key] = graph.as_kind(kind).log_evidence(weights) - against
        return scores[key]

    def better(best: Floats, rivals: Iterable[Floats]) -> Floats:
        rival = max(rivals, key=score)
        return rival if score(rival) > score(best) + _GAIN_NATS else best

    def tuned(best: Floats) -> Floats:
        is_reckoned = not graph.problem.satellite_sigma_m
        best = better(best, _reckoners(best)) if is_reckoned else best
        idle = {CURRENT: CURRENT not in graph.problem.active, TETHER_LEVEL: not best[SWING]}
        idle |= {SLOW_LASTS_LEVEL: not best[SLOW_LEVEL]}
        idle |= {PLACE: not is_reckoned, HEADING: not is_reckoned, FIX_ERROR: is_reckoned}
        for at, least, most in _SCALED:
            for factor in () if idle.get(at.start) else (1 / _FACTOR, _FACTOR):
                while least <= best[at.start] * factor <= most:
                    rival = best.copy()
                    rival[at] *= factor
                    if at.start == SLOW_LASTS_LEVEL:  # Its change from one range to the next stays the same.
                        rival[SLOW_LEVEL] *= math.sqrt(factor)
                    if better(best, [rival]) is best:
                        break
                    best = rival
        return best

    noise_m = float(np.sqrt(np.median(graph.sensors.own_vars))) if len(graph.used) else 0.0
    best = tuned(better(graph.problem.kind, _waters(graph.problem.kind, noise_m)))
    # A swing, a wide drift and slow errors can stand in for one another, which no change of one level undoes.
    if best[SWING] or _excess_drift(best):
        still = best.copy()
        still[SWING], still[SLOW_LEVEL] = 0.0, best[SLOW_LEVEL] or noise_m
        still[PLACE : PLACE + 2] = min(best[PLACE], 1.0)
        best = better(best, [tuned(still)])
    # The paths' scales come last, or they would stand in for the other biases.
    best = _with_level(best, PATH_LEVEL, graph.problem.path_sigma * _HELD)
    for bias, level, nats in _biases(graph):
        if bias == TURNAROUND_LEVEL and best[bias] > level:
            continue
        without, free = _with_level(best, bias, level * _HELD), _with_level(best, bias, level)
        best = free if score(free) > score(without) + nats else without
    # Beside a swing, so free a scale would let the whole scene slide. So it is tried in place of one.
    unswung = _with_level(best, SWING, 0.0)
    bent = max((_with_level(unswung, PATH_LEVEL, sigma) for sigma in _BENT_PATH_SIGMAS), key=score)
    return bent if score(bent) > score(best) + _SLOW_NATS else best


def _with_level(kind: Floats, at: Index, level: float) -> Floats:
    other = kind.copy()
    other[at] = level
    return other


def _excess_drift(kind: Floats) -> float:
    """In factors of e. A gyro that nobody calibrated counts as one, and so does a vehicle adrift."""
    is_poor = kind[GYRO_BIAS] >= KINDS[:, GYRO_BIAS].max()
    return float(np.log(np.maximum(kind[[PLACE, HEADING]], 1.0)).sum() + is_poor + kind[states.ADRIFT])


def _waters(kind: Floats, noise_m: float) -> Iterator[Floats]:
    """With and without a clock that drifts, and with still beacons, a swing or slow errors."""
    swing, slow_m = kind[SWING] or KINDS[:, SWING].max(), kind[SLOW_LEVEL] or noise_m
    for drift in (0.0, KINDS[:, CLOCK_DRIFT].max()):
        for walks in ((0.0, 0.0), (swing / _FACTOR, 0.0), (swing, 0.0), (0.0, slow_m)):
            rival = kind.copy()
            rival[[CLOCK_DRIFT, SWING, SLOW_LEVEL]] = drift, *walks
            yield rival


def _reckoners(kind: Floats) -> Iterator[Floats]:
    """Each as it is declared, and with the drifts that have been learnt."""
    for reckoner in KINDS[: len(states.RECKONERS)]:
        for kept in ([], [PLACE, PLACE + 1, HEADING]):
            rival = np.r_[reckoner, kind[TURNAROUND_LEVEL:]]
            for at in (*kept, CLOCK, CLOCK_DRIFT, SWING):
                rival[at] = kind[at]
            yield rival
