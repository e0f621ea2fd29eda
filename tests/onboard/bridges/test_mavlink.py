import contextlib
import math
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymavlink.dialects.v20 import ardupilotmega
from pytest import approx
from scipy.spatial.transform import Rotation

from gkcm.core.measurements import Fix
from gkcm.core.settings import BeaconSettings
from gkcm.drivers.events import Depth, Heading, Velocity
from gkcm.onboard.bridges.position import LatestPose
from gkcm.tools.cli import main
from support.stacks import (
    ORIGIN,
    Autopilot,
    Listener,
    free_udp_address,
    lat_lon,
    make_bridge,
    pose,
    position,
    turn_until,
    x_y,
)


@pytest.fixture
def join():
    """A bridge that has met its autopilot, and read its parameters."""
    with contextlib.ExitStack() as stack:

        def join(parameters=None, **keys):
            autopilot = stack.enter_context(Autopilot(**parameters or {}))
            bridge = stack.enter_context(make_bridge("mavlink", port=autopilot.port, **keys))
            turn_until(bridge, lambda _: autopilot.got("HEARTBEAT"))
            autopilot.heartbeat()
            exchange(bridge, autopilot, now := time.monotonic())
            return bridge, autopilot, now

        yield join


def exchange(bridge, autopilot, now):
    inputs = bridge.turn(now)
    autopilot.serve()
    return inputs + bridge.turn(now)


def test_the_sensors_come_in_on_our_axes_and_the_autopilots_position_does_not(join):
    bridge, autopilot, now = join()
    autopilot.sensors(math.radians(60), 12.5, roll=0.1, pitch=-0.2)
    autopilot.motion(1.5, -0.25)
    autopilot.mav.local_position_ned_send(0, 1, 2, 3, 4, 5, 6)
    autopilot.gps(1, *ORIGIN)
    heading, depth, velocity, fix = bridge.turn(now)
    assert (heading.yaw, heading.roll, heading.pitch) == approx((math.radians(30), 0.1, -0.2))
    assert depth.depth == approx(12.5, abs=0.001)
    assert (velocity.forward_mps, velocity.starboard_mps, velocity.valid) == approx((1.5, -0.25, True))
    assert (fix.lat, fix.lon, fix.sigma_m) == approx((*ORIGIN, 2.5), abs=1e-7)
    assert (bridge.condition(now), bridge.mistakes, bridge.unheard) == (("ok", ""), [], [])


def test_ardusubs_own_stream_gives_the_simulators_true_depth_and_heading(join, shared):
    bridge, autopilot, start = join()
    data, parser = (shared / "captures/ardusub_sitl.tlog").read_bytes(), ardupilotmega.MAVLink(None)
    at, truth, depth_errors_m, heading_errors_deg = 0, None, [], []
    while at < len(data):  # each record is a time in microseconds, and a MAVLink 2 frame
        since_s = (int.from_bytes(data[at : at + 8]) - int.from_bytes(data[:8])) / 1e6
        frame = data[at + 8 : (at := at + 20 + data[at + 9])]
        message = parser.decode(bytearray(frame))
        truth = message if message.get_type() == "SIM_STATE" else truth
        autopilot.write(frame)
        for each in bridge.turn(start + since_s):
            assert not isinstance(each, Fix), "all of its fixes are our own"
            if isinstance(each, Depth):
                depth_errors_m.append(each.depth + truth.alt)
            elif since_s > 3:  # from the EKF's first report on; until 5.8 s its yaw is 30 degrees wrong
                heading_errors_deg.append(math.remainder(90 - math.degrees(each.yaw + truth.yaw), 360))
    assert len(depth_errors_m) == 196 and max(map(abs, depth_errors_m)) < 0.3  # the sensor's noise
    assert len(heading_errors_deg) > 900 and max(map(abs, heading_errors_deg)) < 10


def test_depth_is_from_the_chosen_barometer_and_without_one_it_is_called_doubtful(join):
    bridge, autopilot, now = join(inputs=("depth",), surface_pressure_hpa=913.25, water_density_kgpm3=1000)
    autopilot.sensors(0, 10)
    assert bridge.turn(now) == [Depth(now, approx(11.27, abs=0.01))]

    bridge, autopilot, now = join(inputs=("depth",), barometer=3)
    autopilot.sensors(0, 10)
    assert bridge.turn(now) == []
    assert "no usable SCALED_PRESSURE3 comes" in bridge.condition(now)[1]
    autopilot.sensors(0, 10)
    assert bridge.turn(now + 4) == [Depth(now + 4, 10 - autopilot.HOME_DEPTH_M)]
    assert "may be metres wrong" in bridge.condition(now + 4)[1]


