"""`gkcm replay --poses`: what the navigator would have published."""

from typing import BinaryIO

from msgspec.structs import replace

from gkcm.core.measurements import Odometry, Position
from gkcm.onboard.config import Config
from gkcm.onboard.messages import Estimate, encode
from gkcm.onboard.navigation.navigator import Navigator
from gkcm.tools.replay.satellite_track import as_received


class PoseWriter:
    def __init__(
        self, file: BinaryIO, config: Config, utc_offset_s: float | None, satellite_sigma_m: float | None
    ) -> None:
        self._file, self._navigator = file, Navigator(config.navigator)
        self._utc_offset_s, self._satellite_sigma_m = utc_offset_s, satellite_sigma_m

    def add(self, odometry: Odometry, position: Position | None) -> None:
        """The filter has just been given this odometry, and has this position."""
        if position and self._satellite_sigma_m:
            position = as_received(position, odometry, self._satellite_sigma_m)
        if estimate := Estimate.of(position, odometry, "replay"):
            pose = self._navigator.add_estimate(estimate)
            if self._utc_offset_s is not None:
                pose = replace(pose, utc_s=pose.t + self._utc_offset_s)
            self._file.write(encode(pose) + b"\n")
