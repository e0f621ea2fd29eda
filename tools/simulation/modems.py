"""Simulated acoustic modems. Their fixed delays are plausible, not measured."""

import math
import re
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gkcm.drivers.modems.seatrac import crc16
from gkcm.drivers.nmea import checksum, sentence
from gkcm.tools.simulation.device import CommandedDevice, Device, World


def _rotation(roll_pitch_yaw: Sequence[float]) -> Any:
    from scipy.spatial.transform import Rotation  # slow to load, and only a USBL head needs it

    return Rotation.from_euler("xyz", roll_pitch_yaw)


class UsblHead:
    """A modem's array. `to_beacon(beacon, now)` leads from it to the beacon, in metres east, north and down.

    `mount_deg` is its roll, pitch and clockwise yaw in the vehicle.
    """

    def __init__(
        self,
        to_beacon: Callable[[str, float], tuple[float, float, float]],
        mount_deg: tuple[float, float, float] = (0.0, 0.0, 0.0),
        *,
        senses_tilt: bool = True,
    ) -> None:
        self._to_beacon = to_beacon
        self._body_from_head = _rotation([math.radians(each) for each in mount_deg])
        self._senses_tilt = senses_tilt

    def hear(self, world: World, beacon: str, now: float) -> tuple[np.ndarray, np.ndarray]:
        """The way to the beacon as the head's forward, starboard and down, and its roll, pitch and yaw."""
        vehicle, (east, north, down) = world.vehicle(now), self._to_beacon(beacon, now)
        attitude = vehicle.roll, vehicle.pitch, math.radians(vehicle.heading_deg)
        ned_from_head = _rotation(attitude) * self._body_from_head
        sensed = ned_from_head.as_euler("xyz") if self._senses_tilt else np.zeros(3)
        return ned_from_head.inv().apply([north, east, down]), sensed


class Micromodem(CommandedDevice):
    """Answers every kind of ping. A transponder's name in the world is its channel, "A" to "D"."""

    exchange_s = 1.0  # that a ping and its reply last, besides their travel

    def __init__(self, world: World, *, speed: float = 1.0, firmware: str = "3.0.0") -> None:
        super().__init__(world, speed=speed)
        self.firmware = firmware
        self.config: dict[str, str] = {}

    def reboot(self, now: float) -> None:
        super().reboot(now)
        self.config.clear()
        for ident in ("INIT", "AUV"):
            self._say(sentence("CAREV", "000000", ident, self.firmware), now)

    def _complaint(self) -> bytes:
        return sentence("CAERR", "000000", "NMEA", 12, "Unknown command")

    def _obey(self, line: str, now: float) -> None:
        body, _, digits = line.removeprefix("$").partition("*")
        if digits and int(digits, 16) != checksum(body.encode()):
            raise ValueError(line)
        match body.split(","):
            case ["CCCFG", name, value]:
                self.config[name] = value
                self._say(sentence("CACFG", name, value), now)
            case ["CCCFQ", name]:
                self._say(sentence("CACFG", name, self.config.get(name, "0")), now)
            case ["CCMPC", own, beacon]:
                self._say(sentence("CAMPC", own, beacon), now)
                self._ping(own, beacon, False, now)
            case ["CCCMD", "PNG", own, beacon, *rest] if len(rest) == (2 if self.firmware < "3" else 3):
                self._say(sentence("CACMD", "PNG", own, beacon, *rest[:2], 3), now)
                self._ping(own, beacon, True, now)
            case ["CCPDT", _, _, _, _, listen_ms, a, b, c, d] | ["CCPNT", _, _, _, listen_ms, a, b, c, d, _]:
                self._say(sentence("SN" + body[2:]), now)
                self._interrogate([int(wanted) != 0 for wanted in (a, b, c, d)], int(listen_ms) / 1000, now)
            case _:
                raise ValueError(line)

    def _ping(self, own: str, beacon: str, png: bool, now: float) -> None:
        travel_time_s = self.world.travel_time_s(beacon, now)
        if travel_time_s is None or own != self.config.get("SRC", "0"):
            return  # the reply to another address is not this modem's to time
        reply = sentence("CAMPR", beacon, own, f"{travel_time_s:.4f}")
        if png:
            when = "2025-01-01T00:00:00.000000"
            head = ("CACMD", when, "PNR") if self.firmware < "3" else ("CACMR", "PNR", when)
            reply = sentence(*head, beacon, own, f"{travel_time_s:.6f}", 20.0, 9.5, 1, 0, "")
        self._say(reply, now, self.exchange_s + 2 * travel_time_s)

    def _interrogate(self, wanted: list[bool], listen_s: float, now: float) -> None:
        turnaround_s = int(self.config.get("TAT", "50")) / 1000
        fields, ends_s = [], 0.0
        for channel, is_wanted in zip("ABCD", wanted, strict=True):
            travel_time_s = self.world.travel_time_s(channel, now) if is_wanted else None
            arrives_s = math.inf if travel_time_s is None else 2 * travel_time_s + turnaround_s
            fields.append(f"{travel_time_s:.4f}" if arrives_s <= listen_s else "")
            if is_wanted:
                ends_s = max(ends_s, min(arrives_s, listen_s))
        self._say(sentence("SNTTA", *fields, "120000.00"), now, ends_s)


