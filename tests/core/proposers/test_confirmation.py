"""The evidence for a beacon, on fits that are made up. They differ only in how their members are spread."""

import math

import numpy as np

from gkcm.core.consistency.beacon_check import Point
from gkcm.core.numerics.records import blank, table_of
from gkcm.core.proposers.confirmation import evidence
from gkcm.core.proposers.fit import Fitted
from gkcm.core.tuning import Tuning

COUNT, RUN = 80, 4
IN_RUNS, APART = np.arange(COUNT) % (5 * RUN) < RUN, np.arange(COUNT) % 5 == 0


def nats(is_member, clutter_repeats, seed):
    """The true range has the same value throughout each run of rows, and so may the clutter."""
    rng, table, points = np.random.default_rng(seed), blank(Fitted, COUNT), blank(Point, COUNT)
    true_m = 100.0 + 6 * (np.arange(COUNT) // RUN)
    false_m = rng.uniform(10, 300, COUNT // clutter_repeats).repeat(clutter_repeats)
    points["range_m"] = np.where(is_member, true_m, false_m) + rng.normal(size=COUNT)
    points["place"] = 5.0 * np.arange(COUNT)
    table["is_member"], table["miss_m"], table["prediction_var"] = is_member, points["range_m"] - true_m, 0.5
    table["joined"] = -(1 + math.log(math.tau * 1.5)) / 2
    return evidence(table, points, 1.0, 1.0, 0, False, table_of(Tuning()))


def pooled(is_member, clutter_repeats):
    return np.mean([nats(is_member, clutter_repeats, seed) for seed in range(20)])


def test_where_false_ranges_repeat_a_value_members_that_do_so_prove_less():
    assert pooled(IN_RUNS, RUN) < Tuning().confirm_nats < pooled(APART, RUN)


def test_the_same_members_prove_more_where_false_ranges_do_not_repeat():
    assert pooled(IN_RUNS, 1) > pooled(IN_RUNS, RUN) + 2
