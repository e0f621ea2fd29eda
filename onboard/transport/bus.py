"""ZeroMQ sockets: the `[bus]` settings, who may connect, and the drivers' sender.

The rule of access: with a key file every TCP endpoint speaks CURVE; without one, an endpoint that another
computer could reach is refused unless `allow_insecure` says so. IPC is left to file permissions.
"""

import contextlib
import ipaddress
import os
import re
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import zmq
from msgspec import Struct

from gkcm.core.errors import InputError
from gkcm.core.settings import require_within
from gkcm.onboard.messages import Input, NewDive, Stamp, input_frames
from gkcm.onboard.transport.ipc_relay import IpcRelay

# ZeroMQ hangs up on a peer that announces more, and what that peer had in flight is lost. So this is far
# above the size of any message that we take, and only guards memory.
MAX_FRAME_BYTES = 32 << 20
# A client that only reads would never notice that a cable was pulled, and so never reconnect.
KEEPALIVE: dict[int, int] = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 5, zmq.TCP_KEEPALIVE_INTVL: 2}

_TCP = re.compile(r"tcp://(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(?P<port>[0-9]{1,5}|\*)")
_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")  # Z85
_LOOPBACK_OF = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "lo": "127.0.0.1", "[::]": "[::1]"}
_MAX_IPC_PATH_BYTES = 107  # sockaddr_un


class BusSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    input: str = "tcp://127.0.0.1:5710"
    output: str = "tcp://127.0.0.1:5711"
    history: str = "auto"  # beside `output`, and announced in `health`
    history_size: int = 4096  # messages kept of each numbered topic
    sender_queue: int = 20_000  # messages that a device daemon holds while the filter is away
    subscriber_queue: int = 50_000  # messages that the filter holds for a subscriber that is not reading
    key_file: str = ""
    client_keys: tuple[str, ...] = ()
    allow_insecure: bool = False

    def __post_init__(self) -> None:
        for name in ("history_size", "sender_queue", "subscriber_queue"):
            require_within(name, getattr(self, name), 16, 1_000_000)
        for key in self.client_keys:
            check_key("client_keys", key)
        if self.client_keys and not self.key_file:
            raise InputError("client_keys needs key_file; `gkcm keygen` makes one")
        endpoints = {"input": self.input, "output": self.output}
        if self.history != "auto":
            endpoints["history"] = self.history
        for name, endpoint in endpoints.items():
            self.check_access(name, endpoint)
        if len(set(endpoints.values())) < len(endpoints):
            raise InputError(f"{' and '.join(endpoints)} must be different endpoints")

    def check_access(self, name: str, endpoint: str) -> None:
        """Raise InputError unless a daemon of this configuration may use the endpoint."""
        check_endpoint(name, endpoint)
        if not (is_local(endpoint) or self.key_file or self.allow_insecure):
            raise InputError(
                f'{name} = "{endpoint}" is open to other computers: give [bus] a key_file for CURVE '
                "(`gkcm keygen` makes one), or waive that with allow_insecure = true"
            )


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes


def check_key(name: str, key: str) -> None:
    if not _KEY.fullmatch(key):
        raise InputError(f"{name} takes the 40-character public key that `gkcm keygen` prints, not {key!r}")


def load_keys(path: str | Path) -> KeyPair:
    from zmq.auth.certs import load_certificate

    try:
        public, secret = load_certificate(path)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"cannot read the key file {path}: {error}") from None
    if secret is None:
        raise InputError(f"{path} holds only a public key: name the .key_secret file")
    if not _KEY.fullmatch(secret.decode("latin-1")) or zmq.curve_public(secret) != public:
        raise InputError(f"the key file {path} is damaged: make another with `gkcm keygen`")
    return KeyPair(public, secret)


def check_endpoint(name: str, endpoint: str) -> None:
    if endpoint.startswith("ipc://") and endpoint not in ("ipc://", "ipc://*") and "\0" not in endpoint:
        if len(endpoint.removeprefix("ipc://").encode()) > _MAX_IPC_PATH_BYTES:
            raise InputError(
                f'{name} = "{endpoint}" is too long: {_MAX_IPC_PATH_BYTES} bytes of path at most'
            )
    elif (
        not (match := _TCP.fullmatch(endpoint)) or match["port"] == "*" or not 0 < int(match["port"]) < 65536
    ):
        raise InputError(
            f'{name} must be like "tcp://127.0.0.1:5710" or "ipc:///run/gkcm/in", not "{endpoint}"'
        )


def host_of(endpoint: str) -> str | None:
    """A TCP endpoint's host, or None for another kind."""
    match = _TCP.fullmatch(endpoint)
    return match["host"] if match else None


def with_host(endpoint: str, host: str) -> str:
    return f"tcp://{host}:{endpoint.rpartition(':')[2]}"


def is_local(endpoint: str) -> bool:
    host = host_of(endpoint)
    if host is None:
        return endpoint.startswith("ipc://")
    try:
        return host in ("localhost", "lo") or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _new_socket(
    context: zmq.Context[Any], kind: int, endpoint: str, options: Mapping[int, int]
) -> zmq.Socket:
    new: zmq.Socket = context.socket(kind)
    for option, value in {zmq.LINGER: 0, zmq.IPV6: int("[" in endpoint), **options}.items():
        new.set(option, value)
    return new


