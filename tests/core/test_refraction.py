"""Refraction against closed forms, and against a search over paths."""

import math

import numpy as np
import pytest

from gkcm.core.errors import InputError
from gkcm.core.refraction import Refraction

DEPTHS = np.linspace(0, 200, 101)
THERMOCLINE = np.c_[DEPTHS, 1490 + 25 / (1 + np.exp((DEPTHS - 50) / 8)) + 0.017 * DEPTHS]
DUCT = np.array([(0, 1510), (60, 1485), (90, 1486), (200, 1505)], dtype=float)


def arc_s(straight_m, one_mps, other_mps, gradient):
    """In a constant gradient a ray is an arc of a circle."""
    return math.acosh(1 + (gradient * straight_m) ** 2 / (2 * one_mps * other_mps)) / abs(gradient)


def quickest_s(profile, flat_m, from_m, to_m):
    """Dynamic programming over paths of 24 straight legs, whose corners are on a grid of depths."""
    grid = np.arange(0, 200.1, 0.5)
    slowness = 1 / np.interp(grid, *profile.T)
    summed = np.r_[0, np.cumsum(slowness[1:] + slowness[:-1]) / 4]
    drop = grid[:, None] - grid
    mean = np.where(drop == 0, slowness, (summed[:, None] - summed) / np.where(drop == 0, 1, drop))
    legs, best = np.hypot(drop, flat_m / 24) * mean, np.where(grid == from_m, 0, np.inf)
    for _ in range(24):
        best = (best + legs).min(axis=1)
    return best[grid == to_m][0]


@pytest.mark.parametrize("gradient", [0.017, -0.05, 0.1])
@pytest.mark.parametrize("depths", [(500, 500), (500, 500.01), (480, 520), (100, 900), (900, 300)])
def test_a_constant_gradient_matches_the_arc_of_a_circle(gradient, depths):
    refraction = Refraction([(0, 1500), (1000, 1500 + 1000 * gradient)], 1480.0)
    for flat_m in (0.5, 10, 100, 700, 2000, 4000):
        straight_m = math.hypot(flat_m, depths[0] - depths[1])
        range_m = 1480 * arc_s(straight_m, *(1500 + gradient * each for each in depths), gradient)
        assert refraction.straight_m(range_m, *depths) == pytest.approx(straight_m, rel=4e-5)


def test_in_a_shadow_zone_the_sound_creeps_along_the_surface():
    refraction, gradient = Refraction([(0, 1520), (50, 1495)], 1500.0), 0.5
    to_surface_m = math.sqrt(1520**2 - 1500**2) / gradient  # from 40 m, along the arc that is level there
    up_s = arc_s(math.hypot(to_surface_m, 40), 1520, 1500, gradient)
    time_s = 2 * up_s + (3000 - 2 * to_surface_m) / 1520
    assert refraction.straight_m(1500 * time_s, 40, 40) == pytest.approx(3000, abs=0.03)


@pytest.mark.parametrize("profile", [THERMOCLINE, DUCT], ids=["thermocline", "duct"])
def test_the_first_arrival_is_the_quickest_path(profile):
    refraction = Refraction(profile, 1500.0)
    for flat_m, *depths in [(600, 70, 70), (1500, 75, 80), (3000, 75, 190), (5000, 120, 195), (1200, 5, 195)]:
        range_m = 1500 * quickest_s(profile, flat_m, *depths)
        straight_m = math.hypot(flat_m, depths[0] - depths[1])
        assert refraction.straight_m(range_m, *depths) == pytest.approx(straight_m, rel=1e-4)


@pytest.mark.parametrize("profile", [THERMOCLINE, DUCT], ids=["thermocline", "duct"])
def test_the_answer_has_no_jump_in_range_or_depth(profile):
    refraction = Refraction(profile, 1500.0)
    ranges_m = np.arange(1.0, 4000.0, 4.0)
    slopes = np.diff([refraction.straight_m(each, 70, 130) for each in ranges_m]) / 4
    assert slopes.min() > profile[:, 1].min() / 1500 and slopes.max() < profile[:, 1].max() / 1500 + 1e-3
    by_depth = [refraction.straight_m(2000, each, 130) for each in np.arange(-5, 260, 0.25)]
    assert abs(np.diff(by_depth)).max() < 0.25


def test_below_the_cast_the_speed_rises_with_the_pressure():
    range_m = 1500 * arc_s(5000, 1500, 1500 + 0.017 * 4000, 0.017)
    assert Refraction([(0, 1500), (100, 1501.7)], 1500.0).straight_m(range_m, 0, 4000) == pytest.approx(
        5000, abs=0.3
    )


def test_any_arguments_give_an_answer():
    refraction = Refraction([(5, 1530), (20, 1530)], 1500.0)
    assert refraction.straight_m(10, 0, 15) == pytest.approx(10.2)  # shorter than the depths are apart
    assert refraction.straight_m(100, -30, -30) == pytest.approx(102)
    assert refraction.straight_m(1e9, 10, 10) == pytest.approx(1.02e9)
    assert 100 < refraction.straight_m(100, -1e300, 1e300) < 115
    assert refraction.straight_m(0, 3, 3) == 0
    assert refraction.straight_m(100, math.nan, 3) == 100


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        ([], "two or more rows"),
        ([(0, 1500), (10,)], "two or more rows"),
        ([(10, 1500), (0, 1501)], "row 2 .* no deeper"),
        ([(0, 4920), (10, 4921)], "speed in row 1"),
        ([(0, 1500), (math.nan, 1500)], "depth in row 2"),
    ],
)
def test_a_bad_profile_is_refused(profile, cause):
    with pytest.raises(InputError, match=cause):
        Refraction(profile, 1500.0)
