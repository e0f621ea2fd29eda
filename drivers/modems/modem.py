"""What all acoustic modems share: they are set up, ping their beacons in turn, and time out.

Nothing waits for an acknowledgement. Settings are written one at a time ahead of the first ping, again after
a reboot, and again whenever ranges have stopped, since not every modem announces a reboot. The schedule
outlives a reopening of the port and a restart of the daemon, so that neither can raise the ping rate.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, TypeVar

from msgspec import Struct

from gkcm.core.errors import InputError
from gkcm.core.settings import require_within
from gkcm.drivers.base import DeviceSettings, Driver
from gkcm.drivers.events import Bearing, Event, Notice, TravelTime
from gkcm.drivers.modems.schedule import PingSchedule

MAX_TRAVEL_TIME_S = 100.0  # 150 km: beyond any modem, so a longer one is a damaged number
_BOOT_S = 2.0  # what Goby3 leaves a Micromodem after its reboot message
_PINGS_BEFORE_SETUP = 8  # without a range
_SETUP_SPACING_S = 10.0
_COMMAND_S = 0.2  # a Micromodem takes half this to confirm a setting


class ModemSettings(DeviceSettings, frozen=True, kw_only=True):
    addresses: ClassVar[range] = range(256)  # that the modem can have

    address: int | None = None  # its own
    ping: str = "mini"  # or "none", for a modem that another program commands; each modem adds its own
    beacons: tuple[int | str, ...] = (2,)
    interval_s: float = 4.0  # from one ping to the next
    timeout_s: float = 10.0  # after which a ping is lost
    min_depth_m: float | None = None  # no pings are sent from above this depth
    inhibited: bool = False  # nor, if this is set, before an `inhibit` message allows them

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("interval_s", self.interval_s, 0.001, 3600)
        require_within("timeout_s", self.timeout_s, 0.01, 600)
        if self.address is not None:
            require_within("address", self.address, self.addresses[0], self.addresses[-1])
        if self.min_depth_m is not None:
            require_within("min_depth_m", self.min_depth_m, 0, 12_000)
        if self.only_listens:
            return
        numbers = [self.beacon_number(beacon) for beacon in self.beacons]
        if not numbers or len(set(numbers)) < len(numbers):
            raise InputError(
                f"beacons must list at least one beacon, and each once, not {list(self.beacons)}"
            )

    @property
    def only_listens(self) -> bool:
        return self.ping == "none"

    @property
    def transmits(self) -> bool:
        return not self.only_listens

    @property
    def gives_bearings(self) -> bool:
        return False

    @property
    def ping_turnaround_s(self) -> float:
        """What the modem takes off a ping's round trip, beyond the delays that its protocol fixes."""
        return 0.0

    @property
    def names(self) -> dict[int, str]:
        """The entries of `beacons` by the modem's numbers for them."""
        return {} if self.only_listens else {self.beacon_number(each): str(each) for each in self.beacons}

    def beacon_number(self, beacon: int | str) -> int:
        """What the modem calls an entry of `beacons`."""
        if not (str(beacon).isascii() and str(beacon).isdigit() and len(str(beacon)) < 6):
            raise InputError(f"beacons must be modem addresses, not {beacon!r}")
        require_within("an address in beacons", int(beacon), self.addresses[0], self.addresses[-1])
        if int(beacon) == self.address:
            raise InputError(f"beacons lists {beacon}, which is the modem's own address")
        return int(beacon)


Settings = TypeVar("Settings", bound=ModemSettings)


class ModemMemory(Struct, frozen=True):
    pinged: tuple[str, float] | None  # whom last, and when
    inhibited: bool | None


