"""The products that make a range linear in the states.

A beacon's squared slant range is a state of its own, beside its place. It changes linearly with the offset d
from the vehicle to the beacon: after a step m through the water and a time T in a current c,

    |d|^2  becomes  |d|^2 - 2 d.m + |m|^2 - 2 T (d.c - m.c) + T^2 |c|^2,

and d.c and |c|^2 are states too. So one Gaussian holds a whole ring of possible places, or both mirror
images, and a beacon can be tracked from its first range. `tighten` ties each product to its factors once
those are known well enough to linearise.
"""

import cmath

from gkcm.core.estimation.correction import correct
from gkcm.core.estimation.kalman import Gaussian, Index, add_share, assign, project
from gkcm.core.estimation.plane import add_slope, dot, product_var, spread_of, vector
from gkcm.core.estimation.states import (
    BEACON_SIGMAS,
    BEACON_SIZE,
    CURRENT,
    CURRENT_SQUARED,
    DEPTH,
    ECHO,
    HEADING,
    OFFSET_DOT_CURRENT,
    PLACE,
    SLANT_SQUARED,
    STEP,
    VEHICLE_SIZE,
)
from gkcm.core.numerics.bitset import NONE, subroutine

# A product is tied to its factors when that gains this many times the variance that its curvature adds. The
# tie is made again at each range with much the same curvature, as near a baseline, so each one counts that
# variance as many times too.
LINEAR_ENOUGH = 8.0


@subroutine
def add_step(state: Gaussian, at: Index) -> None:
    for axis in range(2):
        add_share(state, at + axis, STEP + axis, 1.0)


@subroutine
def set_step(state: Gaussian, step: complex, noise_var: float) -> None:
    assign(state, STEP, step.real, noise_var)
    assign(state, STEP + 1, step.imag, noise_var)


@subroutine
def carry_products(state: Gaussian, at: Index, sign: float, adrift_s: float) -> None:
    """Change a beacon's products as its offset gains `sign` times the step, and drifts for a time."""
    mean, cov, slopes, _ = state
    offset, step = vector(mean, at) - vector(mean, PLACE), sign * vector(mean, STEP)
    current, squared, along = vector(mean, CURRENT), at + SLANT_SQUARED, at + OFFSET_DOT_CURRENT
    step_spread = spread_of(cov, STEP, NONE)
    gain = dot(step, current) - adrift_s * mean[CURRENT_SQUARED]

    slopes[squared], slopes[along], slopes[CURRENT_SQUARED] = 1.0, -2 * adrift_s, adrift_s**2
    add_slope(slopes, at, 2 * step)
    add_slope(slopes, PLACE, -2 * step)
    add_slope(slopes, STEP, 2 * sign * (offset + step - adrift_s * current))
    add_slope(slopes, CURRENT, -2 * adrift_s * step)
    change = dot(2 * offset + step, step) - adrift_s * (2 * mean[along] + dot(step, current) + gain)
    noise_var = 4 * product_var(spread_of(cov, at, PLACE), step_spread) + 2 * product_var(
        step_spread, step_spread
    )
    assign(state, squared, mean[squared] + change, noise_var)

    if cov[CURRENT, CURRENT] > 0:
        slopes[along], slopes[CURRENT_SQUARED] = 1.0, -adrift_s
        add_slope(slopes, STEP, sign * current)
        add_slope(slopes, CURRENT, step)
        assign(state, along, mean[along] + gain, product_var(spread_of(cov, CURRENT, NONE), step_spread))


@subroutine
def move_beacon(state: Gaussian, at: Index, step: complex, noise_var: float) -> None:
    set_step(state, step, noise_var)
    carry_products(state, at, 1.0, 0.0)
    add_step(state, at)


@subroutine
def sink(state: Gaussian, at: Index, depth_m: float, descent_m: float) -> None:
    """The vehicle has come down to this depth, by this much more than the beacon has."""
    mean, _, slopes, _ = state
    slopes[at + SLANT_SQUARED], slopes[at + DEPTH] = 1.0, -2 * descent_m
    change = -descent_m * (2 * (mean[at + DEPTH] - depth_m) + descent_m)
    assign(state, at + SLANT_SQUARED, mean[at + SLANT_SQUARED] + change, 0.0)


@subroutine
def stir_current(state: Gaussian, end: Index, noise_var: float) -> None:
    """`end` is where the beacons' states end."""
    mean, cov, slopes, _ = state
    set_step(state, 0j, noise_var)
    for at in range(VEHICLE_SIZE, end, BEACON_SIZE):
        xx, _, yy = spread_of(cov, at, PLACE)
        slopes[at + OFFSET_DOT_CURRENT] = 1.0
        add_slope(slopes, STEP, vector(mean, at) - vector(mean, PLACE))
        assign(state, at + OFFSET_DOT_CURRENT, mean[at + OFFSET_DOT_CURRENT], noise_var * (xx + yy))
    xx, _, yy = spread_of(cov, CURRENT, NONE)
    slopes[CURRENT_SQUARED] = 1.0
    add_slope(slopes, STEP, 2 * vector(mean, CURRENT))
    assign(
        state, CURRENT_SQUARED, mean[CURRENT_SQUARED] + 2 * noise_var, 4 * noise_var * (xx + yy + noise_var)
    )
    add_step(state, CURRENT)


