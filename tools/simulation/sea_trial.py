"""The files of a simulated sea trial: a cast, a boat's survey of three transponders, and a dive.

They are written as the instruments would write them, for the manual's page "A sea trial".
"""

import cmath
import datetime
import functools
import math
import random
from collections.abc import Iterable

from msgspec.structs import replace

from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.tools.simulation import catalogue, routes
from gkcm.tools.simulation.channel import SOUND_SPEED_MPS
from gkcm.tools.simulation.dive import Dive, cells, csv_text, in_order, lat_lon
from gkcm.tools.simulation.mission import Beacon, Mission, Ranging, Vehicle, Water
from gkcm.tools.simulation.motion import scatter
from gkcm.tools.simulation.random_dives import cast_of

BEACONS = {"2": Beacon(-140 - 120j, 116), "3": Beacon(480 - 60j, 114), "4": Beacon(130 + 410j, 117)}
SURVEY_UTC = datetime.datetime(2025, 3, 11, 9, tzinfo=datetime.UTC)
DIVE_UTC = datetime.datetime(2025, 3, 12, 10, 30, tzinfo=datetime.UTC)

_WATER = Water(
    depth_m=120,
    current_mps=0.1,
    surface_sound_mps=1512,
    thermocline_mps=18,
    mixed_layer_m=25,
    thermocline_m=20,
)
_TURNAROUND_S = 0.05
_ANTENNA = 3.5 + 1.0j  # forward and to port of the boat's transducer, in metres
_TRANSDUCER_DEPTH_M = 2.0
_BOAT = Vehicle(speed_mps=2.5, turn_radius_m=20, pose_interval_s=2, satellite_sigma_m=0.5)
_CIRCLE_M = 100.0
_SHIP_FIX_S = 30
_SHIP_SIGMA_M = 3.0


class SeaTrial:
    def __init__(self, seed: int = 0) -> None:
        self._seed = seed

    @functools.cached_property
    def boat(self) -> Dive:
        """It circles each transponder once in each direction."""
        corners = (
            beacon.place + cmath.rect(_CIRCLE_M, way * math.tau * k / 8)
            for beacon in BEACONS.values()
            for way in (1, -1)
            for k in range(8)
        )
        route = routes.through(_TRANSDUCER_DEPTH_M, *corners)
        ranging = Ranging(cycle_s=9, sigma_m=0.3, shadowed=0.1)
        mission = Mission(route=route, vehicle=_BOAT, water=_WATER, beacons=BEACONS, ranging=ranging)
        return Dive(2 * self._seed, mission)

    @functools.cached_property
    def dive(self) -> Dive:
        mission = Mission(
            route=routes.lanes(5, 320, 45j, 95),
            vehicle=replace(catalogue.COMPASS_AND_DVL, pose_interval_s=2),
            water=_WATER,
            beacons=BEACONS,
            ranging=Ranging(cycle_s=9, sigma_m=0.3),
        )
        return Dive(2 * self._seed + 1, mission, fixes=True)  # it shares no errors with the boat

    def files(self) -> dict[str, str]:
        """The text of each, by its name."""
        return {
            "cast.cnv": self._cast(),
            "boat_gps.csv": csv_text(map(_boat_fix, self.boat.poses)),
            "boat_ranges.csv": csv_text(map(_boat_range, self.boat.ranges)),
            "dive.csv": csv_text(self._dive_rows()),
            "ship_fixes.csv": csv_text(self._ship_fixes()),
        }

    def _cast(self) -> str:
        header = [
            "* Sea-Bird SBE19plus Data File:",
            "* Simulated by gkcm demo",
            "# nquan = 2",
            "# name 0 = depSM: Depth [salt water, m]",
            "# name 1 = svCM: Sound Velocity [Chen-Millero, m/s]",
            "# bad_flag = -9.990e-29",
            "*END*",
        ]
        rows = (f"{depth_m:11.3f}{speed_mps:11.2f}" for depth_m, speed_mps in cast_of(self.dive))
        return "\n".join([*header, *rows, ""])

    def _dive_rows(self) -> Iterable[dict[str, str]]:
        """The modem reports the first arrival of each ping, and the next one too."""
        dive = self.dive
        for message in in_order(dive.poses, dive.fixes, dive.ranges, dive.later_arrivals(1)):
            yield {"utc": _utc(DIVE_UTC, message.t)} | cells(message)

    def _ship_fixes(self) -> Iterable[dict[str, str]]:
        """The ship tracks the vehicle with its own USBL."""
        rng = random.Random(f"{self._seed} ship")
        for t in range(0, int(self.dive.duration_s), _SHIP_FIX_S):
            place, depth_m = self.dive.truth(t)
            if depth_m > 10:
                fix = Fix(t, *lat_lon(place + scatter(rng, _SHIP_SIGMA_M)), sigma_m=_SHIP_SIGMA_M)
                yield {"utc": _utc(DIVE_UTC, t)} | cells(fix)


def _utc(start: datetime.datetime, t: float) -> str:
    return (start + datetime.timedelta(seconds=t)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _boat_fix(pose: Odometry) -> dict[str, str]:
    lat, lon = lat_lon(complex(pose.x, pose.y) + _ANTENNA * cmath.rect(1, pose.yaw))
    return {
        "utc": _utc(SURVEY_UTC, pose.t),
        "latitude": f"{lat:.8f}",
        "longitude": f"{lon:.8f}",
        "Heading (deg)": f"{(90 - math.degrees(pose.yaw)) % 360:.1f}",
        "depth": f"{pose.depth:.1f}",
    }


def _boat_range(heard: Range) -> dict[str, str]:
    round_trip_ms = 1e3 * (2 * heard.range_m / SOUND_SPEED_MPS + _TURNAROUND_S)
    return {
        "utc": _utc(SURVEY_UTC, heard.t),
        "transponder": heard.beacon,
        "TWTT (ms)": f"{round_trip_ms:.2f}",
    }
