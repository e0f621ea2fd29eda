"""Which topics hold the odometry, the ranges and the fixes: `--topic ROLE=TOPIC`, or the only one."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from gkcm.core.errors import InputError
from gkcm.onboard.ros.fields import Field
from gkcm.onboard.ros.poses import is_water_linked
from gkcm.onboard.ros.range_types import reader_for
from gkcm.onboard.units import is_range
from gkcm.tools.logs.bags.channel import Channel
from gkcm.tools.logs.bags.message_types import MessageType
from gkcm.tools.logs.bags.poses import FIX, ODOMETRY, POSES
from gkcm.tools.logs.bags.setup import Setup
from gkcm.tools.logs.log import listed
from gkcm.tools.logs.text import quoted

_TYPES = {"fix": (FIX,), "truth": POSES}
_TRUTH = re.compile(r"(^|[/_])(ground_?truth|truth|gt)($|[/_])", re.IGNORECASE)
# Our own bridge's outputs, which rest on the ranges, and the poses that RViz sends as commands.
_NO_INPUT = re.compile(r"(^|/)gkcm/|(^|[/_])(goal|initialpose|setpoint)($|[/_])")


class Topics:
    """`types` lacks the channels whose type is undefined, and `undefined` gives the missing type for each."""

    def __init__(
        self,
        name: str,
        counts: Counter[Channel],
        types: Mapping[Channel, MessageType],
        undefined: Mapping[Channel, str],
        setup: Setup,
    ) -> None:
        self._name, self._counts, self._types, self._undefined = name, counts, types, undefined
        self._setup = setup
        self._channels = {channel.topic: channel for channel in sorted(counts)}

    def choose(self) -> dict[str, str]:
        """The role of each topic to read: odometry, fix, truth, range or range.BEACON."""
        options = self._setup.options
        stated = [self._parse(argument) for argument in options.topics]
        given = {role.partition(".")[0] for role, _ in stated}
        stated += [
            self._parse(f"{role}={topic}")
            for role, topic in self._setup.live_topics.items()
            if role not in given and topic in self._channels and topic not in dict(stated).values()
        ]
        roles = {topic: role for role, topic in stated if topic}
        if len(roles) < len({each for each in stated if each[1]}):
            raise InputError("--topic gives one topic two roles")
        if len([role for role in roles.values() if role == "odometry"]) > 1:
            raise InputError("--topic odometry is given twice")
        settled = {role.partition(".")[0] for role, _ in stated} | (set() if options.fixes else {"fix"})
        for role in ("odometry", "range", "fix", "truth"):
            if role not in settled:
                found = self._candidates(role, roles)
                if len(found) > 1 and role != "truth":
                    raise InputError(
                        f"{self._name} has several topics that could be the {role}: {self._listed(found)}. "
                        f"Pick one, as in --topic {role}={found[0].topic}"
                        + {"range": ", or repeat that for each", "fix": ", or --topic fix=none"}.get(role, "")
                    )
                if len(found) == 1:
                    roles[found[0].topic] = role
                elif role in ("odometry", "range"):
                    raise self._none_found(role)
        return roles

    def _parse(self, argument: str) -> tuple[str, str | None]:
        role, _, topic = (part.strip() for part in argument.partition("="))
        if not topic or not re.fullmatch(r"odometry|fix|truth|range(\..+)?", role):
            raise InputError(
                f"--topic takes ROLE=TOPIC, where ROLE is odometry, range, range.BEACON, fix or truth, "
                f"not {quoted(argument)}"
            )
        if topic == "none":
            return role, None
        if not (channel := self._channels.get(topic) or self._channels.get(f"/{topic}")):
            raise InputError(f"{self._name} has no messages on {quoted(topic)}; it holds {self._listed()}")
        if channel.type not in _TYPES.get(role, [channel.type]):
            raise InputError(f"--topic {role}: {topic} is a {channel.type}, not {' or '.join(_TYPES[role])}")
        if channel in self._undefined:
            raise InputError(f"{self._name}: {self._ask_for_definitions([channel])}")
        return role, channel.topic

    def _candidates(self, role: str, taken: Mapping[str, str]) -> list[Channel]:
        options = self._setup.options
        free = [each for topic, each in self._channels.items() if topic not in taken]
        free = [each for each in free if not _NO_INPUT.search(each.topic)]
        if options.robot:  # in its own namespace, or in none
            free = [each for each in free if options.robot in each.topic.split("/")] or free
        truths = [each for each in free if _TRUTH.search(each.topic)]
        if role == "truth":
            return [each for each in truths if each.type in POSES]
        free = [each for each in free if each not in truths]
        if role == "range":
            return [each for each in free if self._has_ranges(each)]
        fixes = [each for each in free if each.type == FIX]
        if role == "fix":
            return fixes
        if named := {each.path for each in self._setup.pose_names("").values() if each.path}:
            return [each for each in free if named <= {field.path for field in self._fields(each)}]
        return (
            [each for each in free if each.type == ODOMETRY]
            or [each for each in free if each.type in POSES]
            or [each for each in free if is_water_linked(self._fields(each))]
            or fixes
        )

    def _fields(self, channel: Channel) -> list[Field]:
        return self._types[channel].fields if channel in self._types else []

    def _has_ranges(self, channel: Channel) -> bool:
        """A beacon's id sets a range apart from an altimeter's or a sonar's, unless the user wants none."""
        fields, names = self._fields(channel), self._setup.range_names(channel.topic)
        found = reader_for(fields).find(fields, names)
        is_nameless = self._setup.options.config.filter.unlabelled or (
            "beacon" in names and not names["beacon"].path
        )
        is_custom = not channel.type.startswith("sensor_msgs/")
        if "range" in found:
            return "beacon" in found or bool(is_nameless and is_custom)
        return any(map(is_range, found))

    def _none_found(self, role: str) -> InputError:
        if role == "odometry":
            cause = (
                "no Odometry, stamped pose or NavSatFix, nor the fields that --column names: name one with "
            )
            cause += "--topic odometry=TOPIC, and a custom pose's fields as in --column x=FIELD"
        elif self._undefined:
            cause = f"no ranges that can be read: {self._ask_for_definitions(list(self._undefined))}"
        else:
            cause = (
                "no topic with a range or travel time and a beacon's id: name them with --topic range=TOPIC "
                "--column range=FIELD --column beacon=FIELD"
            )
        return InputError(f"{self._name} has {cause}. It holds {self._listed()}")

    def _ask_for_definitions(self, channels: list[Channel]) -> str:
        missing = listed(f"{self._undefined[each]} (on {each.topic})" for each in channels)
        return f"the bag does not define {missing}; give the .msg files, or their folder, with --msg"

    def _listed(self, channels: Sequence[Channel] | None = None) -> str:
        every = channels or self._channels.values()
        return (
            listed((f"{each.topic} ({each.type}, {self._counts[each]:,})" for each in every), 40) or "nothing"
        )
