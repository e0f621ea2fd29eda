import pytest
from pytest import approx

from gkcm.onboard.bridges.moos.clock import MissionClock

UNIX_S = 1.8e9  # at the host's monotonic 0


def run(database_s, host_unix_s=UNIX_S):
    """A clock that connected at 100 s, and has asked the time twice a second until 110 s."""
    clock = MissionClock()
    clock.connect(database_s(100), 100, host_unix_s + 100)
    for now in (100 + k / 2 for k in range(1, 21)):
        clock.tell(database_s(now - 0.01), now - 0.02, now)
    return clock


@pytest.mark.parametrize("warp", [0.5, 1, 2.5, 20])
def test_the_filters_clock_is_the_hosts_times_the_warp(warp):
    clock = run(lambda now: warp * (UNIX_S + now))
    assert (clock.warp, clock.filter_time(warp * (UNIX_S + 111))) == (warp, approx(warp * 111))
    assert clock.mission_now(111) == approx(warp * (UNIX_S + 111), abs=0.02 * warp)


@pytest.mark.parametrize("step_s", [-3600, -1, 30, 1e8])
def test_a_step_of_the_databases_clock_does_not_reach_the_filter(step_s):
    clock = run(lambda now: UNIX_S + now + step_s * (now > 105))
    assert clock.filter_time(UNIX_S + 111 + step_s) == approx(111, abs=0.02)


@pytest.mark.parametrize("host_unix_s", [0, 1.2e9, 1.7e9])
def test_a_wrong_date_on_the_host_is_no_warp(host_unix_s):
    clock = run(lambda now: UNIX_S + now, host_unix_s)
    assert (clock.warp, clock.filter_time(UNIX_S + 111)) == (1, approx(111, abs=0.02))
