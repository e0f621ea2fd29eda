"""The autopilot's and the DVL's messages, turned into the filter's inputs. No I/O and no clock.

Once the autopilot is aided by us, its own position and velocity repeat ours, and taking them back would count
each range for ever. So they are never read: the motion is the DVL's own report, and a GPS fix that is ours
is known by its count of satellites. MAVLink's axes are north, east and down.
"""

import math
from collections import Counter
from typing import Any

from gkcm.core.measurements import Fix
from gkcm.drivers.events import Depth, Heading, Vector, Velocity
from gkcm.drivers.sensors.mounting import body_from_sensor, wrap
from gkcm.onboard.bridges.mavlink.parameters import Parameters
from gkcm.onboard.bridges.mavlink.settings import MavlinkSettings
from gkcm.onboard.bridges.position import RANGE_ERROR_M, SATELLITES

_GRAVITY_MPS2 = 9.80665
_LEAST_DEPTH_M = -5.0  # a barometer that is not there reads no pressure, which is 10 m above the surface
_LONGEST_DELTA_S = 3.0
_NO_CONFIDENCE_SIGMA_MPS = 0.4  # BlueOS's extension makes `confidence` 100 (1 - sigma / 0.4)
_COAST_EVERY_S = 0.2
_TICK_S = 1e-6  # sets apart velocities that came in one read
_FIX_3D = 3
_UNKNOWN_DOP = 65535


class Sensors:
    def __init__(self, settings: MavlinkSettings, parameters: Parameters, counts: Counter[str]) -> None:
        self._settings = settings
        self._parameters = parameters
        self._counts = counts
        self._velocity_t = -math.inf
        self._fix_times: dict[str, int] = {}

    def heading(self, attitude: Any, now: float) -> Heading:
        return Heading(now, wrap(math.pi / 2 - attitude.yaw), attitude.pitch, attitude.roll)

    def depth(self, pressure: Any, now: float) -> Depth | None:
        water_pa = 100 * (pressure.press_abs - self._settings.surface_pressure_hpa)
        depth_m = water_pa / (self._settings.water_density_kgpm3 * _GRAVITY_MPS2)
        return Depth(now, depth_m) if _LEAST_DEPTH_M < depth_m < math.inf else None

    def velocity(self, delta: Any, now: float) -> Velocity | None:
        """From VISION_POSITION_DELTA, whose axes are the DVL's own."""
        dt_s = delta.time_delta_usec * 1e-6
        if not 0 < dt_s <= _LONGEST_DELTA_S:
            self._counts["bad_interval"] += 1
            return None
        t = self._velocity_t = max(now - dt_s / 2, self._velocity_t + _TICK_S)
        x, y, z = (step_m / dt_s for step_m in delta.position_delta)
        mount_deg = self._parameters.mount_deg
        if mount_deg is None or not (delta.confidence > 0 and math.isfinite(x + y + z)):
            return self._without_lock(t)
        sigma_mps = _NO_CONFIDENCE_SIGMA_MPS * max(1 - delta.confidence / 100, 0.0)
        forward, starboard, down = body_from_sensor((x, y, z), mount_deg)
        return Velocity(t, forward, starboard, down, True, sigma_mps, self._lever_arm_m)

    def coast(self, now: float) -> Velocity | None:
        """Stands in for a DVL that has fallen silent, so that poses go on with a growing sigma."""
        if now < self._velocity_t + _COAST_EVERY_S:
            return None
        self._velocity_t = now
        return self._without_lock(now)

    def _without_lock(self, t: float) -> Velocity:
        return Velocity(t, 0.0, 0.0, 0.0, valid=False, offset_m=self._lever_arm_m)

    @property
    def _lever_arm_m(self) -> Vector | None:
        return self._parameters.offset_m if any(self._parameters.offset_m) else None

    def fix(self, gps: Any, now: float) -> Fix | None:
        is_repeat = gps.time_usec != 0 and self._fix_times.get(gps.get_type()) == gps.time_usec
        self._fix_times[gps.get_type()] = gps.time_usec
        if gps.fix_type < _FIX_3D or is_repeat:
            return None
        # BlueOS turns the `nmea` bridge's RMC, which has no count, into a fix by no satellites.
        if gps.satellites_visible in (0, SATELLITES):
            self._counts["own_fix_ignored"] += 1
            return None
        sigma_m = gps.h_acc / 1000 or (gps.eph / 100 * RANGE_ERROR_M if gps.eph != _UNKNOWN_DOP else 0)
        return Fix(now, gps.lat * 1e-7, gps.lon * 1e-7, sigma_m=sigma_m or None)
