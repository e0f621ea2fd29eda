"""A serial or network port behind one interface, with one kind of error.

`open_port` takes a device's path, `tcp://HOST:PORT` (connects), `udp://HOST:PORT` (sends there, and hears the
answers) or `udpin://HOST:PORT` (listens, and answers those who have spoken). Opening takes 0.2 s at most,
and nothing else waits at all. After a `PortError`, close the port and open it again a little later.
"""

import contextlib
import errno
import os
import socket
import termios
import threading
import time
from abc import ABC, abstractmethod
from concurrent.futures import Future, wait
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import serial

from gkcm.onboard.transport.port_holders import readers_of

_READ_BYTES = 65536  # the longest datagram
_MAX_PEERS = 16  # that `udpin` answers
_OPEN_WAIT_S = 0.2
CONNECT_TIMEOUT_S = 3.0
_READERS_PERIOD_S = 5.0  # between looks for another reader of an open serial port
_UNSEEN_READER_S = 10.0  # for which the port is left to a reader that /proc does not show
# A pulled cable sends no reset, so a TCP peer that acknowledges nothing for this long has gone.
_PEER_TIMEOUT_S = 5

_ADVICE = {
    errno.ENOENT: "does not exist",
    errno.EACCES: "may not be opened by this user: is it in the dialout group?",
    errno.EAGAIN: "is in use by another program",
    errno.EBUSY: "is in use by another program",
}
_NETWORK_ADVICE = {
    errno.ECONNREFUSED: "refuses the connection: is the device on, and is that its port number?",
    errno.EADDRINUSE: "is in use by another program",
    errno.EADDRNOTAVAIL: "is not an address of this computer: 0.0.0.0 listens on all of them",
}


class PortError(Exception):
    """The port cannot be opened, or has gone. The text is for an operator."""

    def __init__(self, text: str, retry_s: float = 0.25) -> None:
        super().__init__(text)
        self.retry_s = retry_s  # when it is worth opening again


class NetworkAddress(NamedTuple):
    scheme: str  # "tcp", "udp" or "udpin"
    host: str
    number: int


def network_address(name: str) -> NetworkAddress | None:
    """None for a serial port's path. Raises `ValueError`, with the right forms, for a malformed address."""
    if "://" not in name and not name.lower().startswith(("tcp:", "udp:", "udpin:", "udpout:")):
        return None
    with contextlib.suppress(ValueError):
        url = urlsplit(name)
        is_bare = url.path in ("", "/") and not (url.query or url.fragment or url.username)
        if url.scheme in ("tcp", "udp", "udpin") and url.hostname and url.port and is_bare:
            url.hostname.encode("idna")  # refuses an empty label, as in 192.168..2
            return NetworkAddress(url.scheme, url.hostname, url.port)
    raise ValueError(
        f"{name!r} is not a port: write a path, tcp://HOST:PORT, udp://HOST:PORT or udpin://HOST:PORT, "
        "with a PORT from 1 to 65535"
    )


class Port(ABC):
    """`select` can wait on one."""

    name: str
    sender: object = None  # of the datagram that was read last

    @abstractmethod
    def fileno(self) -> int: ...

    @abstractmethod
    def close(self) -> None: ...

    def read(self) -> bytes:
        """What has arrived, or one datagram. Call it only when `select` says that the port is readable."""
        try:
            return self._read()
        except BlockingIOError:
            return b""
        except OSError as error:
            raise PortError(f"{self.name} has gone: {error.strerror}") from None

    def write(self, data: bytes) -> int:
        """Write in one piece, which some devices insist on. Returns how many bytes there was room for."""
        try:
            return self._write(data)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise PortError(f"{self.name} has gone: {error.strerror}") from None

    def answer_only(self, sender: object) -> None:  # noqa: B027
        """This sender has proved to be the device. From now on `udpin` writes to it alone, whoever speaks."""

    def check(self) -> None:  # noqa: B027
        """Raise if the port is no longer the one that was named. Call it about once a second."""

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def _write(self, data: bytes) -> int: ...


def open_port(name: str, baud: int = 115200, stop_bits: int = 1) -> Port:
    if not name:
        raise PortError("no port is set in the configuration")
    try:
        address = network_address(name)
    except ValueError as error:
        raise PortError(str(error)) from None
    return _SerialPort(name, baud, stop_bits) if address is None else _open_network(name, address)


