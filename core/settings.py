"""The range filter's settings: the `[filter]` and `[beacons.NAME]` tables of the configuration."""

import math
from typing import Literal

from msgspec import Struct

from gkcm.core.errors import InputError


def require_within(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value!r}")


class FilterSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    window: int = 64  # a beacon's latest ranges, among which a clique is sought
    max_beacons: int = 16
    confidence: float = 0.99  # of the group check's chi-squared threshold
    check_budget: int = 4000  # group checks that one search may cost
    max_deferred: int = 192  # for each beacon, beside its window
    defer_limit_s: float = 1800.0
    max_age_s: float = 7200.0  # a range this old leaves the window
    pose_history: int = 4096  # poses kept for late ranges
    pose_wait_s: float = 120.0  # how long a range waits for its odometry
    transducer_offset_m: tuple[float, float, float] = (0.0, 0.0, 0.0)  # forward, starboard, down
    position_drift_m: float = 0.5  # odometry sigma after 100 m
    yaw_drift_rad: float = 0.015  # odometry sigma after 100 m
    unaided_speed_mps: float = 1.0  # velocity error while the odometry is not valid
    unlabelled: int | Literal["auto"] = 0  # ignore beacon names and find this many; 0 trusts the names
    min_probability: float = 0.95  # of the direct path, for a range to be accepted

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            require_within(name, getattr(self, name), low, high)
        for offset_m in self.transducer_offset_m:
            require_within("transducer_offset_m", offset_m, -100, 100)
        if self.unlabelled != "auto":
            require_within("unlabelled", self.unlabelled, 0, self.max_beacons)


_LIMITS = {
    "window": (16, 256),
    "max_beacons": (1, 256),
    "confidence": (0.5, 0.999999),
    "min_probability": (0.5, 0.9999),
    "check_budget": (100, 10_000_000),
    "max_deferred": (16, 1024),
    "defer_limit_s": (0.1, 86_400),
    "max_age_s": (1, 1e7),
    "pose_history": (16, 1_000_000),
    "pose_wait_s": (0, 86_400),
    "position_drift_m": (1e-4, 100),
    "yaw_drift_rad": (1e-6, 1),
    "unaided_speed_mps": (0, 100),
}


class FrameSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where the frame is on the Earth, and how well the odometry starts in it."""

    lat: float | None = None  # degrees, WGS 84, of x = y = 0; else the first surveyed beacon's or fix's
    lon: float | None = None
    start_sigma_m: float = 50.0  # of the first pose, once anything ties the vehicle to the world
    heading_sigma_rad: float = 0.05  # of the first pose's yaw, likewise

    def __post_init__(self) -> None:
        _require_on_earth(self.lat, self.lon)
        require_within("start_sigma_m", self.start_sigma_m, 0, 1e5)
        require_within("heading_sigma_rad", self.heading_sigma_rad, 0, math.pi)


def _require_on_earth(lat: float | None, lon: float | None) -> None:
    if (lat is None) != (lon is None):
        raise InputError("a place on the Earth needs both lat and lon")
    if lat is not None and lon is not None:
        require_within("lat", lat, -90, 90)
        require_within("lon", lon, -180, 360)


class BeaconSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What is known of a beacon beforehand. All of it is optional."""

    depth_m: float | None = None
    x: float | None = None  # surveyed, in the odometry's frame at its start
    y: float | None = None
    sigma_m: float = 2.0  # of the survey
    lat: float | None = None  # surveyed, in degrees, in place of x and y
    lon: float | None = None
    turnaround_ms: float | None = None  # in place of the modem's or the log's

    def __post_init__(self) -> None:
        _require_on_earth(self.lat, self.lon)
        require_within("turnaround_ms", self.turnaround_ms or 0.0, 0, 60_000)
        if self.lat is not None and (self.x is not None or self.y is not None):
            raise InputError("give the survey as lat and lon, or as x and y, but not both ways")
        if (self.x is None) != (self.y is None):
            raise InputError("a surveyed position needs both x and y")
        for name in ("depth_m", "x", "y"):
            value = getattr(self, name)
            if value is not None and not math.isfinite(value):
                raise InputError(f"{name} must be finite, not {value!r}")
        require_within("sigma_m", self.sigma_m, 1e-3, 1e4)
