"""The columns of a table from `rostopic echo -p`, which are found as the same fields are in a bag."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace

from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import Range
from gkcm.onboard.acoustics import UNNAMED, Attitudes
from gkcm.onboard.ros.fields import RANGE_ROLES, Field, Named, Names
from gkcm.onboard.ros.poses import is_ned, standard_paths
from gkcm.onboard.ros.range_types import reader_for
from gkcm.onboard.ros.ranges import RangeReader
from gkcm.onboard.units import QUATERNION, is_range
from gkcm.tools.logs.bags.setup import bridge_of, range_options
from gkcm.tools.logs.cells import FLAGS
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.units import Choice

PREFIX = "field."  # of every header but the first, which is the time of receipt
_RECEIVED = ("%time", "time")  # the mark is gone where it was taken for a comment's
_RIVALS = ({"x", "y", "lat", "lon"}, {"z", "depth"}, {"yaw", "qx", "qy", "qz", "qw"})


def is_rostopic(headers: Sequence[str]) -> bool:
    return any(each in _RECEIVED for each in headers) and any(each.startswith(PREFIX) for each in headers)


def _fields(headers: Sequence[str]) -> list[Field]:
    """A flag is printed as a number, so only its name can tell it."""
    paths = [header.removeprefix(PREFIX) for header in headers if header.startswith(PREFIX)]
    flags = ("valid", "includes_range", "includes_usbl")
    return [Field(path, "bool" if path.endswith(flags) else "number", is_list=False) for path in paths]


def _names(headers: Sequence[str], stated: Sequence[Choice]) -> Names:
    return {
        each.role: Named(each.header and each.header.removeprefix(PREFIX), each.unit)
        for each in stated
        if each.header in (None, *headers) and each.role != "t" and each.role.partition(".")[0] in RANGE_ROLES
    }


def _reader(name: str, headers: Sequence[str], stated: Sequence[Choice], options: ReadOptions) -> RangeReader:
    fields = _fields(headers)
    how = range_options(_names(headers, stated), options, bridge_of(options), UNNAMED)
    try:
        return reader_for(fields)(fields, how)
    except InputError as cause:
        raise InputError(f"{name}: {cause}") from None


def known_ranges(
    name: str, headers: Sequence[str], stated: Sequence[Choice], options: ReadOptions
) -> Callable[[float, Sequence[str]], list[Range]] | None:
    """Reads a row at a time, if the table is of a well-known range message, which columns cannot describe."""
    is_by_number = any(is_range(each.role) and each.header not in headers for each in stated)
    if reader_for(_fields(headers)) is RangeReader or is_by_number:
        return None
    reader = _reader(name, headers, stated, options)

    def read(t: float, cells: Sequence[str]) -> list[Range]:
        try:
            heard = reader.read(_message(headers, cells))
        except TypeError:
            raise ValueError("a field that must be a number is not") from None
        return [Attitudes().with_bearing(replace(each, t=t), bearing) for each, bearing in heard]

    return read


def _message(headers: Sequence[str], cells: Sequence[str]) -> SimpleNamespace:
    message = SimpleNamespace()
    for header, cell in zip(headers, cells, strict=False):
        *parents, name = header.removeprefix(PREFIX).split(".")
        part = message
        for parent in parents:
            part = vars(part).setdefault(parent, SimpleNamespace())
        try:
            setattr(part, name, float(FLAGS.get(cell.lower(), cell)))
        except ValueError:
            setattr(part, name, cell)
    return message


def rostopic_choices(
    name: str, first_row: dict[str, str], stated: Sequence[Choice], options: ReadOptions
) -> list[Choice]:
    """What `stated` leaves open. `first_row` has the cells by their headers."""
    headers = list(first_row)
    stated = [each for each in stated if each.header is None or _is_among(each.header, first_row)]
    settled = {choice.role.partition(".")[0] for choice in stated}
    settled = settled.union(*(roles for roles in _RIVALS if roles & settled))

    found, fields = _pose(first_row), _fields(headers)
    of_range = reader_for(fields).find(fields, _names(headers, stated))
    if "range" not in settled and any(map(is_range, of_range)) and ("beacon" in of_range or not found):
        units = _reader(name, headers, stated, options).units
    else:
        units = {role: field.unit for role, field in of_range.items() if "range" in settled}
    found += [
        Choice(role, PREFIX + of_range[role].path, None if role == "beacon" else unit)
        for role, unit in units.items()
        if role not in ("t", "elevation") and not of_range[role].name.endswith("variance")
    ]
    if "elevation" in of_range:  # the azimuth is then the head's own, and is not level
        found = [*(each for each in found if each.role != "azimuth"), Choice("azimuth", None, None)]
    # A stamp that the publisher did not set is 0, but so is a simulation's first.
    receipt = next(each for each in _RECEIVED if each in first_row)
    stamp, received = first_row.get(f"{PREFIX}header.stamp", ""), first_row[receipt]
    is_stamped = stamp not in ("", "0") or (stamp and received.isdecimal() and int(received) < 10**10)
    header = f"{PREFIX}header.stamp" if is_stamped else receipt
    found.append(Choice("t", header, "ns" if first_row[header].isdecimal() else None))
    taken = {choice.header for choice in stated if choice.header}
    return [each for each in found if each.role.partition(".")[0] not in settled and each.header not in taken]


def _is_among(header: str, first_row: dict[str, str]) -> bool:
    return header.isdecimal() or header in _RECEIVED or header.lower() in map(str.lower, first_row)


def _pose(first_row: dict[str, str]) -> list[Choice]:
    if not (paths := standard_paths([field.path for field in _fields(list(first_row))])):
        return []
    is_down = is_ned(first_row.get(f"{PREFIX}header.frame_id", ""))
    roles = ("y", "x", "depth") if is_down else ("x", "y", "z")
    return [
        Choice(role, PREFIX + path, "ned" if is_down and role in QUATERNION else None)
        for role, path in zip((*roles, *QUATERNION), paths, strict=True)
    ]
