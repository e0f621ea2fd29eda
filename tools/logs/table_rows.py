"""The poses and ranges in one table's rows."""

import math
import re
import unicodedata
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

from gkcm.core.measurements import Odometry, Range
from gkcm.tools.logs.cells import Clock, Numbers, is_missing
from gkcm.tools.logs.columns import assign, header_key
from gkcm.tools.logs.log import UNNAMED, counted, listed
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.table import Table
from gkcm.tools.logs.text import quoted
from gkcm.tools.logs.units import ROLES, SECONDS, Choice, converter

_FLAGS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), False)
_PAIRS = (("x", "y"), ("lon", "lat"), ("source_x", "source_y"), ("source_lon", "source_lat"))
_LIMITS = {"lat": 90, "source_lat": 90, "lon": 360, "source_lon": 360, "epoch": 1e6}
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")  # pandas writes beacon 2 as 2.0 in a column that has blanks
_NOT_NEGATIVE = ("sigma", "source_sigma", "var_xy", "var_yaw")


class Row(NamedTuple):
    """Where the table has latitude and longitude, x is still the longitude and y the latitude."""

    line: int
    robot: str
    pose: Odometry | None
    ranges: list[Range]
    truth: tuple[float, float, float] | None


class RowReader:
    def __init__(self, table: Table, choices: Sequence[Choice], options: ReadOptions) -> None:
        self.table = table
        self.text = table.text
        self._absent = {choice.role for choice in choices if choice.header is None}
        self._unlabelled = bool(options.config.filter.unlabelled)
        try:
            self.columns, self.applied = assign(table.headers, table.units, choices)
        except ValueError as cause:
            raise self.text.error(table.header_line, cause) from None
        self._configured = options.config.beacons.keys()
        table.starts_with_name = "beacon" in self.columns and self.columns["beacon"].at == 0
        used = {column.at for column in self.columns.values()}
        self._unused = [header for at, header in enumerate(table.headers) if header and at not in used]
        self._beacon_roles = sorted(
            (role for role in self.columns if role.startswith("range.")),
            key=lambda role: self.columns[role].at,
        )
        self.has_poses = "x" in self.columns or "lon" in self.columns
        self.has_ranges = "range" in self.columns or bool(self._beacon_roles)
        self._convert = {role: converter(role, column.unit, options) for role, column in self.columns.items()}
        self._numbers = Numbers(options.decimal, commas_likely=table.delimiter == ";")
        time_unit = self.columns["t"].unit if "t" in self.columns else None
        self._clock = Clock(self._numbers, SECONDS.get(time_unit or "", time_unit))
        self._dropped: dict[str, list[int]] = defaultdict(list)
        self._line = 0
        self._cells: list[str] = []

    def missing(self, what: str, role: str, otherwise: str = "") -> Exception:
        headers = listed(map(quoted, filter(None, self.table.headers)))
        cause = f"no {what} column among {headers}: name it with --column {role}=HEADER{otherwise}"
        return self.text.error(self.table.header_line, cause)

    def check_columns(self, *, alone: bool) -> None:
        have = self.columns.keys() | self._absent
        for pair in _PAIRS:
            for role, partner in (pair, pair[::-1]):
                if role in self.columns and partner not in self.columns:
                    raise self.missing(partner, partner)
        if self.has_poses and "yaw" not in have:
            raise self.missing("yaw", "yaw", ", or do without by yaw=none")
        if "range" in self.columns and "beacon" not in have and not self._unlabelled:
            raise self.missing("beacon", "beacon", ", or give beacon=none for one beacon, or --unlabelled N")
        if "t" not in self.columns:
            # Rows can stand in for times only where no other column could be the time.
            goats = "x" in self.columns and header_key(self.columns["x"].header) == "insxyz1"
            if not alone or not ("t" in have or (self._beacon_roles and (goats or not self._unused))):
                raise self.missing("time", "t", ", or count a second a row by t=none" if alone else "")

    def read(self) -> list[Row]:
        rows: list[Row] = []
        last_column = len(self.table.headers) - 1
        watch_end = last_column in {
            column.at for role, column in self.columns.items() if ROLES.get(role, "m")
        }
        ends: deque[str] = deque(maxlen=1000)
        for line, cells in self.table.rows():
            self._line, self._cells = line, cells
            try:
                row = self._row(len(rows))
                if watch_end and cells[-1]:
                    self.text.check_last_value(line, cells[-1], ends)
                    ends.append(cells[-1])
                elif self.text.may_be_cut(line):
                    self.text.check_last_value(line, "", ())
                rows.append(row)
            except ValueError as cause:
                self.text.refuse(line, cause)
        if doubt := self._numbers.doubt():
            raise self.text.error(*doubt)
        return rows

    def notes(self) -> list[str]:
        notes = [self._clock.note] if self._clock.note else []
        if "t" not in self.columns:
            notes.append("no time column: taken as one row a second")
        if "z" in self.columns:
            notes.append(f"{quoted(self.columns['z'].header)} read as up, so depth is its negative")
        for role, column in self.columns.items():
            if column.unit and (column.unit.startswith("compass") or "-way-" in column.unit):
                notes.append(f"{quoted(column.header)} read as {role}, in the unit {column.unit}")
        dropped = Counter(
            {f"{why}, the first on line {lines[0]}": len(lines) for why, lines in self._dropped.items()}
        )
        notes += counted("passed over", self.table.skipped + dropped)
        notes += [f"unused columns: {listed(map(quoted, self._unused))}"] if self._unused else []
        return [f"{self.text.name}: {note}" for note in notes]

    def _cell(self, role: str) -> str:
        return self._cells[column.at] if (column := self.columns.get(role)) else ""

    def _value(self, role: str) -> float | None:
        """None if the table has no such column, or the cell is blank or NaN."""
        if not (column := self.columns.get(role)) or is_missing(cell := self._cells[column.at]):
            return None
        value = self._numbers.read(cell, column.header, self._line, finite=False)
        if not math.isfinite(value):
            return value if role.startswith("range") else None
        value = self._convert[role](value)
        if abs(value) > _LIMITS.get(role, math.inf) or (value < 0 and role in _NOT_NEGATIVE):
            raise ValueError(f"{quoted(cell)} cannot be {role} (--column {role}=none leaves the column out)")
        return value

    def _either(self, role: str, otherwise: str) -> float | None:
        return self._value(role if role in self.columns else otherwise)

    def _row(self, index: int) -> Row:
        t = float(index)
        if "t" in self.columns:
            time = self._cell("t")
            if ":" in time and len(time) < 20 and (date := self._cell("date")) and date not in time:
                time = f"{date} {time}"
            t = self._clock.read(time, self._line)
        pose = self._pose(t) if self.has_poses else None
        ranges = self._ranges(t) if self.has_ranges else []
        true_x, true_y = self._value("true_x"), self._value("true_y")
        truth = None if true_x is None or true_y is None else (t, true_x, true_y)
        if not (pose or ranges):
            self._dropped["rows with neither a whole pose nor a range"].append(self._line)
        return Row(self._line, self._cell("robot"), pose, ranges, truth)

    def _pose(self, t: float) -> Odometry | None:
        x, y = self._either("x", "lon"), self._either("y", "lat")
        yaw = self._value("yaw") if "yaw" in self.columns else 0.0
        if x is None or y is None or yaw is None:
            if x is not None or y is not None:
                self._dropped["poses with a blank or non-finite x, y or yaw"].append(self._line)
            return None
        depth = self._value("depth") if (z := self._value("z")) is None else 0.0 - z
        flag = self._cell("valid")
        if not is_missing(flag) and flag.lower() not in _FLAGS:
            raise ValueError(f"valid must be 1, 0, true or false, not {quoted(flag)}")
        valid, epoch = _FLAGS.get(flag.lower(), True), int(self._value("epoch") or 0)
        return Odometry(t, x, y, yaw, depth, self._value("var_xy"), self._value("var_yaw"), valid, epoch)

    def _ranges(self, t: float) -> list[Range]:
        heard = [
            (role.removeprefix("range."), range_m)
            for role in self._beacon_roles
            if (range_m := self._value(role)) is not None and not math.isnan(range_m)
        ]
        if "range" in self.columns and (named := self._named_range()):
            heard.append(named)
        if not heard:
            return []
        x, y = self._either("source_x", "source_lon"), self._either("source_y", "source_lat")
        if (x is None) != (y is None):
            raise ValueError("the source's position needs both of its coordinates")
        source = (x, y, self._value("source_depth"), self._value("source_sigma"))
        return [Range(t, beacon, range_m, self._value("sigma") or None, *source) for beacon, range_m in heard]

    def _named_range(self) -> tuple[str, float] | None:
        beacon, range_m = self._cell("beacon"), self._value("range")
        if range_m is None:
            if is_missing(beacon):
                return None
            if "nan" not in self._cell("range").lower():
                self._dropped["beacons with a blank range"].append(self._line)
                return None
            range_m = math.nan  # for the filter to reject
        if not beacon and "beacon" in self.columns and not self._unlabelled:
            raise ValueError("the range has no beacon: name it, or use --unlabelled N")
        if "\n" in beacon:
            raise ValueError("the beacon's name runs over several lines: a quotation mark is out of place")
        if beacon not in self._configured:
            whole = _WHOLE_NUMBER.fullmatch(beacon)
            beacon = whole[1] if whole else unicodedata.normalize("NFC", beacon)
        return beacon or UNNAMED, range_m
