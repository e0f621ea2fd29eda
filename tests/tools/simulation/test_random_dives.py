import math
import statistics

import numpy as np
import pytest

from gkcm.tools.simulation import acoustics
from gkcm.tools.simulation.random_dives import cast_of, random_dive, survey_of

DIVES = [random_dive(seed)[1] for seed in range(12)]


def test_every_dive_is_worth_filtering_and_the_fleet_is_varied():
    for dive in DIVES:
        assert sum(ping.is_true for ping in dive.pings) > 100 and any(ping.is_false for ping in dive.pings)
    assert {1, 3, 6} <= {len(dive.mission.beacons) for dive in DIVES}
    assert {dive.mission.vehicle.dvl_range_m is None for dive in DIVES} == {False, True}


def test_bearings_come_with_the_very_same_dive():
    _, with_bearings = random_dive(3, bearings=True)
    assert with_bearings.poses == DIVES[3].poses and with_bearings.pings == DIVES[3].pings
    assert all(heard.azimuth_rad is not None for heard in with_bearings.ranges)


def test_a_survey_is_as_wrong_as_it_says():
    sigmas_off = [
        abs(complex(surveyed.x, surveyed.y) - dive.mission.beacons[name].place) / surveyed.sigma_m
        for dive in DIVES
        for name, surveyed in survey_of(dive).items()
        if not dive.mission.beacons[name].watch_circle_m
    ]
    assert statistics.fmean(sigmas_off) == pytest.approx(math.sqrt(math.pi / 2), abs=0.35)


def test_a_cast_reaches_the_seabed_and_is_a_little_out_of_date():
    errors_mps = []
    for dive in DIVES:
        depths_m, speeds_mps = np.transpose(cast_of(dive))
        assert (depths_m[0], depths_m[-1]) == (0, dive.mission.water.depth_m)
        errors_mps.append(speeds_mps - acoustics.sound_speeds_mps(dive.mission.water, depths_m))
    assert 0.2 < np.abs(errors_mps).mean() < 1.5
