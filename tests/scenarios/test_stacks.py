"""A dive among a vehicle's stacks: each must be told where it truly is, and never anything wrong."""

import cmath
import contextlib
import math
import os
import re
import signal
import statistics
import time
from pathlib import Path

import pynmea2
import zmq
from pytest import approx

from gkcm.core.measurements import Odometry, Range
from gkcm.core.settings import BeaconSettings, FrameSettings
from gkcm.core.stream import RangeFilter
from gkcm.onboard.bridges.position import LatestPose
from gkcm.onboard.config import Config
from gkcm.onboard.filter.pipeline import Pipeline
from gkcm.onboard.navigation.navigator import Navigator
from gkcm.tools.simulation.dive import Dive
from support.moosdb import MoosDb
from support.ros import RosVehicle, needs_ros
from support.stacks import ORIGIN, Autopilot, Listener, lat_lon, make_bridge, turn_until, x_y
from support.vehicle import COLD_START_S, Running, descendants, free_endpoints

JOINED_S = 450  # into the dive, which is sent at once up to there and in real time from there
NEAR_M = 3.0
CARRY_S = 3.5  # a bridge carries a pose forward for less than this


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

    def restart(self, word, how):
        """Signals each daemon whose command has that word. Returns a test of whether all are back."""
        pids = [pid for pid, command in descendants(self.process.pid).items() if word in command]
        assert pids
        seen, since = len(self.log), time.monotonic()
        for pid in pids:
            os.kill(pid, how)
        return lambda: "every daemon is ready" in self.log[seen:] and time.monotonic() > since + CARRY_S


def surveys_of(dive):
    return {
        name: BeaconSettings(lat=lat, lon=lon, depth_m=each.depth_m)
        for name, each in dive.mission.beacons.items()
        for lat, lon in [lat_lon(each.place.real, each.place.imag)]
    }


class LiveDive:
    """The harbour, with its beacons surveyed. It judges what the stacks are told."""

    def __init__(self):
        self.dive = Dive()
        self.surveys = "".join(
            f"[beacons.{name}]\nlat = {each.lat}\nlon = {each.lon}\ndepth_m = {each.depth_m}\n"
            for name, each in surveys_of(self.dive).items()
        )
        self._unsent = self.dive.inputs[::-1]
        self._start = math.nan  # on the host's clock, which a skip moves
        self.unix_start = math.nan  # of the stamps, which it does not
        self._right_t = {}  # when each stack last had the present place

    @property
    def t(self):
        return time.monotonic() - self._start

    def play(self, send):
        if math.isnan(self._start):
            self._start, self.unix_start = time.monotonic() - JOINED_S, time.time() - JOINED_S
        for _ in range(20):
            assert self._unsent, "the dive is over, and a stack still lacks the truth"
            if self._unsent[-1].t <= self.t:
                message = self._unsent.pop()
                send(message, self.unix_start + message.t)

    def judge(self, stack, place, sigma_m, course_rad=None, depth_m=None):
        """The place may be as old as the last right one, since the filter may be working off a skip."""
        t, since_t = self.t, self._right_t.get(stack, 0.0)
        times = [since_t - CARRY_S + step / 2 for step in range(round(2 * (t - since_t + 2 * CARRY_S)))]
        error_m = min(abs(place - self.dive.truth(each)[0]) for each in times)
        assert error_m < max(NEAR_M, 5 * sigma_m), f"{stack} is misled at {t:.0f} s"
        true_place, true_depth_m = self.dive.truth(t)
        true_run = true_place - self.dive.truth(t - 1)[0]
        is_on_course = course_rad is None or abs(cmath.phase(cmath.rect(1, course_rad) / true_run)) < 0.5
        is_at_depth = depth_m is None or abs(depth_m - true_depth_m) < 0.5
        if abs(place - true_place) < NEAR_M and is_on_course and is_at_depth:
            self._right_t[stack] = t

    def run_through_restarts(self, stacks, names, turn):
        """`turn()` plays the dive and judges what has been told."""

        def until_all_are_right(skips=False):
            since_t = skip_t = self.t if self._right_t else 0.0

            def are_right():
                nonlocal skip_t
                turn()
                if skips and self.t > skip_t + 3:  # finding the vehicle afresh may take minutes of the dive
                    self._start -= 30
                    skip_t = self.t
                return all(self._right_t.get(name, -1) > since_t for name in names)

            stacks.until(are_right, 90)

        def restart(word, how):
            is_back = stacks.restart(word, how)
            stacks.until(lambda: turn() or is_back(), 90)

        until_all_are_right()
        assert self.dive.astray_m(JOINED_S) > 2 * NEAR_M, "dead reckoning alone would pass"
        assert stacks.peak_of_bridges_mb() < 60
        for word in "bridge", "filter":
            restart(word, signal.SIGKILL)
            until_all_are_right()
        # A clean stop forgets the beacons, and then only the navigator knows where the vehicle was.
        for word in "filter", "navigate", "bridge":
            restart(word, signal.SIGTERM)
        until_all_are_right(skips=True)


