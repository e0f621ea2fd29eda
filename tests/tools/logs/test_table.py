import codecs
import math
import random
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import astuple, replace

from gkcm.core.measurements import Odometry, Range
from gkcm.core.settings import BeaconSettings, FilterSettings
from gkcm.onboard.config import AcousticsSettings, Config
from support.logs import HEADER, dive, measurements, said, table

ROWS = dive()
CLEAN = table(ROWS)
EXPECTED = measurements(ROWS)
START = datetime(2024, 3, 14, 12, 59, 55, tzinfo=UTC)


def comma(value):
    return str(value).replace(".", ",")


def changed(at, change, rows=ROWS):
    return [[*row[:at], None if row[at] is None else change(row[at]), *row[at + 1 :]] for row in rows]


def renamed(**names):
    return [names.get(name, name) for name in HEADER]


def assert_close(found, expected=EXPECTED):
    assert [astuple(each) for each in found] == [pytest.approx(astuple(each)) for each in expected]


SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "one byte of another encoding": CLEAN.encode().replace("ø".encode(), b"\xf8", 1),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no final line end": CLEAN.rstrip(),
    "zeros after a power cut": CLEAN + "\0" * 500,
    "tabs": table(ROWS, delimiter="\t"),
    "tabs and decimal commas": table(ROWS, delimiter="\t", cell=comma),
    "semicolons": table(ROWS, delimiter=";"),
    "semicolons and decimal commas": table(ROWS, delimiter=";", cell=comma),
    "decimal commas but for a column of text": table(changed(6, str), delimiter=";", cell=comma),
    "quoted decimal commas": table(ROWS, cell=lambda value: f'"{comma(value)}"'),
    "thousands": table(ROWS, cell=lambda value: f'"{value:,.4f}"'),
    "spaced thousands": table(ROWS, delimiter=";", cell=lambda value: comma(f"{value:_}").replace("_", " ")),
    "exponents": table(ROWS, cell=lambda value: f"{value:.8E}"),
    "padding": table(ROWS, delimiter=" , "),
    "a title": "Dive 7, 14 March 2024,,,,,,\nDepth and range log\n\n" + CLEAN,
    "Excel's sep line": "sep=;\n" + table(ROWS, delimiter=";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "comments": "# made by hand\n" + CLEAN.replace("\n", "\n# 99,1,2,3,4,a,5\n"),
    "a header as numpy writes it": "# " + CLEAN,
    "units in the header": table(
        ROWS, ["Time (s)", "X (m)", "Y [m]", "Yaw (rad)", "depth_m", "Beacon ID", "Range (m)"]
    ),
    "a row of units": table([["s", "m", "m", "rad", "m", "", "m"], *ROWS]),
    "a row of dashes": table([["-"] * 7, *ROWS]),
    "the header again": table([*ROWS[:5], HEADER, *ROWS[5:]]),
    "columns in another order": table([row[::-1] for row in ROWS], HEADER[::-1]),
    "an index column": table([[at, *row] for at, row in enumerate(ROWS)], ["", *HEADER]),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "short rows": CLEAN.replace(",,\n", "\n"),
    "NaN for blank": CLEAN.replace(",,\n", ",NaN,NaN\n"),
    "beacon numbers as pandas writes them": CLEAN.replace(",2,", ",2.0,"),
    "unsorted rows": table(random.Random(0).sample(ROWS, len(ROWS))),
    "ranges on rows of their own, above their poses": table(
        [[row[0], None, None, None, None, *row[5:]] for row in ROWS if row[5]] + [row[:5] for row in ROWS]
    ),
    "a pose repeated for its range": table([row[:5] for row in ROWS] + ROWS),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_saved_another_way_gives_the_clean_file_s_inputs(files, name):
    assert files.measurements(SAME[name]) == EXPECTED


@pytest.mark.parametrize(
    "spell",
    [
        datetime.isoformat,
        lambda when: when.strftime("%Y-%m-%d %H:%M:%S.000"),
        lambda when: when.strftime("%Y%m%dT%H%M%SZ"),
        lambda when: (when + timedelta(hours=2)).strftime("%Y-%m-%dT%H:%M:%S+02:00"),
        lambda when: when.strftime("%d.%m.%Y %H:%M:%S"),
        lambda when: when.strftime("%d/%m/%Y %H:%M:%S"),
        lambda when: when.strftime("%m/%d/%Y %I:%M:%S %p"),
        lambda when: when.strftime("%d-%b-%Y %H:%M:%S.%f"),
        lambda when: str(int(when.timestamp()) * 1000),
        lambda when: str(int(when.timestamp()) * 10**9),
    ],
)
def test_dates_become_unix_seconds(files, spell):
    found = files.measurements(table(changed(0, lambda t: spell(START + timedelta(seconds=t)))))
    assert found == [replace(each, t=each.t + START.timestamp()) for each in EXPECTED]


def test_a_date_in_either_order_needs_its_format(files):
    content = table(changed(0, lambda t: f"01/02/1970 00:00:{t:02.0f}"))
    assert files.refusal(content).startswith("log, line 2: the time '01/02/1970 00:00:00' is neither")
    assert files.measurements(content, columns=["t=t:%d/%m/%Y %H:%M:%S"])[0].t == 31 * 86_400


def test_a_date_column_carries_times_of_day_past_midnight(files):
    rows = [["2024-03-14", "23:59:59", 0, 0, 0, "a", 5], ["2024-03-15", "00:00:01", 1, 0, 0, "a", 5]]
    header = ["date", "time", "x", "y", "yaw", "beacon", "range"]
    first, second = files.read(table(rows, header)).odometry
    assert second.t - first.t == 2
    assert "line 3" in files.refusal(table([row[1:] for row in rows], header[1:]))


def test_ids_count_the_ranges_in_file_order(files):
    log = files.read(table(ROWS[::-1]))
    assert [log.ranges[id].t for id in range(8)] == [row[0] for row in ROWS[::-1] if row[5]]


def test_bad_ranges_are_passed_on_for_the_filter_to_reject(files):
    rows = [[0, 0, 0, 0, 0, "a", value] for value in ("nan", "inf", "-3", "0", "")]
    log = files.read(table(rows))
    assert [str(log.ranges[id].range_m) for id in sorted(log.ranges)] == ["nan", "inf", "-3.0", "0.0"]
    assert "beacons with a blank range, the first on line 6 (1)" in said(log)


def test_the_goats_export(files):
    header = [f"{name}_{at}" for name in ("insXYZ", "insRPY", "insVel", "iNav_GT") for at in (1, 2, 3)]
    header += [f"{name}_{at}" for name in ("filtered_ranges", "ranges") for at in (1, 2, 3, 4)]
    rows = [
        [1, 2, -3, 0.1, 0.2, 0.3, 9, 9, 9, 11, 12, -3, 7, 7, 7, 7, 100.5, "NaN", None, 400.5],
        [2, 3, -4, 0.1, 0.2, 0.4, 9, 9, 9, 12, 13, -4, 7, 7, 7, 7, "NaN", 200.5, "NaN", "NaN"],
    ]
    log = files.read(table(rows, header))
    assert log.odometry == [Odometry(0, 1, 2, 0.3, 3), Odometry(1, 2, 3, 0.4, 4)]
    assert log.ranges == {0: Range(0, "1", 100.5), 1: Range(0, "4", 400.5), 2: Range(1, "2", 200.5)}
    assert log.truth.track == [(0, 11, 12), (1, 12, 13)]
    assert "one row a second" in said(log)
    assert "'filtered_ranges_1'" in said(log)


@pytest.mark.parametrize(
    "headers", [("range_A", "range_B"), ("Range A (m)", "Range B (m)"), ("A_range", "B_range")]
)
def test_a_column_for_each_beacon(files, headers):
    log = files.read(table([[0, 0, 0, 0, 5.5, None], [1, 1, 0, 0, "nan", 7.5]], [*HEADER[:4], *headers]))
    assert log.ranges == {0: Range(0, "A", 5.5), 1: Range(1, "B", 7.5)}


POSES = table([row[:5] for row in ROWS], HEADER[:5])
HEARD = [[row[0], *row[5:]] for row in ROWS if row[5]]
RANGES = table(HEARD, ["time", "beacon", "range"], ";", comma)


def test_odometry_and_ranges_in_two_files_in_either_order(files):
    assert files.measurements(POSES, RANGES) == files.measurements(RANGES, POSES) == EXPECTED
    assert "give the file that has them as well" in files.refusal(POSES)


def test_two_files_on_different_clocks_are_refused(files):
    late = table(changed(0, lambda t: t + 1e6, HEARD), ["t", "beacon", "range"])
    assert "not on one clock" in files.refusal(POSES, late)


def test_a_column_can_be_given_for_one_file(files):
    bare = table(changed(0, lambda t: t * 1000, HEARD), [])
    columns = ["t=log2#1:ms", "beacon=log2#2", "range=log2#3"]
    assert files.measurements(POSES, bare, columns=columns) == EXPECTED
    assert "say in which file" in files.refusal(POSES, bare, columns=["t=1", "beacon=2", "range=3"])


def test_named_columns_and_units(files):
    rows = changed(0, lambda t: t * 1000)
    rows = changed(1, lambda x: x / 0.3048, rows)
    rows = changed(3, lambda yaw: (90 - math.degrees(yaw)) % 360, rows)
    rows = changed(6, lambda range_m: (2 * range_m / 1480 + 0.05) * 1000, rows)
    found = files.measurements(
        table(rows, ["Zeit", "Ost", "Nord", "Kurs", "Tiefe", "Bake", "Laufzeit"]),
        columns=[
            "t=Zeit:ms",
            "x=Ost:ft",
            "y=nord",
            "yaw=Kurs:compass",
            "depth=5",
            "beacon=Bake",
            "range=7:two-way-ms",
        ],
        turnaround_s=0.05,
        config=Config(acoustics=AcousticsSettings(sound_speed_mps=1480)),
    )
    assert_close(found)


def test_units_in_the_header_are_converted(files):
    rows = changed(6, lambda range_m: range_m / 1500, changed(3, lambda yaw: 90 - math.degrees(yaw)))
    assert_close(files.measurements(table(rows, renamed(yaw="Heading (°)", range="OWTT (s)"))))


@pytest.mark.parametrize("lon", [-70.0, 179.9995])
def test_latitude_and_longitude_become_metres_from_the_first_pose(files, lon):
    east_lon = math.remainder(lon + 0.001, 360)
    rows = [[0, 45, lon, 0, "a", 5], [100, 45.001, lon, 0, "a", 5], [200, 45, east_lon, 0, "a", 5]]
    log = files.read(table(rows, ["t", "Latitude", "Longitude", "yaw", "beacon", "range"]))
    # At 45 degrees on WGS 84, a degree is 111.132 km of latitude and 78.847 km of longitude.
    expected = [0, 0, 0, 111.132, 78.847, 0]
    assert [value for pose in log.odometry for value in (pose.x, pose.y)] == pytest.approx(expected, abs=2e-3)


def test_the_optional_columns(files):
    extra = {
        "var_xy": 2,
        "var_yaw": 3,
        "valid": "false",
        "epoch": 4,
        "sigma": 5,
        "source_x": 6,
        "source_y": 7,
    }
    found = files.measurements(table([[0, 1, 2, 3, 4, "a", 9, *extra.values()]], [*HEADER, *extra]))
    assert found == [Odometry(0, 1, 2, 3, 4, 2, 3, False, 4), Range(0, "a", 9, 5, 6, 7)]


def test_of_several_vehicles_one_is_picked(files):
    content = table([[*row, name] for row in ROWS for name in ("blue", "red")], [*HEADER, "vehicle"])
    assert "several robots (blue, red)" in files.refusal(content)
    log = files.read(content, robot="red")
    assert [each for each, _ in log.inputs] == EXPECTED
    assert list(log.ranges) == list(range(1, 16, 2))
    assert "rows of other robots (12)" in said(log)


def test_ranges_without_names_need_unlabelled(files):
    content = table([[*row[:5], row[6]] for row in ROWS], [*HEADER[:5], "range"])
    assert "--unlabelled" in files.refusal(content)
    assert len(files.read(content, config=Config(filter=FilterSettings(unlabelled=2))).ranges) == 8


def test_beacon_names_are_kept_as_they_are_meant(files):
    rows = [[name, 0, 0, 0, 0, 5] for name in ("#1", "9.0", "north", "North", "\u00e9", "e\u0301")]
    config = Config(beacons={"9.0": BeaconSettings(), "south": BeaconSettings()})
    log = files.read(table(rows, ["beacon", *HEADER[:4], "range"]), config=config)
    assert {each.beacon for each in log.ranges.values()} == {"#1", "9.0", "north", "North", "\u00e9"}
    assert "differ only in case, taken for different beacons: North, north" in said(log)
    assert "the log does not: south" in said(log)


def with_cell(row, column, value):
    rows = [list(each) for each in ROWS]
    rows[row][column] = value
    return table(rows)


TURNING = changed(0, lambda t: t * 4, dive(160)[::4][:8])
REFUSED = {
    "line 4: x is not a number: 'about 5'": with_cell(2, 1, "about 5"),
    "line 4: range is not a number: '1_0'": with_cell(2, 6, "1_0"),
    "line 4: the time is missing": with_cell(2, 0, ""),
    "line 4: the time is not a number: '#DIV/0!'": with_cell(2, 0, "#DIV/0!"),
    "line 4: the time '12:00:01' is a time of day, but the first": with_cell(2, 0, "12:00:01"),
    "line 4: the range has no beacon": with_cell(2, 5, ""),
    "line 4: a quotation mark is out of place": with_cell(2, 5, '"north'),
    "line 4: range is '1,234', but the column's decimal mark is '.'": with_cell(2, 6, '"1,234"'),
    "line 2: '1,234' is ambiguous": table([[0, 0, 0, 0, 0, "a", "1,234"]], delimiter="\t"),
    "line 2: '1.234' is ambiguous": table([[0, "0,5", 0, 0, 0, "a", "1.234"]], delimiter=";"),
    "line 2: 12 cells under 7 headers (decimal commas": table(ROWS, cell=comma).replace(",,\n", ",a,1\n"),
    "line 1: 'range' (column 7) and 'Range' (column 8) could both be range": table(ROWS, [*HEADER, "Range"]),
    "line 1: 'heading' does not say which way it turns": table(ROWS, renamed(yaw="heading")),
    "line 1: 'Range (s)' is a travel time, but of which kind": table(ROWS, renamed(range="Range (s)")),
    "line 1: 'Range (fathoms)' has the unit 'fathoms'": table(ROWS, renamed(range="Range (fathoms)")),
    "line 1: no y column": table(ROWS, renamed(y="why")),
    "line 1: no time column": table(ROWS, renamed(t="when")),
    "line 2: '1060.0' cannot be lat": table(ROWS, renamed(x="lat", y="lon")),
    "line 3: in seconds and metres the vehicle makes": table(changed(0, lambda t: 45_365 + t / 86_400)),
    "line 3: this pose has the time of line 2's": table(changed(0, lambda t: t // 60, TURNING)),
    "line 3: yaw steps from 90 to 99": table(changed(3, lambda yaw: round(math.degrees(yaw)), TURNING)),
    "line 2: yaw is 90, and follows the track only if read as degrees": table(
        changed(3, lambda yaw: round(math.degrees(yaw), 1))
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_file_and_line(files, cause):
    assert files.refusal(REFUSED[cause]).startswith(f"log, {cause}")


@pytest.mark.parametrize(("decimal", "range_m"), [(",", 1.234), (".", 1234)])
def test_the_decimal_mark_can_be_stated(files, decimal, range_m):
    content = table([[0, 0, 0, 0, 0, "a", "1,234"]], delimiter="\t")
    assert files.read(content, decimal=decimal).ranges[0].range_m == range_m


def test_an_unwrapped_yaw_is_radians(files):
    log = files.read(table(changed(3, lambda yaw: yaw + 3 * math.tau)))
    assert log.odometry[0].yaw == ROWS[0][3] + 3 * math.tau
    assert "read as radians" in said(log)
    assert files.read(table(changed(3, lambda yaw: yaw % math.tau + 3 * math.tau, dive(100)))).notes == []


def test_odd_units_that_could_be_right_are_remarked_on(files):
    assert "poses are 1,000 s apart" in said(files.read(table(changed(0, lambda t: t * 1000))))
    degrees = changed(2, lambda y: 41 + y * 1e-5, changed(1, lambda x: -70 + x * 1e-5))
    assert "if x and y are degrees" in said(files.read(table(degrees)))
    assert files.read(CLEAN).notes == []


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (["rnage=r"], "did you mean range?"),
        (["range"], "takes ROLE=HEADER"),
        (["range=range:parsec"], "not 'parsec'"),
        (["range=Distance"], "there is no column 'Distance'"),
        (["x=x", "y=x"], "gives 'x' as both x and y"),
    ],
)
def test_a_wrong_column_option_is_explained(files, columns, cause):
    assert cause in files.refusal(CLEAN, columns=columns)


def test_a_file_cut_at_any_byte_gives_only_inputs_of_the_whole_file(files):
    whole = table(dive(24), cell=lambda value: f"{value:.4f}").encode()
    expected = measurements(dive(24))
    for size in range(len(whole) - 130, len(whole)):
        found = files.measurements(whole[:size])
        assert found == expected[: len(found)]
        assert len(found) >= len(expected) - 6
