"""What a user can say about a log where its content does not."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from msgspec.structs import replace

from gkcm.onboard.config import Config


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    config: Config = field(default_factory=Config)
    robot: str | None = None
    columns: Sequence[str] = ()  # each ROLE=HEADER[:UNIT]
    topics: Sequence[str] = ()  # of a bag, each ROLE=TOPIC
    msg_paths: Sequence[Path | str] = ()  # .msg files, or folders of them, for a bag without definitions
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    turnaround_s: float = 0.0  # of the beacons, taken off two-way travel times
    session: str | None = None  # of a record that holds several
    fixes: bool = False  # put position fixes among the inputs; a loop over them must then expect a Fix
    recorded_settings: bool = True  # filter a record under its own settings rather than under `config`
    satellite_track: bool = False  # the poses are a satellite receiver's, and so need no heading


def with_unlabelled(config: Config, count: int | Literal["auto"]) -> Config:
    """The configuration that ignores beacon names, with room for the beacons asked for."""
    room = config.filter.max_beacons if count == "auto" else max(count, config.filter.max_beacons)
    return replace(config, filter=replace(config.filter, unlabelled=count, max_beacons=room))
