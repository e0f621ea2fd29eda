"""Reads what is whole of an MCAP bag, and tells what is not.

The libraries stop at the first fault, or pass over it in silence, and `ros2 bag record` by default writes
chunks with neither compression nor a checksum. So the records are walked here. One is believed if another
begins where it ends. After a fault, the walk goes on at the next place where several follow one another.
"""

import io
import mmap
import re
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Generator, Iterator
from contextlib import suppress
from typing import Any

import lz4.frame
import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC as MAGIC
from rosbags.typesys.msg import normalize_msgtype

from gkcm.tools.logs.bags.channel import Channel, Message

_HEAD = struct.Struct("<BQ")  # a record's opcode and length
_MESSAGE = struct.Struct("<H4xQ8x")  # its channel, and the time of its receipt
_CHUNK = struct.Struct("<QQQII")  # its first and last time, its size, its checksum, its compression's length
_FOOTER = struct.Struct("<BQQ12x8s")  # a head, where the summary starts, and the magic
_START = re.compile(rb"[\x03-\x06](?=....\0\0\0\0)", re.DOTALL)  # of a schema, channel, message or chunk
_LONGEST_BYTES = 1 << 32
_HOLE = bytes(512)  # the least that a disk loses, which is a sector
_FAULTS = (McapError, ValueError, OverflowError, struct.error)

_Bytes = bytes | mmap.mmap


