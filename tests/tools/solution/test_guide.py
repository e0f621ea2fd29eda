"""The batch solution follows the filter where that has found a mistake in the set-up."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.core.settings import BeaconSettings
from support.navigation import BEACONS, clean_dive, solved
from support.sea import lawnmower

DEEP = {name: (x, y, 90.0) for name, (x, y, _) in BEACONS.items()}
SURVEYS = {
    name: BeaconSettings(x=x, y=y, depth_m=depth_m, sigma_m=0.5) for name, (x, y, depth_m) in DEEP.items()
}


def dive_with(odometry=lambda pose: pose):
    return clean_dive(lawnmower(3, 80), DEEP, depth=lambda t: 40 + t / 20, sigma_m=0.3, odometry=odometry)


def worst_m(solution, dive):
    return np.max(abs(solution.track[:, 1] + 1j * solution.track[:, 2] - dive.truth))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda pose: replace(pose, x=pose.y, y=pose.x, yaw=math.pi / 2 - pose.yaw),
        lambda pose: replace(pose, depth=-pose.depth),
    ],
    ids=["north-east-down", "depth upwards"],
)
def test_odometry_in_the_wrong_axes_still_gives_the_true_track(spoil):
    dive = dive_with(spoil)
    assert worst_m(solved(dive, beacons=SURVEYS), dive) < 2


def test_surveyed_depths_in_feet_still_give_the_true_track():
    dive = dive_with()
    in_feet = {name: replace(each, depth_m=each.depth_m / 0.3048) for name, each in SURVEYS.items()}
    assert worst_m(solved(dive, beacons=in_feet), dive) < 2


@pytest.mark.parametrize("factor", [1.06, 2.0])
def test_ranges_with_one_wrong_factor_still_give_the_true_track(factor):
    dive = dive_with()
    dive.inputs = [
        replace(each, range_m=factor * each.range_m) if isinstance(each, Range) else each
        for each in dive.inputs
    ]
    assert worst_m(solved(dive, beacons=SURVEYS), dive) < 2


def test_swapped_names_give_the_true_track_or_a_warning():
    dive = dive_with()
    solution = solved(dive, beacons=SURVEYS | {"a": SURVEYS["b"], "b": SURVEYS["a"]})
    assert worst_m(solution, dive) < 2 or "in conflict" in solution.notes[-1]
    assert len(solution.beacons) == 3 and len(solution.residuals_m) == len(dive.ranges)


def test_a_frozen_receiver_is_one_fault_however_many_fixes_it_sends():
    dive = dive_with()
    places = [dive.truth[min(round(each.t), 60)] for each in dive.inputs if isinstance(each, Odometry)]
    dive.inputs += [Fix(float(t), x=place.real, y=place.imag) for t, place in enumerate(places)]
    dive.inputs.sort(key=lambda each: each.t)
    solution = solved(dive, beacons=SURVEYS)
    assert worst_m(solution, dive) < 3 and "wild fixes" in solution.notes[-1]
