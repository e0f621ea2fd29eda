"""The search that decides which account of a beacon to trust.

Each search grows a few hypotheses (the trusted fit carried on, the best of earlier searches, a survey, and
fresh cliques), weighs them against chance and one another, and names a winner only when the evidence is
there. The winner vouches for a range only if the rest of its members predict that range without the help of
its neighbours, because false ranges come in runs that agree with one another.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gkcm.core.bitset import Indices
from gkcm.core.evidence import weigh
from gkcm.core.hypothesis import (
    MISS,
    NEAR_MISS,
    SAFE,
    Hypothesis,
    assess,
    coincide,
    grow,
    reflect,
    refutes,
    settle,
)
from gkcm.core.rows import ACCEPTED, NOISE_VAR, PENDING, RANGE, SETTLED, STATUS, T, Table
from gkcm.core.smoother import LOG_LIKELIHOOD, LOG_NOISE, LOG_STEP, MEMBER, RESIDUAL, SURVEY_VAR, TURN, smooth
from gkcm.core.window import Window

# Evidence is a log Bayes factor, in nats. About one beacon in a hundred that gives only dense noise reaches
# the first of these in its first 150 ranges.
_EVIDENCE_TO_TRUST = 10.0
_EVIDENCE_TO_CONTINUE = 4.5
_PROMISING = 1.0
# Allowed to a clique about as dense as the trusted beacons' true ranges, and asked of a far sparser one.
_LIKE_ITS_PEERS, _SPARSE = 2.0, 0.4
_RIVAL_MARGIN = 4.0  # a rival this close must agree on a range before it is accepted
MIRROR_MARGIN, _DIRECT_MARGIN = 8.0, 6.0
_FEWEST_DIRECT, _ALL_EARLY = 6, 0.8  # an earlier clique of so many, with this share of the early ranges
# Members, weighted as in `weigh`.
_MEMBERS_WITH_HELP = 3.0  # with a trusted fit or a survey behind it
_MEMBERS_TO_TRUST = 6.0
_SPAN_TO_TRUST = 16  # ranges, from the first member to the last
_DISSENT = 0.3  # a fit overrules the trusted one if that denies this share of its members
_EVIDENCE_TO_OVERRULE = 16.0
# Of two cliques side by side the earlier arrival wins a near tie, and the later needs a landslide. These are
# the least weight, and the least members for each range that the trusted fit has.
_IF_EARLIER, _IF_LATER = (10.0, 0.6), (16.0, 3.0)
_CIRCLING_MEMBERS, _CIRCLING_BEND_RAD = 24.0, 0.2  # what it takes to believe a range that never changes
_REFINES = 0.7  # a fit with this share of the trusted one's members is no echo of it
_LUCKY_HITS = 3  # that a fit may have after its beacon has moved
_FOLD_MEMBERS = 3.0
_MOST_FOLDS = 6
_KEPT = 3  # candidates carried to the next search
_PASSES = 10


@dataclass
class _Case:
    hypothesis: Hypothesis
    evidence: float
    weight: float
    weights: Table
    new: list[int]  # the members not accepted yet

    def is_within(self, other: "_Case") -> bool:
        return len(set(self.new).intersection(other.new)) >= 0.8 * len(self.new)


@dataclass
class Finding:
    hypothesis: Hypothesis
    vouched: list[int]  # pending rows to accept
    witnesses: list[int]  # rejected rows that it would have accepted
    refuted: list[int]  # accepted rows that it shows to be false
    overrules: bool  # it is not the trusted fit's beacon, or that has moved
    moved_t: float | None = None  # ranges from before this say nothing of where the beacon is


def mirror_of(window: Window, hypothesis: Hypothesis) -> Hypothesis | None:
    """The fit on the other side of the track, if there is one and the members do not rule it out."""
    mirror = hypothesis.copy()
    reflect(window.rows, window.n, mirror.fit, mirror.model)
    if not settle(window.rows, window.n, mirror.fit, mirror.model, 0.0):
        return None
    behind = hypothesis.model[LOG_LIKELIHOOD] - mirror.model[LOG_LIKELIHOOD]
    if behind < MIRROR_MARGIN and not coincide(window.rows, window.n, hypothesis.fit, mirror.fit):
        return mirror
    return None


def _try(window: Window, hypothesis: Hypothesis) -> _Case | None:
    learning_rate = 0.0 if hypothesis.continues else 1.0
    settled = grow(window.rows, window.n, hypothesis.fit, hypothesis.model, learning_rate, _PASSES)
    return _weighed(window, hypothesis) if settled else None


def _weighed(window: Window, hypothesis: Hypothesis) -> _Case | None:
    rows, n, fit = window.rows, window.n, hypothesis.fit
    weights = np.empty(n)
    evidence, weight = weigh(rows, n, fit, hypothesis.model, weights)
    new = ((fit[:n, MEMBER] > 0) & (rows[:n, STATUS] != ACCEPTED)).nonzero()[0].tolist()
    return (
        _Case(hypothesis, evidence, weight, weights, new) if weight > 0 and math.isfinite(evidence) else None
    )


def _hear(window: Window, cases: list[_Case], hypotheses: list[Hypothesis]) -> None:
    """Grow the hypotheses and add them to `cases`, which is kept with the strongest first."""
    cases += filter(None, (_try(window, hypothesis) for hypothesis in hypotheses))
    cases.sort(key=lambda case: -case.evidence)


def _is_earlier(case: _Case, other: Hypothesis) -> bool:
    """Whether `case`'s ranges arrive before those that `other` predicts, as a direct path before its echo."""
    fit = other.fit
    return sum(fit[i, RESIDUAL] < 0 and not fit[i, MEMBER] for i in case.new) > 0.85 * len(case.new)