class _SerialPort(Port):
    """pyserial opens and configures it. Reading and writing go to the descriptor, because after an unplug
    pyserial's own calls raise three unrelated errors, and its write spins on a full buffer."""

    def __init__(self, path: str, baud: int, stop_bits: int) -> None:
        self.name = path
        self._refuse_if_read()  # first, because opening changes the other program's baud rate
        try:
            self._serial = serial.Serial(path, baud, stopbits=stop_bits, timeout=0, exclusive=True)
        except (OSError, ValueError, termios.error) as error:
            if isinstance(error.__context__, termios.error):
                raise PortError(f"{path} is not a serial port") from None
            advice = _ADVICE.get(getattr(error, "errno", None) or 0, f"cannot be opened: {error}")
            raise PortError(f"{path} {advice}") from None

    def fileno(self) -> int:
        return self._serial.fileno()

    def _read(self) -> bytes:
        with contextlib.suppress(BlockingIOError):
            if data := os.read(self.fileno(), _READ_BYTES):
                return data
        if not os.isatty(self.fileno()):
            raise PortError(f"{self.name} has gone")
        # The bytes that woke us went to somebody else.
        self._refuse_if_read()
        raise PortError(
            f"{self.name} is in use by another program: `sudo fuser -v` names it", _UNSEEN_READER_S
        )

    def _refuse_if_read(self) -> None:
        self._looked_at = time.monotonic()
        if os.path.exists(self.name) and (readers := readers_of(self.name)):
            raise PortError(f"{self.name} is in use by another program: {', '.join(readers)}", 1.0)

    def _write(self, data: bytes) -> int:
        return os.write(self.fileno(), data)

    def check(self) -> None:
        with contextlib.suppress(OSError):  # udev may have moved a link
            if os.stat(self.name).st_rdev != os.fstat(self.fileno()).st_rdev:
                raise PortError(f"{self.name} now names another device")
        if time.monotonic() >= self._looked_at + _READERS_PERIOD_S:
            self._refuse_if_read()

    def close(self) -> None:
        with contextlib.suppress(OSError, termios.error):
            self._serial.reset_output_buffer()  # or closing waits up to 30 s for unsent bytes
        with contextlib.suppress(OSError):
            self._serial.close()


class _SocketPort(Port):
    def __init__(self, name: str, opened: socket.socket) -> None:
        self.name = name
        self._socket = opened
        opened.setblocking(False)

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()


class _TcpPort(_SocketPort):
    def __init__(self, name: str, address: NetworkAddress) -> None:
        super().__init__(name, socket.create_connection((address.host, address.number), CONNECT_TIMEOUT_S))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (
            (socket.TCP_NODELAY, 1),
            (socket.TCP_KEEPIDLE, 2),
            (socket.TCP_KEEPINTVL, 1),
            (socket.TCP_USER_TIMEOUT, 1000 * _PEER_TIMEOUT_S),
        ):
            self._socket.setsockopt(socket.IPPROTO_TCP, option, value)

    def _read(self) -> bytes:
        if data := self._socket.recv(_READ_BYTES):
            return data
        raise PortError(f"{self.name} has closed the connection")

    def _write(self, data: bytes) -> int:
        return self._socket.send(data, socket.MSG_NOSIGNAL)


class _UdpPort(_SocketPort):
    def __init__(self, name: str, address: NetworkAddress) -> None:
        found = socket.getaddrinfo(address.host, address.number, type=socket.SOCK_DGRAM)
        # Of a name's addresses, devices are likelier to answer at the IPv4 one.
        family, _, _, _, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        super().__init__(name, socket.socket(family, socket.SOCK_DGRAM))
        self._listens = self._takes_any_peer = address.scheme == "udpin"
        self._peers: list[Any] = [] if self._listens else [place]
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if self._listens:
                self._socket.bind(place)
        except OSError:
            self.close()
            raise

    def _read(self) -> bytes:
        data, self.sender = self._socket.recvfrom(_READ_BYTES)
        if self._takes_any_peer and self.sender not in self._peers:
            self._peers.append(self.sender)
            if len(self._peers) > _MAX_PEERS:  # the first to speak keep their places, and so do the latest
                del self._peers[_MAX_PEERS // 2]
        return data

    def answer_only(self, sender: object) -> None:
        if self._listens:
            self._peers, self._takes_any_peer = [sender], False

    def _write(self, data: bytes) -> int:
        if not self._listens:
            return self._socket.sendto(data, self._peers[0])
        written = 0
        for peer in self._peers:
            with contextlib.suppress(OSError):  # one that cannot be reached must not cut off the others
                written = self._socket.sendto(data, peer)
        return written


# A name server or a host that is off can keep a caller waiting for longer than a watchdog allows. So a thread
# opens a network port, and an attempt that is slow is left here for the next call to collect.
_attempts: dict[str, Future[Port]] = {}


def _open_network(name: str, address: NetworkAddress) -> Port:
    attempt = _attempts.pop(name, None)
    if attempt is None:
        attempt = Future()
        threading.Thread(target=_attempt, args=(attempt, name, address), daemon=True).start()
    if not wait([attempt], _OPEN_WAIT_S).done:
        _attempts[name] = attempt
        raise PortError(f"{name} does not answer")
    try:
        return attempt.result()
    except TimeoutError:
        raise PortError(f"{name} does not answer") from None
    except socket.gaierror as error:
        raise PortError(f"{name} names a host that cannot be found: {error.strerror}") from None
    except OSError as error:
        advice = _NETWORK_ADVICE.get(error.errno or 0, f"cannot be opened: {error.strerror}")
        raise PortError(f"{name} {advice}") from None


def _attempt(result: Future[Port], name: str, address: NetworkAddress) -> None:
    try:
        result.set_result((_TcpPort if address.scheme == "tcp" else _UdpPort)(name, address))
    except Exception as error:
        result.set_exception(error)
