"""The joint fit of one beacon to a set of ranges, and each range's leave-one-out residual.

Dead reckoning drifts, so in its frame a fixed beacon wanders: a step's translation error shifts the beacon,
and a yaw error swings it about the place where the error arose. That random walk gives any two ranges the
covariance of `covariance.py`, and a Kalman smoother solves the generalised least squares in time linear in
the ranges. One call is one Gauss-Newton step from the path that the last call left.

The state is the beacon's place (2), the yaw error so far, the beacon's squared and plain height below the
vehicle, the gyro's bias and the ranges' scale error. The two heights are fitted as if they were unrelated,
which keeps the model linear in them and regular when the beacon is level with the vehicle.

The backward pass is de Jong's disturbance smoother (Biometrika 75, 1988). Its `r` and `N` give the
leave-one-out residuals, and the gradient of the likelihood in each noise level, at no further cost.
"""

import math

import numpy as np

from gkcm.core.jit import kernel
from gkcm.core.rows import (
    DEPTH,
    DOUBT_VAR,
    NOISE_VAR,
    PLACE_VAR,
    QX,
    QXX,
    QXY,
    QY,
    QYY,
    RANGE,
    SOURCE_X,
    SOURCE_Y,
    STEP_VAR,
    Q,
    T,
    Table,
    X,
    Y,
)

# Columns of `fit`, which has a row for each range.
BEACON_X, BEACON_Y, TURN = 0, 1, 2  # the beacon and the yaw error at that range's time
MEMBER = 3  # 1 if the range is in the fit
RESIDUAL = 4  # measured less predicted from the other members
PREDICTION_VAR = 5  # of that prediction, without the range's own noise
LOG_DENSITY = 6  # of a member, given the earlier members
FIT_COLUMNS = 7

# Entries of `model`. The first four continue the state; the LOG_ ones multiply a declared variance.
HEIGHT_SQ, HEIGHT, GYRO_BIAS, SCALE = 0, 1, 2, 3
LEVEL = 4  # the vehicle depth that the heights count from
LOG_NOISE, LOG_STEP, LOG_YAW = 5, 6, 7
DEPTH_KNOWN = 8
SURVEY_X, SURVEY_Y, SURVEY_VAR = 9, 10, 11  # a prior on the beacon, used if the variance is positive
LOG_LIKELIHOOD, BEACON_VAR = 12, 13  # results; the second is the newest place's variance, both axes summed
MODEL_ENTRIES = 14

# The learnt range sigma stays within a tenth and four times the declared one, the odometry's within an
# eighth and twenty times. Within that, each log variance has a normal prior of this sigma.
LOG_NOISE_LIMITS = (2 * math.log(0.1), 2 * math.log(4.0))
LOG_ODOMETRY_LIMITS = (2 * math.log(1 / 8), 2 * math.log(20.0))
LOG_VARIANCE_SIGMA = 2.0

_STATES = 7
_SCALE_SIGMA = 0.015  # sound speed and DVL scale are each good to about 1%
_BIAS_OVER_WALK = 2.5  # over a window, a gyro's bias may turn this much further than its declared walk
_HEIGHT_SQ_SHARE = 0.2  # prior sigma of the squared height, over the squared shortest range, its ceiling
_WIDEST_PRIOR_SIGMAS = 500.0  # any wider and the backward pass cancels away its digits
_CLIPPED_SQUARE, _CLIPPED_MEAN = 4.0, 0.92  # a unit normal's square, clipped at 4, has this mean

# What the forward pass leaves for the backward one, for each row.
_PRIOR, _JACOBIAN, _GAIN, _COV_ROWS = 0, 3, 10, 17
_INNOVATION, _SPREAD, _COS, _SIN, _ARM_X, _ARM_Y, _YAW_VAR, _STEP_VAR, _WORK_COLUMNS = range(38, 47)


@kernel
def yaw_noise_between(earlier: Table, later: Table) -> tuple[float, float, float, float, float, float]:
    """The yaw variance between two poses, its centre x and y, and its scatter xx, xy and yy about that."""
    q = later[Q] - earlier[Q]
    if q < 1e-11:
        return 0.0, later[X], later[Y], 0.0, 0.0, 0.0
    x, y = (later[QX] - earlier[QX]) / q, (later[QY] - earlier[QY]) / q
    xx = max(later[QXX] - earlier[QXX] - q * x * x, 0.0)
    yy = max(later[QYY] - earlier[QYY] - q * y * y, 0.0)
    bound = math.sqrt(xx * yy)
    return q, x, y, xx, min(max(later[QXY] - earlier[QXY] - q * x * y, -bound), bound), yy


