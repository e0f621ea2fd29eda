"""The Blueprint Subsea SeaTrac X110 and X150."""

import math
import re
import struct
from typing import ClassVar, Literal

from gkcm.core.settings import require_within
from gkcm.drivers.events import Bearing, Event
from gkcm.drivers.framing import FrameError, LineFramer, reflected_crc, reflected_crc_table
from gkcm.drivers.modems.modem import MAX_TRAVEL_TIME_S, Modem
from gkcm.drivers.modems.usbl import UsblSettings, bearing_of, direction_of

TURNAROUND_MS = 10  # the factory's XCVR_RESP_TIME

_FRAME = re.compile(rb"[$#](?:[0-9A-Fa-f]{2}){3,}|Ready\.\.\.")
_XCVR_FIX, _PING_SEND, _PING_RESP, _PING_ERROR = 0x39, 0x40, 0x42, 0x43
_MESSAGE_TYPES = {"mini": 2, "usbl": 4}
_BUSY = 0x30  # until the last ping has had its response or its range timeout
_STATUSES = {
    0x01: "failed",
    0x04: "parameter missing",
    0x05: "parameter invalid",
    _BUSY: "busy",
    0x32: "acoustic checksum error",
    0x34: "timed out",
    0x35: "damaged response",
    0x36: "another beacon was heard",
}
_FIX_HEAD = struct.Struct("<xBB3xhh6x")  # source, flags, pitch and roll, among much else
_RANGE_BLOCK = struct.Struct("<4xi2x")  # RANGE_TIME; the count includes delays and the distance is truncated
_ANGLES = struct.Struct("<3h")  # azimuth, elevation and fit error, which end the USBL block
_HAS_RANGE, _HAS_USBL = 1, 2  # bits of the flags, of which real beacons also set a reserved one
_GOOD_FIT = 200  # hundredths. The maker calls a fit error above 2 or 3 poor.
_RANGE_TIME_UNIT_S = 1e-7  # of the round trip
_CRC16_TABLE = reflected_crc_table(0xA001)


def crc16(data: bytes) -> int:
    return reflected_crc(data, _CRC16_TABLE)


def bearing_sigma_rad(usual_deg: float, fit_error: float) -> float:
    """From a fix's fit error, in the beacon's hundredths."""
    return math.radians(usual_deg) * max(1.0, fit_error / _GOOD_FIT)


class SeaTracSettings(UsblSettings, frozen=True, kw_only=True, tag="seatrac"):
    addresses: ClassVar[range] = range(1, 16)

    timeout_s: float = 6.0  # the beacon's own is a distance, of 3 km at most
    ping: Literal["mini", "usbl", "none"] = "mini"  # usbl asks for a bearing too
    turnaround_ms: float = TURNAROUND_MS  # the XCVR_RESP_TIME that our own beacon is set to

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("turnaround_ms", self.turnaround_ms, 10, 1000)

    @property
    def gives_bearings(self) -> bool:
        return self.bearings and self.ping != "mini"

    @property
    def ping_turnaround_s(self) -> float:
        return self.turnaround_ms / 1000


class SeaTrac(Modem[SeaTracSettings]):
    settings_type = SeaTracSettings
    stop_bits = 2

    def reset(self) -> None:
        super().reset()
        self._last_fix: tuple[int, int, int] | None = None  # message, source, RANGE_TIME

    def _make_framer(self) -> LineFramer:
        return LineFramer(_FRAME)

    def _ping_command(self, beacon: str, now: float) -> bytes:
        body = bytes([_PING_SEND, int(beacon), _MESSAGE_TYPES[self.settings.ping]])
        return b"#%s\r\n" % (body + crc16(body).to_bytes(2, "little")).hex().upper().encode()

    def _parse(self, frame: bytes, now: float) -> list[Event]:
        if frame.startswith(b"Ready"):
            return self._rebooted(now, 0.0)
        body = bytes.fromhex(frame[1:].decode())
        if crc16(body[:-2]) != int.from_bytes(body[-2:], "little"):
            raise FrameError("wrong checksum", "bad_checksum")
        message, payload = body[0], body[1:-2]
        if frame.startswith(b"#"):
            return self._ignore("command")
        # XCVR_FIX repeats a ping's fix, and also reports exchanges that are not our pings.
        if message == _PING_RESP or (message == _XCVR_FIX and self.listening):
            return self._fix(message, payload, now)
        if message in (_PING_SEND, _PING_ERROR):
            if len(payload) != 2:
                raise FrameError("a status needs two bytes")
            status, beacon = payload
            cause = _STATUSES.get(status, f"status {status:#04x}")
            if message == _PING_ERROR:
                return self._failure(beacon, "lost_ping", cause, now)
            if status:
                return self._refusal(f"{beacon}: {cause}", now, busy=status == _BUSY)
        return self._ignore(f"{message:#04x}")

    def _fix(self, message: int, payload: bytes, now: float) -> list[Event]:
        try:
            source, flags, pitch, roll = _FIX_HEAD.unpack_from(payload)
            if not flags & _HAS_RANGE:
                return self._reply(source, None, now) if message == _PING_RESP else self._ignore("0x39")
            (range_time,) = _RANGE_BLOCK.unpack_from(payload, _FIX_HEAD.size)
        except struct.error:
            raise FrameError("the fix is cut short") from None
        travel_time_s = round(range_time * _RANGE_TIME_UNIT_S / 2, 9)
        if travel_time_s > MAX_TRAVEL_TIME_S:
            raise FrameError("the travel time is out of all reach")
        twin = _PING_RESP if message == _XCVR_FIX else _XCVR_FIX
        if self._last_fix == (twin, source, range_time):
            self._last_fix = None
            return self._ignore(f"{message:#04x}")
        self._last_fix = message, source, range_time
        usbl_block = payload[_FIX_HEAD.size + _RANGE_BLOCK.size :] if flags & _HAS_USBL else b""
        return self._reply(source, travel_time_s, now, self._bearing(usbl_block, (roll, pitch)))

    def _bearing(self, block: bytes, tilt: tuple[int, int]) -> Bearing | None:
        """The block counts its channels, and has a signal level for each. An X110 has no array of them.

        The easting and northing that follow are of no use, since they rest on the beacon's magnetic compass.
        """
        settings, channels = self.settings, block[0] if block else 0
        angles_at = 1 + 2 * channels
        if not settings.bearings or channels < 3 or len(block) < angles_at + _ANGLES.size:
            return None
        azimuth, elevation, fit_error = _ANGLES.unpack_from(block, angles_at)
        if abs(azimuth) > 3600 or abs(elevation) > 900:
            return None
        clockwise, up, roll, pitch = (math.radians(tenths / 10) for tenths in (azimuth, elevation, *tilt))
        sigma_rad = bearing_sigma_rad(settings.bearing_sigma_deg, fit_error)
        return bearing_of(direction_of(clockwise, up), sigma_rad, settings.mount_deg, (roll, pitch))
