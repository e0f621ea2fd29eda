"""The WHOI Micromodem 1 and 2: mini-packet and PNG pings, REMUS and narrowband transponders, one-way ranging.

Every time that the modem reports is one-way, with the turnaround already taken out. That of transponders is
its setting `TAT`.
"""

import math
from typing import ClassVar, Literal

from gkcm.core.errors import InputError
from gkcm.core.settings import require_within
from gkcm.drivers import nmea
from gkcm.drivers.events import Event, Notice, TravelTime
from gkcm.drivers.framing import (
    FrameError,
    LineFramer,
    integer,
    number,
    printable,
    reflected_crc,
    reflected_crc_table,
    require_fields,
)
from gkcm.drivers.modems.micromodem_clock import (
    FSK_DATA,
    FSK_MINI,
    Arrival,
    ArrivalClock,
    parse_arrival,
    parse_firmware,
)
from gkcm.drivers.modems.modem import MAX_TRAVEL_TIME_S, Modem, ModemSettings, no_travel_time
from gkcm.drivers.modems.schedule import PingSchedule, unexpected_reply

CHANNELS = ("A", "B", "C", "D")  # the transponders, which `$SNTTA` tells apart by position alone
_TRANSPONDERS = "the transponders"
TURNAROUND_MS = 50  # the factory's `TAT`
_ASSUMED_ADDRESS = 1  # of a modem that has none configured and does not tell its own
_REPORT_S = 1.0  # what WHOI's ROS driver allows between the end of listening and `$SNTTA`
_NOMINAL_SOUND_SPEED_MPS = 1500.0
_FSK_DATA_FOLLOWS_S = 10.0  # the modem's default cycle timeout
_CRC32_TABLE = reflected_crc_table(0xD663B05D)


def crc32(body: bytes) -> int:
    """The modem's long checksum, which is not zlib's."""
    return reflected_crc(body, _CRC32_TABLE, 0xFFFFFFFF) ^ 0xFFFFFFFF


class MicromodemSettings(ModemSettings, frozen=True, kw_only=True, tag="micromodem"):
    addresses: ClassVar[range] = range(128)

    baud: int = 19_200
    ping: Literal["mini", "png", "remus", "narrowband", "one_way", "none"] = "mini"
    firmware: str = ""  # taken from the modem's heartbeat when empty
    checksum: nmea.ChecksumRule = "auto"
    rate: int = 1  # of a PNG ping
    max_range_m: float = 1500.0  # sets how long the modem listens for transponders
    turnaround_ms: int = TURNAROUND_MS  # the transponders'
    channel: int = 1  # that interrogates REMUS transponders
    transmit_hz: int = 26_000  # narrowband, as are the next three
    transmit_ms: int = 5
    receive_ms: int = 5
    receive_hz: tuple[int, ...] = ()  # one for each of `beacons`
    transmit_period_s: int = 1  # one-way beacons transmit on multiples of this many seconds of the day

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (low, high) in _LIMITS.items():
            require_within(name, getattr(self, name), low, high)
        for receive_hz in self.receive_hz:
            require_within("receive_hz", receive_hz, *_LIMITS["transmit_hz"])
        if self.ping == "narrowband" and len(self.receive_hz) != len(self.beacons):
            raise InputError("a narrowband ping needs one frequency in receive_hz for each of beacons")
        if self.firmware and parse_firmware(self.firmware) is None:
            raise InputError(f"firmware must be a version such as 2.0.27087, not {self.firmware!r}")

    @property
    def uses_transponders(self) -> bool:
        return self.ping in ("remus", "narrowband")

    @property
    def transmits(self) -> bool:
        return self.ping not in ("one_way", "none")

    @property
    def listen_ms(self) -> int:
        return math.ceil(2000 * self.max_range_m / _NOMINAL_SOUND_SPEED_MPS) + self.turnaround_ms

    def beacon_number(self, beacon: int | str) -> int:
        if not self.uses_transponders:
            return super().beacon_number(beacon)
        for index, letter in enumerate(CHANNELS):
            if str(beacon) in (letter, str(index + 1)):
                return index
        raise InputError(f'beacons must be transponder channels, "A" to "D" or 1 to 4, not {beacon!r}')


_LIMITS = {
    "rate": (0, 6),
    "max_range_m": (1, 20_000),
    "turnaround_ms": (0, 10_000),
    "channel": (1, 4),
    "transmit_hz": (1000, 200_000),
    "transmit_ms": (1, 1000),
    "receive_ms": (1, 1000),
    "transmit_period_s": (1, 60),
}


