import pytest

from gkcm.core.settings import FilterSettings
from gkcm.onboard.filter.pace import Pace


def advice_each_second(*spells):
    """A spell is its seconds, the share of them spent working, and the speed of the inputs' clock."""
    pace, now, t, advice = Pace(0.0), 0.0, 500.0, []
    for seconds, busy, speed in spells:
        for _ in range(seconds):
            now, t = now + 1, t + speed
            pace.add_work(busy)
            pace.update(now, t)
            advice.append("".join(pace.advice(FilterSettings(max_beacons=32), 30)))
    return advice


@pytest.mark.parametrize("spell", [(60, 0.3, 1), (60, 1, 20), (60, 0.1, 0.01), (60, 0, 0)])
def test_a_light_load_or_a_log_played_at_any_speed_gets_no_advice(spell):
    assert not any(advice_each_second(spell))


def test_a_filter_that_falls_behind_says_so_until_it_has_room_again():
    advice = advice_each_second((15, 1, 0.5), (25, 0.9, 1), (25, 0.2, 1))
    assert "cannot keep up" in advice[14] and "2 times" in advice[14] and "max_beacons from 32" in advice[14]
    assert "barely keeps up" in advice[39] and not advice[-1]
