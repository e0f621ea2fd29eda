"""The patterns that vehicles fly. Each starts at 0."""

import cmath
import math

from gkcm.tools.simulation.mission import Waypoint


def through(depth_m: float, *places: complex) -> tuple[Waypoint, ...]:
    return tuple(Waypoint(place, depth_m) for place in (0j, *places))


def lanes(count: int, along: complex, across: complex, depth_m: float) -> tuple[Waypoint, ...]:
    """Out and back `along`, each lane `across` from the last."""
    ends = (lane * across + along * ((lane + end) % 2) for lane in range(count) for end in (0, 1))
    return tuple(Waypoint(place, depth_m) for place in ends)


def expanding_square(sides: int, first: complex, depth_m: float) -> tuple[Waypoint, ...]:
    corners = [0j]
    for side in range(sides):
        corners.append(corners[-1] + first * (1 + side // 2) * 1j**side)
    return through(depth_m, *corners[1:])


def star(points: int, skip: int, radius_m: float, depth_m: float) -> tuple[Waypoint, ...]:
    """From the centre, to every `skip`th of `points` on a circle."""
    return through(depth_m, *(cmath.rect(radius_m, math.tau * k * skip / points) for k in range(points + 1)))


def sawtooth(top_m: float, bottom_m: float, *steps: complex) -> tuple[Waypoint, ...]:
    """Down over one step and up over the next."""
    return tuple(Waypoint(sum(steps[:k]), bottom_m if k % 2 else top_m) for k in range(len(steps) + 1))
