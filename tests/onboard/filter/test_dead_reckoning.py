import itertools
import math
import random

import msgspec
import pytest

from gkcm.core.measurements import Odometry
from gkcm.drivers.events import Depth, Heading, Pose, Velocity
from gkcm.onboard.filter.dead_reckoning import DeadReckoner, DeadReckoningSettings, DeadReckoningState
from gkcm.tools.simulation import sensors
from gkcm.tools.simulation.device import VehicleState
from support.devices import Pond, Wire, driver_for, measurements

RADIUS_M, TURN_RADPS = 15.0, 0.1


def circling(now):
    """Anticlockwise from the origin, where it heads east at the wire's first instant."""
    yaw = TURN_RADPS * (now - 1000)
    x, y = RADIUS_M * math.sin(yaw), RADIUS_M * (1 - math.cos(yaw))
    return VehicleState(x=x, y=y, yaw=yaw, depth=20.0, forward_mps=RADIUS_M * TURN_RADPS)


def poses(messages, reckoner=None):
    return list(filter(None, map((reckoner or DeadReckoner()).add, messages)))


def eastwards(seconds, valid=lambda t: True, steered=lambda t: True):
    for t in range(seconds + 1):
        if steered(t):
            yield Heading(t, 0.0)
        yield Velocity(t, 1.0 if valid(t) else 0.0, 0.0, 0.0, valid(t))


DEPTH = ("depth", {}, sensors.DepthSensor, 1)


@pytest.mark.parametrize(
    "ports",
    [
        [("nmea_heading", {}, sensors.Compass, 1), DEPTH, ("pd6", {}, sensors.Pd6, 4)],
        [
            ("vectornav", {}, sensors.VectorNav, 40),
            DEPTH,
            ("waterlinked", {"source": "velocity"}, sensors.WaterLinked, 7),
        ],
        [DEPTH, ("waterlinked", {"source": "velocity"}, sensors.WaterLinked, 10)],
        [DEPTH, ("waterlinked", {}, sensors.WaterLinked, 5)],
        [("phins", {}, sensors.Phins, 10)],
    ],
    ids=["pd6 and compass", "wrz and vectornav", "wrz alone", "wrp", "phins"],
)
def test_separate_ports_give_the_track_that_was_sailed(ports):
    world = Pond(state=circling)
    messages = []
    for name, keys, device, rate_hz in ports:
        messages += measurements(Wire(driver_for(name, **keys), device(world, rate_hz=rate_hz)).run(50))
    track = poses(sorted(messages, key=lambda message: message.t))
    assert len(track) >= 199
    assert {pose.epoch for pose in track} == {0}
    for pose in track[10:]:
        truth = circling(pose.t)
        assert math.hypot(pose.x - truth.x, pose.y - truth.y) < 0.2
        assert math.remainder(pose.yaw - truth.yaw, math.tau) == pytest.approx(0, abs=0.005)
        assert (pose.depth, pose.valid) == (20.0, True)


def test_a_dvl_in_the_bow_of_a_vehicle_that_turns_on_the_spot_moves_nothing():
    messages = []
    for step in range(200):
        t = step / 10
        messages += [
            Heading(t, math.remainder(t / 2, math.tau)),
            Velocity(t, 0, -1.0, 0, True, None, (2, 0, 0)),
        ]
    track = poses(messages)
    assert max(math.hypot(pose.x - track[0].x, pose.y - track[0].y) for pose in track) < 0.01


def test_pitch_shortens_the_step_and_lowers_a_depth_sensor_in_the_stern():
    pitch = math.radians(30)
    messages = [Depth(0, 11.0, (-2, 0, 0)), Heading(0, math.pi / 2, pitch, 0.0)]
    last = poses([*messages, Velocity(0, 2, 0, 0, True), Velocity(1, 2, 0, 0, True)])[-1]
    assert (last.x, last.y, last.depth) == pytest.approx((0, 3**0.5, 10.0))


def test_a_late_velocity_takes_the_heading_of_its_own_time_across_the_wrap():
    (pose,) = poses([Heading(0, 3.0), Heading(1, -3.0), Heading(2, -2.0), Velocity(0.25, 1, 0, 0, True)])
    assert pose.yaw == pytest.approx(3.0 + (math.tau - 6) / 4)


