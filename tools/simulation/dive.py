"""A simulated dive: the truth, the filter's inputs, and what each range really was.

A `Dive` is a function of its mission and a seed. Its errors come from a model of the vehicle (`motion`) and
of the sound's paths (`channel`), and from no recipe for outliers.
"""

import cmath
import csv
import functools
import io
import itertools
import math
import random
from collections.abc import Iterable

from msgspec.structs import replace

from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.tools.simulation.acoustics import Point, echoes, slant_m
from gkcm.tools.simulation.catalogue import MISSIONS
from gkcm.tools.simulation.channel import Channel, Ping
from gkcm.tools.simulation.device import VehicleState
from gkcm.tools.simulation.mission import Mission, Waypoint
from gkcm.tools.simulation.motion import STEP_S, Moment, direction, fly, satellite_errors

Input = Odometry | Range | Fix

ORIGIN = Origin(lat=-43.2, lon=148.6)  # of every mission's frame
FIX_SIGMA_M = 2.0

_SURFACE_S = 120.0  # spent taking fixes, at each end of the dive
_FIX_INTERVAL_S = 2.0
_WILD_FIXES = 4  # after surfacing, while the antenna drains and few satellites are tracked
_WILD_M = (40.0, 400.0)
_WET_M = 1.0  # a shallower transducer hears nothing
_PULSE_M = 3.0  # arrivals that are closer than this are heard as one
_ECHO_SIGMA_M = 1.0


def lat_lon(place: complex) -> tuple[float, float]:
    lat, lon = ORIGIN.to_lat_lon(place.real, place.imag)
    return float(lat), float(lon)


def place_of(lat: float | None, lon: float | None) -> complex:
    return complex(*ORIGIN.to_xy(lat, lon))


class Dive:
    """Before time 0 and after `duration_s` the vehicle is at rest.

    `start_offset` is added to all of its odometry. With `fixes`, it lies on the surface before and after its
    route, and takes satellite fixes there. With `bearings`, its modem is a USBL head.
    """

    def __init__(
        self,
        seed: int = 0,
        mission: Mission = MISSIONS["harbour"],
        *,
        start_offset: complex = 0j,
        fixes: bool = False,
        bearings: bool = False,
    ) -> None:
        self.seed, self.mission, self.has_fixes, self.has_bearings = seed, mission, fixes, bearings
        self._start_offset = start_offset
        self._track = fly(_from_the_surface(mission) if fixes else mission, random.Random(f"{seed} motion"))
        self._channels = {name: Channel(mission, name, self._track, seed) for name in mission.beacons}
        self.duration_s = (len(self._track) - 1) * STEP_S

    def _around(self, t: float) -> tuple[Moment, Moment, float]:
        """The moments before and after `t`, and how far it is from one to the other."""
        steps = min(max(t, 0.0), self.duration_s) / STEP_S
        index = min(int(steps), len(self._track) - 2)
        return self._track[index], self._track[index + 1], steps - index

    def truth(self, t: float) -> Point:
        """The vehicle's true place and depth."""
        a, b, share = self._around(t)
        return a.place + share * (b.place - a.place), a.depth_m + share * (b.depth_m - a.depth_m)

    def beacon_truth(self, beacon: str, t: float) -> Point:
        return self._channels[beacon].beacon_at(t)

    def distance_m(self, beacon: str, t: float) -> float:
        return slant_m(self.truth(t), self.beacon_truth(beacon, t))

    def _pose(self, t: float) -> Odometry:
        a, b, share = self._around(t)
        place = self._start_offset + a.reckoned + share * (b.reckoned - a.reckoned)
        yaw = math.remainder(a.yaw + share * (b.yaw - a.yaw), math.tau)
        return Odometry(
            t, place.real, place.imag, yaw, a.depth_m + share * (b.depth_m - a.depth_m), valid=a.valid
        )

    def vehicle(self, t: float) -> VehicleState:
        """What the vehicle's dead reckoning believes."""
        (a, b, _), pose = self._around(t), self._pose(t)
        moving = 0 < t < self.duration_s
        velocity = moving * (b.reckoned - a.reckoned) / cmath.rect(STEP_S, pose.yaw)
        return VehicleState(
            x=pose.x,
            y=pose.y,
            yaw=pose.yaw,
            depth=self.truth(t)[1],
            forward_mps=velocity.real,
            starboard_mps=-velocity.imag,
            down_mps=moving * (b.depth_m - a.depth_m) / STEP_S,
            bottom_lock=a.valid,
        )

    def astray_m(self, t: float) -> float:
        """How far dead reckoning is from the truth."""
        believed = self.vehicle(t)
        return abs(complex(believed.x, believed.y) - self.truth(t)[0])

    def ping(self, beacon: str, t: float) -> Ping | None:
        """None for a ping that is lost."""
        return self._channels[beacon].ping(t, self.truth) if self.truth(t)[1] >= _WET_M else None

    @functools.cached_property
    def pings(self) -> list[Ping]:
        """Those that are heard, with the beacons pinged in turn. A range's id is its place in this list."""
        names = list(self.mission.beacons)
        slot_s = self.mission.ranging.cycle_s / len(names)
        slots = range(int(self.duration_s / slot_s))
        return [ping for k in slots if (ping := self.ping(names[k % len(names)], (k + 0.5) * slot_s))]

    @functools.cached_property
    def poses(self) -> list[Odometry]:
        interval_s = self.mission.vehicle.pose_interval_s
        times = (k * interval_s for k in range(int(self.duration_s / interval_s) + 1))
        return [self._pose(float(t)) for t in times]

    @functools.cached_property
    def fixes(self) -> list[Fix]:
        """They all claim the same sigma, though the first few after surfacing are wild."""
        if not self.has_fixes:
            return []
        rng, fixes = random.Random(f"{self.seed} fixes"), []
        for start, wild in (0.0, 0), (self.duration_s - _SURFACE_S + STEP_S, _WILD_FIXES):
            errors = satellite_errors(rng, FIX_SIGMA_M)
            for k in range(int(_SURFACE_S / _FIX_INTERVAL_S)):
                t = start + k * _FIX_INTERVAL_S
                place = self.truth(t)[0] + next(errors)
                if k < wild:
                    place += rng.uniform(*_WILD_M) * direction(rng)
                fixes.append(Fix(t, *lat_lon(place), sigma_m=FIX_SIGMA_M))
        return fixes

    @functools.cached_property
    def ranges(self) -> list[Range]:
        return [_as_range(ping, self.has_bearings) for ping in self.pings]

    def later_arrivals(self, count: int) -> list[Range]:
        """For a modem that reports several arrivals: so many echoes after the one that triggered it."""
        rng, arrivals = random.Random(f"{self.seed} later arrivals"), []
        for ping in self.pings:
            ends = self.truth(ping.t), self.beacon_truth(ping.beacon, ping.t)
            first_m = slant_m(*ends) + ping.error_m
            delays_m = [echo.length_m - first_m for echo in echoes(self.mission.water, *ends)]
            for delay_m in [each for each in delays_m if each > _PULSE_M][:count]:
                range_m = ping.range_m + delay_m + rng.gauss(0, _ECHO_SIGMA_M)
                arrivals.append(Range(ping.t, ping.beacon, range_m))
        return arrivals

    @functools.cached_property
    def inputs(self) -> list[Input]:
        return in_order(self.poses, self.fixes, self.ranges)


