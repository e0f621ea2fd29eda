"""Which children are kept, merged and dropped, in beams that are made up for the purpose."""

import numba
import numpy as np
import pytest

from gkcm.core.estimation import states as s
from gkcm.core.numerics.records import blank, table_of
from gkcm.core.tracking.channel import Channel
from gkcm.core.tracking.hypotheses import MOST_HYPOTHESES, BeaconTrack, Beam, Hypothesis, Progress, Spell
from gkcm.core.tracking.rows import FROM_CLIQUE
from gkcm.core.tracking.selection import Child, Tree, select
from gkcm.core.tuning import Tuning

SIZE, SLANT = s.VEHICLE_SIZE + s.BEACON_SIZE, s.VEHICLE_SIZE + s.SLANT_SQUARED


@numba.njit
def compiled(means, covs, hypotheses, spells, tracks, channels, progresses, tunings, *choice):
    select(Beam(means, covs, hypotheses, spells, tracks, channels, progresses[0], means, tunings[0]), *choice)


def homes(trees, reckoners, weights, ranges_m, change=lambda means, spells: None, is_cluttered=True):
    """Each hypothesis predicts one of these ranges, with a noise of 1 m, and has one child."""
    count = len(trees)
    means, covs = np.zeros((count, SIZE)), np.tile(100 * np.eye(SIZE), (count, 1, 1))
    hypotheses, spells, children = blank(Hypothesis, count), blank(Spell, count)[:, None], blank(Child, count)
    hypotheses["tree"], hypotheses["reckoner"], means[:, SLANT] = trees, reckoners, np.square(ranges_m)
    children["parent"], children["weight"], children["home"] = range(count), weights, -1
    hypotheses["labels"][:, -1] = range(count)
    change(means, spells)
    shared = table_of(BeaconTrack(FROM_CLIQUE, noise_ratio=1.0)), blank(Channel, 1), blank(Progress, 1)
    order = np.argsort(-children["weight"], kind="stable")
    choice = children, order, blank(Tree, MOST_HYPOTHESES + 1), 1.0, is_cluttered
    compiled(means, covs, hypotheses, spells, *shared, table_of(Tuning()), *choice)
    return children["home"]


def with_state(index, value):
    return lambda means, spells: means[1].put(index, value)


@pytest.mark.parametrize(
    ("tree", "range_m", "change", "is_merged"),
    [
        (0, 100.2, with_state(s.PLACE, 2.0), True),
        (1, 100.0, with_state(s.PLACE, 0.0), False),
        (0, 102.0, with_state(s.PLACE, 0.0), False),
        (0, 100.0, with_state(s.PLACE, 20.0), False),
        (0, 100.0, with_state(s.VEHICLE_SIZE + s.ECHO, 8.0), False),
        (0, 100.0, lambda means, spells: spells["has_missed"][1].fill(True), False),
    ],
    ids=["alike", "another kind", "another range", "another place", "another echo", "in a shadow"],
)
def test_among_clutter_only_hypotheses_that_would_predict_alike_are_merged(tree, range_m, change, is_merged):
    assert homes([0, tree], 0, [0.0, -1.0], [100.0, range_m], change).tolist() == [0, 1 - is_merged]


@pytest.mark.parametrize(("is_cluttered", "leaves"), [(False, 0), (True, Tuning().cluttered_reserve)])
def test_among_clutter_a_crowd_of_the_leaders_kind_leaves_room_for_another_kind(is_cluttered, leaves):
    crowd, behind = 200, 10
    trees, reckoners = np.r_[np.arange(crowd) // 5, [99] * behind], np.repeat([0, 4], [crowd, behind])
    weights = -np.r_[np.linspace(0, 2, crowd), np.linspace(9, 10, behind)]
    found = homes(trees, reckoners, weights, 100.0 + 5 * np.arange(len(trees)), is_cluttered=is_cluttered)
    is_kept = found == np.arange(len(trees))
    assert is_kept[crowd:].tolist() == [True] * leaves + [False] * (behind - leaves)
    # The leader's tree has five children, so among clutter one of its six places stays empty.
    assert is_kept.sum() == MOST_HYPOTHESES - 1 - is_cluttered
