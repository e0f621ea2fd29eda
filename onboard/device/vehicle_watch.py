"""What a modem's daemon must know of the vehicle.

The last `inhibit` message and the depth decide whether it may ping, and the attitude levels its bearings. All
come by way of the filter, which is the only daemon that other programs send to. Its `health` repeats the last
`inhibit` every second, so a daemon that starts late misses nothing. While the filter is away the driver keeps
what it last knew: a dive must not lose its ranges to a restart.
"""

import math

from gkcm.core.measurements import Odometry
from gkcm.drivers.modems.modem import Modem, ModemSettings
from gkcm.onboard.acoustics import Attitudes
from gkcm.onboard.messages import Health
from gkcm.onboard.subscriber import Subscriber
from gkcm.onboard.transport.bus import BusSettings

PERIOD_S = 0.25  # the longest time between two updates

_MOST_AT_ONCE = 200  # messages, so that a flood of odometry cannot keep the daemon from its port


class VehicleWatch:
    def __init__(self, bus: BusSettings, modem: Modem[ModemSettings], attitudes: Attitudes) -> None:
        self._modem = modem
        self._attitudes = attitudes
        topics = ["health"] if modem.settings.min_depth_m is None else ["health", "odometry"]
        topics += ["odometry", "heading"] if modem.settings.gives_bearings else []
        self._subscriber = Subscriber(bus.output, topics, key_file=bus.key_file or None)

    def update(self) -> None:
        """Passes on what has arrived, without waiting."""
        for _ in range(_MOST_AT_ONCE):
            message = self._subscriber.receive(0)
            if message is None:
                return
            if isinstance(message, Health):
                self._modem.note_vehicle(message.inhibited, None)
                continue
            self._attitudes.add(message)
            if isinstance(message, Odometry) and message.depth is not None and math.isfinite(message.depth):
                self._modem.note_vehicle(None, message.depth)

    def close(self) -> None:
        self._subscriber.close()
