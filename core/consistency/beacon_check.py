"""The live filter's group-4 check of ranges to one beacon, and a search that samples it.

With p the vehicle's place and b the beacon's, r^2 - |p|^2 = c - 2 p.b is linear in b and c, whatever the
beacon's depth. Three ranges solve it and predict a fourth. Here we depart from Forsgren et al., whose check
trilaterates in the plane: b has a wide Gaussian prior, so on a straight leg or a descent the prediction is
simply vaguer. A vague check passes, but as DEGENERATE, and so lends a clique no support.
"""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gkcm.core.consistency.hypergraph import Check, Consistency
from gkcm.core.numerics.bitset import NONE, Indices, subroutine
from gkcm.core.numerics.jit import kernel
from gkcm.core.numerics.records import Table

_FAILED, _PASSED, _DEGENERATE = map(int, Consistency)
_SHORTEST_SPAN = 8  # Points on each side of the pivot, from which the samples widen to all.


class Point(Struct):
    """A range, and where it was heard."""

    place: complex  # The vehicle's, less a moving source's.
    depth_m: float
    range_m: float
    noise_var: float
    vague_var: float  # A check with a greater variance says nothing.
    height_m: float  # The beacon's depth less the vehicle's,
    height_var: float  # and the variance of that.
    # The odometry's errors between two points follow from the differences of these.
    walk_var: float
    turn_var: float
    bias_rad: float  # The sigma of the gyro's bias times the time.


# Three ranges: their indices, and the Cholesky factor and whitened misses of the last two, given the first.
Triple = tuple[int, int, int, float, float, float, float, float]


@subroutine
def _noise_var(first: Point, point: Point) -> float:
    """Of a range, with what the odometry may have drifted since the first."""
    way = point.place - first.place
    turn_var = abs(point.turn_var - first.turn_var) + (point.bias_rad - first.bias_rad) ** 2 / 4
    return (
        point.noise_var
        + abs(point.walk_var - first.walk_var) / 2
        + turn_var * (way.real**2 + way.imag**2) / 8
    )


@subroutine
def _covariance(first: Point, a: Point, b: Point) -> float:
    """Of two squared ranges, each less the first, through the beacon's prior and the first one's noise."""
    flat = ((a.place - first.place) * (b.place - first.place).conjugate()).real
    down = (a.depth_m - first.depth_m) * (b.depth_m - first.depth_m)
    return 4 * (
        (first.range_m**2 + first.noise_var) * flat
        + first.height_var * down
        + first.range_m**2 * first.noise_var
    )


@subroutine
def _surprise(first: Point, point: Point) -> tuple[float, float]:
    """A squared range less its prediction from the first alone, and the variance of that."""
    way, down = point.place - first.place, point.depth_m - first.depth_m
    miss = (
        point.range_m**2 - first.range_m**2 - way.real**2 - way.imag**2 - down * (down - 2 * first.height_m)
    )
    return miss, _covariance(first, point, point) + 4 * point.range_m**2 * _noise_var(first, point)


@subroutine
def _solve(points: Table, a: int, b: int, c: int) -> Triple:
    miss_b, var_b = _surprise(points[a], points[b])
    miss_c, var_c = _surprise(points[a], points[c])
    root_b = math.sqrt(var_b)
    shared = _covariance(points[a], points[b], points[c]) / root_b
    root_c = math.sqrt(max(var_c - shared**2, 1e-15 * var_c))
    return a, b, c, root_b, shared, root_c, miss_b / root_b, (miss_c - shared * miss_b / root_b) / root_c


@subroutine
def _predict(points: Table, triple: Triple, index: int) -> tuple[float, float]:
    """A fourth range's miss in metres, and the variance of that."""
    a, b, c, root_b, shared, root_c, off_b, off_c = triple
    first, point = points[a], points[index]
    miss, variance = _surprise(first, point)
    by_b = _covariance(first, points[b], point) / root_b
    by_c = (_covariance(first, points[c], point) - shared * by_b) / root_c
    scale = 0.5 / point.range_m
    return scale * (miss - by_b * off_b - by_c * off_c), max(
        scale**2 * (variance - by_b**2 - by_c**2), point.noise_var
    )


@subroutine
def _excess(a: Point, b: Point, threshold: float) -> float:
    """How much longer one range is than another, beyond what the way between them and their noise allow."""
    way = a.place - b.place
    way_m = math.sqrt(way.real**2 + way.imag**2 + (a.depth_m - b.depth_m) ** 2)
    return a.range_m - b.range_m - way_m - math.sqrt(threshold * (b.noise_var + _noise_var(b, a)))


@subroutine
def _may_pair(points: Table, a: int, b: int, threshold: float) -> bool:
    longer, shorter = (a, b) if points[a].range_m > points[b].range_m else (b, a)
    return a != b and _excess(points[longer], points[shorter], threshold) < 0


