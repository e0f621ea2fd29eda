"""Which beacon gives way when the table is full."""

from gkcm.core.tracking.beacon import Beacon, Life, weakest


def heard(name, count, last_t, life=Life.TRACKING):
    """Every ten seconds."""
    return Beacon(name, 0, last_t - 10.0 * (count - 1), last_t, life, heard=count)


def test_a_track_that_is_heard_or_only_shaded_keeps_its_place():
    assert weakest([heard("a", 50, 1000.0), heard("b", 50, 800.0)], 1000.0, 0) is None


def test_the_longest_silent_goes_first_and_before_a_newcomer_that_has_no_track_yet():
    beacons = [heard("new", 1, 1995.0, Life.SEARCHING), heard("old", 50, 1400.0), heard("older", 50, 1200.0)]
    assert weakest(beacons, 2000.0, 0).name == "older"


def test_a_name_that_was_heard_once_goes_before_one_that_is_still_sought():
    beacons = [heard("sought", 9, 2000.0, Life.SEARCHING), heard("once", 1, 1999.0, Life.SEARCHING)]
    assert weakest(beacons, 2000.0, 0).name == "once"