@kernel
def _set_prior(rows: Table, n: int, fit: Table, model: Table, state: Table, cov: Table) -> None:
    """`state` (7,) is the offset from the present estimate, and `cov` (7, 7) its covariance."""
    shortest = np.inf
    for i in range(n):
        if fit[i, MEMBER]:
            shortest = min(shortest, rows[i, RANGE])
    shortest = min(shortest, 1e5)
    sigma = math.sqrt(rows[n - 1, NOISE_VAR] * math.exp(model[LOG_NOISE]))
    widest = _WIDEST_PRIOR_SIGMAS * sigma
    if model[SURVEY_VAR] > 0:
        state[0], state[1] = model[SURVEY_X] - fit[0, BEACON_X], model[SURVEY_Y] - fit[0, BEACON_Y]
        cov[0, 0] = cov[1, 1] = min(model[SURVEY_VAR], widest**2)
        state[2], cov[2, 2] = -fit[0, TURN], 0.1**2
    else:
        cov[0, 0] = cov[1, 1] = min(max(shortest, 10 * sigma), widest) ** 2
        cov[2, 2] = 0.5**2

    if not model[DEPTH_KNOWN]:
        sunk = rows[n - 1, DEPTH] - model[LEVEL]
        model[HEIGHT_SQ] += sunk * (sunk - 2 * model[HEIGHT])
        model[HEIGHT] -= sunk
        model[LEVEL] += sunk
        # A square cannot be negative: where the data pull it that way, hold it near zero.
        usual = _HEIGHT_SQ_SHARE * shortest * min(shortest, widest)
        width = max(usual, 1.5 * model[HEIGHT_SQ]) if model[HEIGHT_SQ] >= 0 else usual / 4
        cov[3, 3] = width**2
        cov[4, 4] = max(width, 2 * model[HEIGHT] ** 2)
    span_s = rows[n - 1, T] - rows[0, T]
    if span_s > 0:
        walk = max(rows[n - 1, Q] - rows[0, Q], 0.0) * math.exp(max(model[LOG_YAW], 0.0))
        cov[5, 5] = max(_BIAS_OVER_WALK**2 * walk / span_s**2, 2 * model[GYRO_BIAS] ** 2)
    cov[6, 6] = _SCALE_SIGMA**2
    for k in range(4):
        state[3 + k] = -model[k]


