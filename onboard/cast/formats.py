"""Finds the columns and the rows in a cast's text, whichever program wrote it.

Every format is a preamble and then a table. They differ only in where the table begins and in how its
columns are named, and the first line tells which format it is, whatever the file is called.
"""

import csv
import logging
import math
import re
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from gkcm.core.errors import InputError

_SEA_BIRD_MISSING = -9.990e-29
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "-")
_COMMENT_MARKS = ("#", "%", "*", "//")
_DEPTH_THEN_SPEED = re.compile(r"\( *SoundVelocity|\[SVP_VERSION|FTP NEW")  # Kongsberg, CARIS and Hypack
_FEET = re.compile(r"\b(ft|feet|foot|fps|fathoms?|dep[sf]f|sv[cdw]f)\b")
_METRES = re.compile(r"\b(m|meters?|metres?|dep[sf]m)\b")
_OTHER_UNITS = re.compile(r"\b(psi|[kmh]?pa|bar|fahrenheit|f|kelvin|km|cm)\b")

_log = logging.getLogger(__name__)


class Quantity(Enum):
    """The value matches the beginning of a column's name, as a person or Sea-Bird's software writes it."""

    DEPTH = r"dep|z\b"
    PRESSURE = r"pres|pr([ds]?[me])?\b"
    SPEED = r"sound|speed|vel|sv|ssp?\b|sos\b|c\b"
    TEMPERATURE = r"temp|tv?\d+[cf]\b"
    SALINITY = r"p?sal"
    CONDUCTIVITY = r"cond|c\d"


class Line(NamedTuple):
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")


class Column(NamedTuple):
    place: int
    label: str  # in lower case, with its unit
    line: Line  # where it is named


Columns = dict[Quantity, Column]


class Sample(NamedTuple):
    line: Line
    values: dict[Quantity, float]  # depth or pressure, and the speed or what gives it


def read_samples(text: str) -> tuple[Columns, list[Sample]]:
    """The columns that a profile needs, and each row that has them all. An error names the line."""
    every = enumerate(re.split(r"\r*\n|\r", text), 1)
    lines = [Line(number, each) for number, each in every if each.strip(" \t\xa0,;\0\x1a")]
    if not lines:
        raise Line(1, "").error("the file is empty")
    if any(line.text.strip().upper() == "*END*" for line in lines):
        columns, body = _sea_bird(lines)
    elif _DEPTH_THEN_SPEED.match(lines[0].text.strip()):
        columns, body = _unnamed(lines[0]), _last_section(lines)
    else:
        columns, body = _table(lines)
    samples = list(_samples(columns, body))
    if len(samples) < 2:
        raise lines[-1].error("the file ends here, without two rows of plain numbers for depth and speed")
    return columns, samples


def _sea_bird(lines: list[Line]) -> tuple[Columns, list[Line]]:
    end = next(index for index, line in enumerate(lines) if line.text.strip().upper() == "*END*")
    names = ((re.match(r"\s*# name (\d+) = (.*)", line.text), line) for line in lines[:end])
    named = [Column(int(name[1]), _label(name[2]), line) for name, line in names if name]
    return _needed(named, lines[end]), lines[end + 1 :]


def _last_section(lines: list[Line]) -> list[Line]:
    """What follows the first line, or the last `Section` line of a CARIS file."""
    starts = [index for index, line in enumerate(lines) if line.text.lstrip().startswith("Section")] or [0]
    if len(starts) > 1:
        number = lines[starts[-1]].number
        _log.warning("the sound profile holds %d casts: using the last, from line %d", len(starts), number)
    return lines[starts[-1] + 1 :]


def _table(lines: list[Line]) -> tuple[Columns, list[Line]]:
    """A CastAway's file or a plain table. Without a header, its two columns are depth and speed."""
    first = next((index for index, line in enumerate(lines) if _is_row(line)), None)
    if first is None:
        return {}, []
    preamble, cells = lines[:first], _cells(lines[first].text)
    filled = [place for place, cell in enumerate(cells) if cell]
    header = next(filter(None, (_header(line, filled[-1] + 1) for line in reversed(preamble))), None)
    if header:
        columns = _needed(header, header[0].line)
        # A first row with a fault in it must not pass for more of the preamble.
        below = range(lines.index(header[0].line) + 1, first)
        first = next((index for index in below if _has_number(lines[index])), first)
        preamble = lines[:first]
    elif len(filled) == 2:
        columns = _unnamed(lines[first], *filled)
    else:
        raise lines[first].error(f"there are {len(filled)} columns, so a header must name Depth and Speed")
    if Quantity.DEPTH in columns and not _METRES.search(columns[Quantity.DEPTH].label):
        for line in preamble:  # a title or a row of units may give the unit instead
            _refuse_feet(_label(line.text), line)
    return columns, lines[first:]


