"""What every reader returns: the filter's inputs, in their order, and what else the file held."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gkcm.core.errors import InputError
from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.tools.logs.text import printable, quoted


class Input(NamedTuple):
    measurement: Odometry | Range | Any  # also a Fix, but only under `ReadOptions.fixes`
    id: int | None = None  # a range's index among the file's ranges


@dataclass
class Truth:
    """For scoring and plots. None of it reaches the filter."""

    track: list[tuple[float, float, float]] = field(default_factory=list)  # t, x, y
    beacons: dict[str, tuple[float, float]] = field(default_factory=dict)  # x, y


@dataclass
class Log:
    name: str
    format: str
    inputs: list[Input]
    truth: Truth | None = None
    notes: list[str] = field(default_factory=list)  # what was assumed, and what went unused
    paths: list[Path] = field(default_factory=list)  # every file that was read
    origin: Origin | None = None  # of x and y, if the log gave positions in latitude and longitude
    utc_offset_s: float | None = None  # UTC less the inputs' time, if the file ties another clock to it

    @cached_property
    def odometry(self) -> list[Odometry]:
        return [each for each, _ in self.inputs if isinstance(each, Odometry)]

    @cached_property
    def ranges(self) -> dict[int, Range]:
        """By id, in the order that the filter gets them. Ids skip the ranges that went unused."""
        return {id: each for each, id in self.inputs if id is not None and isinstance(each, Range)}

    @cached_property
    def fixes(self) -> list[Fix]:
        return [each for each, _ in self.inputs if isinstance(each, Fix)]


def in_time_order(
    odometry: Iterable[Odometry], ranges: Mapping[int, Range], fixes: Iterable[Fix] = ()
) -> list[Input]:
    """At one time the pose comes first, then the fix, then the ranges. A repeated pose or fix is given once.

    Ranges at one time go by beacon and length rather than by line, so that shuffling a file changes nothing.
    """

    def rank(each: tuple[int, Range]) -> tuple[int, str, float]:
        heard = each[1]
        return len(heard.beacon), heard.beacon, math.inf if math.isnan(heard.range_m) else heard.range_m

    poses = list(odometry)
    inputs = [
        *map(Input, dict.fromkeys(poses) if count_ties(poses) else poses),
        *map(Input, dict.fromkeys(fixes)),
    ]
    inputs += [Input(each, id) for id, each in sorted(ranges.items(), key=rank)]
    inputs.sort(key=attrgetter("measurement.t"))  # which keeps the order of those at one time
    return inputs


def count_ties(poses: Sequence[Odometry]) -> int:
    """How many have the time of another before them."""
    times = np.fromiter(map(attrgetter("t"), poses), float, len(poses))
    return len(times) - len(np.unique(times))


def pick_robot(log_name: str, robots: list[str], wanted: str | None) -> str:
    """The robot to filter, or "" in a log that names none."""
    if wanted is None and len(robots) > 1:
        raise InputError(f"{log_name} holds several robots ({listed(robots)}): pick one with --robot")
    if wanted is not None and wanted not in robots:
        raise InputError(f"{log_name} has no robot {quoted(wanted)}: it names {listed(robots) or 'none'}")
    return wanted or "".join(robots)


def counted(title: str, counts: Counter[str]) -> list[str]:
    """A note such as "unused: loop closures (3), priors (1)", or none if nothing was counted."""
    parts = [f"{what} ({count:,})" for what, count in counts.items() if count]
    return [f"{title}: {listed(parts)}"] if parts else []


def listed(names: Iterable[str], most: int = 12) -> str:
    names = [printable(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
