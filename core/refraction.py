"""Turns a range that assumed one sound speed into a straight-line distance, given a sound speed profile.

The water is in horizontal layers, in each of which the squared slowness s^2 = 1/c^2 is linear in depth. A ray
keeps its horizontal slowness p (Snell's law) and takes T = p X + tau to go a horizontal distance X, where the
delay tau is the integral over depth of the vertical slowness sqrt(s^2 - p^2).

The first arrival is the quickest of all paths (Fermat's principle), and is of one of two kinds. A direct path
stays between the depths of its two ends. A turning path leaves them for a faster depth, runs along it, and
comes back. Where no true ray arrives, as in a shadow zone, the quickest path creeps along the fastest depth
that it can reach. So there is always an answer, and it is continuous in the range and in both depths.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gkcm.core.errors import InputError
from gkcm.core.settings import require_within

Floats = NDArray[np.float64]

SPEED_LIMITS_MPS = (1300.0, 1800.0)  # wider than any natural water
DEEPEST_M = 12_000.0
# m/s for each metre, in water of one temperature; it extends a cast downwards
PRESSURE_GRADIENT_PER_S = 0.017

_MAX_LAYERS = 48  # a cast is thinned to this many, which bounds the work for one range
_THINNING_MPS = 0.005  # or to fewer, once no sample is further than this from the layers
_TURNING_DEPTHS = 256
# The direct rays that are traced, by their grazing angle where the water is fastest.
_GRAZING_RAD = np.r_[math.pi / 2, np.arctan(np.geomspace(3.0, 1e-3, 44))]
_COS, _SIN_SQUARED = np.cos(_GRAZING_RAD), np.sin(_GRAZING_RAD)[:, None] ** 2


class Refraction:
    """`profile` holds (depth_m, speed_mps) from the top down. The ranges assumed `assumed_mps`.

    Above the profile the speed is that of its first row, and below it the speed rises with the pressure.
    The profile's last depth is taken for the seabed, unless an end of the path is deeper.
    """

    def __init__(self, profile: Sequence[Sequence[float]], assumed_mps: float) -> None:
        require_within("sound_speed_mps", assumed_mps, 100, 10_000)
        self._assumed_mps = float(assumed_mps)
        cast_m, cast_mps = _checked(profile)
        depths_m, speeds_mps = _thinned(cast_m, cast_mps)
        turning_m = _turning_depths(depths_m, speeds_mps)
        below_m = np.geomspace(10.0, DEEPEST_M, 24)
        deep_mps = cast_mps[-1] + PRESSURE_GRADIENT_PER_S * below_m
        self._depths_m = np.r_[-DEEPEST_M, depths_m, cast_m[-1] + below_m]
        self._slowness_squared = np.r_[speeds_mps[0], speeds_mps, deep_mps] ** -2.0

        # Row j, column k is the delay between depth j and turning depth k, of the ray that turns there.
        self._table_m = np.union1d(self._depths_m, turning_m)
        squared = np.interp(self._table_m, self._depths_m, self._slowness_squared)
        rows = np.searchsorted(self._table_m, turning_m)
        self._turning_slowness = np.sqrt(squared[rows])
        vertical = np.sqrt(np.maximum(squared[:, None] - squared[rows], 1e-30))
        upper, lower = vertical[:-1], vertical[1:]
        layers_s = 2 / 3 * np.diff(self._table_m)[:, None] * (upper + lower - upper * lower / (upper + lower))
        from_top_s = np.vstack([np.zeros(len(rows)), np.cumsum(layers_s, axis=0)])
        self._delays_s = abs(from_top_s - from_top_s[rows, np.arange(len(rows))])

    def straight_m(self, range_m: float, own_depth_m: float, beacon_depth_m: float) -> float:
        """The distance between two points at these depths whose first arrival takes `range_m / assumed_mps`.

        A range too short to span the depths is scaled by the mean speed between them. A range that is not
        positive, or any argument that is not finite, gives `range_m` back."""
        if not (range_m > 0 and math.isfinite(range_m + own_depth_m + beacon_depth_m)):
            return range_m
        time_s = range_m / self._assumed_mps
        top_m, bottom_m = sorted(
            min(max(each, -DEEPEST_M), DEEPEST_M) for each in (own_depth_m, beacon_depth_m)
        )
        direct_m, slowness = self._direct(time_s, top_m, bottom_m)
        # Only water that is faster than the direct ray's horizontal speed can repay a detour.
        faster = self._turning_slowness < slowness
        if not faster.any():
            return direct_m
        flat_m = (time_s - self._delays_to(top_m) - self._delays_to(bottom_m)) / self._turning_slowness
        furthest_m = flat_m.max(where=faster, initial=0.0)
        return max(direct_m, math.hypot(furthest_m, bottom_m - top_m)) if furthest_m > 0 else direct_m

    def _direct(self, time_s: float, top_m: float, bottom_m: float) -> tuple[float, float]:
        """The straight-line length of the direct path that takes this time, and its horizontal slowness."""
        first, last = self._depths_m.searchsorted((top_m, bottom_m))
        depths_m = np.concatenate(((top_m,), self._depths_m[first:last], (bottom_m,)))
        squared = np.interp(depths_m, self._depths_m, self._slowness_squared)
        least, thickness_m = float(squared.min()), depths_m[1:] - depths_m[:-1]
        slowness = math.sqrt(least) * _COS
        vertical = np.sqrt(squared - least + least * _SIN_SQUARED)  # a row for each ray
        upper, lower = vertical[:, :-1], vertical[:, 1:]
        both = upper + lower
        flat_m = 2 * slowness * ((1 / both) @ thickness_m)
        times_s = slowness * flat_m + 2 / 3 * ((both - upper * lower / both) @ thickness_m)
        if time_s >= times_s[-1]:  # beyond the flattest ray, the path creeps along the fastest depth
            crept_m = flat_m[-1] + (time_s - times_s[-1]) / slowness[-1]
            return math.hypot(crept_m, bottom_m - top_m), float(slowness[-1])
        if time_s <= times_s[0]:
            return float((bottom_m - top_m) * time_s / times_s[0]), 0.0
        # The length is nearly proportional to the time, so a few rays are enough to interpolate between.
        length_m = np.interp(time_s, times_s, np.hypot(flat_m, bottom_m - top_m))
        return float(length_m), float(np.interp(time_s, times_s, slowness))

    def _delays_to(self, depth_m: float) -> Floats:
        """The delay between this depth and each turning depth."""
        row = max(int(self._table_m.searchsorted(depth_m)), 1)
        share = (self._table_m[row] - depth_m) / (self._table_m[row] - self._table_m[row - 1])
        delays_s: Floats = share * self._delays_s[row - 1] + (1 - share) * self._delays_s[row]
        return delays_s


def _checked(profile: Sequence[Sequence[float]]) -> tuple[Floats, Floats]:
    try:
        rows = np.array(profile, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2:
        raise InputError("sound_profile must be two or more rows of (depth_m, speed_mps)")
    above_m = -math.inf
    for number, (depth_m, speed_mps) in enumerate(rows.tolist(), 1):
        require_within(f"the depth in row {number} of sound_profile", depth_m, 0, DEEPEST_M)
        require_within(f"the speed in row {number} of sound_profile", speed_mps, *SPEED_LIMITS_MPS)
        if depth_m <= above_m:
            raise InputError(
                f"row {number} of sound_profile, at {depth_m:g} m, is no deeper than the row before"
            )
        above_m = depth_m
    return rows[:, 0], rows[:, 1]


def _thinned(cast_m: Floats, cast_mps: Floats) -> tuple[Floats, Floats]:
    """The depths and speeds that bound the layers. Each is added where the cast is missed most."""
    depths_m = np.union1d(cast_m, np.linspace(cast_m[0], cast_m[-1], 257))
    speeds_mps = np.interp(depths_m, cast_m, cast_mps)
    kept = np.zeros(len(depths_m), dtype=bool)
    kept[[0, -1]] = True
    for _ in range(_MAX_LAYERS - 1):
        miss_mps = abs(np.interp(depths_m, depths_m[kept], speeds_mps[kept] ** -2.0) ** -0.5 - speeds_mps)
        if miss_mps.max() < _THINNING_MPS:
            break
        kept[miss_mps.argmax()] = True
    return depths_m[kept], speeds_mps[kept]


def _turning_depths(depths_m: Floats, speeds_mps: Floats) -> Floats:
    """The layers' bounds, and more depths between them, which are closest where the speed changes fastest."""
    steps_mps = abs(np.diff(speeds_mps)) + PRESSURE_GRADIENT_PER_S * np.diff(depths_m)
    change_mps = np.r_[0.0, np.cumsum(steps_mps)]
    return np.union1d(
        depths_m, np.interp(np.linspace(0, change_mps[-1], _TURNING_DEPTHS), change_mps, depths_m)
    )