@pytest.mark.parametrize(
    ("orientation", "body_mps"),
    [(0, (1, 2, 3)), (2, (-2, 1, 3)), (8, (1, -2, -3)), (18, (3, 1, 2)), (25, (-3, 2, 1))],
    ids=["none", "yaw 90", "roll 180", "roll 90 yaw 90", "pitch 270"],
)
def test_the_dvl_is_turned_and_placed_as_the_autopilot_has_it(join, orientation, body_mps):
    bridge, autopilot, now = join({"VISO_ORIENT": orientation, "VISO_POS_X": -0.5, "VISO_POS_Z": 0.25})
    autopilot.motion(1, 2, 3, confidence=75)
    (velocity,) = bridge.turn(now)
    assert (velocity.forward_mps, velocity.starboard_mps, velocity.down_mps) == approx(body_mps)
    assert (velocity.offset_m, velocity.sigma_mps) == ((-0.5, 0, 0.25), approx(0.1))


def test_the_dvl_waits_a_moment_for_its_mounting_and_is_not_believed_in_an_unknown_one(join):
    bridge, autopilot, now = join({"VISO_ORIENT": None})
    for later_s, count in (0, 0), (1.1, 1):
        autopilot.motion(1)
        assert len(bridge.turn(now + later_s)) == count
    autopilot.mav.param_value_send(b"VISO_ORIENT", 101, 9, 1355, 65535)
    autopilot.motion(1)
    assert [each.valid for each in bridge.turn(now + 1.2)] == [False]
    assert "VISO_ORIENT is 101" in bridge.mistakes[0]


def test_our_own_position_is_not_taken_back_as_a_fix_nor_any_fix_twice(join):
    bridge, autopilot, now = join()
    bridge.send_position(position(), now)
    (ours,) = autopilot.got("GPS_INPUT")
    autopilot.gps(1, ours.lat * 1e-7, ours.lon * 1e-7, ours.satellites_visible)
    autopilot.gps(2, *ORIGIN, fix_type=1)
    for _ in range(2):
        autopilot.gps(3, *ORIGIN, h_acc=0)
    assert [(type(fix), fix.sigma_m) for fix in bridge.turn(now)] == [(Fix, 2.4)]


def test_noise_and_other_vehicles_are_passed_over():
    with (
        Autopilot() as autopilot,
        make_bridge("mavlink", port=autopilot.port, inputs=("attitude",)) as bridge,
    ):
        turn_until(bridge, lambda _: autopilot.got("HEARTBEAT"))
        autopilot.write(bytes(range(200)))
        ardupilotmega.MAVLink(autopilot, 2, 1).attitude_send(0, 0, 0, 1, 0, 0, 0)
        ardupilotmega.MAVLink(autopilot, 1, 154).attitude_send(0, 0, 0, 1, 0, 0, 0)  # a gimbal
        assert bridge.turn(now := time.monotonic()) == []
        assert "no heartbeat" in bridge.condition(now)[1]
        autopilot.sensors(0, 5)
        assert [type(each) for each in bridge.turn(now)] == [Heading]


def test_a_second_sender_on_udpin_takes_neither_the_position_nor_the_autopilots_bytes():
    place = free_udp_address()
    port = f"udpin://127.0.0.1:{place[1]}"
    with Autopilot() as autopilot, Listener() as other, make_bridge("mavlink", port=port) as bridge:
        autopilot.peer = other.peer = place
        turn_until(bridge, lambda _: bridge.fileno())
        for _ in range(3):
            other.write(b"\xfd\xff\x00 claims to be the start of a long message")
            autopilot.sensors(0, 5)
            ardupilotmega.MAVLink(other, 255, 190).heartbeat_send(6, 8, 0, 0, 0)  # a ground station
            assert [type(each) for each in bridge.turn(time.monotonic())] == [Heading, Depth]
            bridge.send_position(position(), 0)
        assert (len(autopilot.got("GPS_INPUT")), other.datagrams()) == (3, [])


