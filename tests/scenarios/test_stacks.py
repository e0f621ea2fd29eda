"""`gkcm run` among a vehicle's stacks: each must be told where it truly is, and which way it goes."""

import cmath
import contextlib
import math
import re
import time
from pathlib import Path

import pynmea2
import zmq
from msgspec.structs import replace
from pytest import approx

from gkcm.core.measurements import Odometry
from gkcm.onboard.config import load_config
from gkcm.onboard.transport.bus import Sender
from gkcm.tools.simulation.dive import Dive
from support.ros import RosVehicle, needs_ros
from support.stacks import ORIGIN, Autopilot, Listener, lat_lon, x_y
from support.vehicle import COLD_START_S, Running, descendants, free_endpoints

JOINED_S = 510  # into the dive, which is sent at once up to there and in real time from there
NEAR_M = 3.0


class Stacks(Running):
    """`gkcm run` with these tables."""

    def __init__(self, folder, tables):
        input, output, poses = free_endpoints(3)
        self.config = folder / "gkcm.toml"
        self.config.write_text(
            f'[bus]\ninput = "{input}"\noutput = "{output}"\n'
            + f'[navigator]\noutput = "{poses}"\n'
            + "[frame]\nlat = {}\nlon = {}\n".format(*ORIGIN)
            + tables
        )
        super().__init__(folder, ["run", "--config", self.config], zmq.SUB, output)
        self._socket.subscribe("")
        self._socket.connect(output)

    def hears_from(self, *bridges):
        def has_all():
            return any(set(bridges) <= set(each.get("devices", ())) for each in self.messages["health"][-1:])

        self.until(has_all, COLD_START_S)

    def peak_of_bridges_mb(self):
        """Resident, in the largest bridge. A ROS node is a process of its own, and is not counted."""
        pids = [pid for pid, command in descendants(self.process.pid).items() if "bridge" in command]
        statuses = [Path(f"/proc/{pid}/status").read_text() for pid in pids]
        return max(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) for status in statuses) / 1000


class LiveDive:
    """The harbour, with its beacons surveyed. `send(message)` takes its inputs, on the monotonic clock."""

    def __init__(self):
        self.dive = Dive()
        self.surveys = "".join(
            "[beacons.{}]\nlat = {}\nlon = {}\n".format(name, *lat_lon(each.place.real, each.place.imag))
            + f"depth_m = {each.depth_m}\n"
            for name, each in self.dive.mission.beacons.items()
        )
        self._unsent = self.dive.inputs[::-1]
        self.start = math.nan

    def play(self, send):
        if math.isnan(self.start):
            self.start = time.monotonic() - JOINED_S
        for _ in range(20):
            if self._unsent[-1].t + self.start <= time.monotonic():
                message = self._unsent.pop()
                send(replace(message, t=message.t + self.start))

    def place(self, t):
        return self.dive.truth(t - self.start)[0]

    def is_at(self, x, y, depth_m, course_rad):
        """Whether the vehicle is there now, on that course from east."""
        now = time.monotonic()
        place, true_depth_m = self.dive.truth(now - self.start)
        course_error = cmath.phase(cmath.rect(1, course_rad) / (place - self.place(now - 1)))
        return abs(complex(x, y) - place) < NEAR_M and abs(depth_m - true_depth_m) < 0.5 > abs(course_error)


