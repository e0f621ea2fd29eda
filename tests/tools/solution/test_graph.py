import gtsam
import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.estimation import states
from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.core.settings import FilterSettings
from gkcm.tools.solution.graph import Graph
from gkcm.tools.solution.placement import first_solution
from gkcm.tools.solution.problem import SLOW_LEVEL, Problem
from gkcm.tools.solution.sensors import Estimate
from support.navigation import BEACONS, clean_dive, guided
from support.sea import lawnmower


def as_kind(problem, levels):
    return problem.as_kind(np.r_[levels, problem.kind[len(levels) :]])


def random_graph(satellite_sigma_m):
    """With every state and walk, and with ranges, bearings and fixes, at an estimate that fits none."""
    dive, rng = clean_dive(lawnmower(2, 200), depth=lambda t: t / 20), np.random.default_rng(0)
    inputs = [replace(each, azimuth_rad=0.3) if isinstance(each, Range) else each for each in dive.inputs]
    inputs += [Fix(t + 0.3, x=dive.truth[t].real, y=dive.truth[t].imag) for t in range(0, 60, 7)]
    settings = FilterSettings(transducer_offset_m=(2, 1, 0))
    guide, _, ranges = guided(sorted(inputs, key=lambda each: each.t), satellite_sigma_m, filter=settings)
    problem = Problem(guide, ranges)
    kind = problem.kind.copy()
    if not satellite_sigma_m:
        kind[: states.KINDS.shape[1]] = states.KINDS.max(axis=0)
    kind[[states.SWING, SLOW_LEVEL]] = 0.1
    problem = problem.as_kind(kind)
    at = problem.only_active(problem.guess + 0.01 * rng.normal(size=problem.guess.shape))
    others = (
        100 * rng.normal(size=(3, 5)) * [1, 1, 1, 1, 1e-5],
        rng.normal(size=3),
        rng.normal(size=(len(ranges), 3)),
    )
    return Graph(problem, problem.sites(), Estimate(at, *others))


@pytest.mark.parametrize("satellite_sigma_m", [None, 3.0])
def test_every_slope_agrees_with_a_numerical_one(satellite_sigma_m):
    graph, rng = random_graph(satellite_sigma_m), np.random.default_rng(1)
    problem, sensors, at = graph.problem, graph.sensors, graph.estimate
    step = Estimate(*(1e-7 * rng.normal(size=each.shape) for each in vars(at).values()))
    nodes = step.states[:, problem.active]
    moved = Estimate(*(a + b for a, b in zip(vars(at).values(), vars(step).values(), strict=True)))
    moved.states[:] = problem.only_active(moved.states)

    def agrees(numerical, expected):
        return (abs(numerical - expected) <= 0.01 * abs(expected).max(axis=0)).all()

    links = problem.links(at.states)
    expected = np.einsum("kij,kj->ki", links.transitions, nodes[:-1]) - nodes[1:]
    assert agrees(problem.links(moved.states).offsets - links.offsets, expected)
    own = np.arange(len(graph.used)), sensors.with_bearing, None
    terms = list(zip(sensors.terms(at, sloped=True), sensors.terms(moved), own, strict=True))
    for old, new, ranges in terms[:2] if satellite_sigma_m else terms:
        before = problem.fixes.before.repeat(2) if ranges is None else sensors.before[ranges]
        expected = (old.slopes.by_nodes * np.c_[nodes[before], nodes[before + 1]]).sum(axis=1)
        if ranges is not None:
            by_walks = old.slopes.by_walks(1 + at.states[before, states.SOUND_SCALE])
            expected += (old.slopes.by_site * step.constants[graph.site_of[ranges]]).sum(axis=1)
            expected += old.slopes.by_rig @ step.rig + (by_walks * step.walks[graph.used[ranges]]).sum(axis=1)
        assert agrees(old.misses - new.misses, expected)


def test_a_smaller_scene_in_slower_water_fits_the_odometry_no_better():
    guide, _, ranges = guided(clean_dive(lawnmower(2, 200)).inputs)
    problem = as_kind(Problem(guide, ranges), states.KINDS[1])
    at = problem.only_active(problem.guess)
    at[:, states.SOUND_SCALE] = 0.0
    lasting = np.r_[states.SPEED_SCALE, states.DEVIATION + np.arange(4)]
    at[:, lasting] += 0.001 * np.random.default_rng(0).normal(size=at[:, lasting].shape)

    def cost(scale):
        scaled = at.copy()
        scaled[:, states.PLACE : states.PLACE + 2] /= scale
        scaled[:, lasting] /= scale
        scaled[:, [states.SPEED_SCALE, states.SOUND_SCALE]] += 1 / scale - 1, scale - 1
        estimate = Estimate(scaled, np.zeros((0, 5)), problem.rig, np.zeros((len(ranges), 3)))
        return Graph(problem, [], estimate).eliminated().cost

    assert cost(1.05) == pytest.approx(cost(1.0), rel=0.002)


def test_it_agrees_with_a_plain_gtsam_graph_of_every_pose():
    dive = clean_dive(lawnmower(3, 100))
    guide, _, ranges = guided(dive.inputs)
    problem = Problem(guide, ranges)
    kind = np.full_like(problem.kind, 1e-6)  # of a vehicle with no lasting errors, as gtsam's is
    kind[: states.HEADING + 1], kind[[states.CLOCK_DRIFT, states.ADRIFT, states.SWING]] = 1, 0
    problem = problem.as_kind(kind)
    ours = first_solution(problem, problem.sites())
    settings, noise, key = FilterSettings(), gtsam.noiseModel, {name: 9000 + ord(name) for name in BEACONS}
    poses = [gtsam.Pose2(p.x, p.y, p.yaw) for p in dive.inputs if isinstance(p, Odometry)]
    drifts = np.array([settings.position_drift_m, settings.position_drift_m, settings.yaw_drift_rad])
    graph, guess = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.add(gtsam.PriorFactorPose2(0, poses[0], noise.Isotropic.Sigma(3, 1e-4)))
    for t, pose in enumerate(poses):
        guess.insert(t, pose)
        if t:
            between = poses[t - 1].between(pose)
            lengths_m = 1.5 + np.array([0, 0, 50 * abs(between.theta())])  # A turn counts too.
            step = noise.Diagonal.Sigmas(drifts * np.sqrt(lengths_m / 100))
            graph.add(gtsam.BetweenFactorPose2(t - 1, t, between, step))
    for each in dive.ranges:
        graph.add(gtsam.RangeFactor2D(int(each.t), key[each.beacon], each.range_m, noise.Unit.Create(1)))
    for name, place in BEACONS.items():
        guess.insert(key[name], np.array(place[:2]))
    fit = gtsam.LevenbergMarquardtOptimizer(graph, guess).optimize()
    theirs = gtsam.utilities.extractPose2(fit)[problem.nodes[:, 0].astype(int), :2]
    assert np.abs(ours.estimate.states[:, :2] + (problem.zero.real, problem.zero.imag) - theirs).max() < 0.5
    for name, place, covariance in zip(
        BEACONS, ours.estimate.constants, ours.site_covariances(), strict=True
    ):
        assert abs(complex(*place[:2]) + problem.zero - complex(*fit.atPoint2(key[name]))) < 0.5
        expected = gtsam.Marginals(graph, fit).marginalCovariance(key[name])
        assert np.abs(covariance[:2, :2] - expected).max() < 0.1 * np.trace(expected)
