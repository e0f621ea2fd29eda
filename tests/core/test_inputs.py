"""One odd input costs that input and no more, and what goes in comes back exactly."""

import math

import msgspec
import numpy as np
import pytest
from msgspec.structs import astuple, replace

from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.core.settings import BeaconSettings, FilterSettings, FrameSettings
from gkcm.core.stream import RangeFilter
from gkcm.core.tracking.reasons import Reason
from support.engine import SURVEYS, THREE, error_m, filtered, sigma_m
from support.sea import BEACONS, Result, dive, feed, lawnmower, legs

FAULT_T = 250.0


@pytest.fixture(scope="module")
def log():
    return dive(lawnmower(2), outliers=0.2)


@pytest.fixture(scope="module")
def clean(log):
    return Result(log)


def spoiled(log, spoil):
    """`spoil` gives the inputs that take the place of each."""
    return Result(type(log)([each for message in log.inputs for each in spoil(message)], log.true))


def at_fault(message):
    return isinstance(message, Odometry) and message.t == FAULT_T


def assert_keeps_the_beacons(result, log, since_t=FAULT_T):
    """Finding a beacon again would take more than the two rounds of pings that a verdict may wait here."""
    ids = [id for id, heard in enumerate(log.ranges) if log.true[id] and since_t + 6 < heard.t < since_t + 60]
    prompt = [
        id for id in ids if id in result.accepted and result.final[id].decided_at - result.final[id].t <= 8
    ]
    assert len(prompt) >= 0.9 * len(ids) > 0
    assert not result.false_accepts
    assert not [each for each in result.verdicts if each.verdict == "retracted"]
    assert sorted(result.final) == list(range(len(log.true)))
    assert all(each.verdict != "deferred" for each in result.final.values())


@pytest.mark.parametrize("first", [1700000000123456789, 2**62, np.int64(2**62 + 1)])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_large_id_comes_back_exactly(log, clean, first, restarts):
    """Each range comes before its pose, so its id waits in both places."""
    range_filter, verdicts, count = RangeFilter(), [], 0
    for index, message in enumerate(
        sorted(log.inputs[:300], key=lambda each: (each.t, isinstance(each, Odometry)))
    ):
        if isinstance(message, Range):
            verdicts += range_filter.add_range(message, first + count if count < 10 else None)
            count += 1
        else:
            verdicts += range_filter.add_odometry(message)
        if restarts and index % 30 == 0:
            state, range_filter = range_filter.snapshot(), RangeFilter()
            range_filter.restore(state)
    final = {each.id: each for each in verdicts + range_filter.finish()}
    assert {id: each.range_m for id, each in final.items()} == {
        int(first) + k: heard.range_m for k, heard in enumerate(log.ranges[:count])
    }
    assert {type(id) for id in final} == {int}
    assert {each.verdict for each in final.values()} == {"accepted", "rejected"}


def as_numpy(message):
    types = {float: np.float32, int: np.int32, bool: np.bool_, str: np.str_}
    return type(message)(*(types.get(type(value), lambda _: None)(value) for value in astuple(message)))


def as_python(message):
    return type(message)(*(value if value is None else value.item() for value in astuple(message)))


def test_numpys_numbers_act_as_pythons(log):
    inputs, fix = [as_numpy(each) for each in log.inputs[:300]], as_numpy(Fix(199.5, x=200.0, y=60.0))
    outputs = []
    for convert in (lambda each: each, as_python):
        range_filter = RangeFilter()
        verdicts = feed(range_filter, map(convert, inputs)) + range_filter.add_fix(convert(fix))
        verdicts += range_filter.add_range(convert(as_numpy(Range(201.0, "north", 300.0))))
        verdicts += range_filter.advance(np.float32(201))
        state = range_filter.snapshot()
        outputs.append(
            (state, msgspec.json.encode([verdicts, range_filter.status(), range_filter.position()]))
        )
    assert outputs[0] == outputs[1]
    assert b'"accepted"' in outputs[0][1]


