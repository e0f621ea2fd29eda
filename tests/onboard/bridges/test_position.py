import math

import pytest
from geographiclib.geodesic import Geodesic
from pytest import approx

from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Integrity
from gkcm.onboard.bridges.position import LatestPose, carried, position_of
from support.stacks import pose, x_y


def latest(**changes):
    keys = {"stale_s": 3, "max_sigma_m": 100, "on_host_clock": False, "start_is_known": False}
    return LatestPose(**keys | {"is_surveyed": False} | changes)


@pytest.mark.parametrize("origin", [(41.5, -70.7), (85.0, 179.9), (-78.0, -179.95)])
@pytest.mark.parametrize("x", [-20e3, 20e3])
def test_directions_are_from_true_north_far_from_the_origin(origin, x):
    frame = Origin(*origin)
    here, later = frame.to_lat_lon(x, 5e3), frame.to_lat_lon(x + 2 * math.sqrt(3), 5e3 + 2)
    found = position_of(carried(pose(x=x, y=5e3, lat=here[0], lon=here[1]), 2))
    course_deg = Geodesic.WGS84.Inverse(*here, *later)["azi1"]
    assert abs(course_deg - 60) > 0.1
    assert math.degrees(found.heading_rad) == approx(course_deg, abs=0.01)
    assert math.degrees(math.atan2(found.east_mps, found.north_mps)) == approx(course_deg, abs=0.01)
    assert math.degrees(found.ellipse[2]) == approx(course_deg + 30, abs=0.01)
    assert x_y(found.lat, found.lon, later) == approx((0, 0), abs=0.01)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"lat": None, "lon": None}, "not on the Earth"),
        ({"aided_t": None}, "no range or fix"),
        ({"covariance": [[1e5, 0, 0], [0, 1, 0], [0, 0, 1]]}, "over max_sigma_m"),
        ({"integrity": Integrity.CONFLICT}, "in conflict"),
    ],
)
def test_a_pose_that_cannot_be_steered_by_is_withheld(changes, reason):
    poses = latest()
    poses.take(pose(**changes), 500)
    found, why = poses.position(500)
    assert found is None and reason in why


@pytest.mark.parametrize(
    ("site", "frames", "passed"),
    [
        ({}, ["a/-1", "a/-1", "a/0", "b/-1", "b/-1", "b/0"], [True, True, True, False, False, True]),
        ({}, ["a/-1", "b/-1", "b/-1"], [True, False, False]),
        ({"start_is_known": True}, ["b/-1", "b/0"], [False, True]),  # the bridge has restarted too
        ({"is_surveyed": True}, ["b/-1", "b/0"], [False, True]),
    ],
)
def test_the_odometrys_own_frame_is_never_passed_off_as_an_earlier_frame(site, frames, passed):
    poses = latest(**site)
    for frame, is_passed in zip(frames, passed, strict=True):
        poses.take(pose(frame=frame), 500)
        assert (not poses.objection, poses.position(500)[0] is not None) == (is_passed, is_passed)


@pytest.mark.parametrize("was_in_world", [False, True])
@pytest.mark.parametrize("start_lost", [False, True])
def test_a_restarted_bridge_waits_for_the_world_only_in_a_dive_that_was_in_it(was_in_world, start_lost):
    poses = latest(was_in_world=was_in_world)
    poses.take(pose(frame="b/-1", start_lost=start_lost), 500)
    assert bool(poses.objection) == (was_in_world and start_lost)


@pytest.mark.parametrize(("t", "age_s"), [(499.0, 2), (7.0, 1), (1.7e9, 1)])
def test_a_pose_is_carried_forward_by_its_age_on_any_clock_until_it_is_stale(t, age_s):
    poses = latest()
    poses.take(pose(t), 500)
    found, _ = poses.position(501)
    assert x_y(found.lat, found.lon) == approx((300 + age_s * math.sqrt(3), -200 + age_s), abs=0.01)
    assert poses.position(503.5)[0] is None


@pytest.mark.parametrize("on_host_clock", [False, True])
def test_the_poses_of_a_backlog_are_not_taken_for_fresh(on_host_clock):
    poses = latest(on_host_clock=on_host_clock)
    if not on_host_clock:
        poses.take(pose(100), 500)
    start_t = 500 if on_host_clock else 100
    poses.take(pose(start_t + 1), 520)
    assert poses.position(520)[0] is None
    poses.take(pose(start_t + 21), 521)
    assert poses.position(521)[0] is not None
