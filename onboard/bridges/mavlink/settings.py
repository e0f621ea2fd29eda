"""The keys of a `[bridges.NAME]` table of kind `mavlink`."""

from typing import Literal

from gkcm.core.measurements import Fix
from gkcm.core.settings import require_within
from gkcm.drivers.events import Depth, Heading, Velocity
from gkcm.onboard.bridges.link import PortSettings


class MavlinkSettings(PortSettings, frozen=True, kw_only=True, tag="mavlink"):
    rate_hz: float = 10.0
    inputs: tuple[Literal["attitude", "depth", "gps", "dvl"], ...] = ("attitude", "depth", "gps", "dvl")
    output: Literal["gps_input", "odometry", "none"] = "gps_input"
    gps_id: int = 0  # which of the autopilot's receivers we are
    system_id: int = 1  # the vehicle's
    component_id: int = 193  # ours: MAV_COMP_ID_ONBOARD_COMPUTER3
    barometer: int = 2  # the one in the water; the first is usually on the autopilot's board
    surface_pressure_hpa: float = 1013.25
    water_density_kgpm3: float = 1025.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("rate_hz", self.rate_hz, 5, 50)  # ArduPilot calls a slower receiver unhealthy
        require_within("gps_id", self.gps_id, 0, 1)
        require_within("system_id", self.system_id, 1, 255)
        require_within("component_id", self.component_id, 2, 255)
        require_within("barometer", self.barometer, 1, 3)
        require_within("surface_pressure_hpa", self.surface_pressure_hpa, 400, 1200)
        require_within("water_density_kgpm3", self.water_density_kgpm3, 900, 1300)

    @property
    def sends_position(self) -> bool:
        return self.output != "none"

    @property
    def gives(self) -> frozenset[type]:
        kinds = {"attitude": Heading, "depth": Depth, "gps": Fix, "dvl": Velocity}
        return frozenset(kinds[name] for name in self.inputs)

    @property
    def pressure_message(self) -> str:
        return ("SCALED_PRESSURE", "SCALED_PRESSURE2", "SCALED_PRESSURE3")[self.barometer - 1]