def test_numpys_numbers_serve_as_settings(log):
    def made(number, whole):
        return RangeFilter(
            FilterSettings(window=whole(32), transducer_offset_m=(number(0.5), number(0), number(0))),
            range_sigma_m=number(1),
            beacons={"north": BeaconSettings(x=number(60), y=number(330), depth_m=number(0))},
            frame=FrameSettings(start_sigma_m=number(5)),
        )

    ours, plain, restored = made(np.float32, np.int64), made(float, int), made(np.float32, np.int64)
    verdicts = feed(ours, log.inputs[:150])
    assert msgspec.json.encode(verdicts) == msgspec.json.encode(feed(plain, log.inputs[:150]))
    restored.restore(ours.snapshot())
    assert feed(restored, log.inputs[150:200]) == feed(plain, log.inputs[150:200])


@pytest.mark.parametrize("absent", [math.nan, math.inf, -math.inf])
def test_an_optional_value_that_is_not_finite_is_absent(log, clean, absent):
    def with_nan(message):
        return [type(message)(*(absent if value is None else value for value in astuple(message)))]

    assert spoiled(log, with_nan).verdicts == clean.verdicts
    fixed = RangeFilter()
    fixed.add_odometry(Odometry(0.0, 0.0, 0.0, 0.0))
    fixed.add_fix(*with_nan(Fix(0.0, x=1.0, y=1.0)))
    assert fixed.status().counts == {"fix used": 1}


def test_nan_for_the_validity_or_the_epoch_means_the_default(log, clean):
    def spoil(message):
        return [replace(message, valid=math.nan, epoch=math.nan) if at_fault(message) else message]

    assert spoiled(log, spoil).verdicts == clean.verdicts


@pytest.mark.parametrize("lag", [0, 7])
def test_a_range_that_comes_twice_counts_once(log, clean, lag):
    range_filter, verdicts, ranges, count = RangeFilter(), [], log.ranges, 0
    for message in log.inputs:
        if isinstance(message, Odometry):
            verdicts += range_filter.add_odometry(message)
            continue
        verdicts += range_filter.add_range(message, count)
        if count >= lag:
            (copy,) = range_filter.add_range(ranges[count - lag], 10_000 + count)
            assert (copy.verdict, copy.reason) == ("rejected", Reason.DUPLICATE)
        count += 1
    verdicts += range_filter.finish()
    assert [replace(each, seq=0) for each in verdicts] == [replace(each, seq=0) for each in clean.verdicts]


@pytest.mark.parametrize("late_m", [8.0, 60.0])
def test_a_later_arrival_of_an_accepted_ping_is_rejected_and_changes_nothing(log, clean, late_m):
    range_filter, verdicts, count, echoes = RangeFilter(), [], 0, 0
    for message in log.inputs:
        if isinstance(message, Odometry):
            verdicts += range_filter.add_odometry(message)
            continue
        verdicts += range_filter.add_range(message, count)
        if any((each.id, each.verdict) == (count, "accepted") for each in verdicts[-3:]):
            (echo,) = range_filter.add_range(
                replace(message, range_m=message.range_m + late_m), 10_000 + count
            )
            assert (echo.verdict, echo.reason) == ("rejected", Reason.LATER_ARRIVAL)
            echoes += 1
        count += 1
    verdicts += range_filter.finish()
    assert echoes > count / 2
    assert [replace(each, seq=0) for each in verdicts] == [replace(each, seq=0) for each in clean.verdicts]


