"""The node's packets, as the filter's inputs. No I/O and no clock.

What a message means is decided in `gkcm.onboard.ros`, as it is for a bag. There the fields come from a type's
definition, and here from the messages themselves.
"""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from gkcm.core.errors import InputError
from gkcm.onboard.acoustics import UNNAMED, Ranging
from gkcm.onboard.bridges.ros2.settings import Ros2Settings, field_key
from gkcm.onboard.ros.fields import Field
from gkcm.onboard.ros.poses import FramedPose, PoseReader, pose_reader
from gkcm.onboard.ros.range_types import reader_for
from gkcm.onboard.ros.ranges import Heard, RangeReader
from gkcm.onboard.units import is_range

_EMPTY = "empty"  # the type of an array that has had no element yet, to show what it holds


def as_message(value: Any) -> Any:
    """With attributes in place of keys."""
    if isinstance(value, dict):
        return SimpleNamespace(**{name: as_message(each) for name, each in value.items()})
    return [as_message(each) for each in value] if isinstance(value, list) else value


def fields_of(value: Any, path: str = "", *, is_list: bool = False) -> Iterator[Field]:
    if isinstance(value, list):
        yield from fields_of(value[0], path, is_list=True) if value else [Field(path, _EMPTY, is_list=True)]
    elif isinstance(value, SimpleNamespace) and hasattr(value, "nanosec") and len(vars(value)) <= 3:
        yield Field(path, "duration" if hasattr(value, "is_duration") else "time", is_list)
    elif isinstance(value, SimpleNamespace):
        for name, each in vars(value).items():
            yield from fields_of(each, f"{path}.{name}" if path else name, is_list=is_list)
    elif value is not None:
        yield Field(path, {bool: "bool", str: "string"}.get(type(value), "number"), is_list)


class Inputs:
    """Each method takes a message, and raises InputError if its type will not do."""

    def __init__(self, settings: Ros2Settings, ranging: Ranging, *, unlabelled: bool) -> None:
        self._settings = settings
        self._options = settings.range_options(ranging)._replace(beacon=UNNAMED * unlabelled)
        self.forget_types()

    def forget_types(self) -> None:
        """A new node may find other types on the topics."""
        self._read_pose: PoseReader | None = None
        self._range_reader: RangeReader | None = None
        self._range_fields: dict[str, Field] = {}  # that its messages have shown so far, by path

    @property
    def doubt(self) -> str:
        return self._range_reader.doubt if self._range_reader else ""

    @property
    def ranges_have_stamps(self) -> bool:
        """Whether their time is a ROS time, and not just a number."""
        field = self._range_reader and self._range_reader.fields.get("t")
        return bool(field and field.type == "time")

    def pose(self, message: Any) -> FramedPose | None:
        settings = self._settings
        self._read_pose = self._read_pose or pose_reader(
            list(fields_of(message)), settings.pose_names, field_key
        )
        pose = self._read_pose(message)
        if pose and pose.frame.removeprefix("/") == settings.map_frame:
            raise InputError(
                f"its frame is `{settings.map_frame}`, where poses are already corrected: "
                "give the `odom` topic, or if nothing corrects this one, another map_frame"
            )
        return pose

    def ranges(self, message: Any) -> list[Heard]:
        if self._learn_fields(message) or self._range_reader is None:
            fields, self._range_reader = list(self._range_fields.values()), None
            if self._may_be_in_an_empty_array(fields):
                return []
            self._range_reader = reader_for(fields)(fields, self._options)
        return self._range_reader.read(message)

    def _learn_fields(self, message: Any) -> bool:
        """Whether this message shows a field that none has before."""
        known = self._range_fields
        merged = {each.path: each for each in fields_of(message)}
        merged |= {path: each for path, each in known.items() if each.type != _EMPTY}
        self._range_fields = {
            path: each for path, each in merged.items() if not any(of.startswith(f"{path}.") for of in merged)
        }
        return self._range_fields != known

    def _may_be_in_an_empty_array(self, fields: list[Field]) -> bool:
        empty = [each.path for each in fields if each.type == _EMPTY]
        named = [each.path for role, each in self._options.names.items() if is_range(role) and each.path]
        if named:
            return any(f"{path}.".startswith(f"{array}.") for path in named for array in empty)
        found = reader_for(fields).find([each for each in fields if each.type != _EMPTY], self._options.names)
        return bool(empty) and not any(map(is_range, found))
