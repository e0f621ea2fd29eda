"""What a user can say about a log where its content does not."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gkcm.onboard.config import Config, load_config


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    config: Config = field(default_factory=lambda: load_config(None))  # sound speed and devices
    robot: str | None = None
    columns: Sequence[str] = ()  # each ROLE=HEADER[:UNIT]
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    turnaround_s: float = 0.0  # of the beacons, taken off two-way travel times
    drivers: Sequence[str] = ()  # for serial text, where the configuration names no devices