def in_order(*streams: Iterable[Input]) -> list[Input]:
    """By time. Of two at the same time, the one from the earlier stream comes first."""
    return sorted(itertools.chain(*streams), key=lambda message: message.t)


def _from_the_surface(mission: Mission) -> Mission:
    launch, recovery = (Waypoint(mission.route[end].place, 0.0, _SURFACE_S) for end in (0, -1))
    return replace(mission, route=(launch, *mission.route, recovery))


def _as_range(ping: Ping, with_bearing: bool) -> Range:
    x, y = (None, None) if ping.source is None else (ping.source.real, ping.source.imag)
    azimuth_rad = ping.azimuth_rad if with_bearing else None
    return Range(ping.t, ping.beacon, ping.range_m, source_x=x, source_y=y, azimuth_rad=azimuth_rad)


def csv_log(dive: Dive) -> str:
    """The dive as a log for `gkcm replay`, with a row for each input and the true place beside each pose."""
    return csv_text(
        {"t": f"{message.t:.3f}"} | cells(message) | _truth_cells(dive, message) for message in dive.inputs
    )


def csv_text(rows: Iterable[dict[str, str]]) -> str:
    """A column for each name that any row has."""
    rows, text = list(rows), io.StringIO()
    writer = csv.DictWriter(text, list({name: None for row in rows for name in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _truth_cells(dive: Dive, message: Input) -> dict[str, str]:
    if not isinstance(message, Odometry):
        return {}
    place = dive.truth(message.t)[0]
    return {"true_x": f"{place.real:.3f}", "true_y": f"{place.imag:.3f}"}


def cells(message: Input) -> dict[str, str]:
    """All of a log's row but its time."""
    match message:
        case Odometry(x=x, y=y, yaw=yaw, depth=depth, valid=valid):
            pose = {"x": f"{x:.3f}", "y": f"{y:.3f}", "yaw": f"{yaw:.5f}", "depth": f"{depth:.2f}"}
            return pose | {"valid": f"{valid:d}"}
        case Range(beacon=beacon, range_m=range_m, source_x=x, source_y=y, azimuth_rad=azimuth_rad):
            source = {} if x is None else {"source_x": f"{x:.2f}", "source_y": f"{y:.2f}"}
            bearing = {} if azimuth_rad is None else {"azimuth": f"{azimuth_rad:.4f}"}
            return {"beacon": beacon, "range": f"{range_m:.3f}"} | source | bearing
        case Fix(lat=lat, lon=lon, sigma_m=sigma_m):
            return {"fix_lat": f"{lat:.8f}", "fix_lon": f"{lon:.8f}", "fix_sigma": f"{sigma_m}"}
