"""`gkcm install`: put the systemd units, a configuration and a udev example in place.

The units are ours, and are replaced each time. The configuration and the udev rules are the user's once they
exist. Which daemons start at boot follows the installed configuration, so run it again after adding one.
"""

import argparse
import os
import re
import sys
import sysconfig
from importlib import resources
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.onboard.cast.profile import read_profile
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.service.supervisor import GKCM

EXAMPLES = sorted(
    entry.name.removesuffix(".toml")
    for entry in resources.files("gkcm.config").iterdir()
    if entry.name.endswith(".toml")
)

_CONFIG = "etc/gkcm/gkcm.toml"
_UNIT_FOLDER = "etc/systemd/system"
_LINKED_UNITS = ("gkcm-device@.service", "gkcm-bridge@.service", "gkcm-navigator.service")
_UNITS = ("gkcm.target", "gkcm-filter.service", *_LINKED_UNITS)
_SHIPPED_COMMAND = "/usr/bin/env gkcm"
_DEFAULT_EXAMPLE = "micromodem-survey"

# What the units' sandbox leaves of the file system.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_WRITABLE = ("/var/lib/gkcm", "/run/gkcm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--root", type=Path, default=Path("/"), metavar="DIR", help="install under this folder (default: /)"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--config", type=Path, metavar="FILE", help="the configuration to install")
    source.add_argument(
        "--example", choices=EXAMPLES, help=f"or an example to start from (default: {_DEFAULT_EXAMPLE})"
    )
    parser.add_argument(
        "--executable", metavar="PATH", help="where gkcm is on the vehicle (default: where this one is)"
    )


def run(args: argparse.Namespace) -> int:
    root: Path = args.root
    command = _command(args.executable)
    try:
        # Everything that can be refused is looked at before anything is written.
        source = _source_of_config(root / _CONFIG, args.config, args.example)
        config = load_config(source, with_cast=False)
        cast, beside = Path(config.acoustics.sound_profile), source.absolute().parent
        if brings_cast := cast.is_relative_to(beside) and ".." not in cast.relative_to(beside).parts:
            read_profile(cast)
        _keep_or_write(root / _CONFIG, source.read_bytes())
        if brings_cast:  # its path starts at the configuration
            _keep_or_write((root / _CONFIG).parent / cast.relative_to(beside), cast.read_bytes())
        _keep_or_write(root / "etc/udev/rules.d/99-gkcm.rules", _shipped("99-gkcm.rules").encode())
        _write(root / "etc/sysusers.d/gkcm.conf", _shipped("gkcm-user.conf").encode())
        for unit in _UNITS:
            text = _shipped(unit).replace(_SHIPPED_COMMAND, " ".join(map(_quote, command)))
            _write(root / _UNIT_FOLDER / unit, text.encode())
        _link_daemons(root / _UNIT_FOLDER, config)
    except PermissionError as error:
        raise InputError(f"cannot write {error.filename}: use sudo, or --root for another folder") from None
    for warning in _sandbox_warnings(command, load_config(root / _CONFIG, with_cast=False), root):
        print(f"warning: {warning}", file=sys.stderr)
    print(
        f"\nEdit /{_CONFIG}, and run this again if you add or remove a device or a bridge.\n"
        "Then, on the vehicle:\n"
        "  sudo systemd-sysusers\n"
        "  sudo systemctl daemon-reload\n"
        "  sudo systemctl enable --now gkcm.target"
    )
    return 0


def _shipped(name: str) -> str:
    return resources.files("gkcm.systemd").joinpath(name).read_text(encoding="utf-8")


def _command(executable: str | None) -> list[str]:
    if executable is None:
        script = Path(sysconfig.get_path("scripts")) / "gkcm"
        command = [str(script)] if script.is_file() else list(GKCM)
    else:
        command = [executable]
    if not os.path.isabs(command[0]) or re.search(r"""['"\\$\x00-\x1f\x7f]""", command[0]):
        raise InputError(f"systemd needs an absolute path without quotes, `$` or `\\`, not {command[0]!r}")
    return command


