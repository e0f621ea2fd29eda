"""Which column of a table holds what, from its header and the user's `--column`s."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from gkcm.onboard.units import QUATERNION, ROLES, SECONDS, TRAVEL_WAYS, is_range, name_key, unit_named
from gkcm.tools.logs.text import quoted
from gkcm.tools.logs.units import Choice

# Beside the role's own name, which outranks these. Compared in lower case, without spaces and marks.
_ALIASES = {
    "t": "time timestamp stamp datetime utc timeutc utctime unixtime epochtime elapsed elapsedtime seconds",
    "x": "east easting posx positionx xpos navx xeast insxyz1",
    "y": "north northing posy positiony ypos navy ynorth insxyz2",
    "z": "insxyz3",
    "lat": "latitude",
    "lon": "longitude long lng",
    "yaw": "theta insrpy3",
    "depth": "navdepth vehicledepth",
    "robot": "vehicle vname",
    "beacon": "beaconid beaconname transponder transponderid landmark anchor anchorid",
    "range": "slantrange ranges rng",
    "sigma": "rangesigma",
    "fix_lat": "fixlatitude",
    "fix_lon": "fixlongitude fixlong",
    "true_x": "xtrue gtx xgt inavgt1",
    "true_y": "ytrue gty ygt inavgt2",
}
_ROLE_OF = {role.replace("_", ""): role for role in ROLES}
_ALIAS_OF = {alias: role for role, aliases in _ALIASES.items() for alias in aliases.split()}
_HEADINGS = {"heading", "hdg", "compass", "navheading", "compassheading", "trueheading"}

_BEACON_COLUMNS = (  # in order of preference
    re.compile(r"(?:ranges?|rng)(?:[ _.-]+to)?(?:[ _.-]+|(?=\d))(.+)", re.IGNORECASE),
    re.compile(r"(.+?)[ _.-]+range", re.IGNORECASE),
    re.compile(r"((?:[LBR]|beacon[ _]?)\d+)", re.IGNORECASE),
)
_NO_BEACON = re.compile(
    r"(?:^|[ _.-])(filtered|smoothed|predicted|true|truth|gt|sigma|std|stddev|sd|var|variance|err|error|"
    r"residual|rate|valid|ok|flag|status|quality|snr|time|age|count|min|max|mean|id|units?)(?:$|[ _.\d-])",
    re.IGNORECASE,
)
_UNITLESS_NOTES = {"", "-", "utc", "z", "iso", "iso 8601", "iso8601", "id", "text", "name", "hh:mm:ss"}


class Column(NamedTuple):
    at: int
    header: str
    unit: str | None


class _Label(NamedTuple):
    name: str  # the header without its unit
    key: str
    unit: str | None  # as ours if we know it, else as written


def _label(header: str, unit_below: str) -> _Label:
    """Takes the unit from "Range (m)", "range[m]", "range_m", "range / m", or else from a row of units."""
    name, unit = header.strip().removeprefix("field."), unit_below.strip("()[] ")
    if found := re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", name):
        name, unit = found[1].strip(), found[2].strip()
    elif (found := re.fullmatch(r"(.*[^ _/])[ _/]{1,3}([^ _/]+)", name)) and unit_named(found[2]):
        names_beacon = name_key(found[1]) in ("range", "ranges") and len(found[2]) == 1 and found[2] != "m"
        name, unit = (name, unit) if names_beacon else (found[1], found[2])  # "range_H" is not in hours
    return _Label(name, name_key(name), None if unit.lower() in _UNITLESS_NOTES else unit_named(unit) or unit)


def _role(label: _Label) -> str | None:
    if label.key in _HEADINGS:
        return "yaw"
    if label.key in TRAVEL_WAYS:
        return "range"
    return _ROLE_OF.get(label.key) or _ALIAS_OF.get(label.key)


def _beacon_columns(labels: dict[int, _Label]) -> list[tuple[str, int]]:
    for form in _BEACON_COLUMNS:
        names = [(form.fullmatch(label.name), at) for at, label in labels.items()]
        if found := [(name[1], at) for name, at in names if name and not _NO_BEACON.search(name[1])]:
            return found
    return []


def _chosen(choice: Choice, headers: Sequence[str]) -> list[int]:
    wanted = choice.header or ""
    for matches in (
        [at for at, header in enumerate(headers) if header == wanted],
        [0]
        if wanted.lstrip("#% ").lower() == headers[0].lower() != ""
        else [],  # with the header's comment mark
        [at for at, header in enumerate(headers) if header.lower() == wanted.lower()],
        [at for at, header in enumerate(headers) if _label(header, "").name.lower() == wanted.lower()],
    ):
        if matches and wanted:
            return matches
    return []


def recognised(headers: Sequence[str], choices: Sequence[Choice]) -> int:
    """How many columns these cells would name, if they were the header."""
    labels = {at: _label(header, "") for at, header in enumerate(headers) if 0 < len(header) < 200}
    named = {at for at, label in labels.items() if _role(label)} | {at for _, at in _beacon_columns(labels)}
    return len(named.union(*(_chosen(choice, headers) for choice in choices if not is_position(choice))))


def is_position(choice: Choice) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,6}", choice.header or ""))


def is_row_of_units(cells: Sequence[str]) -> bool:
    spellings = [cell.strip("()[]") for cell in cells]
    if any(re.match(r"[-+]?[.,]?\d", spelling) for spelling in spellings):
        return False
    return any(map(unit_named, spellings)) or set(spellings) <= {"", "-"}


def assign(
    headers: Sequence[str], units: Sequence[str], choices: Sequence[Choice]
) -> tuple[dict[str, Column], set[Choice]]:
    """The columns by role, and the choices that applied. Raises ValueError for what is ambiguous."""
    labels = {
        at: _label(header[:200], units[at] if at < len(units) else "") for at, header in enumerate(headers)
    }
    columns: dict[str, Column] = {}
    applied = {choice for choice in choices if choice.header is None}
    for choice in choices:
        if choice.role == "elevation":
            raise ValueError("--column elevation is for bags: a table's azimuth must be level")
        matches = _chosen(choice, headers)
        if not matches and is_position(choice) and 1 <= int(choice.header or 0) <= len(headers):
            matches = [int(choice.header or 0) - 1]
        if len(matches) > 1 or (matches and choice.role in columns):
            raise ValueError(f"--column {choice.role} fits more than one column: give one, by its number")
        for at in matches:
            if rival := next((role for role, column in columns.items() if column.at == at), None):
                raise ValueError(f"--column gives {quoted(headers[at])} as both {rival} and {choice.role}")
            columns[choice.role] = Column(
                at, headers[at], choice.unit or _unit(choice.role, headers[at], labels[at])
            )
            applied.add(choice)

    settled = {choice.role.partition(".")[0] for choice in applied}
    taken = {column.at for column in columns.values()}
    free = {at: label for at, label in labels.items() if at not in taken}
    candidates = defaultdict(list)
    for at, label in free.items():
        if (role := _role(label)) and role not in settled:
            candidates[role].append(at)
    if "range" not in settled and "range" not in candidates and "beacon" not in (*candidates, *columns):
        for name, at in _beacon_columns(free):
            candidates[f"range.{name}"].append(at)
    if "date" in candidates and "t" not in (*settled, *candidates):
        candidates["t"] = candidates.pop("date")
    _drop_alternatives(candidates, columns, settled)
    for role, places in candidates.items():
        best = [at for at in places if labels[at].key in _ROLE_OF] or places
        if len(best) > 1:
            raise ValueError(
                f"{quoted(headers[best[0]])} (column {best[0] + 1}) and {quoted(headers[best[1]])} "
                f"(column {best[1] + 1}) could both be {role}: pick one, as in --column {role}={best[0] + 1}"
            )
        columns[role] = Column(best[0], headers[best[0]], _unit(role, headers[best[0]], labels[best[0]]))
    return columns, applied


def _drop_alternatives(
    candidates: dict[str, list[int]], chosen: dict[str, Column], settled: set[str]
) -> None:
    """Of two ways to give one thing, keep the one that the user chose, or else the first."""
    for first, second in (
        ({"x", "y"}, {"lat", "lon"}),
        ({"source_x", "source_y"}, {"source_lat", "source_lon"}),
        ({"fix_lat", "fix_lon"}, {"fix_x", "fix_y"}),
        ({"depth"}, {"z"}),
        ({"yaw"}, set(QUATERNION)),
    ):
        if second & chosen.keys():
            unwanted = first
        else:
            is_given = first <= candidates.keys() | chosen.keys() or first & settled & {"depth", "yaw"}
            unwanted = second if is_given else set()
        for role in unwanted:
            candidates.pop(role, None)


def _unit(role: str, header: str, label: _Label) -> str | None:
    units = ROLES[role.partition(".")[0]]

    def ask(doubt: str, *options: str) -> ValueError:
        return ValueError(
            f"{quoted(header)} {doubt}: add --column '{role}={header}:UNIT', with {' or '.join(options)}"
        )

    if role == "yaw" and label.key in _HEADINGS and label.unit not in ("compass", "compass-rad"):
        if label.unit == "deg" or (label.key == "navheading" and not label.unit):
            return "compass"
        raise ask("does not say which way it turns, or in what", "compass (degrees from north)", "deg", "rad")
    if is_range(role) and (label.key in TRAVEL_WAYS or label.unit in SECONDS):
        if (unit := f"{TRAVEL_WAYS.get(label.key)}-way-{label.unit}") in units:
            return unit
        raise ask("is a travel time, but of which kind", "one-way-s", "two-way-s", "the same in ms or us")
    if units and label.unit and label.unit not in units:
        raise ask(f"has the unit {quoted(label.unit)}, which is none for {role}", *units)
    return label.unit if units else None
