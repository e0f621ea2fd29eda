import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Outcome, Range, Verdict
from gkcm.tools.bench.gnc import gnc_tls, robust_fit
from gkcm.tools.bench.outliers import KINDS, Case, inject, spoil
from gkcm.tools.bench.problem import Problem
from gkcm.tools.bench.worlds import World
from gkcm.tools.logs import Log
from gkcm.tools.logs.log import in_time_order

CLEAN = World(60, 0, 2, step_m=3).case(1).log


def log_of(odometry, *ranges):
    return Log("made", "test", in_time_order(odometry, dict(enumerate(ranges))))


def test_each_kind_spoils_its_share_in_its_own_way():
    true, random = np.linspace(50, 60, 100), np.random.default_rng(0)
    paper, multipath, burst = (spoil(true, kind, 0.4, 0.001, 200, random) for kind in KINDS)
    assert [(each != true).sum() for each in (paper, multipath, burst)] == [40, 40, 40]
    false = paper[paper != true]
    assert ((np.abs(false[:, None] - false) < 0.01).sum(axis=1) == 5).sum() == 20
    assert (multipath >= true).all() and len(np.unique((multipath - true).round(9))) == 41
    assert np.ptp((burst - true).reshape(-1, 5), axis=1) == pytest.approx(0)
    with pytest.raises(InputError, match="multipath"):
        spoil(true, "echo", 0.4, 0.1, 200, random)


@pytest.mark.parametrize("kind", KINDS)
def test_labels_agree_with_the_truth_and_follow_the_seed(kind):
    case = inject(CLEAN, kind, 0.5, 7)
    changed = {id for id, each in case.log.ranges.items() if each != CLEAN.ranges[id]}
    assert len(changed) == 60 and case.outliers <= changed and not case.inliers & changed
    assert len(case.outliers) >= 57 and len(case.inliers) >= 54
    assert 0.06 < case.sigma_m < 0.12
    assert inject(CLEAN, kind, 0.5, 7).log.inputs == case.log.inputs != inject(CLEAN, kind, 0.5, 8).log.inputs


def test_a_retraction_loses_a_true_range_and_does_not_excuse_a_false_one():
    case = Case(CLEAN, frozenset({0, 1}), frozenset({2, 3, 4, 5}), 1.0, frozenset({3}))
    outcomes = [(id, Outcome.ACCEPTED) for id in (0, 1, 2, 3, 9)] + [(id, Outcome.RETRACTED) for id in (1, 2)]
    score = case.score_verdicts(Verdict(0, id, 0, "a", 1, outcome, "", 0) for id, outcome in outcomes)
    assert (score.tpr, score.fpr, score.harmful_fpr) == (0.5, 0.5, 0.25)


def test_gtsam_finds_the_beacons_without_a_survey_and_gnc_drops_mild_outliers():
    unsurveyed = Log("unsurveyed", "test", CLEAN.inputs)
    assert np.abs(list(robust_fit(unsurveyed).residuals_m.values())).max() < 0.4
    case = inject(unsurveyed, "multipath", 0.1, 0)
    score = case.score(gnc_tls(case.log).accepted)
    assert score.tpr > 0.95 and score.fpr == 0


def test_a_range_between_poses_gets_its_own_and_unusable_ones_are_left_out():
    odometry = [Odometry(0, 0, 0, 3.1), Odometry(2, 10, 0, -3.1)]
    problem = Problem.of(log_of(odometry, Range(1, "a", np.nan), Range(1, "a", 5), Range(3, "a", 5)))
    assert problem.ids.tolist() == [1]
    assert problem.poses[problem.pose[0]] == pytest.approx([5, 0, np.pi])
    with pytest.raises(InputError, match="no valid range"):
        Problem.of(log_of(odometry, Range(3, "a", 5)))
    with pytest.raises(InputError, match="source moves"):
        Problem.of(log_of(odometry, Range(1, "a", 5, source_x=0, source_y=0)))
    with pytest.raises(InputError, match="reset"):
        Problem.of(log_of([odometry[0], replace(odometry[1], epoch=1)], Range(1, "a", 5)))
