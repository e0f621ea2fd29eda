"""One beacon during one dive: where it is, when it is shadowed, and what a ping of it measures."""

import bisect
import cmath
import math
import random
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from gkcm.tools.simulation import acoustics
from gkcm.tools.simulation.acoustics import Point
from gkcm.tools.simulation.mission import Mission
from gkcm.tools.simulation.motion import STEP_S, TIDE_S, Moment, direction, satellite_errors, sign, wander

SOUND_SPEED_MPS = 1500.0  # that the vehicle assumes

_SHIP_MPS = 1.5  # at most
_PATROL_WIDTH = 0.4  # of its length
_REPORT_SIGMA_M = 0.6  # of a ship's place
_SWING_RAD = 0.25  # of a buoy, either side of downstream
_SWING_MEMORY_S = 900.0
_MOORING_LAG_S = 120.0
_BURST_FALSE_ALARMS = 0.9  # the share of pings during a burst of noise
_WILD_BEARINGS = 0.03  # the share of arrivals whose phases the head resolves wrongly


class Ping(NamedTuple):
    t: float  # for a round trip, its middle
    beacon: str
    range_m: float  # as measured
    error_m: float  # how much longer than the direct path it was timed
    path: Literal["direct", "echo", "noise"]
    is_false: bool  # an error that does no harm is neither true nor false
    source: complex | None  # where a ship says that it was
    azimuth_rad: float  # as a USBL head would measure it, anticlockwise from the bow

    @property
    def is_true(self) -> bool:
        return self.path == "direct"


