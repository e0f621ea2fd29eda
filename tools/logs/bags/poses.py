"""ROS's standard poses, straight from their bytes.

All three types start with a header and then seven numbers. Only that start is unpacked, since decoding whole
messages would take most of a replay's time.
"""

from struct import Struct

from gkcm.onboard.ros.fields import seconds
from gkcm.onboard.ros.poses import FramedPose, standard_pose
from gkcm.tools.logs.bags.channel import Channel

ODOMETRY = "nav_msgs/msg/Odometry"
POSES = (ODOMETRY, "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PoseWithCovarianceStamped")
FIX = "sensor_msgs/msg/NavSatFix"

_LAYOUTS = [(Struct(f"{order}iII"), Struct(f"{order}I"), Struct(f"{order}7d")) for order in "><"]


def read_pose(channel: Channel, data: bytes) -> FramedPose | None:
    """None if it is not finite. Raises struct.error or IndexError if the message is too short."""
    is_ros1 = channel.is_ros1
    header, length, numbers = _LAYOUTS[is_ros1 or data[1]]
    sec, nanosec, size = header.unpack_from(data, 4)  # after ROS 1's `seq`, or CDR's byte order
    at = 16 + size
    frame = data[16:at].rstrip(b"\0").decode(errors="replace")
    if channel.type == ODOMETRY:  # has a child_frame_id
        at += 0 if is_ros1 else -at % 4
        at += 4 + length.unpack_from(data, at)[0]
    seven = numbers.unpack_from(data, at if is_ros1 else at + (4 - at) % 8)
    return standard_pose(seconds(sec, nanosec), frame, seven)
