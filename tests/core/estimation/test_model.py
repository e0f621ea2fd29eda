"""The model's slopes against numerical ones, its products against geometry, its noise against samples."""

import math

import numpy as np
import pytest

from gkcm.core.estimation import changes, correction, kalman, motion, odometry, products
from gkcm.core.estimation import states as s
from gkcm.core.estimation.odometry import Track
from gkcm.core.estimation.sensors import bearing, echo, fix
from gkcm.core.estimation.sensors import range as ranging
from gkcm.core.measurements import Odometry
from gkcm.core.settings import FilterSettings

pytestmark = pytest.mark.usefixtures("uncompiled")

NAMES = s.state_names(["a", "b"])
SIZE, A, B = len(NAMES), s.VEHICLE_SIZE, s.VEHICLE_SIZE + s.BEACON_SIZE
LASTING = [i for i, name in enumerate(NAMES) if "/step/" not in name]
DEPTH_M = 40.0


def kind(reckoner, water):
    return s.KINDS[s.WATERS.index(water) * len(s.RECKONERS) + s.RECKONERS.index(reckoner)]


def gaussian(mean, cov):
    return mean.copy(), cov.copy(), np.zeros(len(mean)), np.zeros(len(mean))


def geometry(mean, depth_m):
    """Where each product is in the state, and its value by geometry."""
    current = mean[s.CURRENT : s.CURRENT + 2]
    values = {s.CURRENT_SQUARED: current @ current}
    for at in (A, B):
        offset = mean[at : at + 2] - mean[s.PLACE : s.PLACE + 2]
        values[at + s.SLANT_SQUARED] = offset @ offset + (mean[at + s.DEPTH] - depth_m) ** 2
        values[at + s.OFFSET_DOT_CURRENT] = offset @ current
    return list(values), list(values.values())


def scene():
    """No state is zero, so no slope hides."""
    mean = np.random.default_rng(0).uniform(0.01, 0.05, SIZE)
    mean[s.PLACE : s.PLACE + 2], mean[s.CURRENT : s.CURRENT + 2] = (12, -7), (0.3, -0.2)
    mean[s.HEADING], mean[s.GYRO_BIAS], mean[A : A + 3], mean[B : B + 3] = (
        0.4,
        2e-3,
        (90, 50, 5),
        (-60, 20, 70),
    )
    at, values = geometry(mean, DEPTH_M)
    mean[at] = values
    return mean


def a_step(unaided_s=0.0):
    step = np.zeros(len(odometry.COLUMNS))
    step[: odometry.WALK_VAR] = 5.0, 6.0, -4.0, 3.0, *np.random.default_rng(1).uniform(-5, 5, 8)
    step[odometry.UNAIDED_S] = unaided_s
    return step


def turn_the_frame(state):
    """About the same point, wherever the vehicle is taken to be."""
    off = complex(*(state[0] - np.resize(scene(), len(state[0])))[s.PLACE : s.PLACE + 2])
    changes.move_scene(state, SIZE, 30 + 8j + (np.exp(0.7j) - 1) * off, 0.7)


# Each with the vehicle's depth after it.
MOVES = {
    "a step": (lambda g: motion.predict(g, SIZE, kind("compass", "clock"), a_step(), 43.0), 43.0),
    "unaided": (lambda g: motion.predict(g, SIZE, kind("gyro", "plain"), a_step(2.0), 43.0), 43.0),
    "adrift": (lambda g: motion.predict(g, SIZE, kind("adrift", "swing"), a_step(), 43.0), 43.0),
    "a source moves": (lambda g: products.move_beacon(g, B, 4 - 9j, 0.0), DEPTH_M),
    "a fix's error ages": (lambda g: fix.age(g, kind("gyro", "plain"), 100.0), DEPTH_M),
    "a mooring pulls": (
        lambda g: motion.swing(g, A, kind("gyro", "swing"), 1e-12, (80 + 40j, 1e-13)),
        DEPTH_M,
    ),
    "slow errors age": (lambda g: ranging.age(g, A, (0.7, 0.0), (0.4, 0.0)), DEPTH_M),
    "the frame moves": (turn_the_frame, DEPTH_M),
    "a survey": (lambda g: products.place_beacon(g, B, 200 - 80j, 0.0, (9.0, 0.0, DEPTH_M), 0.0), DEPTH_M),
    "a clique": (
        lambda g: products.place_beacon(g, B, 120 + 160j, 0.0, (DEPTH_M, 0.0, DEPTH_M), 200.0),
        DEPTH_M,
    ),
}


