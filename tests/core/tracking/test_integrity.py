"""When the position is ok, unchecked or in conflict, and what the advice then says."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix, Range
from gkcm.core.settings import BeaconSettings, FilterSettings
from support.engine import NO_PROPOSERS, SURVEYS, THREE, error_m, filtered
from support.sea import dive, lawnmower

HOME = Origin(41.5, -70.7)


@pytest.fixture(scope="module")
def log():
    return dive(lawnmower(2, 80), THREE, outliers=0.1, depth=lambda t: 0.0)


def without(log, is_lost):
    return [each for each in log.inputs if not (isinstance(each, Range) and is_lost(each))]


def fixes(log, times, error=0j):
    noise = np.random.default_rng(0).normal(0, 1, (len(log.truth), 2)) @ [1, 1j]
    places = {t: log.truth[t] + noise[t] + error for t in times}
    return [Fix(float(t), *HOME.to_lat_lon(place.real, place.imag)) for t, place in places.items()]


def on_earth(lon_sign=1):
    places = {name: HOME.to_lat_lon(each.x, each.y) for name, each in SURVEYS.items()}
    return {
        name: BeaconSettings(depth_m=THREE[name][2], lat=lat, lon=lon_sign * lon)
        for name, (lat, lon) in places.items()
    }


def miss_on_earth_m(range_filter, log):
    position = range_filter.position()
    return abs(complex(*HOME.to_xy(*position.origin.to_lat_lon(position.x, position.y))) - log.truth[-1])


@pytest.mark.parametrize(
    ("is_lost", "expected"),
    [
        (lambda heard: False, "ok"),
        (lambda heard: True, "unchecked"),
        (lambda heard: heard.beacon != "a", "unchecked"),
        (lambda heard: heard.t > 120, "unchecked"),
    ],
)
def test_it_takes_two_sources_that_are_heard_now_to_check_the_position(log, is_lost, expected):
    range_filter, _ = filtered(without(log, is_lost), beacons=SURVEYS)
    assert (range_filter.position().integrity, range_filter.status().advice) == (expected, [])


def test_ranges_that_fit_nothing_are_a_conflict(log):
    factors = dict(zip(SURVEYS, (0.3, 0.5, 0.15), strict=True))  # No one unit explains these.
    spoilt = [
        replace(each, range_m=each.range_m * factors[each.beacon]) if isinstance(each, Range) else each
        for each in log.inputs
    ]
    range_filter, _ = filtered(spoilt, beacons=SURVEYS)
    assert range_filter.position().integrity == "conflict" and "[beacons]" in " ".join(
        range_filter.status().advice
    )


@pytest.mark.parametrize(
    ("off_m", "expected"),
    [
        ({"a": -90, "b": 90, "c": 90}, "conflict"),
        (dict.fromkeys("abc", 90), "ok"),
        (dict.fromkeys("abc", -90), "ok"),
    ],
    ids=["displaced", "shadow", "burst"],
)
def test_five_cycles_of_misses_are_a_conflict_only_if_they_fall_on_both_sides(log, off_m, expected):
    spoilt = [
        replace(each, range_m=each.range_m + off_m[each.beacon])
        if isinstance(each, Range) and each.t >= 220
        else each
        for each in log.inputs
    ]
    assert filtered(spoilt, NO_PROPOSERS, beacons=SURVEYS)[0].position().integrity == expected


def test_fixes_that_never_agree_with_the_surveys_are_a_conflict_and_those_that_once_did_are_outvoted(log):
    never, _ = filtered(log.inputs + fixes(log, range(60), 150), beacons=on_earth())
    assert never.position().integrity == "conflict" and "datum" in never.status().advice[0]
    once, _ = filtered(
        log.inputs + fixes(log, range(60)) + fixes(log, range(60, 200), 150), beacons=on_earth()
    )
    assert once.position().integrity == "ok" and "receiver" in once.status().advice[0]
    assert miss_on_earth_m(once, log) < 5


def test_a_first_fix_on_the_wrong_side_of_the_earth_does_not_fix_the_origin(log):
    range_filter, _ = filtered(
        [*without(log, lambda heard: True), Fix(0.0, 0.0, 0.0), *fixes(log, range(2, 240))]
    )
    assert miss_on_earth_m(range_filter, log) < 5


def test_one_survey_on_the_wrong_side_of_the_earth_is_left_out_and_named(log):
    known = on_earth() | {"a": on_earth(-1)["a"]}
    range_filter, _ = filtered(log.inputs + fixes(log, range(60)), beacons=known)
    assert miss_on_earth_m(range_filter, log) < 5
    assert range_filter.status().advice == [
        "the survey of beacon a is over 200 km away, and is not used: check its lat and lon"
    ]


def test_a_lost_start_places_nothing_until_the_surveys_do(log):
    range_filter, _ = filtered([], beacons=SURVEYS)
    range_filter.lose_start()
    frames = []
    for each in log.inputs[170:]:
        range_filter.add_range(each) if isinstance(each, Range) else range_filter.add_odometry(
            replace(each, x=each.x - 700)
        )
        if (position := range_filter.position()) and position.frame >= 0:
            assert error_m(range_filter, log) < 5 * math.sqrt(
                position.covariance[0][0] + position.covariance[1][1]
            )
        frames.append(position and position.frame)
    assert next(filter(None, frames)) < 0 <= frames[60] and error_m(range_filter, log) < 5


def test_the_advice_names_max_beacons_only_while_live_ones_are_refused(log):
    range_filter, _ = filtered(log.inputs, settings=FilterSettings(max_beacons=2), beacons=SURVEYS)
    assert "max_beacons" in range_filter.status().advice[-1]


@pytest.mark.parametrize(("sigma_m", "is_moving", "words"), [(0.02, False, ["lower"]), (1.0, True, [])])
def test_a_noise_is_called_too_wide_only_if_it_is(sigma_m, is_moving, words):
    """A moving source that is said to be 10 m off makes every prediction vague."""
    source = {"ship": lambda t: (150 + is_moving * 0.5 * t, 200.0, 0.0)}
    log = dive(lawnmower(3), source, outliers=0.0, sigma_m=sigma_m, ping_s=1, reports=is_moving)
    inputs = [
        replace(each, source_sigma_m=10.0) if is_moving and isinstance(each, Range) else each
        for each in log.inputs
    ]
    advice = filtered(inputs, range_sigma_m=1.0 if is_moving else 3.0)[0].status().advice
    assert [each.split(": ")[1].split()[0] for each in advice] == words
