"""The wire format of MOOSDB 10. No I/O.

Numbers are little-endian, and a text is its length and its bytes. A packet is its whole length, its count of
messages, a byte that says whether it is compressed, and the messages. Nothing marks the start of a packet, so
a stream that has gone wrong cannot be taken up again and must be closed.
"""

import struct
from enum import StrEnum
from typing import NamedTuple

GREETING = b"ELKS CAN'T DANCE 2/8/10".ljust(32, b"\0")  # the name of the protocol, which a client sends first
MAX_PACKET_BYTES = 1 << 20  # over ten thousand messages of the kind that we ask for

_PACKET_HEAD = struct.Struct("<ii?")
_MESSAGE_HEAD = struct.Struct("<iicc")  # the whole length, an id, the kind, and the type of the value
_LENGTH = struct.Struct("<i")
_NUMBERS = struct.Struct("<ddd")  # the time, the value, and a second value
_UNSET = -1


class Kind(StrEnum):
    HELLO = "i"
    WELCOME = "W"
    REFUSAL = "K"
    REGISTER = "R"
    NOTIFY = "N"
    TIMING = "T"


class Message(NamedTuple):
    kind: str
    key: str
    time: float  # on the mission's clock
    value: float | str
    source: str = ""
    community: str = ""


class WireError(Exception):
    """The bytes are not those of a MOOSDB."""


def packet(*messages: Message) -> bytes:
    body = b"".join(map(_encode, messages))
    return _PACKET_HEAD.pack(_PACKET_HEAD.size + len(body), len(messages), False) + body


def _encode(message: Message) -> bytes:
    value = message.value
    type_, number, text = (b"S", _UNSET, value) if isinstance(value, str) else (b"D", value, "")
    body = b"".join(map(_text, (message.source, "", message.community, message.key)))
    body += _NUMBERS.pack(message.time, number, _UNSET) + _text(text)
    return _MESSAGE_HEAD.pack(_MESSAGE_HEAD.size + len(body), _UNSET, message.kind.encode(), type_) + body


def _text(text: str) -> bytes:
    data = text.encode()
    return _LENGTH.pack(len(data)) + data


class Reader:
    """The messages of one connection."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next_packet(self) -> list[Message] | None:
        """None until a whole one has come. Raises WireError."""
        if len(self._buffer) < _PACKET_HEAD.size:
            return None
        size, count, is_compressed = _PACKET_HEAD.unpack_from(self._buffer)
        if not _PACKET_HEAD.size <= size <= MAX_PACKET_BYTES:
            raise WireError(f"a packet claims {size:,} bytes, and the most is {MAX_PACKET_BYTES:,}")
        if is_compressed:
            raise WireError("a packet is compressed")
        if len(self._buffer) < size:
            return None
        fields = _Fields(bytes(self._buffer[_PACKET_HEAD.size : size]))
        del self._buffer[:size]
        return [_decode(fields) for _ in range(count)]


class _Fields:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._at:
            raise WireError("a length in a packet reaches beyond its end")
        self._at += size
        return self._data[self._at - size : self._at]

    def text(self) -> str:
        (size,) = _LENGTH.unpack(self.take(_LENGTH.size))
        return self.take(size).decode(errors="replace")


def _decode(packet: _Fields) -> Message:
    size, _, kind, type_ = _MESSAGE_HEAD.unpack(packet.take(_MESSAGE_HEAD.size))
    fields = _Fields(packet.take(size - _MESSAGE_HEAD.size))
    source, _, community, key = (fields.text() for _ in range(4))
    time, number, _ = _NUMBERS.unpack(fields.take(_NUMBERS.size))
    text = fields.text()
    return Message(kind.decode("latin-1"), key, time, number if type_ == b"D" else text, source, community)
