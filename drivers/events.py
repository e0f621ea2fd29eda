"""The few messages that every maker's dialect is turned into. `t` is on the caller's clock."""

from msgspec import Struct


class TravelTime(Struct, frozen=True, omit_defaults=True, tag="travel_time"):
    """One-way acoustic travel time. For a round trip, `t` is its middle."""

    t: float
    beacon: str
    travel_time_s: float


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
    """Velocity over ground in the vehicle's frame. The numbers mean nothing unless `valid`."""

    t: float
    forward_mps: float
    starboard_mps: float
    down_mps: float
    valid: bool
    sigma_mps: float | None = None


class Heading(Struct, frozen=True, omit_defaults=True, tag="heading"):
    t: float
    yaw: float  # anticlockwise from east
    pitch: float | None = None  # bow up
    roll: float | None = None  # starboard down


class Depth(Struct, frozen=True, tag="depth"):
    t: float
    depth: float


class Notice(Struct, frozen=True, tag="notice"):
    """Something to count that is no measurement: a bad frame, a lost ping, a reboot."""

    t: float
    kind: str
    detail: str = ""


Event = TravelTime | Pose | Velocity | Heading | Depth | Notice
