"""How a bag's messages are read: as the options say, and otherwise as the configuration's ROS 2 bridge would.

This needs no optional package.
"""

from collections.abc import Sequence

from gkcm.core.errors import InputError
from gkcm.onboard.bridges.ros2.settings import Ros2Settings
from gkcm.onboard.ros.fields import RANGE_ROLES, Named, Names
from gkcm.onboard.ros.poses import POSE_ROLES
from gkcm.onboard.ros.ranges import RangeOptions
from gkcm.onboard.units import is_range
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.units import Choice, column_option, ranging_of


def bridge_of(options: ReadOptions) -> Ros2Settings:
    bridges = (each for each in options.config.bridges.values() if isinstance(each, Ros2Settings))
    return next(bridges, Ros2Settings())


def range_options(names: Names, options: ReadOptions, bridge: Ros2Settings, beacon: str) -> RangeOptions:
    return bridge.range_options(ranging_of(options))._replace(
        names=names,
        spell=column_option,
        turnaround_s=options.turnaround_s or bridge.turnaround_s,
        beacon=beacon,
    )


class Setup:
    def __init__(self, choices: Sequence[Choice], options: ReadOptions) -> None:
        for role, *_ in choices:
            if role.partition(".")[0] not in (*RANGE_ROLES, *POSE_ROLES):
                raise InputError(
                    f"--column {role}: in a bag it names only a range's {', '.join(RANGE_ROLES)}, "
                    f"and a pose's {', '.join(POSE_ROLES)}"
                )
        self.options = options
        self.bridge = bridge_of(options)
        self.live_topics = {role: topic for role, (topic, _) in self.bridge.subscriptions.items()}
        if not options.fixes:
            self.live_topics.pop("fix", None)
        self._names = {choice.role: Named(choice.header, choice.unit) for choice in choices}

    def range_names(self, topic: str) -> Names:
        stated = {role: each for role, each in self._names.items() if role not in POSE_ROLES}
        live = self.bridge.range_names if topic == self.live_topics.get("range") else {}
        has_range = any(map(is_range, stated))
        return {role: each for role, each in live.items() if not (has_range and is_range(role))} | stated

    def pose_names(self, topic: str) -> Names:
        stated = {role: each for role, each in self._names.items() if role in POSE_ROLES}
        return stated or (self.bridge.pose_names if topic == self.live_topics.get("odometry") else {})

    def uses_depth(self, topic: str) -> bool:
        return self.bridge.use_depth or topic != self.live_topics.get("odometry")
