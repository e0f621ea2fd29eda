"""What the sea does to a vehicle, and what the filter must make of it. Three ranges in ten are false."""

import cmath
import math
import os

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.measurements import Odometry, Range
from gkcm.core.settings import BeaconSettings, FilterSettings
from gkcm.core.stream import RangeFilter
from gkcm.core.tracking.reasons import Reason
from support.sea import BEACONS, Dive, Result, dive, feed, lawnmower, legs

# Set GKCM_TEST_SEEDS to try each case on more seeds.
pytestmark = pytest.mark.parametrize("seed", range(int(os.environ.get("GKCM_TEST_SEEDS", 2))))


def holds(result, kept=0.95):
    assert [(each.t, each.decided_at, each.sigma_m) for each in result.false_accepts] == []
    assert result.kept() >= kept


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("beacon_depth", [0.0, 150.0, 900.0])
def test_slant_ranges_from_a_diving_vehicle_are_kept(seed, given, beacon_depth):
    beacons = {name: (x, y, beacon_depth) for name, (x, y, _) in BEACONS.items()}
    known = {name: BeaconSettings(depth_m=beacon_depth) for name in beacons if given}
    log = dive(lawnmower(), beacons, seed=seed, depth=lambda t: min(0.4 * t, 70 + 25 * math.sin(t / 60)))
    holds(Result(log, RangeFilter(beacons=known)))


def test_a_deep_beacon_is_kept_by_a_vehicle_with_no_depth_sensor(seed):
    holds(Result(dive(lawnmower(), {"deep": (100.0, 90.0, 120.0)}, seed=seed)))


def test_a_configured_lever_arm_is_taken_out_of_the_residuals(seed):
    motion = legs(*[(20, 1.5, 0), (6, 0.3, 2.0)] * 40)
    log = dive(motion, seed=seed, sigma_m=0.1, ping_s=2, lever=2.0 - 0.5j)
    settings = FilterSettings(transducer_offset_m=(2.0, 0.5, 0.0))
    told, untold = (
        Result(log, RangeFilter(each, range_sigma_m=0.1)) for each in (settings, FilterSettings())
    )
    holds(told)
    spread = [np.std([verdict.residual_m for verdict in each.accepted.values()]) for each in (told, untold)]
    assert spread[0] < 0.2 and spread[0] < 0.7 * spread[1]


def test_a_vehicle_may_move_during_the_round_trip(seed):
    """Each range is the mean of the two ways, six metres apart, and comes two seconds after its middle."""
    beacon = 1500 + 2000j
    log = dive(lawnmower(), {"far": (beacon.real, beacon.imag, 0.0)}, seed=seed, sigma_m=0.3, ping_s=5)
    distance = np.abs(np.array(log.truth) - beacon)

    def two_way(heard):
        t = int(heard.t)
        ways = distance[max(t - 2, 0)] + distance[min(t + 2, len(distance) - 1)]
        return replace(heard, range_m=heard.range_m - distance[t] + ways / 2)

    inputs = [two_way(each) if isinstance(each, Range) else each for each in log.inputs]
    log.inputs = sorted(inputs, key=lambda each: each.t + 2.5 * isinstance(each, Range))
    holds(Result(log, RangeFilter(range_sigma_m=0.3)))


@pytest.mark.parametrize("scale", [0.99, 1.01])
def test_sound_speed_may_be_one_percent_off(seed, scale):
    holds(
        Result(dive(lawnmower(4, 600), seed=seed, scale=scale, sigma_m=0.3), RangeFilter(range_sigma_m=0.3))
    )


def test_an_hour_of_hovering_does_not_lose_the_beacon(seed):
    result = Result(dive(lawnmower(3) + legs((3600, 0, 0)) + lawnmower(2), seed=seed))
    holds(result)
    left_t = 3 * 190 + 3600
    waits = [each.decided_at - each.t for each in result.accepted.values() if left_t <= each.t < left_t + 40]
    assert np.median(waits) < 10


def test_a_vehicle_that_only_hovers_accepts_nothing_and_answers_in_time(seed):
    result = Result(dive(legs((3600, 0, 0)), seed=seed, ping_s=10))
    assert not result.accepted
    assert (
        max(each.decided_at - each.t for each in result.final.values()) <= FilterSettings().defer_limit_s + 1
    )
    assert result.verdicts[0].reason == Reason.DEGENERATE


def test_a_two_kilometre_straight_leg_is_judged_although_the_side_is_unknown(seed):
    log = dive(legs((1333, 1.5, 0)), {"abeam": (900.0, 300.0, 0.0)}, seed=seed)
    result = Result(log)
    holds(result)
    assert np.median([each.decided_at - each.t for each in result.accepted.values()]) == 0


def test_the_turn_after_a_straight_leg_lets_no_mirror_range_in(seed):
    """From the turn on, every false range is just what the mirror image would give."""
    log = dive(
        legs((400, 1.5, 0), (20, 1.5, math.pi / 2), (200, 1.5, 0)), {"b": (400.0, 200.0, 0.0)}, seed=seed
    )
    true = iter(log.true)
    log.inputs = [
        replace(each, range_m=abs(log.truth[int(each.t)] - (400 - 200j)))
        if isinstance(each, Range) and not next(true) and each.t > 440
        else each
        for each in log.inputs
    ]
    holds(Result(log), kept=0.9)