def _early_strangers(window: Window, case: _Case) -> Indices:
    fit = case.hypothesis.fit[: window.n]
    unaccepted = window.rows[: window.n, STATUS] != ACCEPTED
    return ((fit[:, RESIDUAL] < 0) & (fit[:, MEMBER] == 0) & unaccepted).nonzero()[0]


def _may_be_direct_path(window: Window, case: _Case, stronger: _Case) -> bool:
    """Whether a weaker case must be heard out first, because the stronger one could be its echo."""
    beside = sum(i > stronger.new[0] for i in case.new)  # an echo is heard at the same times as its source
    if 3 * beside < len(stronger.new) or not _is_earlier(case, stronger.hypothesis):
        return False
    if len(case.new) >= max(_FEWEST_DIRECT, _ALL_EARLY * len(_early_strangers(window, stronger))):
        return case.evidence > -_PROMISING
    bar = min(max(_PROMISING, stronger.evidence - _DIRECT_MARGIN), _EVIDENCE_TO_CONTINUE)
    return case.evidence > bar and 2 * len(case.new) >= len(stronger.new)


def deliberate(
    window: Window,
    seeds: list[Hypothesis],
    seed_among: Callable[[Indices], list[Hypothesis]],
    wariness: float,
    true_share: float | None,
) -> tuple[Finding | None, list[Hypothesis]]:
    """Grow and weigh `seeds`. Returns what to trust, if anything, and the best of them for the next search.

    `seed_among` finds cliques among the given rows. A fresh clique needs `wariness` more evidence than usual.
    `true_share` is the share of the trusted beacons' ranges that are true.
    """

    def is_convincing(case: _Case) -> bool:
        bar = _EVIDENCE_TO_TRUST + wariness
        if true_share is not None:
            bar += _LIKE_ITS_PEERS * (1 if len(case.new) < _SPARSE * true_share * (n - case.new[0]) else -1)
        return _is_convincing(window, case, bar)

    rows, n = window.rows, window.n
    cases: list[_Case] = []
    _hear(window, cases, seeds)
    if cases and cases[0].evidence > _PROMISING and not cases[0].hypothesis.continues:
        flipped = cases[0].hypothesis.copy()  # its other side may have more to say for itself
        reflect(rows, n, flipped.fit, flipped.model)
        _hear(window, cases, [flipped])
        if is_convincing(cases[0]):  # is it only the echo of a clique that has not been looked for?
            _hear(window, cases, seed_among(_early_strangers(window, cases[0])))
    distinct: list[_Case] = []
    for case in cases:
        alike = (other for other in distinct if other.hypothesis.continues == case.hypothesis.continues)
        if not any(map(case.is_within, alike)):
            distinct.append(case)
    kept = [case.hypothesis for case in distinct if not case.hypothesis.continues][:_KEPT]
    if not cases or cases[0].evidence < _EVIDENCE_TO_CONTINUE:
        return None, kept
    strongest = cases[0]
    best = next((case for case in distinct[1:] if _may_be_direct_path(window, case, strongest)), strongest)
    if not is_convincing(best):
        return None, kept
    if _is_denied(window, best) and not _contested(window, best):
        return _find_after_move(window, best, cases), kept
    return _find_for(window, best, cases), kept


