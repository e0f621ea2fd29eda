"""One device: its driver on its port, which is opened again for as long as it takes.

The device daemon and `gkcm check` both turn this class, so the check sees what the daemon will.
"""

import logging
import math
import re
import select
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from gkcm.drivers.base import DeviceSettings
from gkcm.drivers.events import Event
from gkcm.drivers.modems.modem import Modem
from gkcm.drivers.registry import make_driver
from gkcm.onboard.device.health import DeviceHealth, patience_s
from gkcm.onboard.device.memory import MemoryFile
from gkcm.onboard.messages import DeviceReport
from gkcm.onboard.transport.port import Port, PortError, open_port

_CHECK_S = 1.0  # between looks at a port that is open
# An adapter that has wedged, or whose settings another program has changed, reports no error.
_REOPEN_AFTER_S = 30.0
# A UART hands over a line a few bytes at a time, and waking for each would cost several per cent of a core.
# This is about as long as a USB adapter holds bytes anyway.
_GATHER_S = 0.015
_BACKLOG_BYTES = 1024  # a read this long is catching up, and must not wait
_ENDS_IN_CHECKSUM = re.compile(rb"\*[0-9A-Fa-f]{2}\Z")

_log = logging.getLogger(__name__)


class Selectable(Protocol):
    def fileno(self) -> int: ...


class DeviceLink:
    """`on_bytes(direction, data, now)` is told of all bytes, as "received" or as "sent"."""

    def __init__(
        self,
        name: str,
        settings: DeviceSettings,
        on_bytes: Callable[[str, bytes, float], None] = lambda *_: None,
        memory: MemoryFile | None = None,
    ) -> None:
        self.health = DeviceHealth(name, settings)
        self.driver = make_driver(settings)
        self._settings = settings
        self._on_bytes = on_bytes
        self._memory = memory
        if memory:
            memory.load(self.driver)
        self._port: Port | None = None
        self._tend_at = -math.inf
        self._reopen_after_s = max(_REOPEN_AFTER_S, 2 * patience_s(settings))
        self._alive_at = -math.inf  # when the port was opened, or last gave a frame
        self._is_mid_line = False

    def turn(self, until: float, wake_on: Sequence[Selectable] = ()) -> list[Event]:
        """Sleep until there is work, but not beyond `until` on the monotonic clock, and do it."""
        if self._is_mid_line:
            self._is_mid_line = False
            time.sleep(_GATHER_S)
        port = self._port
        until = min(until, self._tend_at, self.driver.next_poll if port else math.inf)
        waited = [*wake_on, port] if port else wake_on
        readable, _, _ = select.select(waited, [], [], max(0.0, until - time.monotonic()))
        now = time.monotonic()
        events: list[Event] = []
        try:
            # Reading comes first, so that a reply which is waiting is not timed out.
            if port and port in readable:
                events += self._receive(port, now)
            if port and now >= self.driver.next_poll:
                self._poll(port, now, events)
            if now >= self._tend_at:
                self._tend(now)
        except PortError as error:
            if port:
                self.health.counts["port_lost"] += 1
            self.close()  # at once, or a replugged adapter comes back under another name
            self.health.note_no_port(str(error))
            self._tend_at = now + error.retry_s
        for event in events:
            self.health.note_event(event, now)
        self._remember()
        return events

    def report(self, now: float) -> DeviceReport:
        return self.health.report(now, self.inhibition)

    @property
    def inhibition(self) -> str:
        return self.driver.inhibition if isinstance(self.driver, Modem) else ""

    def _remember(self) -> None:
        if self._memory:
            self._memory.save(self.driver)

    def stop(self) -> None:
        """Ends a run on purpose. The next may begin on deck, so a modem's leave to ping ends here."""
        if isinstance(self.driver, Modem):
            self.driver.forget_leave()
            self._remember()
        self.close()

    def close(self) -> None:
        if self._port:
            self._port.close()
            self._port = None

    def _tend(self, now: float) -> None:
        self._tend_at = now + _CHECK_S
        if self._port and now - self._alive_at > self._reopen_after_s:
            self.close()
        if self._port:
            self._port.check()
        else:
            self._port = open_port(self._settings.port, self._settings.baud, self.driver.stop_bits)
            self._alive_at = now
            self.driver.reset()
            self.health.note_open()
            self.health.counts["port_opened"] += 1

    def _receive(self, port: Port, now: float) -> list[Event]:
        data = port.read()
        if not data:
            return []
        if port.name.startswith("udp") and not self.driver.is_binary and _ENDS_IN_CHECKSUM.search(data):
            data += b"\r\n"  # which a sender of one sentence to a datagram may leave out
        self._on_bytes("received", data, now)
        frames_before = self.driver.frames
        try:
            events = self.driver.receive(data, now)
        except Exception:  # a bug of ours; dying of it would also lose all that is queued for the filter
            self.health.counts["driver_failures"] += 1
            if self.health.counts["driver_failures"].bit_count() == 1:
                _log.exception("the driver failed on %r: resetting it", data[:200])
            self.driver.reset()
            events = []
        frames = self.driver.frames - frames_before
        self.health.note_bytes(len(data), frames, now)
        if frames:
            self._alive_at = now
            port.answer_only(port.sender)
        self._is_mid_line = len(data) < _BACKLOG_BYTES and not data.endswith((b"\r", b"\n"))
        return events

    def _poll(self, port: Port, now: float, events: list[Event]) -> None:
        command, timeouts = self.driver.poll(now)
        events += timeouts  # kept, even if the port is about to be found gone
        if command:
            self._remember()  # first, so that no kill can come between a ping and its memory
            written = port.write(command)
            self.health.counts["bytes_sent"] += written
            self.health.counts["bytes_unsent"] += len(command) - written
            if written:
                self._on_bytes("sent", command[:written], now)
