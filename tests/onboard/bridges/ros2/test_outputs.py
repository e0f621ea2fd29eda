import math
import random

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx
from scipy.spatial.transform import Rotation

from gkcm.core.measurements import Integrity
from gkcm.onboard.bridges.ros2.settings import Ros2Settings
from gkcm.onboard.config import Config
from gkcm.onboard.messages import Health, Inlier
from support.bags import ODOMETRY, START_S, header
from support.ros import Offline
from support.stacks import pose


def offline(**keys):
    return Offline(Config(bridges={"ros": Ros2Settings(odometry_topic="/odom", range_topic="/r", **keys)}))


def odometry(frame, place, turn):
    fields = {"position": dict(zip("xyz", place, strict=True))}
    fields["orientation"] = dict(zip("xyzw", turn.as_quat(), strict=True))
    return "odometry", ODOMETRY, header(START_S, frame) | {"pose": {"pose": fields}}


@pytest.mark.parametrize(("frame", "z"), [("odom", -12), ("odom_ned", 12)])
def test_the_transform_takes_the_odometry_to_the_corrected_pose(frame, z):
    live, turn = offline(publish_tf=True), Rotation.from_euler("ZYX", [2.0, 0.2, -0.3])
    (given,) = live.hear(*odometry(frame, (3, 4, z), turn))
    live.bridge.deliver(pose(given.t), 0.0)
    (sent,) = live.sent("/tf")[0]["transforms"]
    assert (sent["header"], sent["child_frame_id"]) == (live.sent("/gkcm/odometry")[0]["header"], frame)
    shift, rotation = sent["transform"]["translation"], sent["transform"]["rotation"]
    map_from_odom = Rotation.from_quat([rotation[axis] for axis in "xyzw"])
    assert map_from_odom.apply([3, 4, z]) + [shift[axis] for axis in "xyz"] == approx([300, -200, -12])
    east, north, _ = (map_from_odom * turn).apply([1, 0, 0])
    assert math.atan2(north, east) == approx(math.radians(30))
    assert map_from_odom.apply([0, 0, z]) == approx([0, 0, -12])


def test_no_transform_is_sent_unless_it_is_asked_for():
    live = offline()
    (given,) = live.hear(*odometry("odom", (3, 4, 0), Rotation.identity()))
    live.bridge.deliver(pose(given.t), 0.0)
    assert (len(live.sent("/gkcm/odometry")), live.sent("/tf")) == (1, [])


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_the_twists_variance_is_that_of_its_errors(noise):
    """The vehicle makes 1 m/s ahead, sinks at 0.2 m/s and turns to port at 0.1 rad/s."""
    live, rng = offline(), random.Random(noise)
    for t in range(600):
        yaw = 0.1 * t + rng.gauss(0, noise / 5)
        vx, vy = math.cos(yaw) + rng.gauss(0, noise), math.sin(yaw) + rng.gauss(0, noise)
        live.bridge.deliver(replace(pose(t), yaw=yaw, vx=vx, vy=vy, depth=0.2 * t + rng.gauss(0, noise)), t)
    twists = [each["twist"] for each in live.sent("/gkcm/odometry")[50:]]
    rates = np.array(
        [[*each["twist"]["linear"].values(), *each["twist"]["angular"].values()] for each in twists]
    )
    variances = np.array([each["covariance"][::7] for each in twists])
    ratios = ((rates - [1, 0, -0.2, 0, 0, 0.1]) ** 2).mean(0) / variances.mean(0)
    assert ratios[[0, 1, 2, 5]] == approx([0.8] * 4, abs=0.35)
    assert variances.max() < 1

    live.bridge.deliver(replace(pose(600), vx=vx, vy=vy, coasting=True), 600)
    assert live.sent("/gkcm/odometry")[-1]["twist"]["covariance"][0] > 1


@pytest.mark.parametrize(
    ("integrity", "is_passed_on", "level"),
    [("ok", True, 0), ("unchecked", True, 1), ("conflict", False, 2), ("unchecked", False, 2)],
)
def test_the_diagnostics_show_the_integrity(integrity, is_passed_on, level):
    live, estimate = offline(), replace(pose(9.0), integrity=Integrity(integrity))
    live.bridge.deliver(Health(t=9.0, state="running", pose=estimate), 9.0)
    if is_passed_on:
        live.bridge.deliver(estimate, 9.0)
    live.bridge.send_position(None, 9.0)
    status = {each["name"]: each for each in live.sent("/diagnostics")[0]["status"]}["gkcm: position"]
    assert (status["level"], status["values"]) == (level, [{"key": "integrity", "value": integrity}])


def test_a_message_of_several_ranges_is_repeated_only_when_all_are_accepted():
    live = offline()
    ranges = live.hear("range", "acme/msg/Arrays", header(START_S) | {"ids": [4, 5], "ranges": [10, 20]})
    for count, heard in enumerate(ranges):
        assert not live.sent("/gkcm/ranges")
        live.bridge.deliver(Inlier(count, count, heard.t, heard.beacon, heard.range_m, 1, 0, 0, 0, "s"), 0.0)
    assert live.sent("/gkcm/ranges") == [1]


def test_a_time_on_some_devices_clock_gives_way_to_the_arrival():
    live = offline()
    (heard,) = live.hear("range", "acme/msg/Uptime", {"id": 1, "range": 5, "time": 77.0})
    assert heard.t == live.now