@pytest.mark.parametrize("beacon_depth", [0.0, 30.0])
def test_a_pass_right_over_a_beacon(seed, beacon_depth):
    log = dive(legs((400, 1.5, 0), (40, 1.5, 3), (300, 1.5, 0)), {"b": (300.0, 0.0, beacon_depth)}, seed=seed)
    holds(Result(log))


def test_ranges_heard_at_rest_are_judged_once_the_vehicle_moves(seed):
    result = Result(dive(legs((300, 0, 0)) + lawnmower(3), seed=seed))
    holds(result)
    assert result.first_accept_t() > 300
    assert result.kept(end=300) >= 0.95


def test_false_ranges_that_agree_while_at_rest_are_never_accepted(seed):
    log = dive(legs((200, 0, 0)) + lawnmower(3), seed=seed, outliers=lambda _, t: 1.0 if t < 200 else 0.3)
    log.inputs = [
        replace(each, range_m=150 + math.sin(each.t)) if isinstance(each, Range) and each.t < 200 else each
        for each in log.inputs
    ]
    holds(Result(log))


def test_a_beacon_is_found_again_after_ten_silent_minutes(seed):
    beacons = {"b": lambda t: None if 500 <= t < 1100 else BEACONS["north"]}
    result = Result(dive(lawnmower(9), beacons, seed=seed))
    holds(result)
    assert result.kept(start=1100) >= 0.95


@pytest.mark.parametrize("drag", [50, -50, 50j, -50j])
def test_a_dragged_beacon_is_found_again(seed, drag):
    def beacon(t):
        place = 260 + 330j + drag * (t > 600)
        return place.real, place.imag, 0.0

    result = Result(dive(lawnmower(8), {"b": beacon}, seed=seed))
    holds(result, kept=0.9)
    assert result.kept(start=800) >= 0.95
    assert all(each.verdict != "retracted" for each in result.verdicts)


@pytest.mark.parametrize("noise", ["anywhere", "echoes", "stuck"])
def test_a_beacon_that_gives_only_noise_has_nothing_accepted(seed, noise):
    rng = np.random.default_rng(seed)
    log = dive(lawnmower(12), seed=seed, outliers=lambda name, _: 1.0 if name == "east" else 0.3)
    if noise != "echoes":
        draw = {"anywhere": lambda: rng.uniform(1, 600), "stuck": lambda: rng.normal(75, 1)}[noise]
        log.inputs = [
            replace(each, range_m=draw()) if isinstance(each, Range) and each.beacon == "east" else each
            for each in log.inputs
        ]
    result = Result(log)
    holds(result)
    assert result.filter.status().beacons["east"].state == "searching"


def test_a_range_that_never_changes_is_believed_of_a_vehicle_that_circles_its_beacon(seed):
    holds(Result(dive(legs((900, 1.5, 900 * 1.5 / 80)), {"centre": (-0.75, 80.0, 0.0)}, seed=seed)))


def test_the_direct_path_beats_a_steady_echo_that_is_heard_as_often(seed):
    rng = np.random.default_rng(seed)
    log = dive(lawnmower(), seed=seed, outliers=0.0)
    log.true = (rng.random(len(log.true)) < 0.55).tolist()
    true = iter(log.true)
    log.inputs = [
        replace(each, range_m=math.hypot(each.range_m, 150))
        if isinstance(each, Range) and not next(true)
        else each
        for each in log.inputs
    ]
    holds(Result(log), kept=0.9)


def spoiled_from(start_t, change):
    """Odometry that is put through `change(pose, first pose)` from that time on."""
    first = []

    def spoil(pose):
        if pose.t < start_t:
            return pose
        first[:] = first or [pose]
        return change(pose, first[0])

    return spoil


def restarted(pose, first, **fields):
    place = complex(pose.x - first.x, pose.y - first.y) * cmath.rect(1, -first.yaw)
    return replace(pose, x=place.real, y=place.imag, yaw=pose.yaw - first.yaw, **fields)


def without_bottom_lock(pose, first):
    blind_s = min(pose.t - first.t, 60)
    return replace(pose, x=pose.x + 0.5 * blind_s, y=pose.y - 0.4 * blind_s, valid=blind_s >= 60)


ODOMETRY_FAULTS = {
    "gap": lambda pose, first: None if pose.t < first.t + 60 else pose,
    "jump": lambda pose, _: replace(pose, x=pose.x + 25, y=pose.y + 20),
    "declared reset": lambda pose, first: restarted(pose, first, epoch=1),
    "silent reset": restarted,
    "lost bottom lock": without_bottom_lock,
}


@pytest.mark.parametrize("fault", ODOMETRY_FAULTS)
def test_no_false_range_gets_through_an_odometry_fault(seed, fault):
    result = Result(dive(lawnmower(), seed=seed, odometry=spoiled_from(510, ODOMETRY_FAULTS[fault])))
    holds(result, kept=0.9)
    assert result.kept(start=600) >= 0.95


