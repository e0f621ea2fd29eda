"""The poses, ranges and fixes in one table's rows."""

import math
import re
import unicodedata
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.onboard.acoustics import UNNAMED
from gkcm.onboard.units import QUATERNION, ROLES, SECONDS, name_key, yaw_of
from gkcm.tools.logs.cells import FLAGS, Clock, Numbers, is_missing
from gkcm.tools.logs.columns import assign
from gkcm.tools.logs.degrees import read_angle
from gkcm.tools.logs.log import counted, listed
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.plain_rows import read_plain
from gkcm.tools.logs.rostopic import is_rostopic, known_ranges, rostopic_choices
from gkcm.tools.logs.table import BLOCK_LINES, Block, Table
from gkcm.tools.logs.table_bearings import AZIMUTH_ROLES, BearingColumns
from gkcm.tools.logs.text import quoted
from gkcm.tools.logs.units import Choice, converter, limits

_PAIRS = [(f"{of}{a}", f"{of}{b}") for of in ("", "source_", "fix_") for a, b in (("x", "y"), ("lon", "lat"))]
_NO_FIXES = [Choice(role, None, None) for role in ROLES if role.startswith("fix_")]
_NOT_NUMBERS = ("t", "date", "valid", "robot", "beacon", "range_valid", *AZIMUTH_ROLES)
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")  # pandas writes beacon 2 as 2.0 in a column that has blanks
_WITH_EXPONENT = re.compile(r"\d\.\d+[eE]\+0\d")  # and numpy as 2.000e+00

_Values = dict[str, float | None]  # one row's numbers, by role
_Row = tuple[Odometry | None, list[Range], Fix | None, tuple[float, float, float] | None]  # the last is truth


@dataclass
class Rows:
    """One robot's. In a table of latitudes and longitudes, x is still the longitude and y the latitude."""

    count: int = 0
    poses: list[Odometry] = field(default_factory=list)
    pose_lines: "array[int]" = field(default_factory=lambda: array("l"))
    ranges: dict[int, Range] = field(default_factory=dict)  # by id
    fixes: list[Fix] = field(default_factory=list)
    truth: list[tuple[float, float, float]] = field(default_factory=list)