class Listeners:
    """The sockets that one daemon binds. Closing waits out their linger for what is still queued."""

    def __init__(self, settings: BusSettings) -> None:
        self._settings = settings
        self._keys = load_keys(settings.key_file) if settings.key_file else None
        self._context: zmq.Context[Any] = zmq.Context()
        self._sockets: list[zmq.Socket] = []
        self._paths: list[str] = []
        self._relays: list[IpcRelay] = []
        self._authenticator = None
        if self._keys:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(credentials_provider=self)

    def callback(self, _domain: str, key: bytes) -> bool:
        """pyzmq asks this whether a client may connect. The vehicle's daemons use the server's own key."""
        return key.decode() in self._settings.client_keys or bool(self._keys and key == self._keys.public)

    def bind(self, kind: int, name: str, endpoint: str, options: Mapping[int, int] = {}) -> zmq.Socket:
        """A socket of a ZeroMQ `kind`, bound. `name` is the configuration key to blame."""
        self._settings.check_access(name, re.sub(r":\*$", ":1", endpoint))  # any free port is as open as one
        listener = _new_socket(self._context, kind, endpoint, {zmq.MAXMSGSIZE: MAX_FRAME_BYTES, **options})
        self._sockets.append(listener)
        host = host_of(endpoint)
        path = None if host or endpoint.startswith("ipc://@") else endpoint.removeprefix("ipc://")
        if path and (obstacle := _obstacle_at(path)):
            raise InputError(f'cannot bind {name} = "{endpoint}": {obstacle}')
        if host and self._keys:
            listener.curve_publickey, listener.curve_secretkey = self._keys
            listener.curve_server = True
        try:
            if kind == zmq.PULL and not host:
                self._relays.append(IpcRelay(listener, endpoint))
            else:
                listener.bind(with_host(endpoint, "127.0.0.1") if host == "localhost" else endpoint)
        except (zmq.ZMQError, OSError) as error:
            raise InputError(f'cannot bind {name} = "{endpoint}": {zmq.strerror(error.errno or 0)}') from None
        if path:
            self._paths.append(path)
        return listener

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for path in self._paths:  # while they still listen, or the path might be a successor's
            with contextlib.suppress(OSError):
                os.unlink(path)
        for relay in self._relays:
            relay.close()
        for listener in self._sockets:
            listener.close()
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy()


def _obstacle_at(path: str) -> str:
    """ZeroMQ would delete whatever is at the path, be it a file or a running daemon's socket."""
    if os.path.lexists(path) and not Path(path).is_socket():
        return "a file that is not a socket is there"
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return "Address already in use" if probe.connect_ex(path) == 0 else ""


def connect(
    context: zmq.Context[Any],
    kind: int,
    endpoint: str,
    keys: KeyPair | None = None,
    server_key: str | None = None,
    options: Mapping[int, int] = {},
) -> zmq.Socket:
    """A socket connected to what a daemon binds. Without `server_key`, `keys` are the server's own."""
    check_endpoint("the endpoint", endpoint)
    client = _new_socket(context, kind, endpoint, options)
    if host := host_of(endpoint):
        endpoint = with_host(endpoint, _LOOPBACK_OF.get(host, host))
        if keys:
            client.curve_publickey, client.curve_secretkey = keys
            client.curve_serverkey = server_key.encode() if server_key else keys.public
    try:
        client.connect(endpoint)
    except zmq.ZMQError as error:
        client.close()
        raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None
    return client


class Sender:
    """Sends inputs to the filter and never blocks.

    While the filter is away, `sender_queue` messages wait; later ones are dropped and counted in `dropped`.
    Messages are numbered under `name`, so the filter counts those that were in flight when it was killed.
    """

    def __init__(self, settings: BusSettings, name: str, *, linger_s: float = 1.0) -> None:
        self.sent = 0
        self.dropped = 0
        self._name = f"{name}/{os.urandom(4).hex()}"  # a restarted daemon counts from 0 again
        keys = load_keys(settings.key_file) if settings.key_file and host_of(settings.input) else None
        options: dict[int, int] = {zmq.SNDHWM: settings.sender_queue, zmq.LINGER: round(linger_s * 1000)}
        self._context: zmq.Context[Any] = zmq.Context()
        self._socket = connect(self._context, zmq.PUSH, settings.input, keys, options=options)

    def send(self, message: Input | NewDive, *, wait_s: float = 0.0) -> bool:
        """Queue a message, or count it as dropped if there is no room within `wait_s`."""
        topic, payload = input_frames(message, Stamp(self._name, self.sent))
        if wait_s > 0:
            self._socket.poll(round(wait_s * 1000), zmq.POLLOUT)
        try:
            self._socket.send(topic, zmq.NOBLOCK | zmq.SNDMORE)
            self._socket.send(payload, zmq.NOBLOCK)
        except zmq.Again:
            self.dropped += 1
            return False
        self.sent += 1
        return True

    def close(self) -> None:
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
