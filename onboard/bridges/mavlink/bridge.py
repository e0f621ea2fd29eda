"""The conversation with the autopilot: who it is, what must be asked of it, and how it is doing."""

import math
from typing import Any

from gkcm.drivers.events import Depth
from gkcm.onboard.bridges.base import Site
from gkcm.onboard.bridges.link import PortBridge
from gkcm.onboard.bridges.mavlink import outputs
from gkcm.onboard.bridges.mavlink.parameters import Parameters
from gkcm.onboard.bridges.mavlink.sensors import Sensors
from gkcm.onboard.bridges.mavlink.settings import MavlinkSettings
from gkcm.onboard.bridges.position import Position
from gkcm.onboard.messages import Condition, Input

_DVL = "VISION_POSITION_DELTA"
_ORIGIN = "GPS_GLOBAL_ORIGIN"
_ALTITUDE = "GLOBAL_POSITION_INT"

_PATIENCE_S = 3.0  # three heartbeats
_DVL_PATIENCE_S = 1.0  # a DVL reports at 2 Hz or more, and BlueOS passes on nothing without bottom lock
_MOUNTING_PATIENCE_S = 1.0  # for the autopilot to tell it; after that the DVL is taken to be straight
_ASK_EVERY_S = 5.0
_REREAD_EVERY_S = 30.0  # in case we have missed the announcement of a changed parameter
_REBOOT_MS = 1000  # its clock goes back by more than any message is late
_MAX_SENDERS = 16


