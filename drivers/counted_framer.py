"""Framing for protocols whose frames can carry arbitrary bytes, line ends and look-alike frames included."""

import math
import re
from collections.abc import Callable, Iterator

from gkcm.drivers.framing import MAX_FRAME_BYTES, FrameError, LineFramer, garbage

_PAUSE_S = 1.0  # no device stops this long inside a frame, so its header was noise
_LINE_END = re.compile(rb"[\r\n]")
_LONGEST_TAIL = 64  # between a payload and its line end


class CountedFramer:
    """Lines, among which a `header` announces a payload that is skipped by its length.

    `payload_end` gives the index in the buffer at which the payload of a match ends, and `tail` must match
    from there to the line end. If it does not, the header was noise and the rest of its line is dropped. The
    frames in all other lines are found by `plain`.
    """

    def __init__(
        self,
        plain: re.Pattern[bytes],
        header: re.Pattern[bytes],
        payload_end: Callable[[re.Match[bytes]], int],
        tail: re.Pattern[bytes],
    ) -> None:
        self._lines = LineFramer(plain)
        self._header = header
        self._payload_end = payload_end
        self._tail = tail
        self._buffer = b""
        self._fed_at = -math.inf

    def feed(self, data: bytes, now: float) -> Iterator[bytes | FrameError]:
        if now - self._fed_at > _PAUSE_S and _LINE_END.search(self._buffer):
            yield from self._cut(now, wait=False)
        self._buffer += data
        self._fed_at = now
        yield from self._cut(now, wait=True)
        if len(self._buffer) > 2 * MAX_FRAME_BYTES:
            yield garbage(self._buffer)
            self._buffer = self._buffer[-MAX_FRAME_BYTES:]

    def _cut(self, now: float, wait: bool) -> Iterator[bytes | FrameError]:
        buffer, start = self._buffer, 0
        while line_end := _LINE_END.search(buffer, start):
            header = self._header.search(buffer, start, line_end.start())
            if header is None:
                yield from self._lines.feed(buffer[start : line_end.end()], now)
                start = line_end.end()
                continue
            end = self._payload_end(header)
            frame_end = _LINE_END.search(buffer, end, end + _LONGEST_TAIL)
            if frame_end is None and len(buffer) < end + _LONGEST_TAIL and wait:
                break
            tail = buffer[end : frame_end.start()].rstrip(b" \t") if frame_end else b""
            if frame_end is not None and self._tail.fullmatch(tail):
                if buffer[start : header.start()].strip():
                    yield garbage(buffer[start : header.start()])
                yield buffer[header.start() : end] + tail
                start = frame_end.end()
            else:
                # The rest of the line goes too, or what a damaged frame carries would be read as a frame.
                following = self._header.search(buffer, header.end(), line_end.start())
                stop = following.start() if following else line_end.start()
                yield garbage(buffer[start:stop])
                start = stop
        self._buffer = buffer[start:]
