import math
import re

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.measurements import Odometry
from gkcm.tools.logs import Input
from support.boat import OFFSET, TRANSPONDERS, misses, solved, survey
from support.sea import legs


def figures(solution, words):
    """The numbers in the one finding that has these words."""
    (line,) = (each for each in solution.findings if words in each)
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", line)]


def test_the_sigmas_are_honest_and_the_track_is_the_receivers():
    logs = [survey(seed=seed) for seed in range(3)]
    solutions = [solved(log) for log in logs]
    errors_m, squares = np.concatenate([misses(each) for each in solutions]).T
    assert len(errors_m) == 6 and errors_m.max() < 2 and 0.2 < squares.mean() < 4
    assert solutions[0].track[:, 1:3].tolist() == [[pose.x, pose.y] for pose in logs[0].odometry]
    assert not any(each.advice for each in solutions)


@pytest.mark.parametrize("has_heading", [True, False])
def test_rtk_gives_the_offset_and_a_forgotten_turnaround(has_heading):
    log = survey(sigma_m=0.02, delays_m=dict.fromkeys(TRANSPONDERS, 37.5), has_heading=has_heading)
    solution = solved(log, 0.02)
    assert [each.name for each in solution.beacons] == ["a", "b"] and misses(solution)[:, 0].max() < 0.4
    assert max(each.sigma_m for each in solution.beacons) < 0.3
    assert figures(solution, "aft of")[0] == pytest.approx(-OFFSET.real, abs=0.3)
    assert figures(solution, "to starboard of")[0] == pytest.approx(-OFFSET.imag, abs=0.3)
    assert figures(solution, "turnaround")[0] == pytest.approx(50, abs=1)
    assert len(solution.residuals_m) > 0.8 * len(log.ranges)


def test_turnarounds_that_differ_are_given_for_each_beacon():
    solution = solved(survey(sigma_m=0.02, delays_m={"a": 15, "b": 75}), 0.02)
    assert [figures(solution, f"'{name}'")[0] for name in "ab"] == pytest.approx([20, 100], abs=3)
    assert misses(solution)[:, 0].max() < 1


@pytest.mark.parametrize(
    "has_fix", [lambda t: t % 15 == 0, lambda t: not 120 < t < 200], ids=["sparse", "gap"]
)
def test_a_track_may_be_sparse_or_have_a_gap(has_fix):
    errors_m, squares = misses(solved(survey(sigma_m=0.02, has_fix=has_fix, has_heading=False), 0.02)).T
    assert len(errors_m) == 2 and errors_m.max() < 1 and squares.max() < 12


def test_wild_fixes_are_left_out_of_the_track():
    log, wild_t = survey(), {0, 100, 300, 301, 302, 303}
    log.inputs = [
        Input(replace(each, x=each.x + 150) if isinstance(each, Odometry) and each.t in wild_t else each, id)
        for each, id in log.inputs
    ]
    solution = solved(log)
    assert set(range(510)) - set(solution.track[:, 0]) == wild_t and misses(solution)[:, 0].max() < 2


def test_a_circle_hides_the_turnaround_and_the_depths_sigma_allows_for_that():
    centre = {"a": (0.0, 400 / math.pi, 80.0)}
    solution = solved(survey(legs((400, 2, math.tau)), centre, sigma_m=0.02, delays_m={"a": 15}), 0.02)
    (beacon,) = solution.beacons
    assert (
        misses(solution, centre)[0, 0] < 0.3 and 10 < beacon.depth - 80 < 2 * beacon.covariance[2, 2] ** 0.5
    )
    assert figures(solution, "do not show the turnaround") == pytest.approx([20], abs=2)


@pytest.mark.parametrize(
    ("motion", "place", "advice"),
    [
        (
            legs((400, 2, 0)),
            (200, 300, 80),
            "leg of about .* m towards the (north|south) or the (north|south)$",
        ),
        (legs((400, 1, math.tau)), (-220, 280, 80), "poorly: range it next from .* m to its north-west$"),
    ],
)
def test_the_advice_says_where_to_run_next(motion, place, advice):
    (said,) = solved(survey(motion, {"a": place})).advice
    assert re.search(advice, said)


def test_a_boat_at_rest_is_told_why_its_beacon_is_missing():
    solution = solved(survey(legs((100, 0, 0)), {"a": TRANSPONDERS["a"]}))
    assert list(solution.left_out) == ["a"] and not solution.beacons