def test_a_moos_vehicle_a_plotter_and_an_autopilot_have_the_truth_across_every_restart(tmp_path):
    live = LiveDive()

    def send(message, stamp):
        if isinstance(message, Range):
            db.post(stamp, BRS_RANGE_REPORT=f"vname=auv,range={message.range_m},id={message.beacon}")
        else:
            heading = (90 - math.degrees(message.yaw)) % 360
            db.post(stamp, NAV_X=message.x, NAV_Y=message.y, NAV_DEPTH=message.depth, NAV_HEADING=heading)

    def take(*posts):
        """The values that have been posted together since the last call."""
        db.serve()
        found = list(zip(*([each.value for each in db.posts[f"GKCM_{post}"]] for post in posts), strict=True))
        for post in posts:
            db.posts[f"GKCM_{post}"].clear()
        return found

    def turn():
        live.play(send)
        for x, y, heading, sigma_m in take("X", "Y", "HEADING", "SIGMA"):
            live.judge("moos", complex(x, y), sigma_m, math.radians(90 - heading))
        for gga in (pynmea2.parse(each.decode()) for each in plotter.datagrams()):
            place, sigma_m = complex(*x_y(gga.latitude, gga.longitude)), 2 * float(gga.horizontal_dil)
            live.judge("nmea", place, sigma_m, depth_m=-gga.altitude)
        while autopilot.got("GPS_INPUT"):
            if (gps := autopilot.got("GPS_INPUT").pop(0)).fix_type == 3:
                place = complex(*x_y(gps.lat * 1e-7, gps.lon * 1e-7))
                live.judge("mavlink", place, gps.horiz_accuracy, math.atan2(gps.vn, gps.ve), -gps.alt)
        time.sleep(0.02)

    with Listener() as plotter, Autopilot() as autopilot, MoosDb() as db:
        bridges = (
            f'[bridges.plotter]\nkind = "nmea"\nport = "{plotter.port}"\nsentences = ["GGA"]\n'
            f'[bridges.sub]\nkind = "mavlink"\nport = "{autopilot.port}"\ninputs = []\n'
            f'[bridges.moos]\nkind = "moos"\nport = "{db.port}"\n'
        )
        with Stacks(tmp_path, live.surveys + bridges) as stacks:
            stacks.hears_from("plotter", "sub", "moos")
            stacks.until(lambda: db.got("GKCM_INTEGRITY") and db.told_time > 1)
            live.run_through_restarts(stacks, ["moos", "nmea", "mavlink"], turn)
    reports = [dict(pair.split("=") for pair in each.value.split(",")) for each in db.posts["GKCM_RANGE"]]
    assert len(reports) > 50
    for report in reports:
        true_m = live.dive.distance_m(report["id"], float(report["time"]) - live.unix_start)
        assert float(report["range"]) == approx(true_m, abs=live.dive.mission.ranging.harm_m)


@needs_ros
def test_a_ros_node_has_the_truth_across_every_restart_and_its_direct_ranges_back(tmp_path):
    live = LiveDive()

    def send(message, stamp):
        if isinstance(message, Odometry):
            ros.publish("odometry", stamp, message.x, message.y, -message.depth, message.yaw)
        else:
            ros.publish("range", stamp, message.beacon, message.range_m)

    def turn():
        live.play(send)
        while ros.got["/gkcm/odometry"]:
            odometry = ros.got["/gkcm/odometry"].pop(0)
            (x, y, z), covariance = odometry["place"], odometry["covariance"]
            live.judge(
                "odometry", complex(x, y), math.sqrt(covariance[0] + covariance[7]), odometry["yaw"], -z
            )
        while ros.got["/gkcm/fix"]:
            if (fix := ros.got["/gkcm/fix"].pop(0))["status"] == 0:
                (lat, lon, altitude), sigma_m = fix["place"], math.sqrt(sum(fix["covariance"][0:5:4]))
                live.judge("fix", complex(*x_y(lat, lon)), sigma_m, depth_m=-altitude)
        time.sleep(0.05)

    with RosVehicle(tmp_path) as ros:
        keys = "".join(f"{key} = {value!r}\n" for key, value in ros.keys.items())
        with Stacks(tmp_path, f"{live.surveys}[bridges.ros]\nkind = 'ros2'\n{keys}") as stacks:
            stacks.until(
                lambda: any("gkcm: device ros" in each for each in ros.got["/diagnostics"]), COLD_START_S
            )
            live.run_through_restarts(stacks, ["odometry", "fix"], turn)
    assert len(ros.got["/gkcm/ranges"]) > 20
    for stamp, beacon, range_m in ros.got["/gkcm/ranges"]:
        true_m = live.dive.distance_m(beacon, stamp - live.unix_start)
        assert range_m == approx(true_m, abs=live.dive.mission.ranging.harm_m)