def test_it_asks_for_what_is_missing_and_names_it(join):
    bridge, autopilot, now = join()
    autopilot.got("COMMAND_LONG").clear()
    autopilot.mav.attitude_send(0, 0, 0, 0, 0, 0, 0)
    bridge.turn(now + 1.5)
    asked = {ardupilotmega.mavlink_map[each.param1].msgname for each in autopilot.got("COMMAND_LONG")}
    assert asked == {"SCALED_PRESSURE2", "GPS_RAW_INT", "GPS2_RAW", "EKF_STATUS_REPORT"}
    assert bridge.condition(now + 2) == (
        "late",
        "no usable SCALED_PRESSURE2 comes, which `depth` in `inputs` needs",
    )
    assert bridge.condition(now + 5)[0] == "silent"


def test_a_dvl_that_falls_silent_has_lost_the_bottom(join):
    bridge, autopilot, now = join()
    autopilot.motion(1)
    bridge.turn(now)
    assert bridge.turn(now + 0.9) == []
    assert bridge.turn(now + 1.1) == [Velocity(now + 1.1, 0, 0, 0, valid=False)]
    assert bridge.turn(now + 4) == []  # the autopilot has gone too


def test_gps_input_holds_the_position_or_says_that_there_is_none(join):
    bridge, autopilot, now = join(gps_id=1)
    bridge.send_position(position(), now)
    bridge.send_position(None, now)
    fix, none = autopilot.got("GPS_INPUT")
    assert (fix.lat * 1e-7, fix.lon * 1e-7) == approx(lat_lon(300, -200), abs=1e-7)
    assert (fix.vn, fix.ve, fix.alt, fix.horiz_accuracy) == approx((1, math.sqrt(3), -12, 2), abs=1e-3)
    assert (fix.fix_type, none.fix_type, fix.gps_id, none.gps_id) == (3, 1, 1, 1)
    assert fix.ignore_flags == 4 + 16 + 128  # all that is vertical, but for the altitude


def test_gps_input_is_as_old_as_ardupilot_takes_it_to_be(join):
    bridge, autopilot, now = join()
    latest = LatestPose(stale_s=3, max_sigma_m=9, on_host_clock=True, start_is_known=True, is_surveyed=False)
    latest.take(pose(now), now)
    bridge.follow(latest, now + 1.2)
    (fix,) = autopilot.got("GPS_INPUT")
    assert x_y(fix.lat * 1e-7, fix.lon * 1e-7) == approx((300 + math.sqrt(3), -199), abs=0.02)


def test_a_coasted_velocity_is_never_sent_as_a_measured_one(join):
    bridge, autopilot, now = join()
    bridge.send_position(position(coasting=True), now)
    (fix,) = autopilot.got("GPS_INPUT")
    assert fix.ignore_flags & 8, "the horizontal velocity"
    assert not fix.ignore_flags & 32 and fix.speed_accuracy >= 5, "or the last velocity is still fused"

    bridge, autopilot, now = join(output="odometry")
    autopilot.mav.gps_global_origin_send(0, 0, 0)
    bridge.turn(now)
    bridge.send_position(position(coasting=True), now)
    assert [math.isnan(each.vx) for each in autopilot.got("ODOMETRY")] == [True]


def test_it_says_when_the_position_is_too_vague_for_the_ekf_to_start_on(join):
    surveys = {name: BeaconSettings(x=0, y=0, sigma_m=5) for name in "abc"}
    bridge, autopilot, now = join(inputs=(), beacons=surveys)
    assert "HDOP of about 2.9" in bridge.cautions[0]
    assert not join(beacons={name: BeaconSettings(x=0, y=0) for name in "abc"})[0].cautions
    vague = position(covariance=[[16, 0, 0], [0, 16, 0], [0, 0, 0]])
    for flags, offered, state, words in (
        (autopilot.EKF_UNAIDED, vague, "late", "which has 2.8 and 4.0 m"),
        (autopilot.EKF_UNAIDED, position(coasting=True), "late", "a measured velocity"),
        (autopilot.EKF_UNAIDED, position(), "ok", ""),
        (autopilot.EKF_ALIGNED, vague, "ok", ""),
    ):
        autopilot.ekf_flags = flags
        autopilot.sensors(0, 5)
        bridge.turn(now)
        bridge.send_position(offered, now)
        assert bridge.condition(now)[0] == state and words in bridge.condition(now)[1]


