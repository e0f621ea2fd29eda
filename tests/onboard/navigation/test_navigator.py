import cmath
import math

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from msgspec.structs import replace

from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix, Integrity, Odometry
from gkcm.core.settings import BeaconSettings, FrameSettings
from gkcm.onboard.config import Config
from gkcm.onboard.filter.pipeline import Pipeline
from gkcm.onboard.messages import BeaconHealth, Estimate, Health, Pose, encode
from gkcm.onboard.navigation.navigator import Navigator
from gkcm.onboard.navigation.settings import NavigatorSettings
from support.navigation import BEACONS, clean_dive, distance_errors, new_frame
from support.sea import lawnmower, legs


def navigate(*sessions, new_dive=False, **tables):
    """The poses and the last `beacons`, with a new filter for each list of inputs."""
    config = Config(**tables)
    navigator, poses = Navigator(config.navigator), []
    for number, inputs in enumerate(sessions):
        pipeline = Pipeline(config, f"session {number}")
        if number and not new_dive:
            pipeline.lose_start()
        for message in inputs:
            pipeline.add(message)
            if isinstance(message, Odometry) and (estimate := pipeline.estimate(message)):
                poses.append(navigator.add_estimate(estimate))
        status = pipeline.status()
        beacons = {name: BeaconHealth.of(each) for name, each in status.beacons.items()}
        navigator.add_places(pipeline.places())
        navigator.add_health(
            Health(t=0, state="running", session=pipeline.session, beacons=beacons, counts=status.counts)
        )
    return poses, navigator.beacons()


def places(poses):
    return np.array([complex(pose.x, pose.y) for pose in poses])


def test_it_publishes_the_beacons_and_a_pose_for_each_odometry():
    dive = clean_dive()
    poses, beacons = navigate(dive.inputs)
    assert abs(places(poses) - dive.truth).max() < 15 and poses[-1].aided_t > 550 and poses[-1].lat is None
    assert (
        distance_errors({name: (each.x, each.y) for name, each in beacons.placed.items()}, BEACONS).max() < 5
    )
    assert beacons.placed["a"].ranges > 120 and beacons.placed["a"].depth is None and not beacons.waiting


def test_a_surveyed_pose_has_a_latitude_a_longitude_and_a_velocity():
    known = {name: BeaconSettings(x=x, y=y, depth_m=0, sigma_m=0.5) for name, (x, y, _) in BEACONS.items()}
    dive = clean_dive(lawnmower(2, 100), odometry=new_frame(0, 24 + 18j))
    pose = navigate(dive.inputs, beacons=known, frame=FrameSettings(lat=60, lon=5))[0][-1]
    true = Geodesic.WGS84.Direct(60, 5, 90 - math.degrees(cmath.phase(dive.truth[-1])), abs(dive.truth[-1]))
    assert Geodesic.WGS84.Inverse(pose.lat, pose.lon, true["lat2"], true["lon2"])["s12"] < 3
    assert abs(complex(pose.vx, pose.vy) - (dive.truth[-1] - dive.truth[-2])) < 0.2


def test_a_beacon_waits_through_a_straight_leg():
    beacons = navigate(clean_dive(legs((200, 1.5, 0)), {"a": (200.0, -150.0, 0.0)}).inputs)[1]
    assert not beacons.placed and "mirror" in beacons.waiting["a"]


@pytest.mark.parametrize(("epoch", "count"), [(1, "odometry_resets"), (0, "odometry_jumps")])
def test_the_pose_carries_on_through_a_new_odometry_frame(epoch, count):
    dive = clean_dive(odometry=new_frame(330, 900j, 2.0, epoch))
    poses, beacons = navigate(dive.inputs)
    assert abs(places(poses) - dive.truth).max() < 15 and {pose.frame for pose in poses} == {beacons.frame}
    assert math.dist((beacons.placed["a"].x, beacons.placed["a"].y), BEACONS["a"][:2]) < 15
    assert beacons.counts == {count: 1}


@pytest.mark.parametrize("spoil", [lambda pose: pose, new_frame(330, 900j, 2.0)])
def test_the_frame_and_its_doubt_outlast_a_filter_that_restarts(spoil):
    dive = clean_dive(odometry=spoil)
    before, after = [m for m in dive.inputs if m.t < 330], [m for m in dive.inputs if m.t >= 333]
    poses, beacons = navigate(before, after)
    assert abs(places(poses[330:]) - dive.truth[333:]).max() < 20 and len({pose.frame for pose in poses}) == 1
    assert np.trace(poses[330].covariance) > np.trace(poses[329].covariance)
    assert beacons.counts == {"filter_restarts": 1}


def test_a_new_clock_starts_a_new_frame_and_unusable_odometry_gets_no_pose():
    first = [Odometry(t, t, 0, 0) for t in range(100, 110)]
    spoilt = [Odometry(1, 0, 0, 0), Odometry(2, math.nan, 0, 0), *(replace(m, t=m.t - 90) for m in first)]
    poses, beacons = navigate(first, spoilt)
    assert len(poses) == 21 and poses[9].frame != poses[10].frame and poses[10].x == 0
    assert beacons.counts["invalid_odometry"] == 1


