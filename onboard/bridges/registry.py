"""Every bridge, by the name that a `[bridges.NAME]` table gives in its `kind` key."""

from typing import Any

from gkcm.onboard.bridges.base import Bridge
from gkcm.onboard.bridges.mavlink.bridge import MavlinkBridge
from gkcm.onboard.bridges.moos.bridge import MoosBridge
from gkcm.onboard.bridges.nmea import NmeaBridge
from gkcm.onboard.bridges.ros2.bridge import Ros2Bridge

BRIDGES: dict[str, type[Bridge[Any]]] = {
    "nmea": NmeaBridge,
    "mavlink": MavlinkBridge,
    "moos": MoosBridge,
    "ros2": Ros2Bridge,
}
