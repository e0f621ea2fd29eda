"""The bearings in a table's rows. None of their faults costs a range."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from msgspec.structs import replace

from gkcm.core.measurements import Range
from gkcm.onboard.units import azimuth_or_none, in_our_units
from gkcm.tools.logs.cells import FLAGS, Numbers, is_missing
from gkcm.tools.logs.columns import Column
from gkcm.tools.logs.text import quoted

AZIMUTH_ROLES = ("azimuth", "azimuth_sigma", "azimuth_valid")


class BearingColumns:
    def __init__(self, columns: Mapping[str, Column], numbers: Numbers) -> None:
        self._columns = {role: columns[role] for role in AZIMUTH_ROLES if role in columns}
        self._numbers = numbers
        self._read = 0
        self._wild_lines: list[int] = []

    def read(self, cells: Sequence[str], line: int) -> tuple[float | None, float | None]:
        """A row's azimuth and its sigma."""
        column, flag = self._columns.get("azimuth"), self._columns.get("azimuth_valid")
        if (
            not column
            or is_missing(cells[column.at])
            or (flag and not FLAGS.get(cells[flag.at].lower(), True))
        ):
            return None, None
        self._read += 1
        azimuth = azimuth_or_none(self._angle(cells, line, "azimuth", None))
        if azimuth is None:
            self._wild_lines.append(line)
            return None, None
        sigma = self._angle(cells, line, "azimuth_sigma", (column.unit or "").removeprefix("clockwise-"))
        return azimuth, sigma if 0 < sigma < math.inf else None

    def _angle(self, cells: Sequence[str], line: int, role: str, otherwise: str | None) -> float:
        """In the column's unit, or `otherwise` if it states none. NaN if there is no number."""
        with suppress(KeyError, ValueError):
            at, header, unit = self._columns[role]
            return in_our_units(self._numbers.read(cells[at], header, line, finite=False), unit or otherwise)
        return math.nan

    @property
    def _is_in_other_units(self) -> bool:
        """Degrees that are read as radians leave a few that look right."""
        return 2 * len(self._wild_lines) > self._read and not self._columns["azimuth"].unit

    def checked(self, ranges: dict[int, Range]) -> dict[int, Range]:
        """After the last row."""
        if not self._is_in_other_units:
            return ranges
        return {id: replace(each, azimuth_rad=None, azimuth_sigma_rad=None) for id, each in ranges.items()}

    def notes(self) -> list[str]:
        if not self._wild_lines:
            return []
        header = self._columns["azimuth"].header
        if self._is_in_other_units:
            return [
                f"{quoted(header)} is unused, since it is not in radians: add --column "
                f"'azimuth={header}:UNIT', with deg (anticlockwise from the bow) or clockwise-deg"
            ]
        first, count = self._wild_lines[0], len(self._wild_lines)
        return [f"azimuths that are no angle, left out of their ranges: {count:,}, the first on line {first}"]
