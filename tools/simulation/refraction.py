"""The travel time of the first arrival through water whose sound speed changes with depth.

The water is cut into thin layers of constant speed, as seismologists cut the ground. The first arrival is
then either the ray that Snell's law bends from one end to the other, or a head wave, which runs along a
faster layer above or below both ends. As the layers get thinner, the head waves become the rays that turn.
The filter corrects for refraction by other means, so that each can check the other.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_LAYERS = 96
_NEWTON_STEPS = 8  # the time is stationary at the true ray, so a rough ray gives a good time
_THINNEST_M = 1e-6
_GRAZING = 1e-24  # stands for zero in a difference of squared slownesses, in (s/m)^2


class Layers:
    def __init__(self, depths_m: Floats, speeds_mps: Floats) -> None:
        """The profile must be sampled finely, from the surface to the seabed. Layers are thinnest where the
        speed changes fastest."""
        change_mps = np.cumsum(np.abs(np.diff(speeds_mps, prepend=speeds_mps[0])))
        progress = change_mps + depths_m / depths_m[-1]
        self._edges_m = np.interp(np.linspace(0, progress[-1], _LAYERS + 1), progress, depths_m)
        middles_m = (self._edges_m[:-1] + self._edges_m[1:]) / 2
        self._slowness = 1 / np.interp(middles_m, depths_m, speeds_mps)

    def first_arrival_s(self, flat_m: Floats, from_m: Floats, to_m: Floats) -> Floats:
        """For each pair of points, given by their horizontal distance and their two depths."""
        top_m, bottom_m = np.minimum(from_m, to_m), np.maximum(from_m, to_m)
        top_m = np.minimum(top_m, self._edges_m[-1] - _THINNEST_M)
        bottom_m = np.maximum(bottom_m, top_m + _THINNEST_M)
        return np.minimum(self._ray_s(flat_m, top_m, bottom_m), self._head_wave_s(flat_m, top_m, bottom_m))

    def _ray_s(self, flat_m: Floats, top_m: Floats, bottom_m: Floats) -> Floats:
        """The unknown is the tangent of the ray's angle from the vertical, in the fastest layer that it
        crosses. The ray's reach is concave in that, so Newton's method converges from below."""
        crossed_m = np.diff(np.clip(self._edges_m, top_m[:, None], bottom_m[:, None]))
        least = np.where(crossed_m > 0, self._slowness, np.inf).min(axis=1, keepdims=True)
        ratio = np.minimum(least / self._slowness, 1)  # of each layer's speed to the fastest
        weights_m, bend = crossed_m * ratio, 1 - ratio**2
        tangent = flat_m / (bottom_m - top_m)
        for _ in range(_NEWTON_STEPS):
            squared = 1 + bend * tangent[:, None] ** 2
            reaches_m = weights_m / np.sqrt(squared)
            tangent += (flat_m - tangent * reaches_m.sum(axis=1)) / (reaches_m / squared).sum(axis=1)
        along = least[:, 0] * tangent / np.hypot(1, tangent)  # the horizontal slowness, which Snell keeps
        down = np.sqrt(np.maximum(self._slowness**2 - along[:, None] ** 2, 0))
        return along * flat_m + (crossed_m * down).sum(axis=1)

    def _head_wave_s(self, flat_m: Floats, top_m: Floats, bottom_m: Floats) -> Floats:
        """The earliest of those along each layer. One exists if the slanting paths that join its layer to the
        two ends do not overlap, and those are endless if a faster layer is in the way."""
        along = self._slowness[:, None]
        down = np.sqrt(np.maximum(self._slowness**2 - along**2, _GRAZING))
        delay_s = self._summed(down, top_m) + self._summed(down, bottom_m)
        reach_m = self._summed(along / down, top_m) + self._summed(along / down, bottom_m)
        return np.where(reach_m <= flat_m, along * flat_m + delay_s, np.inf).min(axis=0)

    def _summed(self, per_m: Floats, depths_m: Floats) -> Floats:
        """Integrate row k of `per_m`, which has a column for each layer, from layer k to each depth.
        That is infinite for a depth within layer k, since the ray itself runs through that one."""
        steps = per_m * np.diff(self._edges_m) * (1 - np.eye(_LAYERS))
        totals = np.cumsum(np.c_[np.zeros(_LAYERS), steps], axis=1)
        at = np.interp(depths_m, self._edges_m, np.arange(_LAYERS + 1))
        layer = np.minimum(at.astype(int), _LAYERS - 1)
        sums = np.abs(totals[:, layer] + (at - layer) * steps[:, layer] - totals.diagonal()[:, None])
        sums[layer, np.arange(len(layer))] = np.inf
        return sums
