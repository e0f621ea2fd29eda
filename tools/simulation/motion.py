"""A vehicle that steers for its waypoints by its own dead reckoning, so that it is the truth that strays."""

import cmath
import math
import random
from collections.abc import Iterator
from typing import NamedTuple

from gkcm.tools.simulation.mission import Mission, Spell, Vehicle, Water

STEP_S = 1.0
TIDE_S = 44_714.0  # the period of M2

_GUST_SHARE = 0.15  # of the current, on each axis
_GUST_MEMORY_S = 900.0
_SATELLITE_MEMORY_S = 120.0
_HELM_WALK_RAD = 0.004  # that the sea turns the vehicle in a second, and its helm takes out
_FISH_MPS = 0.5  # on each axis
_ANOMALY_RAD = math.radians(4)  # the sigma of its peak


class Moment(NamedTuple):
    place: complex
    depth_m: float
    true_yaw: float
    surface_current: complex
    reckoned: complex
    yaw: float  # as the vehicle reads it, and not wrapped, so that it can be interpolated
    valid: bool  # false while its DVL has no bottom lock


def sign(rng: random.Random) -> int:
    return rng.choice((-1, 1))


def direction(rng: random.Random) -> complex:
    return cmath.rect(1, rng.uniform(0, math.tau))


def scatter(rng: random.Random, sigma: float) -> complex:
    return complex(rng.gauss(0, sigma), rng.gauss(0, sigma))


def wander(rng: random.Random, sigma: float, memory_s: float) -> Iterator[complex]:
    """A first-order Gauss-Markov process on each axis, a step at a time."""
    kept, value = math.exp(-STEP_S / memory_s), scatter(rng, sigma)
    while True:
        yield value
        value = kept * value + scatter(rng, sigma * math.sqrt(1 - kept**2))


def satellite_errors(rng: random.Random, sigma_m: float) -> Iterator[complex]:
    return wander(rng, sigma_m, _SATELLITE_MEMORY_S)


def _surface_currents(water: Water, rng: random.Random) -> Iterator[complex]:
    """A rotary tide with gusts."""
    tide, turn = direction(rng), cmath.rect(1, -math.tau * STEP_S / TIDE_S)
    for gust in wander(rng, _GUST_SHARE, _GUST_MEMORY_S):
        yield water.current_mps * (tide + gust)
        tide *= turn


class _Sensors:
    """One dive's draw of a vehicle's errors."""

    def __init__(self, vehicle: Vehicle, rng: random.Random) -> None:
        self._vehicle, self._rng = vehicle, rng
        self._hard_iron = vehicle.hard_iron * direction(rng)
        self._soft_iron = vehicle.soft_iron * direction(rng)
        self._gyro_rad_per_s = sign(rng) * math.radians(vehicle.gyro_deg_per_h) / 3600
        self._gyro_error = 0.0
        self._measured_from_true = cmath.rect(
            1 + sign(rng) * vehicle.scale_error, sign(rng) * math.radians(vehicle.misalignment_deg)
        )

    def yaw_error(self, yaw: float) -> float:
        """Asked once a step. A compass reads the Earth's field as the vehicle's own iron distorts it."""
        walk = self._rng.gauss(0, self._vehicle.yaw_walk_rad * math.sqrt(STEP_S))
        self._gyro_error += self._gyro_rad_per_s * STEP_S + walk
        field = cmath.rect(1, -yaw)
        distorted = field + self._hard_iron + self._soft_iron * field.conjugate()
        return self._gyro_error + cmath.phase(field / distorted)

    def step(self, velocity: complex, yaw_error: float) -> complex:
        walk = scatter(self._rng, self._vehicle.position_walk_m * math.sqrt(STEP_S))
        return velocity * self._measured_from_true * cmath.rect(STEP_S, yaw_error) + walk


def _steps_of(spell: Spell) -> range:
    return range(math.ceil(spell.start_s / STEP_S), math.ceil((spell.start_s + spell.length_s) / STEP_S))


def _fish_velocities(spells: tuple[Spell, ...], rng: random.Random) -> dict[int, complex]:
    """By the number of the step."""
    velocities: dict[int, complex] = {}
    for spell in spells:
        velocities |= dict.fromkeys(_steps_of(spell), scatter(rng, _FISH_MPS))
    return velocities


def _compass_swerves(spells: tuple[Spell, ...], rng: random.Random) -> dict[int, float]:
    """By the number of the step. Each swells and dies away as the vehicle passes."""
    swerves = {}
    for spell in spells:
        steps, peak_rad = _steps_of(spell), rng.gauss(0, _ANOMALY_RAD)
        for k, step in enumerate(steps):
            swerves[step] = peak_rad * math.sin(math.pi * k / len(steps)) ** 2
    return swerves


def fly(mission: Mission, rng: random.Random) -> list[Moment]:
    """A moment each step. A vehicle that is over a waypoint before it is at its depth circles there."""
    vehicle, water, start = mission.vehicle, mission.water, mission.route[0]
    sensors, currents = _Sensors(vehicle, rng), _surface_currents(water, rng)
    satellite = satellite_errors(rng, vehicle.satellite_sigma_m)
    fish, swerves = _fish_velocities(mission.false_locks, rng), _compass_swerves(mission.anomalies, rng)
    dropouts = {step for spell in mission.dropouts for step in _steps_of(spell)}
    most_turn = vehicle.speed_mps / vehicle.turn_radius_m * STEP_S
    place = reckoned = start.place
    depth_m, yaw = start.depth_m, cmath.phase(mission.route[1].place - start.place)
    track: list[Moment] = []
    for goal in mission.route:
        reached, held_s = False, 0.0
        while True:
            reached = reached or abs(goal.place - reckoned) < vehicle.turn_radius_m
            arrived = reached and depth_m == goal.depth_m
            if arrived and held_s >= goal.hold_s:
                break
            held_s += arrived * STEP_S
            step = len(track)
            surface_current, yaw_error = next(currents), sensors.yaw_error(yaw) + swerves.get(step, 0.0)
            locked = _sees_bottom(vehicle, water.depth_m - depth_m) and step not in dropouts
            valid = locked or vehicle.dvl_range_m is None or vehicle.satellite_sigma_m > 0
            if vehicle.satellite_sigma_m:
                reckoned = place + next(satellite)
            track.append(Moment(place, depth_m, yaw, surface_current, reckoned, yaw + yaw_error, valid))

            off_course = math.remainder(cmath.phase(goal.place - reckoned) - yaw - yaw_error, math.tau)
            turn = 0.0 if arrived else _within(off_course, most_turn)
            through_water = cmath.rect(0.0 if arrived else vehicle.speed_mps, yaw + turn / 2)
            over_ground = through_water + surface_current * (1 - depth_m / water.depth_m / 2)
            place += over_ground * STEP_S
            reckoned += sensors.step(over_ground - fish.get(step, 0j) if locked else through_water, yaw_error)
            yaw += turn + rng.gauss(0, _HELM_WALK_RAD * math.sqrt(STEP_S))
            depth_m = goal.depth_m - _beyond(goal.depth_m - depth_m, vehicle.climb_mps * STEP_S)
    return track


def _sees_bottom(vehicle: Vehicle, altitude_m: float) -> bool:
    return vehicle.dvl_range_m is not None and altitude_m <= vehicle.dvl_range_m


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


def _beyond(value: float, limit: float) -> float:
    return value - _within(value, limit)