def test_without_bottom_lock_it_coasts_and_sigma_grows_with_the_time():
    track = poses(eastwards(40, valid=lambda t: not 10 < t <= 30))
    assert [pose.valid for pose in track] == [not 10 < t <= 30 for t in range(41)]
    assert track[-1].x == pytest.approx(40)
    assert [track[t].var_xy ** 0.5 for t in (10, 20, 30, 40)] == pytest.approx([0.06, 5, 10, 10], abs=0.01)


def test_a_silent_dvl_counts_as_lost_lock():
    *_, pose = poses(
        message for message in eastwards(30) if isinstance(message, Heading) or message.t in (0, 30)
    )
    assert not pose.valid
    assert pose.var_xy**0.5 == pytest.approx(15, abs=0.01)


def test_a_silent_compass_makes_position_and_yaw_uncertain():
    track = poses(eastwards(12, steered=lambda t: t == 0))
    assert [pose.valid for pose in track] == [True] * 3 + [False] * 10
    assert (track[-1].var_xy ** 0.5, track[-1].var_yaw ** 0.5) == pytest.approx((10, 1), abs=0.01)


def test_the_declared_variance_is_that_of_sampled_tracks():
    noise = random.Random(1)
    ends = []
    for _ in range(200):
        reckoner = DeadReckoner(DeadReckoningSettings(stale_s=100))
        velocities = (Velocity(t, noise.gauss(1, 0.1), 0, 0, True, 0.1) for t in range(26))
        ends.append(poses([Heading(0, 0.0), *velocities], reckoner)[-1])
    assert sum((end.x - 25) ** 2 for end in ends) / 200 == pytest.approx(ends[0].var_xy, rel=0.25)


def test_a_compass_takes_over_from_the_dvls_gyro_in_a_new_epoch():
    def step(t, *headings):
        return [*headings, Velocity(t, 1, 0, 0, True)]

    gyro = [Heading(t, 0.1, relative=True) for t in range(3)]
    track = poses(step(0, gyro[0]) + step(1, gyro[1], Heading(1, 2.0)) + step(2, Heading(2, 2.0), gyro[2]))
    assert [(pose.yaw, pose.epoch) for pose in track] == [(0.1, 0), (2.0, 1), (2.0, 1)]


def test_poses_gain_only_a_fresh_depth_and_keep_their_changes_of_epoch():
    track = poses(
        [Depth(0, 7.0), Odometry(1, 2, 3, 0.5), Odometry(2, 2, 3, 0.5, 9.0), Pose(20, 0, 0, 0, epoch=33)]
    )
    assert track == [Odometry(1, 2, 3, 0.5, 7.0), Odometry(2, 2, 3, 0.5, 9.0), Odometry(20, 0, 0, 0, epoch=1)]


def test_velocity_gives_way_to_poses_and_takes_over_again_when_they_stop():
    reckoner = DeadReckoner()
    messages = list(eastwards(50))
    messages.insert(12, Odometry(5.5, 100, 100, 0))
    track = poses(messages, reckoner)
    assert [(pose.t, pose.epoch) for pose in track[5:8]] == [(5, 0), (5.5, 1), (36, 2)]
    assert reckoner.dropped == {"velocity_beside_poses": 30}


def test_unusable_input_is_counted_and_does_no_lasting_harm():
    reckoner = DeadReckoner()
    good = list(eastwards(10))
    bad = [Heading(5, math.nan), Depth(5, math.inf), Velocity(5.5, 1e300, 0, 0, True), Heading(1, 2), good[1]]
    assert poses([good[1], *good[:12], *bad, *good[12:]], reckoner) == poses(good)
    assert reckoner.dropped == {"no_heading": 1, "not_finite": 3, "out_of_order": 2}


@pytest.mark.parametrize("t", [-5000, 0, 150, 400, 1e11])
def test_one_wrong_time_costs_one_input(t):
    good = list(eastwards(110))
    wrong = [Heading(t, 1.0), Velocity(t, 1, 0, 0, True)]
    assert poses([*good[:200], *wrong, *good[200:]]) == poses(good)


@pytest.mark.parametrize("step_s", [-1e6, -30, 1.79e9])
def test_a_step_of_the_clock_keeps_the_frame(step_s):
    stepped = (msgspec.structs.replace(each, t=each.t + step_s * (each.t > 50)) for each in eastwards(100))
    last = poses(stepped)[-1]
    assert (last.t, last.x, last.epoch, last.valid) == (100 + step_s, pytest.approx(100, abs=1), 0, True)


