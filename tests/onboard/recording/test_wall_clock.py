import pytest

from gkcm.onboard.messages import Health, encode
from gkcm.onboard.recording.wall_clock import WallClock


@pytest.mark.parametrize(("pose_t", "offset_s"), [(100.5, 1.7e9), (5000.0, None)])
def test_the_last_reading_ties_only_poses_that_are_on_the_monotonic_clock(pose_t, offset_s):
    clock = WallClock()
    clock.read(encode(Health(t=100.0, utc_s=100.0, state="running")))
    clock.note_pose(pose_t)
    clock.read(encode(Health(t=200.0, utc_s=1.7e9 + 200, state="running")))
    assert clock.utc_offset_s == offset_s