class RowReader:
    def __init__(self, table: Table, choices: Sequence[Choice], options: ReadOptions) -> None:
        self.table = table
        self.text = table.text
        choices = [*choices, *([] if options.fixes else _NO_FIXES)]
        self._options, self._known_ranges = options, None
        if is_rostopic(table.headers):
            first_row = dict(zip_longest(table.headers, table.first_row[: len(table.headers)], fillvalue=""))
            self._known_ranges = known_ranges(self.text.name, table.headers, choices, options)
            choices += rostopic_choices(self.text.name, first_row, choices, options)
        self._absent = {choice.role for choice in choices if choice.header is None}
        self._is_satellite_track = options.satellite_track
        self._unlabelled = bool(options.config.filter.unlabelled)
        try:
            self.columns, self.applied = assign(table.headers, table.units, choices)
        except ValueError as cause:
            raise self.text.error(table.header_line, cause) from None
        self._configured = options.config.beacons.keys()
        table.starts_with_name = "beacon" in self.columns and self.columns["beacon"].at == 0
        used = {column.at for column in self.columns.values()}
        self._letters = {  # the columns that hold the hemisphere of the one before
            role: column.at + 1
            for role, column in self.columns.items()
            if "ddmm" in ROLES.get(role, ())
            and column.at + 1 not in used
            and table.has_hemispheres(column.at + 1)
        }
        used |= set(self._letters.values())
        self._unused = [header for at, header in enumerate(table.headers) if header and at not in used]
        self._beacon_roles = sorted(
            (role for role in self.columns if role.startswith("range.")),
            key=lambda role: self.columns[role].at,
        )
        self.has_poses = "x" in self.columns or "lon" in self.columns
        self.has_ranges = "range" in self.columns or bool(self._beacon_roles)
        self.has_fixes = "fix_x" in self.columns or "fix_lon" in self.columns
        self._has_quaternion = {"qz", "qw"} <= self.columns.keys()
        self.has_only_degrees = {"lat", "lon"} <= self.columns.keys() and not (
            self.has_ranges
            or self.has_fixes
            or self._has_quaternion
            or "yaw" in self.columns.keys() | self._absent
        )
        self._numbers = Numbers(options.decimal, commas_likely=table.delimiter == ";")
        self._converters = {
            role: converter(
                role, None if role == "range" else column.unit, options
            )  # once its beacon is known
            for role, column in self.columns.items()
            if role not in _NOT_NUMBERS
        }
        self._bearings = BearingColumns(self.columns, self._numbers)
        self._readers = [(role, self.columns[role].at, self._reader(role)) for role in self._converters]
        time_unit = self.columns["t"].unit if "t" in self.columns else None
        self._clock = Clock(self._numbers, SECONDS.get(time_unit or "", time_unit))
        self._dropped: dict[str, list[int]] = defaultdict(list)
        self._robots: dict[str, Rows] = defaultdict(Rows)
        self._ends: deque[str] = deque(maxlen=1000)  # the latest cells of the last column
        self._line = 0
        self._cells: list[str] = []
        self._row_count = self._next_id = 0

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
        is_receivers = self._is_satellite_track or ("lon" in self.columns and is_rostopic(self.table.headers))
        if self.has_poses and "yaw" not in have and not (self._has_quaternion or is_receivers):
            raise self.missing("yaw", "yaw", ", or do without by yaw=none")
        if "range" in self.columns and "beacon" not in have and not self._unlabelled:
            raise self.missing("beacon", "beacon", ", or give beacon=none for one beacon, or --unlabelled N")
        if "t" not in self.columns:
            # Rows can stand in for times only where no other column could be the time.
            goats = "x" in self.columns and name_key(self.columns["x"].header) == "insxyz1"
            if not alone or not ("t" in have or (self._beacon_roles and (goats or not self._unused))):
                raise self.missing("time", "t", ", or count a second a row by t=none" if alone else "")

    def read(self, first_id: int) -> dict[str, Rows]:
        """By robot, which is "" for the rows that name none. The ranges are numbered from `first_id`."""
        self._next_id = first_id
        for block in self.table.blocks():
            if not self._read_by_column(block):
                self._read_by_row(block)
        if doubt := self._numbers.doubt():
            raise self.text.error(*doubt)
        for rows in self._robots.values():
            rows.ranges = self._bearings.checked(rows.ranges)
        return {robot: rows for robot, rows in self._robots.items() if rows.count}

    def _read_by_column(self, block: Block) -> bool:
        first_line = block.lines[0][0]
        # The last rows are needed one by one, to tell whether the file was cut.
        if (
            not self.has_poses
            or "t" not in self.columns
            or self._letters
            or len(self.text.lines) < first_line + 2 * BLOCK_LINES
        ):
            return False
        cells = self.table.cells_by_column(block)
        plain = cells and read_plain(cells, self.columns, self._converters, self._numbers, self._clock)
        if not plain or len(plain.others) > BLOCK_LINES * 0.9:
            return False
        rows, start = self._robots[plain.robot], 0
        for stop in (*plain.others, BLOCK_LINES):
            rows.count += stop - start
            rows.poses += plain.poses[start:stop]
            rows.truth += plain.truth[start:stop]
            rows.pose_lines.extend(range(first_line + start, first_line + stop))
            start = stop + 1
            self._read_by_row(Block(block.lines[stop:start]))
        return True

    def _read_by_row(self, block: Block) -> None:
        for line, cells in self.table.rows(block):
            self._line, self._cells = line, cells
            try:
                row = self._row()
                if self.text.may_be_cut(line):
                    self.text.check_last_value(line, cells[-1] if self._ends_in_number() else "", self._ends)
                elif cells[-1]:
                    self._ends.append(cells[-1])
                self._keep(row, self._robots[self._cell("robot")])
            except ValueError as cause:
                self.text.refuse(line, cause)

    def _ends_in_number(self) -> bool:
        last = len(self.table.headers) - 1
        return any(column.at == last and ROLES.get(role, "m") for role, column in self.columns.items())

    def notes(self) -> list[str]:
        notes = [self._clock.note] if self._clock.note else []
        if "t" not in self.columns:
            notes.append("no time column: taken as one row a second")
        if self.has_poses and not (self._has_quaternion or "yaw" in self.columns.keys() | self._absent):
            notes.append("no orientation: yaw is taken as 0")
        if "z" in self.columns:
            notes.append(f"{quoted(self.columns['z'].header)} read as up, so depth is its negative")
        for role, column in self.columns.items():
            if column.unit and (column.unit.startswith(("compass", "clockwise")) or "-way-" in column.unit):
                notes.append(f"{quoted(column.header)} read as {role}, in the unit {column.unit}")
        notes += self._bearings.notes()
        dropped = Counter(
            {f"{why}, the first on line {lines[0]}": len(lines) for why, lines in self._dropped.items()}
        )
        notes += counted("passed over", self.table.skipped + dropped)
        notes += [f"unused columns: {listed(map(quoted, self._unused))}"] if self._unused else []
        return [f"{self.text.name}: {note}" for note in notes]

    def _cell(self, role: str) -> str:
        return self._cells[column.at] if (column := self.columns.get(role)) else ""

    def _reader(self, role: str) -> Callable[[str], float | None]:
        """Reads a column's cells in our units. One that holds no value gives None."""
        header = self.columns[role].header
        convert, read_number = self._converters[role], self._numbers.read
        least, most = limits(role)
        is_range, axis, letter_at = role.startswith("range"), role[-3:], self._letters.get(role)
        is_angle = "ddmm" in ROLES.get(role, ())

        def read(cell: str) -> float | None:
            if len(cell) < 5 and is_missing(cell):
                return None
            if letter_at and cell[0] != "-" and not is_missing(letter := self._cells[letter_at]):
                cell = f"{cell} {letter}"
            if not is_angle or (value := read_angle(cell, axis)) is None:
                value = read_number(cell, header, self._line, finite=False)
                if not math.isfinite(value):
                    return value if is_range else None
                value = convert(value)
            if not least <= value <= most:
                hint = f", and {role}=HEADER:ddmm reads degrees and minutes run together" * is_angle
                raise ValueError(
                    f"{quoted(cell)} cannot be {role} (--column {role}=none leaves it out{hint})"
                )
            return value

        return read

    def _row(self) -> _Row:
        t, cells = self._time(), self._cells
        values = {role: read(cell) for role, at, read in self._readers if (cell := cells[at])}
        true_x, true_y = values.get("true_x"), values.get("true_y")
        return (
            self._pose(t, values) if self.has_poses else None,
            self._ranges(t, values) if self.has_ranges else [],
            self._fix(t, values) if self.has_fixes else None,
            None if true_x is None or true_y is None else (t, true_x, true_y),
        )

    def _keep(self, row: _Row, rows: Rows) -> None:
        pose, ranges, fix, truth = row
        self._row_count += 1
        rows.count += 1
        if pose:
            rows.poses.append(pose)
            rows.pose_lines.append(self._line)
        for heard in ranges:
            rows.ranges[self._next_id] = heard
            self._next_id += 1
        if fix:
            rows.fixes.append(fix)
        if truth:
            rows.truth.append(truth)
        if not (pose or ranges or fix):
            self._dropped["rows with neither a whole pose nor a range"].append(self._line)

    def _time(self) -> float:
        if not (column := self.columns.get("t")):
            return float(self._row_count)
        time = self._cells[column.at]
        if ":" in time and len(time) < 20 and (date := self._cell("date")) and date not in time:
            time = f"{date} {time}"
        return self._clock.read(time, self._line)

    def _pose(self, t: float, values: _Values) -> Odometry | None:
        get, columns = values.get, self.columns
        x, y = (get("x"), get("y")) if "x" in columns else (get("lon"), get("lat"))
        yaw = get("yaw") if "yaw" in columns else self._yaw(values) if self._has_quaternion else 0.0
        if x is None or y is None or yaw is None:
            if x is not None or y is not None:
                self._dropped["poses with a blank or non-finite x, y or yaw"].append(self._line)
            return None
        depth = get("depth") if (z := get("z")) is None else 0.0 - z
        valid = self._flag("valid") if "valid" in columns else True
        return Odometry(t, x, y, yaw, depth, get("var_xy"), get("var_yaw"), valid, int(get("epoch") or 0))

    def _yaw(self, values: _Values) -> float | None:
        parts = [values.get(role) if role in self.columns else 0.0 for role in QUATERNION]
        known = [part for part in parts if part is not None]
        return yaw_of(*known, is_ned=self.columns["qw"].unit == "ned") if len(known) == 4 else None

    def _flag(self, role: str) -> bool:
        flag = self._cell(role)
        if not is_missing(flag) and flag.lower() not in FLAGS:
            raise ValueError(f"{role} must be 1, 0, true or false, not {quoted(flag)}")
        return FLAGS.get(flag.lower(), True)

    def _fix(self, t: float, values: _Values) -> Fix | None:
        lat, lon, x, y = map(values.get, ("fix_lat", "fix_lon", "fix_x", "fix_y"))
        if None not in (lat, lon) or None not in (x, y):
            if lat == lon == 0:  # what loggers write while the receiver has no fix
                self._dropped["fixes at latitude and longitude 0"].append(self._line)
                return None
            return Fix(t, lat, lon, x, y, values.get("fix_sigma") or None)
        if (lat, lon, x, y) != (None,) * 4:
            self._dropped["fixes with one coordinate"].append(self._line)
        return None

    def _ranges(self, t: float, values: _Values) -> list[Range]:
        if self._known_ranges:
            return self._known_ranges(t, self._cells)
        get, heard = values.get, []
        for role in self._beacon_roles:
            if (range_m := get(role)) is not None and not math.isnan(range_m):
                heard.append((role.removeprefix("range."), range_m))
        if "range" in self.columns and (named := self._named_range(get("range"))):
            heard.append(named)
        if not heard:
            return []
        if not self._flag("range_valid"):
            self._dropped["ranges that are marked as not valid"].append(self._line)
            return []
        x, y = get("source_x", get("source_lon")), get("source_y", get("source_lat"))
        if (x is None) != (y is None):
            raise ValueError("the source's position needs both of its coordinates")
        source = (x, y, get("source_depth"), get("source_sigma"))
        bearing = self._bearings.read(self._cells, self._line) if len(heard) == 1 else (None, None)
        return [
            Range(t, beacon, range_m, get("sigma") or None, *source, *bearing) for beacon, range_m in heard
        ]

    def _named_range(self, range_m: float | None) -> tuple[str, float] | None:
        beacon = self._cell("beacon")
        if range_m is None:
            if not beacon or is_missing(beacon):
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
            beacon = repr(float(beacon)) if _WITH_EXPONENT.fullmatch(beacon) else beacon
            whole = _WHOLE_NUMBER.fullmatch(beacon)
            beacon = whole[1] if whole else unicodedata.normalize("NFC", beacon)
        return beacon or UNNAMED, converter(f"range.{beacon}", self.columns["range"].unit, self._options)(
            range_m
        )
