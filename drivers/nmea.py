"""NMEA 0183 framing, which the Micromodem, compasses, inertial systems and depth sensors share."""

import re
from collections.abc import Callable, Mapping
from functools import reduce
from operator import xor
from typing import Literal

from gkcm.drivers.framing import FrameError

SENTENCE = re.compile(rb"\$[A-Z][A-Z0-9]{2,7}(?:,[^$*]*+)?(?:\*[0-9A-Fa-f]{0,8}|\Z)")

# A line that is cut short in a number reads as another number, and only its missing checksum shows it. Yet
# the checksum is optional, so "auto" requires it of a device that has been seen to send one.
ChecksumRule = Literal["auto", "required", "optional"]


def checksum(body: bytes) -> int:
    return reduce(xor, body, 0)


def sentence(name: str, *fields: object) -> bytes:
    body = ",".join([name, *map(str, fields)]).encode("ascii")
    return b"$%s*%02X\r\n" % (body, checksum(body))


class Reader:
    """`longer` holds the maker's alternatives to the XOR, by their number of hex digits."""

    def __init__(self, rule: ChecksumRule, longer: Mapping[int, Callable[[bytes], int]] = {}) -> None:
        self._rule = rule
        self._checksums = {2: checksum, **longer}
        self._required = rule == "required"

    def split(self, frame: bytes) -> tuple[str, list[str]]:
        """The name and fields of a match of SENTENCE."""
        body, star, digits = frame[1:].partition(b"*")
        if star:
            compute = self._checksums.get(len(digits))
            if compute is None or compute(body) != int(digits, 16):
                raise FrameError("wrong checksum", "bad_checksum")
            self._required = self._rule != "optional"
        elif self._required:
            raise FrameError("no checksum", "bad_checksum")
        name, *fields = body.decode("latin-1").split(",")
        return name, fields