def test_utm_coordinates_give_the_same_verdicts(seed):
    def to_utm(pose):
        return replace(pose, x=pose.x + 612_345.0, y=pose.y + 9_876_543.0)

    near, far = (Result(dive(lawnmower(), seed=seed, odometry=each)) for each in (lambda pose: pose, to_utm))
    holds(far)
    assert [(each.id, each.verdict) for each in far.verdicts] == [
        (each.id, each.verdict) for each in near.verdicts
    ]
    first = min(far.accepted)
    assert far.accepted[first].y - near.accepted[first].y == pytest.approx(9_876_543.0, abs=1e-6)


def test_a_survey_after_a_hundred_kilometres_gets_the_verdicts_of_one_near_the_origin(seed):
    log = dive(lawnmower(), seed=seed)
    transit = [Odometry(float(t), 1.5 * t, 0.0, 0.0) for t in range(-67_000, 0, 2)]
    near, far = Result(log), Result(Dive(transit + log.inputs, log.true))
    holds(far)
    assert [(each.id, each.verdict) for each in far.verdicts] == [
        (each.id, each.verdict) for each in near.verdicts
    ]


def test_a_beacon_is_kept_while_the_origin_moves(seed):
    holds(Result(dive(legs((1500, 2.0, 0), (60, 2.0, 1.5), (1500, 2.0, 0)), seed=seed, ping_s=8)))


def surveyed(offset_m=0.0):
    return {name: BeaconSettings(x=x + offset_m, y=y + offset_m) for name, (x, y, _) in BEACONS.items()}


def test_a_survey_speeds_up_the_first_accept(seed):
    log = dive(legs((120, 0, 0)) + lawnmower(3), seed=seed)
    helped = Result(log, RangeFilter(beacons=surveyed()))
    holds(helped)
    assert helped.first_accept_t() < Result(log).first_accept_t() / 2
    assert all(each.survey_error_m is None for each in helped.filter.status().beacons.values())


def test_a_survey_that_is_100_m_wrong_is_overruled_and_reported(seed):
    beacons = {**BEACONS, "west": (-200.0, 50.0, 0.0)}
    known = {**surveyed(), "west": BeaconSettings(x=-120.0, y=110.0)}
    result = Result(dive(lawnmower(), beacons, seed=seed), RangeFilter(beacons=known))
    holds(result)
    errors = {name: status.survey_error_m for name, status in result.filter.status().beacons.items()}
    assert errors == {"north": None, "east": None, "west": pytest.approx(100, abs=40)}


def test_surveys_that_agree_outvote_a_start_that_is_100_m_wrong(seed):
    result = Result(dive(lawnmower(), seed=seed), RangeFilter(beacons=surveyed(100 / math.sqrt(2))))
    holds(result)
    assert all(each.survey_error_m is None for each in result.filter.status().beacons.values())


@pytest.mark.parametrize("frame", [1, cmath.rect(1, 2.0)])
def test_a_moving_source_that_reports_its_position(seed, frame):
    def ship(t):
        return 100 + 0.5 * t + 80 * math.cos(t / 70), 200 + 80 * math.sin(t / 70), 0.0

    def turned(pose):
        place = complex(pose.x, pose.y) * frame
        return replace(pose, x=place.real, y=place.imag, yaw=pose.yaw + cmath.phase(frame))

    holds(Result(dive(lawnmower(), {"ship": ship}, seed=seed, reports=True, odometry=turned)))


@pytest.mark.parametrize("sigma_m", [0.2, 1.0, 3.0])
def test_the_true_range_noise_is_learnt_and_reported(seed, sigma_m):
    result = Result(dive(lawnmower(), seed=seed, sigma_m=sigma_m))
    holds(result)
    assert np.median([each.sigma_m for each in result.accepted.values()]) == pytest.approx(sigma_m, rel=0.25)


@pytest.mark.parametrize("radius_m", [3.0, 6.0])
@pytest.mark.parametrize("declared_m", [0.2, 1.0])
def test_a_tank_gives_most_true_ranges_within_half_a_minute(seed, radius_m, declared_m):
    rng = np.random.default_rng(seed)
    inputs, true = [], []
    for step in range(150):
        t = step / 5
        place = cmath.rect(radius_m, t / radius_m)
        name, beacon = (("2", 8 + 3j), ("3", -5 + 9j))[step % 2]
        true.append(rng.random() >= 0.3)
        error = rng.normal(0, 0.2) if true[-1] else rng.uniform(3, 20)
        inputs += [
            Odometry(t, place.real, place.imag, t / radius_m),
            Range(t, name, abs(place - beacon) + error),
        ]
    verdicts = feed(RangeFilter(range_sigma_m=declared_m), inputs)
    accepted = [each.id for each in verdicts if each.verdict == "accepted"]
    assert all(true[id] for id in accepted)
    assert len(accepted) >= 0.9 * sum(true)