class Channel:
    def __init__(self, mission: Mission, name: str, track: list[Moment], seed: int) -> None:
        self._mission, self._name, self._seed = mission, name, seed
        self._track = track
        self._beacon = beacon = mission.beacons[name]
        rng, ranging = random.Random(f"{seed} beacon {name}"), mission.ranging
        self._turnaround_m = sign(rng) * ranging.turnaround_error_m * rng.uniform(0.5, 1.5)
        self._clock_drift = sign(random.Random(f"{seed} clock")) * ranging.clock_drift
        self._shadow_edges = self._draw_shadows(len(track) * STEP_S, rng)
        self._patrol_start = direction(rng)
        self._swings = self._draw_swings(track, rng) if beacon.watch_circle_m else []
        errors = satellite_errors(rng, _REPORT_SIGMA_M)
        self._report_errors = [next(errors) for _ in track] if beacon.patrol else []
        on_seabed = beacon.depth_m > mission.water.depth_m / 2
        self._tide = on_seabed * mission.water.tide_m * direction(random.Random(f"{seed} tide"))
        self._head_rad = sign(random.Random(f"{seed} head")) * math.radians(ranging.head_misalignment_deg)
        self._stride = max(round(min(ranging.cycle_s, 20) / STEP_S), 1)
        self._speeds_mps = self._mean_speeds()

    def _mean_speeds(self) -> list[float]:
        """The straight distance over the first arrival's time, at each stride of the track."""
        moments = self._track[:: self._stride] + self._track[-1:]
        there, to_m = np.array([self.beacon_at(k * self._stride * STEP_S) for k in range(len(moments))]).T
        here, from_m = np.array([(moment.place, moment.depth_m) for moment in moments]).T
        flat_m, from_m, to_m = abs(there - here), from_m.real, to_m.real
        times_s = acoustics.layers_of(self._mission.water).first_arrival_s(flat_m, from_m, to_m)
        return (np.hypot(flat_m, to_m - from_m) / times_s).tolist()

    def _speed_mps(self, t: float) -> float:
        index, share = divmod(min(max(t / STEP_S, 0), len(self._track) - 1) / self._stride, 1)
        before, after = self._speeds_mps[int(index) : int(index) + 2]
        return before + share * (after - before)

    def _draw_shadows(self, duration_s: float, rng: random.Random) -> list[float]:
        """When each spell begins and ends. The first may begin before the dive."""
        ranging = self._mission.ranging
        if not ranging.shadowed:
            return []
        shadow_s = ranging.shadow_cycles * ranging.cycle_s
        clear_s = shadow_s * (1 / ranging.shadowed - 1)
        edges, t = [], -3 * (clear_s + shadow_s)
        while t < duration_s:
            begins = t + rng.expovariate(1 / clear_s)
            t = begins + rng.gammavariate(2, shadow_s / 2)
            edges += [begins, t]
        return edges

    def _draw_swings(self, track: list[Moment], rng: random.Random) -> list[complex]:
        """A buoy follows the current with a lag, and yaws about on its taut line."""
        pull, swings = track[0].surface_current, []
        for moment, yawing in zip(track, wander(rng, _SWING_RAD, _SWING_MEMORY_S), strict=False):
            pull += (moment.surface_current * cmath.rect(1, yawing.real) - pull) * STEP_S / _MOORING_LAG_S
            swings.append(cmath.rect(self._beacon.watch_circle_m, cmath.phase(pull)))
        return swings

    def beacon_at(self, t: float) -> Point:
        beacon = self._beacon
        place = beacon.place + _sample(self._swings, t)
        if beacon.patrol:
            lap = self._patrol_start * cmath.rect(1, _SHIP_MPS * t / abs(beacon.patrol))
            place += beacon.patrol * complex(lap.real, _PATROL_WIDTH * lap.imag)
        return place, beacon.depth_m + (self._tide * cmath.rect(1, math.tau * t / TIDE_S)).real

    def ping(self, t: float, vehicle_at: Callable[[float], Point]) -> Ping | None:
        """None for a ping that is lost. It depends on the seed and the time, and on no earlier ping."""
        water, ranging = self._mission.water, self._mission.ranging
        rng = random.Random(f"{self._seed} ping {self._name} {t:.3f}")
        vehicle, beacon = vehicle_at(t), self.beacon_at(t)
        speed_mps = self._speed_mps(t)
        flight_s = acoustics.slant_m(vehicle, beacon) / speed_mps
        shadowed = bisect.bisect(self._shadow_edges, t) % 2 == 1
        shadowed |= acoustics.behind_ridge(water, vehicle[0], beacon[0])
        shadow_rad = shadowed * math.radians(ranging.shadow_deg)

        # The vehicle moves on during a round trip, and each way may take a path of its own.
        ends = [vehicle] if ranging.one_way else [vehicle_at(t - flight_s), vehicle_at(t + flight_s)]
        direct_m = heard_m = 0.0
        for end in ends:
            arrival = acoustics.first_heard(water, end, beacon, shadow_rad, rng)
            direct_m += acoustics.slant_m(end, beacon) / len(ends)
            heard_m += arrival.length_m / len(ends)
        if rng.random() < ranging.lost:
            heard_m = math.inf

        path: Literal["direct", "echo", "noise"] = "direct" if heard_m == direct_m else "echo"
        trigger_m = rng.uniform(0, 2 * direct_m) if rng.random() < ranging.false_alarms else math.inf
        if (
            any(burst.covers(t) for burst in self._mission.noise_bursts)
            and rng.random() < _BURST_FALSE_ALARMS
        ):
            trigger_m = rng.uniform(0, direct_m)
        if trigger_m < heard_m:
            path, heard_m = "noise", trigger_m
        range_m = (heard_m / speed_mps + self._clock_drift * t) * SOUND_SPEED_MPS + self._turnaround_m
        range_m += ranging.sigma_m * acoustics.timing_noise(rng)
        if not 0 < range_m < math.inf:
            return None
        error_m = heard_m - direct_m
        source = beacon[0] + _sample(self._report_errors, t) if self._beacon.patrol else None
        is_wild = path == "noise" or rng.random() < _WILD_BEARINGS
        azimuth = direction(rng) if is_wild else self._bearing(t, arrival.image - vehicle[0], heard_m, rng)
        is_false = abs(error_m) > ranging.harm_m
        return Ping(t, self._name, range_m, error_m, path, is_false, source, cmath.phase(azimuth))

    def _bearing(self, t: float, to_image: complex, length_m: float, rng: random.Random) -> complex:
        """The steeper an arrival is, the less its phases say of its azimuth."""
        yaw = self._track[min(max(round(t / STEP_S), 0), len(self._track) - 1)].true_yaw
        sigma_rad = (
            math.radians(self._mission.ranging.bearing_sigma_deg) * length_m / max(abs(to_image), 1e-3)
        )
        return to_image * cmath.rect(1, self._head_rad - yaw + rng.gauss(0, sigma_rad))


def _sample(steps: list[complex], t: float) -> complex:
    return steps[min(max(round(t / STEP_S), 0), len(steps) - 1)] if steps else 0j
