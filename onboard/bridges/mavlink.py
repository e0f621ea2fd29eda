"""An ArduPilot autopilot over MAVLink 2: its sensors in, and our position out as GPS_INPUT or ODOMETRY.

Once the autopilot is aided by us, its own position and velocity repeat ours, and taking them back would count
each range for ever. So they are never read: the motion is the DVL's own report, and a GPS fix that is ours
is known by its count of satellites. MAVLink's axes are north, east and down.
"""

import math
from typing import Any, Literal

from gkcm.core.measurements import Fix
from gkcm.core.settings import require_within
from gkcm.drivers.events import Depth, Heading, Velocity
from gkcm.drivers.sensors.mounting import unrotate, wrap
from gkcm.onboard.bridges.base import Site
from gkcm.onboard.bridges.link import PortBridge, PortSettings
from gkcm.onboard.bridges.position import RANGE_ERROR_M, SATELLITES, Position
from gkcm.onboard.messages import Condition, Input

_PATIENCE_S = 3.0  # three heartbeats
_DVL_PATIENCE_S = 1.0  # a DVL reports at 2 Hz or more, and BlueOS passes on nothing without bottom lock
_COAST_EVERY_S = 0.2
_ASK_EVERY_S = 5.0
_TICK_S = 1e-6  # sets apart velocities that came in one read
_SPEED_SIGMA_MPS = 0.2
_UNKNOWN_DOP = 65535
_ARDUPILOT_M_PER_DEG = 111_318.845  # its Earth is a sphere, on which it turns our metres back into degrees

# The message that gives each input, and the rate that is asked of the autopilot. The DVL is not the
# autopilot's to give, and GPS2_RAW is asked for along with the first receiver's.
_SOURCES = {
    "attitude": ("ATTITUDE", 10),
    "depth": ("GLOBAL_POSITION_INT", 5),
    "gps": ("GPS_RAW_INT", 2),
    "dvl": ("VISION_POSITION_DELTA", 0),
}


class MavlinkSettings(PortSettings, frozen=True, kw_only=True, tag="mavlink"):
    rate_hz: float = 10.0
    inputs: tuple[Literal["attitude", "depth", "gps", "dvl"], ...] = ("attitude", "depth", "gps", "dvl")
    output: Literal["gps_input", "odometry", "none"] = "gps_input"
    gps_id: int = 0  # which of the autopilot's receivers we are
    system_id: int = 1  # the vehicle's
    component_id: int = 193  # ours: MAV_COMP_ID_ONBOARD_COMPUTER3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("rate_hz", self.rate_hz, 5, 50)  # ArduPilot calls a slower receiver unhealthy
        require_within("gps_id", self.gps_id, 0, 1)
        require_within("system_id", self.system_id, 1, 255)
        require_within("component_id", self.component_id, 2, 255)

    @property
    def sends_position(self) -> bool:
        return self.output != "none"

    @property
    def gives(self) -> frozenset[type]:
        kinds = {"attitude": Heading, "depth": Depth, "gps": Fix, "dvl": Velocity}
        return frozenset(kinds[name] for name in self.inputs)


