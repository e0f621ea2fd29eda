"""The batch solution with bearings, with a cast, and with a turnaround that nobody gave."""

import math
import re

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.measurements import Range
from gkcm.core.settings import BeaconSettings
from gkcm.tools.solution.result import aligned, rms
from support.navigation import BEACONS, clean_dive, distance_errors, solved
from support.sea import lawnmower, legs


def with_ranges(dive, change):
    """`change` takes a range and the true offset from the vehicle to its beacon, in x + iy."""
    places = {name: complex(x, y) for name, (x, y, _) in BEACONS.items()}
    dive.inputs = [
        change(each, places[each.beacon] - dive.truth[round(each.t)]) if isinstance(each, Range) else each
        for each in dive.inputs
    ]
    return dive


def test_bearings_place_a_beacon_from_a_straight_leg_and_a_wild_one_keeps_its_range():
    rng = np.random.default_rng(0)

    def heard(each, offset):
        error = rng.uniform(0, math.tau) if rng.random() < 0.15 else math.radians(rng.normal(4, 1))
        return replace(each, azimuth_rad=np.angle(offset) + error)

    dive = with_ranges(clean_dive(legs((300, 1.5, 0)), {"b": BEACONS["b"]}, ping_s=2), heard)
    solution = solved(dive, beacons={"b": BeaconSettings(depth_m=0)})
    (beacon,) = solution.beacons
    assert math.dist(beacon[1:3], BEACONS["b"][:2]) < min(beacon.sigma_m, 5) and beacon.ranges == 150
    said = re.search(
        r"noise of (\S+) degrees, and read (\S+) degrees too far anticlockwise", solution.findings[-1]
    )
    assert float(said[1]) == pytest.approx(1, abs=0.3) and float(said[2]) == pytest.approx(4, abs=0.6)


def test_a_cast_corrects_the_ranges_as_the_closed_form_for_a_constant_gradient_says():
    """The gradient is steep and the vehicle changes its depth, because the paths' own scales would else
    absorb the refraction even with no cast."""
    gradient, surface_mps, depths_m = 1.0, 1380.0, {"a": 20.0, "b": 110.0, "c": 200.0}

    def own_m(t):
        return 150 + 40 * math.sin(t / 30)

    def heard(each, offset):
        own, theirs = (surface_mps + gradient * depth_m for depth_m in (own_m(each.t), depths_m[each.beacon]))
        slant_m = math.hypot(abs(offset), depths_m[each.beacon] - own_m(each.t))
        time_s = math.acosh(1 + (gradient * slant_m) ** 2 / (2 * own * theirs)) / gradient
        return replace(each, range_m=each.range_m - slant_m + 1500 * time_s)

    places = {name: (x, y, depths_m[name]) for name, (x, y, _) in BEACONS.items()}
    dive = with_ranges(clean_dive(lawnmower(2, 100), places, depth=own_m, sigma_m=0.1), heard)
    known = {
        name: BeaconSettings(x=x, y=y, depth_m=depths_m[name], sigma_m=0.1)
        for name, (x, y, _) in BEACONS.items()
    }
    cast = ((0.0, surface_mps), (300.0, surface_mps + 300 * gradient))
    plain, corrected = (solved(dive, beacons=known, sound_profile=each) for each in (None, cast))
    errors_m = [rms(each.track[:, 1] + 1j * each.track[:, 2] - dive.truth) for each in (plain, corrected)]
    assert errors_m[1] < min(0.2, errors_m[0] / 3)
    speed_mps, sigma_mps = corrected.sound_speed_mps
    assert abs(speed_mps - 1500) < 2 * sigma_mps < 10


def test_a_forgotten_turnaround_moves_no_beacon():
    dive = with_ranges(clean_dive(sigma_m=0.3), lambda each, _: replace(each, range_m=each.range_m + 37.5))
    solution = solved(dive, beacons=dict.fromkeys(BEACONS, BeaconSettings(depth_m=0)))
    assert len(solution.beacons) == 3 and not solution.notes
    assert distance_errors({each.name: each[1:3] for each in solution.beacons}, BEACONS).max() < 3
    assert float(re.search(r"a turnaround of (\S+) ms", solution.findings[1])[1]) == pytest.approx(50, abs=3)


def test_paths_that_bend_round_obstacles_do_not_stretch_the_track():
    factors, errors_m = dict(zip(BEACONS, (1.25, 1.1, 1.0, 1.18), strict=False)), []
    for seed in range(3):
        dive = clean_dive(sigma_m=0.3, seed=seed)
        with_ranges(dive, lambda each, _: replace(each, range_m=each.range_m * factors[each.beacon]))
        track = solved(dive).track
        errors_m.append(rms(aligned(track[:, 1] + 1j * track[:, 2], np.array(dive.truth)) - dive.truth))
    assert max(errors_m) < 2, errors_m
