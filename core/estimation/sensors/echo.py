"""A range that came by way of the surface, the seabed or a wall.

Such a path is the straight line to the beacon's mirror image. For a level mirror, its square exceeds the
direct path's by four times the product of the two ends' distances from the mirror. That is known for the
surface. For any other mirror the delay is a state, which is learnt from the last echo.
"""

from gkcm.core.estimation.kalman import Gaussian, Index, assign
from gkcm.core.estimation.states import ECHO
from gkcm.core.limits import DEPTH_SIGMA_M
from gkcm.core.numerics.bitset import subroutine


@subroutine
def off_surface(range_m: float, depth_m: float, beacon_depth_m: float, share: float) -> tuple[float, float]:
    """The innovation of a range that came off the surface, and the variance of that. `share` is what
    refraction may change it by. It is NaN if the beacon's depth is not given."""
    delay_m = 2 * depth_m * beacon_depth_m / range_m
    by_depths = (2 * DEPTH_SIGMA_M / range_m) ** 2 * (depth_m**2 + beacon_depth_m**2 / 4)
    return delay_m, by_depths + (share * delay_m) ** 2


@subroutine
def one_leg(delay_m: float, range_m: float) -> float:
    """The innovation if only one leg of a two-way range took that path."""
    return delay_m / 2 * (1 - delay_m / range_m / 4)


@subroutine
def age(state: Gaussian, at: Index, ranges_m: tuple[float, float], wander: float) -> None:
    """Bring the last echo's delay from the first of these direct ranges to the second. It may also have
    changed by the share `wander`."""
    delay_m = state[0][at + ECHO]
    if delay_m > 0:
        state[2][at + ECHO] = ratio = (ranges_m[0] + delay_m) / (ranges_m[1] + delay_m)
        assign(state, at + ECHO, ratio * delay_m, (wander * delay_m) ** 2)


@subroutine
def start(state: Gaussian, at: Index, miss: float, noise_var: float) -> None:
    """Take a range's innovation, whose slopes have been set, as the delay of a new echo."""
    slopes = state[2]
    for i in range(len(slopes)):
        slopes[i] = -slopes[i]
    assign(state, at + ECHO, miss, noise_var)


@subroutine
def again(state: Gaussian, at: Index, miss: float) -> float:
    """Make a range's innovation and slopes those of the last echo's path."""
    state[2][at + ECHO] = 1.0
    return float(miss - state[0][at + ECHO])
