"""The least that a Micromodem and a Water Linked DVL must say, on pseudo-terminals.

They share no code with the product, and have none of its simulators' manners: the modem echoes no command and
answers at once, and the DVL sends only `wrp`.
"""

import contextlib
import functools
import math
import operator
import os
import select
import termios
import threading
import time
import tty

SOUND_SPEED_MPS = 1500.0


def nmea(body):
    return b"$%s*%02X\r\n" % (body.encode(), functools.reduce(operator.xor, body.encode()))


def wrp(x, y, yaw):
    """From a pose with y to port and yaw anticlockwise; the DVL has both the other way."""
    body = f"wrp,{time.monotonic():.3f},{x:.3f},{-y:.3f},0.00,0.1,0.0,0.0,{-math.degrees(yaw) % 360:.3f},0"
    crc = 0
    for byte in body.encode():
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x107) if crc & 0x80 else crc << 1
    return b"%s*%02x\r\n" % (body.encode(), crc)


class StandIn:
    """A device at `link`. While the host's baud rate is not its own, neither understands the other."""

    period_s = 0.02

    def __init__(self, link, baud=termios.B115200):
        self.link = link
        self.baud = baud
        self.said = b""
        self.heard = b""
        self._thread = None

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *_):
        self.unplug()

    def plug(self):
        self._ours, self._hosts = os.openpty()
        tty.setraw(self._hosts)
        os.set_blocking(self._ours, False)
        self.link.symlink_to(os.ttyname(self._hosts))
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._thread:
            self._stop.set()
            self._thread.join()
            self._thread = None
            self.link.unlink(missing_ok=True)
            os.close(self._ours)
            os.close(self._hosts)

    @property
    def is_understood(self):
        return termios.tcgetattr(self._hosts)[4] == self.baud

    def say(self, data):
        if not self.is_understood:
            data = bytes(byte * 73 & 0xFF | 0x80 for byte in data)
        with contextlib.suppress(BlockingIOError):
            written = os.write(self._ours, data)
            self.said += data[:written]

    def on_line(self, line):
        pass

    def on_tick(self):
        pass

    def _serve(self):
        partial, tick_at = b"", time.monotonic()
        while not self._stop.is_set():
            if select.select([self._ours], [], [], min(max(tick_at - time.monotonic(), 0), 0.02))[0]:
                data = os.read(self._ours, 4096)
                self.heard += data
                *lines, partial = (partial + data).split(b"\n")
                for line in lines if self.is_understood else ():
                    self.on_line(line.decode().strip())
            if time.monotonic() >= tick_at:
                tick_at = time.monotonic() + self.period_s
                self.on_tick()


class Modem(StandIn):
    """`measure(beacon)` gives a range, None to lose the ping, or 0 for a reply that holds no time."""

    def __init__(self, link, measure):
        super().__init__(link, termios.B19200)
        self.measure = measure
        self.pings = []  # when, and to whom

    def on_line(self, line):
        name, *fields = line.partition("*")[0].split(",")
        if name == "$CCMPC":
            own, beacon = fields
            self.pings.append((time.monotonic(), beacon))
            if (range_m := self.measure(beacon)) is not None:
                self.say(nmea(f"CAMPR,{beacon},{own},{range_m / SOUND_SPEED_MPS:.4f}"))


class Dvl(StandIn):
    """`locate()` gives x, y and yaw, or None to stay silent."""

    def __init__(self, link, locate, period_s=0.2):
        super().__init__(link)
        self.locate = locate
        self.period_s = period_s

    def on_tick(self):
        if pose := self.locate():
            self.say(wrp(*pose))