def test_odometry_is_north_east_and_down_from_the_autopilots_own_origin(join):
    bridge, autopilot, now = join({"VISO_POS_X": 10}, output="odometry")
    autopilot.origin = tuple(round(each * 1e7) for each in lat_lon(100, 100))
    autopilot.sensors(0, 5, roll=0.2, pitch=0.1)
    exchange(bridge, autopilot, now := now + 1)
    for frame in "aab":
        bridge.send_position(position(frame=frame), now)
    bridge.send_position(None, now)
    assert [each.reset_counter for each in autopilot.got("ODOMETRY")] == [0, 0, 1]
    sent = autopilot.got("ODOMETRY")[0]
    ned_from_body = Rotation.from_quat([*sent.q[1:], sent.q[0]])
    place = [sent.x, sent.y, sent.z] - ned_from_body.apply([10, 0, 0])  # as ArduPilot corrects it
    assert place == approx((-300, 200, 12), rel=0.005)  # its Earth is a sphere
    assert ned_from_body.as_euler("ZYX") == approx([math.radians(60), 0.1, 0.2], abs=1e-3)
    assert ned_from_body.apply([sent.vx, sent.vy, sent.vz]) == approx([1, math.sqrt(3), 0], abs=1e-3)
    assert (sent.frame_id, sent.child_frame_id) == (20, 12)
    assert (sent.pose_covariance[0], sent.pose_covariance[6]) == approx((1, 4), abs=1e-3)


@pytest.mark.parametrize(("boot_ms", "within_s"), [(9000, 5), (100, 1)], ids=["late EKF", "reboot"])
def test_an_origin_that_the_autopilot_loses_is_set_again(join, boot_ms, within_s):
    bridge, autopilot, now = join(output="odometry", inputs=())

    def fly(seconds, x, boot_ms=9000):
        nonlocal now
        for _ in range(2 * seconds):
            autopilot.sensors(0, 5, boot_ms=boot_ms)
            exchange(bridge, autopilot, now := now + 0.5)
            bridge.send_position(position(x=x), now)

    fly(2, x=300)
    first, autopilot.origin = autopilot.origin, None
    assert x_y(first[0] * 1e-7, first[1] * 1e-7) == approx((300, -200), abs=0.02)
    fly(within_s, x=350, boot_ms=boot_ms)
    assert autopilot.origin == first
    assert (autopilot.got("ODOMETRY")[-1].y, bridge.condition(now)) == (approx(50, abs=0.2), ("ok", ""))


@pytest.mark.parametrize(
    ("keys", "parameters", "named"),
    [
        ({}, {"EK3_SRC1_VELXY": 3}, ["EK3_SRC1_VELXY is 3 and should be 6"]),
        ({}, {"GPS1_TYPE": None, "GPS_TYPE": 1}, ["GPS_TYPE is 1 and should be 14"]),
        ({"gps_id": 1}, {"GPS2_TYPE": 14, "GPS_PRIMARY": 0}, ["GPS_PRIMARY is 0 and should be 1"]),
        (
            {"output": "odometry"},
            {"VISO_TYPE": 3, "EK3_SRC1_YAW": 6},
            ["VISO_TYPE is 3 and should be 1", "EK3_SRC1_POSXY is 3 and should be 6", "EK3_SRC1_YAW is 6"],
        ),
        ({"output": "none"}, {"GPS1_TYPE": 1, "EK3_SRC1_VELXY": 3}, []),
    ],
)
def test_each_wrong_parameter_is_named(join, keys, parameters, named):
    bridge, _, _ = join(parameters, **keys)
    assert [mistake[: len(words)] for mistake, words in zip(bridge.mistakes, named, strict=True)] == named


@pytest.mark.parametrize(("velocity_source", "status"), [(6, 0), (3, 1)])
def test_gkcm_check_reads_the_parameters_and_writes_nothing(tmp_path, capsys, velocity_source, status):
    with Autopilot(EK3_SRC1_VELXY=velocity_source) as autopilot, ThreadPoolExecutor(1) as pool:
        (tmp_path / "gkcm.toml").write_text(f'[bridges.sub]\nkind = "mavlink"\nport = "{autopilot.port}"')
        checked = pool.submit(main, ["check", "--config", str(tmp_path / "gkcm.toml")])
        while not checked.done():
            autopilot.serve()
            autopilot.sensors(0, 5)
            autopilot.motion(1)
            time.sleep(0.02)
        assert checked.result() == status
        assert not any(map(autopilot.got, ["PARAM_SET", "SET_GPS_GLOBAL_ORIGIN", "GPS_INPUT"]))
    assert ("EK3_SRC1_VELXY is 3 and should be 6" in capsys.readouterr().out) == status
