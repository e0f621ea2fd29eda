"""An asynchronous client's side of the exchange with a MOOSDB, on a link that is opened again as needed."""

import math
import time
from collections.abc import Iterable, Mapping

from gkcm.onboard.bridges.link import Link
from gkcm.onboard.bridges.moos.clock import MissionClock
from gkcm.onboard.bridges.moos.wire import GREETING, Kind, Message, Reader, WireError, packet
from gkcm.onboard.transport.port import Port

_ASK_TIME_EVERY_S = 0.5  # which also keeps the connection, since a client that is silent for 5 s is dropped
_PATIENCE_S = 5.0


class Client:
    def __init__(self, link: Link, name: str, variables: Iterable[str]) -> None:
        self.clock = MissionClock()
        self.community = ""
        self._link = link
        self._name = name
        self._variables = list(variables)
        self._port: Port | None = None  # the one that has been greeted
        self._reader = Reader()
        self._is_welcome = False
        self._heard_at = self._ask_at = -math.inf
        self._asked_at: float | None = None  # for the time, while that is unanswered
        self._held_before = -math.inf
        self._complaint, self._complained_at = "", -math.inf

    @property
    def is_connected(self) -> bool:
        return self._is_welcome and self._link.port is not None

    def complaint(self, now: float) -> str:
        """Why the last attempt failed though it reached a database. It outlasts the next attempt."""
        return self._complaint if now - self._complained_at <= 2 * _PATIENCE_S else ""

    def receive(self, now: float) -> list[tuple[Message, bool]]:
        """The mail, each with whether it is a value that the database held from before we connected."""
        arrived = self._link.read(now)
        if self._link.port not in (None, self._port):
            self._greet(now)
        mail: list[tuple[Message, bool]] = []
        try:
            for _, data in arrived:
                self._reader.feed(data)
            while (messages := self._reader.next_packet()) is not None:
                self._heard_at = now
                for message in messages:
                    if message.kind == Kind.NOTIFY and self._is_welcome:
                        mail.append((message, message.time < self._held_before))
                    else:
                        self._take(message, now)
        except WireError as error:
            self._give_up(f"what answers is not a MOOSDB that we can read: {error}", now)
        if self._link.port and now - self._heard_at > _PATIENCE_S:
            self._give_up(f"the MOOSDB has said nothing for {_PATIENCE_S:g} s", now)
        if self.is_connected and self._asked_at is None and now >= self._ask_at:
            self._ask_at = now + _ASK_TIME_EVERY_S
            timing = Message(Kind.TIMING, "_async_timing", self.clock.mission_now(now), 0.0, self._name)
            self._asked_at = now if self._link.write(packet(timing)) else None
        return mail

    def post(self, mission_s: float, values: Mapping[str, float | str]) -> None:
        if self.is_connected:
            messages = (
                Message(Kind.NOTIFY, key, mission_s, each, self._name) for key, each in values.items()
            )
            self._link.write(packet(*messages))

    def _greet(self, now: float) -> None:
        self._port, self._reader, self._is_welcome = self._link.port, Reader(), False
        self._heard_at, self._ask_at, self._asked_at = now, now, None
        hello = Message(Kind.HELLO, "asynchronous", time.time(), self._name, self._name)
        self._link.write(GREETING + packet(hello))

    def _take(self, message: Message, now: float) -> None:
        if message.kind == Kind.REFUSAL:
            self._give_up(f"the MOOSDB refuses us: {str(message.value)[:200]!r}", now)
        elif message.kind == Kind.WELCOME:
            if not math.isfinite(message.time):
                raise WireError("its welcome has no time")
            self._is_welcome, self._complaint, self.community = True, "", message.community
            self.clock.connect(message.time, now, time.time())
            self._held_before = message.time
            every = (Message(Kind.REGISTER, key, message.time, 0.0, self._name) for key in self._variables)
            if self._variables:  # the database takes an empty packet for a fault
                self._link.write(packet(*every))
        elif message.kind == Kind.TIMING and self._asked_at is not None and isinstance(message.value, float):
            self.clock.tell(message.value, self._asked_at, now)
            # The database answers in order, so by now it has sent all that it held when we registered.
            self._asked_at, self._held_before = None, -math.inf

    def _give_up(self, complaint: str, now: float) -> None:
        self._complaint, self._complained_at, self._reader = complaint, now, Reader()
        self._link.drop(complaint)
