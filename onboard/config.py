"""The configuration: one TOML file in which every key has a default.

Each table's settings live with the code that they govern. This module reads the file into them, and turns
whatever is wrong into one sentence that names the file and the key. It loads no numba, and numpy only for
a cast whose sound speeds must be computed.
"""

import difflib
import json
import logging
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.geodesy import Origin
from gkcm.core.settings import BeaconSettings, FilterSettings, FrameSettings, require_within
from gkcm.drivers.base import DeviceSettings
from gkcm.drivers.registry import SETTINGS as DRIVERS
from gkcm.onboard.bridges.base import Bridge, BridgeSettings, Site
from gkcm.onboard.bridges.registry import BRIDGES
from gkcm.onboard.cast.profile import Profile, advice_on_depths, read_profile
from gkcm.onboard.filter.dead_reckoning import DeadReckoningSettings
from gkcm.onboard.messages import MAX_NAME_LENGTH
from gkcm.onboard.navigation.settings import NavigatorSettings
from gkcm.onboard.recording.storage import CheckpointSettings, RecordSettings
from gkcm.onboard.transport.bus import BusSettings
from gkcm.onboard.transport.port import network_address

if TYPE_CHECKING:
    from gkcm.core.stream import RangeFilter

VERSION = 1

_MAX_FILE_BYTES = 1 << 20
_MAX_REACH_M = 200e3  # from the origin. There the frame's plane is 0.05% out of scale.
_DAEMON_NAME = re.compile(rf"[A-Za-z0-9_][A-Za-z0-9_.-]{{0,{MAX_NAME_LENGTH - 1}}}")  # names a unit and files

Settings = TypeVar("Settings", bound=Struct)

_log = logging.getLogger(__name__)


class AcousticsSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    sound_speed_mps: float = 1500.0
    range_sigma_m: float = 1.0
    sound_profile: str = ""  # a cast's file

    def __post_init__(self) -> None:
        require_within("sound_speed_mps", self.sound_speed_mps, 300, 2000)  # from air, on the bench, to brine
        require_within("range_sigma_m", self.range_sigma_m, 1e-3, 1e3)


class Config(Struct, frozen=True, kw_only=True):
    bus: BusSettings = BusSettings()
    acoustics: AcousticsSettings = AcousticsSettings()
    filter: FilterSettings = FilterSettings()
    frame: FrameSettings = FrameSettings()
    beacons: dict[str, BeaconSettings] = {}
    devices: dict[str, DeviceSettings] = {}
    bridges: dict[str, BridgeSettings] = {}
    dead_reckoning: DeadReckoningSettings = DeadReckoningSettings()
    record: RecordSettings = RecordSettings()
    checkpoint: CheckpointSettings = CheckpointSettings()
    navigator: NavigatorSettings = NavigatorSettings()
    range_sigma_given: bool = False  # not a key: whether the file sets acoustics.range_sigma_m
    sound_profile: Profile | None = None  # not a key: what was read from acoustics.sound_profile

    def make_filter(self) -> "RangeFilter":
        from gkcm.core.stream import RangeFilter

        return RangeFilter(
            self.filter,
            range_sigma_m=self.acoustics.range_sigma_m,
            beacons=self.beacons,
            frame=self.frame,
            sound_profile=self.sound_profile,
            sound_speed_mps=self.acoustics.sound_speed_mps,
        )

    def advice_on_cast(self, depths_m: Mapping[str, float | None]) -> list[str]:
        """Says so if a configured beacon, or any of these, such as "the vehicle", is below the cast."""
        given_m = {f"beacon {name!r}": each.depth_m for name, each in self.beacons.items()}
        return advice_on_depths(self.sound_profile, [*given_m.items(), *depths_m.items()])

    def make_bridge(self, name: str) -> Bridge[Any]:
        settings = self.bridges[name]
        site = Site(self.acoustics.sound_speed_mps, self.frame, self.beacons, bool(self.filter.unlabelled))
        return BRIDGES[settings.kind](settings, site)


TABLES: dict[str, type[Struct]] = {
    field.name: field.type for field in msgspec.structs.fields(Config) if isinstance(field.default, Struct)
}
# The tables of which each has a daemon: the word for one, the key that says its kind, and the kinds.
_DAEMON_TABLES: dict[str, tuple[str, str, Mapping[str, type[Struct]]]] = {
    "devices": ("device", "driver", DRIVERS),
    "bridges": ("bridge", "kind", {kind: bridge.settings_type for kind, bridge in BRIDGES.items()}),
}