def _find_after_move(window: Window, best: _Case, cases: list[_Case]) -> Finding | None:
    """A fit may bridge a beacon's old place and its new one, so it must do without the earlier ranges."""
    accepted = [i for i in window.with_status(ACCEPTED) if i < best.new[len(best.new) // 2]]
    moved = accepted[-_LUCKY_HITS:][0] if accepted else 0
    later = best.hypothesis.copy()
    later.fit[:moved, MEMBER] = 0
    settled = settle(window.rows, window.n, later.fit, later.model, 0.0)
    if not settled or not (case := _weighed(window, later)) or case.evidence < _EVIDENCE_TO_TRUST:
        return None
    finding = _find_for(window, case, [each for each in cases if each is not best])
    if finding:
        finding.moved_t = window.rows.item(moved, T)
    return finding


def _find_for(window: Window, best: _Case, cases: list[_Case]) -> Finding | None:
    """What `best` can vouch for against its rivals, unless that is too little to trust it."""
    rivals = [
        case.hypothesis
        for case in cases
        if case is not best
        and case.evidence > best.evidence - _RIVAL_MARGIN
        and not _is_earlier(best, case.hypothesis)
    ]
    overrules = _is_denied(window, best)
    unopposed = overrules or best.hypothesis.continues or not window.trusted
    vouched = [
        i
        for i in _cross_validated(window, best)
        if all(assess(window.rows, rival.fit, rival.model, i) < NEAR_MISS for rival in rivals)
        and (unopposed or not all(refutes(window.rows, each.fit, each.model, i) for each in window.trusted))
    ]
    if len(vouched) < max(_MEMBERS_WITH_HELP, len(best.new) / 2):
        return None
    pending = [i for i in vouched if window.rows[i, STATUS] == PENDING]
    witnesses = [] if best.hypothesis.continues else [i for i in vouched if window.rows[i, STATUS] == SETTLED]
    refuted = [i for i in _contested(window, best) if window.rows[i, STATUS] == ACCEPTED] if overrules else []
    return Finding(best.hypothesis, pending, witnesses, refuted, overrules)


def _is_denied(window: Window, case: _Case) -> bool:
    if not window.trusted or case.hypothesis.continues:
        return False
    return sum(_trusted_grade(window, i) >= NEAR_MISS for i in case.new) > _DISSENT * len(case.new)


def _trusted_grade(window: Window, i: int) -> int:
    return min(assess(window.rows, each.fit, each.model, i) for each in window.trusted)


def _contested(window: Window, case: _Case) -> list[int]:
    """The trusted fit's rows that lie among `case`'s members and that it refutes. Unless a fair part lie
    among the later half there is no contest: the beacon has moved, or the odometry has jumped."""
    rows, fit, model = window.rows, case.hypothesis.fit, case.hypothesis.model
    among = range(case.new[0], window.n)
    refuted = [
        i
        for i in among
        if rows[i, STATUS] != SETTLED
        and assess(rows, fit, model, i) == MISS
        and (rows[i, STATUS] == ACCEPTED or _trusted_grade(window, i) == SAFE)  # a vague fit claims nothing
    ]
    middle = case.new[len(case.new) // 2]
    return refuted if sum(i > middle for i in refuted) >= max(3, len(refuted) / 4) else []


def _may_be_stuck(window: Window, case: _Case) -> bool:
    """Whether the members hardly differ, as from a detector that is stuck or that hears its own hull. A
    vehicle that circles its beacon hears the same, but then the fit need not bend the track."""
    rows, model = window.rows[case.new], case.hypothesis.model
    if rows[:, RANGE].var() > 2 * rows[-1, NOISE_VAR] * math.exp(model[LOG_NOISE]):
        return False
    bend_rad = np.ptp(case.hypothesis.fit[case.new, TURN])
    return bool(case.weight < _CIRCLING_MEMBERS or bend_rad > _CIRCLING_BEND_RAD or model[LOG_STEP] > 2)


def _is_convincing(window: Window, case: _Case, bar: float) -> bool:
    hypothesis = case.hypothesis
    if hypothesis.continues or (hypothesis.model[SURVEY_VAR] > 0 and not window.trusted):
        return case.evidence >= _EVIDENCE_TO_CONTINUE and case.weight >= _MEMBERS_WITH_HELP
    if case.evidence < bar or case.weight < _MEMBERS_TO_TRUST:
        return False
    if case.new[-1] - case.new[0] + 1 < _SPAN_TO_TRUST or _may_be_stuck(window, case):
        return False
    if not _is_denied(window, case):
        return True
    accepted = window.with_status(ACCEPTED)
    refines = hypothesis.fit[accepted, MEMBER].sum() >= _REFINES * len(accepted)
    weight, margin = _IF_EARLIER if refines or _is_earlier(case, window.trusted[0]) else _IF_LATER
    contested = len(_contested(window, case))
    if contested and case.evidence < _EVIDENCE_TO_OVERRULE:
        return False
    return case.weight >= weight and len(case.new) >= margin * contested


def _cross_validated(window: Window, case: _Case) -> list[int]:
    """The new members that are safe when each run of them in turn is predicted from all the other members."""
    new = np.array(case.new)
    folds = min(max(round(case.weight / _FOLD_MEMBERS), 2), _MOST_FOLDS)
    fold_of = np.minimum(np.cumsum(case.weights[new]) * folds // case.weight, folds - 1)
    safe: list[int] = []
    for fold in range(folds):
        held_out, trial = new[fold_of == fold].tolist(), case.hypothesis.copy()
        trial.fit[held_out, MEMBER] = 0
        smooth(window.rows, window.n, trial.fit, trial.model, 0.0)
        safe += [i for i in held_out if assess(window.rows, trial.fit, trial.model, i) == SAFE]
    return safe
