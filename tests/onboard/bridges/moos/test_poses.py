import math

import pytest

from gkcm.onboard.bridges.moos.poses import PoseParts


def gather(posts):
    """Each post is a part, its time and its value."""
    parts = PoseParts()
    poses = [pose for part, t, value in posts for pose in parts.take(part, t, value, 0.0)] + parts.finish(1.0)
    return [(pose.x, pose.y, round(90 - math.degrees(pose.yaw)), pose.depth) for pose in poses]


@pytest.mark.parametrize("order", ["x y heading depth", "depth heading y x", "x y depth heading"])
@pytest.mark.parametrize("apart_s", [0, 0.001, 0.04])
@pytest.mark.parametrize("missed", [0, 1, 3])
def test_the_parts_of_a_pose_stay_together_wherever_the_stream_is_joined(order, apart_s, missed):
    posts = [(part, k + apart_s * place, k) for k in range(6) for place, part in enumerate(order.split())]
    assert gather(posts[missed:])[-4:] == [(k, k, k, k) for k in range(2, 6)]


def test_a_part_that_is_posted_only_when_it_changes_keeps_its_value():
    posts = [("x", 0, 0), ("y", 0, 7), ("heading", 0, 90), ("x", 1, 1), ("x", 2, 2), ("y", 2, 8)]
    assert gather(posts) == [(0, 7, 90, None), (1, 7, 90, None), (2, 8, 90, None)]


def test_fast_poses_are_thinned():
    assert len(gather([(part, k / 100, k) for k in range(100) for part in ("heading", "x", "y")])) == 20
