"""What the bridge publishes, as plain dictionaries of each ROS message's fields. No I/O and no clock.

REP 103's axes are east, north and up, so x, y and yaw are ours and z is -depth.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any

from gkcm.core.measurements import Integrity
from gkcm.onboard.bridges.position import Position
from gkcm.onboard.bridges.ros2.settings import Ros2Settings
from gkcm.onboard.messages import Condition, Health, Pose
from gkcm.onboard.ros.poses import FramedPose

Fields = dict[str, Any]

_UNKNOWN_VARIANCE = 1e6  # of a part of the pose that we do not estimate, so that nothing leans on it
_OK, _WARN, _ERROR, _STALE = range(4)  # DiagnosticStatus's levels
_POSITION = {
    Integrity.OK: (_OK, "ok: independent sources agree"),
    Integrity.UNCHECKED: (_WARN, "unchecked: nothing could show it to be wrong"),
    Integrity.CONFLICT: (_ERROR, "conflict: its sources disagree, so no position is published"),
}


def _header(stamp: float, frame: str) -> Fields:
    sec, nanosec = divmod(min(max(round(stamp * 1e6), 0), (2**31 - 1) * 10**6) * 1000, 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def _xyz(x: float, y: float, z: float) -> Fields:
    return {"x": x, "y": y, "z": z}


def _covariance(known: dict[tuple[int, int], float]) -> list[float]:
    """Row by row, of x, y, z, roll, pitch and yaw."""
    return [float(known.get((i, j), _UNKNOWN_VARIANCE * (i == j))) for i in range(6) for j in range(6)]


def odometry_fields(
    pose: Pose, twist: Sequence[Sequence[float]], stamp: float, settings: Ros2Settings
) -> Fields:
    """`twist` is the six rates in the body's frame, and their variances."""
    axes = {0: 0, 1: 1, 2: 5}
    covariance = {(axes[i], axes[j]): pose.covariance[i][j] for i in axes for j in axes}
    rates, variances = twist
    return {
        "header": _header(stamp, settings.map_frame),
        "child_frame_id": settings.base_frame,
        "pose": {
            "pose": {
                "position": {"x": pose.x, "y": pose.y, "z": -(pose.depth or 0.0)},
                "orientation": {"z": math.sin(pose.yaw / 2), "w": math.cos(pose.yaw / 2)},
            },
            "covariance": _covariance(covariance),
        },
        "twist": {
            "twist": {"linear": _xyz(*rates[:3]), "angular": _xyz(*rates[3:])},
            "covariance": _covariance({(axis, axis): each for axis, each in enumerate(variances)}),
        },
    }


def transform_fields(pose: Pose, given: FramedPose, stamp: float, settings: Ros2Settings) -> Fields:
    """REP 105's `map` to `odom`, which takes the odometry that was given to the pose that was made of it."""
    odometry = given.odometry
    turn = pose.yaw - odometry.yaw
    shift = complex(pose.x, pose.y) - complex(odometry.x, odometry.y) * cmath.rect(1, turn)
    rise = 0.0 if pose.depth is None or odometry.depth is None else odometry.depth - pose.depth
    if given.is_ned:  # half a turn about the line halfway between north, as it is turned, and east
        axis = cmath.rect(1, (turn + math.pi / 2) / 2)
        rotation = _xyz(axis.real, axis.imag, 0.0) | {"w": 0.0}
    else:
        rotation = _xyz(0.0, 0.0, math.sin(turn / 2)) | {"w": math.cos(turn / 2)}
    transform = {"translation": _xyz(shift.real, shift.imag, rise), "rotation": rotation}
    frames = {"header": _header(stamp, settings.map_frame), "child_frame_id": given.frame.removeprefix("/")}
    return {"transforms": [frames | {"transform": transform}]}


def fix_fields(position: Position | None, stamp: float, settings: Ros2Settings) -> Fields:
    header = _header(stamp, settings.base_frame)
    if position is None:
        nowhere = dict.fromkeys(("latitude", "longitude", "altitude"), math.nan)
        return {"header": header, "status": {"status": -1}, **nowhere}
    east, north, both = position.var_east, position.var_north, position.cov_north_east
    return {
        "header": header,
        "status": {"status": 0},
        "latitude": position.lat,
        "longitude": position.lon,
        "altitude": -(position.depth or 0.0),  # from the surface, for want of a geoid
        "position_covariance": [east, both, 0.0, both, north, 0.0, 0.0, 0.0, _UNKNOWN_VARIANCE],
        "position_covariance_type": 3,  # known
    }


def diagnostics_fields(health: Health | None, has_pose: bool, stamp: float) -> Fields:
    """A status for the filter, the position, and each input, device and beacon. None is a silent filter.

    `has_pose` says whether the bridge is publishing poses just now.
    """

    def status(name: str, level: int, message: str, values: dict[str, Any]) -> Fields:
        pairs = [{"key": key, "value": str(value)} for key, value in values.items()]
        return {"name": f"gkcm: {name}", "level": level, "message": message, "values": pairs}

    if health is None or health.state == "stopped":
        statuses = [status("filter", _STALE, "the filter does not report", {})]
    else:
        notes = [*health.faults.values(), *health.advice]
        statuses = [status("filter", _WARN if notes else _OK, " ".join(notes) or "running", health.counts)]
        integrity = health.pose.integrity if health.pose else Integrity.UNCHECKED
        level, message = _POSITION[integrity]
        if not has_pose and level != _ERROR:
            level, message = _ERROR, "no position: there is no odometry, or nothing has placed the vehicle"
        statuses.append(status("position", level, message, {"integrity": integrity}))
        for name, each in health.inputs.items():
            level = _OK if each.state is Condition.OK else _WARN
            statuses.append(status(f"input {name}", level, each.detail or "ok", {"received": each.received}))
        for name, device in health.devices.items():
            level = _OK if device.state is Condition.OK else _ERROR
            statuses.append(status(f"device {name}", level, device.detail or "ok", device.counts))
        for name, beacon in health.beacons.items():
            counts = {"accepted": beacon.accepted, "rejected": beacon.rejected, "deferred": beacon.deferred}
            statuses.append(
                status(f"beacon {name}", _OK if beacon.state == "tracking" else _WARN, beacon.state, counts)
            )
    return {"header": _header(stamp, ""), "status": statuses}
