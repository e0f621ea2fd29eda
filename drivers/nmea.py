"""NMEA 0183 framing, which the Micromodem, compasses, inertial systems and depth sensors share."""

import re
from collections.abc import Callable, Mapping
from functools import reduce
from operator import xor

from gkcm.drivers.framing import FrameError

SENTENCE = re.compile(rb"\$[A-Z][A-Z0-9]{2,7}(?:,[^$*]*)?(?:\*[0-9A-Fa-f]{0,8})?")

Checksums = Mapping[int, Callable[[bytes], int]]  # by the number of hex digits


def checksum(body: bytes) -> int:
    return reduce(xor, body, 0)


def sentence(name: str, *fields: object) -> bytes:
    body = ",".join([name, *map(str, fields)]).encode("ascii")
    return b"$%s*%02X\r\n" % (body, checksum(body))


def split(frame: bytes, require_checksum: bool, longer: Checksums | None = None) -> tuple[str, list[str]]:
    """The name and fields of a match of SENTENCE. `longer` holds the maker's alternatives to the XOR."""
    body, star, digits = frame[1:].partition(b"*")
    if star:
        compute = checksum if len(digits) == 2 else (longer or {}).get(len(digits))
        if compute is None or compute(body) != int(digits, 16):
            raise FrameError("wrong checksum", "bad_checksum")
    elif require_checksum:
        # A line cut short in a number would otherwise read as another number.
        raise FrameError("no checksum", "bad_checksum")
    name, *fields = body.decode("latin-1").split(",")
    return name, fields
