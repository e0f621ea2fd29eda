"""A channel's message type: its fields, and how to decode it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore

from gkcm.core.errors import InputError
from gkcm.onboard.ros.fields import Field
from gkcm.tools.logs.bags.channel import Channel
from gkcm.tools.logs.text import read_text

_TIMES = {"builtin_interfaces/msg/Time": "time", "builtin_interfaces/msg/Duration": "duration"}
_DEEPEST = 16  # levels of nested messages


class UndefinedError(Exception):
    """The argument names a type whose definition is absent or unreadable."""


class MessageType:
    """The definition comes from the bag, else from the user's .msg files, else from ROS's standard types."""

    def __init__(self, channel: Channel, msg_files: Sequence[Path]) -> None:
        self._channel = channel
        self._msg_files = msg_files
        self._types: dict[str, Any] = {}
        self.fields = list(self._fields(channel.type, "", is_list=False))

    @cached_property
    def decode(self) -> Callable[[bytes], Any]:
        store, name = get_typestore(Stores.EMPTY), self._channel.type
        store.register(self._types)
        read = store.deserialize_ros1 if self._channel.is_ros1 else store.deserialize_cdr
        return lambda data: read(data, name)

    def _fields(self, type: str, prefix: str, *, is_list: bool) -> Iterator[Field]:
        if prefix.count(".") > _DEEPEST:  # a type that holds itself
            raise UndefinedError(type)
        for name, (node, detail) in self._define(type):
            is_array = node in (Nodetype.ARRAY, Nodetype.SEQUENCE)
            node, detail = detail[0] if is_array else (node, detail)
            if node == Nodetype.BASE:
                yield Field(prefix + name, detail[0], is_list or is_array)
            elif detail in _TIMES:
                self._define(detail)
                yield Field(prefix + name, _TIMES[detail], is_list or is_array)
            else:
                yield from self._fields(detail, f"{prefix}{name}.", is_list=is_list or is_array)

    def _define(self, type: str) -> list[Any]:
        if type == self._channel.type and self._channel.definition:
            with suppress(TypesysError):  # the user's files may have it
                self._types |= _parse(self._channel.definition, type)
        if type not in self._types:
            self._types[type] = self._from_file(type) or _standard_types(self._channel.is_ros1).get(type)
        if not self._types[type]:
            raise UndefinedError(type)
        return list(self._types[type][1])

    def _from_file(self, type: str) -> Any:
        package, name = type.partition("/")[0], type.rpartition("/")[2]
        named = [file for file in self._msg_files if file.stem == name]
        in_package = [file for file in named if package in file.absolute().parts]
        if not in_package and type in _standard_types(self._channel.is_ros1):
            return None
        for file in in_package or named:
            try:
                return get_types_from_msg("\n".join(read_text(file).lines), type)[type]
            except TypesysError:
                raise InputError(f"{file} is not a ROS message definition") from None
        return None


def _parse(definition: str, type: str) -> dict[str, Any]:
    if not re.search(r"^\s*module \w+\s*\{", definition, re.MULTILINE):
        return get_types_from_msg(definition, type)
    parts = re.split(r"^={80}\nIDL: .*\n", definition, flags=re.MULTILINE)
    return {name: each for part in parts if part.strip() for name, each in get_types_from_idl(part).items()}


@cache
def _standard_types(is_ros1: bool) -> dict[str, Any]:
    """Humble is the last release whose bags hold no definitions."""
    return get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE).fielddefs


def msg_files(paths: Sequence[Path | str]) -> list[Path]:
    """The .msg files among these files, and anywhere under these folders."""
    files = []
    for path in map(Path, paths):
        found = sorted(path.rglob("*.msg")) if path.is_dir() else [path] * path.is_file()
        if not found:
            raise InputError(f"--msg {path} is neither a .msg file nor a folder that holds one")
        files += found
    return files