def test_a_snapshot_continues_exactly_and_stays_small():
    reckoner = DeadReckoner()
    messages = itertools.chain(
        eastwards(300, valid=lambda t: t < 140), [Odometry(301, 0, 0, 0, epoch=10**30)]
    )
    poses(itertools.islice(messages, 301), reckoner)
    saved = msgspec.msgpack.encode(reckoner.snapshot())
    restored = DeadReckoner(state=msgspec.msgpack.decode(saved, type=DeadReckoningState))
    rest = list(messages)
    assert poses(rest, restored) == poses(rest, reckoner)
    assert len(msgspec.msgpack.encode(reckoner.snapshot())) < 3000


@pytest.mark.parametrize("reset_at", [math.inf, 1030])
def test_the_dvls_gyro_stands_in_for_a_dead_compass_in_the_same_frame(reset_at):
    messages = []
    for step in range(300):
        t = 1000 + step / 5
        truth, epoch = circling(t), int(t >= reset_at)
        if step % 5 == 0 and not 1015 < t < 1050:
            messages.append(Heading(t, math.remainder(truth.yaw, math.tau)))
        gyro_yaw = math.remainder(truth.yaw + 2 - 3 * epoch, math.tau)
        messages += [Heading(t, gyro_yaw, relative=True, epoch=epoch), Velocity(t, 1.5, 0, 0, True)]
    track = poses(messages)
    assert {(pose.epoch, pose.valid) for pose in track} == {(0, True)}
    assert max(math.hypot(pose.x - circling(pose.t).x, pose.y - circling(pose.t).y) for pose in track) < 0.8


def test_a_velocity_that_the_dvl_has_levelled_is_not_tilted_again():
    dvl = sensors.Pd6(Pond(state=VehicleState(pitch=math.radians(-30), forward_mps=2.0)))
    dvl.uses_tilts = True
    velocities = Wire(driver_for("pd6", level=True), dvl).run(1.1)
    last = poses([Heading(1000, 0.0, math.radians(-30), 0.0), *velocities])[-1]
    assert last.x == pytest.approx(3**0.5, abs=1e-3)


@pytest.mark.parametrize("unknown", [math.nan, math.inf, -1e300])
def test_an_optional_value_that_is_not_finite_is_absent(unknown):
    arm = (unknown, 0, 0)
    spoilt = [Depth(0, 7.0, arm), Heading(0, 1.0, unknown, unknown), Velocity(0, 1, 0, 0, True, unknown, arm)]
    assert poses(spoilt) == poses([Depth(0, 7.0), Heading(0, 1.0), Velocity(0, 1, 0, 0, True)])
    (pose,) = poses([Depth(0, 7.0), Odometry(1, 2, 3, 0.5, unknown, unknown, unknown)])
    assert pose == Odometry(1, 2, 3, 0.5, 7.0)


def test_after_a_step_back_no_heading_is_taken_from_before_it():
    messages = []
    for step in range(400):
        t, stamp = step / 4, step / 4 - 30 * (step > 240)
        messages += [Heading(stamp, float(t > 45))] * (step % 8 == 0) + [Velocity(stamp, 1, 0, 0, True)]
    assert {pose.yaw for pose in poses(messages)[241:]} == {1.0}


def test_a_dvl_that_is_silent_for_hours_is_not_taken_for_a_step_of_the_clock():
    messages = (each for each in eastwards(8000) if isinstance(each, Heading) or not 50 < each.t < 7950)
    last = poses(messages)[-1]
    assert (last.x, last.var_xy**0.5) == pytest.approx((8000, 7900 / 2), rel=1e-3)


def test_a_gap_in_every_input_costs_no_trust_in_the_heading():
    messages = []
    for t in (step / 4 for step in (*range(40), *range(14_001, 14_040))):
        messages += [Heading(t, 0.0)] * (t % 1 == 0) + [Velocity(t, 1, 0, 0, True)]
    last = poses(messages)[-1]
    assert last.x == pytest.approx(last.t) and last.var_xy**0.5 > 1700 and last.var_yaw**0.5 < 0.4