class McapFile:
    def __init__(self, data: mmap.mmap) -> None:
        self._data = data
        self._schemas: dict[int, records.Schema] = {}
        self._channels: dict[int, Channel] = {}
        self._chunks: dict[int, records.ChunkIndex] = {}  # by where each starts
        self._listed: dict[int, int] = {}  # how many messages the summary gives each channel
        self._begin_walk()
        self._has_end, self._end = False, len(data)
        if len(data) > _FOOTER.size:
            opcode, _, summary_at, magic = _FOOTER.unpack_from(data, footer_at := len(data) - _FOOTER.size)
            if (opcode, magic) == (Opcode.FOOTER, MAGIC):
                self._has_end, self._end = True, footer_at
                list(self._walk(data, summary_at or footer_at, footer_at, ()))
        if self._lost_bytes or not self._listed.keys() <= self._channels.keys():
            self._listed, self._chunks = {}, {}
        self.counts: Counter[Channel] = Counter()
        for id, count in self._listed.items():
            self.counts[self._channels[id]] += count
        if not self._listed:
            self.counts.update(channel for channel, _, _ in self.messages(None))

    def _begin_walk(self) -> None:
        self._lost_bytes = 0
        self._first_ns: int | None = None  # of the messages that have been passed
        self._last_ns: int | None = None
        self._claimed_ns = 0  # the last time that a chunk's head has given
        self._is_in_gap = False
        self._gaps: list[tuple[int | None, int]] = []  # the times on either side of each loss

    def messages(self, topics: Collection[str] | None) -> Iterator[Message]:
        """Of every topic, if None."""
        self._begin_walk()
        return self._walk(self._data, len(MAGIC), self._end, topics)

    @property
    def damage(self) -> str:
        """What the last walk has lost, or nothing. Times count from the first message that is left."""
        if self._has_end and not self._lost_bytes:
            return ""

        def at(time_ns: int) -> str:
            return f"{(time_ns - (self._first_ns or 0)) / 1e9:,.1f} s"

        places = [f"from {at(start)} to {at(end)}" if start else "at its start" for start, end in self._gaps]
        places[5:] = [f"in {len(places) - 5} more places"] * (len(places) > 5)
        if self._last_ns is None:
            places = ["and no message is left"]
        elif self._is_in_gap or not self._has_end:
            until = f", which went on to {at(self._claimed_ns)} or more" * (self._claimed_ns > self._last_ns)
            places.append(f"after {at(self._last_ns)}{until}")
        share = f"{self._lost_bytes:,} of its {len(self._data):,} bytes cannot be read"
        return f"{share}, {', '.join(places)}" if self._lost_bytes else f"it ends {places[-1]}"

    def _walk(self, data: _Bytes, at: int, stop: int, topics: Collection[str] | None) -> Iterator[Message]:
        while at < stop:
            try:
                opcode, end = self._head(data, at)
                if opcode == Opcode.CHUNK and data is self._data:
                    at = yield from self._chunk(at, end, topics)
                    continue
                if end > stop or not _may_begin(data, end):
                    raise ValueError
                if opcode != Opcode.MESSAGE:
                    self._take(opcode, data, at + _HEAD.size, end)
                elif message := self._message(data, at + _HEAD.size, end, topics):
                    yield message
                at = end
            except _FAULTS:
                resume = self._next_start(data, at + 1, stop)
                self._lose(resume - at)
                at = resume

    @staticmethod
    def _head(data: _Bytes, at: int) -> tuple[int, int]:
        """The opcode of the record that begins there, and where it ends."""
        opcode, length = _HEAD.unpack_from(data, at)
        if not (0 < opcode <= Opcode.DATA_END or opcode >= 0x80) or not 0 < length < _LONGEST_BYTES:
            raise ValueError
        return opcode, at + _HEAD.size + length

    def _next_start(self, data: _Bytes, start: int, stop: int) -> int:
        for found in _START.finditer(data, start, stop):
            with suppress(*_FAULTS):
                opcode, end = self._head(data, at := found.start())
                if opcode == Opcode.CHUNK:
                    self._chunk_head(at, end)
                    return at
                if (
                    opcode == Opcode.MESSAGE
                    and _MESSAGE.unpack_from(data, at + _HEAD.size)[0] not in self._channels
                ):
                    continue
                if end == stop or _may_begin(data, self._head(data, end)[1]):
                    return at
        return stop

    def _lose(self, size: int) -> None:
        self._lost_bytes, self._is_in_gap = self._lost_bytes + size, True

    def _pass(self, first_ns: int, last_ns: int) -> None:
        if self._is_in_gap:
            self._gaps.append((self._last_ns, first_ns))
        self._first_ns = first_ns if self._first_ns is None else self._first_ns
        self._last_ns, self._is_in_gap = last_ns, False

    def _message(self, data: _Bytes, start: int, end: int, topics: Collection[str] | None) -> Message | None:
        id, received_ns = _MESSAGE.unpack_from(data, start)
        if not (channel := self._channels.get(id)):  # whatever defined it is lost
            self._lose(end - start)
            return None
        self._pass(received_ns, received_ns)
        is_wanted = topics is None or channel.topic in topics
        return (channel, received_ns, data[start + _MESSAGE.size : end]) if is_wanted else None

    def _take(self, opcode: int, data: _Bytes, start: int, end: int) -> None:
        def read(kind: Any) -> Any:
            return kind.read(ReadDataStream(io.BytesIO(data[start:end])))

        if opcode == Opcode.SCHEMA:
            schema = read(records.Schema)
            self._schemas.setdefault(schema.id, schema)
        elif opcode == Opcode.CHANNEL:
            channel = read(records.Channel)
            schema = self._schemas.get(channel.schema_id)
            type = normalize_msgtype(schema.name) if schema else "unknown/msg/Type"
            definition = schema.data.decode(errors="replace") if schema else ""
            is_ros1 = channel.message_encoding == "ros1"
            self._channels.setdefault(channel.id, Channel(channel.topic, type, definition, is_ros1))
        elif opcode == Opcode.STATISTICS:
            self._listed = read(records.Statistics).channel_message_counts
        elif opcode == Opcode.CHUNK_INDEX:
            index = read(records.ChunkIndex)
            self._chunks[index.chunk_start_offset] = index

    def _chunk_head(self, at: int, end: int) -> tuple[int, int, bytes, int]:
        """Its last time, its checksum, its compression, and where its records start."""
        _, last_ns, _, checksum, size = _CHUNK.unpack_from(self._data, at + _HEAD.size)
        name_at = at + _HEAD.size + _CHUNK.size
        start = name_at + size + 8
        if struct.unpack_from("<Q", self._data, start - 8)[0] != end - start:
            raise ValueError
        return last_ns, checksum, self._data[name_at : start - 8], start

    def _chunk(self, at: int, end: int, topics: Collection[str] | None) -> Generator[Message, None, int]:
        """Returns where the walk goes on, which for a chunk without compression is within it."""
        self._claimed_ns, checksum, compression, start = self._chunk_head(at, end)
        if (index := self._chunks.get(at)) and topics is not None and self._lacks(index, topics):
            self._pass(index.message_start_time, index.message_end_time)
            return end
        if compression:
            yield from self._compressed(start, end, compression, checksum, topics)
            return end
        if checksum and checksum != zlib.crc32(self._data[start:end]) and self._is_unbroken(start, end):
            self._lose(end - start)  # since nothing shows which part is wrong
            return end
        return start

    def _lacks(self, index: records.ChunkIndex, topics: Collection[str]) -> bool:
        held = [self._channels.get(id) for id in index.message_index_offsets]
        return bool(held) and all(channel and channel.topic not in topics for channel in held)

    def _compressed(
        self, start: int, end: int, compression: bytes, checksum: int, topics: Collection[str] | None
    ) -> Iterator[Message]:
        """Of a chunk with a hole or a cut, what comes before that is read."""
        body = sound = self._data[start:end]
        unpacked, is_whole = _unpack(compression, body)
        # Zeros are the data's own only in a block that was stored as it is.
        at = body.find(_HOLE)
        has_hole = at >= 0 and body[max(at - 4, 0) : at + len(_HOLE)] not in unpacked
        if not is_whole or (checksum != zlib.crc32(unpacked) if checksum else has_hole):
            sound = body.partition(_HOLE)[0]
            is_whole = False
            # Without a hole or a cut, nothing shows which part is wrong.
            unpacked = _unpack(compression, sound)[0] if len(sound) < end - start else b""
        lost_bytes = self._lost_bytes
        yield from self._walk(unpacked, 0, len(unpacked), topics)
        if not is_whole:
            self._lost_bytes = lost_bytes  # which are the file's, and not the unpacked ones
            self._lose(len(body) - len(sound) if unpacked else len(body))

    def _is_unbroken(self, at: int, end: int) -> bool:
        with suppress(*_FAULTS):
            while at < end:
                at = self._head(self._data, at)[1]
        return at == end <= len(self._data)


def _may_begin(data: _Bytes, at: int) -> bool:
    """Whether a record can begin there, or the data end. A cut may fall within that record's head."""
    head = data[at : at + _HEAD.size]
    return at == len(data) or (any(head[:1]) and not any(head[5:]))


def _unpack(compression: bytes, body: bytes) -> tuple[bytes, bool]:
    """As much as there is, and whether that is all. Both formats give out only the blocks that are whole."""
    parts = []
    with suppress(zstandard.ZstdError, RuntimeError):
        while compression in (b"zstd", b"lz4"):  # for each of its frames
            is_zstd = compression == b"zstd"
            frame = (
                zstandard.ZstdDecompressor().decompressobj() if is_zstd else lz4.frame.LZ4FrameDecompressor()
            )
            parts.append(frame.decompress(body))
            if not (frame.eof and (body := frame.unused_data)):
                return b"".join(parts), frame.eof
    return b"", False
