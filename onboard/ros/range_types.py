"""The range messages of well-known drivers. Each is known by its fields, since forks rename packages."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from msgspec.structs import replace

from gkcm.core.measurements import Range
from gkcm.drivers.events import Tilt
from gkcm.drivers.modems import micromodem, seatrac
from gkcm.onboard.ros.fields import Field, Named, Names
from gkcm.onboard.ros.ranges import RangeReader, Row
from gkcm.onboard.units import TRAVEL_TIMES


class _TimedByModem(RangeReader):
    """The modem has taken a turnaround off already. The options say how much, if not the factory's."""

    factory_turnaround_ms: ClassVar[float]

    def _range_m(self, role: str, value: float, beacon: str) -> float:
        unit, options = self.units[role], self._options
        if unit not in TRAVEL_TIMES:
            return super()._range_m(role, value, beacon)
        ways, tick_s = TRAVEL_TIMES[unit]
        taken_off_s = options.turnaround_s or self.factory_turnaround_ms / 1000
        return options.ranging.range_m(beacon, value * tick_s / ways, taken_off_s)


class SeaTracFix(_TimedByModem):
    """`ModemRec` of BYU's SeaTrac driver, which has the beacon's own numbers in the beacon's own units."""

    marks = frozenset({"src_id", "range_time", "range_dist"})
    usual: ClassVar[Names] = {
        "beacon": Named("src_id"),
        "range": Named("range_time"),  # `range_dist` is truncated, and rests on the beacon's sound speed
        "azimuth": Named("usbl_azimuth"),
        "elevation": Named("usbl_elevation"),
    }
    known_units: ClassVar[dict[str, str]] = {
        "range_time": "two-way-100ns",
        "range_dist": "dm",
        "usbl_azimuth": "clockwise-ddeg",
        "usbl_elevation": "ddeg",
    }
    factory_turnaround_ms = seatrac.TURNAROUND_MS

    def _usual_sigma_rad(self, message: Any) -> float:
        return seatrac.bearing_sigma_rad(
            self._options.bearing_sigma_deg, getattr(message, "usbl_fit_error", 0)
        )

    def _head_tilt(self, message: Any) -> Tilt:
        roll, pitch = (getattr(message, f"attitude_{axis}", 0) / 10 for axis in ("roll", "pitch"))
        return math.radians(roll), math.radians(pitch)


class TransponderReplies(_TimedByModem):
    """`PingTranspondersReply` of WHOI's ros_acomms. The beacons are A to D, as our own driver names them."""

    usual: ClassVar[Names] = {f"range.{each}": Named(f"owtt_{each.lower()}") for each in micromodem.CHANNELS}
    marks = frozenset(f"owtt_{each.lower()}" for each in micromodem.CHANNELS)
    known_units: ClassVar[dict[str, str]] = dict.fromkeys(marks, "one-way-s")
    factory_turnaround_ms = micromodem.TURNAROUND_MS


class UsblFix(RangeReader):
    """`mUSBLFix` of EvoLogics' dmac. Its angles have to be named, since publishers differ in their unit."""

    marks = frozenset({"source_id", "type", "range", "bearing"})
    usual: ClassVar[Names] = {"elevation": Named("elevation_raw")}  # `elevation` is not in the head's frame
    _ANGLES_ONLY, _CARTESIAN = 1, 3

    def _range(self, role: str, row: Row, message: Any) -> Range | None:
        heard = None if message.type == self._ANGLES_ONLY else super()._range(role, row, message)
        if heard and not heard.range_m and message.type == self._CARTESIAN:
            place = message.relative_position
            return replace(heard, range_m=math.hypot(place.x, place.y, place.z))
        return heard


def reader_for(fields: Sequence[Field]) -> type[RangeReader]:
    paths = {field.path for field in fields}
    return next(
        kind for kind in (SeaTracFix, TransponderReplies, UsblFix, RangeReader) if kind.marks <= paths
    )
