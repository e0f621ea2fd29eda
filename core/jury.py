"""The search that decides which account of a beacon to trust.

Each search grows a few hypotheses (the trusted fit carried on, the best of earlier searches, a survey, and
fresh cliques), weighs them against chance and one another, and names a winner only when the evidence is
there. The winner vouches for a range only if the rest of its members predict that range without the help of
its neighbours, because false ranges come in runs that agree with one another.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gkcm.core.hypothesis import (
    NEAR_MISS,
    SAFE,
    Hypothesis,
    assess,
    coincide,
    grow,
    reflect,
    settle,
    weigh,
)
from gkcm.core.rows import ACCEPTED, PENDING, STATUS, Table
from gkcm.core.smoother import LOG_LIKELIHOOD, MEMBER, RESIDUAL, SURVEY_VAR, smooth
from gkcm.core.window import Window

# Evidence is a log Bayes factor, in nats.
_EVIDENCE_TO_TRUST = 9.0
_EVIDENCE_TO_CONTINUE = 6.0
_RIVAL_MARGIN = 5.0  # a rival this close must agree on a range before it is accepted
MIRROR_MARGIN = 8.0
# Members, weighted as in `weigh`. A clique may be bursts of false ranges up to about this size.
_MEMBERS_WITH_HELP = 6.0  # with a trusted fit or a survey behind it
_MEMBERS_TO_TRUST = 9.0
_MEMBERS_TO_OVERRULE = 18.0
_SPAN_TO_TRUST = 16  # ranges, from the first member to the last
_FOLD_MEMBERS = 4.0
_MOST_FOLDS = 6
_KEPT = 3  # candidates carried to the next search
_PASSES_FRESH, _PASSES_KEPT = 10, 4


@dataclass
class _Case:
    hypothesis: Hypothesis
    evidence: float
    weights: Table
    new: NDArray[np.intp]  # the members not accepted yet


@dataclass
class Finding:
    hypothesis: Hypothesis
    vouched: list[int]  # pending rows to accept
    refuted: list[int]  # accepted rows that it shows to be false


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


def _try(window: Window, hypothesis: Hypothesis, passes: int) -> _Case | None:
    rows, n, fit = window.rows, window.n, hypothesis.fit
    if not grow(rows, n, fit, hypothesis.model, 0.0 if hypothesis.continues else 1.0, passes):
        return None
    weights = np.empty(n)
    evidence = weigh(rows, n, fit, hypothesis.model, weights)
    if not hypothesis.continues:
        evidence -= hypothesis.noise_penalty()
    new = np.flatnonzero((fit[:n, MEMBER] > 0) & (rows[:n, STATUS] != ACCEPTED))
    return _Case(hypothesis, evidence, weights, new) if len(new) and math.isfinite(evidence) else None


def _shared(case: _Case, other: _Case) -> float:
    """The share of `case`'s new members that `other` has too."""
    return float(other.hypothesis.fit[case.new, MEMBER].mean())


def _is_earlier(case: _Case, other: Hypothesis) -> bool:
    """Whether `case`'s ranges arrive before those that `other` predicts, as a direct path before its echo."""
    return float(np.mean((other.fit[case.new, RESIDUAL] < 0) & (other.fit[case.new, MEMBER] == 0))) > 0.85


def deliberate(window: Window, seeds: list[Hypothesis]) -> Finding | None:
    """Weigh `seeds` and the window's candidates, and keep the best of them as its candidates."""
    tried = [_try(window, hypothesis, _PASSES_KEPT) for hypothesis in window.candidates]
    tried += [_try(window, hypothesis, _PASSES_FRESH) for hypothesis in seeds]
    cases = sorted((case for case in tried if case), key=lambda case: -case.evidence)
    if cases and not cases[0].hypothesis.continues:  # its other side may have more to say for itself
        flipped = cases[0].hypothesis.copy()
        reflect(window.rows, window.n, flipped.fit, flipped.model)
        if case := _try(window, flipped, _PASSES_FRESH):
            cases = sorted([*cases, case], key=lambda case: -case.evidence)
    distinct: list[_Case] = []
    for case in cases:
        alike = (other for other in distinct if other.hypothesis.continues == case.hypothesis.continues)
        if all(_shared(case, other) < 0.8 for other in alike):
            distinct.append(case)
    window.candidates = [case.hypothesis for case in distinct[:_KEPT]]
    if not cases:
        return None

    best = cases[0]
    for case in distinct[1:]:
        if case.evidence > 0 and 2 * len(case.new) >= len(best.new) and _is_earlier(case, best.hypothesis):
            best = case
            break
    if not _is_convincing(window, best):
        return None
    rivals = [
        case.hypothesis
        for case in cases
        if case is not best
        and case.evidence > best.evidence - _RIVAL_MARGIN
        and not _is_earlier(best, case.hypothesis)
    ]
    vouched = [
        i
        for i in _cross_validated(window, best)
        if all(assess(window.rows, rival.fit, rival.model, i) < NEAR_MISS for rival in rivals)
    ]
    if len(vouched) < max(_MEMBERS_WITH_HELP - 1, len(best.new) / 2):
        return None
    status = window.rows[: window.n, STATUS]
    return Finding(best.hypothesis, [i for i in vouched if status[i] == PENDING], _contested(window, best))


def _contested(window: Window, case: _Case) -> list[int]:
    """The accepted rows that lie among `case`'s members and that it refutes. A few at its edge are no contest:
    they are where a beacon moved, or the odometry jumped."""
    rows, fit, model = window.rows, case.hypothesis.fit, case.hypothesis.model
    among = range(case.new[min(2, len(case.new) - 1)], window.n)
    refuted = [i for i in among if rows[i, STATUS] == ACCEPTED and assess(rows, fit, model, i) > NEAR_MISS]
    return refuted if len(refuted) >= 3 else []


def _is_convincing(window: Window, case: _Case) -> bool:
    members, hypothesis = case.weights.sum(), case.hypothesis
    if hypothesis.continues or (hypothesis.model[SURVEY_VAR] > 0 and not window.trusted):
        return bool(case.evidence >= _EVIDENCE_TO_CONTINUE and members >= _MEMBERS_WITH_HELP)
    if case.evidence < _EVIDENCE_TO_TRUST or members < _MEMBERS_TO_TRUST:
        return False
    if case.new[-1] - case.new[0] + 1 < _SPAN_TO_TRUST:
        return False
    if not window.trusted:
        return True
    sitting = window.trusted[0]
    denied = np.mean([assess(window.rows, sitting.fit, sitting.model, i) > NEAR_MISS for i in case.new])
    if denied > 0.3 and members < _MEMBERS_TO_OVERRULE:
        return False
    # Two cliques side by side: the earlier arrival wins a near tie, and the later needs a landslide.
    return len(case.new) >= len(_contested(window, case)) * (0.8 if _is_earlier(case, sitting) else 3.0)


def _cross_validated(window: Window, case: _Case) -> list[int]:
    """The new members that are safe when each run of them in turn is predicted from all the other members."""
    reached = np.cumsum(case.weights[case.new])
    folds = min(max(round(reached[-1] / _FOLD_MEMBERS), 2), _MOST_FOLDS)
    fold_of = np.minimum(reached * folds // reached[-1], folds - 1)
    safe: list[int] = []
    for fold in range(folds):
        held_out, trial = case.new[fold_of == fold].tolist(), case.hypothesis.copy()
        trial.fit[held_out, MEMBER] = 0
        smooth(window.rows, window.n, trial.fit, trial.model, 0.0)
        safe += [i for i in held_out if assess(window.rows, trial.fit, trial.model, i) == SAFE]
    return safe
