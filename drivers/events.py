"""The few messages that every maker's dialect is turned into. `t` is on the caller's clock."""

from msgspec import Struct

Vector = tuple[float, float, float]  # forward, starboard, down
Tilt = tuple[float, float]  # roll with starboard down, and pitch with the bow up


class Bearing(Struct, frozen=True):
    """Where a signal came from, as a USBL head heard it."""

    direction: Vector  # a unit vector in the vehicle's frame
    sigma_rad: float
    tilt: Tilt | None = None  # the vehicle's at that moment, if the head senses it
    is_level: bool = False  # pitch and roll are taken out already


class TravelTime(Struct, frozen=True, omit_defaults=True, tag="travel_time"):
    """One-way acoustic travel time. For a round trip, `t` is its middle."""

    t: float
    beacon: str
    travel_time_s: float
    turnaround_s: float | None = (
        0.0  # that the modem took off the round trip; None if the signal came one way
    )
    bearing: Bearing | None = None  # of the reply, when that arrived


class Pose(Struct, frozen=True, omit_defaults=True, tag="pose"):
    """A device's own dead reckoning: right-handed with z up, so yaw runs anticlockwise from x."""

    t: float
    x: float
    y: float
    yaw: float
    depth: float | None = None
    var_xy: float | None = None  # the device's cumulative position variance, m^2
    valid: bool = True
    epoch: int = 0  # changes when the device resets its frame


class Velocity(Struct, frozen=True, omit_defaults=True, tag="velocity"):
    """Velocity over ground in the vehicle's frame. The numbers mean nothing unless `valid` or `inertial`."""

    t: float
    forward_mps: float
    starboard_mps: float
    down_mps: float
    valid: bool
    sigma_mps: float | None = None
    offset_m: Vector | None = None  # of the sensor from the vehicle's origin
    level: bool = False  # the sensor has taken pitch and roll out already
    inertial: bool = False  # though not valid, the numbers are an inertial system's unaided estimate


class Heading(Struct, frozen=True, omit_defaults=True, tag="heading"):
    t: float
    yaw: float  # anticlockwise from east
    pitch: float | None = None  # bow up
    roll: float | None = None  # starboard down
    relative: bool = False  # counted from wherever a gyro was last reset: used only for want of a compass
    epoch: int = 0  # changes at such a reset


class Depth(Struct, frozen=True, omit_defaults=True, tag="depth"):
    t: float
    depth: float
    offset_m: Vector | None = None  # of the sensor from the vehicle's origin


class Fix(Struct, frozen=True, omit_defaults=True, tag="fix"):
    """A satellite receiver's position, in degrees on WGS 84."""

    t: float
    lat: float
    lon: float
    sigma_m: float  # on each axis


class Notice(Struct, frozen=True, tag="notice"):
    """Something to count that is no measurement: a bad frame, a lost ping, a reboot."""

    t: float
    kind: str
    detail: str = ""


Measurement = TravelTime | Pose | Velocity | Heading | Depth | Fix
Event = Measurement | Notice

# The kinds of notice that mean "bytes came that are not this protocol", as at a wrong baud rate.
INVALID_KINDS = frozenset({"garbage", "bad_checksum", "malformed"})
