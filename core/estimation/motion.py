"""What the error states do to the vehicle's motion."""

import cmath
import math

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats, Gaussian, Index, add_share, assign, wander
from gkcm.core.estimation.plane import dot, spread_of, vector
from gkcm.core.estimation.products import add_step, carry_products, sink, stir_current
from gkcm.core.estimation.states import (
    ADRIFT,
    BEACON_SIZE,
    CLOCK,
    CLOCK_DRIFT,
    CURRENT,
    DEVIATION,
    GYRO_BIAS,
    HEADING,
    PLACE,
    SPEED_SCALE,
    STEP,
    SWING,
    VEHICLE_SIZE,
    WANDER_S,
)
from gkcm.core.numerics.bitset import NONE, subroutine

CURRENT_WANDER_S = 7000.0  # A current changes by its own size in this time, through the tide and gusts.
# A stronger one is more likely the vehicle's own motion, which the odometry misses. It changes sooner.
_USUAL_CURRENT_MPS = 0.2
BIAS_LASTS_S = 300.0  # A gyro's bias acts for about this long before ranges reveal it.


@subroutine
def displacement(mean: Floats, step: Floats, slopes: Floats, axis: complex) -> float:
    """How far a step of the odometry moved the vehicle through the water along an axis, with its slopes."""
    turn = cmath.exp(1j * (mean[HEADING] + mean[GYRO_BIAS] * step[track.T] / 2))
    reckoned = turn * vector(step, track.X)
    moved = (1 + mean[SPEED_SCALE]) * reckoned
    for k in range(4):
        bent = 1j * turn * vector(step, track.HARMONICS + 2 * k)
        moved += mean[DEVIATION + k] * bent
        slopes[DEVIATION + k] = dot(bent, axis)
    slopes[HEADING], slopes[SPEED_SCALE] = dot(1j * moved, axis), dot(reckoned, axis)
    slopes[GYRO_BIAS] = slopes[HEADING] * step[track.T] / 2
    return dot(moved, axis)


@subroutine
def step_noise(levels: Floats, step: Floats) -> tuple[float, float, float, float]:
    """The variances that a step adds to the place, the heading and the current, and its time adrift."""
    place_var = levels[PLACE] ** 2 * abs(step[track.WALK_VAR]) + abs(step[track.JUMP_VAR])
    heading_var = levels[HEADING] ** 2 * abs(step[track.YAW_VAR]) + abs(step[track.TURN_VAR])
    adrift_s = step[track.T] if levels[ADRIFT] else step[track.UNAIDED_S]
    wander_s = CURRENT_WANDER_S / max(levels[CURRENT] / _USUAL_CURRENT_MPS, 1.0) ** 2
    return place_var, heading_var, levels[CURRENT] ** 2 * abs(adrift_s) / wander_s, adrift_s


@subroutine
def predict(state: Gaussian, end: Index, levels: Floats, step: Floats, depth_m: float) -> None:
    """Take a step of the odometry, which ends at this depth. Hindsight takes steps back in time."""
    mean, cov, slopes, _ = state
    dt = step[track.T]
    place_var, heading_var, current_var, adrift_s = step_noise(levels, step)
    current_var = min(current_var, max(levels[CURRENT] ** 2 - cov[CURRENT, CURRENT], 0.0))
    if step[track.SPELL_VAR] > 0:
        current_var += max(step[track.SPELL_VAR] - cov[CURRENT, CURRENT], 0.0)
    if current_var > 0:
        stir_current(state, end, current_var)
    cov[HEADING, HEADING] += heading_var / 2
    for axis in range(2):
        assign(state, STEP + axis, displacement(mean, step, slopes, 1j if axis else 1 + 0j), place_var)

    # An unknown turn also turns the error of an offset, which matters while that is as long as the offset.
    # Only the beacon's own part of that error loosens it, or a vehicle that is lost would undo a survey.
    turn_var = heading_var + cov[GYRO_BIAS, GYRO_BIAS] * abs(dt) * BIAS_LASTS_S
    for at in range(VEHICLE_SIZE, end, BEACON_SIZE):
        seen, own = spread_of(cov, at, PLACE), spread_of(cov, at, NONE)
        xx, xy, yy = seen if seen[0] + seen[2] < own[0] + own[2] else own
        cov[at, at] += turn_var * yy
        cov[at + 1, at + 1] += turn_var * xx
        cov[at, at + 1] -= turn_var * xy
        cov[at + 1, at] = cov[at, at + 1]
        carry_products(state, at, -1.0, adrift_s)
        if step[track.DEPTH] != 0:
            sink(state, at, depth_m, step[track.DEPTH])
    add_step(state, PLACE)
    for axis in range(2 if adrift_s else 0):
        add_share(state, PLACE + axis, CURRENT + axis, adrift_s)
    add_share(state, HEADING, GYRO_BIAS, dt)
    cov[HEADING, HEADING] += heading_var / 2
    if levels[CLOCK_DRIFT] > 0:
        add_share(state, CLOCK, CLOCK_DRIFT, dt)
    for i in range(VEHICLE_SIZE):
        wander(state, i, abs(dt) / WANDER_S[i], levels[i])


@subroutine
def swing(state: Gaussian, at: Index, levels: Floats, seconds: float, mooring: tuple[complex, float]) -> None:
    """Let a beacon wander. Its mooring, a place and a variance that may be infinite, pulls it back."""
    mean, _, slopes, _ = state
    noise_var = levels[SWING] ** 2 * abs(seconds)
    if noise_var > 0:
        pull = -math.expm1(-noise_var / mooring[1] / 2)
        back = pull * (mooring[0] - vector(mean, at)) if pull else 0j
        for axis in range(2):
            slopes[at + axis] = -pull
            assign(state, STEP + axis, back.imag if axis else back.real, min(noise_var, mooring[1]))
        carry_products(state, at, 1.0, 0.0)
        add_step(state, at)