@subroutine
def _tie(state: Gaussian, excess: float, curvature_var: float, least_var: float) -> None:
    """Tell the filter that a product equals its factors' product, which it now exceeds by `excess`."""
    variance = project(state)
    if variance > LINEAR_ENOUGH * curvature_var + least_var:
        correct(state, -excess, variance + LINEAR_ENOUGH * curvature_var)


@subroutine
def tighten(state: Gaussian, at: Index, depth_m: float, least_m: float) -> None:
    """Tie a beacon's products to their factors, unless that would change its range by under `least_m`."""
    mean, cov, slopes, _ = state
    offset, height = vector(mean, at) - vector(mean, PLACE), mean[at + DEPTH] - depth_m
    spread, height_var = spread_of(cov, at, PLACE), cov[at + DEPTH, at + DEPTH]
    slopes[at + SLANT_SQUARED], slopes[at + DEPTH] = 1.0, -2 * height
    add_slope(slopes, at, -2 * offset)
    add_slope(slopes, PLACE, 2 * offset)
    product = dot(offset, offset) + height**2 + spread[0] + spread[2] + height_var
    curvature_var = 2 * (product_var(spread, spread) + height_var**2)
    _tie(state, mean[at + SLANT_SQUARED] - product, curvature_var, 4 * product * least_m**2 + 1e-12)
    if cov[CURRENT, CURRENT] > 0:
        current, current_spread = vector(mean, CURRENT), spread_of(cov, CURRENT, NONE)
        slopes[CURRENT_SQUARED] = 1.0
        add_slope(slopes, CURRENT, -2 * current)
        product = dot(current, current) + current_spread[0] + current_spread[2]
        _tie(state, mean[CURRENT_SQUARED] - product, 2 * product_var(current_spread, current_spread), 1e-12)
        offset, current = vector(mean, at) - vector(mean, PLACE), vector(mean, CURRENT)
        slopes[at + OFFSET_DOT_CURRENT] = 1.0
        add_slope(slopes, CURRENT, -offset)
        add_slope(slopes, at, -current)
        add_slope(slopes, PLACE, current)
        curvature_var = 2 * product_var(spread_of(cov, at, PLACE), spread_of(cov, CURRENT, NONE))
        _tie(state, mean[at + OFFSET_DOT_CURRENT] - dot(offset, current), curvature_var, 1e-12)


@subroutine
def height_squared(state: Gaussian, at: Index) -> tuple[float, float]:
    """What a beacon's squared slant range leaves for its height, and the variance of that."""
    mean, cov, slopes, _ = state
    offset, spread = vector(mean, at) - vector(mean, PLACE), spread_of(cov, at, PLACE)
    slopes[at + SLANT_SQUARED] = 1.0
    add_slope(slopes, at, -2 * offset)
    add_slope(slopes, PLACE, 2 * offset)
    left = mean[at + SLANT_SQUARED] - dot(offset, offset) - spread[0] - spread[2]
    return left, project(state) + 2 * product_var(spread, spread)


@subroutine
def place_beacon(
    state: Gaussian,
    at: Index,
    place: complex,
    place_var: float,
    depth: tuple[float, float, float],
    range_m: float,
) -> None:
    """Start a beacon's states. `depth` is its depth, the variance of that, and the vehicle's depth.

    With no range, `place` is a survey. With one, it is a guess at the offset in the odometry's axes."""
    mean, cov, slopes, _ = state
    for axis in range(2):
        unit, value = 1j if axis else 1 + 0j, place
        if range_m > 0:
            value *= cmath.exp(1j * mean[HEADING])
            slopes[PLACE + axis], slopes[HEADING] = 1.0, dot(1j * value, unit)
            value += vector(mean, PLACE)
        assign(state, at + axis, dot(value, unit), place_var)
    assign(state, at + DEPTH, depth[0], depth[1])
    for i in range(ECHO, BEACON_SIZE):
        assign(state, at + i, 0.0, BEACON_SIGMAS[i] ** 2)
    offset, height, spread = (
        vector(mean, at) - vector(mean, PLACE),
        depth[0] - depth[2],
        spread_of(cov, at, PLACE),
    )
    if range_m > 0:
        reach_var = range_m**2 + dot(offset, offset) + height**2 + place_var + depth[1]
        assign(state, at + SLANT_SQUARED, range_m**2, reach_var**2)
    else:
        slopes[at + DEPTH] = 2 * height
        add_slope(slopes, at, 2 * offset)
        add_slope(slopes, PLACE, -2 * offset)
        product = dot(offset, offset) + height**2 + spread[0] + spread[2] + depth[1]
        assign(state, at + SLANT_SQUARED, product, 2 * (product_var(spread, spread) + depth[1] ** 2))
    current = vector(mean, CURRENT)
    add_slope(slopes, CURRENT, offset)
    add_slope(slopes, at, current)
    add_slope(slopes, PLACE, -current)
    assign(
        state,
        at + OFFSET_DOT_CURRENT,
        dot(offset, current),
        product_var(spread, spread_of(cov, CURRENT, NONE)),
    )
