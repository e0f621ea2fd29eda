"""One file of a bag, as channels and serialised messages, whatever its storage format."""

import mmap
import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any
from urllib.parse import quote

import zstandard
from rosbags.rosbag1 import Reader as Ros1Reader
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

from gkcm.core.errors import InputError
from gkcm.tools.logs.bags.channel import Channel, Message
from gkcm.tools.logs.bags.files import ZSTD, kind_of
from gkcm.tools.logs.bags.mcap_file import McapFile


class BagFile:
    """It stays open until `stack` closes."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path = path
        self.counts: Counter[Channel] = Counter()
        self._reader: Any = None
        self._mcap: McapFile | None = None  # in place of a reader
        self._loss = ""
        try:
            self._readable = _unpacked(path, stack)
            self.kind = kind_of(self._readable)
            self._open(stack)
        except MemoryError:
            raise
        except Exception as error:  # each storage format has errors of its own
            remedy = {"bag": "; `rosbag reindex` mends one that was cut off"}.get(kind_of(path) or "", "")
            raise InputError(f"{path} cannot be read as a ROS bag ({error}){remedy}") from None

    def _open(self, stack: ExitStack) -> None:
        if self.kind not in ("bag", "sqlite3"):
            file = stack.enter_context(self._readable.open("rb"))
            self._mcap = McapFile(stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)))
            self.counts = +self._mcap.counts
            return
        if self.kind == "bag":
            self._reader = Ros1Reader(self._readable)
        else:  # rosbags puts the path into a URI as it is
            self._reader = Sqlite3Reader(Path(quote(bytes(self._readable.absolute()))))
        self._reader.open()
        stack.callback(self._reader.close)
        self._channels = {
            each.id: Channel(each.topic, each.msgtype, each.msgdef.data, self.kind == "bag")
            for each in self._reader.connections
        }
        for each in self._reader.connections:
            self.counts[self._channels[each.id]] += each.msgcount

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        expected = sum(count for channel, count in self.counts.items() if channel.topic in topics)
        read = 0
        for message in self._mcap.messages(topics) if self._mcap else self._indexed(topics):
            read += 1
            yield message
        if read < expected:
            self._loss = f"{expected - read:,} of the {expected:,} messages on the topics in use are lost"

    def _indexed(self, topics: Collection[str]) -> Iterator[Message]:
        try:
            if wanted := [each for each in self._reader.connections if each.topic in topics]:
                for connection, received_ns, data in self._reader.messages(wanted):
                    yield self._channels[connection.id], received_ns, data
        except MemoryError:
            raise
        except Exception:  # damage can fall anywhere, and each layer has its own error for it
            self._loss = "it is read up to there"

    @property
    def notes(self) -> list[str]:
        """On the damage that has been met so far."""
        parts = [each for each in (self._loss, self._mcap and self._mcap.damage) if each]
        return [f"{self.path} is cut off or damaged: {'; '.join(parts)}"] if parts else []


def plain(channel: Channel, data: bytes) -> bytes:
    """A message that `ros2 bag record` may have compressed on its own. Raises ValueError."""
    if channel.is_ros1 or data[:4] != ZSTD:
        return data
    try:
        return zstandard.ZstdDecompressor().decompressobj().decompress(data)
    except zstandard.ZstdError as error:
        raise ValueError(error) from None


def _unpacked(path: Path, stack: ExitStack) -> Path:
    """The file itself, or a temporary copy if it is compressed or has messages in a write-ahead log."""
    journal = path.with_name(f"{path.name}-wal")
    if kind_of(path) != "zstd" and not (journal.is_file() and journal.stat().st_size):
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "bag")
    if kind_of(path) == "zstd":
        with path.open("rb") as packed, copy.open("wb") as file:
            zstandard.ZstdDecompressor().copy_stream(packed, file)
    else:
        shutil.copyfile(path, copy)
        shutil.copyfile(journal, f"{copy}-wal")
        with closing(sqlite3.connect(copy)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return copy