def _quote(word: str) -> str:
    word = word.replace("%", "%%")
    return f'"{word}"' if " " in word else word


def _source_of_config(installed: Path, given: Path | None, example: str | None) -> Path:
    wanted = given or Path(str(resources.files("gkcm.config") / f"{example or _DEFAULT_EXAMPLE}.toml"))
    if not os.path.lexists(installed):
        return wanted
    if (given or example) and wanted.read_bytes() != installed.read_bytes():
        raise InputError(f"{installed} exists and is never overwritten: edit it, or move it away first")
    return installed


def _keep_or_write(path: Path, content: bytes) -> None:
    if os.path.lexists(path):
        print(f"kept     {path}")
    else:
        _write(path, content)


def _make_folder(folder: Path) -> None:
    """The daemons' account must be able to enter it, whatever the umask is."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)


def _write(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a power cut leaves the old one or the new."""
    _make_folder(path.parent)
    draft = path.with_name(f".{path.name}.new")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.chmod(0o644)
    draft.replace(path)
    print(f"wrote    {path}")


def _link_daemons(unit_folder: Path, config: Config) -> None:
    """Make the target want the configuration's daemons and no others, as `systemctl enable` would."""
    units = {f"gkcm-device@{name}.service": "gkcm-device@.service" for name in config.devices}
    units |= {f"gkcm-bridge@{name}.service": "gkcm-bridge@.service" for name in config.bridges}
    if config.navigator.enabled:
        units["gkcm-navigator.service"] = "gkcm-navigator.service"
    wants = unit_folder / "gkcm.target.wants"
    _make_folder(wants)
    for link in sorted(link for unit in _LINKED_UNITS for link in wants.glob(unit.replace("@", "@*"))):
        link.unlink()
        if link.name not in units:
            print(f"removed  {link}")
    for instance, unit in units.items():
        (wants / instance).symlink_to(f"../{unit}")
        print(f"linked   {wants / instance}")


def _sandbox_warnings(command: list[str], config: Config, root: Path) -> list[str]:
    """What works from a shell, but would fail inside the units' sandbox."""

    def is_under(path: str, folders: tuple[str, ...]) -> bool:
        on_vehicle = Path(path)
        if on_vehicle.is_relative_to(root.absolute() / "etc/gkcm"):  # was relative to the configuration
            on_vehicle = "/" / on_vehicle.relative_to(root.absolute())
        return any(on_vehicle.is_relative_to(folder) for folder in folders)

    warnings = []
    read = {"gkcm": command[0], "[bus] key_file": config.bus.key_file}
    read["[acoustics] sound_profile"] = config.acoustics.sound_profile
    read |= {f"[devices.{name}] port": device.port for name, device in config.devices.items()}
    for name, bridge in config.bridges.items():
        read |= {f"[bridges.{name}] {key}": path for key, path in bridge.paths.items()}
    if is_under(command[0], (sys.prefix,)):
        read["Python"] = os.path.realpath(sys.executable)
    for what, path in read.items():
        if is_under(path, _HIDDEN):
            warnings.append(
                f"{what} is at {path}, which the units cannot see: they hide {', '.join(_HIDDEN)}"
            )
    written = {"[record]": config.record.directory, "[checkpoint]": config.checkpoint.directory}
    endpoints = {
        "[bus] input": config.bus.input,
        "[bus] output": config.bus.output,
        "[bus] history": config.bus.history,
        "[navigator] output": config.navigator.output,
    }
    written |= {key: at.removeprefix("ipc://") for key, at in endpoints.items() if at.startswith("ipc:///")}
    for what, path in written.items():
        if path and not is_under(path, _WRITABLE):
            warnings.append(
                f"{what} is at {path}, but the units write only under {' and '.join(_WRITABLE)}: "
                "move it there, or add ReadWritePaths= with `systemctl edit`"
            )
    return warnings