class OneWayMicromodem(Micromodem):
    """Hears `beacons` transmit in turn, one every `period_s`, each on a whole second."""

    packets_s: tuple[float, ...] = (0.3,)  # how long they last, in turn; an arrival is printed at its end

    def __init__(
        self, world: World, *, speed: float = 1.0, beacons: tuple[str, ...] = ("2",), period_s: int = 2
    ) -> None:
        super().__init__(world, speed=speed)
        self.has_pps = True
        self._beacons = beacons
        self._period_s = period_s
        self._sent = 0
        self._next_transmission = -math.inf

    @property
    def next_poll(self) -> float:
        return min(super().next_poll, self._next_transmission)

    def poll(self, now: float) -> bytes:
        if now >= self._next_transmission:
            self._next_transmission = now + self._period_s / self.speed
            beacon = self._beacons[self._sent % len(self._beacons)]
            travel_time_s = self.world.travel_time_s(beacon, now)
            if travel_time_s is not None and self.config.get("CST") == "1":
                arrival = self._arrival(beacon, self._sent * self._period_s + travel_time_s)
                self._say(arrival, now, travel_time_s + self.packets_s[self._sent % len(self.packets_s)])
            self._sent += 1
        return super().poll(now)

    def _arrival(self, beacon: str, second_of_day: float) -> bytes:
        minutes, microseconds = divmod(round(second_of_day % 86_400 * 1e6), 60_000_000)
        when = f"20250101{minutes // 60:02}{minutes % 60:02}{microseconds / 1e6:09.6f}"
        detection = (9000, 40, 100, 120, 7, 0, 0, 0, 0)
        packet = (1, f"{int(beacon):03}", "000", 0, 5, 1, 0)  # rate, source, destination, error, type, frames
        quality = (150, 20.0, 9.0, -100, -6.0, -1, 0.0, 50, 25_000, 5000, 0, -1, -1, 0)
        return sentence("CACST", 8, 0, when, 15 if self.has_pps else "06", *detection, *packet, *quality)


class Delphis(Device):
    _timeout_s = 4.0
    _exchange_s = 0.21

    def receive(self, data: bytes, now: float) -> None:
        # A command has no terminator, and one that comes in pieces is refused.
        for command in filter(None, re.split(rb"(?=\$)", data)):
            if not re.fullmatch(rb"\$P\d{3}", command):
                self._say(b"E\r\n", now)
                continue
            self._queue.clear()  # a new ping restarts the timing
            self._say(command + b"\r\n", now)
            travel_time_s = self.world.travel_time_s(str(int(command[2:])), now)
            if travel_time_s is None or 2 * travel_time_s + self._exchange_s > self._timeout_s:
                self._say(b"#TO\r\n", now, self._timeout_s)
            else:
                reply = b"#R%sT%05d\r\n" % (command[2:], round(2 * travel_time_s * 16_000))
                self._say(reply, now, 2 * travel_time_s + self._exchange_s)


class SeaTrac(CommandedDevice):
    """With fix messages enabled, so that each range comes twice. It is busy until each ping has ended."""

    range_timeout_m = 1500.0  # XCVR_RANGE_TMO, from 100 to 3000
    _exchange_s = 0.6
    _busy_until = -math.inf

    def __init__(self, world: World, *, speed: float = 1.0, head: UsblHead | None = None) -> None:
        """With a `head` it is an X150, which gives a bearing to a ping that asks for one."""
        super().__init__(world, speed=speed)
        self._head = head

    def reboot(self, now: float) -> None:
        super().reboot(now)
        self._busy_until = -math.inf
        self._say(b"SEATRAC X-SERIES BEACON\r\nReady...\r\n", now)

    def _obey(self, line: str, now: float) -> None:
        command = bytes.fromhex(line.removeprefix("#"))
        if crc16(command[:-2]) != int.from_bytes(command[-2:], "little") or command[0] != 0x40:
            raise ValueError(line)
        beacon, message_type = command[1], command[2]
        if now < self._busy_until:
            return self._say(self._frame(0x40, bytes([0x30, beacon])), now)
        self._say(self._frame(0x40, bytes([0, beacon])), now)
        travel_time_s = self.world.travel_time_s(str(beacon), now)
        longest_s = self.range_timeout_m / 1500
        if travel_time_s is None or travel_time_s > longest_s:
            reply, delay_s = self._frame(0x43, bytes([0x34, beacon])), 2 * longest_s + self._exchange_s
        else:
            delay_s = 2 * travel_time_s + self._exchange_s
            arrives = now + (delay_s - self._exchange_s / 2) / self.speed
            fix = self._fix(beacon, message_type, travel_time_s, arrives)
            reply = self._frame(0x39, fix) + self._frame(0x42, fix)
        self._say(reply, now, delay_s)
        self._busy_until = now + delay_s / self.speed

    def _fix(self, beacon: int, message_type: int, travel_time_s: float, arrives: float) -> bytes:
        flags, attitude, usbl_block = 0x81, [0, 0, 0], b""
        if self._head and message_type >= 4:
            (ahead, starboard, down), sensed = self._head.hear(self.world, str(beacon), arrives)
            azimuth = math.atan2(starboard, ahead) % math.tau
            elevation = math.atan2(-down, math.hypot(ahead, starboard))
            *angles, roll, pitch, yaw = (round(10 * math.degrees(a)) for a in (azimuth, elevation, *sensed))
            flags, attitude = 0x83, [yaw, pitch, roll]
            usbl_block = struct.pack("<B7h", 4, *[1200] * 4, *angles, 50)
        count = round((2 * abs(travel_time_s) + 0.06) * 16_000)
        return (
            struct.pack("<4B3h2Hh", 1, beacon, flags, message_type + 1, *attitude, 0, 15_000, 1200)
            + struct.pack("<IiH", count, round(2e7 * travel_time_s), int(15_000 * travel_time_s) & 0xFFFF)
            + usbl_block
        )

    @staticmethod
    def _frame(cid: int, payload: bytes) -> bytes:
        body = bytes([cid]) + payload
        return b"$" + (body + crc16(body).to_bytes(2, "little")).hex().upper().encode() + b"\r\n"


