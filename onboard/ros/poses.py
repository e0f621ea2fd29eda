"""Poses and satellite fixes in ROS messages, in our frame.

REP 103's axes are east, north and up, so x, y and yaw are ours and depth is -z. A frame whose name ends in
`ned` is north, east and down.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gkcm.core.errors import InputError
from gkcm.core.measurements import Fix, Odometry
from gkcm.drivers.events import Tilt
from gkcm.onboard.ros.fields import Field, Names, Spell, fits, listed, stamp_of
from gkcm.onboard.units import QUATERNION, in_our_units, yaw_of

POSE_ROLES = ("x", "y", "z", "depth", "yaw", *QUATERNION, "valid")
_STATUS_UNKNOWN = -2  # NavSatStatus's default in later distributions, where Humble's is a fix
_WATER_LINKED = {"position.x", "position.y", "pos_std", "yaw", "status"}


class FramedPose(NamedTuple):
    odometry: Odometry  # its `t` is 0 if the message has none
    frame: str
    quaternion: Sequence[float] = (0.0, 0.0, 0.0, 1.0)  # x, y, z and w
    is_ned: bool = False
    is_standard: bool = False  # its fields are a geometry_msgs/Pose, so its frame's axes are known

    @property
    def tilt(self) -> Tilt | None:
        """None for a planar pose, which says nothing of it."""
        x, y, z, w = self.quaternion
        if not (x or y):
            return None
        # The world's third axis, in the body's frame.
        ahead, aside, along = 2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z
        return math.atan2(aside, along), math.atan2(
            -ahead if self.is_ned else ahead, math.hypot(aside, along)
        )


PoseReader = Callable[[Any], FramedPose | None]  # None for a pose that is not finite


def is_ned(frame: str) -> bool:
    return frame[-4:].lower() in ("ned", "_ned", "/ned")


def standard_pose(t: float, frame: str, numbers: Sequence[float]) -> FramedPose | None:
    """From the seven numbers of a geometry_msgs/Pose."""
    x, y, z, *quaternion = numbers
    if is_down := is_ned(frame):
        x, y, z = y, x, -z
    odometry = _odometry(t, x, y, yaw_of(*quaternion, is_ned=is_down), 0.0 - z)
    return FramedPose(odometry, frame, quaternion, is_down, is_standard=True) if odometry else None


def _odometry(t: float, x: float, y: float, yaw: float, depth: float, valid: bool = True) -> Odometry | None:
    if not math.isfinite(x + y + yaw):
        return None
    return Odometry(t, x, y, yaw, depth if math.isfinite(depth) else None, valid=valid)


def _frame_of(message: Any) -> str:
    return str(getattr(getattr(message, "header", None), "frame_id", ""))


def standard_paths(paths: Sequence[str]) -> list[str] | None:
    """Those of the seven numbers, if the message has a geometry_msgs/Pose where the standard types do."""
    at = next((each[:-10] for each in paths if re.fullmatch(r"(pose\.)*position\.x", each)), "")
    wanted = [*(f"{at}position.{axis}" for axis in "xyz"), *(f"{at}orientation.{axis}" for axis in "xyzw")]
    return wanted if set(wanted) <= set(paths) else None


def is_water_linked(fields: Sequence[Field]) -> bool:
    return {field.path for field in fields} >= _WATER_LINKED


def pose_reader(fields: Sequence[Field], names: Names, spell: Spell) -> PoseReader:
    """Raises InputError if the fields will not do."""
    by_path = {field.path: field for field in fields if not field.is_list}
    if names:
        return _NamedPose(by_path, names, spell)
    if paths := standard_paths(list(by_path)):
        parts = [by_path[path] for path in paths]
        return lambda message: standard_pose(
            stamp_of(message), _frame_of(message), [part.values(message)[0] for part in parts]
        )
    if is_water_linked(fields):
        return _water_linked
    raise InputError(
        f"it holds no standard pose: name x, y and yaw among {listed(fields)}, as in {spell('x', 'FIELD')}"
    )


def _water_linked(message: Any) -> FramedPose | None:
    """The DVL's dead reckoning, `DVLDR`: forward and starboard at its last reset, and degrees clockwise.

    Its z is integrated, and so is no depth.
    """
    at, yaw = message.position, -math.radians(message.yaw)
    odometry = _odometry(stamp_of(message), at.x, -at.y, yaw, math.nan, not message.status)
    return FramedPose(odometry, _frame_of(message)) if odometry else None


class _NamedPose:
    """As in a table, x is east and y is north, whatever the frame is called."""

    def __init__(self, by_path: dict[str, Field], names: Names, spell: Spell) -> None:
        self._parts: dict[str, tuple[Field, str | None]] = {}
        for role, (path, unit) in names.items():
            if path and not (path in by_path and fits(role, by_path[path])):
                raise InputError(
                    f"it has no number `{path}` for {role}; its fields are {listed(by_path.values())}"
                )
            if path:
                self._parts[role] = by_path[path], unit or by_path[path].unit
        has_yaw = "yaw" in names or {"qz", "qw"} <= self._parts.keys()
        for role in [*sorted({"x", "y"} - self._parts.keys()), *["yaw"] * (not has_yaw)]:
            raise InputError(f"a pose that is named by its fields also needs {spell(role, 'FIELD')}")
        if (yaw := names.get("yaw")) and not yaw.unit and "heading" in (yaw.path or "").lower():
            raise InputError(
                f"`{yaw.path}` does not say which way it turns: add "
                f"{spell('yaw', f'{yaw.path}:UNIT')}, with compass (degrees from north), deg or rad"
            )
        self._is_ned = any(unit == "ned" for _, unit in self._parts.values())

    def __call__(self, message: Any) -> FramedPose | None:
        parts = {role: in_our_units(at.values(message)[0], unit) for role, (at, unit) in self._parts.items()}
        quaternion = [parts.get(role, 0.0) for role in QUATERNION]
        yaw = parts.get("yaw", yaw_of(*quaternion, is_ned=self._is_ned))
        depth = parts.get("depth", 0.0 - parts.get("z", math.nan))
        odometry = _odometry(
            stamp_of(message), parts["x"], parts["y"], yaw, depth, bool(parts.get("valid", 1))
        )
        return FramedPose(odometry, _frame_of(message), quaternion, self._is_ned) if odometry else None


def read_fix(message: Any) -> Fix | None:
    """From a NavSatFix, or a message with the same fields. None while the receiver has no fix."""
    if not (hasattr(message, "latitude") and hasattr(message, "longitude")):
        raise InputError("it holds no latitude and longitude")
    lat, lon, status = (
        message.latitude,
        message.longitude,
        getattr(getattr(message, "status", 0), "status", 0),
    )
    if status == _STATUS_UNKNOWN:
        raise InputError("its status is not set, and a fix needs STATUS_FIX or better")
    if status < 0 or not (abs(lat) <= 90 and -180 <= lon <= 360) or lat == lon == 0:
        return None
    covariance = getattr(message, "position_covariance", [0.0] * 9)
    variance = float(covariance[0] + covariance[4]) / 2
    is_known = getattr(message, "position_covariance_type", True) and 0 < variance < math.inf
    return Fix(stamp_of(message), lat, lon, sigma_m=math.sqrt(variance) if is_known else None)