class MavlinkBridge(PortBridge[MavlinkSettings]):
    settings_type = MavlinkSettings

    def __init__(self, settings: MavlinkSettings, site: Site) -> None:
        from pymavlink.dialects.v20 import ardupilotmega

        super().__init__(settings, site)
        if settings.output == "gps_input":
            self.position_age_s = outputs.GPS_INPUT_AGE_S
        self._dialect = ardupilotmega
        self._mav = ardupilotmega.MAVLink(self.link, settings.system_id, settings.component_id)
        self._parsers: dict[object, Any] = {}  # by sender, so that one's junk cannot swallow another's bytes
        rotations = ardupilotmega.enums["MAV_SENSOR_ORIENTATION"]
        self._parameters = Parameters(settings, {value: each.name for value, each in rotations.items()})
        self._sensors = Sensors(settings, self._parameters, self.counts)

        self._autopilot = 1  # its component
        self._heard_at: dict[str, float] = {}  # by message, and "bytes", "autopilot" and "pressure"
        self._first_heard_at = math.inf
        self._heartbeat_at = self._ask_at = self._reread_at = -math.inf
        self._boot_ms = 0
        self._tilt = 0.0, 0.0  # roll and pitch
        self._ekf_flags: int | None = None
        self._position: Position | None = None  # the last that was offered

        self._origin: tuple[int, int] | None = None  # of its local frame, in units of 1e-7 degrees
        self._origin_set_at, self._origin_unset_since = -math.inf, math.inf
        self._frame, self._resets = "", 0

    @property
    def unheard(self) -> list[str]:
        return self._parameters.unknown

    @property
    def mistakes(self) -> list[str]:
        return self._parameters.mistakes

    @property
    def cautions(self) -> list[str]:
        if self.settings.output != "gps_input":
            return []
        caution = outputs.why_surveys_cannot_align(self.site.beacons.values())
        return [caution] if caution else []

    def turn(self, now: float) -> list[Input]:
        found: list[Input | None] = []
        for sender, data in self.link.read(now):
            self._heard_at["bytes"] = now
            for message in self._parser(sender).parse_buffer(data) or ():
                if message.get_type() == "BAD_DATA":
                    self.counts["bad_data"] += 1
                elif message.get_type() == _DVL:  # BlueOS's extensions send under a system id of their own
                    found.append(self._read_dvl(message, now))
                elif self._is_autopilots(message):
                    self.link.answer_only(sender)
                    self._note(message, now)
                    found.append(self._read_sensor(message, now))
        if _DVL in self._heard_at and not self._hears(_DVL, now, _DVL_PATIENCE_S):
            found.append(self._sensors.coast(now) if self._hears("HEARTBEAT", now) else None)
        self._speak(now)
        inputs = [each for each in found if each]
        self.counts.update(type(each).__name__.lower() for each in inputs)
        return inputs

    def condition(self, now: float) -> tuple[Condition, str]:
        settings = self.settings
        if self.link.fault:
            return Condition.NO_PORT, self.link.fault
        if not self._hears("bytes", now):
            return Condition.SILENT, f"no bytes come on {settings.port}"
        if not self._hears("HEARTBEAT", now):
            return Condition.INVALID, (
                f"bytes come, but no heartbeat of an autopilot with system_id = {settings.system_id}"
            )
        depth = _ALTITUDE if self._has_no_barometer(now) and self._hears(_ALTITUDE, now) else "pressure"
        for name, heard in (("attitude", "ATTITUDE"), ("depth", depth), ("dvl", _DVL)):
            if name in settings.inputs and not self._hears(heard, now):
                message = f"usable {settings.pressure_message}" if heard == "pressure" else heard
                return Condition.LATE, f"no {message} comes, which `{name}` in `inputs` needs"
        if now - self._origin_unset_since > _PATIENCE_S:
            return Condition.LATE, "the autopilot neither tells its origin nor takes ours"
        is_aligned = (self._ekf_flags or 0) & self._dialect.EKF_POS_HORIZ_ABS
        if self._position and not is_aligned and (reason := outputs.why_not_aligned(self._position)):
            return Condition.LATE, reason
        if "depth" in settings.inputs and depth == _ALTITUDE:
            return Condition.OK, (
                f"no usable {settings.pressure_message} comes, so depth counts from the autopilot's home "
                "and may be metres wrong: is `barometer` right?"
            )
        return Condition.OK, ""

    def send_position(self, position: Position | None, now: float) -> None:
        if self.settings.output == "gps_input":
            self._position = position
            fields = outputs.gps_input_fields(position, self._dialect)
            self._mav.gps_input_send(
                **fields | {"time_usec": round(now * 1e6), "gps_id": self.settings.gps_id}
            )
        elif self.settings.output == "odometry" and position:
            if self._origin and self._hears(_ORIGIN, now):
                self._send_odometry(position, self._origin, now)
            else:
                self._set_origin(position, now)

    def _hears(self, name: str, now: float, patience_s: float = _PATIENCE_S) -> bool:
        return now - self._heard_at.get(name, -math.inf) <= patience_s

    def _has_no_barometer(self, now: float) -> bool:
        """Then the altitude above home is all there is, though home may have been set at depth."""
        return "pressure" not in self._heard_at and now - self._first_heard_at > _PATIENCE_S

    def _parser(self, sender: object) -> Any:
        if sender not in self._parsers:
            if len(self._parsers) >= _MAX_SENDERS:
                self._parsers.clear()
            self._parsers[sender] = self._dialect.MAVLink(None)
            self._parsers[sender].robust_parsing = True
        return self._parsers[sender]

    def _is_autopilots(self, message: Any) -> bool:
        name = message.get_type()
        if message.get_srcSystem() != self.settings.system_id or name.startswith("UNKNOWN"):
            return False
        if name == "HEARTBEAT" and message.autopilot != self._dialect.MAV_AUTOPILOT_INVALID:
            self._autopilot = message.get_srcComponent()
        return bool(message.get_srcComponent() == self._autopilot)

    def _note(self, message: Any, now: float) -> None:
        """Keeps up with the autopilot's own state."""
        name = message.get_type()
        self._heard_at[name] = self._heard_at["autopilot"] = now
        self._first_heard_at = min(self._first_heard_at, now)
        if name == "PARAM_VALUE":
            self._parameters.take(message.param_id, message.param_value)
        elif name == "EKF_STATUS_REPORT":
            self._ekf_flags = message.flags
        elif name == _ORIGIN:
            origin = message.latitude, message.longitude
            self._resets += self._origin not in (None, origin)
            self._origin, self._origin_unset_since = origin, math.inf
        elif name == "ATTITUDE":
            if message.time_boot_ms < self._boot_ms - _REBOOT_MS:
                self._heard_at.pop(_ORIGIN, None)
                self._ekf_flags = None if self._ekf_flags is None else 0
                self._ask_at = self._reread_at = now
            self._boot_ms = message.time_boot_ms

    def _read_sensor(self, message: Any, now: float) -> Input | None:
        name, inputs = message.get_type(), self.settings.inputs
        if name == "ATTITUDE" and math.isfinite(message.roll + message.pitch + message.yaw):
            self._tilt = message.roll, message.pitch
            # For some seconds after a boot the yaw is zero, whichever way the vehicle points.
            is_aligned = self._ekf_flags is None or self._ekf_flags & self._dialect.EKF_ATTITUDE
            return self._sensors.heading(message, now) if "attitude" in inputs and is_aligned else None
        if name == self.settings.pressure_message and "depth" in inputs:
            if depth := self._sensors.depth(message, now):
                self._heard_at["pressure"] = now
            return depth
        if name == _ALTITUDE and "depth" in inputs and self._has_no_barometer(now):
            return Depth(now, -message.relative_alt / 1000)
        if name in ("GPS_RAW_INT", "GPS2_RAW") and "gps" in inputs:
            return self._sensors.fix(message, now)
        return None

    def _read_dvl(self, delta: Any, now: float) -> Input | None:
        if "dvl" not in self.settings.inputs:
            return None
        self._heard_at[_DVL] = now
        if not self._parameters.knows_mounting and now - self._first_heard_at < _MOUNTING_PATIENCE_S:
            return None
        return self._sensors.velocity(delta, now)

    def _speak(self, now: float) -> None:
        names = self._dialect
        if self.link.port and now >= self._heartbeat_at:  # a router sends only to those that it has heard
            self._heartbeat_at = now + 1
            self._mav.heartbeat_send(
                names.MAV_TYPE_ONBOARD_CONTROLLER, names.MAV_AUTOPILOT_INVALID, 0, 0, names.MAV_STATE_ACTIVE
            )
            # An EKF that starts late loses the origin without a word. It then no longer answers this.
            if self.settings.output == "odometry" and self._hears("autopilot", now):
                self._command(names.MAV_CMD_REQUEST_MESSAGE, _ORIGIN)
        if self._hears("autopilot", now) and now >= self._ask_at:
            # An autopilot that has only just been heard may still be starting, and so is asked more often.
            self._ask_at = now + (1.0 if now - self._first_heard_at < _PATIENCE_S else _ASK_EVERY_S)
            self._ask_for_streams(now)
            self._ask_for_parameters(now)

    def _ask_for_streams(self, now: float) -> None:
        """Only for what is missing, since the rates are shared with a ground station on the same router."""
        settings, rates_hz = self.settings, {"EKF_STATUS_REPORT": 2}
        if "attitude" in settings.inputs:
            rates_hz["ATTITUDE"] = 10
        if "depth" in settings.inputs:
            rates_hz[settings.pressure_message] = 5
            if self._has_no_barometer(now):
                rates_hz[_ALTITUDE] = 5
        if "gps" in settings.inputs:
            rates_hz |= {"GPS_RAW_INT": 2, "GPS2_RAW": 2}
        for name, rate_hz in rates_hz.items():
            if not self._hears(name, now, 1.0):
                self._command(self._dialect.MAV_CMD_SET_MESSAGE_INTERVAL, name, 1e6 / rate_hz)

    def _ask_for_parameters(self, now: float) -> None:
        if again := now >= self._reread_at:
            self._reread_at = now + _REREAD_EVERY_S
        for name in self._parameters.to_ask(again=again):
            self._mav.param_request_read_send(self.settings.system_id, self._autopilot, name.encode(), -1)

    def _command(self, command: int, message: str, value: float = 0.0) -> None:
        number = getattr(self._dialect, f"MAVLINK_MSG_ID_{message}")
        self._mav.command_long_send(
            self.settings.system_id, self._autopilot, command, 0, number, value, 0, 0, 0, 0, 0
        )

    def _set_origin(self, position: Position, now: float) -> None:
        """An autopilot that has an origin keeps it, and either way its answer is what counts."""
        if self._hears("HEARTBEAT", now) and now >= self._origin_set_at + 1:
            self._origin_set_at, self._origin_unset_since = now, min(self._origin_unset_since, now)
            # Its estimate is in metres from the origin that it has lost, so that one is given back.
            place = self._origin or (round(position.lat * 1e7), round(position.lon * 1e7))
            self._mav.set_gps_global_origin_send(self.settings.system_id, *place, 0)
            self._command(self._dialect.MAV_CMD_REQUEST_MESSAGE, _ORIGIN)

    def _send_odometry(self, position: Position, origin: tuple[int, int], now: float) -> None:
        self._resets += self._frame not in ("", position.frame)
        self._frame = position.frame
        origin_deg, offset_m = (origin[0] * 1e-7, origin[1] * 1e-7), self._parameters.offset_m
        fields = outputs.odometry_fields(position, origin_deg, self._tilt, offset_m, self._dialect)
        self._mav.odometry_send(time_usec=round(now * 1e6), reset_counter=self._resets % 256, **fields)
