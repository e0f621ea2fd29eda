"""The direction from which a range arrived: levelled, and anticlockwise from the bow.

It is linearised about the predicted direction, which needs the beacon's offset to be known roughly. While the
beacon is still a ring, `locate` takes the bearing as a measurement of that offset instead.
"""

import cmath
import math

from gkcm.core.estimation.correction import correct
from gkcm.core.estimation.kalman import Floats, Gaussian, Index, project
from gkcm.core.estimation.plane import add_slope, dot, spread_of, vector
from gkcm.core.estimation.states import DEPTH, DEVIATION, HEAD_TURN, HEADING, PLACE, SLANT_SQUARED
from gkcm.core.numerics.bitset import subroutine

_LINEAR_RAD = 0.35  # The offset must be known to this share of its length.
_STEEPEST = 20.0  # The most by which a steep arrival widens the noise.


@subroutine
def wrapped(angle: float) -> float:
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


@subroutine
def is_linear(state: Gaussian, at: Index) -> bool:
    xx, _, yy = spread_of(state[1], at, PLACE)
    return bool(xx + yy < (_LINEAR_RAD * abs(vector(state[0], at) - vector(state[0], PLACE))) ** 2)


@subroutine
def steepness(mean: Floats, at: Index) -> float:
    """The slant range over the horizontal one, by which the noise grows."""
    flat_m = abs(vector(mean, at) - vector(mean, PLACE)) + 1e-9
    return min(max(math.sqrt(max(mean[at + SLANT_SQUARED], 0.0)) / flat_m, 1.0), _STEEPEST)


@subroutine
def _direction(mean: Floats, slopes: Floats, yaw: float, azimuth: float, gain: float) -> float:
    """The measured direction in the scene's axes. `gain` times its slopes are set."""
    slopes[HEADING] = slopes[HEAD_TURN] = gain
    direction = yaw + azimuth + mean[HEADING] + mean[HEAD_TURN]
    for k in range(4):
        harmonic = math.cos((1 + k // 2) * yaw) if k % 2 else math.sin((1 + k // 2) * yaw)
        direction, slopes[DEVIATION + k] = direction + harmonic * mean[DEVIATION + k], gain * harmonic
    return float(direction)


@subroutine
def innovation(state: Gaussian, at: Index, yaw: float, azimuth: float) -> float:
    """Measured less predicted, with its slopes. `yaw` is the odometry's."""
    mean, _, slopes, _ = state
    offset = vector(mean, at) - vector(mean, PLACE)
    across = 1j * offset / dot(offset, offset)
    add_slope(slopes, at, across)
    add_slope(slopes, PLACE, -across)
    return wrapped(_direction(mean, slopes, yaw, azimuth, -1.0) - cmath.phase(offset))


@subroutine
def density(miss: float, variance: float) -> float:
    return math.exp(-miss * miss / variance / 2) / math.sqrt(math.tau * variance)


@subroutine
def locate(state: Gaussian, at: Index, yaw: float, azimuth: float, sigma: float, depth_m: float) -> None:
    """End a ring: the offset points along the bearing, and is as long as the slant range and height allow."""
    mean, cov, slopes, _ = state
    squared, height = max(mean[at + SLANT_SQUARED], 1e-6), mean[at + DEPTH] - depth_m
    height_var = cov[at + DEPTH, at + DEPTH]
    flat_m = math.sqrt(max(squared - height**2, squared / _STEEPEST**2))
    across_var = squared * sigma**2
    along_var = across_var + (height**2 + height_var) * height_var / flat_m**2
    for part in range(2):
        axis = cmath.exp(1j * _direction(mean, slopes, yaw, azimuth, -flat_m * part)) * (
            1j if part else 1 + 0j
        )
        add_slope(slopes, at, axis)
        add_slope(slopes, PLACE, -axis)
        miss = flat_m * (1 - part) - dot(axis, vector(mean, at) - vector(mean, PLACE))
        correct(state, miss, project(state) + (across_var if part else along_var))
