"""From a window to the group-4 cliques that seed its fits.

The group check needs noise levels, and the declared ones are often wrong. So successive searches take turns
through a few guesses, and through two views of the window: all of it, and only its earliest arrivals. A guess
can only suggest a clique. Whether that is trusted depends on the joint fit, which learns the noise itself.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gkcm.core.hypothesis import Hypothesis
from gkcm.core.jit import kernel
from gkcm.core.nomination import locate, nominate
from gkcm.core.range_check import chi_squared_threshold
from gkcm.core.rows import (
    ACCEPTED,
    DEPTH,
    DOUBT_VAR,
    NOISE_VAR,
    PLACE_VAR,
    RANGE,
    SOURCE_X,
    SOURCE_Y,
    STATUS,
    STEP_VAR,
    Q,
    T,
    Table,
    X,
    Y,
)
from gkcm.core.settings import FilterSettings
from gkcm.core.smoother import (
    BEACON_X,
    BEACON_Y,
    DEPTH_KNOWN,
    GYRO_BIAS,
    LEVEL,
    LOG_NOISE,
    LOG_STEP,
    LOG_YAW,
    MEMBER,
    TURN,
)
from gkcm.core.window import Window

_CLIQUES = 2  # grown into fits at each search
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Guess(NamedTuple):
    """Noise levels as logs of factors on the declared variances, and the gyro's bias."""

    log_noise: float
    log_step: float
    log_yaw: float
    gyro_bias: float


# Here the bias is in units of the rate that matches the declared yaw walk over the window.
_GUESSES = (
    Guess(0, 0, 0, 0),
    Guess(0, -3, -3, 0),
    Guess(0, -3, -3, 1.5),
    Guess(-2.5, -2, -2, 0),
    Guess(0, -3, -3, -1.5),
    Guess(1.5, 0, 0, 0),
    Guess(0, 2, 4, 0),
)


@kernel
def _straighten(rows: Table, n: int, model: Table, source_turn: float, path: Table) -> Table:
    """The (n, 11) rows that the group check takes, on a track with the gyro's bias taken out. `path` (n, 3)
    receives the yaw error that this implies at each row."""
    out = np.zeros((n, 11))
    noise, step, yaw = math.exp(model[LOG_NOISE]), math.exp(model[LOG_STEP]), math.exp(model[LOG_YAW])
    x, y = 0.0, 0.0
    for i in range(n):
        path[i, TURN] = model[GYRO_BIAS] * (rows[i, T] - rows[n - 1, T])
        if i > 0:
            turn = (path[i, TURN] + path[i - 1, TURN]) / 2
            c, s = math.cos(turn), math.sin(turn)
            dx, dy = rows[i, X] - rows[i - 1, X], rows[i, Y] - rows[i - 1, Y]
            x, y = x + c * dx + s * dy, y + c * dy - s * dx
            q = yaw * max(rows[i, Q] - rows[i - 1, Q], 0.0)
            shift = step * (rows[i, STEP_VAR] - rows[i - 1, STEP_VAR])
            shift = max(shift + rows[i, DOUBT_VAR] - rows[i - 1, DOUBT_VAR], 0.0)
            growth = (shift + q * y * y, -q * x * y, q * y, shift + q * x * x, -q * x, q)
            for k in range(6):
                out[i, 5 + k] = out[i - 1, 5 + k] + growth[k]
        c, s = math.cos(source_turn), math.sin(source_turn)
        sx, sy = rows[i, SOURCE_X], rows[i, SOURCE_Y]
        variance = noise * rows[i, NOISE_VAR] + rows[i, PLACE_VAR]
        flat_sq = max(rows[i, RANGE] ** 2 - model[DEPTH_KNOWN] * rows[i, DEPTH] ** 2, variance)
        out[i, 0], out[i, 1], out[i, 2] = rows[i, T], x - c * sx + s * sy, y - s * sx - c * sy
        out[i, 3], out[i, 4] = math.sqrt(flat_sq), variance * max(rows[i, RANGE] ** 2 / flat_sq, 1.0)
    return out


@kernel
def _place(rows: Table, flat: Table, x: float, y: float, source_turn: float, fit: Table) -> None:
    """Carry a beacon at (x, y) on the straightened track back into the dead-reckoned frame, row by row."""
    for i in range(len(flat)):
        c, s = math.cos(fit[i, TURN]), math.sin(fit[i, TURN])
        dx, dy = x - flat[i, 1], y - flat[i, 2]
        fit[i, BEACON_X], fit[i, BEACON_Y] = rows[i, X] + c * dx - s * dy, rows[i, Y] + s * dx + c * dy
        fit[i, TURN] += source_turn
        c, s = math.cos(fit[i, TURN]), math.sin(fit[i, TURN])
        fit[i, BEACON_X] -= c * rows[i, SOURCE_X] - s * rows[i, SOURCE_Y]
        fit[i, BEACON_Y] -= s * rows[i, SOURCE_X] + c * rows[i, SOURCE_Y]


def _earliest(flat: Table) -> NDArray[np.bool_]:
    """Which ranges are no longer than any other could be from there. An echo is later than the direct path,
    so under multipath the true ranges all are, and most echoes are not."""
    apart = np.hypot(flat[:, None, 1] - flat[:, 1], flat[:, None, 2] - flat[:, 2])
    return (flat[:, 3] - 5 * np.sqrt(flat[:, 4]) <= (flat[:, 3] + 1.05 * apart).min(axis=1)).astype(bool)


def seed_fits(
    window: Window, settings: FilterSettings, turn: int, learnt: Guess | None, depth_known: bool
) -> list[Hypothesis]:
    """Fits, not yet grown, to the largest cliques through one recent range that is not accepted. `turn` counts
    the searches so far, and `learnt` is what another beacon's fit says of the vehicle."""
    rows, n = window.rows, window.n
    if learnt is not None and turn % 3 != 2:
        guess = learnt
    else:
        guess = _GUESSES[(turn // 3 if learnt else turn) % len(_GUESSES)]
        span_s = rows[n - 1, T] - rows[0, T]
        walk_rate = math.sqrt(max(rows[n - 1, Q] - rows[0, Q], 0.0)) / span_s if span_s > 0 else 0.0
        guess = guess._replace(gyro_bias=guess.gyro_bias * walk_rate)
    blank = Hypothesis.blank(len(rows))
    blank.model[[LOG_NOISE, LOG_STEP, LOG_YAW, GYRO_BIAS]] = guess
    blank.model[DEPTH_KNOWN], blank.model[LEVEL] = depth_known, 0.0 if depth_known else rows[n - 1, DEPTH]
    # A moving source's frame is usually the odometry's, but need not be.
    source_turn = _GOLDEN_ANGLE * (turn // 3) if turn % 3 == 1 else 0.0
    flat = _straighten(rows, n, blank.model, source_turn, blank.fit)

    chosen = np.flatnonzero(rows[:n, STATUS] != ACCEPTED)[-settings.window :]
    if turn % 2 and len(chosen):
        chosen = chosen[_earliest(flat[chosen])]
    if len(chosen) < 5:
        return []
    view = flat[chosen]
    pivot = len(chosen) - 1 - turn // 2 % 3
    threshold = chi_squared_threshold(settings.confidence)
    seeds = []
    for clique in nominate(view, pivot, threshold, settings.check_budget, _CLIQUES)[0]:
        seed = blank.copy()
        seed.fit[chosen[clique], MEMBER] = 1
        x, y = locate(view, clique)[0]
        _place(rows, flat, x, y, source_turn, seed.fit)
        seeds.append(seed)
    return seeds
