"""A position from outside, such as a satellite's. Most of its error lasts for minutes, and the rest is white.

A wild fix may be anywhere. Wild fixes come in spells, in which each repeats the last one's value or its
error. That makes the later ones about as likely as true fixes, so a whole spell counts as one fault.
"""

import math

from gkcm.core.estimation.kalman import Floats, Gaussian, fade
from gkcm.core.estimation.states import FIX_ERROR, PLACE
from gkcm.core.numerics.bitset import subroutine

ERROR_LASTS_S = 300.0  # The correlation time of a satellite fix's error.
WHITE_SHARE = 1 / 3  # Of a fix's variance.
_WILD_SIGMAS = 10.0  # Wild fixes are spread evenly within this, and evenly over each octave beyond.
_WILD_OCTAVES = 30.0  # Pi times the logarithm of how far that spread reaches.
_STEP_ERROR = 0.1  # The share by which the odometry's step between two fixes may be wrong.


@subroutine
def age(state: Gaussian, levels: Floats, since_s: float) -> None:
    for at in range(FIX_ERROR, FIX_ERROR + 2):
        fade(state, at, math.exp(-abs(since_s) / ERROR_LASTS_S), levels[at])


@subroutine
def innovation(state: Gaussian, axis: int, place: complex, sigma_m: float) -> float:
    """Measured less predicted along x or y, with its slopes."""
    mean, _, slopes, _ = state
    slopes[PLACE + axis], slopes[FIX_ERROR + axis] = 1.0, sigma_m
    measured_m = place.imag if axis else place.real
    return float(measured_m - mean[PLACE + axis] - sigma_m * mean[FIX_ERROR + axis])


@subroutine
def wild_density(miss_m: float, prediction_var: float, sigma_m: float) -> float:
    return 1 / (_WILD_OCTAVES * (miss_m**2 + prediction_var + (_WILD_SIGMAS * sigma_m) ** 2))


@subroutine
def repeat_density(change: complex, step: complex, sigma_m: float) -> float:
    """Of a fix in a wild spell that differs by `change` from the last, while the vehicle took this step."""
    variance = 2 * WHITE_SHARE * sigma_m**2 + (_STEP_ERROR * abs(step)) ** 2
    return math.exp(-(min(abs(change), abs(change - step)) ** 2) / variance / 2) / (math.tau * variance)