class Modem(Driver[Settings]):
    _inhibited: bool | None = None  # by the last message
    _depth: float | None = None  # the last that was known

    def reset(self) -> None:
        super().reset()
        self._schedule.abandon(0.0)
        self._hold_until = -math.inf
        self._setup_at: float | None = None  # None while the settings are yet to be written
        self._unwritten: list[bytes] = []
        self._fruitless_pings = 0

    @property
    def memory(self) -> ModemMemory:
        at = self._schedule.last_ping
        return ModemMemory((self._schedule.current, at) if at > -math.inf else None, self._inhibited)

    def resume(self, memory: ModemMemory) -> None:
        self._inhibited = memory.inhibited
        if memory.pinged:
            self._schedule.resume(*memory.pinged)

    def note_vehicle(self, inhibited: bool | None, depth: float | None) -> None:
        """What the last `inhibit` message said, and the vehicle's depth. None leaves either as it was."""
        self._inhibited = self._inhibited if inhibited is None else inhibited
        self._depth = self._depth if depth is None else depth

    def forget_leave(self) -> None:
        """Forgets an `inhibit` message that allowed pings, but not one that forbade them."""
        self._inhibited = self._inhibited or None

    @property
    def inhibition(self) -> str:
        """Why no pings may be sent just now, or nothing."""
        settings = self.settings
        if not settings.transmits:
            return ""
        if settings.inhibited if self._inhibited is None else self._inhibited:
            return "pings wait for an `inhibit` message to allow them"
        if settings.min_depth_m is None or (self._depth is not None and self._depth >= settings.min_depth_m):
            return ""
        unknown = ", and no depth is known yet" if self._depth is None else ""
        return f"pings wait for a depth of {settings.min_depth_m:g} m (min_depth_m){unknown}"

    @property
    def _next_command(self) -> float:
        if self.listening or self.inhibition:
            return math.inf
        return max(self._schedule.next_ping, self._hold_until)

    @property
    def next_poll(self) -> float:
        return min(self._next_command, self._schedule.next_expiry)

    def poll(self, now: float) -> tuple[bytes, list[Event]]:
        events = self._schedule.expire(now)
        if now < self._next_command:
            return b"", events
        if self._setup_at is None or (
            self._fruitless_pings >= _PINGS_BEFORE_SETUP and now >= self._setup_at + _SETUP_SPACING_S
        ):
            self._unwritten, self._setup_at, self._fruitless_pings = self._setup_commands(), now, 0
        if self._unwritten:
            self._hold_until = now + min(_COMMAND_S, self.settings.interval_s)
            return self._unwritten.pop(0), events
        self._schedule.ping(now)
        self._fruitless_pings += 1
        return self._ping_command(self._schedule.current, now), events

    @cached_property
    def _schedule(self) -> PingSchedule:
        return self._make_schedule()

    def _make_schedule(self) -> PingSchedule:
        names = list(map(str, self.settings.names))
        return PingSchedule(names, self.settings.interval_s, self.settings.timeout_s)

    def _setup_commands(self) -> list[bytes]:
        return []

    @abstractmethod
    def _ping_command(self, beacon: str, now: float) -> bytes: ...

    def _reply(
        self, address: int, travel_time_s: float | None, now: float, bearing: Bearing | None = None
    ) -> list[Event]:
        """The range in a reply from `address`, dated in the middle of the exchange."""
        beacon = str(address)
        if travel_time_s is None or travel_time_s <= 0:
            self._schedule.fail(beacon, now)
            return [no_travel_time(beacon, travel_time_s, now)]
        heard, turnaround_s = now - self.settings.latency_s, self.settings.ping_turnaround_s
        if self.listening:
            return [TravelTime(heard - travel_time_s, beacon, travel_time_s, turnaround_s, bearing)]
        sent, events = self._schedule.answer(beacon, travel_time_s, now)
        if sent is not None:
            self._fruitless_pings = 0
            t = (sent + max(sent, heard)) / 2
            events.append(TravelTime(t, beacon, travel_time_s, turnaround_s, bearing))
        return events

    def _failure(self, address: int | None, kind: str, detail: str, now: float) -> list[Event]:
        """The modem reports that a ping has failed, and may not say whose."""
        beacon = None if address is None else str(address)
        if not self.listening:
            beacon = self._schedule.fail(beacon, now)
            if beacon is None:
                return []  # our own timeout has counted it
        return [Notice(now, kind, f"{beacon}: {detail}" if beacon else detail)]

    def _refusal(self, detail: str, now: float, *, busy: bool = False) -> list[Event]:
        """The modem has not sent the last ping."""
        self._schedule.withdraw(busy=busy)
        return [Notice(now, "ping_refused", detail)]

    def _rebooted(self, now: float, boot_s: float = _BOOT_S) -> list[Event]:
        self._setup_at, self._hold_until = None, now + self._schedule.in_proportion(boot_s)
        return [Notice(now, "reboot", "the modem has restarted"), *self._schedule.abandon(now)]


def no_travel_time(beacon: str, travel_time_s: float | None, now: float) -> Notice:
    value = "none" if travel_time_s is None else f"{travel_time_s:g} s"
    return Notice(now, "no_travel_time", f"the travel time from {beacon} is {value}")
