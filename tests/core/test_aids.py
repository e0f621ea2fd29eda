"""What a cast and bearings add to the live position."""

import cmath
import math

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.estimation.states import HEAD_TURN, SOUND_SCALE
from gkcm.core.measurements import Range
from gkcm.core.stream import RangeFilter
from support.engine import SURVEYS, THREE, error_m, filtered, sigma_m
from support.navigation import new_frame
from support.sea import dive, lawnmower, legs

GRADIENT_PER_S, SURFACE_MPS = 0.4, 1440.0


def with_bearings(log, motion, beacons, turn=0.0, wild=0.0):
    rng, headings = np.random.default_rng(0), np.cumsum([rate for _, rate in motion])

    def aimed(heard):
        azimuth = (
            cmath.phase(complex(*beacons[heard.beacon][:2]) - log.truth[int(heard.t)])
            - headings[int(heard.t)]
        )
        return replace(
            heard,
            azimuth_rad=rng.uniform(-3, 3) if rng.random() < wild else azimuth + turn + rng.normal(0, 0.03),
        )

    return [aimed(each) if isinstance(each, Range) else each for each in log.inputs]


def test_bearings_place_a_vehicle_at_rest_beside_one_beacon():
    motion, one = legs((120, 0, 0)), {"a": THREE["a"]}
    log = dive(motion, one, outliers=0.1, depth=lambda t: 0.0, odometry=new_frame(0, 60 + 0j))
    aided, plain = (
        filtered(each, beacons=SURVEYS)[0] for each in (with_bearings(log, motion, one), log.inputs)
    )
    assert error_m(aided, log) < 0.4 * error_m(plain, log) and error_m(aided, log) < 2 * sigma_m(aided)


def test_a_wild_bearing_costs_no_range_and_the_mounting_is_learnt():
    motion = lawnmower(2)
    log = dive(motion, THREE, outliers=0.0, depth=lambda t: 0.0)
    range_filter, verdicts = filtered(with_bearings(log, motion, THREE, turn=0.08, wild=0.2), beacons=SURVEYS)
    assert sum(each.verdict == "accepted" for each in verdicts) >= 0.99 * len(log.true)
    assert range_filter.belief().vehicle()[HEAD_TURN] == pytest.approx(-0.08, abs=0.02)


def test_a_cast_straightens_ranges_whose_rays_are_arcs():
    """In a constant gradient g, the time between depths of speeds a and b is acosh(1 + (g r)^2 / 2ab) / g."""
    depth_m, profile = 90.0, [(0.0, SURFACE_MPS), (200.0, SURFACE_MPS + 200 * GRADIENT_PER_S)]
    log = dive(lawnmower(1, 60), THREE, outliers=0.0, sigma_m=0.2, depth=lambda t: depth_m)

    def bent(heard):
        speeds = (SURFACE_MPS + GRADIENT_PER_S * depth_m) * (
            SURFACE_MPS + GRADIENT_PER_S * THREE[heard.beacon][2]
        )
        seconds = math.acosh(1 + (GRADIENT_PER_S * heard.range_m) ** 2 / (2 * speeds)) / GRADIENT_PER_S
        return replace(heard, range_m=1520 * seconds)

    inputs = [bent(each) if isinstance(each, Range) else each for each in log.inputs]
    range_filter, verdicts = filtered(inputs, beacons=SURVEYS, sound_profile=profile, sound_speed_mps=1520.0)
    assert abs(range_filter.belief().vehicle()[SOUND_SCALE]) < 1e-3 and error_m(range_filter, log) < 1.5
    assert {each.range_m for each in verdicts} == {each.range_m for each in inputs if isinstance(each, Range)}
    with pytest.raises(InputError, match="other settings"):
        RangeFilter(beacons=SURVEYS).restore(range_filter.snapshot())