def numerical(function, mean, h=1e-5):
    return np.array(
        [(function(mean + each) - function(mean - each)) / (2 * h) for each in h * np.eye(SIZE)]
    ).T


def assert_same_slopes(slopes, expected):
    wrong = ~np.isclose(slopes, expected, rtol=1e-5, atol=1e-5)
    assert not [NAMES[at[-1]] for at in np.argwhere(wrong)]


@pytest.mark.parametrize("name", MOVES)
def test_a_move_has_the_numerical_slopes_for_every_state(name):
    """A copy of the states is left unmoved behind them, so their covariance with it becomes the Jacobian."""
    move, tiny = MOVES[name][0], 1e-12 * np.eye(SIZE)

    def moved(mean):
        move(state := gaussian(mean, tiny))
        return state[0][LASTING]

    move(both := gaussian(np.tile(scene(), 2), np.tile(tiny, (2, 2))))
    assert_same_slopes(both[1][LASTING, SIZE:] / 1e-12, numerical(moved, scene()))


@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_products_true_to_the_geometry(name):
    """Up to the variance that the current gains, which the products count, times up to (5 s)^2."""
    move, depth_m = MOVES[name]
    move(state := gaussian(scene(), 1e-12 * np.eye(SIZE)))
    at, values = geometry(state[0], depth_m)
    gained = 2 * state[1][s.CURRENT, s.CURRENT]
    assert state[0][at] == pytest.approx(values, abs=1e-6 + 26 * gained)


def test_a_range_has_the_numerical_slopes_for_every_state():
    mean = scene()
    state, range_m = gaussian(mean, np.eye(SIZE)), ranging.expected(mean, A)
    assert ranging.innovation(state, A, range_m + 0.01, 1.0) == pytest.approx(0.01, rel=1e-3)
    ranging.innovation(state, A, range_m, 1.0)
    assert_same_slopes(state[2], numerical(lambda each: ranging.expected(each, A), mean))


def test_an_echo_has_the_numerical_slopes_for_every_state():
    def predicted(mean):
        return ranging.expected(mean, A) + mean[A + s.ECHO]

    mean = scene()
    mean[A + s.ECHO] = 9.0
    state = gaussian(mean, np.eye(SIZE))
    innovation = ranging.innovation(state, A, ranging.expected(mean, A), 1.0)
    assert echo.again(state, A, innovation) == pytest.approx(-9.0)
    assert_same_slopes(state[2], numerical(predicted, mean))


def test_a_new_echo_and_the_direct_path_add_up_to_a_range_as_sharp_as_its_noise():
    state, range_m = gaussian(scene(), np.eye(SIZE)), ranging.expected(scene(), A) + 0.01
    echo.start(state, A, ranging.innovation(state, A, range_m, 1.0), 0.25)
    assert echo.again(state, A, ranging.innovation(state, A, range_m, 1.0)) == pytest.approx(0)
    assert state[2] @ state[1] @ state[2] == pytest.approx(0.25)
    assert state[1][A + s.ECHO, A + s.ECHO] > 1


def as_innovation(path_m, direct_m):
    return (path_m**2 - direct_m**2) / (2 * path_m)


@pytest.mark.parametrize(("flat_m", "own_m", "beacon_m"), [(300, 40, 85), (20, 2, 5), (900, 2900, 2800)])
def test_an_echo_off_the_surface_is_the_path_to_the_beacons_image(flat_m, own_m, beacon_m):
    direct_m, image_m = math.hypot(flat_m, own_m - beacon_m), math.hypot(flat_m, own_m + beacon_m)
    assert echo.off_surface(image_m, own_m, beacon_m, 0.0)[0] == pytest.approx(
        as_innovation(image_m, direct_m)
    )
    mean_m = (direct_m + image_m) / 2
    delay_m = echo.off_surface(mean_m, own_m, beacon_m, 0.0)[0]
    assert echo.one_leg(delay_m, mean_m) == pytest.approx(as_innovation(mean_m, direct_m))


