"""A slant range.

    range = (1 + sound_scale + path_scale) sqrt(slant_squared) + turnaround + clock + near_echo + noise

The path's scale and the near echo are slow errors of one beacon. They fade, and are renewed, between its
ranges.
"""

import math

from gkcm.core.estimation.kalman import Floats, Gaussian, Index, fade
from gkcm.core.estimation.states import (
    CLOCK,
    NEAR_ECHO,
    PATH_SCALE,
    SLANT_SQUARED,
    SOUND_SCALE,
    TURNAROUND,
)
from gkcm.core.numerics.bitset import subroutine

# This share of direct ranges has 2.2 times the noise, and this share of those 2.2 times more.
TAIL_SHARE = 0.1
# The whole noise over its core, which is what is learnt. It was measured on Gaussian noise.
WITH_TAILS = 1.125
_ROOT_TAU = math.sqrt(math.tau)


@subroutine
def _scale(mean: Floats, at: Index) -> float:
    return float(1 + mean[SOUND_SCALE] + mean[at + PATH_SCALE])


@subroutine
def _delay_m(mean: Floats, at: Index) -> float:
    return float(mean[at + TURNAROUND] + mean[CLOCK] + mean[at + NEAR_ECHO])


@subroutine
def expected(mean: Floats, at: Index) -> float:
    return _scale(mean, at) * math.sqrt(max(mean[at + SLANT_SQUARED], 0.0)) + _delay_m(mean, at)


@subroutine
def innovation(state: Gaussian, at: Index, range_m: float, least_m: float) -> float:
    """Measured less predicted, with its slopes. It is linearised at the measured range, which is known far
    better than a vague prediction. `least_m` keeps the slope finite beside the beacon."""
    mean, _, slopes, _ = state
    scale = _scale(mean, at)
    slant_m = (range_m - _delay_m(mean, at)) / scale
    slope = scale / (2 * max(slant_m, least_m))
    # The noise may scale all the slopes, but not their ratios: it would then push the biases one way.
    expected_m = max(math.sqrt(max(mean[at + SLANT_SQUARED], 0.0)), least_m)
    by_length = 2 * slope * expected_m / scale
    slopes[at + SLANT_SQUARED] = slope
    slopes[SOUND_SCALE] = slopes[at + PATH_SCALE] = by_length * expected_m
    slopes[at + TURNAROUND] = slopes[CLOCK] = slopes[at + NEAR_ECHO] = by_length
    return slope * (slant_m * abs(slant_m) - mean[at + SLANT_SQUARED])


@subroutine
def direct_density(miss: float, noise_var: float, prediction_var: float) -> float:
    """Gaussian, but for the heavy tails of real noise."""
    density, share = 0.0, 1 - TAIL_SHARE
    for _ in range(3):
        variance = noise_var + prediction_var
        if miss * miss < 80 * variance:
            density += share * math.exp(-miss * miss / variance / 2) / math.sqrt(variance)
        share, noise_var, prediction_var = share * TAIL_SHARE, 5 * noise_var, 2 * prediction_var
    return density / _ROOT_TAU + 1e-100


@subroutine
def age(state: Gaussian, at: Index, path: tuple[float, float], near: tuple[float, float]) -> None:
    """Bring a beacon's slow errors to its next range. `path` and `near` are each the share that is kept and
    the sigma."""
    fade(state, at + PATH_SCALE, path[0], path[1])
    fade(state, at + NEAR_ECHO, near[0], near[1])
