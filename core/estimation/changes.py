"""Sudden changes to a Gaussian, by which a hypothesis doubts what it has learnt."""

import cmath

from gkcm.core.estimation.kalman import Floats, Gaussian, Index, assign
from gkcm.core.estimation.plane import add_slope, vector, vector_at, vector_count
from gkcm.core.estimation.products import add_step, carry_products, set_step, stir_current
from gkcm.core.estimation.states import (
    ADRIFT,
    BEACON_SIZE,
    CURRENT,
    CURRENT_SQUARED,
    GYRO_BIAS,
    HEADING,
    OFFSET_DOT_CURRENT,
    PLACE,
    STEP,
    VEHICLE_SIZE,
)
from gkcm.core.numerics.bitset import subroutine
from gkcm.core.numerics.vectors import add_scaled


@subroutine
def slip(state: Gaussian, end: Index, turn_rad: float, jolt_m: float) -> None:
    """Loosen the heading and the place, as after an error that the model has no state for."""
    state[1][HEADING, HEADING] += turn_rad**2
    set_step(state, 0j, jolt_m**2)
    for at in range(VEHICLE_SIZE, end, BEACON_SIZE):
        carry_products(state, at, -1.0, 0.0)
    add_step(state, PLACE)


@subroutine
def change_kind(state: Gaussian, end: Index, before: Floats, levels: Floats, lead_s: float) -> None:
    """Widen a vehicle's states by what its new kind allows beyond the old. A bias that the old kind lacked
    has been turning the heading for `lead_s` already."""
    cov = state[1]
    bias_var = max(levels[GYRO_BIAS] ** 2 - before[GYRO_BIAS] ** 2, 0.0)
    cov[HEADING, HEADING] += bias_var * lead_s**2
    cov[HEADING, GYRO_BIAS] = cov[GYRO_BIAS, HEADING] = cov[HEADING, GYRO_BIAS] + bias_var * lead_s
    for i in range(GYRO_BIAS, VEHICLE_SIZE):
        if not CURRENT <= i <= CURRENT_SQUARED:
            cov[i, i] += max(levels[i] ** 2 - before[i] ** 2, 0.0)
    current_var = levels[ADRIFT] * levels[CURRENT] ** 2 - before[ADRIFT] * before[CURRENT] ** 2
    if current_var > 0:
        stir_current(state, end, current_var)


@subroutine
def forget(state: Gaussian, end: Index, levels: Floats) -> None:
    """Take the odometry's errors back to a kind's prior, in case they were learnt from false ranges."""
    for i in range(GYRO_BIAS, end):
        if i <= CURRENT_SQUARED or (
            i >= VEHICLE_SIZE and (i - VEHICLE_SIZE) % BEACON_SIZE == OFFSET_DOT_CURRENT
        ):
            assign(state, i, 0.0, levels[i] ** 2 if i < CURRENT else 0.0)
    if levels[ADRIFT]:
        stir_current(state, end, levels[CURRENT] ** 2)


@subroutine
def move_scene(state: Gaussian, end: Index, shift: complex, turn: float) -> None:
    """Turn the whole scene about the vehicle, and shift it."""
    mean, _, slopes, _ = state
    rotation, centre = cmath.exp(1j * turn), vector(mean, PLACE)
    for k in range(vector_count(end)):
        at = vector_at(k)
        moved = rotation * vector(mean, at) + (at != CURRENT) * (centre * (1 - rotation) + shift)
        for axis in range(2):
            add_slope(slopes, at, rotation.conjugate() * (1j if axis else 1 + 0j))
            assign(state, STEP + axis, 0.0, 0.0)
        for axis in range(2):
            slopes[STEP + axis] = 1.0
            assign(state, at + axis, moved.imag if axis else moved.real, 0.0)
    mean[HEADING] += turn


@subroutine
def loosen_scene(state: Gaussian, end: Index, shift_var: float, turn_var: float) -> None:
    """Let the whole scene be shifted, and turned about the vehicle, by amounts with these variances."""
    mean, cov, levers, _ = state
    for part in range(3):
        for k in range(vector_count(end)):
            at = vector_at(k)
            if part == 2:
                add_slope(levers, at, 1j * (vector(mean, at) - (at != CURRENT) * vector(mean, PLACE)))
            elif at != CURRENT:
                levers[at + part] = 1.0
        levers[HEADING] = part == 2
        for i in range(end):
            add_scaled(cov[i], (levers[i] * (turn_var if part == 2 else shift_var),), (levers,))
        for i in range(end):
            levers[i] = 0.0