@kernel
def _forward(rows: Table, n: int, fit: Table, model: Table, state: Table, cov: Table, work: Table) -> None:
    noise, step, yaw = math.exp(model[LOG_NOISE]), math.exp(model[LOG_STEP]), math.exp(model[LOG_YAW])
    model[LOG_LIKELIHOOD] = 0.0
    for i in range(n):
        if i > 0:
            q, x, y, xx, xy, yy = yaw_noise_between(rows[i - 1], rows[i])
            turn, dt = fit[i, TURN] - fit[i - 1, TURN], rows[i, T] - rows[i - 1, T]
            c, s = math.cos(turn), math.sin(turn)
            dx, dy = fit[i - 1, BEACON_X] - x, fit[i - 1, BEACON_Y] - y
            ax, ay = -(s * dx + c * dy), c * dx - s * dy  # how the beacon moves for a radian more
            unturned = (model[GYRO_BIAS] + state[5]) * dt - turn
            state[0], state[1] = (
                c * state[0] - s * state[1] + ax * unturned + x + ay - fit[i, BEACON_X],
                s * state[0] + c * state[1] + ay * unturned + y - ax - fit[i, BEACON_Y],
            )
            state[2] += unturned
            for k in range(_STATES):
                a, b, drift = cov[0, k], cov[1, k], cov[5, k] * dt
                cov[0, k], cov[1, k] = c * a - s * b + ax * drift, s * a + c * b + ay * drift
                cov[2, k] += drift
            for k in range(_STATES):
                a, b, drift = cov[k, 0], cov[k, 1], cov[k, 5] * dt
                cov[k, 0], cov[k, 1] = c * a - s * b + ax * drift, s * a + c * b + ay * drift
                cov[k, 2] += drift
            q *= yaw
            step_var = step * max(rows[i, STEP_VAR] - rows[i - 1, STEP_VAR], 0.0)
            shift = step_var + max(rows[i, DOUBT_VAR] - rows[i - 1, DOUBT_VAR], 0.0)
            cov[0, 0] += q * ax * ax + yaw * yy + shift
            cov[1, 1] += q * ay * ay + yaw * xx + shift
            cov[2, 2] += q
            cov[0, 1] = cov[1, 0] = cov[0, 1] + q * ax * ay - yaw * xy
            cov[0, 2] = cov[2, 0] = cov[0, 2] + q * ax
            cov[1, 2] = cov[2, 1] = cov[1, 2] + q * ay
            work[i, _COS], work[i, _SIN], work[i, _ARM_X], work[i, _ARM_Y] = c, s, ax, ay
            work[i, _YAW_VAR], work[i, _STEP_VAR] = q, step_var

        sx, sy = rows[i, SOURCE_X], rows[i, SOURCE_Y]
        if sx != 0 or sy != 0:
            c, s = math.cos(fit[i, TURN]), math.sin(fit[i, TURN])
            sx, sy = c * sx - s * sy, s * sx + c * sy
        dx, dy = fit[i, BEACON_X] + sx - rows[i, X], fit[i, BEACON_Y] + sy - rows[i, Y]
        sunk = rows[i, DEPTH] - model[LEVEL]
        own_var = rows[i, NOISE_VAR] * noise + rows[i, PLACE_VAR]
        square = dx * dx + dy * dy + sunk * (sunk - 2 * model[HEIGHT]) + model[HEIGHT_SQ]
        slant = math.sqrt(max(square, own_var))
        per_slant = (1 + model[SCALE]) / slant
        work[i, _JACOBIAN], work[i, _JACOBIAN + 1] = dx * per_slant, dy * per_slant
        work[i, _JACOBIAN + 2] = (dy * sx - dx * sy) * per_slant
        work[i, _JACOBIAN + 3], work[i, _JACOBIAN + 4] = per_slant / 2, -sunk * per_slant
        work[i, _JACOBIAN + 5], work[i, _JACOBIAN + 6] = 0.0, slant

        innovation, spread = rows[i, RANGE] - (1 + model[SCALE]) * slant, 0.0
        for j in range(_STATES):
            gain = 0.0
            for k in range(_STATES):
                gain += cov[j, k] * work[i, _JACOBIAN + k]
            work[i, _GAIN + j] = gain
            innovation -= work[i, _JACOBIAN + j] * state[j]
            spread += work[i, _JACOBIAN + j] * gain
        work[i, _INNOVATION], work[i, _SPREAD] = innovation, max(spread, 0.0)
        for j in range(3):
            work[i, _PRIOR + j] = state[j]
            for k in range(_STATES):
                work[i, _COV_ROWS + _STATES * j + k] = cov[j, k]
        if fit[i, MEMBER]:
            weight = 1 / (work[i, _SPREAD] + own_var)
            fit[i, LOG_DENSITY] = 0.5 * (math.log(weight / math.tau) - innovation**2 * weight)
            model[LOG_LIKELIHOOD] += fit[i, LOG_DENSITY]
            for j in range(_STATES):
                state[j] += work[i, _GAIN + j] * weight * innovation
                for k in range(_STATES):
                    cov[j, k] -= work[i, _GAIN + j] * work[i, _GAIN + k] * weight
    model[BEACON_VAR] = cov[0, 0] + cov[1, 1]