def test_the_direct_path_is_kept_when_a_false_detection_of_its_ping_comes_first():
    log = dive(lawnmower(2), outliers=0.0)
    rng, range_filter, verdicts, count = np.random.default_rng(0), RangeFilter(), [], 0
    for message in log.inputs:
        if isinstance(message, Odometry):
            verdicts += range_filter.add_odometry(message)
            continue
        if count % 3 == 0:
            early = replace(message, range_m=message.range_m - rng.uniform(15, 100))
            verdicts += range_filter.add_range(early, 10_000 + count)
        verdicts += range_filter.add_range(message, count)
        count += 1
    accepted = {each.id for each in verdicts + range_filter.finish() if each.verdict == "accepted"}
    assert max(accepted) < count and len(accepted) >= 0.98 * count


@pytest.mark.parametrize("ahead_s", [1.5, 5.0, 300.0, 3599.0, 3600.0, 1e9, -5.0])
def test_one_pose_with_a_wrong_time_keeps_the_beacons(log, ahead_s):
    result = spoiled(log, lambda each: [replace(each, t=each.t + ahead_s) if at_fault(each) else each])
    assert_keeps_the_beacons(result, log)
    assert max(each.decided_at for each in result.verdicts) <= log.inputs[-1].t


@pytest.mark.parametrize("ahead_s", [1.5, 5.0, 300.0])
def test_one_pose_ahead_of_fast_odometry_keeps_the_beacons(log, ahead_s):
    poses = [each for each in log.inputs if isinstance(each, Odometry)]

    def spoil(message):
        if isinstance(message, Range) or not message.t:
            return [message]
        before, after = np.array(astuple(poses[int(message.t) - 1])[:4]), np.array(astuple(message)[:4])
        tenths = [Odometry(*each) for each in np.linspace(before, after, 11)[1:].tolist()]
        return [replace(each, t=each.t + ahead_s) if at_fault(each) else each for each in tenths]

    result = spoiled(log, spoil)
    assert_keeps_the_beacons(result, log)
    assert result.filter.status().counts["odometry out of order"] == 1


@pytest.mark.parametrize("wrong", [{"x": 150.0}, {"x": 150.0, "yaw": 2.0}, {"yaw": 2.0}, {"x": 8.0}])
def test_one_pose_in_a_wrong_place_keeps_the_beacons(log, wrong):
    def spoil(message):
        changes = {key: getattr(message, key) + by for key, by in wrong.items()} if at_fault(message) else {}
        return [replace(message, **changes)]

    assert_keeps_the_beacons(spoiled(log, spoil), log)


@pytest.mark.parametrize("count", [3, 20, 100])
def test_poses_that_are_sent_again_late_change_nothing(log, clean, count):
    again = [each for each in log.inputs if isinstance(each, Odometry) and 120 <= each.t < 120 + count]
    assert spoiled(log, lambda each: [each, *again] if at_fault(each) else [each]).verdicts == clean.verdicts


@pytest.mark.parametrize("step_s", [-1e6, -100.0, -10.0, 10.0, 100.0, 1000.0, 1.7e9])
def test_a_step_of_the_clock_keeps_the_beacons(log, step_s):
    result = spoiled(log, lambda each: [replace(each, t=each.t + step_s * (each.t >= FAULT_T))])
    assert_keeps_the_beacons(result, log)


def test_getting_under_way_between_poses_a_minute_apart_keeps_the_beacons():
    motion = legs((120, 1.5, 0), (240, 1.5, 3), (120, 1.5, 0), (4 * 3600, 0, 0), (600, 1.5, 0))
    under_way_t = len(motion) - 600

    def when_awake(place):
        return lambda t: None if 600 < t < under_way_t - 60 or (t >= 480 and t % 60 > 1) else place

    log = dive(
        motion,
        {name: when_awake(place) for name, place in BEACONS.items()},
        outliers=0.0,
        odometry=lambda pose: pose if pose.t < 480 or pose.t % 60 == 0 else None,
    )
    result = Result(log)
    assert result.kept(under_way_t, len(motion) - 60) >= 0.9
    assert "odometry jump" not in result.filter.status().counts