class Micromodem(Modem[MicromodemSettings]):
    settings_type = MicromodemSettings
    _told_address: int | None = None  # by the modem itself
    _told_turnaround_ms: int | None = None

    def reset(self) -> None:
        super().reset()
        settings = self.settings
        self._firmware = parse_firmware(settings.firmware)
        self._names = settings.names
        self._clock = ArrivalClock()
        self._last_arrival: Arrival | None = None
        self._last_replier: int | None = None
        self._reader = nmea.Reader(settings.checksum, {8: crc32})

    @property
    def _address(self) -> int | None:
        """The modem's own. None if replies to any modem are wanted."""
        settings = self.settings
        if self.everything or (self.listening and not settings.only_listens):
            return self._told_address  # a recording may be of any modem
        known = self._told_address if settings.address is None else settings.address
        return _ASSUMED_ADDRESS if known is None and not self.listening else known

    @property
    def _turnaround_s(self) -> float:
        """What the modem takes off a transponder's round trip. Another program may have set it."""
        told_ms = self._told_turnaround_ms
        return (self.settings.turnaround_ms if told_ms is None else told_ms) / 1000

    def _make_framer(self) -> LineFramer:
        return LineFramer(nmea.SENTENCE)

    def _make_schedule(self) -> PingSchedule:
        settings = self.settings
        if not settings.uses_transponders:
            return super()._make_schedule()
        listen_s = settings.listen_ms / 1000 + _REPORT_S
        return PingSchedule([_TRANSPONDERS], settings.interval_s, max(settings.timeout_s, listen_s), listen_s)

    def poll(self, now: float) -> tuple[bytes, list[Event]]:
        command, events = super().poll(now)
        if self.settings.ping == "one_way":
            self._schedule.withdraw()  # that was only a query, so no reply can be lost
        return command, events

    def _setup_commands(self) -> list[bytes]:
        settings = self.settings
        commands: list[tuple[str, *tuple[object, ...]]] = [
            ("CCCFQ", "SRC") if settings.address is None else ("CCCFG", "SRC", settings.address)
        ]
        if settings.uses_transponders:
            commands.append(("CCCFG", "TAT", settings.turnaround_ms))
        elif settings.ping == "one_way":
            commands.append(("CCCFG", "CST", 1))
        return [nmea.sentence(*command) for command in commands]

    def _ping_command(self, beacon: str, now: float) -> bytes:
        settings = self.settings
        match settings.ping:
            case "mini":
                return nmea.sentence("CCMPC", self._address, beacon)
            case "png" if self._firmware is not None and self._firmware < (3,):
                return nmea.sentence("CCCMD", "PNG", self._address, beacon, 1, 0)
            case "png":
                return nmea.sentence("CCCMD", "PNG", self._address, beacon, settings.rate, 0, "")
            case "remus":
                wanted = (int(index in self._names) for index in range(len(CHANNELS)))
                return nmea.sentence("CCPDT", 1, settings.channel, 0, 0, settings.listen_ms, *wanted)
            case "narrowband":
                by_channel = dict(zip(self._names, settings.receive_hz, strict=True))
                receive_hz = (by_channel.get(index, 0) for index in range(len(CHANNELS)))
                pulses = settings.transmit_hz, settings.transmit_ms, settings.receive_ms
                return nmea.sentence("CCPNT", *pulses, settings.listen_ms, *receive_hz, 1)
            case _:
                # One-way ranging transmits nothing. The answer to this shows that a quiet modem is alive.
                return nmea.sentence("CCCFQ", "SRC")

    def _parse(self, frame: bytes, now: float) -> list[Event]:
        if frame.startswith(b"$CC"):  # the host's, in a recording; its checksums say nothing of the modem's
            return self._ignore("command")
        name, fields = self._reader.split(frame)
        if self.listening and not self.everything:
            self._learn_address(name, fields)
        if name == "CACFG" and fields[:1] == ["SRC"] and not self.everything:
            require_fields(fields, 2)
            self._told_address = integer(fields[1], "the address", 0, 255)
            if self.settings.ping in ("mini", "png") and self._address in self._names:
                return [
                    Notice(now, "device_error", f"beacons lists {self._address}, the modem's own address")
                ]
        if name == "CACFG" and fields[:1] == ["TAT"]:
            require_fields(fields, 2)
            self._told_turnaround_ms = integer(fields[1], "the turnaround", *_LIMITS["turnaround_ms"])
        if name == "CAMPR":
            require_fields(fields, 2, 3)
            return self._ping_reply(fields[0], fields[1], "".join(fields[2:]), now)
        if name in ("CACMR", "CACMD") and "PNR" in fields[:2]:
            require_fields(fields, *range(5, 11))
            return self._ping_reply(fields[2], fields[3], fields[4], now)
        if name == "SNTTA" and (self.settings.uses_transponders or self.listening):
            require_fields(fields, 4, 5)
            return self._transponder_replies([_travel_time(field) for field in fields[:4]], now)
        if name == "CACST" and (self.settings.ping == "one_way" or self.everything):
            return self._one_way(parse_arrival(fields, self._firmware), now)
        if name == "CAREV":
            require_fields(fields, 3)
            return self._heartbeat(fields[1], fields[2], now)
        if name == "CAERR":
            return [Notice(now, "device_error", printable(",".join(fields)))]
        return self._ignore(name)

    def _learn_address(self, name: str, fields: list[str]) -> None:
        """From the echo of a ping, so that the replies to other modems can be left out of a recording."""
        if name == "CAMPC" and fields:
            self._told_address = integer(fields[0], "the pinger", 0, 255)
        elif name == "CACMD" and fields[:1] == ["PNG"] and len(fields) > 1:
            self._told_address = integer(fields[1], "the pinger", 0, 255)

    def _ping_reply(self, replier: str, pinger: str, travel_time: str, now: float) -> list[Event]:
        address = integer(replier, "the replier", 0, 255)
        self._last_replier = address
        if self._address not in (integer(pinger, "the pinger", 0, 255), None):
            return [Notice(now, "overheard", f"{address} answered modem {int(pinger)}")]
        if self.settings.uses_transponders and not self.listening:
            return [unexpected_reply(str(address), now)]
        return self._reply(address, _travel_time(travel_time), now)

    def _transponder_replies(self, times_s: list[float | None], now: float) -> list[Event]:
        names = self._names if self.settings.uses_transponders else dict(enumerate(CHANNELS))
        events: list[Event] = []
        heard = []
        for index, name in names.items():
            travel_time_s = times_s[index]
            if travel_time_s is not None and travel_time_s > 0:
                heard.append((travel_time_s, name))
            else:
                events.append(no_travel_time(name, travel_time_s, now))
        if not heard:
            self._schedule.fail(_TRANSPONDERS, now)
            return events
        longest_s = max(heard)[0]
        sent: float | None = now - self.settings.latency_s - 2 * longest_s
        if not self.listening:
            sent, notices = self._schedule.answer(_TRANSPONDERS, longest_s, now)
            events += notices
        if sent is not None:
            self._fruitless_pings = 0
            events += [
                TravelTime(min(sent + time_s, now), name, time_s, self._turnaround_s)
                for time_s, name in sorted(heard)
            ]
        return events

    def _one_way(self, arrival: Arrival | None, now: float) -> list[Event]:
        if arrival is None:
            return [Notice(now, "bad_packet", "an acoustic packet arrived damaged")]
        arrived = self._clock.host_time(arrival, now)
        previous, self._last_arrival = self._last_arrival, arrival
        replier, self._last_replier = self._last_replier, None
        beacon, period_s = str(arrival.source), self.settings.transmit_period_s
        if arrival.source == replier or (previous is not None and _same_transmission(previous, arrival)):
            return self._ignore("CACST")
        if arrival.source not in self._names and not self.everything:
            return [Notice(now, "overheard", f"a packet from {beacon}, which is not among the beacons")]
        if not arrival.has_pps or (period_s > 1 and not arrival.clock_is_set):
            return [Notice(now, "no_pps", f"the modem's clock was not synchronised when {beacon} was heard")]
        travel_time_s = round(arrival.second_of_day % period_s, 6)
        if travel_time_s <= 0:
            return [no_travel_time(beacon, travel_time_s, now)]
        self._fruitless_pings = 0
        return [TravelTime(arrived - self.settings.latency_s, beacon, travel_time_s, turnaround_s=None)]

    def _heartbeat(self, ident: str, version: str, now: float) -> list[Event]:
        if ident in ("INIT", "SLOT1", "SLOT2"):
            self._clock = ArrivalClock()
            return self._rebooted(now)
        if ident == "AUV" and not self.settings.firmware:
            self._firmware = parse_firmware(version)
            if self._firmware is None:
                raise FrameError("the firmware version is not a version")
        return self._ignore("CAREV")


def _travel_time(field: str) -> float | None:
    return number(field, "the travel time", -MAX_TRAVEL_TIME_S, MAX_TRAVEL_TIME_S) if field.strip() else None


def _same_transmission(first: Arrival, second: Arrival) -> bool:
    """An FSK data transmission is reported twice: as its leading mini-packet, and as its data."""
    gap_s = (second.second_of_day - first.second_of_day) % 86_400
    is_pair = (first.packet_type, second.packet_type) == (FSK_MINI, FSK_DATA) and gap_s < _FSK_DATA_FOLLOWS_S
    return first.source == second.source and (gap_s == 0 or is_pair)
