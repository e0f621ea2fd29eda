"""Numbers and times as spreadsheets write them. A cell that cannot be read raises ValueError with the cause.

The first cells of a column settle its habits. A later cell that breaks them is refused: it never changes how
an earlier one was read.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime

from gkcm.onboard.units import epoch_unit
from gkcm.tools.logs.text import number, quoted

_MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "-", "--"})
FLAGS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True)
FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), False)
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}([ '\u00a0\u202f\u2019]\d{3})+([.,]\d+)?")
_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PROOF = {  # in a column's cells, one to a line: one from which `Numbers.read` would learn the mark
    ".": re.compile(r"\.(?!...$)", re.MULTILINE),
    ",": re.compile(rf"^(?!{_EITHER.pattern}$).*,", re.MULTILINE),
}
_OTHER = {".": ",", ",": "."}
_ASK_DECIMAL = "say which is the decimal mark with --decimal point or --decimal comma"


def is_missing(cell: str) -> bool:
    return len(cell) < 5 and cell.lower() in _MISSING


class Numbers:
    """Reads one file's numbers. Each column has one decimal mark.

    Columns may differ, since a spreadsheet leaves alone one that it takes for text, as for holding NaN.
    """

    def __init__(self, decimal: str | None, *, commas_likely: bool) -> None:
        self._stated = decimal
        self._commas_likely = commas_likely
        self._marks: dict[str, str] = {}  # by column
        self._proven: set[str] = set()  # the columns with a cell that only their mark can explain
        self._first_doubts: dict[str, tuple[int, str]] = {}
        self._pointed: set[str] = set()  # the proven columns whose mark is a point, as Python's is

    def read(self, cell: str, what: str, line: int, *, finite: bool = True) -> float:
        """`what` names the column."""
        if what in self._pointed and cell.isascii() and "_" not in cell:
            try:
                value = float(cell)
                if not finite or math.isfinite(value):
                    return value
            except ValueError:
                pass
        is_settled = cell.isdigit() or (
            self._marks.get(what) == "." and (what in self._proven or cell[-4:-3] == ".")
        )
        if not is_settled or "," in cell or " " in cell or "'" in cell or not cell.isascii():
            plain = self._plain(cell.replace("\N{MINUS SIGN}", "-"), what, line)
            try:
                return number(plain, what, finite=finite)
            except ValueError:
                pass  # to be refused below, as it was written
        return number(cell, what, finite=finite)

    def read_all(self, cells: list[str], what: str) -> list[float] | None:
        """With NaN for no value. None unless every cell is a number in the column's settled habit."""
        joined, mark = "\n".join(cells), self._marks.get(what, ".")
        if not joined.isascii() or "_" in joined or _OTHER[mark] in joined:
            return None
        if mark in joined and (
            what not in self._marks
            or self._stated not in (None, mark)
            or (what not in self._proven and _PROOF[mark].search(joined))
        ):
            return None
        if mark == ",":
            cells = joined.replace(",", ".").split("\n")
        try:
            try:
                values = list(map(float, cells))
            except ValueError:
                values = [math.nan if is_missing(cell) else float(cell) for cell in cells]
        except ValueError:
            return None
        return None if math.inf in values or -math.inf in values else values

    def doubt(self) -> tuple[int, str] | None:
        """A line and a cause, if a column's every mark may as well have set off thousands."""
        marks = set(self._marks.values())
        if len(marks) < 2 and ("," not in marks or self._proven or self._commas_likely):
            return None
        for what, (line, cell) in self._first_doubts.items():
            if what not in self._proven:
                return line, f"{quoted(cell)} is ambiguous: {_ASK_DECIMAL}"
        return None

    def _plain(self, cell: str, what: str, line: int) -> str:
        if _SPACED_THOUSANDS.fullmatch(cell):
            cell = re.sub(r"[^-+.,\d]", "", cell)
        either = _EITHER.fullmatch(cell)
        mark = self._stated if either and self._stated else _decimal_mark(cell)
        if mark is None or not re.fullmatch(r"[-+.,\deE]+", cell):
            return cell
        if mark != self._marks.setdefault(what, mark):
            raise ValueError(
                f"{what} is {quoted(cell)}, but the column's decimal mark is {_OTHER[mark]!r}: "
                + (_ASK_DECIMAL if either and not self._stated else "use one mark throughout")
            )
        if either and not self._stated:
            self._first_doubts.setdefault(what, (line, cell))
        else:
            self._proven.add(what)
            if mark == ".":
                self._pointed.add(what)
        if _THOUSANDS[mark].fullmatch(cell):
            cell = cell.replace(_OTHER[mark], "")
        return cell.replace(mark, ".")


def _decimal_mark(cell: str) -> str | None:
    marks = [each for each in cell if each in ".,"]
    if len(marks) > 1:
        return next((mark for mark, form in _THOUSANDS.items() if form.fullmatch(cell)), None)
    return marks[0] if marks else None


