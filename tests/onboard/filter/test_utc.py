import pytest

from gkcm.onboard.filter.utc import UtcTie

WALL_S = 1.8e9


@pytest.mark.parametrize(
    ("has_devices", "wall_offset_s", "arrivals", "utc_s"),
    [
        (False, WALL_S, [(500, 500.2)], WALL_S + 500),
        (False, WALL_S, [(500, 500.2), (501, 620)], WALL_S + 501),
        (True, WALL_S, [(400, 500)], WALL_S + 400),
        (False, WALL_S, [(1.7e9, 500)], 1.7e9),
        (False, WALL_S, [(400, 500)], None),
        (True, WALL_S, [(900, 500)], None),
        (False, WALL_S, [(500, 500.2), (3, 501)], None),
        (True, 12.0, [(500, 500.2)], None),
    ],
    ids=["host", "queued", "queued at a start", "unix", "a log", "ahead", "a new clock", "wall clock unset"],
)
def test_utc_is_given_only_for_a_clock_that_is_known(has_devices, wall_offset_s, arrivals, utc_s):
    tie = UtcTie(has_devices)
    tie.wall_offset_s = wall_offset_s
    for t, now in arrivals:
        tie.note(t, now)
    assert tie.utc_s(t) == utc_s