def test_an_autopilot_is_led_through_a_dive_from_its_own_sensors():
    """A bridge stamps its inputs on arrival, so here the daemons' classes run on the dive's own clock.

    The DVL is turned to starboard, and loses the bottom for 25 s. A second autopilot is sent ODOMETRY.
    """
    dive, lost_s, told = Dive(), range(300, 325), {"GPS_INPUT": [], "ODOMETRY": []}
    config = Config(frame=FrameSettings(lat=ORIGIN[0], lon=ORIGIN[1]), beacons=surveys_of(dive))
    pipeline, navigator = Pipeline(config, "dive"), Navigator(config.navigator)
    latest = LatestPose(stale_s=3, max_sigma_m=100, on_host_clock=True, start_is_known=True, is_surveyed=True)
    ranges = [each for each in reversed(dive.inputs) if isinstance(each, Range)]

    with contextlib.ExitStack() as stack:
        autopilot, second = stack.enter_context(Autopilot(VISO_ORIENT=2)), stack.enter_context(Autopilot())
        bridge = stack.enter_context(make_bridge("mavlink", port=autopilot.port))
        other = stack.enter_context(make_bridge("mavlink", port=second.port, inputs=(), output="odometry"))
        turn_until(bridge, lambda _: autopilot.got("HEARTBEAT"))
        turn_until(other, lambda _: second.got("HEARTBEAT"))
        start = time.monotonic()
        for t in (step / 2 for step in range(2 * JOINED_S)):
            state, now = dive.vehicle(t), start + t
            autopilot.sensors(math.pi / 2 - state.yaw, state.depth)
            second.heartbeat()
            if int(t) not in lost_s:
                autopilot.motion(state.starboard_mps, -state.forward_mps, state.down_mps, 97, dt_s=0.5)
            inputs = bridge.turn(now) + other.turn(now)
            while ranges[-1].t <= t - 1:
                heard = ranges.pop()
                inputs.append(Range(start + heard.t, heard.beacon, heard.range_m))
            for step in map(pipeline.add, inputs):
                if isinstance(step.measurement, Odometry) and (
                    estimate := pipeline.estimate(step.measurement)
                ):
                    latest.take(navigator.add_estimate(estimate), now)
            bridge.follow(latest, now)
            other.follow(latest, now)
            fixes, poses = autopilot.got("GPS_INPUT"), second.got("ODOMETRY")
            if t >= 200:
                gps, sent, origin = fixes[-1], poses[-1], x_y(*(each * 1e-7 for each in second.origin))
                place = complex(*x_y(gps.lat * 1e-7, gps.lon * 1e-7))
                told["GPS_INPUT"].append((t, place, -gps.alt, not gps.ignore_flags & 8))
                place = complex(*origin) + complex(sent.y, sent.x)
                told["ODOMETRY"].append((t, place, sent.z, math.isfinite(sent.vx)))
    for rows in told.values():
        errors_m = [abs(place - dive.truth(t)[0]) for t, place, _, _ in rows]
        assert errors_m[-1] < NEAR_M and statistics.median(errors_m) < NEAR_M
        assert max(abs(depth_m - dive.truth(t)[1]) for t, _, depth_m, _ in rows) < 0.3
        coasted = [t for t, _, _, has_velocity in rows if not has_velocity]
        assert (coasted[0], coasted[-1]) == approx((lost_s.start, lost_s.stop), abs=1.5)


def test_a_vehicle_that_has_lost_its_start_is_not_placed_by_its_first_few_ranges():
    """From these times on, a few false ranges agree on a place that is 150 m off."""
    dive, frame = Dive(), FrameSettings(lat=ORIGIN[0], lon=ORIGIN[1])
    for start_t in 488, 497, 503:
        range_filter, placed = RangeFilter(beacons=surveys_of(dive), frame=frame), 0
        range_filter.lose_start()
        for message in (each for each in dive.inputs if start_t <= each.t < start_t + 100):
            if isinstance(message, Range):
                range_filter.add_range(message)
                continue
            range_filter.add_odometry(message)
            if (position := range_filter.position()).origin:
                assert abs(complex(position.x, position.y) - dive.truth(message.t)[0]) < 20
                placed += 1
        assert placed
