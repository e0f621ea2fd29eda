"""What the bridges that have a `port` share: its keys, and a port that is opened again whenever it fails."""

import math
import select
from collections import Counter
from typing import TypeVar

from gkcm.core.errors import InputError
from gkcm.core.settings import require_within
from gkcm.onboard.bridges.base import Bridge, BridgeSettings, Site
from gkcm.onboard.transport.port import Port, PortError, network_address, open_port

_REOPEN_S = 1.0
_READS_PER_TURN = 64  # so that a flood cannot hold up the position


class PortSettings(BridgeSettings, frozen=True, kw_only=True):
    port: str
    baud: int = 115_200

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("baud", self.baud, 300, 4_000_000)
        if not self.port or "\0" in self.port:
            raise InputError(f"port = {self.port!r} names no port")
        try:
            network_address(self.port)
        except ValueError as error:
            raise InputError(f"port: {error}") from None

    @property
    def paths(self) -> dict[str, str]:
        return {"port": self.port}


class Link:
    """Neither waits nor raises. While the port is closed, `fault` says why and what is written is lost."""

    def __init__(self, settings: PortSettings, counts: Counter[str]) -> None:
        self.fault = "the port has not been opened yet"
        self.port: Port | None = None
        self._settings = settings
        self._counts = counts
        self._tend_at = -math.inf
        self._unwritten = b""  # the rest of a message, which must go before the next

    def read(self, now: float) -> list[tuple[object, bytes]]:
        """Opens the port if that is due. Returns what has arrived, and on UDP who sent each datagram."""
        arrived = []
        try:
            if now >= self._tend_at:
                self._tend_at = now + _REOPEN_S
                self.port = self.port or open_port(self._settings.port, self._settings.baud)
                self.port.check()
                self.fault = ""
            for _ in range(_READS_PER_TURN):
                if self.port is None or not select.select([self.port], [], [], 0)[0]:
                    break
                if data := self.port.read():
                    arrived.append((self.port.sender, data))
        except PortError as error:
            self.drop(str(error))
        return arrived

    def answer_only(self, sender: object) -> None:
        if self.port:
            self.port.answer_only(sender)

    def write(self, data: bytes) -> bool:
        """Whether the port took it. A position that must wait is worth less than the next, so none queues."""
        written = 0
        try:
            if self.port and self._unwritten:
                self._unwritten = self._unwritten[self.port.write(self._unwritten) :]
            if self.port and not self._unwritten and (written := self.port.write(data)):
                self._unwritten = data[written:]
        except PortError as error:
            self.drop(str(error))
        self._counts["sent" if written else "unsent"] += 1
        return written > 0

    def close(self) -> None:
        if self.port:
            self.port.close()
        self.port, self._unwritten = None, b""

    def drop(self, fault: str) -> None:
        """Closes the port until it is next due to be opened."""
        self._counts["port_lost"] += self.port is not None
        self.fault = fault
        self.close()


Settings = TypeVar("Settings", bound=PortSettings)


class PortBridge(Bridge[Settings]):
    def __init__(self, settings: Settings, site: Site) -> None:
        super().__init__(settings, site)
        self.link = Link(settings, self.counts)

    def fileno(self) -> int | None:
        return self.link.port.fileno() if self.link.port else None

    def close(self) -> None:
        self.link.close()
