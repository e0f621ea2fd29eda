"""MOOS-IvP's NODE_REPORT, which holds a vehicle's whole pose as text."""

import math
import re
from typing import NamedTuple

from gkcm.core.measurements import Odometry
from gkcm.drivers.sensors.mounting import yaw_from_heading
from gkcm.onboard.bridges.moos.reports import pairs
from gkcm.tools.logs.text import number
from gkcm.tools.logs.units import limits

NODE_REPORT = re.compile(r"NODE_REPORT(?:_(.+))?")  # with LOCAL, or a vehicle's name


class NodeReport(NamedTuple):
    robot: str
    time: float | None  # its own
    pose: Odometry | None  # if `is_in_degrees`, x is the longitude and y the latitude
    is_in_degrees: bool = False


def read_node_report(t: float, value: str) -> NodeReport:
    """Raises ValueError."""
    fields = pairs(value)

    def get(*keys: str) -> float | None:
        for key in (key for key in keys if fields.get(key)):
            found, (least, most) = number(fields[key], key.upper(), finite=False), limits(key)
            return found if math.isfinite(found) and least <= found <= most else None
        return None

    robot, stamp = fields.get("name", "").lower(), fields.get("time") or fields.get("utc_time")
    time = number(stamp, "the report's time") if stamp else None
    is_in_degrees = not (fields.get("x") or fields.get("y"))
    x, y = (get("lon"), get("lat")) if is_in_degrees else (get("x"), get("y"))
    heading = get("hdg", "heading")  # not YAW, which is optional and need not be kept up
    if x is None or y is None or heading is None:
        return NodeReport(robot, time, None)
    return NodeReport(
        robot, time, Odometry(t, x, y, yaw_from_heading(heading), get("dep", "depth")), is_in_degrees
    )
