"""The autopilot's parameters that matter to the bridge, and the values that they need. We never write one."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from gkcm.drivers.events import Vector
from gkcm.onboard.bridges.mavlink.settings import MavlinkSettings

_FORMER_NAMES = {  # before ArduPilot 4.6
    "GPS_TYPE": "GPS1_TYPE",
    "GPS_TYPE2": "GPS2_TYPE",
    "GPS_DELAY_MS": "GPS1_DELAY_MS",
    "GPS_DELAY_MS2": "GPS2_DELAY_MS",
}
_OFFSET = ("VISO_POS_X", "VISO_POS_Y", "VISO_POS_Z")
_MOUNTING = ("VISO_ORIENT", *_OFFSET)


class _Need(NamedTuple):
    name: str
    values: tuple[int, ...]  # the first is the one to advise
    otherwise: str


def _needs(settings: MavlinkSettings) -> list[_Need]:
    if settings.output == "none":
        return []
    unused = "the EKF does not use our position"
    needs = [
        _Need("AHRS_EKF_TYPE", (3,), "the EK3 parameters have no effect"),
        _Need("EK3_SRC1_VELXY", (6, 0), "the EKF takes a receiver's velocity in place of the DVL's"),
        _Need("EK3_SRC1_POSZ", (1,), "the EKF's depth does not come from the pressure sensor"),
    ]
    if settings.output == "odometry":
        needs += [
            _Need("VISO_TYPE", (1,), "the autopilot ignores our position, or cancels its corrections"),
            _Need("VISO_SCALE", (1,), "the autopilot scales our position"),
            _Need("EK3_SRC1_POSXY", (6,), unused),
        ]
        if "attitude" in settings.inputs:
            needs += [_Need("EK3_SRC1_YAW", (1, 2, 3), "the heading that we read is not a compass's")]
        return needs
    receiver = f"GPS{settings.gps_id + 1}"
    needs += [
        _Need(f"{receiver}_TYPE", (14,), "the autopilot ignores GPS_INPUT"),
        _Need(f"{receiver}_DELAY_MS", (0, 200), "the autopilot misjudges the age of our position"),
        _Need("EK3_SRC1_POSXY", (3,), unused),
    ]
    if "dvl" in settings.inputs:
        needs += [_Need("VISO_TYPE", (1,), "the autopilot does not take the DVL as its extension intends")]
    if settings.gps_id:
        needs += [
            _Need("GPS_PRIMARY", (1,), "the EKF uses the other receiver"),
            _Need("GPS_AUTO_SWITCH", (0, 4), "the EKF may change to the other receiver"),
        ]
    return needs


class Parameters:
    """`rotations` has the name of each value of MAVLink's MAV_SENSOR_ORIENTATION."""

    def __init__(self, settings: MavlinkSettings, rotations: Mapping[int, str]) -> None:
        self._needs = _needs(settings)
        self._reads_dvl = "dvl" in settings.inputs
        self._wanted = [need.name for need in self._needs]
        if self._reads_dvl or settings.output == "odometry":
            self._wanted += _MOUNTING
        self._rotations = rotations
        self._values: dict[str, float] = {}
        self._spellings: dict[str, str] = {}  # this autopilot's name for each

    def take(self, spelling: str, value: float) -> None:
        name = _FORMER_NAMES.get(spelling, spelling)
        if name in self._wanted and math.isfinite(value):
            self._values[name], self._spellings[name] = value, spelling

    @property
    def unknown(self) -> list[str]:
        return [name for name in self._wanted if name not in self._values]

    def to_ask(self, *, again: bool) -> list[str]:
        """The unknown ones under each name that they have had, and with `again` the known ones too."""
        unknown = self.unknown
        former = [spelling for spelling, name in _FORMER_NAMES.items() if name in unknown]
        return [*unknown, *former, *(self._spellings.values() if again else ())]

    @property
    def mistakes(self) -> list[str]:
        found = [
            f"{self._spellings[name]} is {self._values[name]:g} and should be {values[0]}, or {otherwise}"
            for name, values, otherwise in self._needs
            if name in self._values and self._values[name] not in values
        ]
        if self._reads_dvl and self.mount_deg is None:
            found += [
                f"VISO_ORIENT is {self._values['VISO_ORIENT']:g}, which is not one of MAVLink's standard "
                "rotations: configure the DVL as a device, with mount_deg"
            ]
        return found

    @property
    def knows_mounting(self) -> bool:
        return all(name in self._values for name in _MOUNTING)

    @property
    def mount_deg(self) -> Vector | None:
        """The DVL's roll, pitch and yaw, read from a name such as ROLL_180_YAW_45. None if it has none."""
        name = self._rotations.get(round(self._values.get("VISO_ORIENT", 0)), "")
        angles = {axis: float(degrees) for axis, degrees in re.findall(r"(ROLL|PITCH|YAW)_(\d+)", name)}
        if not angles and not name.endswith("NONE"):
            return None
        return angles.get("ROLL", 0.0), angles.get("PITCH", 0.0), angles.get("YAW", 0.0)

    @property
    def offset_m(self) -> Vector:
        """Where the autopilot takes the DVL to be, and also the point that our ODOMETRY is about."""
        forward, starboard, down = (self._values.get(name, 0.0) for name in _OFFSET)
        return forward, starboard, down
