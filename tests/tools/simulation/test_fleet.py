"""The scoring, tried on stand-ins for the filter whose faults are known."""

import copy
import functools
import math

import pytest

from gkcm.core.measurements import FilterStatus, Integrity, Position
from gkcm.tools.simulation.day import Day, score_day
from gkcm.tools.simulation.dive import ORIGIN
from gkcm.tools.simulation.fleet import Figures, score_dive
from gkcm.tools.simulation.looks import Look
from gkcm.tools.simulation.mistakes import MISTAKES
from gkcm.tools.simulation.random_dives import random_dive

SEED = 3
DIVE, DAY = random_dive(SEED)[1], Day(SEED)


def position(t, place, covariance, origin=None, integrity=Integrity.OK):
    covariance = [[*covariance[0], 0], [*covariance[1], 0], [0, 0, 1]]
    return Position(t, place.real, place.imag, 0, 0, covariance, t, 0, 0, 0, origin, integrity)


class Seer:
    """It knows the truth, and adds a set error to it."""

    def __init__(self, dive, error_m, sigma_m, integrity=Integrity.OK, origin=ORIGIN, advice=(), **told):
        self.dive, self.error_m, self.advice = dive, error_m, list(advice)
        self.rest = [[sigma_m**2, 0], [0, sigma_m**2]], origin, integrity

    def add_odometry(self, pose):
        self.t = pose.t
        return []

    def add_range(self, *_):
        return []

    add_fix = finish = add_range

    def position(self):
        return position(self.t, self.dive.truth(self.t)[0] + self.error_m, *self.rest)

    def status(self):
        return FilterStatus({}, {}, self.advice)


def test_an_error_is_measured_along_the_ellipses_own_axes():
    at = position(0, 0j, [[5, 4], [4, 5]])  # variances of 9 to the north-east and 1 across that
    assert Look.at(at, 3 + 3j).sigmas_off == pytest.approx(math.sqrt(2))
    assert Look.at(at, 3 - 3j).sigmas_off == pytest.approx(3 * math.sqrt(2))


@pytest.mark.parametrize(
    ("seer", "short"),
    [
        ((3, 2), set()),
        ((30, 2), {"misled", "covered"}),
        ((math.nan, 2), {"misled", "covered"}),
        ((1.5, 0.1), {"covered"}),
        ((30, 2, Integrity.CONFLICT), {"conflict", "covered"}),
        ((3, 50), {"caution"}),
    ],
)
def test_neither_vagueness_nor_a_needless_conflict_buys_honesty(seer, short):
    figures = Figures.of([score_dive(SEED, "survey", functools.partial(Seer, DIVE, *seer))])
    assert set(figures.shortfalls()) == short | {"tpr", "prompt"}
    assert (figures.error_m, figures.claimed_m) == pytest.approx((seer[0], seer[1] * 2**0.5), nan_ok=True)


@pytest.mark.parametrize(
    ("told", "keywords"),
    [("nothing", set()), ("survey", {"beacons"}), ("cast", {"beacons", "sound_profile"})],
)
def test_the_filter_is_told_no_more_than_was_asked(told, keywords):
    given = {}
    score_dive(SEED, told, lambda **told: given.update(told) or Seer(DIVE, 1, 1))
    assert given.keys() == keywords


@pytest.mark.parametrize(
    ("name", "seer", "faults"),
    [
        ("none", {}, []),
        ("none", {"advice": ["lower it"]}, ["needless advice"]),
        ("none", {"origin": None}, ["not right", "not placed at rest"]),
        ("frozen-receiver", {"error_m": 50}, ["misled", "not right", "cause not named"]),
        ("swapped-names", {"error_m": 50, "integrity": Integrity.CONFLICT, "advice": ["Swap them"]}, []),
    ],
)
def test_a_day_is_judged_by_what_its_mistake_leaves_possible(name, seer, faults):
    make_filter = functools.partial(Seer, DAY.dive, **{"error_m": 1, "sigma_m": 1} | seer)
    assert score_day(SEED, MISTAKES[name], make_filter).faults == faults


def test_every_mistake_changes_what_the_filter_is_given():
    def given(day):
        return day.poses, day.ranges, day.fixes, day.survey, day.frame

    spoilt, ordinary = [], copy.copy(DAY)
    ordinary.take_fixes()
    for name, mistake in MISTAKES.items():
        day = copy.copy(ordinary)
        day.poses, day.ranges, day.fixes, day.survey, _ = map(copy.copy, given(day))
        mistake.make(day)
        spoilt += [name] * (given(day) != given(ordinary))
    assert set(MISTAKES) - set(spoilt) == {"none", "none-with-fixes"}
