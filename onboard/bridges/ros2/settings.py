"""The keys of a `[bridges.NAME]` table of kind `ros2`."""

import os
import re
from typing import Literal

from gkcm.core.errors import InputError
from gkcm.core.measurements import Fix
from gkcm.core.settings import require_within
from gkcm.drivers.events import Pose, TravelTime, Vector
from gkcm.drivers.modems.usbl import BEARING_SIGMA_DEG, require_head
from gkcm.drivers.sensors.mounting import ZERO
from gkcm.onboard.acoustics import Ranging
from gkcm.onboard.bridges.base import BridgeSettings
from gkcm.onboard.ros.fields import RANGE_ROLES, Named, Names
from gkcm.onboard.ros.poses import POSE_ROLES
from gkcm.onboard.ros.ranges import ANY_TRAVEL_TIME, RangeOptions
from gkcm.onboard.units import split_unit

_TOPIC = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
_TYPE = re.compile(r"\w+/(msg/)?\w+", re.ASCII)
ROLES = ("odometry", "range", "fix")
_SHORT_KEYS = {
    "beacon_field": "beacon",
    "range_field": "range",
    "travel_time_field": "range",
    "sigma_field": "sigma",
}


def field_key(role: str, path: str) -> str:
    return f'fields.{role} = "{path}"'


class Ros2Settings(BridgeSettings, frozen=True, kw_only=True, tag="ros2"):
    setup: tuple[str, ...] = ()  # scripts to source first, in order
    python: str = ""  # by default the first python3 on the PATH after `setup`, and our own last
    domain_id: int | None = None  # by default ROS_DOMAIN_ID
    discovery: Literal["localhost", "subnet"] = "localhost"
    odometry_topic: str = ""  # an empty topic is not read, and an empty type is that of the topic's publisher
    odometry_type: str = ""
    use_depth: bool = True  # false for odometry whose z is not the height above the surface
    range_topic: str = ""
    range_type: str = ""
    beacon_field: str = ""  # an empty field is found by its usual names
    range_field: str = ""
    travel_time_field: str = ""  # in place of a range; one way, unless it has a usual name for two
    turnaround_s: float = 0.0  # taken off a two-way time
    sigma_field: str = ""
    fields: dict[str, str] = {}  # noqa: RUF012  # PATH or PATH:UNIT, by any role of a range or a pose
    mount_deg: Vector = ZERO  # of a USBL head
    bearing_sigma_deg: float = BEARING_SIGMA_DEG
    fix_topic: str = ""
    fix_type: str = ""
    namespace: str = "/gkcm"  # of the topics that are published
    map_frame: str = "map"
    base_frame: str = "base_link"
    publish_tf: bool = False  # from `map_frame` to the odometry's frame

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.domain_id is not None:
            require_within("domain_id", self.domain_id, 0, 232)
        require_within("turnaround_s", self.turnaround_s, 0, 60)
        if not _TOPIC.fullmatch(self.namespace):
            raise InputError(f'namespace must be like "/gkcm", not {self.namespace!r}')
        if "\0" in "".join([self.python, *self.setup]):
            raise InputError("setup or python holds a null character")
        if self.range_field and self.travel_time_field:
            raise InputError("give range_field or travel_time_field, but not both")
        require_head(self.mount_deg, self.bearing_sigma_deg)
        if (self.pose_names or not self.odometry_topic) and self.publish_tf:
            raise InputError("publish_tf needs an odometry_topic with a standard pose, to know its frame")
        for role, (topic, kind) in self.subscriptions.items():
            if not _TOPIC.fullmatch(topic):
                raise InputError(f"{role}_topic = {topic!r} is not the name of a ROS topic")
            if topic in map(self.topic, ("odometry", "fix", "ranges")):
                raise InputError(f"{role}_topic = {topic!r} is the bridge's own output")
            if kind and not _TYPE.fullmatch(kind):
                raise InputError(f'{role}_type must be like "nav_msgs/msg/Odometry", not {kind!r}')

    @property
    def sends_position(self) -> bool:
        return False  # the pose in `map` and the accepted ranges need no place on the Earth

    @property
    def gives(self) -> frozenset[type]:
        kinds = {"odometry": Pose, "range": TravelTime, "fix": Fix}
        return frozenset(kinds[role] for role in self.subscriptions)

    @property
    def paths(self) -> dict[str, str]:
        named = {"python": self.python} | {f"setup[{at}]": script for at, script in enumerate(self.setup)}
        return {key: os.path.expanduser(path) for key, path in named.items()}

    @property
    def subscriptions(self) -> dict[str, tuple[str, str]]:
        """The topic and the type of each input that is read."""
        topics = {role: getattr(self, f"{role}_topic") for role in ROLES}
        return {
            role: ("/" + topic.removeprefix("/"), getattr(self, f"{role}_type"))
            for role, topic in topics.items()
            if topic
        }

    @property
    def pose_names(self) -> Names:
        return {role: each for role, each in self._names().items() if role in POSE_ROLES}

    @property
    def range_names(self) -> Names:
        return {role: each for role, each in self._names().items() if role not in POSE_ROLES}

    def range_options(self, ranging: Ranging) -> RangeOptions:
        head = self.mount_deg, self.bearing_sigma_deg
        return RangeOptions(self.range_names, field_key, ranging, self.turnaround_s, *head)

    def _names(self) -> Names:
        given = [(key, role, text) for key, role in _SHORT_KEYS.items() if (text := getattr(self, key))]
        given += [(f"fields.{role}", role, text) for role, text in self.fields.items()]
        names: dict[str, Named] = {}
        for key, role, text in given:
            if role not in (*RANGE_ROLES, *POSE_ROLES) and not re.fullmatch(r"range\..+", role):
                raise InputError(f"{key}: the roles are {', '.join((*RANGE_ROLES, *POSE_ROLES))}")
            if role in names or not text:
                raise InputError(f"{key} is {'given by another key too' if text else 'empty'}")
            try:
                path, unit = split_unit(role, text)
            except InputError as cause:
                raise InputError(f"{key}: {cause}") from None
            unit = unit or (ANY_TRAVEL_TIME if key == "travel_time_field" else None)
            names[role] = Named(None if path == "none" else path, unit)
        return names

    def topic(self, name: str) -> str:
        return f"/{self.namespace.removeprefix('/')}/{name}"
