"""Live data association: ranges that name no beacon."""

from collections import Counter

import pytest
from msgspec.structs import replace

from gkcm.core.measurements import Odometry
from gkcm.core.settings import FilterSettings
from gkcm.core.stream import RangeFilter
from gkcm.tools.bench.association import tally
from gkcm.tools.bench.gnc import robust_fit
from gkcm.tools.bench.outliers import inject, stream
from gkcm.tools.logs import read_log
from support.sea import BEACONS, Result, dive, lawnmower

THREE = {**BEACONS, "west": (-250.0, 120.0, 0.0)}


def associate(log, count):
    """The result, the share of the true ranges given to the right beacon, and the share of wrong accepts.
    A found beacon stands for the real one from which it has most ranges, over the whole dive."""
    result, ranges = Result(log, RangeFilter(FilterSettings(unlabelled=count))), log.ranges
    pairs = Counter((each.beacon, ranges[id].beacon) for id, each in result.accepted.items() if log.true[id])
    meant = {}
    for (found, real), _ in pairs.most_common():
        if found not in meant and real not in meant.values():
            meant[found] = real
    right = sum(pairs[pair] for pair in meant.items())
    return result, right / sum(log.true), 1 - right / len(result.accepted)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("count", [3, "auto"])
def test_three_beacons_are_told_apart_and_keep_their_names(seed, count):
    result, kept, wrong = associate(dive(lawnmower(8), THREE, seed=seed, outliers=0.2), count)
    assert kept >= 0.9 and wrong < 0.01
    assert {each.beacon for each in result.accepted.values()} == {"B1", "B2", "B3"}


def test_asking_for_too_many_beacons_invents_none():
    result, kept, wrong = associate(dive(lawnmower(8), outliers=0.2), 4)
    assert kept >= 0.9 and wrong < 0.01
    assert len({each.beacon for each in result.accepted.values()}) == 2


def test_a_beacon_that_starts_late_gets_a_name_of_its_own():
    beacons = {**BEACONS, "west": lambda t: THREE["west"] if t > 600 else None}
    _, kept, wrong = associate(dive(lawnmower(8), beacons, outliers=0.2), "auto")
    assert kept >= 0.9 and wrong < 0.01


def test_a_beacon_that_is_lost_in_a_long_silence_gets_its_own_name_back():
    beacons = {**BEACONS, "west": lambda t: None if 400 < t < 1900 else THREE["west"]}
    result, kept, wrong = associate(dive(lawnmower(14), beacons, outliers=0.2), "auto")
    assert kept >= 0.9 and wrong < 0.01
    assert len({each.beacon for each in result.accepted.values()}) == 3


def test_beacons_are_found_again_after_an_odometry_reset():
    log = dive(lawnmower(8), outliers=0.2)
    log.inputs = [
        replace(each, epoch=int(each.t > 700)) if isinstance(each, Odometry) else each for each in log.inputs
    ]
    result = Result(log, RangeFilter(FilterSettings(unlabelled=2)))
    # A few outliers happen to fit the other beacon.
    assert len(result.false_accepts) < 0.01 * len(result.accepted)
    assert result.kept(start=700) >= 0.9


@pytest.mark.parametrize("name", ["goats_14", "plaza2"])
def test_the_beacons_of_a_real_log_are_counted_and_told_apart(shared, name):
    """On GOATS the odometry slips, so that a beacon is lost and found again tens of metres from its track."""
    log = read_log(shared / "data" / f"{name}.pyfg")
    case = inject(log, "paper", 0.2, 0, robust_fit(log))
    verdicts = stream(case.log, FilterSettings(unlabelled="auto"))
    score = tally(case, {each.id: each.beacon for each in verdicts if each.verdict == "accepted"})
    assert score.counted_right
    assert score.right >= 0.85 * score.true and score.wrong < 0.04 * score.right
