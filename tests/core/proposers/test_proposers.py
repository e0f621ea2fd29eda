"""Each proposer finds what it is for with the others switched off, and without it that is not found."""

import math
import re

import pytest
from msgspec.structs import replace

from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Odometry, Range
from gkcm.core.settings import BeaconSettings
from support.engine import NO_PROPOSERS, SURVEYS, THREE, error_m, filtered
from support.navigation import new_frame
from support.sea import dive, lawnmower, legs

HOME = Origin(-33.9, 151.3)


def only(**tuning):
    return NO_PROPOSERS | tuning


@pytest.mark.parametrize(
    ("tuning", "least"), [(only(beacon_vertices=24), 0.95), (only(samples_triples=True), 0.95), (only(), 0)]
)
def test_the_hypergraph_and_sampling_each_find_unsurveyed_beacons(tuning, least):
    kept = true = 0
    for seed in range(2):
        log = dive(lawnmower(2), seed=seed)
        accepted = [each.id for each in filtered(log.inputs, tuning)[1] if each.verdict == "accepted"]
        assert all(log.true[id] for id in accepted)
        kept, true = kept + len(accepted), true + sum(log.true)
    assert kept >= least * true and bool(kept) == bool(least)


@pytest.mark.parametrize(("tuning", "placed"), [(only(vehicle_vertices=18), 4), (only(), 0)])
def test_cliques_across_surveys_place_a_vehicle_at_rest_within_eight_cycles(tuning, placed):
    known = {name: surveyed(*place) for name, place in THREE.items()}
    found = 0
    for seed in range(4):
        log = dive(legs((32, 0, 0)), THREE, seed=seed, outliers=0.2, depth=lambda t: 0.0)
        position = filtered(log.inputs, tuning, beacons=known)[0].position()
        found += (
            bool(position.origin)
            and math.hypot(*HOME.to_xy(*position.origin.to_lat_lon(position.x, position.y))) < 10
        )
    assert found == placed


def surveyed(x, y, depth_m):
    lat, lon = HOME.to_lat_lon(x, y)
    return BeaconSettings(depth_m=depth_m, lat=lat, lon=lon, sigma_m=1.0)


def spoiled(kind, change):
    return lambda each: change(each) if isinstance(each, kind) else each


MISTAKES = {
    "turned 1(19|20|21) degrees": spoiled(Odometry, new_frame(0, 0j, math.radians(120))),
    "mirror image": spoiled(
        Odometry, lambda pose: replace(pose, x=pose.y, y=pose.x, yaw=math.pi / 2 - pose.yaw)
    ),
    "[+]1(4.|5.) m off": spoiled(Range, lambda heard: replace(heard, range_m=heard.range_m + 150)),
    "depth's sign": spoiled(Odometry, lambda pose: replace(pose, depth=-pose.depth)),
    "(b and c|c and b) fit the ranges only when swapped": spoiled(
        Range, lambda heard: replace(heard, beacon={"b": "c", "c": "b"}.get(heard.beacon, "a"))
    ),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_the_fit_of_mistakes_names_each_and_finds_the_vehicle(words):
    log = dive(lawnmower(3, 80), THREE, outliers=0.2, sigma_m=0.5, depth=lambda t: min(0.5 * t, 100.0))
    range_filter, _ = filtered(map(MISTAKES[words], log.inputs), only(setup_ranges=48), beacons=SURVEYS)
    (advice,) = range_filter.status().advice
    assert re.search(words, advice) and error_m(range_filter, log) < 5
    is_ambiguous = "mirror" in words or "swapped" in words
    assert range_filter.position().integrity == ("conflict" if is_ambiguous else "ok")


def test_swapped_names_take_over_from_the_mirror_image_that_fitted_them_at_first():
    swap, named = MISTAKES["(b and c|c and b) fit the ranges only when swapped"], 0
    for seed in range(8):
        log = dive(
            lawnmower(3, 80), THREE, seed=seed, outliers=0.2, sigma_m=0.5, depth=lambda t: min(0.5 * t, 100.0)
        )
        range_filter, _ = filtered(map(swap, log.inputs), only(setup_ranges=48), beacons=SURVEYS)
        named += "when swapped" in range_filter.status().advice[0] and error_m(range_filter, log) < 5
    assert named >= 7


@pytest.mark.parametrize(
    ("late_m", "words"),
    [
        ({"a": -20, "b": -20, "c": -20}, "every range is -(1[7-9]|2[0-3]) m"),
        ({"b": 60}, "b are [+](5[6-9]|6[0-4]) m"),
    ],
)
def test_the_audit_names_an_error_in_the_turnarounds(late_m, words):
    """The vehicle passes all sides of beacon b. From one side, its delay would look like a wrong survey."""
    delayed = spoiled(
        Range, lambda heard: replace(heard, range_m=heard.range_m + late_m.get(heard.beacon, 0))
    )
    beacons, named = THREE | {"b": (110.0, 60.0, 60.0)}, 0
    known = {name: BeaconSettings(x=x, y=y, depth_m=depth_m) for name, (x, y, depth_m) in beacons.items()}
    for seed in range(6):
        log = dive(lawnmower(4), beacons, seed=seed, outliers=0.2, sigma_m=0.5, depth=lambda t: 30.0)
        range_filter, _ = filtered(map(delayed, log.inputs), only(audit_ranges=48), beacons=known)
        advice = " ".join(range_filter.status().advice)
        named += bool(re.search(words, advice)) and error_m(range_filter, log) < 5
    assert named >= 5


def test_the_descent_shows_a_depth_of_the_wrong_sign_without_the_fit_of_mistakes():
    for seed in range(3):
        log = dive(lawnmower(3, 80), THREE, seed=seed, outliers=0.2, depth=lambda t: min(0.5 * t, 100.0))
        range_filter, _ = filtered(map(MISTAKES["depth's sign"], log.inputs), only(), beacons=SURVEYS)
        (advice,) = range_filter.status().advice
        assert "depth's sign" in advice and error_m(range_filter, log) < 5