class MavlinkBridge(PortBridge[MavlinkSettings]):
    settings_type = MavlinkSettings

    def __init__(self, settings: MavlinkSettings, site: Site) -> None:
        from pymavlink.dialects.v20 import ardupilotmega

        super().__init__(settings, site)
        self._dialect = ardupilotmega
        self._mav = ardupilotmega.MAVLink(self.link, settings.system_id, settings.component_id)
        self._mav.robust_parsing = True
        self._autopilot = 1  # its component
        self._heard_at: dict[str, float] = {}  # by message, with "bytes" for anything at all
        self._heartbeat_at = self._ask_at = self._velocity_t = -math.inf
        self._tilt = 0.0, 0.0  # roll and pitch
        self._boot_ms = 0
        self._fix_times: dict[str, int] = {}
        self._origin: tuple[float, float] | None = None  # of the autopilot's local frame
        self._origin_set_at, self._origin_asked_since = -math.inf, math.inf
        self._frame, self._resets = "", 0

    def turn(self, now: float) -> list[Input]:
        inputs: list[Input] = []
        if data := self.link.read(now):
            self._heard_at["bytes"] = now
            for message in self._mav.parse_buffer(data) or ():
                if measurement := self._read(message, now):
                    self.counts[type(measurement).__name__.lower()] += 1
                    inputs.append(measurement)
        if self._is_coasting(now) and now >= self._velocity_t + _COAST_EVERY_S:
            self._velocity_t = now
            inputs.append(Velocity(now, 0.0, 0.0, 0.0, valid=False))
        if self.link.port and now >= self._heartbeat_at:  # a router sends only to those that it has heard
            self._heartbeat_at = now + 1
            names = self._dialect
            self._mav.heartbeat_send(
                names.MAV_TYPE_ONBOARD_CONTROLLER, names.MAV_AUTOPILOT_INVALID, 0, 0, names.MAV_STATE_ACTIVE
            )
        if self._hears("HEARTBEAT", now) and now >= self._ask_at:
            self._ask_at = now + _ASK_EVERY_S
            self._ask(now)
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
        for name in settings.inputs:
            if name != "gps" and not self._hears(_SOURCES[name][0], now):
                return Condition.LATE, f"no {_SOURCES[name][0]} comes, which `{name}` in `inputs` needs"
        if self._origin is None and now - self._origin_asked_since > _PATIENCE_S:
            return Condition.LATE, "the autopilot neither tells its origin nor takes ours"
        return Condition.OK, ""

    def send_position(self, position: Position | None, now: float) -> None:
        if self.settings.output == "gps_input":
            self._send_gps_input(position, now)
        elif self.settings.output == "odometry" and position:
            self._send_odometry(position, now)

    def _hears(self, name: str, now: float, patience_s: float = _PATIENCE_S) -> bool:
        return now - self._heard_at.get(name, -math.inf) <= patience_s

    def _is_coasting(self, now: float) -> bool:
        """The DVL has fallen silent on a vehicle that is still there. Poses go on, with a growing sigma."""
        dvl = _SOURCES["dvl"][0]
        was_heard = dvl in self._heard_at and "dvl" in self.settings.inputs
        return was_heard and not self._hears(dvl, now, _DVL_PATIENCE_S) and self._hears("HEARTBEAT", now)

    def _ask(self, now: float) -> None:
        """Only for what is missing, since the rates are shared with a ground station on the same router."""
        wanted = dict(_SOURCES[name] for name in self.settings.inputs if name != "dvl")
        if "GPS_RAW_INT" in wanted:
            wanted["GPS2_RAW"] = wanted["GPS_RAW_INT"]
        for name, rate_hz in wanted.items():
            if not self._hears(name, now, 1.0):
                self._command(self._dialect.MAV_CMD_SET_MESSAGE_INTERVAL, name, 1e6 / rate_hz)
        if self.settings.output == "odometry":
            self._command(self._dialect.MAV_CMD_REQUEST_MESSAGE, "GPS_GLOBAL_ORIGIN")

    def _command(self, command: int, message: str, value: float = 0.0) -> None:
        number = getattr(self._dialect, f"MAVLINK_MSG_ID_{message}")
        self._mav.command_long_send(
            self.settings.system_id, self._autopilot, command, 0, number, value, 0, 0, 0, 0, 0
        )

    def _read(self, message: Any, now: float) -> Input | None:
        name, inputs = message.get_type(), self.settings.inputs
        if name == "BAD_DATA":
            self.counts["bad_data"] += 1
            return None
        if name == _SOURCES["dvl"][0]:  # BlueOS's extensions send under a system id of their own
            self._heard_at[name] = now
            return self._velocity(message, now) if "dvl" in inputs else None
        if message.get_srcSystem() != self.settings.system_id:
            return None
        if name == "HEARTBEAT" and message.autopilot != self._dialect.MAV_AUTOPILOT_INVALID:
            self._autopilot = message.get_srcComponent()
        if message.get_srcComponent() != self._autopilot or name.startswith("UNKNOWN"):
            return None
        self._heard_at[name] = now
        if name == "GPS_GLOBAL_ORIGIN":
            origin = message.latitude * 1e-7, message.longitude * 1e-7
            self._resets += self._origin not in (None, origin)
            self._origin, self._origin_asked_since = origin, math.inf
        elif name == "ATTITUDE" and math.isfinite(message.roll + message.pitch + message.yaw):
            if message.time_boot_ms < self._boot_ms - 1000:  # it has rebooted, and lost its origin
                self._origin, self._ask_at = None, now
            self._boot_ms, self._tilt = message.time_boot_ms, (message.roll, message.pitch)
            if "attitude" in inputs:
                return Heading(now, wrap(math.pi / 2 - message.yaw), message.pitch, message.roll)
        elif name == "GLOBAL_POSITION_INT" and "depth" in inputs:
            return Depth(now, -message.relative_alt / 1000)  # from ArduSub's home, which is at the surface
        elif name in ("GPS_RAW_INT", "GPS2_RAW") and "gps" in inputs:
            return self._fix(message, now)
        return None

    def _velocity(self, delta: Any, now: float) -> Velocity | None:
        dt_s = delta.time_delta_usec * 1e-6
        if not 0 < dt_s <= _PATIENCE_S:
            self.counts["bad_interval"] += 1
            return None
        self._velocity_t = max(now - dt_s / 2, self._velocity_t + _TICK_S)
        forward, starboard, down = (step_m / dt_s for step_m in delta.position_delta)
        is_valid = delta.confidence > 0 and math.isfinite(forward + starboard + down)
        if not is_valid:
            forward = starboard = down = 0.0
        return Velocity(self._velocity_t, forward, starboard, down, is_valid)

    def _fix(self, gps: Any, now: float) -> Fix | None:
        is_repeat = gps.time_usec != 0 and self._fix_times.get(gps.get_type()) == gps.time_usec
        self._fix_times[gps.get_type()] = gps.time_usec
        if gps.fix_type < self._dialect.GPS_FIX_TYPE_3D_FIX or is_repeat:
            return None
        # BlueOS turns the `nmea` bridge's RMC, which has no count, into a fix by no satellites.
        if gps.satellites_visible in (0, SATELLITES):
            self.counts["own_fix_ignored"] += 1
            return None
        sigma_m = gps.h_acc / 1000 or (gps.eph / 100 * RANGE_ERROR_M if gps.eph != _UNKNOWN_DOP else 0)
        return Fix(now, gps.lat * 1e-7, gps.lon * 1e-7, sigma_m=sigma_m or None)

    def _send_gps_input(self, position: Position | None, now: float) -> None:
        names = self._dialect
        # GPS time is left out: the autopilot would set its clock by it, and ours may be anything.
        fields = dict.fromkeys(names.MAVLink_gps_input_message.fieldnames, 0.0) | {
            "time_usec": round(now * 1e6),
            "gps_id": self.settings.gps_id,
            "time_week_ms": 0,
            "time_week": 0,
            "yaw": 0,
        }
        if position is None:
            fields |= {"fix_type": 1, "ignore_flags": 0xFF, "lat": 0, "lon": 0, "satellites_visible": 0}
        else:
            ignored = names.GPS_INPUT_IGNORE_FLAG_VDOP | names.GPS_INPUT_IGNORE_FLAG_VEL_VERT
            ignored |= names.GPS_INPUT_IGNORE_FLAG_VERTICAL_ACCURACY
            if position.depth is None:
                ignored |= names.GPS_INPUT_IGNORE_FLAG_ALT
            if position.north_mps is None:
                ignored |= names.GPS_INPUT_IGNORE_FLAG_VEL_HORIZ | names.GPS_INPUT_IGNORE_FLAG_SPEED_ACCURACY
            fields |= {
                "fix_type": names.GPS_FIX_TYPE_3D_FIX,
                "ignore_flags": ignored,
                "lat": round(position.lat * 1e7),
                "lon": round(position.lon * 1e7),
                "alt": -(position.depth or 0.0),
                "hdop": position.hdop,
                "vn": position.north_mps or 0.0,
                "ve": position.east_mps or 0.0,
                "speed_accuracy": _SPEED_SIGMA_MPS,
                "horiz_accuracy": position.ellipse[0],
                "satellites_visible": SATELLITES,
            }
        self._mav.gps_input_send(**fields)

    def _send_odometry(self, position: Position, now: float) -> None:
        names = self._dialect
        if self._origin is None:
            # An autopilot that has an origin keeps it, and either way its answer is what counts.
            if self._hears("HEARTBEAT", now) and now >= self._origin_set_at + 1:
                self._origin_set_at, self._origin_asked_since = now, min(self._origin_asked_since, now)
                place = round(position.lat * 1e7), round(position.lon * 1e7)
                self._mav.set_gps_global_origin_send(self.settings.system_id, *place, 0)
                self._command(names.MAV_CMD_REQUEST_MESSAGE, "GPS_GLOBAL_ORIGIN")
            return
        self._resets += self._frame not in ("", position.frame)
        self._frame = position.frame
        lat, lon = self._origin
        north = (position.lat - lat) * _ARDUPILOT_M_PER_DEG
        east = math.remainder(position.lon - lon, 360) * _ARDUPILOT_M_PER_DEG
        east *= math.cos(math.radians((position.lat + lat) / 2))
        attitude = (*self._tilt, position.heading_rad)
        velocity = math.nan, math.nan, math.nan
        if position.north_mps is not None and position.east_mps is not None:
            velocity = unrotate((position.north_mps, position.east_mps, 0.0), *attitude)
        covariance = [0.0] * 21  # the upper triangle, by rows, of x, y, z, roll, pitch and yaw
        covariance[0:2] = position.var_north, position.cov_north_east
        covariance[6], covariance[20] = position.var_east, position.var_heading
        self._mav.odometry_send(
            round(now * 1e6),
            names.MAV_FRAME_LOCAL_FRD,  # the only one that ArduPilot takes, and it reads x as north
            names.MAV_FRAME_BODY_FRD,
            *(north, east, position.depth or 0.0),
            _quaternion(*attitude),
            *velocity,
            *(0.0, 0.0, 0.0),  # rates of turn, which it does not read
            covariance,
            [math.nan] * 21,
            self._resets % 256,
        )


def _quaternion(roll: float, pitch: float, yaw: float) -> list[float]:
    """w, x, y and z of 3-2-1 Euler angles. pymavlink's own would load numpy."""
    (cr, sr), (cp, sp), (cy, sy) = (
        (math.cos(angle / 2), math.sin(angle / 2)) for angle in (roll, pitch, yaw)
    )
    return [
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    ]
