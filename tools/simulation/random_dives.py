"""Dives drawn at random, so that there is no list of cases to tune the filter to.

A seed draws the site, the vehicle, its route and what goes wrong on the way. Sizes that span a decade or more
are uniform in their logarithm. The team's survey and cast are as wrong as real ones are.
"""

import cmath
import itertools
import math
import random

import numpy as np
from msgspec.structs import replace

from gkcm.core.settings import BeaconSettings
from gkcm.tools.simulation import acoustics, catalogue, routes
from gkcm.tools.simulation.dive import Dive
from gkcm.tools.simulation.mission import Beacon, Mission, Ranging, Spell, Vehicle, Water, Waypoint
from gkcm.tools.simulation.motion import direction, scatter

_VEHICLES = {
    "inertial": catalogue.INERTIAL,
    "gyro": replace(catalogue.GYRO_AND_DVL, gyro_deg_per_h=12),
    "compass": catalogue.COMPASS_AND_DVL,
    "no DVL": catalogue.COMPASS_ONLY,
}
_ERRORS = (
    *("scale_error", "misalignment_deg", "hard_iron", "soft_iron"),
    *("gyro_deg_per_h", "yaw_walk_rad", "position_walk_m"),
)
_PATTERNS = ("lanes", "lanes", "square", "transects", "sawtooth", "stations")
_BEACON_COUNTS = (1, 2, 3, 3, 3, 4, 4, 5, 6)
_LAUNCH_DEPTH_M = 1.0
_START_SIGMA_M = 30.0  # on each axis, of where the odometry believes that it starts
_PINGS = 720  # in a dive, unless crossing the site three times takes longer
_CAST_SAMPLES = 40