START = FrameSettings(lat=60, lon=5, start_sigma_m=2)


def eastwards(first_t, end_t):
    """At 1.5 m/s from the origin at time 0, by a dead reckoner that has begun at `first_t`."""
    return [Odometry(t, 1.5 * (t - first_t), 0, 0) for t in range(first_t, end_t)]


def sigma_m(pose):
    return math.sqrt(pose.covariance[0][0])


def test_a_place_on_the_earth_is_carried_across_restarts_until_fixes_place_the_vehicle():
    fixes = [Fix(t, x=1.5 * t, y=0, sigma_m=1) for t in range(429, 440)]
    last_session = sorted(eastwards(410, 440) + fixes, key=lambda each: each.t)
    poses, _ = navigate(eastwards(0, 300), eastwards(305, 400), last_session, frame=START)
    for pose in poses:
        assert Geodesic.WGS84.Inverse(60, 5, pose.lat, pose.lon)["s12"] == pytest.approx(1.5 * pose.t, abs=2)
    assert math.hypot(sigma_m(poses[299]), 9) < sigma_m(poses[300]) < sigma_m(poses[395]) < 100
    assert sigma_m(poses[-1]) < 5
    assert {pose.frame for pose in poses[:410]} == {poses[0].frame} != {poses[-1].frame}


def test_a_place_that_cannot_be_carried_is_not_claimed():
    pose = navigate(eastwards(100, 110), eastwards(5, 10), frame=START)[0][-1]  # as after a reboot
    assert pose.lat is None and sigma_m(pose) >= 1e4


def test_a_new_dive_begins_at_the_start():
    pose = navigate(eastwards(0, 100), eastwards(105, 106), frame=START, new_dive=True)[0][-1]
    assert (pose.lat, pose.lon) == pytest.approx((60, 5)) and sigma_m(pose) < 5


def estimate(t, y=0.0, frame="a/0", **fields):
    """Of a vehicle that goes east at 1 m/s."""
    origin = None if "-" in frame else Origin(60, 5)
    lat, lon = map(float, origin.to_lat_lon(t, y)) if origin else (None, None)
    pose = Pose(t, t, y, 0, None, np.eye(3).tolist(), t, frame, 1.0, 0.0, lat, lon, **fields)
    return Estimate(pose, Odometry(t, t, 0, 0), origin, start_lost=True)


@pytest.mark.parametrize("frame", ["a/0", "a/1"])
def test_a_correction_enters_at_the_slew_rate_and_the_covariance_holds_the_rest(frame):
    navigator = Navigator(NavigatorSettings(slew_mps=0.5))
    navigator.add_estimate(estimate(0))
    for t in range(1, 60):
        pose, paid_m = navigator.add_estimate(estimate(t, 20, frame)), min(t / 2, 20)
        assert (pose.x, pose.y, pose.frame) == (pytest.approx(t), pytest.approx(paid_m), "a/0")
        assert pose.covariance == pytest.approx(np.diag([1, 1 + (20 - paid_m) ** 2, 1]))
        assert Geodesic.WGS84.Inverse(60, 5, pose.lat, 5)["s12"] == pytest.approx(paid_m, abs=0.01)


@pytest.mark.parametrize(("slew_mps", "frame", "y"), [(0, "a/0", 20), (0.5, "a/1", 900)])
def test_without_a_limit_or_in_a_distant_frame_the_pose_moves_at_once(slew_mps, frame, y):
    navigator = Navigator(NavigatorSettings(slew_mps=slew_mps))
    pose = [navigator.add_estimate(each) for each in (estimate(0), estimate(1, y, frame))][-1]
    assert (pose.y, pose.frame) == (y, frame)


def test_a_step_of_the_clock_is_no_correction():
    navigator = Navigator(NavigatorSettings(slew_mps=0.1))
    for x, t in enumerate([100, 101, 72, 73, 1.79e9]):
        given = estimate(x)
        assert navigator.add_estimate(replace(given, pose=replace(given.pose, t=t))).x == pytest.approx(x)


@pytest.mark.parametrize(
    ("before", "frame"), [(Integrity.OK, "a/0"), (Integrity.UNCHECKED, "a/0"), (Integrity.CONFLICT, "b/-1")]
)
def test_integrity_is_always_published_and_no_restart_improves_it(before, frame):
    navigator = Navigator(NavigatorSettings())
    assert f'"integrity":"{before}"'.encode() in encode(
        navigator.add_estimate(estimate(0.0, 0.0, "a/0", integrity=before))
    )
    after = navigator.add_estimate(estimate(1, 0, "b/-1", integrity=Integrity.OK))
    assert (after.frame, after.integrity is Integrity.OK) == (frame, frame == "b/-1")
