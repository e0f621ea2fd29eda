"""A MOOSDB on loopback, with the manners of version 10. It shares no code with the product."""

import io
import select
import socket
import struct
import time
from collections import defaultdict
from typing import NamedTuple


class Mail(NamedTuple):
    kind: str
    key: str
    time: float
    value: float | str
    source: str = "peer"
    community: str = ""


def pack(*mail):
    body = b""
    for kind, key, when, value, source, community in mail:
        number, words = (-1, value) if isinstance(value, str) else (value, "")
        texts = [
            struct.pack("<i", len(raw)) + raw for raw in map(str.encode, (source, "", community, key, words))
        ]
        rest = (kind + "DS"[isinstance(value, str)]).encode() + b"".join(texts[:4])
        rest += struct.pack("<3d", when, number, -1) + texts[4]
        body += struct.pack("<2i", len(rest) + 8, -1) + rest
    return struct.pack("<2ib", len(body) + 9, len(mail), 0) + body


def unpack(data):
    """The messages of one whole packet."""
    stream = io.BytesIO(data)

    def read(layout):
        return struct.unpack(layout, stream.read(struct.calcsize(layout)))

    def text():
        return stream.read(*read("<i")).decode()

    for _ in range(read("<2ib")[1]):
        _, _, kind, value_type = read("<2icc")
        source, _, community, key = text(), text(), text(), text()
        (when, number, _), words = read("<3d"), text()
        yield Mail(kind.decode(), key, when, number if value_type == b"D" else words, source, community)


class MoosDb:
    """It serves one client whenever `serve` or `got` is called. With a `refusal`, it turns clients away."""

    def __init__(self, warp=1.0, community="auv"):
        self.clock = lambda: warp * time.time()
        self.community = community
        self.refusal = ""
        self.registered = set()
        self.told_time = 0  # how often a client has asked for it
        self.client = None
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self._held = {}
        self.posts = defaultdict(list)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.hang_up()
        self._server.close()

    def hang_up(self):
        if self.client:
            self.client.close()
        self.client, self.registered = None, set()

    def post(self, when=None, **values):
        """As another application would, with a packet for each variable."""
        when = self.clock() if when is None else when
        for key, value in values.items():
            self._held[key] = Mail("N", key, when, value, community=self.community)
            if key in self.registered:
                self._send(self._held[key])

    def got(self, key):
        self.serve()
        return self.posts[key]

    def serve(self):
        if not self.client and select.select([self._server], [], [], 0)[0]:
            self.client, self._unread, self._is_greeted = self._server.accept()[0], b"", False
            self.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while self.client and select.select([self.client], [], [], 0)[0]:
            try:
                data = self.client.recv(65536)
            except ConnectionError:
                data = b""
            if not data:
                return self.hang_up()
            self._unread += data
            if not self._is_greeted and len(self._unread) >= 32:
                assert self._unread[:32].rstrip(b"\0") == b"ELKS CAN'T DANCE 2/8/10"
                self._unread, self._is_greeted = self._unread[32:], True
            while self._is_greeted and 9 <= (size := int.from_bytes(self._unread[:4], "little")) <= len(
                self._unread
            ):
                mail, self._unread = list(unpack(self._unread[:size])), self._unread[size:]
                assert mail, "the real one drops a client that sends an empty packet"
                for each in mail:
                    self._answer(each)

    def _answer(self, mail):
        if mail.kind == "i" and self.refusal:
            self._send(Mail("K", "", self.clock(), self.refusal))
            self.hang_up()
        elif mail.kind == "i":
            self._send(Mail("W", "", self.clock(), 0.1, "", self.community))
        elif mail.kind == "T":
            self.told_time += 1
            self._send(mail._replace(value=self.clock()))
        elif mail.kind == "R":
            self.registered.add(mail.key)
            if mail.key in self._held:
                self._send(self._held[mail.key])
        else:
            self.posts[mail.key].append(mail)

    def _send(self, mail):
        try:
            self.client and self.client.sendall(pack(mail))
        except ConnectionError:
            self.hang_up()
