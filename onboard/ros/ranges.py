"""Ranges in a message of any type. `range_types` has the types whose fields do not explain themselves."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from gkcm.core.errors import InputError
from gkcm.core.measurements import Range
from gkcm.drivers.events import Bearing, Tilt, Vector
from gkcm.drivers.modems.usbl import BEARING_SIGMA_DEG, bearing_of, direction_of
from gkcm.drivers.sensors.mounting import ZERO
from gkcm.onboard.acoustics import UNNAMED, Ranging
from gkcm.onboard.ros.fields import Field, Names, Spell, destination_beside, find_fields, listed, seconds
from gkcm.onboard.units import (
    SECONDS,
    TRAVEL_WAYS,
    azimuth_or_none,
    epoch_unit,
    in_our_units,
    is_range,
    range_in_metres,
)

ANY_TRAVEL_TIME = "travel time"  # in place of a unit: one way and in seconds, unless its name says otherwise
_SOURCE = ("source_x", "source_y", "source_depth", "source_sigma")

Row = dict[str, Any]  # the values that belong to one range, by role


class RangeOptions(NamedTuple):
    names: Names
    spell: Spell
    ranging: Ranging
    turnaround_s: float = 0.0
    mount_deg: Vector = ZERO  # of a USBL head
    bearing_sigma_deg: float = BEARING_SIGMA_DEG
    beacon: str = ""  # of ranges that name none. If this is empty, they must.


class Heard(NamedTuple):
    range: Range  # its `t` is 0 if the message has none
    bearing: Bearing | None  # which is yet to be levelled


class RangeReader:
    """Reads the messages of one topic. Raises InputError if their fields will not do."""

    marks: ClassVar[frozenset[str]] = frozenset()  # the fields by which a subclass knows its type
    usual: ClassVar[Names] = {}  # its fields by role, for the roles that the user leaves open
    known_units: ClassVar[dict[str, str]] = {}  # by field, where the name does not give one

    def __init__(self, fields: Sequence[Field], options: RangeOptions) -> None:
        self._options = options
        self.fields = self.find(fields, options.names)
        self._check(fields)
        stated = {role: each.unit for role, each in options.names.items()}
        self.units = {role: self._unit(role, field, stated.get(role)) for role, field in self.fields.items()}
        for role in self.units.keys() & {
            "elevation",
            "azimuth_sigma",
        }:  # as the azimuth is, if they do not say
            self.units[role] = self.units[role] or (self.units.get("azimuth") or "").removeprefix(
                "clockwise-"
            )
        is_guessed = "beacon" in self.fields and "beacon" not in (*options.names, *self.usual)
        other = destination_beside(self.fields["beacon"], fields) if is_guessed else None
        # Two of the values heard in the field that was taken for the beacon, and in the other address.
        self._addresses: dict[Field, set[Any]] = {self.fields["beacon"]: set(), other: set()} if other else {}

    @classmethod
    def find(cls, fields: Sequence[Field], names: Names) -> dict[str, Field]:
        has_range = any(map(is_range, names))
        usual = {role: each for role, each in cls.usual.items() if not (has_range and is_range(role))}
        return find_fields(fields, usual | dict(names))

    def _check(self, fields: Sequence[Field]) -> None:
        options, found = self._options, self.fields.keys()
        for role, (path, _) in options.names.items():
            if path and role not in found:
                has = "cannot use the field" if any(path == each.path for each in fields) else "has no field"
                raise InputError(f"it {has} `{path}` for {role}; its fields are {listed(fields)}")
        lacking = "" if any(map(is_range, found)) else "range"
        if "range" in found and "beacon" not in (*found, *options.names) and not options.beacon:
            lacking = "beacon"
        if lacking:
            otherwise = f", or {options.spell('beacon', 'none')} for one beacon" * (lacking == "beacon")
            raise InputError(
                f"it has no {lacking} field among {listed(fields)}: "
                f"name it with {options.spell(lacking, 'FIELD')}{otherwise}"
            )

    def _unit(self, role: str, field: Field, stated: str | None) -> str | None:
        """Where neither the user nor the field's name gives one, REP 103 has metres, seconds and radians."""
        if given := (stated if stated != ANY_TRAVEL_TIME else None) or self.known_units.get(field.path):
            return given
        unit = "s" if field.type == "duration" else field.unit
        if not is_range(role) or not (stated or field.name in TRAVEL_WAYS or unit in SECONDS):
            return unit
        if not (ways := TRAVEL_WAYS.get(field.name) or (stated and "one")):
            raise InputError(
                f"`{field.path}` is a travel time, but of which kind: add "
                f"{self._options.spell(role, f'{field.path}:UNIT')}, with one-way-s or two-way-s, "
                "or the same in ms or us"
            )
        return f"{ways}-way-{unit if unit in SECONDS else 's'}"

    def describe(self) -> str:
        return ", ".join(
            f"{role} from `{field.path}`"
            + f" in the unit {self.units[role] or 'm'}" * is_range(role)
            + f" in the unit {self.units[role] or 'rad'}" * (role == "azimuth")
            for role, field in self.fields.items()
        )

    @property
    def doubt(self) -> str:
        """One source with several destinations, in the messages so far, is likelier the vehicle's own."""
        if not self._addresses:
            return ""
        (source, sources), (destination, destinations) = self._addresses.items()
        if not len(sources) == 1 < len(destinations):
            return ""
        either = " or ".join(self._options.spell("beacon", each.path) for each in (destination, source))
        doubt = f"`{source.path}` never changes and `{destination.path}` does"
        return f"{doubt}: say which is the beacon, with {either}"

    def read(self, message: Any) -> list[Heard]:
        """Any number of ranges. Raises ValueError if the arrays that they need differ in length."""
        columns = {role: field.values(message) for role, field in self.fields.items()}
        for field, heard in self._addresses.items():
            heard.update(field.values(message) if len(heard) < 2 else ())
        found = []
        for role in filter(is_range, columns):
            for row in self._rows(role, columns):
                if row.get("range_valid", True) and (measured := self._range(role, row, message)):
                    found.append(Heard(measured, self._bearing(row, message)))
        return found

    def _rows(self, of_range: str, columns: dict[str, list[Any]]) -> list[Row]:
        """Publishers leave the arrays that they have no use for empty, so only the beacons' must be whole."""
        rows: list[Row] = [{"range": value} for value in columns[of_range]]
        for role, values in columns.items():
            whole = values if self.fields[role].is_list else values * len(rows)
            if len(whole) != len(rows) and (role == "beacon" or (role == "range_valid" and values)):
                raise ValueError(f"`{self.fields[role].path}` and its ranges differ in length")
            if len(whole) == len(rows) and not is_range(role):
                rows = [row | {role: value} for row, value in zip(rows, whole, strict=True)]
        return rows

    def _range(self, role: str, row: Row, message: Any) -> Range | None:
        value = row["range"]
        value = seconds(value.sec, value.nanosec) if hasattr(value, "sec") else value
        beacon = role.partition(".")[2]
        if beacon and not value > 0:  # a field for one beacon stays 0 when that is not heard
            return None
        name = row.get("beacon", "")
        name = f"{name:.0f}" if isinstance(name, float) and name.is_integer() else str(name).strip()
        beacon = beacon or name or self._options.beacon or UNNAMED
        source = [self._number(each, row) for each in _SOURCE]
        if None in source[:2] or not any(source):  # a field that is not set holds 0
            source = []
        return Range(
            self._time(row), beacon, self._range_m(role, value, beacon), self._sigma("sigma", row), *source
        )

    def _range_m(self, role: str, value: float, beacon: str) -> float:
        return range_in_metres(
            value, self.units[role], beacon, self._options.ranging, self._options.turnaround_s
        )

    def _bearing(self, row: Row, message: Any) -> Bearing | None:
        """The angles are in the head's frame. An azimuth without an elevation is taken to be level."""
        azimuth, elevation = azimuth_or_none(self._number("azimuth", row)), self._number("elevation", row)
        if azimuth is None or not row.get("azimuth_valid", True):
            return None
        if "elevation" in self.fields and (elevation is None or abs(elevation) > math.pi / 2):
            return None
        if not (azimuth or elevation or "azimuth_valid" in row):  # a field that is not set holds 0
            return None
        sigma_rad = self._sigma("azimuth_sigma", row) or self._usual_sigma_rad(message)
        in_head = direction_of(-azimuth, elevation or 0.0)
        return bearing_of(
            in_head, sigma_rad, self._options.mount_deg, self._head_tilt(message), is_level=elevation is None
        )

    def _usual_sigma_rad(self, message: Any) -> float:
        return math.radians(self._options.bearing_sigma_deg)

    def _head_tilt(self, message: Any) -> Tilt:
        return 0.0, 0.0

    def _number(self, role: str, row: Row) -> float | None:
        return in_our_units(row[role], self.units[role]) if math.isfinite(row.get(role, math.nan)) else None

    def _sigma(self, role: str, row: Row) -> float | None:
        if not 0 < row.get(role, 0) < math.inf:
            return None
        is_variance = self.fields[role].name.endswith("variance")
        return in_our_units(math.sqrt(row[role]) if is_variance else row[role], self.units[role])

    def _time(self, row: Row) -> float:
        value, unit = row.get("t", 0), self.units.get("t")
        if hasattr(value, "sec"):
            return seconds(value.sec, value.nanosec)
        if not math.isfinite(value):
            return 0.0
        return float(value * SECONDS[unit] if unit in SECONDS else value / epoch_unit(value)[0])