_TIME_OF_DAY = re.compile(r"(\d\d?):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)[T _]+(?P<time>.+)")
_DOTTED = re.compile(r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}),? +(?P<time>.+)")
_LOCAL_DATE = re.compile(r"(\w+[-/ ]\w+[-/, ]+\d{4}),? +(\d\d?:\d\d:\d\d(?:[.,]\d{1,6})?) ?([AaPp][Mm])?")
_DATE_FORMS = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y")


def parse_date(cell: str) -> datetime:
    """ISO 8601, and the other spellings in which the day cannot be taken for the month."""
    if found := _YEAR_FIRST.fullmatch(cell) or _DOTTED.fullmatch(cell):
        time = re.sub(r"^(?=\d:)", "0", re.sub(r" ?(UTC|GMT)$", "Z", found["time"]))
        cell = f"{found['year']}-{found['month']:0>2}-{found['day']:0>2}T{time}"
    return datetime.fromisoformat(cell)


def unix_seconds(moment: datetime) -> float:
    """A date with no zone is taken as UTC, so that the result is the same on every computer."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


class Clock:
    """Reads one column of times as seconds. `unit` is a number of seconds, a strptime format, or None."""

    def __init__(self, numbers: Numbers, unit: float | str | None) -> None:
        self._numbers = numbers
        self._unit = unit
        self._kind = ""
        self._per_second = 1.0
        self._date_form = ""
        self._last_s = 0.0
        self.note = ""

    def read(self, cell: str, line: int) -> float:
        kind, t = self._parse(cell, line)
        if self._kind and kind != self._kind:
            raise ValueError(f"the time {quoted(cell)} is {kind}, but the first one is {self._kind}")
        if self._kind == "a time of day" and abs(t - self._last_s) > 12 * 3600:
            raise ValueError(f"the time {quoted(cell)} may be on another day: add a date column")
        self._kind, self._last_s = kind, t
        return t

    def read_all(self, cells: list[str]) -> list[float] | None:
        """With NaN for a blank. None unless all are numbers or ISO dates, of the first time's kind."""
        if self._kind == "a number":
            values = self._numbers.read_all(cells, "the time")
            is_in_seconds = self._unit in (None, 1.0) and self._per_second == 1
            return values if values is None or is_in_seconds else list(map(self._seconds, values))
        if not self._kind.endswith("a time zone") or any(cell[13:14] != ":" for cell in cells if cell):
            return None
        try:
            moments = [datetime.fromisoformat(cell) if cell else None for cell in cells]
        except ValueError:
            return None
        if {bool(each.tzinfo) for each in moments if each} != {"without" not in self._kind}:
            return None
        return [unix_seconds(each) if each else math.nan for each in moments]

    def _parse(self, cell: str, line: int) -> tuple[str, float]:
        if isinstance(self._unit, str):
            return "a date", unix_seconds(datetime.strptime(cell, self._unit))
        if not cell:
            raise ValueError("the time is missing")
        if ":" not in cell and not (cell[8:9] == "T" and cell[:8].isdigit()):
            return "a number", self._seconds(self._numbers.read(cell, "the time", line))
        if found := _TIME_OF_DAY.fullmatch(cell):
            seconds = float(found[3].replace(",", "."))
            return "a time of day", int(found[1]) * 3600 + int(found[2]) * 60 + seconds
        try:
            moment = parse_date(cell)
        except ValueError:
            moment = self._local_date(cell)
        return f"a date {'with' if moment.tzinfo else 'without'} a time zone", unix_seconds(moment)

    def _local_date(self, cell: str) -> datetime:
        """The first date settles the order of day and month, if only one order fits it."""
        if found := _LOCAL_DATE.fullmatch(cell):
            day, time = re.sub(r"[-/, ]+", " ", found[1]), found[2].replace(",", ".")
            time_form = ("%I:%M:%S" if found[3] else "%H:%M:%S") + (".%f" if "." in time else "")
            fits = {}
            for form in [self._date_form] if self._date_form else _DATE_FORMS:
                with suppress(ValueError):
                    fits[form] = datetime.strptime(
                        f"{day} {time} {found[3] or 'AM'}", f"{form} {time_form} %p"
                    )
            if len(fits) == 1:
                self._date_form, moment = fits.popitem()
                return moment
        raise ValueError(
            f"the time {quoted(cell)} is neither a number nor a date whose order is certain: "
            "give its format, as in --column 't=HEADER:%d/%m/%Y %H:%M:%S'"
        )

    def _seconds(self, value: float) -> float:
        if isinstance(self._unit, float):
            return value * self._unit if self._unit >= 1 else value / round(1 / self._unit)
        if not self._kind:
            self._per_second, name = epoch_unit(value)
            self.note = f"times read as {name} since 1970" if self._per_second != 1 else ""
        return value / self._per_second