@pytest.mark.parametrize("ahead_s", [60.0, 1000.0, 1e9])
def test_a_range_far_ahead_does_not_spoil_decided_at(log, clean, ahead_s):
    range_filter = RangeFilter()
    verdicts = feed(range_filter, [each for each in log.inputs if each.t < FAULT_T])
    range_filter.add_range(Range(FAULT_T + ahead_s, "stray", 100.0), -1)
    verdicts += feed(range_filter, [each for each in log.inputs if FAULT_T <= each.t < FAULT_T + 50])
    ours = [replace(each, seq=0) for each in verdicts if each.id >= 0]
    assert ours == [replace(each, seq=0) for each in clean.verdicts if each.decided_at < FAULT_T + 50]


@pytest.mark.parametrize("speed_mps", [0.0, 1.5])
@pytest.mark.parametrize("step_s", [-30.0, -3.0, -3000.0])
def test_a_clock_that_steps_back_costs_few_poses_and_hardly_a_range(speed_mps, step_s):
    """A vehicle that sits still repeats its poses, as one does that sends old ones again."""
    log = dive(legs((240, 1.5, 2), (120, speed_mps, 0)), THREE, outliers=0.0, depth=lambda t: 0.0)
    still = next(each for each in log.inputs if isinstance(each, Odometry) and each.t == 240)
    inputs = [
        replace(still, t=each.t) if isinstance(each, Odometry) and each.t > 240 and not speed_mps else each
        for each in log.inputs
    ]
    range_filter = RangeFilter(beacons=SURVEYS)
    verdicts = feed(range_filter, [replace(each, t=each.t + step_s * (each.t >= 300)) for each in inputs])
    assert range_filter.status().counts.get("odometry out of order", 0) <= 8
    assert sum(each.verdict == "accepted" for each in verdicts) >= len(log.true) - 6
    position = range_filter.position()
    assert abs(complex(position.x, position.y) - log.truth[-1]) < 3


@pytest.mark.parametrize("is_reckoned", [True, False])
def test_after_a_long_gap_in_all_inputs_the_surveys_find_the_vehicle_again(is_reckoned):
    """Meanwhile the odometry has gone on, or has stood still."""
    log = dive(legs((150, 1.5, 1), (3500, 1.0, 20), (150, 1.5, 1)), THREE, outliers=0.1, depth=lambda t: 0.0)
    poses = {each.t: each for each in log.inputs if isinstance(each, Odometry)}
    lost = 0j if is_reckoned else complex(poses[3650].x - poses[150].x, poses[3650].y - poses[150].y)
    inputs = [
        replace(each, x=each.x - lost.real, y=each.y - lost.imag)
        if isinstance(each, Odometry) and each.t > 150
        else each
        for each in log.inputs
        if not 150 < each.t < 3650
    ]
    range_filter, _ = filtered(inputs, beacons=SURVEYS)
    assert error_m(range_filter, log) < 3 * sigma_m(range_filter) < 12


def test_beacons_that_fall_silent_make_room_for_new_names():
    log = dive(lawnmower(4), outliers=0.1, ping_s=2)
    renamed = [
        replace(each, beacon=f"{each.beacon}{each.t // 190}") if isinstance(each, Range) else each
        for each in log.inputs
    ]
    result = Result(type(log)(renamed, log.true), RangeFilter(FilterSettings(max_beacons=4)))
    assert result.kept(start=570) > 0.9 and not result.false_accepts
    assert result.filter.status().advice == []


def test_a_slow_vehicle_that_pings_fast_finds_its_beacon():
    kept = 0
    for seed in range(2):
        rng, inputs = np.random.default_rng(seed), []
        for t in np.arange(0, 120, 0.25):
            place = 6 * np.exp(1j * t / 50)
            inputs += [
                Odometry(t, place.real, place.imag, t / 50),
                Range(t, "a", abs(place + 4 - 7j) + rng.normal(0, 0.7)),
            ]
        kept += sum(each.verdict == "accepted" for each in feed(RangeFilter(), inputs))
    assert kept > 0.85 * 2 * 480
