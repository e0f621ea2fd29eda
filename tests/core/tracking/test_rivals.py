"""An edit is tried on the window, weighed by its prior odds and the likelihood, and kept until that settles
it."""

import math

import numpy as np
import pytest

from gkcm.core.settings import FrameSettings
from gkcm.core.tracking.edits import Birth, Doubt, Restart
from gkcm.core.tracking.rows import FROM_LOOSE_SURVEY, SWAPPED, Edit
from support.engine import NO_PROPOSERS, SURVEYS, THREE, error_m, filtered, sigma_m
from support.navigation import new_frame
from support.sea import dive, feed, lawnmower, legs


def stuck(log, until_t, beacons=SURVEYS):
    """A filter with no proposers, which cannot change its mind by itself."""
    range_filter, _ = filtered(
        [each for each in log.inputs if each.t < until_t], NO_PROPOSERS, beacons=beacons
    )
    return range_filter, range_filter._tracker.rivals


def restart(place, **edit):
    """At the first range. The beam counts from the odometry's first pose."""
    return Restart(Doubt.VEHICLE_ELSEWHERE, 1, Edit(vehicle=place, vehicle_var=25.0, **edit))


def test_the_right_place_wins_and_a_wrong_one_is_dropped():
    log = dive(lawnmower(1), THREE, outliers=0.2, depth=lambda t: 0.0, odometry=new_frame(0, 2000j))
    range_filter, rivals = stuck(log, 100)
    first = rivals.leader
    assert error_m(range_filter, log) > 50
    for place in (300 + 0j, -2000j):
        rivals.try_out(restart(place))
    rivals.catch_up(fully=True)
    right = rivals.explanations[-1]
    assert rivals.leader is first and rivals.settle()
    assert rivals.explanations == [right] and error_m(range_filter, log) < 5


def test_a_doubt_costs_its_prior_odds_and_leaves_the_leader_alone():
    _, rivals = stuck(dive(lawnmower(1), THREE, depth=lambda t: 0.0), 60)
    before, edits = rivals.leader.evidence, rivals.leader.edits.tobytes()
    rivals.try_out(restart(0j))
    rivals.try_out(restart(0j, mistakes=SWAPPED))
    rivals.catch_up(fully=True)
    _, plain, swapped = rivals.explanations
    assert plain.evidence - swapped.evidence == pytest.approx(Doubt.NAMES_SWAPPED.nats)
    assert (rivals.leader.evidence, rivals.leader.edits.tobytes()) == (before, edits)


def test_the_evidence_of_one_range_is_its_density():
    """Against a sum over the ranges that might have come, which must be a probability."""
    log, total = dive(lawnmower(1), THREE, outliers=0.0, depth=lambda t: 0.0), 0.0
    _, rivals = stuck(log, 100)
    heard, index, own = rivals.window.rows["range_m"], len(rivals.window) - 1, rivals.leader
    offs_m = np.sinh(np.linspace(-6, 7.5, 300)) / 2
    own.rewind(index)
    before, true_m = own.evidence, heard[index]
    for off_m, width_m in zip(offs_m, np.gradient(offs_m), strict=True):
        heard[index] = true_m + off_m
        own.rewind(index)
        own.take(1)
        total += math.exp(own.evidence - before) * width_m
    assert 0.8 < total < 1.05


def test_the_covariance_covers_a_rival_that_the_ranges_cannot_rule_out():
    """At rest, two beacons fit the vehicle's mirror image as well, and a vague start does not tell."""
    log = dive(legs((60, 0, 0)), {name: THREE[name] for name in "ab"}, outliers=0.0, depth=lambda t: 0.0)
    range_filter, _ = filtered(log.inputs, beacons=SURVEYS, frame=FrameSettings(start_sigma_m=2000.0))
    places = [
        complex(*each.beam.means[each.beam.progress["leader"][0], :2])
        for each, _ in range_filter._tracker.rivals.weights()
    ]
    a, b = (complex(*THREE[name][:2]) for name in "ab")
    mirrored = a + ((0 - a) / (b - a)).conjugate() * (b - a)
    assert sorted(map(abs, places)) == pytest.approx([0, abs(mirrored)], abs=15)
    assert (
        error_m(range_filter, log) < 3 * sigma_m(range_filter) and sigma_m(range_filter) > abs(mirrored) / 5
    )


def test_a_rival_that_explains_nothing_more_is_dropped_after_its_trial():
    log = dive(lawnmower(2), THREE, outliers=0.1, depth=lambda t: 0.0)
    range_filter, rivals = stuck(log, 100)
    own, leader = rivals.window.of(range_filter._tracker.beacons["a"].number), rivals.leader
    loose = Edit(birth=FROM_LOOSE_SURVEY, slot=0, place=complex(*THREE["a"][:2]), place_var=900.0)
    rivals.try_out(Birth(Doubt.LOOSE_SURVEY, own[0], loose, own))
    feed(range_filter, [each for each in log.inputs if 100 <= each.t < 110])
    assert len(rivals.explanations) == 2
    feed(range_filter, [each for each in log.inputs if each.t >= 110])
    assert rivals.explanations == [leader]