def load_config(path: Path | str | None = None, *, with_cast: bool = True) -> Config:
    """Read and check a configuration file. With None, every key has its default.

    A daemon that corrects no ranges does without the cast, so that it neither loads gsw nor needs the file.
    """
    if path is None:
        return Config()
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the configuration {path}: {error.strerror}") from None
    try:
        config = _anchor_paths(_build(_parse(data)), Path(path).absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if with_cast and config.acoustics.sound_profile:
        config = replace(config, sound_profile=read_profile(config.acoustics.sound_profile))
        for sentence in config.advice_on_cast({}):
            _log.warning("%s", sentence)
    return config


def _parse(data: bytes) -> dict[str, Any]:
    if len(data) > _MAX_FILE_BYTES:
        raise InputError("this is over 1 MiB, too large for a configuration")
    text = re.sub(r"\r+\n?", "\n", data.decode(json.detect_encoding(data), errors="replace"))
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(f"not valid TOML: {error}" + (f": {line[:100]!r}" if line else "")) from None
    # A degree sign in a comment harms nothing, in whatever code page. In a value it would be a guess.
    if "\ufffd" in repr(document):
        raise InputError("a key or a value holds characters that are not UTF-8: save the file as UTF-8")
    return document


def _build(document: dict[str, Any]) -> Config:
    version = document.pop("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"version must be {VERSION}, not {version!r}")
    if version > VERSION:
        raise InputError(f"this file is of version {version}, and this gkcm reads {VERSION}: upgrade it")
    sections: dict[str, Any] = {}
    for name, table in document.items():
        if name in TABLES:
            sections[name] = _convert(name, table, TABLES[name])
        elif name == "beacons":
            sections[name] = {
                beacon: _convert(f"beacons.{beacon}", keys, BeaconSettings)
                for beacon, keys in _named_tables(name, table).items()
            }
        elif name in _DAEMON_TABLES:
            sections[name] = {
                daemon: _daemon(name, daemon, keys) for daemon, keys in _named_tables(name, table).items()
            }
        else:
            what = f"table [{name}]" if isinstance(table, dict) else f"key `{name}` above the first table"
            raise InputError(f"unknown {what}{_hint(name, [*TABLES, 'beacons', *_DAEMON_TABLES, 'version'])}")
    config = Config(**sections, range_sigma_given="range_sigma_m" in document.get("acoustics", {}))
    if config.bridges and "enabled" not in document.get("navigator", {}):  # it makes the poses that they send
        config = replace(config, navigator=replace(config.navigator, enabled=True))
    for name in config.bridges.keys() & config.devices.keys():
        raise InputError(
            f"[bridges.{name}] and [devices.{name}] need different names, as `health` lists both"
        )
    _check_navigator(config)
    _check_reach(config)
    return config


def _named_tables(name: str, table: object) -> dict[str, Any]:
    if not isinstance(table, dict) or not all(isinstance(keys, dict) for keys in table.values()):
        raise InputError(f"each of the {name} needs a table of its own, as in [{name}.NAME]")
    return table


def _daemon(section: str, name: str, table: dict[str, Any]) -> Struct:
    where, (noun, tag, kinds) = f"{section}.{name}", _DAEMON_TABLES[section]
    if not _DAEMON_NAME.fullmatch(name) or name == "filter":
        raise InputError(
            f"[{where}]: a {noun}'s name is up to {MAX_NAME_LENGTH} letters, digits, `_`, `.` and `-`, "
            "and is not `filter`"
        )
    kind = table.get(tag)
    if kind is None:
        for key in difflib.get_close_matches(tag, table, 1, 0.75):
            raise InputError(f"[{where}]: unknown key `{key}`; did you mean `{tag}`?")
        raise InputError(f"[{where}] needs `{tag}`, one of {', '.join(kinds)}")
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"[{where}]: unknown {tag} {kind!r}{_suggest(str(kind), kinds)}")
    settings = _convert(where, table, kinds[kind])
    try:
        network_address(getattr(settings, "port", ""))
    except ValueError as error:
        raise InputError(f"[{where}]: port: {error}") from None
    return settings


def _convert(where: str, table: object, kind: type[Settings]) -> Settings:
    if not isinstance(table, dict):
        raise InputError(f"`{where}` must be a table, as in [{where}]")
    known = [*kind.__struct_encode_fields__, *filter(None, [kind.__struct_config__.tag_field])]
    for key in table:
        if key not in known:
            raise InputError(f"[{where}]: unknown key `{key}`{_hint(key, known)}")
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"[{where}]: {_explain(str(error), table, kind)}") from None