class EvoLogics(CommandedDevice):
    """Starts in data mode, as after a reset. With `usbl`, each range also comes as a position.

    That has a direction if there is a `head`, and then comes after the delivery, as real ones do.
    """

    _timeout_s = 3.0
    _exchange_s = 0.4
    _position_s = 0.15  # that a head takes to work one out

    def __init__(
        self, world: World, *, speed: float = 1.0, usbl: bool = False, head: UsblHead | None = None
    ) -> None:
        super().__init__(world, speed=speed)
        self.command_mode = False
        self.config: dict[str, int] = {}
        self._usbl = usbl
        self._head = head
        self._last_us = 0
        self._delivery: tuple[float, str, int] | None = None  # when it ends, to whom, the travel time

    def reboot(self, now: float) -> None:
        super().reboot(now)
        self.command_mode, self._last_us, self._delivery = False, 0, None
        self.config.clear()

    def _complaint(self) -> bytes:
        return self._frame("AT", "ERROR WRONG FORMAT")

    def _frame(self, command: str, text: str) -> bytes:
        return (f"{text}\r\n" if self.command_mode else f"+++{command}:{len(text)}:{text}\r\n").encode()

    def _obey(self, line: str, now: float) -> None:
        if not self.command_mode:
            if not line.startswith("+++"):
                return  # payload, for the water
            line = line[3:]
        if self._delivery and now >= self._delivery[0]:
            self._last_us, self._delivery = self._delivery[2] or self._last_us, None
        send = re.fullmatch(r"AT\*SENDIM,(?:p\d,)?(\d+),(\d+),ack,(.*)", line)
        if line == "AT?T":
            self._say(self._frame(line, str(self._last_us)), now)
        elif setting := re.fullmatch(r"(AT!(?:RI|AL))(\d+)", line):
            self.config[setting[1]] = int(setting[2])
            self._say(self._frame(setting[1], "OK"), now)
        elif send and int(send[1]) == len(send[3]):
            self._send(send[2], now)
        else:
            raise ValueError(line)

    def _send(self, beacon: str, now: float) -> None:
        if self._delivery:
            self._queue.clear()
            self._say(self._frame("AT", f"CANCELEDIM,{self._delivery[1]}"), now)
        self._say(self._frame("AT*SENDIM", "OK"), now)
        travel_time_s = self.world.travel_time_s(beacon, now)
        microseconds = round((travel_time_s or 0) * 1e6)
        reply, delay_s = self._frame("AT", f"FAILEDIM,{beacon}"), self._timeout_s
        if travel_time_s is not None:
            reply, delay_s = self._frame("AT", f"DELIVEREDIM,{beacon}"), 2 * travel_time_s + self._exchange_s
            if self._head:
                arrives = now + (delay_s - self._exchange_s / 2) / self.speed
                numbers = self._position(*self._head.hear(self.world, beacon, arrives))
                self._say(self._usbllong(beacon, numbers, microseconds), now, delay_s + self._position_s)
            elif self._usbl:
                reply += self._usbllong(beacon, [0.0] * 9, microseconds)
        self._say(reply, now, delay_s)
        self._delivery = now + delay_s / self.speed, beacon, microseconds

    @staticmethod
    def _position(in_head: np.ndarray, sensed: np.ndarray) -> list[float]:
        """X, Y and Z, then east, north and up, then roll, pitch and yaw. All its frames have Z up."""
        roll, pitch, heading = sensed
        xyz, attitude = in_head * [1, -1, -1], [roll, -pitch, math.pi / 2 - heading if sensed.any() else 0.0]
        return [*xyz, *_rotation(attitude).apply(xyz), *attitude]

    def _usbllong(self, beacon: str, numbers: list[float], microseconds: int) -> bytes:
        position = ",".join(f"{each:.4f}" for each in numbers)
        return self._frame("AT", f"USBLLONG,100.3,100.0,{beacon},{position},{microseconds},-50,150,0.1")