def test_an_echo_off_the_seabed_follows_the_range():
    def paths_m(flat_m):
        return math.hypot(flat_m, 40 - 85), math.hypot(flat_m, 2 * 120 - 85 - 40)

    (before_m, echo_before_m), (after_m, echo_after_m) = paths_m(300), paths_m(330)
    state = gaussian(scene(), np.eye(SIZE))
    state[0][A + s.ECHO] = as_innovation(echo_before_m, before_m)
    echo.age(state, A, (before_m, after_m), 0.0)
    assert state[0][A + s.ECHO] == pytest.approx(as_innovation(echo_after_m, after_m), rel=0.01)


def test_the_height_is_what_the_slant_range_leaves():
    left, _ = products.height_squared(gaussian(scene(), 1e-12 * np.eye(SIZE)), B)
    assert left == pytest.approx((70 - DEPTH_M) ** 2)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_fix_has_the_numerical_slopes_for_every_state(axis):
    def predicted(mean):
        return -fix.innovation(gaussian(mean, np.eye(SIZE)), axis, 0.0, 3.0)

    fix.innovation(state := gaussian(scene(), np.eye(SIZE)), axis, 0.0, 3.0)
    assert_same_slopes(state[2], numerical(predicted, scene()))


def test_a_bearing_has_the_numerical_slopes_for_every_state():
    def predicted(mean):
        return -bearing.innovation(gaussian(mean, np.eye(SIZE)), A, 0.3, 0.1)

    bearing.innovation(state := gaussian(scene(), np.eye(SIZE)), A, 0.3, 0.1)
    assert_same_slopes(state[2], numerical(predicted, scene()))


def test_a_bearing_ends_a_ring():
    """The beacon is 500 m off and 300 m down, on the port beam of a vehicle that heads along y."""
    state = gaussian(np.zeros(B), 1e-8 * np.eye(B))
    products.place_beacon(state, A, 0j, 500.0**2, (300.0, 1.0, 0.0), 500.0)
    assert not bearing.is_linear(state, A)
    bearing.locate(state, A, np.pi / 2, np.pi / 2, 0.02, 0.0)
    assert bearing.is_linear(state, A)
    assert state[0][A : A + 2] == pytest.approx([-400, 0], abs=1)


def test_loosening_the_scene_changes_no_distance_within_it():
    changes.loosen_scene(state := gaussian(scene(), np.zeros((SIZE, SIZE))), SIZE, 100.0, 0.01)
    slopes = numerical(lambda each: np.array(geometry(each, DEPTH_M)[1]), scene())
    assert slopes @ state[1] @ slopes.T == pytest.approx(0, abs=1e-4)
    assert np.diag(state[1])[:3] == pytest.approx([100, 100, 0.01])


def test_tightening_makes_the_products_vary_with_their_factors():
    mean, cov = scene(), 1e-8 * np.eye(SIZE)
    at, _ = geometry(mean, DEPTH_M)
    cov[at, at] = 1.0
    products.tighten(state := gaussian(mean, cov), A, DEPTH_M, 0.0)
    slopes = numerical(lambda each: np.array(geometry(each, DEPTH_M)[1]), mean)[:3]
    assert state[1][np.ix_(at[:3], at[:3])] / 1e-8 == pytest.approx(slopes @ slopes.T, rel=0.01, abs=0.01)


def ranged(cov):
    """A scene with this covariance, after ranges to both beacons that move the vehicle by some metres."""
    mean = scene()
    mean[s.CURRENT : s.CURRENT_SQUARED + 1] = mean[[A + s.OFFSET_DOT_CURRENT, B + s.OFFSET_DOT_CURRENT]] = 0
    slopes = np.eye(SIZE)
    slopes[geometry(mean, DEPTH_M)[0]] = numerical(lambda each: np.array(geometry(each, DEPTH_M)[1]), mean)
    state = gaussian(mean, slopes @ cov @ slopes.T)
    for at, miss_m in ((A, 6.0), (B, -5.0), (A, -1.0), (B, 1.0)):
        innovation = ranging.innovation(state, at, ranging.expected(state[0], at) + miss_m, 0.1)
        correction.correct(state, innovation, kalman.project(state) + 1.0)
        products.tighten(state, at, DEPTH_M, 0.0)
    return state


