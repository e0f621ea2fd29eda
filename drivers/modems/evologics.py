"""EvoLogics S2C modems. A ping is an instant message that asks for an acknowledgement.

Once that is delivered, `AT?T` gives the last travel time that the modem has measured: to anyone, at any time.
So it is asked only after a delivery, believed only if nothing else was heard in between, and the next ping
waits for it. A USBL head also volunteers the time in `USBLLONG`, with the direction. Once the modem has shown
itself to be one, an answer to `AT?T` waits a moment for that, and is the range only if none comes.

The modem is left in the mode that it is in. Commands start in the form for data mode, where a reset ends.
They follow the form of its output, and change whenever pings go unacknowledged, as after a silent reboot.
After each change the settings are written again, since the modem cannot have understood them.
"""

import math
import re
from typing import ClassVar, Literal

from gkcm.core.settings import require_within
from gkcm.drivers.counted_framer import CountedFramer
from gkcm.drivers.events import Bearing, Event, Notice
from gkcm.drivers.framing import FrameError, integer, number, printable, require_fields
from gkcm.drivers.modems.modem import MAX_TRAVEL_TIME_S, Modem
from gkcm.drivers.modems.schedule import unexpected_reply
from gkcm.drivers.modems.usbl import UsblSettings, bearing_of

# In data mode all output is counted. In command mode only the payload of a received message is.
_HEADER = re.compile(
    rb"\+\+\+(AT[^:+\r\n]{0,16}):(\d{1,4}):"
    rb"|RECV(?:IM|IMS|PBM|),(?:p\d,)?(\d{1,4}),(?:[^,\r\n]{1,20},){5,6}-?\d+\.\d+,"
)
_PLAIN = re.compile(
    rb"(?:\+\+\+AT|^AT)[^:]*\Z|^-?[\d.]+\Z"
    rb"|(?:(?:DELIVERED|FAILED|CANCELL?ED|EXPIRED)(?:IMS?|PBM)?,|USBL[A-Z]|SEND[SE]|RECV[SEFJ]|ERROR |BUSY "
    rb"|(?:BITRATE|SRCLEVEL|RADDR|DROPCNT|STATUS|ECLK),|PHYO(?:N|FF)\Z|(?:\[\*\])?OK\Z)[ -~]*\Z"
)
_NO_TAIL = re.compile(rb"")
_OVERTAKEN = "other traffic came before its travel time"
_MAX_US = int(MAX_TRAVEL_TIME_S * 1e6)
_QUERY_S = 1.0  # for which the answer to AT?T is awaited
_POSITION_S = 0.7  # for which USBLLONG is awaited; real ones come under 0.5 s after the reply
_DEAF_PINGS, _DEAF_S = 2, 3.0  # unacknowledged, before the other form of command is tried
_MAX_FIX_AGE_S = 5.0  # real ones are under half a second old


class EvoLogicsSettings(UsblSettings, frozen=True, kw_only=True, tag="evologics"):
    addresses: ClassVar[range] = range(1, 255)  # 255 is everyone, and nobody acknowledges it

    baud: int = 19_200
    ping: Literal["mini", "none"] = "mini"
    terminator: Literal["cr", "lf"] = "cr"  # of commands: CR on RS-232, LF on Ethernet
    protocol_id: int | None = None  # for a modem that has the extended protocol switched on

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("protocol_id", self.protocol_id or 0, 0, 7)


