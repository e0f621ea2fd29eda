"""What modems with a USBL head share: the keys for the head, and its directions turned into the vehicle's."""

import math

from gkcm.core.settings import require_within
from gkcm.drivers.events import Bearing, Tilt, Vector
from gkcm.drivers.modems.modem import ModemSettings
from gkcm.drivers.sensors.mounting import ZERO, body_from_sensor, require_angles, vehicle_attitude

BEARING_SIGMA_DEG = 2.0  # what a test of a small head shows; the makers give no figure


class UsblSettings(ModemSettings, frozen=True, kw_only=True):
    bearings: bool = True  # false leaves them unused
    mount_deg: Vector = ZERO  # the head's roll, pitch and clockwise yaw in the vehicle
    bearing_sigma_deg: float = BEARING_SIGMA_DEG

    def __post_init__(self) -> None:
        super().__post_init__()
        require_head(self.mount_deg, self.bearing_sigma_deg)

    @property
    def gives_bearings(self) -> bool:
        return self.bearings


def require_head(mount_deg: Vector, bearing_sigma_deg: float) -> None:
    require_angles("mount_deg", *mount_deg)
    require_within("bearing_sigma_deg", bearing_sigma_deg, 0.01, 30)


def direction_of(clockwise_rad: float, elevation_rad: float) -> Vector:
    """Forward, starboard and down, from an azimuth and an elevation that is positive upward."""
    level = math.cos(elevation_rad)
    return level * math.cos(clockwise_rad), level * math.sin(clockwise_rad), -math.sin(elevation_rad)


def bearing_of(
    in_head: Vector, sigma_rad: float, mount_deg: Vector, head_tilt: Tilt, *, is_level: bool = False
) -> Bearing:
    """From a direction along the head's own forward, starboard and down axes, and the tilt that it senses.

    A head that has no tilt sensor reports zeros, which therefore say nothing.
    """
    tilt = None
    if any(head_tilt):
        roll, pitch = map(math.degrees, head_tilt)
        tilt = vehicle_attitude((roll, pitch, 0.0), mount_deg)[:2]
    return Bearing(body_from_sensor(in_head, mount_deg), sigma_rad, tilt, is_level)
