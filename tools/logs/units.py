"""`--column ROLE=[FILE#]HEADER[:UNIT]`, and a column's values in our units."""

import math
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from gkcm.core.errors import InputError
from gkcm.onboard.acoustics import Ranging
from gkcm.onboard.units import (
    ROLES,
    TRAVEL_TIMES,
    in_our_units,
    is_range,
    range_in_metres,
    split_unit,
    units_of,
)
from gkcm.tools.logs.degrees import from_ddmm
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.text import quoted


def limits(role: str) -> tuple[float, float]:
    """The least and the most that a role's value can be, in our units."""
    if role.startswith(("range", "azimuth")):  # the filter rejects a bad range, and a bad bearing is left out
        return -math.inf, math.inf
    most = {"lat": 90, "lon": 360, "epoch": 10**6}.get(role.rpartition("_")[2], math.inf)
    return 0 if role.endswith("sigma") or role.startswith("var_") else -most, most


class Choice(NamedTuple):
    """One `--column`."""

    role: str  # "range.NAME" for the column of one beacon
    header: str | None  # None for "there is no such column"
    unit: str | None
    file: str | None = None  # the one file that it is for


def parse_choice(argument: str, files: Sequence[Path]) -> Choice:
    role, _, header = (part.strip() for part in argument.partition("="))
    for spell in (str, attrgetter("name")):
        for file in files:
            if header.startswith(prefix := f"{spell(file)}#"):
                return _parse(role, header.removeprefix(prefix), argument)._replace(file=str(file))
    return _parse(role, header, argument)


def for_file(choices: Sequence[Choice], name: str) -> list[Choice]:
    return [choice for choice in choices if choice.file in (None, name)]


def _parse(role: str, header: str, argument: str) -> Choice:
    if not header:
        raise InputError(f"--column takes ROLE=HEADER or ROLE=HEADER:UNIT, not {quoted(argument)}")
    if units_of(role) is None:
        near = "".join(f" (did you mean {each}?)" for each in get_close_matches(role.lower(), ROLES, 1))
        raise InputError(f"--column: {quoted(role)} is no role{near}; the roles are {', '.join(ROLES)}")
    if header == "none":
        return Choice(role, None, None)
    if role == "t" and ":%" in header:
        header, _, form = header.partition(":%")
        return Choice(role, header, f"%{form}")
    try:
        return Choice(role, *split_unit(role, header))
    except InputError as cause:
        raise InputError(f"--column {role}: {cause}") from None


def column_option(role: str, header: str) -> str:
    return f"--column {role}={header}"


def ranging_of(options: ReadOptions) -> Ranging:
    return Ranging(options.config.acoustics.sound_speed_mps, options.config.beacons)


def converter(role: str, unit: str | None, options: ReadOptions) -> Callable[[float], float]:
    """From the column's unit to metres, to radians anticlockwise, or to degrees of the globe.

    With the role `range.NAME`, that beacon's turnaround is used.
    """
    if unit in TRAVEL_TIMES:
        beacon, ranging = role.partition(".")[2], ranging_of(options)
        return lambda value: range_in_metres(value, unit, beacon, ranging, options.turnaround_s)
    if role.endswith(("lat", "lon")) and not is_range(role):
        return from_ddmm if unit == "ddmm" else math.degrees if unit == "rad" else float
    return partial(in_our_units, unit=unit) if unit else float
