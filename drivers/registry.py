"""Every driver, by the name that a `[devices.NAME]` table gives in its `driver` key."""

from typing import Any

from gkcm.drivers.base import DeviceSettings, Driver
from gkcm.drivers.delphis import Delphis
from gkcm.drivers.depth import DepthSensor
from gkcm.drivers.evologics import EvoLogics
from gkcm.drivers.heading import NmeaHeading, VectorNav
from gkcm.drivers.micromodem import Micromodem
from gkcm.drivers.pd6 import Pd6
from gkcm.drivers.phins import Phins
from gkcm.drivers.seatrac import SeaTrac
from gkcm.drivers.waterlinked import WaterLinked

DRIVERS: dict[str, type[Driver[Any]]] = {
    "micromodem": Micromodem,
    "seatrac": SeaTrac,
    "delphis": Delphis,
    "evologics": EvoLogics,
    "waterlinked": WaterLinked,
    "pd6": Pd6,
    "nmea_heading": NmeaHeading,
    "vectornav": VectorNav,
    "phins": Phins,
    "depth": DepthSensor,
}
SETTINGS: dict[str, type[DeviceSettings]] = {name: driver.settings_type for name, driver in DRIVERS.items()}


def make_driver(settings: DeviceSettings) -> Driver[Any]:
    return DRIVERS[settings.driver](settings)