@kernel
def _backward(rows: Table, n: int, fit: Table, model: Table, work: Table, sums: Table) -> None:
    """Fills the residuals, turns the priors in `work` into corrections, and totals in `sums` (3, 2) the
    observed and the expected square of each kind of noise."""
    noise = math.exp(model[LOG_NOISE])
    r, pulled, big_n = np.zeros(_STATES), np.zeros(_STATES), np.zeros((_STATES, _STATES))
    for i in range(n - 1, -1, -1):
        residual, explained = work[i, _INNOVATION], 0.0
        for j in range(_STATES):
            total = 0.0
            for k in range(_STATES):
                total += big_n[j, k] * work[i, _GAIN + k]
            pulled[j] = total
            residual -= work[i, _GAIN + j] * r[j]
            explained += work[i, _GAIN + j] * total
        if fit[i, MEMBER]:
            noise_var = rows[i, NOISE_VAR] * noise
            weight = 1 / (work[i, _SPREAD] + noise_var + rows[i, PLACE_VAR])
            u, d = residual * weight, weight + max(explained, 0.0) * weight**2
            fit[i, RESIDUAL], fit[i, PREDICTION_VAR] = u / d, max(1 / d - noise_var, 0.0)
            sums[0, 0] += noise_var * min(u * u, _CLIPPED_SQUARE * d) / _CLIPPED_MEAN
            sums[0, 1] += noise_var * d
            for j in range(_STATES):
                h = work[i, _JACOBIAN + j]
                r[j] += h * u
                across = h * d - pulled[j] * weight
                for k in range(_STATES):
                    big_n[j, k] += across * work[i, _JACOBIAN + k] - h * weight * pulled[k]
        else:
            fit[i, RESIDUAL] = residual
            fit[i, PREDICTION_VAR] = max(work[i, _SPREAD] - explained, 0.0) + rows[i, PLACE_VAR]
        for j in range(3):
            total = 0.0
            for k in range(_STATES):
                total += work[i, _COV_ROWS + _STATES * j + k] * r[k]
            work[i, _PRIOR + j] += total
        if i == 0:
            break

        c, s, ax, ay = work[i, _COS], work[i, _SIN], work[i, _ARM_X], work[i, _ARM_Y]
        dt, swing = rows[i, T] - rows[i - 1, T], ax * r[0] + ay * r[1] + r[2]
        sums[1, 0] += work[i, _STEP_VAR] * (r[0] ** 2 + r[1] ** 2)
        sums[1, 1] += work[i, _STEP_VAR] * (big_n[0, 0] + big_n[1, 1])
        sums[2, 0] += work[i, _YAW_VAR] * swing**2
        r[0], r[1] = c * r[0] + s * r[1], c * r[1] - s * r[0]
        r[5] += swing * dt
        for k in range(_STATES):
            a, b = big_n[0, k], big_n[1, k]
            pulled[k] = ax * a + ay * b + big_n[2, k]
            big_n[0, k], big_n[1, k] = c * a + s * b, c * b - s * a
            big_n[5, k] += pulled[k] * dt
        sums[2, 1] += work[i, _YAW_VAR] * (ax * pulled[0] + ay * pulled[1] + pulled[2])
        for k in range(_STATES):
            a, b = big_n[k, 0], big_n[k, 1]
            big_n[k, 0], big_n[k, 1] = c * a + s * b, c * b - s * a
            big_n[k, 5] += (ax * a + ay * b + big_n[k, 2]) * dt


@kernel
def smooth(rows: Table, n: int, fit: Table, model: Table, learning_rate: float) -> float:
    """Refit `fit` (>= n, FIT_COLUMNS) and `model` to the members among `rows` (>= n, ROW_COLUMNS), which are
    in time order. The noise levels take `learning_rate` of a Newton step up the marginal likelihood.

    Returns by how many range sigmas the linearisation may have been off: below 1, the fit has settled.
    """
    state, cov = np.zeros(_STATES), np.zeros((_STATES, _STATES))
    work, sums = np.empty((n, _WORK_COLUMNS)), np.zeros((3, 2))
    _set_prior(rows, n, fit, model, state, cov)
    _forward(rows, n, fit, model, state, cov, work)
    _backward(rows, n, fit, model, work, sums)

    stride, bend = 0.0, 0.0
    for i in range(n):
        if fit[i, MEMBER]:
            moved = work[i, _PRIOR] ** 2 + work[i, _PRIOR + 1] ** 2
            slant = work[i, _JACOBIAN + 6]
            stride, bend = max(stride, moved / slant**2), max(bend, moved / (2 * slant))
    damping = min(1.0, 0.7 / math.sqrt(stride))  # a longer step would cross the track
    for i in range(n):
        for j in range(3):
            fit[i, j] += damping * work[i, _PRIOR + j]
    for k in range(4):
        model[k] += damping * state[3 + k]

    error = bend / math.sqrt(rows[n - 1, NOISE_VAR] * math.exp(model[LOG_NOISE]))
    if error < 3:
        for k in range(3):
            low, high = LOG_NOISE_LIMITS if k == 0 else LOG_ODOMETRY_LIMITS
            level, firmness = model[LOG_NOISE + k], 2 / LOG_VARIANCE_SIGMA**2
            slope = sums[k, 0] - sums[k, 1] - firmness * level
            level += learning_rate * slope / (max(sums[k, 0], sums[k, 1]) + firmness)
            model[LOG_NOISE + k] = min(max(level, low), high)
    return error
