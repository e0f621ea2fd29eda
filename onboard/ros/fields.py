"""Finds a message's fields by their names, since ROS has no standard message for a range.

A message is anything with its fields as attributes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gkcm.onboard.units import METRES, TRAVEL_WAYS, is_range, name_key, unit_named

# The usual names for each role of a range, the likeliest first, as `name_key` gives them and without a unit.
_USUAL = {
    "range": f"range slantrange ranges distance dist distances {' '.join(TRAVEL_WAYS)}",
    "beacon": (
        "beacon beaconid beaconname beaconids transponderid transponder anchorid landmarkid remoteid "
        "remoteaddress src srcid source sourceid sourceaddress targetid id ids address"
    ),
    "t": "stamp timestamp time t",
    "range_valid": "rangevalid includesrange valid isvalid",
    "sigma": "sigma rangesigma rangestd stddev variance rangevariance",
    "azimuth": "azimuth",
    "elevation": "elevation",
    "azimuth_sigma": "azimuthsigma azimuthstd azimuthvariance",
    "azimuth_valid": "azimuthvalid usblvalid includesusbl",
    "source_x": "sourcex",
    "source_y": "sourcey",
    "source_depth": "sourcedepth",
    "source_sigma": "sourcesigma",
}
RANGE_ROLES = tuple(_USUAL)
_DESTINATIONS = ("dest", "destid", "dst", "dstid", "destination", "destinationid", "destinationaddress")
_UNITS_IN_NAMES = (*METRES, "s", "ms", "us", "ns", "deg", "rad")


class Named(NamedTuple):
    """The field that the user gives for a role."""

    path: str | None  # None for "there is no such field"
    unit: str | None = None


Names = Mapping[str, Named]  # by role
Spell = Callable[[str, str], str]  # how the user gives a role this field, for the advice in an error


class Field(NamedTuple):
    path: str  # as in header.stamp
    type: str  # "time", "duration", "string", "bool", or any other word for a number
    is_list: bool  # it is an array, or lies within one

    @property
    def name(self) -> str:
        """Of "reply.slant_range_mm", "slantrange"."""
        last = self.path.rpartition(".")[2]
        return name_key(last.rpartition("_")[0] if self.unit else last)

    @property
    def unit(self) -> str | None:
        """Of "reply.slant_range_mm", "mm"."""
        stem, _, last = self.path.rpartition(".")[2].rpartition("_")
        return unit if stem and (unit := unit_named(last)) in _UNITS_IN_NAMES else None

    def values(self, message: Any) -> list[Any]:
        found = [message]
        for name in self.path.split("."):
            parts = [getattr(each, name) for each in found]
            found = [each for part in parts for each in _as_list(part)]
        return found


def _as_list(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list) else [value]


def seconds(sec: int, nanosec: int) -> float:
    return (sec * 1_000_000_000 + nanosec) / 1_000_000_000  # rounded once, as a time in a table is


def stamp_of(message: Any) -> float:
    """0 for a message that has none, as for one whose publisher has not set it."""
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return seconds(stamp.sec, stamp.nanosec) if stamp is not None and hasattr(stamp, "sec") else 0.0


def listed(fields: Iterable[Field], most: int = 30) -> str:
    paths = [field.path for field in fields]
    return ", ".join(paths[:most]) + f" and {len(paths) - most} more" * (len(paths) > most)


def find_fields(fields: Sequence[Field], names: Names) -> dict[str, Field]:
    """A range's fields by role: the one that is named, else the least nested of those with a usual name."""
    found: dict[str, Field] = {}
    per_beacon = [role for role in names if role.startswith("range.")]
    for role in (*per_beacon, *RANGE_ROLES):
        fitting = [field for field in fields if fits(role, field)]
        if role in names:
            matches = [field for field in fitting if field.path == names[role].path]
        elif per_beacon and role in ("range", "beacon"):
            continue
        else:
            taken = [*(each.path for each in names.values()), *(field.path for field in found.values())]
            free = [field for field in fitting if field.path not in taken]
            if role == "range":
                free = [field for field in free if not _is_dvl_beam(field, fields)]
            matches = _usual(role, free, next((each for of, each in found.items() if is_range(of)), None))
        if matches:
            found[role] = matches[0]
    return found


def _usual(role: str, fields: Sequence[Field], of_range: Field | None) -> list[Field]:
    """The fields with a usual name for the role, the likeliest first."""
    ranks = {name: rank for rank, name in enumerate(_USUAL[role].split())}
    matches = [field for field in fields if field.name in ranks]
    if role != "range" and not (of_range and of_range.is_list):
        matches = [field for field in matches if not field.is_list]
    if role == "t":  # a ROS time outranks a number, and each range's own the message's
        return sorted(
            matches, key=lambda field: (field.type != "time", not field.is_list, _stamp_rank(field))
        )
    if role not in ("range", "beacon"):  # anywhere but beside the range, these may be another quantity's
        matches = [field for field in matches if not _distance(field, of_range)]
    if role.endswith("valid"):  # a number of that name may be a code, in which 0 is good
        matches = [field for field in matches if field.type == "bool"]
    return sorted(matches, key=lambda field: (_distance(field, of_range), ranks[field.name]))


def _is_dvl_beam(field: Field, fields: Sequence[Field]) -> bool:
    """A DVL reports an id and a distance for each of its beams, which look just like a beacon's."""
    names = {part for each in fields for part in each.path.lower().split(".")}
    is_of_dvl = {"altitude", "velocity"} <= names or any("beam" in name for name in names)
    return "beam" in field.path.lower() or (field.is_list and is_of_dvl)


def destination_beside(beacon: Field, fields: Sequence[Field]) -> Field | None:
    """The message's other address. Some stacks call the one that pings the source, and some the beacon."""
    beside = (field for field in fields if not _distance(field, beacon))
    return next((field for field in beside if field.name in _DESTINATIONS), None)


def fits(role: str, field: Field) -> bool:
    """Whether the field's type can serve in the role."""
    if field.type in ("time", "duration"):
        return role == "t" if field.type == "time" else is_range(role)
    if field.type in ("string", "bool"):
        return role == "beacon" if field.type == "string" else role.endswith("valid")
    return True


def _stamp_rank(field: Field) -> tuple[bool, int]:
    return not field.path.endswith("header.stamp"), field.path.count(".")


def _distance(field: Field, beside: Field | None) -> int:
    """0 for a field of the same message as `beside`, and otherwise more the deeper it is nested."""
    is_beside = beside and field.path.rpartition(".")[0] == beside.path.rpartition(".")[0]
    return 0 if is_beside else 1 + field.path.count(".")
