"""One account of where a beacon is and which ranges are its own: how it grows, and how far it beats chance.

The paper takes the largest clique for the answer. Here a clique is only the seed of a joint fit, because
demanding that every group of four passes loses good ranges, and because small cliques form by chance.
"""

import math

import numpy as np

from gkcm.core.jit import kernel
from gkcm.core.rows import (
    ACCEPTED,
    NOISE_VAR,
    PLACE_VAR,
    RANGE,
    SOURCE_X,
    SOURCE_Y,
    STATUS,
    Table,
    X,
    Y,
)
from gkcm.core.smoother import (
    BEACON_X,
    BEACON_Y,
    FIT_COLUMNS,
    GYRO_BIAS,
    HEIGHT_SQ,
    LOG_DENSITY,
    LOG_NOISE,
    LOG_STEP,
    LOG_VARIANCE_SIGMA,
    LOG_YAW,
    MEMBER,
    MODEL_ENTRIES,
    PREDICTION_VAR,
    RESIDUAL,
    SURVEY_VAR,
    TURN,
    smooth,
)

GATE_SIGMAS = 3.6  # of a residual's own spread; real arrivals have longer tails than a normal
# A range is safe if it is within _SAFE_SIGMAS of the truth even when its prediction is _DOUBT_SIGMAS off.
_SAFE_SIGMAS, _DOUBT_SIGMAS = 8.5, 2.5
_PLAIN_MISS_SIGMAS = 6.0
_BAND_SIGMAS = 20.0  # outliers are taken to be evenly spread within this distance of a prediction

# What a fit makes of a range.
SAFE, VAGUE, NEAR_MISS, MISS = 0, 1, 2, 3


@kernel
def assess(rows: Table, fit: Table, model: Table, i: int) -> int:
    noise_var = rows[i, NOISE_VAR] * math.exp(model[LOG_NOISE])
    error, prediction_var = abs(fit[i, RESIDUAL]), fit[i, PREDICTION_VAR]
    sigmas = error / math.sqrt(noise_var + prediction_var)
    if sigmas > GATE_SIGMAS:
        return MISS if sigmas > _PLAIN_MISS_SIGMAS else NEAR_MISS
    worst = error + _DOUBT_SIGMAS * math.sqrt(prediction_var)
    return SAFE if worst <= _SAFE_SIGMAS * math.sqrt(noise_var) else VAGUE  # NaN is vague


@kernel
def settle(rows: Table, n: int, fit: Table, model: Table, learning_rate: float) -> bool:
    """Refit until the linearisation holds, a few times at most. Returns whether it does."""
    for _ in range(6):
        if smooth(rows, n, fit, model, learning_rate) < 0.5:
            return True
    return False


@kernel
def grow(rows: Table, n: int, fit: Table, model: Table, learning_rate: float, passes: int) -> bool:
    """Drop the members that the others refute and add the ranges that they predict, until nothing changes or
    the passes are spent. Leaves the residuals current, and returns whether the fit has settled."""
    for done in range(1, passes + 1):
        before = model[LOG_NOISE] + model[LOG_STEP] + model[LOG_YAW]
        error = smooth(rows, n, fit, model, learning_rate)
        if done == passes or not error < 1e9:
            return error < 1
        if error > 3:
            continue
        noise = math.exp(model[LOG_NOISE])
        members, worst, added, best, best_cost = 0, 0.0, 0, -1, np.inf
        for i in range(n):
            if fit[i, MEMBER]:
                members += 1
                worst = max(
                    worst, fit[i, RESIDUAL] ** 2 / (rows[i, NOISE_VAR] * noise + fit[i, PREDICTION_VAR])
                )
        if members < 3:
            return False
        for i in range(n):
            noise_var = rows[i, NOISE_VAR] * noise
            total_var = noise_var + fit[i, PREDICTION_VAR]
            square = fit[i, RESIDUAL] ** 2 / total_var
            cost = square + math.log(total_var / noise_var)
            if worst > GATE_SIGMAS**2:  # one bad member makes its neighbours look bad: only the worst go
                if fit[i, MEMBER] and square > max(GATE_SIGMAS**2, 0.7 * worst):
                    fit[i, MEMBER] = 0
            elif not fit[i, MEMBER] and cost < 9:
                if total_var < 9 * noise_var:
                    fit[i, MEMBER] = 1
                    added += 1
                elif cost < best_cost:
                    best, best_cost = i, cost
        if worst <= GATE_SIGMAS**2 and not added:
            if best_cost < 5.5:  # only vague predictions are left, so go one range at a time
                fit[best, MEMBER] = 1
            elif error < 0.5 and abs(model[LOG_NOISE] + model[LOG_STEP] + model[LOG_YAW] - before) < 0.3:
                return True
    return False