def _is_row(line: Line) -> bool:
    """Whether numbers are most of it. A row may also hold a time or a station's name."""
    cells = [cell for cell in _cells(line.text) if cell]
    numbers = [_number(cell) is not None for cell in cells]
    if _is_comment(line) or len(cells) < 2:
        return False
    return numbers[0] if len(cells) == 2 else sum(numbers) >= max(2, len(cells) / 2)


def _has_number(line: Line) -> bool:
    return not _is_comment(line) and any(_number(cell) is not None for cell in _cells(line.text))


def _header(line: Line, width: int) -> list[Column] | None:
    """Its columns, if this line names those of a table so wide."""
    text = line.text.lstrip("#%*/ ")
    # Spaces may separate the names, so the spaces within a name are taken out first.
    joined = re.sub(r"(?i) +(?=[(\[]|of sound)|(?<=sound) +(?=speed|vel)|(?<=of) (?=sound)", "_", text)
    cells = _cells(joined)
    named = [Column(place, _label(cell), line) for place, cell in enumerate(cells)]
    found = [kind for kind in Quantity if any(re.match(kind.value, each.label) for each in named)]
    fits = len(cells) == width or (len(cells) > width and cells != joined.split())
    return named if fits and len(found) >= 2 else None


def _unnamed(line: Line, depth_place: int = 0, speed_place: int = 1) -> Columns:
    return {Quantity.DEPTH: Column(depth_place, "", line), Quantity.SPEED: Column(speed_place, "", line)}


def _needed(named: list[Column], header: Line) -> Columns:
    """Depth is preferred to pressure, and a measured speed to one that must be computed."""
    found: Columns = {}
    for column in sorted(named, key=lambda each: bool(_FEET.search(each.label))):
        for kind in Quantity:
            if re.match(kind.value, column.label):
                found.setdefault(kind, column)
    needed = [Quantity.DEPTH if Quantity.DEPTH in found else Quantity.PRESSURE]
    if Quantity.SPEED in found:
        needed += [Quantity.SPEED]
    else:
        needed += [
            Quantity.TEMPERATURE,
            Quantity.SALINITY if Quantity.SALINITY in found else Quantity.CONDUCTIVITY,
        ]
    if not found.keys() >= set(needed):
        raise header.error(
            "the columns must include depth or pressure, and either sound speed or temperature and salinity"
        )
    for kind in needed:
        _, label, line = found[kind]
        _refuse_feet(label, line)
        if kind is not Quantity.CONDUCTIVITY and _OTHER_UNITS.search(label):
            raise line.error(f"{label[:60]!r} must be in metres, decibars, degrees Celsius or m/s")
    return {kind: found[kind] for kind in needed}


def _refuse_feet(label: str, line: Line) -> None:
    if unit := _FEET.search(label):
        name = "fathoms" if "fathom" in unit[0] else "feet"
        raise line.error(f"the cast is in {name}: export it in metres and metres a second")


def _samples(columns: Columns, body: list[Line]) -> Iterator[Sample]:
    for line in body:
        if _is_comment(line):
            continue
        cells, values = _cells(line.text), {}
        for kind, column in columns.items():
            if column.place >= len(cells):
                raise line.error(f"the row ends before its {kind.name.lower()}")
            cell = cells[column.place]
            value = _number(cell)
            if value is None and cell.lower() not in _MISSING:
                raise line.error(f"the {kind.name.lower()} is not a plain number: {cell[:40]!r}")
            if value is not None and value != _SEA_BIRD_MISSING:
                values[kind] = value
        if len(values) == len(columns):
            yield Sample(line, values)


def _is_comment(line: Line) -> bool:
    return line.text.lstrip().startswith(_COMMENT_MARKS)


def _cells(text: str) -> list[str]:
    """A comma separates cells only if nothing else does. Otherwise it is a decimal mark."""
    text = text.strip("\0\x1a").replace("\0", " ")
    marks = ";\t|" if re.fullmatch(r"\s*[-\d,]*\d( +-?\d[\d,]*)+\s*", text) else ";\t|,"
    mark = next((each for each in marks if each in text.strip()), None)
    if mark is None:
        return text.split()
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=mark, skipinitialspace=True))]
    except csv.Error:
        return [text]


def _label(name: str) -> str:
    return name.replace("_", " ").strip().lower()


def _number(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None
