"""A beam is a pure function of its rows and edits, from whichever mark it takes them and in whatever order
they came."""

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.estimation.odometry import Step, Track
from gkcm.core.estimation.states import BEACON_SIZE
from gkcm.core.measurements import Odometry
from gkcm.core.settings import FilterSettings
from gkcm.core.tracking.explanation import Explanation, Setting
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import RANGE, Row
from gkcm.core.tracking.window import MARK_ROWS, Standing
from gkcm.core.tuning import Tuning
from support.sea import BEACONS, dive, lawnmower

COUNT = 3 * MARK_ROWS + 20


@pytest.fixture(scope="module")
def rows():
    """Of two surveyed beacons, the second of which is first heard after the second mark."""
    track, rows = Track(FilterSettings()), []
    for message in dive(lawnmower(12), outliers=0.4).inputs:
        if isinstance(message, Odometry):
            track.append(message, Step.USUAL)
        elif message.beacon == "north" or len(rows) > MARK_ROWS + 10:
            x, y, depth = BEACONS[message.beacon]
            row = Row(track.newest, RANGE, list(BEACONS).index(message.beacon), message.range_m, 1.0)
            rows.append(replace(row, beacon_depth_m=depth, survey=complex(x, y), survey_var=4.0))
    return rows[:COUNT]


def fed(rows, rivals=None, **tuning):
    rivals = rivals or Rivals(Setting(Tuning(**tuning), 0.01, 0.5, True))
    for row in rows:
        if row.slot == rivals.window.slots:
            rivals.add_slot()
        rivals.insert(row, Standing())
    return rivals


def assert_same(rivals, others):
    one, other = rivals.leader, others.leader
    live = one.beam.hypotheses["weight"] > -np.inf
    assert (one.taken, one.evidence, live.sum() > 1) == (other.taken, other.evidence, True)
    np.testing.assert_array_equal(one.beam.hypotheses["weight"], other.beam.hypotheses["weight"])
    for ours, theirs in zip(one.beam[:4], other.beam[:4], strict=True):
        assert (ours[live] == theirs[live]).all()
    assert (one.beam.channels == other.beam.channels).all()
    counts = len(rivals.window), len(others.window)
    assert (
        one.conclusions[: counts[0]][-min(counts) :] == other.conclusions[: counts[1]][-min(counts) :]
    ).all()


@pytest.mark.parametrize("index", [0, MARK_ROWS - 1, MARK_ROWS, 2 * MARK_ROWS, COUNT - 1])
def test_taking_the_rows_again_changes_no_bit(rows, index):
    rivals = fed(rows)
    rivals.leader.rewind(index)
    rivals.catch_up(fully=True)
    assert_same(rivals, fed(rows))
    assert [mark.number for mark in rivals.leader.marks] == list(range(0, COUNT, MARK_ROWS))


def test_an_edit_acts_as_if_it_had_always_been_there(rows):
    early, late, index = fed(rows[: 2 * MARK_ROWS]), fed(rows), 2 * MARK_ROWS - 1
    for rivals in (early, late):
        rivals.leader.edits["hint"][index] = -np.sign(rivals.leader.conclusions["chance"][index] - 0.5)
        rivals.leader.rewind(index)
        rivals.catch_up(fully=True)
    assert_same(fed(rows[2 * MARK_ROWS :], early), late)
    assert late.leader.evidence < fed(rows).leader.evidence - 1


def test_late_rows_go_in_their_place_in_time(rows):
    delays = np.random.default_rng(0).uniform(0, 30, COUNT) * (np.arange(COUNT) > 0)
    shuffled = [rows[k] for k in np.argsort([row.track[0] for row in rows] + delays)]
    assert shuffled != rows
    assert_same(fed(shuffled), fed(rows))


def test_the_work_of_an_edit_is_spread_over_later_inputs(rows):
    rivals = fed(rows[:-20], input_work=4e6)
    before = rivals.leader.beam
    rivals.leader.rewind(0)
    fed(rows[-20:-19], rivals)
    assert 0 < rivals.leader.taken < COUNT / 4 and rivals.leader.shown is before
    assert_same(fed(rows[-19:], rivals), fed(rows))
    assert rivals.leader.shown is rivals.leader.beam


def test_retiring_old_rows_changes_nothing_that_follows(rows):
    rivals = fed(rows[:-10])
    rivals.retire()
    rivals.retire()
    rivals.leader.rewind(0)
    assert rivals.window.first == 2 * MARK_ROWS
    assert_same(fed(rows[-10:], rivals), fed(rows))


def test_an_explanation_is_rebuilt_from_its_first_mark_and_its_edits(rows):
    rivals = fed(rows[:-10])
    rivals.retire()
    old = rivals.leader
    assert old.beam.means.shape[1] - old.marks[0].beam.means.shape[1] == BEACON_SIZE
    rivals.explanations = [Explanation(rivals.window, rivals.setting, old.marks[0])]
    rivals.leader.load(old.edits, old.taken)
    assert_same(fed(rows[-10:], rivals), fed(rows))


def test_looking_back_judges_rows_that_had_no_track_and_leaves_the_beam_alone(rows):
    start = COUNT - 60
    indices = np.array([k for k in range(start, start + 30) if rows[k].slot == 0])
    hidden = [replace(row, slot=-1) if k in indices else row for k, row in enumerate(rows)]
    rivals = fed(hidden)
    rivals.window.rows["slot"][indices] = 0
    chances = rivals.leader.look_back(start, [1, 0])["chance"][indices - start]
    forwards = fed(rows).leader.conclusions["chance"][indices] > 0.5
    assert forwards.any() and not forwards.all()
    np.testing.assert_array_equal(chances > 0.5, forwards)
    assert_same(rivals, fed(hidden))
