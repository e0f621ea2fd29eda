"""What every storage format of a bag is read into."""

from typing import NamedTuple


class Channel(NamedTuple):
    topic: str
    type: str  # as in nav_msgs/msg/Odometry, also for ROS 1
    definition: str  # empty if the bag has none
    is_ros1: bool


Message = tuple[Channel, int, bytes]  # the number is the time of its receipt, in nanoseconds