def _explain(error: str, table: Mapping[str, Any], kind: type[Struct]) -> str:
    """Turn msgspec's "Expected `int`, got `str` - at `$.window`" into the file's own terms."""
    problem, _, place = error.partition(" - at `$.")
    key = re.split(r"[\[.`]", place)[0]
    if key not in table:
        return problem.replace("Object missing required field", "needs")
    if problem.startswith("Invalid enum value"):
        schema = msgspec.json.schema(
            next(f.type for f in msgspec.structs.fields(kind) if f.encode_name == key)
        )
        if choices := schema.get("items", schema).get("enum"):
            values = table[key] if "items" in schema else [table[key]]
            wrong = next(value for value in values if value not in choices)
            return f"{key} cannot be {wrong!r}{_suggest(str(wrong), map(str, choices))}"
    return f"{key} = {table[key]!r}: {problem[0].lower()}{problem[1:]}".replace(" | null", "")


def _closest(word: str, known: list[str]) -> str | None:
    word = word.lower().replace("-", "_")
    without_unit = [name for name in known if word and name.rpartition("_")[0] == word]
    return next(iter(without_unit or difflib.get_close_matches(word, known, 1)), None)


def _suggest(word: str, choices: Iterable[str]) -> str:
    known = list(choices)
    closest = _closest(word, known)
    return f"; did you mean `{closest}`?" if closest else f"; the choices are {', '.join(known)}"


def _hint(key: str, known: list[str]) -> str:
    homes = [f"[{name}]" for name, kind in TABLES.items() if key in kind.__struct_fields__]
    if key == "version":
        return "; it belongs above the first table"
    return f"; it belongs in {' or '.join(homes)}" if homes else _suggest(key, known)


def _check_navigator(config: Config) -> None:
    bus, navigator = config.bus, config.navigator
    if navigator.enabled:
        bus.check_access("[navigator]: output", navigator.output)
        if navigator.output in (bus.input, bus.output, bus.history):
            raise InputError("[navigator]: output must differ from the endpoints in [bus]")


def _check_reach(config: Config) -> None:
    """A survey far from the origin is a slip: lat and lon swapped, a sign lost, or degrees and minutes."""
    places = {"[frame]": config.frame} | {f"[beacons.{name}]": each for name, each in config.beacons.items()}
    on_earth = [
        (where, Origin(each.lat, each.lon))
        for where, each in places.items()
        if each.lat is not None and each.lon is not None
    ]
    for where, place in on_earth[1:]:
        first, origin = on_earth[0]
        if (distance_m := origin.rough_distance_m(place.lat, place.lon)) > _MAX_REACH_M:
            raise InputError(
                f"{where}: lat and lon are {distance_m / 1000:,.0f} km from those of {first}, and the frame "
                f"reaches {_MAX_REACH_M / 1000:g} km: are they swapped, or is a sign wrong?"
            )
    # With no origin, x and y may be any grid's, such as UTM's.
    for name, beacon in config.beacons.items() if on_earth else ():
        if (distance_m := math.hypot(beacon.x or 0, beacon.y or 0)) > _MAX_REACH_M:
            raise InputError(
                f"[beacons.{name}]: x and y are {distance_m / 1000:,.0f} km from the origin, which is the "
                f"lat and lon of {on_earth[0][0]}, and the frame reaches {_MAX_REACH_M / 1000:g} km"
            )


def _anchor_paths(config: Config, folder: Path) -> Config:
    """A relative path starts at the configuration, since each daemon has its own working directory."""

    def anchor(settings: Settings, key: str) -> Settings:
        value = getattr(settings, key)
        if "\0" in value:
            raise InputError(f"{key} holds a null character")
        return replace(settings, **{key: str(folder / os.path.expanduser(value))}) if value else settings

    return replace(
        config,
        acoustics=anchor(config.acoustics, "sound_profile"),
        bus=anchor(config.bus, "key_file"),
        record=anchor(config.record, "directory"),
        checkpoint=anchor(config.checkpoint, "directory"),
    )
