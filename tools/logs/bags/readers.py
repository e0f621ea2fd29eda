"""A reader for each channel of a bag that has a role."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range
from gkcm.drivers.events import Tilt
from gkcm.onboard.acoustics import UNNAMED, Attitudes
from gkcm.onboard.ros.fields import Named
from gkcm.onboard.ros.poses import FramedPose, pose_reader, read_fix
from gkcm.onboard.ros.range_types import reader_for
from gkcm.onboard.ros.ranges import Heard, RangeReader
from gkcm.tools.logs.bags.channel import Channel
from gkcm.tools.logs.bags.message_types import MessageType
from gkcm.tools.logs.bags.poses import FIX, POSES, read_pose
from gkcm.tools.logs.bags.setup import Setup, range_options
from gkcm.tools.logs.units import column_option

# Gives a message's measurements, each with a `t`, or else the words for what it lacks.
Reader = Callable[[bytes], list[Any] | str]


class _TimedRange(Struct, frozen=True):
    t: float
    heard: Heard


class Readers:
    def __init__(self, setup: Setup) -> None:
        self.by_channel: dict[Channel, Reader] = {}
        self.notes: list[str] = []
        self._setup = setup
        self._of_ranges: dict[str, RangeReader] = {}  # by topic
        self._has_bearings = False
        self._tilts: list[tuple[float, Tilt]] = []
        self._frames: set[str] = set()

    def add(self, channel: Channel, role: str, type: MessageType | None) -> None:
        role, _, beacon = role.partition(".")
        try:
            if role == "range":
                self.by_channel[channel], how = self._for_ranges(channel, beacon, type)
            else:
                self.by_channel[channel], how = self._for_places(channel, role, type)
        except InputError as cause:
            raise InputError(f"{channel.topic} ({channel.type}) cannot be the {role}: {cause}") from None
        self.notes.append(f"{role}: {channel.topic} ({channel.type}){how}")

    def finish(self, ranges: Sequence[_TimedRange]) -> list[Range]:
        """After the last message: the ranges, with their bearings levelled by the poses."""
        for topic, reader in self._of_ranges.items():
            if reader.doubt:
                raise InputError(f"on {topic}, {reader.doubt}")
        if self._setup.bridge.map_frame in {frame.removeprefix("/") for frame in self._frames}:
            self.notes.append(
                f"the poses are in the frame `{self._setup.bridge.map_frame}`, "
                "so they may be corrected already, and the live bridge would refuse them"
            )
        attitudes = Attitudes(keep_all=True)
        for t, tilt in sorted(self._tilts):
            attitudes.add_tilt(t, tilt)
        return [
            attitudes.with_bearing(replace(each.heard.range, t=each.t), each.heard.bearing) for each in ranges
        ]

    def _for_ranges(self, channel: Channel, beacon: str, type: MessageType | None) -> tuple[Reader, str]:
        if type is None:
            raise InputError("the bag does not define its type")
        setup, fields = self._setup, type.fields
        names = dict(setup.range_names(channel.topic)) | ({"beacon": Named(None)} if beacon else {})
        otherwise = beacon or UNNAMED * bool(setup.options.config.filter.unlabelled)
        reader = reader_for(fields)(fields, range_options(names, setup.options, setup.bridge, otherwise))
        self._of_ranges[channel.topic] = reader
        self._has_bearings |= "azimuth" in reader.fields

        def read(data: bytes) -> list[_TimedRange] | str:
            return [_TimedRange(each.range.t, each) for each in reader.read(type.decode(data))] or "a range"

        return read, f", {reader.describe()}" + f", beacon {beacon}" * bool(beacon)

    def _for_places(self, channel: Channel, role: str, type: MessageType | None) -> tuple[Reader, str]:
        names = self._setup.pose_names(channel.topic) if role == "odometry" else {}
        if type and channel.type == FIX and not names:
            how = ", with a yaw of 0" * (role == "odometry")
            return lambda data: [fix] if (fix := read_fix(type.decode(data))) else "a position", how
        keep = partial(self._keep, role, self._setup.uses_depth(channel.topic))
        if type and (names or channel.type not in POSES):
            read = pose_reader(type.fields, names, column_option)
            return lambda data: keep(read(type.decode(data))), ""
        return lambda data: keep(read_pose(channel, data)), ""

    def _keep(self, role: str, uses_depth: bool, pose: FramedPose | None) -> list[Odometry] | str:
        if pose is None:
            return "a position"
        if role == "odometry":
            self._frames.add(pose.frame)
            if self._has_bearings and (tilt := pose.tilt):
                self._tilts.append((pose.odometry.t, tilt))
        return [pose.odometry if uses_depth else replace(pose.odometry, depth=None)]
