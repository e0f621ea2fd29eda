"""The live group-4 check, graph and sampler, against a check in dense algebra and against brute force."""

import functools
from itertools import combinations

import msgspec
import numpy as np
import pytest

from gkcm.core.consistency.beacon_check import Point, beacon_checks, find_late, sample, solve_place
from gkcm.core.consistency.hypergraph import Consistency
from gkcm.core.consistency.live_graph import GraphState, LiveGraph
from gkcm.core.consistency.range_check import chi_squared_threshold
from gkcm.core.numerics.records import blank

THRESHOLD, SIGMA_M = chi_squared_threshold(0.99), 0.3


def heard(seed, count, true_count, height_m=60.0):
    """Points on an arc, which of them are true, and the beacon. The last is, and the others are 10 to 200 m
    late."""
    rng, angles, points = np.random.default_rng(seed), np.linspace(-3, 0, count), blank(Point, count)
    points["place"] = 100 * np.sin(angles) + 100j * (1 - np.cos(angles))
    true = np.r_[np.sort(rng.choice(count - 1, true_count - 1, replace=False)), count - 1]
    delays, beacon = rng.uniform(10, 200, count), complex(*rng.uniform(-200, 200, 2))
    delays[true] = rng.normal(0, SIGMA_M / 2, true_count)
    points["range_m"] = np.hypot(abs(points["place"] - beacon), height_m) + delays
    points["noise_var"], points["vague_var"], points["height_var"] = (
        SIGMA_M**2,
        12.5**2,
        points["range_m"] ** 2 / 2,
    )
    return points, true, beacon


def misfit(points, group):
    """Four ranges fit a beacon at some depth if least squares fits r^2 - |p|^2 = c - 2 p.b closely."""
    places, ranges = points["place"][group], points["range_m"][group]
    weights = 1 / (2 * ranges * SIGMA_M)
    a, b = (
        np.c_[-2 * places.real, -2 * places.imag, np.ones(4)] * weights[:, None],
        (ranges**2 - abs(places) ** 2) * weights,
    )
    return np.sum((a @ np.linalg.lstsq(a, b, rcond=None)[0] - b) ** 2)


def graph_of(points, capacity, state=None):
    graph = LiveGraph(
        blank(Point, capacity), functools.partial(beacon_checks, threshold=THRESHOLD), state or GraphState()
    )
    for serial, point in points:
        graph.add([serial], point)
    return graph


def sampled(points, budget=4000, seed=0):
    members = np.zeros(len(points), bool)
    support = sample(points, len(points) - 1, THRESHOLD, budget, seed, members)
    return np.flatnonzero(members).tolist(), support


@pytest.mark.parametrize("seed", range(3))
def test_the_check_passes_true_groups_and_none_that_least_squares_fails(seed):
    points, true, _ = heard(seed, 14, 7)
    groups = np.array(list(combinations(range(14), 4)))
    passed = beacon_checks(points, THRESHOLD)[4](groups) != Consistency.FAILED
    assert passed[np.isin(groups, true).all(axis=1)].all()
    assert max(misfit(points, group) for group in groups[passed]) < 2 * THRESHOLD


@pytest.mark.parametrize("seed", range(8))
def test_the_live_clique_is_the_largest_that_brute_force_finds(seed):
    points, true, beacon = heard(seed, 14, 7)
    members = sorted(graph_of(enumerate(points), 14).clique())
    ways = abs(points["place"][:, None] - points["place"]) + (2 * THRESHOLD) ** 0.5 * SIGMA_M
    may_pair = abs(points["range_m"][:, None] - points["range_m"]) < ways

    @functools.cache
    def agree(group):
        return may_pair[np.ix_(group, group)].all() and misfit(points, list(group)) < THRESHOLD

    larger = combinations(range(14), len(members) + 1)
    assert not any(all(map(agree, combinations(others, 4))) for others in larger)
    assert members == true.tolist() and abs(solve_place(points[members]) - beacon) < 5


def test_groups_from_one_spot_are_deferred_until_the_vehicle_moves():
    points, _, _ = heard(0, 8, 8)
    at_rest = np.repeat(points[:3], [1, 1, 1])
    at_rest["place"], at_rest["range_m"] = points["place"][0] + 1e-3 * np.arange(3), points["range_m"][0]
    far = points[[7]]
    graph = graph_of(enumerate([*at_rest, *far]), 16)
    assert len(graph._state.clique) == 4
    assert (
        beacon_checks(np.r_[at_rest[:2], far, at_rest[2:]], THRESHOLD)[4](np.array([[0, 1, 2, 3]]))
        == Consistency.DEGENERATE
    )
    for serial, point in enumerate(points[1:7], 4):
        graph.add([serial], point)
    assert sorted(graph.clique()) == list(range(10))


def test_a_full_graph_drops_its_oldest_range_and_is_rebuilt_from_its_state():
    points, true, _ = heard(1, 40, 24)
    state = GraphState()
    graph = graph_of(enumerate(points[:30]), 16, state)
    copy = graph_of([], 16, msgspec.msgpack.decode(msgspec.msgpack.encode(state), type=GraphState))
    for serial in range(30, 40):
        assert graph.add([serial], points[serial]) == copy.add([serial], points[serial])
        assert graph.clique() == copy.clique()
    assert sorted(graph.serials.values()) == list(range(24, 40))
    assert sorted(graph.clique()) == true[true >= 24].tolist()


@pytest.mark.parametrize("height_m", [0.0, 2000.0])
def test_a_true_pivot_leads_to_the_true_ranges_among_80_percent_outliers_at_any_depth(height_m):
    found = 0
    for seed in range(30):
        points, true, _ = heard(seed, 64, 13, height_m)
        members = sampled(points, seed=seed)[0]
        found += len(members) >= 8 and len(np.setdiff1d(members, true)) <= 1
    assert found >= 24


@pytest.mark.parametrize("budget", [1, 30, 300, 4000, 100_000])
def test_samples_are_repeatable_at_any_budget(budget):
    for seed in range(6):
        points, true, _ = heard(seed, 40, 24)
        members = sampled(points, budget, seed)[0]
        assert members == sampled(points, budget, seed)[0]
        assert budget < 4000 or len(np.intersect1d(members, true)) >= 20


def test_too_few_points_or_an_invalid_pivot_give_nothing():
    points, _, _ = heard(0, 8, 8)
    assert sampled(points[-3:]) == ([], 0.0)
    points["range_m"][2] = np.nan
    assert sampled(points)[0] == [0, 1, 3, 4, 5, 6, 7]
    assert sampled(points[:3]) == ([], 0.0)


def test_only_echoes_are_marked_late():
    points, true, _ = heard(0, 200, 100)
    late = np.zeros(len(points), bool)
    find_late(points, THRESHOLD, late)
    assert not late[true].any() and late.sum() >= 95
