"""The range filter's settings: the `[filter]` and `[beacons.NAME]` tables of the configuration."""

import math
from typing import Literal

from msgspec import Struct

from gkcm.core.errors import InputError


def require_within(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value!r}")


class FilterSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    window: int = 64  # ranges kept for each beacon
    max_beacons: int = 16
    confidence: float = 0.99  # of the group check's chi-squared threshold
    check_budget: int = 4000  # group checks that one range may cost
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


class BeaconSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What is known of a beacon beforehand. All of it is optional."""

    depth_m: float | None = None
    x: float | None = None  # surveyed, in the odometry's frame at its start
    y: float | None = None
    sigma_m: float = 2.0  # of the survey

    def __post_init__(self) -> None:
        if (self.x is None) != (self.y is None):
            raise InputError("a surveyed position needs both x and y")
        for name in ("depth_m", "x", "y"):
            value = getattr(self, name)
            if value is not None and not math.isfinite(value):
                raise InputError(f"{name} must be finite, not {value!r}")
        require_within("sigma_m", self.sigma_m, 1e-3, 1e4)
