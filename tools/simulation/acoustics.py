"""How sound gets from a beacon to the vehicle, and which of its arrivals a receiver times.

The direct path is refracted. Echoes come straight from the beacon's images in the surface, the seabed and a
wall, at the direct path's mean speed. Whatever shadows the direct path also shadows the echoes that arrive
from nearly the same direction. The receiver times the first arrival that it hears, so during a shadow the
false ranges agree with one another.
"""

import math
import random
from typing import NamedTuple

import numpy as np

from gkcm.tools.simulation.mission import Water
from gkcm.tools.simulation.refraction import Floats, Layers

Point = tuple[complex, float]  # a place and a depth

_PRESSURE_MPS_PER_M = 0.017  # that sound speeds up with depth
_PROFILE_SAMPLES = 4096
_MOST_REFLECTIONS = 4  # from the surface and the seabed together
_DIRECT_FADES = 0.02  # the chance that an arrival is too weak to trigger the receiver
_ECHO_FADES = 0.3
_LATE_SHARE = 0.05  # of arrivals, which trigger the receiver on a later part of the pulse
_LATE_SIGMAS = 1.2  # the mean of that delay


class Arrival(NamedTuple):
    length_m: float
    off_direct_rad: float  # the angle between it and the direct path, at the receiver
    image: complex  # the place that it seems to come from


def sound_speeds_mps(water: Water, depths_m: Floats) -> Floats:
    cooled = 1 - np.exp(-np.maximum(depths_m - water.mixed_layer_m, 0) / water.thermocline_m)
    return water.surface_sound_mps - water.thermocline_mps * cooled + _PRESSURE_MPS_PER_M * depths_m


def layers_of(water: Water) -> Layers:
    depths_m = np.linspace(0, water.depth_m + water.tide_m, _PROFILE_SAMPLES)
    return Layers(depths_m, sound_speeds_mps(water, depths_m))


def slant_m(here: Point, there: Point) -> float:
    return math.hypot(abs(here[0] - there[0]), here[1] - there[1])


def echoes(water: Water, receiver: Point, source: Point) -> list[Arrival]:
    """In the order of their arrival."""
    place, depth_m = source
    images: list[Point] = []
    above = below = depth_m
    for _ in range(_MOST_REFLECTIONS):
        above, below = -below, 2 * water.depth_m - above
        images += (place, above), (place, below)
    if water.wall_x is not None:
        images.append((2 * water.wall_x - place.conjugate(), depth_m))
    direct_m, arrivals = slant_m(receiver, source), []
    for image in images:
        length_m = slant_m(receiver, image)
        cosine = (direct_m**2 + length_m**2 - slant_m(source, image) ** 2) / (2 * direct_m * length_m)
        arrivals.append(Arrival(length_m, math.acos(min(max(cosine, -1), 1)), image[0]))
    return sorted(arrivals, key=lambda arrival: arrival.length_m)


def behind_ridge(water: Water, here: complex, there: complex) -> bool:
    def parts(a: complex, b: complex, one: complex, other: complex) -> bool:
        """Whether the line through a and b runs between the two."""
        return ((one - a) / (b - a)).imag * ((other - a) / (b - a)).imag < 0

    return any(parts(*ridge, here, there) and parts(here, there, *ridge) for ridge in water.ridges)


def first_heard(
    water: Water, receiver: Point, source: Point, shadow_rad: float, rng: random.Random
) -> Arrival:
    """The arrival that triggers the receiver, whose length is infinite if none does. Nothing comes from
    within `shadow_rad` of the direct path, so that is 0 when the path is clear."""
    if not shadow_rad and rng.random() > _DIRECT_FADES:
        return Arrival(slant_m(receiver, source), 0.0, source[0])
    for echo in echoes(water, receiver, source):
        if echo.off_direct_rad >= shadow_rad and rng.random() > _ECHO_FADES:
            return echo
    return Arrival(math.inf, 0.0, source[0])


def timing_noise(rng: random.Random) -> float:
    """Of about unit variance, with a long tail on the late side."""
    return rng.gauss(0, 0.93) + (rng.expovariate(1 / _LATE_SIGMAS) if rng.random() < _LATE_SHARE else 0.0)