class EvoLogics(Modem[EvoLogicsSettings]):
    settings_type = EvoLogicsSettings
    _is_usbl = False

    def reset(self) -> None:
        super().reset()
        self._delivered: tuple[int, float] | None = None  # to whom and when, while its travel time is unknown
        self._answer_us: int | None = None  # to AT?T, while USBLLONG is awaited
        self._query_due = False
        self._query_ends = -math.inf
        self._reported: int | None = None  # whose delivery has been reported, until the next ping
        self._last_us: int | None = None  # its travel time, while USBLLONG may still repeat it
        self._in_data_mode = True
        self._unacknowledged = 0  # pings in a row
        self._unacknowledged_since = math.inf
        self._asked_something_else = False  # in a recording, where a bare number may answer any query

    def _make_framer(self) -> CountedFramer:
        return CountedFramer(_PLAIN, _HEADER, lambda head: head.end() + int(head[2] or head[3]), _NO_TAIL)

    @property
    def next_poll(self) -> float:
        if self._answer_us is not None:
            return self._query_ends
        if self._delivered is None or self.listening:
            return super().next_poll
        return -math.inf if self._query_due else self._query_ends

    def poll(self, now: float) -> tuple[bytes, list[Event]]:
        if self._answer_us is not None:
            return b"", self._end_delivery("", now) if now >= self._query_ends else []
        if self._delivered is None or self.listening:
            if now >= self._schedule.next_ping and self._is_deaf(now):
                self._note_mode(not self._in_data_mode)
            return super().poll(now)
        if self._query_due:
            self._query_due, self._query_ends = False, now + _QUERY_S
            return self._command("AT?T"), []
        if now < self._query_ends:
            return b"", []
        return b"", self._end_delivery("AT?T was not answered", now)

    def _note_mode(self, is_data_mode: bool) -> None:
        if is_data_mode != self._in_data_mode:
            self._in_data_mode, self._unacknowledged, self._setup_at = is_data_mode, 0, None

    def _is_deaf(self, now: float) -> bool:
        return self._unacknowledged >= _DEAF_PINGS and now >= self._unacknowledged_since + _DEAF_S

    def _command(self, text: str) -> bytes:
        prefix = "+++" if self._in_data_mode else ""
        return (prefix + text + ("\r" if self.settings.terminator == "cr" else "\n")).encode()

    def _setup_commands(self) -> list[bytes]:
        address = [] if self.settings.address is None else [f"AT!AL{self.settings.address}"]
        # With retries, nobody knows which attempt was timed.
        return [self._command(text) for text in (*address, "AT!RI0")]

    def _ping_command(self, beacon: str, now: float) -> bytes:
        if not self._unacknowledged:
            self._unacknowledged_since = now
        self._unacknowledged += 1
        self._reported = None
        protocol = "" if self.settings.protocol_id is None else f"p{self.settings.protocol_id},"
        return self._command(f"AT*SENDIM,{protocol}1,{beacon},ack,R")

    def _parse(self, frame: bytes, now: float) -> list[Event]:
        header = _HEADER.match(frame)
        command, text = "", frame.decode("latin-1")
        if header and header[1]:
            command, text = header[1].decode("latin-1"), text[header.end() :]
        elif text.startswith(("+++AT", "AT")):
            self._asked_something_else = not text.endswith("AT?T")
            return self._ignore("command")
        name, *fields = text.split(",")
        if name.startswith(("OK", "[*]OK", "BUSY", "DELIVEREDIM", "FAILEDIM")):
            self._unacknowledged = 0
        if name.startswith(("ERROR", "DELIVEREDIM", "FAILEDIM")):
            self._note_mode(bool(command))
        if name in ("DELIVEREDIM", "FAILEDIM", "CANCELEDIM", "CANCELLEDIM"):
            require_fields(fields, 1)
            return self._outcome(name, integer(fields[0], "the address", 0, 255), now)
        if name == "USBLLONG":
            require_fields(fields, 16)
            return self._position(fields, now)
        if name == "USBLANGLES" and self._answer_us is not None:  # in place of a position that has failed
            return self._end_delivery("", now)
        if name.startswith(("ERROR", "BUSY")):
            if command == "AT*SENDIM" or (not command and name.startswith("BUSY")):
                return self._refusal(printable(text), now, busy=name.startswith("BUSY"))
            return [Notice(now, "device_error", printable(text))]
        # In data mode, bare text is what some other modem has sent through the water.
        is_bare_answer = not (command or self._in_data_mode or self._asked_something_else) and name.isdigit()
        if command == "AT?T" or is_bare_answer:
            return self._travel_time(integer(text, "the travel time", -_MAX_US, _MAX_US), now)
        if name.startswith("RECV") and name != "RECVSTART":
            return self._end_delivery(_OVERTAKEN, now) or self._ignore("RECV")
        return self._ignore(name[:16] if name.isascii() and name.isalpha() else "value")

    def _outcome(self, name: str, address: int, now: float) -> list[Event]:
        repeated = name == "DELIVEREDIM" and self._delivered is not None and self._delivered[0] == address
        if repeated and not self.listening:
            return self._ignore(name)
        events = self._end_delivery(_OVERTAKEN, now)
        self._reported = None
        if name == "FAILEDIM":
            return events + self._failure(address, "lost_ping", "not delivered", now)
        if name != "DELIVEREDIM":
            return events + self._ignore(name)  # by the next ping, which may be to the same address
        if not self.listening and not self._schedule.is_open(str(address)):
            return [*events, unexpected_reply(str(address), now)]
        self._delivered, self._query_due, self._asked_something_else = (address, now), True, False
        return events

    def _travel_time(self, microseconds: int, now: float) -> list[Event]:
        if self._delivered is not None and self._answer_us is None:
            self._answer_us, self._query_ends = microseconds, self._delivered[1] + _POSITION_S
            return [] if self._is_usbl and self.settings.bearings else self._end_delivery("", now)
        if self._delivered is not None or self._reported is not None or not self.listening:
            return self._ignore("AT?T")
        return [Notice(now, "unexpected_reply", f"a travel time of {microseconds} us follows no delivery")]

    def _position(self, fields: list[str], now: float) -> list[Event]:
        age_s = number(fields[0], "a time", 0, 1e12) - number(fields[1], "a time", 0, 1e12)
        address = integer(fields[2], "the address", 0, 255)
        microseconds = integer(fields[12], "the travel time", -_MAX_US, _MAX_US)
        self._is_usbl, bearing = True, self._bearing(fields)
        if self._delivered is not None and self._delivered[0] == address:
            events = self._report(address, microseconds, self._delivered[1], bearing)
            self._last_us = None
            return events
        if self._reported == address and self._last_us == microseconds:
            self._last_us = None
            return self._ignore("USBLLONG")
        events = self._end_delivery(_OVERTAKEN, now)
        if not self.listening:  # it came unannounced, and may be of an exchange that is not ours
            return events or self._ignore("USBLLONG")
        measured_at = now - age_s if 0 < age_s < _MAX_FIX_AGE_S else now
        return events + self._reply(address, microseconds / 1e6, measured_at, bearing)

    def _bearing(self, fields: list[str]) -> Bearing | None:
        """From USBLLONG. The head's axes are right-handed with Z up, as its real lines show.

        X is taken for its forward axis. A head that has found no direction gives the range as its accuracy.
        """
        try:
            x, y, z, accuracy_m = (number(fields[at], "a length", -1e6, 1e6) for at in (3, 4, 5, 15))
            roll, bow_down = (number(fields[at], "an angle", -math.tau, math.tau) for at in (9, 10))
        except FrameError:
            return None
        settings, length_m = self.settings, math.hypot(x, y, z)
        if not settings.bearings or length_m <= max(accuracy_m, 0.0):
            return None
        sigma_rad = max(math.radians(settings.bearing_sigma_deg), accuracy_m / length_m)
        in_head = x / length_m, -y / length_m, -z / length_m
        return bearing_of(in_head, sigma_rad, settings.mount_deg, (roll, -bow_down))

    def _report(
        self, address: int, microseconds: int, delivered_at: float, bearing: Bearing | None = None
    ) -> list[Event]:
        self._delivered = self._answer_us = None
        self._reported, self._last_us = address, microseconds
        return self._reply(address, microseconds / 1e6, delivered_at, bearing)

    def _end_delivery(self, why: str, now: float) -> list[Event]:
        """Gives its range if AT?T has been answered, and otherwise says `why` it has none."""
        if self._delivered is None:
            return []
        if self._answer_us is not None:
            return self._report(self._delivered[0], self._answer_us, self._delivered[1])
        address, self._delivered = self._delivered[0], None
        return self._failure(address, "no_travel_time", why, now)
