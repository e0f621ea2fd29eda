"""What every version of the filter's state is wrapped in: its version and a checksum."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
from msgspec import Struct

from gkcm.core.errors import InputError

VERSION = 3


class _Envelope(Struct):
    version: int
    crc32: int = 0
    state: bytes = b""


def sealed(state: bytes) -> bytes:
    return msgspec.msgpack.encode(_Envelope(VERSION, zlib.crc32(state), state))


@contextmanager
def opened(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The version and the state. What goes wrong in reading that is reported as damage."""
    try:
        envelope = msgspec.msgpack.decode(data, type=_Envelope)
        if not 1 <= envelope.version <= VERSION:
            raise InputError(f"the filter's state has version {envelope.version}; this reads up to {VERSION}")
        if zlib.crc32(envelope.state) != envelope.crc32:
            raise ValueError("wrong checksum")
        yield envelope.version, envelope.state
    except InputError:
        raise
    except (msgspec.DecodeError, ValueError, zlib.error) as error:
        raise InputError(f"the filter's state is damaged: {error}") from error


def require_same(stored: object, setup: object) -> None:
    if stored != setup:
        raise InputError("the filter's state was saved under other settings")