@kernel
def _check(points: Table, groups: Indices, threshold: float, results: NDArray[np.int8]) -> None:
    size = groups.shape[1]
    for g in range(len(groups)):
        if size == 2:
            results[g] = _may_pair(points, groups[g, 0], groups[g, 1], threshold)
            continue
        triple = _solve(points, groups[g, 1], groups[g, 0], groups[g, size - 1])
        results[g] = triple[-1] ** 2 < threshold
        if size == 4:
            miss, variance = _predict(points, triple, groups[g, 2])
            is_vague = variance > points[groups[g, 2]].vague_var
            results[g] = (
                _FAILED if miss * miss > threshold * variance else _DEGENERATE if is_vague else _PASSED
            )


def beacon_checks(points: Table, threshold: float) -> dict[int, Check]:
    """The checks for groups of 2, 3 and 4 of a table of points, which is not copied."""

    def check(groups: Indices) -> NDArray[np.int8]:
        results = np.empty(len(groups), np.int8)
        _check(points, groups, threshold, results)
        return results

    return {2: check, 3: check, 4: check}


@kernel
def find_late(points: Table, threshold: float, late: NDArray[np.bool_]) -> None:
    """Mark each range that a neighbour shows to be an echo, if that one is not itself too short."""
    for a in range(len(points)):
        for b in range(max(a - _SHORTEST_SPAN, 0), min(a + _SHORTEST_SPAN + 1, len(points))):
            late[a] |= _excess(points[a], points[b], threshold) > 0


@subroutine
def _support(points: Table, triple: Triple, band_m: float) -> float:
    """In nats, against ranges that fall anywhere within `band_m` either side, or a quarter of that. So a near
    miss counts against the triple, and dense clutter lends it no support."""
    wide = narrow = 0.0
    for index in range(len(points)):
        if index != triple[0] and index != triple[1] and index != triple[2]:
            miss, variance = _predict(points, triple, index)
            if abs(miss) < band_m and 4 * variance < band_m**2:
                odds = 2 * band_m * math.exp(-miss * miss / variance / 2) / math.sqrt(math.tau * variance)
                wide += math.log((1 + odds) / 2)
                narrow += math.log((1 + odds / 4) / 2) * (abs(miss) < band_m / 4)
    return max(wide, narrow)


@kernel
def sample(
    points: Table, pivot: int, threshold: float, budget: int, seed: int, members: NDArray[np.bool_]
) -> float:
    """Sample triples through the pivot until `budget` checks are spent, as RANSAC does. Mark the one with the
    most support and the ranges that it predicts sharply, and give that support."""
    count, band_m = len(points), 2 * math.sqrt(points[pivot].vague_var)
    best, second, third, span = 0.0, NONE, NONE, _SHORTEST_SPAN
    budget = min(budget, count**3 // 2)
    while budget > 0:
        span = _SHORTEST_SPAN if span >= count else 2 * span
        low, high = max(pivot - span, 0), min(pivot + span + 1, count)
        drawn = (seed * 48271 + 11) % 2147483647
        seed = (drawn * 48271 + 11) % 2147483647
        b, c = low + drawn % (high - low), low + seed % (high - low)
        budget -= 1
        if not (_may_pair(points, pivot, b, threshold) and _may_pair(points, pivot, c, threshold)):
            continue
        budget -= 3
        triple = _solve(points, pivot, b, c)
        if _may_pair(points, b, c, threshold) and triple[-1] ** 2 < threshold:
            support, budget = _support(points, triple, band_m), budget - count
            if support > best:
                best, second, third = support, b, c
    if second >= 0:
        triple = _solve(points, pivot, second, third)
        for index in range(count):
            miss, variance = _predict(points, triple, index)
            members[index] = miss * miss < threshold * variance and 4 * variance < band_m**2
    return best


def solve_place(points: Table) -> complex:
    """The beacon's place that a clique's points give, by the same linear model."""
    first = points[len(points) // 2]
    way, down = points["place"] - first["place"], points["depth_m"] - first["depth_m"]
    weights = 0.5 / (points["range_m"] * np.sqrt(points["noise_var"]))
    squares = (
        points["range_m"] ** 2 - first["range_m"] ** 2 - abs(way) ** 2 - down * (down - 2 * first["height_m"])
    )
    slopes = np.array([-2 * way.real, -2 * way.imag, -2 * down, np.ones(len(way))]) * weights
    reach_var = first["range_m"] ** 2
    prior = np.diag([1 / reach_var, 1 / reach_var, 1 / first["height_var"], 1 / reach_var**2])
    x, y, *_ = np.linalg.lstsq(slopes @ slopes.T + prior, slopes @ (squares * weights), rcond=1e-15)[0]
    return complex(first["place"] + complex(x, y))
