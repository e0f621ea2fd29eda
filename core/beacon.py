"""The judge of one beacon's ranges.

While a fit is trusted, a range is accepted at once if that fit, and its mirror image where one is still
possible, predict it sharply. The fit cannot lock itself out: a run of misses that the beacon's own record
makes unlikely puts it in doubt, and then nothing is accepted or rejected until it predicts again or the
clique search replaces it. That search also audits the rejected ranges now and then, doubt or no doubt.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from gkcm.core.hypothesis import MISS, NEAR_MISS, SAFE, VAGUE, Hypothesis, assess, settle
from gkcm.core.jit import kernel
from gkcm.core.jury import MIRROR_MARGIN, Finding, deliberate, mirror_of
from gkcm.core.reasons import Reason
from gkcm.core.rows import (
    ACCEPTED,
    DEPTH,
    DOUBT_VAR,
    NOISE_VAR,
    PENDING,
    SETTLED,
    SOURCE_X,
    SOURCE_Y,
    STATUS,
    STEP_VAR,
    T,
    Table,
    X,
    Y,
)
from gkcm.core.seeds import Guess, seed_fits
from gkcm.core.settings import FilterSettings
from gkcm.core.smoother import (
    BEACON_VAR,
    BEACON_X,
    BEACON_Y,
    DEPTH_KNOWN,
    GYRO_BIAS,
    LEVEL,
    LOG_LIKELIHOOD,
    LOG_NOISE,
    LOG_STEP,
    LOG_YAW,
    MEMBER,
    PREDICTION_VAR,
    RESIDUAL,
    SURVEY_VAR,
    SURVEY_X,
    SURVEY_Y,
    smooth,
    yaw_noise_between,
)
from gkcm.core.window import Window

# Doubt is Page's cumulative sum of the log odds that the fit has lost its beacon.
_DOUBT_LIMIT, _DOUBT_CEILING = 3.0, 8.0
_HIT_BY_CHANCE = 0.08  # the share of ranges that a lost fit would still seem to predict
_RECORD_LENGTH = 32  # ranges over which the shares of hits and of early misses are averaged
_LEARNING_RATE = 0.3
_MIRROR_EVERY, _AUDIT_EVERY, _SEARCH_EVERY = 8, 24, 2  # ranges
_FEWEST_TO_SEARCH = 6
_FEWEST_MEMBERS = 3  # with fewer left in the window, a fit is forgotten
_SPREAD_SIGMAS = 2.0  # the places must span this many range sigmas before a search is worth its cost
_SURVEY_SIGMAS = 4.0  # a fit this far from the survey has overruled it

_ACCEPT, _REJECT = 0, 1


class Ruling(NamedTuple):
    """Rows of the window, which the caller commits with `Window.decide`."""

    accept: list[int]
    reject: list[int]
    retract: list[int]


class BeaconMemory(Struct):
    depth_known: bool = False
    survey: list[float] | None = None  # x, y and variance, in the frame of the track's first pose
    source: list[float] | None = None  # where a moving source first said that it was
    heard: int = 0
    searches: int = 0
    searched_at: int = 0  # counts of ranges heard, as is the next
    mirrored_at: int = 0
    doubt: float = 0.0
    doubted: bool = False
    shares: list[float] = field(default_factory=lambda: [0.5, 0.25])  # of hits, and of early misses


@kernel
def _sort_pending(
    rows: Table, n: int, fit: Table, model: Table, fit2: Table, model2: Table, out: Table
) -> int:
    """Write to `out` the (row, _ACCEPT or _REJECT) pairs on which two fits agree, newest first, and count them."""
    count, confirmed = 0, 0
    for i in range(n - 1, -1, -1):
        confirmed += rows[i, STATUS] == ACCEPTED
        if rows[i, STATUS] != PENDING:
            continue
        one, other = assess(rows, fit, model, i), assess(rows, fit2, model2, i)
        sharp = fit[i, PREDICTION_VAR] < 4 * rows[i, NOISE_VAR] * math.exp(model[LOG_NOISE])
        if one == SAFE and other == SAFE:
            out[count, 0], out[count, 1] = i, _ACCEPT
            count += 1
        elif min(one, other) == MISS or (min(one, other) == NEAR_MISS and confirmed >= 3 and sharp):
            out[count, 0], out[count, 1] = i, _REJECT
            count += 1
    return count


class Beacon:
    def __init__(self, settings: FilterSettings, memory: BeaconMemory) -> None:
        self._settings = settings
        self.window = Window(settings)
        self.memory = memory
        self._sorted = np.zeros((len(self.window.rows), 2))

    def hear(self, row: list[float]) -> int:
        """Take a range in as pending, and predict it. Returns its row."""
        window, memory = self.window, self.memory
        window.trim(row[T])
        i = window.insert(row)
        memory.heard += 1
        if window.trusted:
            self.refit()
        if window.trusted:
            best, mirror = window.trusted[0], window.trusted[-1]
            seen = assess(window.rows, best.fit, best.model, i)
            if mirror is not best:
                seen = min(seen, assess(window.rows, mirror.fit, mirror.model, i))
            self._update_doubt(seen, best.fit[i, RESIDUAL] < 0)
        return i

    def refit(self) -> None:
        window, memory = self.window, self.memory
        rows, n, trusted = window.rows, window.n, window.trusted
        for hypothesis in trusted:
            if not smooth(rows, n, hypothesis.fit, hypothesis.model, _LEARNING_RATE) < 0.5:
                settle(rows, n, hypothesis.fit, hypothesis.model, 0.0)
        if len(trusted) == 2:
            lead = trusted[0].model[LOG_LIKELIHOOD] - trusted[1].model[LOG_LIKELIHOOD]
            if lead < 0:
                trusted.reverse()
            if not abs(lead) < MIRROR_MARGIN:
                trusted.pop()
        if memory.heard - memory.mirrored_at >= _MIRROR_EVERY:
            memory.mirrored_at = memory.heard
            best = trusted[0]
            if best.fit[:n, MEMBER].sum() < _FEWEST_MEMBERS or not math.isfinite(best.model[LOG_LIKELIHOOD]):
                self.forget()
            else:
                mirror = mirror_of(window, best)
                trusted[1:] = [mirror] if mirror else []

    def forget(self) -> None:
        """Trust no fit any more. What was accepted stays accepted, but is no longer a witness."""
        window = self.window
        for i in window.with_status(ACCEPTED):
            window.decide(i, SETTLED)
        window.trusted, window.candidates = [], []

    def _update_doubt(self, seen: int, early: bool) -> None:
        memory = self.memory
        hits, earlies = memory.shares
        was_doubted = memory.doubt >= _DOUBT_LIMIT
        if seen == SAFE:
            memory.doubt = max(0.0, memory.doubt + math.log(_HIT_BY_CHANCE / max(hits, 2 * _HIT_BY_CHANCE)))
        elif seen != VAGUE:
            usual = earlies if early else 1 - hits - earlies
            odds = max((1 - _HIT_BY_CHANCE) / max(1 - hits, 0.1), 0.5 / max(usual, 0.05), 1.0)
            memory.doubt = min(_DOUBT_CEILING, memory.doubt + math.log(odds))
        memory.doubted = was_doubted or memory.doubt >= _DOUBT_LIMIT
        if seen != VAGUE and not memory.doubted:
            memory.shares[0] += ((seen == SAFE) - hits) / _RECORD_LENGTH
            memory.shares[1] += ((seen != SAFE and bool(early)) - earlies) / _RECORD_LENGTH

    def rule(self) -> Ruling:
        """What the trusted fit, as last refitted, says of the pending ranges."""
        window, ruling = self.window, Ruling([], [], [])
        if window.trusted and not self.memory.doubted:
            best, mirror = window.trusted[0], window.trusted[-1]
            out = self._sorted
            count = _sort_pending(window.rows, window.n, best.fit, best.model, mirror.fit, mirror.model, out)
            for k in range(count - 1, -1, -1):
                (ruling.reject if out[k, 1] == _REJECT else ruling.accept).append(int(out[k, 0]))
        return ruling

    def search_is_due(self) -> bool:
        window, memory = self.window, self.memory
        waited = memory.heard - memory.searched_at
        if waited < _SEARCH_EVERY or (window.pending < _FEWEST_TO_SEARCH and waited < _AUDIT_EVERY):
            return False
        if not window.trusted:
            return self.is_worth_a_search()
        recent = window.rows[max(0, window.n - self._settings.window // 2) : window.n, STATUS]
        if np.count_nonzero(recent == PENDING) >= _FEWEST_TO_SEARCH:
            return True
        if waited < _AUDIT_EVERY:
            return False
        if np.count_nonzero(recent == ACCEPTED) < 0.7 * len(recent):
            return True
        memory.searched_at, window.candidates = memory.heard, []  # too few are left over to form a rival
        return False

    def is_worth_a_search(self) -> bool:
        helped = self.window.trusted or self.memory.survey is not None
        return self.window.pending >= _FEWEST_TO_SEARCH and bool(helped or not self.is_degenerate())

    def is_degenerate(self) -> bool:
        """Whether the ranges were all heard in much the same place, relative to their source."""
        rows = self.window.rows[: self.window.n]
        places = rows[:, X : Y + 1] - rows[:, SOURCE_X : SOURCE_Y + 1]
        extent = math.hypot(*(places.max(axis=0) - places.min(axis=0)))
        return extent < _SPREAD_SIGMAS * math.sqrt(rows[-1, NOISE_VAR])

    def search(self, learnt: Guess | None, start: Table, fresh: bool = True) -> Finding | None:
        """One bounded round of the clique search. `start` is the track's first pose. Unless `fresh`, no new
        cliques are sought and only the fits that there are can grow."""
        window, memory = self.window, self.memory
        seeds = (
            seed_fits(window, self._settings, memory.searches, learnt, memory.depth_known) if fresh else []
        )
        memory.searches += 1
        memory.searched_at = memory.heard
        pending = window.with_status(PENDING)
        if not pending:
            return deliberate(window, seeds)
        helped = [trusted.copy(continues=True) for trusted in window.trusted]
        if memory.survey is not None and (not window.trusted or self.survey_error_m(start) is None):
            helped.append(self._surveyed(memory.survey, start))
            smooth(window.rows, window.n, helped[-1].fit, helped[-1].model, 0.0)
        for hypothesis in helped:  # each starts from a recent range that it could explain, taking turns
            fit, model = hypothesis.fit, hypothesis.model
            possible = [i for i in pending[-8:] if assess(window.rows, fit, model, i) < NEAR_MISS]
            if model[SURVEY_VAR] > 0:
                fit[possible[-3:], MEMBER] = 1
            elif possible:
                fit[possible[-1 - memory.searches % min(len(possible), 2)], MEMBER] = 1
            if possible:
                seeds.append(hypothesis)
        return deliberate(window, seeds)

    def adopt(self, finding: Finding) -> Ruling:
        """Trust the fit that a search found. Its members that could not be vouched for stay pending."""
        window, memory, best = self.window, self.memory, finding.hypothesis
        rows, n = window.rows, window.n
        members = best.fit[:n, MEMBER] > 0
        recent = np.flatnonzero(members)[-_RECORD_LENGTH // 2 :][0]
        early = ~members[recent:] & (best.fit[recent:n, RESIDUAL] < 0)
        memory.shares = [float(members[recent:].mean()), float(early.mean())]
        memory.doubt, memory.doubted = 0.0, False
        memory.mirrored_at = memory.heard - _MIRROR_EVERY
        window.trusted, window.candidates = [best], []
        for i in window.with_status(ACCEPTED):
            if not members[i]:
                window.decide(i, SETTLED)
        best.fit[:n, MEMBER] = rows[:n, STATUS] == ACCEPTED
        best.continues, best.model[SURVEY_VAR] = False, 0.0
        return Ruling(finding.vouched, [], finding.refuted)

    def _drifted(self, survey: list[float], start: Table, i: int) -> tuple[float, float, float]:
        """A surveyed place in the present frame, and its variance there by the time of row `i`."""
        row = self.window.rows[i]
        x, y = survey[0] + start[X], survey[1] + start[Y]
        q, cx, cy, xx, _, yy = yaw_noise_between(start, row)
        drift = row[STEP_VAR] - start[STEP_VAR] + row[DOUBT_VAR] - start[DOUBT_VAR]
        return x, y, survey[2] + drift + q * ((x - cx) ** 2 + (y - cy) ** 2) + xx + yy

    def _surveyed(self, survey: list[float], start: Table) -> Hypothesis:
        window, known = self.window, self.memory.depth_known
        hypothesis = Hypothesis.blank(len(window.rows))
        model = hypothesis.model
        model[[SURVEY_X, SURVEY_Y, SURVEY_VAR]] = self._drifted(survey, start, 0)
        model[DEPTH_KNOWN], model[LEVEL] = known, 0.0 if known else window.rows[window.n - 1, DEPTH]
        hypothesis.fit[:, BEACON_X], hypothesis.fit[:, BEACON_Y] = model[SURVEY_X], model[SURVEY_Y]
        return hypothesis

    def survey_error_m(self, start: Table) -> float | None:
        """How far the trusted fit is from the survey, if that is more than either can explain."""
        window = self.window
        if self.memory.survey is None or not window.trusted:
            return None
        x, y, variance = self._drifted(self.memory.survey, start, window.n - 1)
        errors = []
        for hypothesis in window.trusted:
            error_m = math.dist(hypothesis.fit[window.n - 1, BEACON_X : BEACON_Y + 1], (x, y))
            if error_m**2 < _SURVEY_SIGMAS**2 * (variance + hypothesis.model[BEACON_VAR]):
                return None
            errors.append(error_m)
        return min(errors)

    def place(self) -> tuple[float, float]:
        """Where the trusted fit puts the source of the newest range."""
        row = self.window.rows[self.window.n - 1]
        x, y, turn = self.window.trusted[0].fit[self.window.n - 1, :MEMBER].tolist()
        place = complex(x, y) + cmath.rect(1, turn) * complex(row[SOURCE_X], row[SOURCE_Y])
        return place.real, place.imag

    def sigma_m(self, row: list[float]) -> float:
        """A range's noise, as the trusted fit has learnt it."""
        return math.sqrt(row[NOISE_VAR] * math.exp(self.window.trusted[0].model[LOG_NOISE]))

    def residual_m(self, i: int) -> float | None:
        return float(self.window.trusted[0].fit[i, RESIDUAL]) if self.window.trusted else None

    def learnt(self) -> Guess | None:
        """What the trusted fit has found out about the vehicle, for other beacons to start from."""
        if not self.window.trusted or self.memory.doubted:
            return None
        return Guess(*self.window.trusted[0].model[[LOG_NOISE, LOG_STEP, LOG_YAW, GYRO_BIAS]].tolist())

    def why_pending(self, i: int) -> Reason:
        window = self.window
        if not window.trusted:
            return Reason.DEGENERATE if self.is_degenerate() else Reason.NO_CLIQUE_YET
        if self.memory.doubted:
            return Reason.DOUBTED
        seen = [assess(window.rows, hypothesis.fit, hypothesis.model, i) for hypothesis in window.trusted]
        if min(seen) >= NEAR_MISS:
            return Reason.BORDERLINE
        return Reason.MIRRORED if max(seen) >= NEAR_MISS else Reason.VAGUE
