"""An ordinary day's dive, whose inputs a mistake can spoil, and how its live position is then judged.

The beacons are surveyed in latitude and longitude. The vehicle lies at the surface among them for a while,
with its odometry at 0, and then flies lanes.
"""

import cmath
import math
import random
import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from gkcm.core.measurements import Fix, Position
from gkcm.core.settings import BeaconSettings, FrameSettings
from gkcm.core.stream import RangeFilter
from gkcm.tools.simulation import catalogue, routes
from gkcm.tools.simulation.dive import ORIGIN, Dive, in_order, lat_lon, place_of
from gkcm.tools.simulation.looks import MISLED_S, misled_s, watch
from gkcm.tools.simulation.mission import Beacon, Mission, Ranging, Water, Waypoint
from gkcm.tools.simulation.motion import direction, satellite_errors, scatter, sign
from gkcm.tools.simulation.scoring import MakeFilter

SURFACE_S = 100
TURNED_S = 600.0  # by now the vehicle has turned twice, and before that some mistakes cannot show
HARMLESS_M = 10.0
RIGHT_M = 6.0

_LANE_M = 280.0
_LANES = 6
_FIX_SIGMA_M = 1.5
_MOST_CONFLICT = 0.1  # of the time, in a position that is right


def _mission(rng: random.Random) -> Mission:
    along, water_m = _LANE_M * direction(rng), rng.uniform(50, 110)
    across, count, first = sign(rng) * 0.2j * along, rng.choice((3, 3, 4)), direction(rng)
    centre = (along + (_LANES - 1) * across) / 2
    around = (first * cmath.rect(1, math.tau * (k + rng.uniform(-0.2, 0.2)) / count) for k in range(count))
    return Mission(
        route=(Waypoint(0j, 1.0, SURFACE_S), *routes.lanes(_LANES, along, across, 0.7 * water_m)[1:]),
        vehicle=replace(catalogue.COMPASS_AND_DVL, pose_interval_s=2),
        water=Water(depth_m=water_m, current_mps=0.05, surface_sound_mps=rng.uniform(1488, 1512)),
        beacons={
            name: Beacon(centre + rng.uniform(400, 700) * way, water_m - rng.uniform(2, 6))
            for name, way in zip("ABCD", around, strict=False)
        },
        ranging=Ranging(cycle_s=3.5 * count, sigma_m=0.3, turnaround_error_m=1, shadowed=0.15),
    )


class Day:
    """What the filter will be given. A mistake changes the attributes."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = random.Random(f"{seed} day")
        self.dive = dive = Dive(seed, _mission(rng))
        self.poses, self.ranges = list(dive.poses), list(dive.ranges)
        self.fixes: list[Fix] = []
        self.frame = FrameSettings()
        self.survey: dict[str, BeaconSettings] = {}
        for name, beacon in dive.mission.beacons.items():
            lat, lon = lat_lon(beacon.place + scatter(rng, 0.7))
            self.survey[name] = BeaconSettings(lat=lat, lon=lon, depth_m=beacon.depth_m)

    def take_fixes(self) -> None:
        """One a second, while the vehicle lies at the surface."""
        errors = satellite_errors(self.rng, _FIX_SIGMA_M)
        self.fixes = [Fix(float(t), *lat_lon(self.dive.truth(t)[0] + next(errors))) for t in range(SURFACE_S)]

    def error_of(self, position: Position) -> complex | None:
        """A position that has no latitude claims nothing. One on the far side of the Earth would project
        onto the plane near the site, so its distance is taken on the sphere."""
        if position.origin is None:
            return None
        lat, lon = position.origin.to_lat_lon(position.x, position.y)
        if (distance_m := ORIGIN.rough_distance_m(lat, lon)) > 1e6:
            return complex(distance_m)
        return place_of(lat, lon) - self.dive.truth(position.t)[0]


class Mistake(NamedTuple):
    """No mistake may mislead. The other fields say what more is asked of the filter."""

    make: Callable[[Day], None]
    with_fixes: bool = False  # the vehicle takes fixes before it dives
    ends_right: bool = False  # the inputs hold enough to find the true position
    cause: str | None = None  # a pattern that the advice must match
    is_control: bool = False  # nothing is wrong: there must be no advice, and a position before the descent


class DayResult(NamedTuple):
    """The figures are for the dive's last third. They are infinite if it had no position on the Earth."""

    error_m: float  # the median
    claimed_m: float
    conflict: float  # the share of the time
    advice: list[str]
    faults: list[str]


def score_day(seed: int, mistake: Mistake, make_filter: MakeFilter = RangeFilter) -> DayResult:
    day = Day(seed)
    if mistake.with_fixes:
        day.take_fixes()
    mistake.make(day)
    range_filter = make_filter(beacons=day.survey, frame=day.frame)
    _, looks = watch(range_filter, in_order(day.poses, day.fixes, day.ranges), day.error_of)
    advice = range_filter.status().advice
    last = [look for look in looks if look.t > day.dive.duration_s * 2 / 3]
    error_m = statistics.median([look.error_m for look in last] or [math.inf])
    claimed_m = statistics.median([look.claimed_m for look in last] or [math.inf])
    conflict = statistics.fmean([look.is_conflict for look in last] or [0])
    is_placed = any(look.t <= SURFACE_S and look.error_m < 1.5 * HARMLESS_M for look in looks)
    found = {
        "misled": misled_s((look for look in looks if look.t > TURNED_S), HARMLESS_M) >= MISLED_S,
        "not right": mistake.ends_right and not (error_m <= RIGHT_M and conflict <= _MOST_CONFLICT),
        "cause not named": mistake.cause and not re.search(mistake.cause, " ".join(advice), re.IGNORECASE),
        "needless advice": mistake.is_control and advice,
        "not placed at rest": mistake.is_control and not is_placed,
    }
    return DayResult(error_m, claimed_m, conflict, advice, [fault for fault, is_so in found.items() if is_so])