@pytest.mark.parametrize("is_surveyed", [True, False])
def test_ranges_from_one_place_say_nothing_of_the_heading(is_surveyed):
    """Among surveyed beacons the heading's error is the vehicle's own. Otherwise it turns the whole scene."""
    turn = np.zeros(SIZE)
    turn[s.HEADING] = 0.05
    for at in () if is_surveyed else (s.PLACE, A, B):
        turn[at : at + 2] = 0.05 * scene()[[at + 1, at]] * (-1, 1)
    sigmas = np.zeros(SIZE)
    sigmas[[s.PLACE, s.PLACE + 1]], sigmas[[A, A + 1, B, B + 1]] = 2.0, 0.1
    cov = ranged(np.diag(sigmas**2) + np.outer(turn, turn))[1]
    assert math.sqrt(cov[s.HEADING, s.HEADING]) == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize("water", s.WATERS)
@pytest.mark.parametrize("reckoner", ["inertial", "compass", "gyro", "as configured", "adrift"])
def test_the_covariance_is_that_of_sampled_vehicles(reckoner, water):
    """They are stepped each second round a bend, and the model only every 20 s."""
    levels, track, rng, count = kind(reckoner, water), Track(FilterSettings()), np.random.default_rng(2), 4000
    yaws = np.linspace(0, 2, 201)
    places = np.cumsum(1.5 * np.exp(1j * yaws))
    for t, (place, yaw) in enumerate(zip(places, yaws, strict=True)):
        track.append(Odometry(t, place.real, place.imag, yaw), odometry.Step.USUAL)
    state = gaussian(np.zeros(B), np.zeros((B, B)))
    changes.change_kind(state, A, np.zeros(len(levels)), levels, 0.0)
    products.place_beacon(state, A, 300 - 100j, 4.0, (30.0, 1.0, 0.0), 0.0)
    for step in np.diff(track.poses[:201:20], axis=0):
        motion.predict(state, B, levels, step, 0.0)
        motion.swing(state, A, levels, step[odometry.T], (0j, np.inf))
    ranging.innovation(state, A, ranging.expected(state[0], A), 1.0)
    range_var = state[2] @ state[1] @ state[2]

    def noise(sigma, plane=False):
        return rng.normal(0, sigma, count) + (1j * rng.normal(0, sigma, count) if plane else 0)

    bias, scale, *deviation = (noise(level) for level in levels[s.GYRO_BIAS : s.CURRENT])
    current, beacon = noise(levels[s.CURRENT], True) * levels[s.ADRIFT], 300 - 100j + noise(2.0, True)
    place, heading, share = 0j, 0.0, 1.6 / 100
    for move, yaw in zip(np.diff(places), yaws[1:], strict=True):
        heading = heading + bias + noise(levels[s.HEADING] * 0.015 * (share + 0.01 * 50 / 100) ** 0.5)
        error = heading + np.dot([np.sin(yaw), np.cos(yaw), np.sin(2 * yaw), np.cos(2 * yaw)], deviation)
        place += (1 + scale) * move * np.exp(1j * error) + current
        place += noise(levels[s.PLACE] * 0.5 * share**0.5, True)
    beacon += noise(levels[s.SWING] * 200**0.5, True)
    ranges = np.hypot(abs(beacon - place), 30 + noise(1.0)) * (
        1 + noise(levels[s.SOUND_SCALE]) + noise(s.BEACON_SIGMAS[s.PATH_SCALE])
    )
    ranges += (
        noise(s.TURNAROUND_SIGMA_M) + noise(s.BEACON_SIGMAS[s.NEAR_ECHO]) + 200 * noise(levels[s.CLOCK_DRIFT])
    )

    sampled = np.cov([place.real, place.imag, heading])
    sigmas = np.sqrt(np.diag(sampled))
    assert abs((state[1][:3, :3] - sampled) / np.outer(sigmas, sigmas)).max() < 0.1
    assert range_var == pytest.approx(ranges.var(), rel=0.1)
