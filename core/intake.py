"""Checks each input, and finds its place on the track. One bad input costs that input and no more."""

import math
from typing import Any, TypeVar

from msgspec import Struct, field
from msgspec.structs import asdict, astuple, replace

from gkcm.core import limits
from gkcm.core.estimation.odometry import GIVEN_X, GIVEN_Y, Step, Track
from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.core.tracking.reasons import Reason

LARGEST_T = 1e19
SAME_TIME_S = 1e-7
SIGMA_LIMITS_M = (1e-4, 1e4)
_LONGEST_RANGE_M = 1e6
_LARGEST_PLACE_M = 1e9
_STRAYS_TO_BELIEVE = 4  # poses in a row on another clock
_RESENT_TO_BELIEVE = 30  # the same, if they repeat poses that the track holds, as when a log is played again
_PLAIN = frozenset({float, int, bool, str, type(None)})

Input = TypeVar("Input", bound=Struct)


class Intake(Struct):
    """What the filter remembers of its inputs, before they reach the window."""

    next_id: int = 0
    now: float | None = None  # the newest time that is believed
    range_t: float = -math.inf
    strays: int = 0  # poses in a row whose times do not follow the track's
    stray_t: float = 0.0
    first_stray_t: float = 0.0
    range_t_before: float = -math.inf  # `range_t` at the first of them
    expired_at: float | None = None
    waiting: list[tuple[int, Range]] = field(default_factory=list)
    fix: Fix | None = None  # waiting for its odometry

    def screen(self, pose: Odometry, track: Track) -> Step | str | None:
        """What the pose does to the track, or why it is dropped, or None if it only repeats the last."""
        size = abs(pose.x) + abs(pose.y) + abs(pose.yaw) + abs(pose.depth or 0.0)
        if not (size < _LARGEST_PLACE_M and abs(pose.t) < LARGEST_T):
            return "odometry not a usable number"
        last = track.state.last
        if last is None or SAME_TIME_S < pose.t - last.t < limits.LEAP_S:
            self.strays = 0
            return track.classify(pose)
        if abs(pose.t - last.t) <= SAME_TIME_S:
            return None
        self.strays = self.strays + 1 if 0 < pose.t - self.stray_t < limits.LEAP_S else 1
        self.stray_t, then = pose.t, track.at(pose.t)
        resent = then is not None and math.hypot(then[GIVEN_X] - pose.x, then[GIVEN_Y] - pose.y) < 1e-6
        # A vehicle at rest repeats itself anyway.
        resent &= math.hypot(last.x - pose.x, last.y - pose.y) > 1e-6
        if self.strays == 1:
            self.first_stray_t, self.range_t_before = pose.t, self.range_t
        if resent and self.range_t >= self.range_t_before > -math.inf:
            return "odometry out of order"  # a new clock would have taken the ranges back too
        if self.strays >= (_RESENT_TO_BELIEVE if resent else _STRAYS_TO_BELIEVE) and abs(pose.t - last.t) > 1:
            self.strays = 0
            return Step.NEW_CLOCK
        return "odometry out of order"


def plain(message: Input) -> Input:
    """With Python's own types for NumPy's, and with the default for an optional number that is not finite."""
    for value in astuple(message):
        if type(value) not in _PLAIN or (type(value) is float and value - value):
            break
    else:
        return message
    values = {name: _native(value) for name, value in asdict(message).items()}
    for name, default in zip(
        message.__struct_fields__[::-1], message.__struct_defaults__[::-1], strict=False
    ):
        if isinstance(values[name], float) and not math.isfinite(values[name]):
            values[name] = default
    return replace(message, **values)


def _native(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_native, value)) if isinstance(value, list | tuple) else value


def fault_in(heard: Range) -> Reason | None:
    if not 0 < heard.range_m <= _LONGEST_RANGE_M:
        if math.isnan(heard.range_m):
            return Reason.NOT_A_NUMBER
        if math.isinf(heard.range_m):
            return Reason.INFINITE
        return Reason.IMPLAUSIBLE if heard.range_m > 0 else Reason.NON_POSITIVE
    low, high = SIGMA_LIMITS_M
    size = abs(heard.source_x or 0.0) + abs(heard.source_y or 0.0) + abs(heard.source_depth or 0.0)
    usable = (
        abs(heard.t) < LARGEST_T
        and size < _LARGEST_PLACE_M
        and (heard.source_x is None) == (heard.source_y is None)
        and (heard.sigma_m is None or low <= heard.sigma_m <= high)
        and 0 <= (heard.source_sigma_m or 0.0) <= high
    )
    return None if usable else Reason.BAD_FIELD


def is_usable(fix: Fix) -> bool:
    low, high = SIGMA_LIMITS_M
    if not (abs(fix.t) < LARGEST_T and (fix.sigma_m is None or low <= fix.sigma_m <= high)):
        return False
    if fix.x is not None and fix.y is not None:
        return abs(fix.x) + abs(fix.y) < _LARGEST_PLACE_M
    return fix.lat is not None and fix.lon is not None and abs(fix.lat) <= 90 and -180 <= fix.lon <= 360