@kernel
def weigh(rows: Table, n: int, fit: Table, model: Table, weights: Table) -> float:
    """The log Bayes factor of "these members are the beacon's" over "no range is", counting only ranges that
    have not been accepted yet. Fills `weights` (n,) with how far each such member is fresh evidence.

    Chance is judged from the ranges that fall near the predictions without being members, so a dense band of
    multipath is a poor witness. False ranges repeat, so a member counts little if the vehicle has not moved
    since the one before, and less if the range has not changed.
    """
    noise = math.exp(model[LOG_NOISE])
    evidence, borrowed, members, strangers, last = 0.0, 0.0, 0.0, 0.0, -1
    for i in range(n):
        weights[i] = 0.0
        sigma = math.sqrt(rows[i, NOISE_VAR] * noise + rows[i, PLACE_VAR])
        gain = fit[i, LOG_DENSITY] + math.log(2 * _BAND_SIGMAS * sigma)
        if not fit[i, MEMBER]:
            if rows[i, STATUS] != ACCEPTED and abs(fit[i, RESIDUAL]) < _BAND_SIGMAS * sigma:
                strangers += 1
        elif rows[i, STATUS] == ACCEPTED:
            borrowed += gain
            last = i
        else:
            weight = 1.0
            if last >= 0 and not model[SURVEY_VAR] > 0:
                dx = rows[i, X] - rows[i, SOURCE_X] - rows[last, X] + rows[last, SOURCE_X]
                dy = rows[i, Y] - rows[i, SOURCE_Y] - rows[last, Y] + rows[last, SOURCE_Y]
                weight = min(1.0, math.hypot(dx, dy) / (1.5 * sigma))
                if abs(rows[i, RANGE] - rows[last, RANGE]) < 2 * sigma and i - last < 6:
                    weight *= 0.6
            weights[i], last = weight, i
            evidence += min(gain, weight * gain)
            members += weight
    share = math.lgamma(members + 1) + math.lgamma(strangers + 1) - math.lgamma(members + strangers + 2)
    return evidence + min(borrowed, 0.0) + share


class Hypothesis:
    """A fit (see `smoother.py`) whose rows are kept in step with those of its beacon."""

    def __init__(self, fit: Table, model: Table, *, continues: bool = False) -> None:
        self.fit = fit
        self.model = model
        self.continues = continues  # grown from a trusted fit, whose noise levels it keeps

    @classmethod
    def blank(cls, capacity: int) -> "Hypothesis":
        return cls(np.zeros((capacity, FIT_COLUMNS)), np.zeros(MODEL_ENTRIES))

    def copy(self, *, continues: bool = False) -> "Hypothesis":
        return Hypothesis(self.fit.copy(), self.model.copy(), continues=continues)

    def noise_penalty(self) -> float:
        """How surprising its learnt noise levels are, in nats."""
        levels = self.model[LOG_NOISE : LOG_YAW + 1]
        return float(levels @ levels) / (2 * LOG_VARIANCE_SIGMA**2)


@kernel
def reflect(rows: Table, n: int, fit: Table, model: Table) -> None:
    """Move the beacon to its mirror image in the line that best fits the members' places."""
    count, mx, my, xx, xy, yy = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(n):
        if fit[i, MEMBER]:
            x, y = rows[i, X] - rows[i, SOURCE_X], rows[i, Y] - rows[i, SOURCE_Y]
            count += 1
            mx, my, xx, xy, yy = mx + x, my + y, xx + x * x, xy + x * y, yy + y * y
    mx, my = mx / count, my / count
    twice = math.atan2(2 * (xy - count * mx * my), xx - count * mx * mx - yy + count * my * my)
    c, s = math.cos(twice), math.sin(twice)
    for i in range(n):
        dx, dy = fit[i, BEACON_X] - mx, fit[i, BEACON_Y] - my
        fit[i, BEACON_X], fit[i, BEACON_Y] = mx + c * dx + s * dy, my + s * dx - c * dy
        fit[i, TURN] = -fit[i, TURN]
    model[GYRO_BIAS] = -model[GYRO_BIAS]
    model[HEIGHT_SQ] = max(model[HEIGHT_SQ], 0.0)


@kernel
def coincide(rows: Table, n: int, fit: Table, other: Table) -> bool:
    """Whether two fits put the beacon in much the same direction at the newest range."""
    i = n - 1
    apart = math.hypot(fit[i, BEACON_X] - other[i, BEACON_X], fit[i, BEACON_Y] - other[i, BEACON_Y])
    dx = fit[i, BEACON_X] + rows[i, SOURCE_X] - rows[i, X]
    dy = fit[i, BEACON_Y] + rows[i, SOURCE_Y] - rows[i, Y]
    return apart < 0.05 * math.hypot(dx, dy) + math.sqrt(rows[i, NOISE_VAR])
