"""The position as a satellite receiver would give it: NMEA 0183's GGA, RMC and GST."""

import math
from datetime import UTC, datetime
from typing import Literal

from gkcm.core.errors import InputError
from gkcm.drivers.nmea import sentence
from gkcm.onboard.bridges.link import PortBridge, PortSettings
from gkcm.onboard.bridges.position import SATELLITES, Position
from gkcm.onboard.messages import Condition, Input
from gkcm.onboard.transport.port import network_address

_KNOTS_PER_MPS = 3600 / 1852
_LONGEST_SENTENCE_BITS = 82 * 10
_BLUEOS_PORT = 27000  # the usual one of its NMEA injector


class NmeaSettings(PortSettings, frozen=True, kw_only=True, tag="nmea"):
    sentences: tuple[Literal["GGA", "RMC", "GST"], ...] = ("GGA", "RMC", "GST")
    # BlueOS takes any GGA or RMC for a good fix, and an empty one for a fix at latitude and longitude 0.
    without_position: Literal["withhold", "mark"] = "withhold"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sentences:
            raise InputError("sentences needs one of GGA, RMC and GST")
        most_hz = self.baud / (len(self.sentences) * _LONGEST_SENTENCE_BITS)
        if network_address(self.port) is None and self.rate_hz > most_hz:
            raise InputError(f"rate_hz must be under {most_hz:.2f} for these sentences at baud = {self.baud}")


class NmeaBridge(PortBridge[NmeaSettings]):
    settings_type = NmeaSettings

    _is_blocked = False

    @property
    def cautions(self) -> list[str]:
        address = network_address(self.settings.port)
        if address and address.number == _BLUEOS_PORT and "RMC" in self.settings.sentences:
            return [
                'if this is BlueOS, set sentences = ["GGA"]: it turns RMC into a fix that the EKF refuses'
            ]
        return []

    def turn(self, now: float) -> list[Input]:
        self.link.read(now)  # to notice a peer that has gone, or one that has spoken to `udpin`
        return []

    def send_position(self, position: Position | None, now: float) -> None:
        if position or self.settings.without_position == "mark":
            made = sentences(position, datetime.now(UTC))
            # A datagram for each, since listeners such as BlueOS read one sentence from it.
            taken = [self.link.write(made[name]) for name in self.settings.sentences]
            self._is_blocked = not any(taken)

    def condition(self, now: float) -> tuple[Condition, str]:
        if self.link.fault:
            return Condition.NO_PORT, self.link.fault
        if self._is_blocked:
            return Condition.SILENT, f"nothing is listening on {self.settings.port}"
        return Condition.OK, ""


def sentences(position: Position | None, utc: datetime) -> dict[str, bytes]:
    time, date = f"{utc:%H%M%S}.{utc.microsecond // 10_000:02d}", f"{utc:%d%m%y}"
    if position is None:
        return {
            "GGA": sentence("GPGGA", time, *[""] * 4, 0, "00", *[""] * 7),
            "RMC": sentence("GPRMC", time, "V", *[""] * 6, date, "", "", "N"),
            "GST": sentence("GPGST", time, *[""] * 7),
        }
    place = *_angle(position.lat, 2, "NS"), *_angle(position.lon, 3, "EW")
    quality, mode = (1, "A") if position.is_aided else (6, "E")  # 6 and E mean dead reckoning
    altitude = f"{0.0 - (position.depth or 0.0):.1f}"
    knots = course = ""
    if position.north_mps is not None and position.east_mps is not None:
        knots = f"{math.hypot(position.north_mps, position.east_mps) * _KNOTS_PER_MPS:.2f}"
        course = _bearing(math.atan2(position.east_mps, position.north_mps), 360)
    major, minor, axis = position.ellipse
    ellipse = f"{major:.2f}", f"{minor:.2f}", _bearing(axis, 180)
    sigmas = (f"{math.sqrt(max(variance, 0.0)):.2f}" for variance in (position.var_north, position.var_east))
    hdop = f"{position.hdop:.1f}"
    return {
        "GGA": sentence("GPGGA", time, *place, quality, SATELLITES, hdop, altitude, "M", "", "M", "", ""),
        "RMC": sentence("GPRMC", time, "A", *place, knots, course, date, "", "", mode),
        "GST": sentence("GPGST", time, "", *ellipse, *sigmas, ""),
    }


def _angle(degrees: float, width: int, sides: str) -> tuple[str, str]:
    """Degrees and minutes to 2 cm. Rounding comes first, or 59.999999 minutes would be written as 60."""
    whole, rest = divmod(round(abs(degrees) * 60e5), 6_000_000)
    return f"{whole:0{width}d}{rest / 1e5:08.5f}", sides[degrees < 0]


def _bearing(radians: float, period_deg: int) -> str:
    return f"{round(math.degrees(radians), 1) % period_deg:.1f}"
