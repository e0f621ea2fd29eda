"""Every driver, by the name that a `[devices.NAME]` table gives in its `driver` key."""

from typing import Any

from gkcm.drivers.base import DeviceSettings, Driver
from gkcm.drivers.micromodem import Micromodem, MicromodemSettings
from gkcm.drivers.waterlinked import WaterLinked, WaterLinkedSettings

# A union that msgspec tells apart by the `driver` key.
AnyDeviceSettings = MicromodemSettings | WaterLinkedSettings

DRIVERS: dict[str, type[Driver[Any]]] = {
    "micromodem": Micromodem,
    "waterlinked": WaterLinked,
}
SETTINGS: dict[str, type[DeviceSettings]] = {name: driver.settings_type for name, driver in DRIVERS.items()}


def make_driver(settings: DeviceSettings) -> Driver[Any]:
    return DRIVERS[settings.driver](settings)