def between(rng: random.Random, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def random_dive(seed: int, *, bearings: bool = False) -> tuple[str, Dive]:
    """A few words that describe the dive, and the dive."""
    rng = random.Random(f"{seed} mission")
    span_m, count = between(rng, 100, 2000), rng.choice(_BEACON_COUNTS)
    kind, pattern = rng.choice(list(_VEHICLES)), rng.choice(_PATTERNS)
    vehicle = _vehicle(rng, _VEHICLES[kind], span_m, is_hovering=pattern == "stations")
    cycle_s = max(count * (0.7 + span_m / 450) * rng.uniform(1, 2), span_m / 100, 2.5)
    duration_s = max(_PINGS * cycle_s / max(count, 3), 3 * span_m / vehicle.speed_mps)
    water = _water(rng, span_m, vehicle, duration_s)
    route = _cut(_route(rng, pattern, span_m, water.depth_m * rng.uniform(0.35, 0.85)), vehicle, duration_s)
    beacons = _beacons(rng, count, span_m, water, sum(each.place for each in route) / len(route))
    if water.depth_m < 25 and rng.random() < 0.5:
        places = [each.place for each in route] + [each.place for each in beacons.values()]
        west_m = min(place.real for place in places)
        water = replace(water, wall_x=west_m - span_m * rng.uniform(0.5, 1))
    drift_m = 3 * water.current_mps * cycle_s if vehicle.dvl_range_m is None else 0.0
    harmless_m = max(3.0, span_m / 200, drift_m, *(each.watch_circle_m / 3 for each in beacons.values()))
    mission = Mission(
        route=route,
        vehicle=vehicle,
        water=water,
        beacons=beacons,
        ranging=_ranging(rng, span_m, cycle_s, harmless_m),
        dropouts=_spells(rng, duration_s, an_hour=3, lengths_s=(5, 100)),
        false_locks=_spells(rng, duration_s, an_hour=2, lengths_s=(1, 5)),
        anomalies=_spells(rng, duration_s, an_hour=2, lengths_s=(20, 150)) if vehicle.hard_iron else (),
        noise_bursts=_spells(rng, duration_s, an_hour=2, lengths_s=(10, 120)),
    )
    name = f"{kind}, {pattern}, {span_m:.0f} m across, {water.depth_m:.0f} m deep, {count} beacon"
    dive = Dive(seed, mission, start_offset=scatter(rng, _START_SIGMA_M), bearings=bearings)
    return name + "s" * (count > 1), dive


def _vehicle(rng: random.Random, typical: Vehicle, span_m: float, is_hovering: bool) -> Vehicle:
    return replace(
        typical,
        speed_mps=rng.uniform(0.3, 0.6) if is_hovering else rng.uniform(0.8, 2.0),
        turn_radius_m=2.0 if is_hovering else min(typical.turn_radius_m, span_m / 25),
        pose_interval_s=rng.choice((1.0, 2.0)),
        **{error: getattr(typical, error) * between(rng, 0.4, 1.8) for error in _ERRORS},
    )


def _water(rng: random.Random, span_m: float, vehicle: Vehicle, duration_s: float) -> Water:
    depth_m = max(span_m * between(rng, 0.04, 0.9), 10.0)
    current_mps = min(between(rng, 0.03, 0.35), vehicle.speed_mps / 4)
    if vehicle.dvl_range_m is None:  # nobody launches it into a current that would sweep it off the site
        current_mps = min(current_mps, span_m / duration_s)
    mixed_layer_m = min(depth_m * rng.uniform(0.05, 0.45), between(rng, 10, 150))
    return Water(
        depth_m=depth_m,
        current_mps=current_mps,
        surface_sound_mps=rng.uniform(1480, 1530),
        thermocline_mps=between(rng, 2, 35) * (1 if rng.random() < 0.8 else -0.3),  # or a cold surface layer
        mixed_layer_m=mixed_layer_m,
        thermocline_m=mixed_layer_m * rng.uniform(0.4, 2),
        tide_m=rng.uniform(0, min(1.5, depth_m / 25)),
    )


def _route(rng: random.Random, pattern: str, span_m: float, depth_m: float) -> list[Waypoint]:
    """It is longer than any dive. A pattern that has covered the site is flown again backwards."""
    axis = span_m * direction(rng)
    anywhere = [axis * complex(rng.uniform(0, 1), rng.uniform(-0.5, 0.5)) for _ in range(40)]
    match pattern:
        case "lanes":
            count = rng.randint(8, 16)
            once = routes.lanes(count, axis, 1j * axis / count, depth_m)
        case "square":
            once = routes.expanding_square(16, axis / 8, depth_m)
        case "transects":
            once = routes.through(depth_m, *anywhere)
        case "sawtooth":
            steps = (b - a for a, b in itertools.pairwise([0j, *anywhere]))
            once = routes.sawtooth(max(depth_m / 6, 2), depth_m, *steps)
        case _:
            once = tuple(Waypoint(place / 3, depth_m, rng.uniform(30, 180)) for place in (0j, *anywhere))
    return [Waypoint(0j, _LAUNCH_DEPTH_M), *(once[1:] + once[-2::-1]) * 10]


def _cut(route: list[Waypoint], vehicle: Vehicle, duration_s: float) -> tuple[Waypoint, ...]:
    """Those waypoints that take about this long, once the first has been reached at depth."""
    legs_s = (
        max(abs(b.place - a.place) / vehicle.speed_mps, abs(b.depth_m - a.depth_m) / vehicle.climb_mps)
        + b.hold_s
        for a, b in itertools.pairwise(route[1:])
    )
    return tuple(route[: 3 + sum(t < duration_s for t in itertools.accumulate(legs_s))])


def _beacons(
    rng: random.Random, count: int, span_m: float, water: Water, centre: complex
) -> dict[str, Beacon]:
    """Roughly in a ring. They lie on the seabed, hang from fixed structures or swing under buoys."""
    shallow_share, first = rng.choice((0.0, 0.0, 0.5, 1.0)), direction(rng)
    watch_circle_m = between(rng, 2, 15) if shallow_share == 1 else 0.0
    beacons = {}
    for k in range(count):
        around = first * cmath.rect(1, math.tau * (k + rng.uniform(-0.3, 0.3)) / count)
        if rng.random() < shallow_share:
            depth_m = rng.uniform(2, min(10, water.depth_m / 3))
        else:
            depth_m = water.depth_m * rng.uniform(0.9, 0.99) - water.tide_m
        place = centre + span_m * rng.uniform(0.55, 1.1) * around
        beacons["ABCDEF"[k]] = Beacon(place, depth_m, watch_circle_m)
    return beacons


def _ranging(rng: random.Random, span_m: float, cycle_s: float, harmless_m: float) -> Ranging:
    one_way = rng.random() < 0.3
    return Ranging(
        cycle_s=cycle_s,
        sigma_m=between(rng, 0.1, 0.6) * max(span_m / 600, 1),
        one_way=one_way,
        clock_drift=between(rng, 2e-7, 4e-6) if one_way else 0.0,
        turnaround_error_m=0.0 if one_way else rng.uniform(0, 1.5),
        shadowed=rng.uniform(0.03, 0.4),
        shadow_cycles=between(rng, 1.5, 15),
        lost=rng.uniform(0.05, 0.35),
        false_alarms=between(rng, 0.02, 0.3),
        harmless_m=harmless_m,
        bearing_sigma_deg=rng.uniform(1, 3),
        head_misalignment_deg=rng.uniform(0, 2),
    )


def _spells(
    rng: random.Random, duration_s: float, an_hour: float, lengths_s: tuple[float, float]
) -> tuple[Spell, ...]:
    spells, t = [], 0.0
    while (t := t + rng.expovariate(an_hour / 3600)) < duration_s:
        spells.append(Spell(t, between(rng, *lengths_s)))
    return tuple(spells)


def survey_of(dive: Dive) -> dict[str, BeaconSettings]:
    """Each place is as wrong as its sigma says. A buoy's is its anchor's, with the watch circle added."""
    rng, survey = random.Random(f"{dive.seed} survey"), {}
    for name, beacon in dive.mission.beacons.items():
        sigma_m = 0.5 + beacon.depth_m / 700
        place, depth_m = beacon.place + scatter(rng, sigma_m), beacon.depth_m + rng.gauss(0, 0.4)
        sigma_m += beacon.watch_circle_m
        survey[name] = BeaconSettings(x=place.real, y=place.imag, depth_m=depth_m, sigma_m=sigma_m)
    return survey


def cast_of(dive: Dive) -> list[tuple[float, float]]:
    """Depths and sound speeds from some hours ago. An internal wave has since moved the thermocline."""
    rng, water = random.Random(f"{dive.seed} cast"), dive.mission.water
    then = replace(
        water,
        surface_sound_mps=water.surface_sound_mps + rng.gauss(0, 0.5),
        mixed_layer_m=water.mixed_layer_m * rng.lognormvariate(0, 0.15),
    )
    depths_m = water.depth_m * np.linspace(0, 1, _CAST_SAMPLES) ** 1.5
    return list(zip(depths_m.tolist(), acoustics.sound_speeds_mps(then, depths_m).tolist(), strict=True))
