"""The roles that a log's column or a message's field can have, and the units of each."""

import math
import re

from gkcm.core.errors import InputError
from gkcm.drivers.sensors.mounting import yaw_from_heading
from gkcm.onboard.acoustics import Ranging

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86_400.0}
METRES = {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "yd": 0.9144}
_TICKS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "100ns": 1e-7, "ns": 1e-9}
# How many ways each covers, and its length in seconds.
TRAVEL_TIMES = {
    f"{word}-way-{tick}": (ways, tick_s)
    for word, ways in (("one", 1), ("two", 2))
    for tick, tick_s in _TICKS_S.items()
}
# The usual names of a travel time, and how many ways each says that it covers.
TRAVEL_WAYS = {"owtt": "one", "onewaytraveltime": "one", "twtt": "two", "twowaytraveltime": "two"}
TRAVEL_WAYS |= {"roundtriptime": "two", "traveltime": "", "tof": "", "timeofflight": ""}
_RADIANS = {"rad": 1.0, "deg": math.pi / 180, "ddeg": math.pi / 1800}
_CLOCKWISE = {f"clockwise-{unit}": -radians for unit, radians in _RADIANS.items()}
_SCALES = METRES | _RADIANS | _CLOCKWISE
_COMPASS = ("compass", "compass-rad")
_TURN_RAD = 6.29  # a little over, for a number that was rounded
_LENGTH, _DEGREES = tuple(METRES), ("deg", "rad", "ddmm")
_EPOCH_UNITS = ((1e17, 1e9, "nanoseconds"), (1e14, 1e6, "microseconds"), (1e11, 1e3, "milliseconds"))
QUATERNION = ("qx", "qy", "qz", "qw")

# The first unit is the default.
ROLES: dict[str, tuple[str, ...]] = {
    "t": tuple(SECONDS),
    "date": (),
    "x": _LENGTH,
    "y": _LENGTH,
    "lat": _DEGREES,
    "lon": _DEGREES,
    "yaw": ("rad", "deg", *_COMPASS),
    **dict.fromkeys(QUATERNION, ("enu", "ned")),
    "depth": _LENGTH,
    "z": _LENGTH,
    "var_xy": ("m2",),
    "var_yaw": ("rad2",),
    "valid": (),
    "epoch": (),
    "robot": (),
    "beacon": (),
    "range": (*_LENGTH, *TRAVEL_TIMES),
    "range_valid": (),
    "sigma": _LENGTH,
    "azimuth": (*_RADIANS, *_CLOCKWISE),
    "azimuth_sigma": tuple(_RADIANS),
    "azimuth_valid": (),
    "source_x": _LENGTH,
    "source_y": _LENGTH,
    "source_lat": _DEGREES,
    "source_lon": _DEGREES,
    "source_depth": _LENGTH,
    "source_sigma": _LENGTH,
    "fix_x": _LENGTH,
    "fix_y": _LENGTH,
    "fix_lat": _DEGREES,
    "fix_lon": _DEGREES,
    "fix_sigma": _LENGTH,
    "true_x": _LENGTH,
    "true_y": _LENGTH,
}
_MESSAGE_ROLES = ROLES | {"elevation": tuple(_RADIANS)}  # a table's azimuth is level, so it has no elevation
_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "usec \u00b5s \u03bcs microsecond microseconds",
    "ns": "nsec nanosecond nanoseconds",
    "min": "minutes",
    "h": "hr hours",
    "m": "metre metres meter meters",
    "km": "kilometres kilometers",
    "dm": "decimetres decimeters",
    "ft": "foot feet",
    "yd": "yds yards",
    "deg": "degree degrees degs \u00b0 \u00ba",
    "rad": "radian radians rads",
    "clockwise-deg": "clockwise",
    "m2": "m^2 m\u00b2",
    "rad2": "rad^2 rad\u00b2",
}
_UNITS = {unit: unit for units in ROLES.values() for unit in units} | {
    spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()
}


def unit_named(spelling: str) -> str | None:
    return _UNITS.get(spelling.strip().lower())


def units_of(role: str) -> tuple[str, ...] | None:
    """None for what is no role. That of one beacon's ranges is `range.NAME`."""
    return _MESSAGE_ROLES.get("range" if re.fullmatch(r"range\..+", role) else role)


def is_range(role: str) -> bool:
    return role.partition(".")[0] == "range"


def split_unit(role: str, text: str) -> tuple[str, str | None]:
    """From NAME or NAME:UNIT. A final colon keeps a name's own colon from starting a unit."""
    name, colon, spelling = text.rpartition(":")
    if not colon or not spelling:
        return name or text, None
    units = units_of(role) or ()
    if (unit := unit_named(spelling)) not in units:
        raise InputError(f"the unit is {' or '.join(units) or 'left out'}, not {spelling[:40]!r}")
    return name, unit


def name_key(name: str) -> str:
    """Names are compared in lower case, without spaces and marks."""
    return re.sub(r"[\W_]", "", name).lower()


def epoch_unit(first_time: float) -> tuple[float, str]:
    """Ticks a second, and their name. As seconds, a Unix time in a finer unit would be thousands of years."""
    return next(
        ((ticks, name) for least, ticks, name in _EPOCH_UNITS if first_time >= least), (1.0, "seconds")
    )


def in_our_units(value: float, unit: str | None) -> float:
    """A length in metres, or an angle in radians that runs anticlockwise. A yaw then counts from east."""
    if unit in _COMPASS and math.isfinite(value):
        return yaw_from_heading(value if unit == "compass" else math.degrees(value))
    return value * _SCALES.get(unit or "", 1.0)


def range_in_metres(
    value: float, unit: str | None, beacon: str, ranging: Ranging, turnaround_s: float
) -> float:
    """`turnaround_s` comes off a two-way time, unless the beacon has its own."""
    if unit not in TRAVEL_TIMES:
        return in_our_units(value, unit)
    ways, tick_s = TRAVEL_TIMES[unit]
    if ways == 1:
        return ranging.range_m(beacon, value * tick_s, None)
    return ranging.range_m(beacon, (value * tick_s - turnaround_s) / 2, turnaround_s)


def azimuth_or_none(radians: float | None) -> float | None:
    """Within half a turn either way. What is over a whole turn is no angle, but a mark for none."""
    return math.remainder(radians, math.tau) if radians is not None and abs(radians) <= _TURN_RAD else None


def yaw_of(qx: float, qy: float, qz: float, qw: float, *, is_ned: bool = False) -> float:
    """Where the body's x axis points, anticlockwise from east. The quaternion may have any length."""
    along_x, along_y = qw * qw + qx * qx - qy * qy - qz * qz, 2 * (qw * qz + qx * qy)
    return math.atan2(along_x, along_y) if is_ned else math.atan2(along_y, along_x)
