"""One table, or odometry and ranges in several, as a Log."""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range
from gkcm.tools.logs.geodesy import east_north
from gkcm.tools.logs.log import Log, Truth, counted, in_time_order, listed, pick_robot
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.plausibility import Placed, check_track
from gkcm.tools.logs.table import Table
from gkcm.tools.logs.table_rows import RowReader
from gkcm.tools.logs.text import quoted
from gkcm.tools.logs.units import Choice, for_file


def read_tables(tables: Sequence[Table], choices: Sequence[Choice], options: ReadOptions) -> Log:
    name = ", ".join(table.text.name for table in tables)
    readers = [RowReader(table, for_file(choices, table.text.name), options) for table in tables]
    _check_columns(readers, choices)
    rows = {reader: reader.read() for reader in readers}
    robots = sorted({row.robot for each in rows.values() for row in each} - {""})
    robot = pick_robot(name, robots, options.robot)
    notes = [note for reader in readers for note in (*reader.text.notes, *reader.notes())]
    others = sum(row.robot not in ("", robot) for each in rows.values() for row in each)
    notes += counted("unused", Counter({"rows of other robots": others}))

    posed = [(row.pose, row, reader) for reader in readers for row in rows[reader] if row.pose]
    posed = sorted((each for each in posed if each[1].robot in ("", robot)), key=lambda each: each[0].t)
    odometry = [pose for pose, _, _ in posed]
    every_range = ((each, row) for reader in readers for row in rows[reader] for each in row.ranges)
    ranges = {id: each for id, (each, row) in enumerate(every_range) if row.robot in ("", robot)}
    if odometry and "lon" in posed[0][2].columns:
        origin = odometry[0]
        notes.append(
            f"x and y are metres east and north of latitude {origin.y:.7f}, longitude {origin.x:.7f}"
        )
        odometry = [_place_pose(pose, origin) for pose in odometry]
        ranges = {id: _place_source(each, origin) for id, each in ranges.items()}
    notes += check_track(
        [Placed(pose, row.line, reader) for pose, (_, row, reader) in zip(odometry, posed, strict=True)]
    )
    track = sorted(
        {row.truth for each in rows.values() for row in each if row.truth and row.robot in ("", robot)}
    )
    kind = "TSV" if tables[0].delimiter == "\t" else "CSV"
    return Log(name, kind, in_time_order(odometry, ranges), Truth(track) if track else None, notes)


def _check_columns(readers: list[RowReader], choices: Sequence[Choice]) -> None:
    for choice in choices:
        if not any(choice in reader.applied for reader in readers):
            headers = listed(quoted(header) for reader in readers for header in reader.table.headers)
            cause = (
                f"--column {choice.role}: there is no column {quoted(choice.header or '')}, only {headers}"
            )
            raise readers[0].text.error(readers[0].table.header_line, cause)
    second_file = ", or give the file that has them as well" if len(readers) == 1 else ""
    if not any(reader.has_poses for reader in readers):
        raise min(readers, key=lambda reader: reader.has_ranges).missing("x", "x", second_file)
    if not any(reader.has_ranges for reader in readers):
        raise min(readers, key=lambda reader: reader.has_poses).missing("range", "range", second_file)
    for reader in readers:
        if not (reader.has_poses or reader.has_ranges):
            raise reader.missing("x or range", "range")
        reader.check_columns(alone=len(readers) == 1)
    roles = {role for reader in readers for role in reader.columns}
    if roles & {"x", "source_x"} and roles & {"lon", "source_lon"}:
        names = ", ".join(reader.text.name for reader in readers)
        raise InputError(f"{names}: positions must be all in x and y, or all in latitude and longitude")


def _place_pose(pose: Odometry, origin: Odometry) -> Odometry:
    x, y = east_north(pose.x, pose.y, origin.x, origin.y)
    return replace(pose, x=x, y=y)


def _place_source(each: Range, origin: Odometry) -> Range:
    if each.source_x is None or each.source_y is None:
        return each
    x, y = east_north(each.source_x, each.source_y, origin.x, origin.y)
    return replace(each, source_x=x, source_y=y)