def test_a_plotter_and_an_autopilot_are_told_the_true_place_and_course(tmp_path):
    live, sentences, told = LiveDive(), {}, set()

    def both_are_told():
        live.play(sender.send)
        sentences.update((each[3:6], pynmea2.parse(each.decode())) for each in plotter.datagrams())
        if (gga := sentences.get(b"GGA")) and (rmc := sentences.get(b"RMC")) and rmc.true_course is not None:
            course_rad = math.radians(90 - rmc.true_course)
            told.update(["nmea"] * live.is_at(*x_y(gga.latitude, gga.longitude), -gga.altitude, course_rad))
        for gps in autopilot.got("GPS_INPUT")[-1:]:
            place = x_y(gps.lat * 1e-7, gps.lon * 1e-7)
            told.update(["mavlink"] * live.is_at(*place, -gps.alt, math.atan2(gps.vn, gps.ve)))
        return len(told) == 2

    with Listener() as plotter, Autopilot() as autopilot, contextlib.ExitStack() as stack:
        bridges = (
            f'[bridges.plotter]\nkind = "nmea"\nport = "{plotter.port}"\n'
            f'[bridges.sub]\nkind = "mavlink"\nport = "{autopilot.port}"\ninputs = []\n'
        )
        stacks = stack.enter_context(Stacks(tmp_path, live.surveys + bridges))
        sender = stack.enter_context(Sender(load_config(stacks.config).bus, "test"))
        stacks.hears_from("plotter", "sub")
        stacks.until(both_are_told, 60)
        assert stacks.peak_of_bridges_mb() < 60
    assert live.dive.astray_m(JOINED_S) > 2 * NEAR_M, "dead reckoning alone would have passed"


def test_an_autopilot_is_led_on_from_its_own_sensors(tmp_path):
    """It heads 060 at 2 m/s and 12 m, from the origin, where it has its one satellite fix."""

    def has_gone_far_enough():
        autopilot.sensors(math.radians(60), 12.0)
        autopilot.motion(2.0)
        autopilot.gps(1, *ORIGIN)
        time.sleep(0.05)
        told = [gps for gps in autopilot.got("GPS_INPUT") if gps.fix_type == 3]
        places = [complex(*x_y(gps.lat * 1e-7, gps.lon * 1e-7)) for gps in told[:1] + told[-1:]]
        return told and abs(places[1] - places[0]) > 3 and (told[-1], places[1] - places[0])

    with (
        Autopilot() as autopilot,
        Stacks(tmp_path, f'[bridges.sub]\nkind = "mavlink"\nport = "{autopilot.port}"') as stacks,
    ):
        stacks.hears_from("sub")
        gps, run = stacks.until(has_gone_far_enough, 60)
    assert math.degrees(cmath.phase(run)) == approx(30, abs=3)
    assert (gps.vn, gps.ve, gps.alt) == approx((1, math.sqrt(3), -12), abs=0.1)


@needs_ros
def test_a_ros_node_gets_the_true_place_and_its_direct_ranges_back(tmp_path):
    live, wall_less_monotonic_s = LiveDive(), time.time() - time.monotonic()

    def send(message):
        stamp = message.t + wall_less_monotonic_s
        if isinstance(message, Odometry):
            ros.publish("odometry", stamp, message.x, message.y, -message.depth, message.yaw)
        else:
            ros.publish("range", stamp, message.beacon, message.range_m)

    def is_told():
        live.play(send)
        time.sleep(0.05)
        if not (ros.got["/gkcm/odometry"] and ros.got["/gkcm/fix"] and len(ros.got["/gkcm/ranges"]) > 20):
            return False
        odometry, fix = ros.got["/gkcm/odometry"][-1], ros.got["/gkcm/fix"][-1]
        (x, y, z), (lat, lon, altitude), yaw = odometry["place"], fix["place"], odometry["yaw"]
        return live.is_at(x, y, -z, yaw) and fix["status"] == 0 and live.is_at(*x_y(lat, lon), -altitude, yaw)

    with RosVehicle(tmp_path) as ros:
        keys = "".join(f"{key} = {value!r}\n" for key, value in ros.keys.items())
        with Stacks(tmp_path, f"{live.surveys}[bridges.ros]\nkind = 'ros2'\n{keys}") as stacks:
            stacks.until(
                lambda: any("gkcm: device ros" in each for each in ros.got["/diagnostics"]), COLD_START_S
            )
            stacks.until(is_told, 60)
            assert stacks.peak_of_bridges_mb() < 60
    for stamp, beacon, range_m in ros.got["/gkcm/ranges"]:
        true_m = live.dive.distance_m(beacon, stamp - wall_less_monotonic_s - live.start)
        assert range_m == approx(true_m, abs=live.dive.mission.ranging.harm_m)
