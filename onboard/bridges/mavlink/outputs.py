"""Our position as the fields of GPS_INPUT or of ODOMETRY, and what ArduPilot asks of it. No I/O."""

import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from gkcm.core.settings import BeaconSettings
from gkcm.drivers.events import Vector
from gkcm.drivers.sensors.mounting import rotate, unrotate
from gkcm.onboard.bridges.position import SATELLITES, Position, hdop_of

GPS_INPUT_AGE_S = 0.2  # ArduPilot takes one to be this old when it arrives
_SPEED_SIGMA_MPS = 0.2
# Told to ignore the velocity, ArduPilot goes on fusing the last one that it had. Only this sigma stops it.
_NO_SPEED_SIGMA_MPS = 5.0
_ARDUPILOT_M_PER_DEG = 111_318.845  # its Earth is a sphere, on which it turns our metres back into degrees
# The EKF starts to use a receiver once it has met these for 10 s. See `calcGpsGoodToAlign`.
_ALIGN_HDOP = 2.5
_ALIGN_ACCURACY_M = 5.0
_TO_ALIGN = f"an HDOP of {_ALIGN_HDOP:g} and an accuracy of {_ALIGN_ACCURACY_M:g} m"


def gps_input_fields(position: Position | None, dialect: ModuleType) -> dict[str, Any]:
    # GPS time is left out: the autopilot would set its clock by it, and ours may be anything.
    fields: dict[str, Any] = dict.fromkeys(dialect.MAVLink_gps_input_message.fieldnames, 0)
    if position is None:
        return fields | {"fix_type": dialect.GPS_FIX_TYPE_NO_FIX, "ignore_flags": 0xFF}
    ignored = dialect.GPS_INPUT_IGNORE_FLAG_VDOP | dialect.GPS_INPUT_IGNORE_FLAG_VEL_VERT
    ignored |= dialect.GPS_INPUT_IGNORE_FLAG_VERTICAL_ACCURACY
    if position.depth is None:
        ignored |= dialect.GPS_INPUT_IGNORE_FLAG_ALT
    if position.north_mps is None:
        ignored |= dialect.GPS_INPUT_IGNORE_FLAG_VEL_HORIZ
    return fields | {
        "fix_type": dialect.GPS_FIX_TYPE_3D_FIX,
        "ignore_flags": ignored,
        "lat": round(position.lat * 1e7),
        "lon": round(position.lon * 1e7),
        "alt": -(position.depth or 0.0),
        "hdop": position.hdop,
        "vn": position.north_mps or 0.0,
        "ve": position.east_mps or 0.0,
        "speed_accuracy": _NO_SPEED_SIGMA_MPS if position.north_mps is None else _SPEED_SIGMA_MPS,
        "horiz_accuracy": position.ellipse[0],
        "satellites_visible": SATELLITES,
    }


def why_not_aligned(position: Position) -> str:
    """What keeps the EKF from starting to use this position as a GPS_INPUT, if anything does."""
    if position.hdop > _ALIGN_HDOP or position.ellipse[0] > _ALIGN_ACCURACY_M:
        return (
            f"the EKF needs {_TO_ALIGN} for 10 s before it uses our position, which has "
            f"{position.hdop:.1f} and {position.ellipse[0]:.1f} m: take a fix, or survey the beacons better"
        )
    if position.north_mps is None:
        return (
            "the EKF needs a measured velocity for 10 s before it uses our position, and the DVL gives none"
        )
    return ""


def why_surveys_cannot_align(beacons: Iterable[BeaconSettings]) -> str:
    """Each survey fixes one direction, so at best the two axes share the surveys' weight equally."""
    weight = sum(each.sigma_m**-2 for each in beacons if each.x is not None or each.lat is not None)
    if not weight or hdop_of(2 / weight, 2 / weight) <= _ALIGN_HDOP:
        return ""
    return (
        f"by their sigma_m, the surveys alone give an HDOP of about {hdop_of(2 / weight, 2 / weight):.1f}, "
        f"and the EKF needs {_TO_ALIGN} before it uses our position"
    )


def odometry_fields(
    position: Position,
    origin: tuple[float, float],
    tilt: tuple[float, float],
    offset_m: Vector,
    dialect: ModuleType,
) -> dict[str, Any]:
    """`tilt` is roll and pitch. ArduPilot takes its VISO_POS off the place, so `offset_m` is added here."""
    lat, lon = origin
    north = (position.lat - lat) * _ARDUPILOT_M_PER_DEG
    east = math.remainder(position.lon - lon, 360) * _ARDUPILOT_M_PER_DEG
    east *= math.cos(math.radians((position.lat + lat) / 2))
    attitude = (*tilt, position.heading_rad)
    arm = rotate(offset_m, *attitude)
    velocity = math.nan, math.nan, math.nan  # which the EKF passes over
    if position.north_mps is not None and position.east_mps is not None:
        velocity = unrotate((position.north_mps, position.east_mps, 0.0), *attitude)
    covariance = [0.0] * 21  # the upper triangle, by rows, of x, y, z, roll, pitch and yaw
    covariance[0:2] = position.var_north, position.cov_north_east
    covariance[6], covariance[20] = position.var_east, position.var_heading
    return {
        "frame_id": dialect.MAV_FRAME_LOCAL_FRD,  # the only one that ArduPilot takes; it reads x as north
        "child_frame_id": dialect.MAV_FRAME_BODY_FRD,
        "x": north + arm[0],
        "y": east + arm[1],
        "z": (position.depth or 0.0) + arm[2],
        "q": _quaternion(*attitude),
        **dict(zip(("vx", "vy", "vz"), velocity, strict=True)),
        **dict.fromkeys(("rollspeed", "pitchspeed", "yawspeed"), 0.0),  # which it does not read
        "pose_covariance": covariance,
        "velocity_covariance": [math.nan] * 21,
    }


def _quaternion(roll: float, pitch: float, yaw: float) -> list[float]:
    """w, x, y and z of 3-2-1 Euler angles. pymavlink's own would load numpy."""
    (cr, sr), (cp, sp), (cy, sy) = (
        (math.cos(angle / 2), math.sin(angle / 2)) for angle in (roll, pitch, yaw)
    )
    return [
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    ]
