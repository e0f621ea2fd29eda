"""`gkcm demo`: a simulated dive through the real daemons, scored against the truth.

Simulated devices speak the Micromodem's and the Water Linked DVL's protocols on pseudo-terminals, `gkcm run`
filters what they say, and this process subscribes as navigation software would.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Outcome
from gkcm.onboard.messages import Inlier, PublishedVerdict
from gkcm.onboard.service.notify import spawn
from gkcm.onboard.service.supervisor import GKCM
from gkcm.onboard.subscriber import Subscriber
from gkcm.tools.simulation.catalogue import MISSIONS
from gkcm.tools.simulation.channel import SOUND_SPEED_MPS, Ping
from gkcm.tools.simulation.dive import Dive, csv_log
from gkcm.tools.simulation.modems import Micromodem
from gkcm.tools.simulation.paced import REPORT_INTERVAL_S, PacedDive
from gkcm.tools.simulation.sea_trial import SeaTrial
from gkcm.tools.simulation.sensors import WaterLinked
from gkcm.tools.simulation.terminal import Terminal

_MISSION = MISSIONS["harbour"]
_SPEED = 80  # times real time
_START_LIMIT_S = 900.0  # a small computer compiles for minutes
_STALL_LIMIT_S = 60.0
_TURN_S = 0.05

# The daemons run in the temporary folder, and the bus has abstract names, so no path is spelled out.
_CONFIG = f"""
[bus]
input = "{{bus}}-input"
output = "{{bus}}-output"

[acoustics]
sound_speed_mps = {SOUND_SPEED_MPS}
range_sigma_m = {_MISSION.ranging.sigma_m}

[devices.modem]
driver = "micromodem"
port = "modem"
beacons = [{", ".join(_MISSION.beacons)}]
interval_s = {_MISSION.ranging.cycle_s / len(_MISSION.beacons) / _SPEED}

[devices.dvl]
driver = "waterlinked"
port = "dvl"

[record]
enabled = false

[checkpoint]
enabled = false
directory = "."  # for the mark of the dive, which would otherwise stay in the user's home
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="another dive (default: 0)")
    parser.add_argument(
        "--save-log", type=Path, metavar="FILE", help="also write the dive as a CSV log, for `gkcm replay`"
    )
    parser.add_argument(
        "--sea-trial",
        type=Path,
        metavar="DIR",
        help="run nothing, and write the files of a simulated sea trial in this folder",
    )


def run(args: argparse.Namespace) -> int:
    if args.sea_trial:
        if args.save_log:
            raise InputError("--save-log cannot go with --sea-trial, which writes a dive of its own")
        _save_sea_trial(args.sea_trial, SeaTrial(args.seed))
        return 0
    dive = Dive(args.seed, _MISSION)
    if args.save_log:
        _save("--save-log", args.save_log, csv_log(dive).encode())
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemons and the folder go too
    print(
        f"A simulated AUV surveys a harbour for {dive.duration_s / 60:.0f} minutes, at up to {_SPEED} times "
        f"real time.\nIts gyro drifts, and the quay echoes its {len(_MISSION.beacons)} beacons.\n"
        "The filter is told neither where they are nor which ranges are false.\n"
        "Starting the daemons. The first start compiles the filter, and takes longer.",
        flush=True,
    )
    world = PacedDive(dive, Micromodem.exchange_s)
    score = _Score(world)
    with tempfile.TemporaryDirectory(prefix="gkcm-demo-") as folder:
        _play(world, score, Path(folder))
    print("", *score.summary(), sep="\n")
    if args.save_log:
        print(f"\nThe dive is in {args.save_log}, for `gkcm replay`.")
    return 0


def _save_sea_trial(folder: Path, trial: SeaTrial) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder --sea-trial {folder}: {error.strerror}") from None
    for name, text in trial.files().items():
        _save("--sea-trial", folder / name, text.encode())
        print(f"wrote {folder / name}")


def _save(flag: str, path: Path, content: bytes) -> None:
    """A file that holds anything else is never replaced."""
    try:
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        if not path.is_file() or path.stat().st_size != len(content) or path.read_bytes() != content:
            raise InputError(f"{path} exists and is not this dive: give {flag} another name") from None
    except OSError as error:
        raise InputError(f"cannot write {flag} {path}: {error.strerror}") from None


class _Score:
    """Prints each range as it is decided, beside what it really was and how far dead reckoning was astray."""

    heading = "  time   astray  beacon     range  really              the filter"

    def __init__(self, world: PacedDive) -> None:
        self._world = world
        self._pings: dict[int, Ping] = {}
        self._kept: set[int] = set()

    def note(self, message: Odometry | PublishedVerdict | Inlier) -> None:
        if isinstance(message, Odometry):
            self._world.note_filtered(message.x, message.y)
            return
        if message.id not in self._pings:
            self._pings[message.id] = self._world.identify(message.beacon, message.range_m)
        if isinstance(message, Inlier):
            self._kept.add(message.id)
            self._print(message.id, "kept")
        elif message.verdict is Outcome.REJECTED:
            self._print(message.id, f"dropped: {message.reason}")
        elif message.verdict is Outcome.RETRACTED:
            self._print(message.id, f"taken back: {message.reason}")

    def _print(self, id: int, fate: str) -> None:
        ping = self._pings[id]
        truth = "true" if ping.is_true else f"{ping.path} {ping.error_m:+.1f} m"
        minutes, seconds = divmod(int(ping.t), 60)
        when = f"{minutes:3}:{seconds:02}  {self._world.dive.astray_m(ping.t):5.1f} m"
        print(f"{when}  {ping.beacon:>6}  {ping.range_m:6.1f} m  {truth:18}  {fate}", flush=True)

    def summary(self) -> list[str]:
        dive = self._world.dive
        scored = {id: ping for id, ping in self._pings.items() if ping.is_true or ping.is_false}
        counts = Counter(
            (beacon, ping.is_true, id in self._kept)
            for id, ping in scored.items()
            for beacon in (ping.beacon, "all")
        )
        lines = ["beacon  true kept  true dropped  false kept  false dropped"]
        for beacon in (*_MISSION.beacons, "all"):
            cells = (counts[beacon, is_true, kept] for is_true in (True, False) for kept in (True, False))
            lines.append("{:>6}  {:9}  {:12}  {:10}  {:13}".format(beacon, *cells))
        true = sum(ping.is_true for ping in scored.values())
        false = len(scored) - true
        true_kept, false_kept = counts["all", True, True], counts["all", False, True]
        return [
            *lines,
            "",
            f"Dead reckoning ended {dive.astray_m(dive.duration_s):.0f} m from the truth.",
            f"Kept {true_kept} of {true} true ranges and {false_kept} of {false} false ones.",
            f"Another {len(self._pings) - len(scored)} came within {_MISSION.ranging.harm_m:g} m of the "
            "direct path, and count as neither.",
        ]


def _play(world: PacedDive, score: _Score, folder: Path) -> None:
    bus = f"ipc://@gkcm-demo-{os.urandom(8).hex()}"
    (folder / "gkcm.toml").write_text(_CONFIG.format(bus=bus))
    lock = threading.Lock()
    dvl = Terminal(WaterLinked(world, speed=_SPEED, rate_hz=1 / REPORT_INTERVAL_S), folder / "dvl", lock)
    modem = Terminal(Micromodem(world, speed=_SPEED), folder / "modem", lock)
    with (
        _daemons(folder) as daemons,
        Subscriber(f"{bus}-output", ("odometry", "verdict", "inlier")) as output,
    ):

        def follow(until: Callable[[], object], limit_s: float = _STALL_LIMIT_S) -> None:
            """Score what the filter publishes. The limit runs from when the dive last moved on."""
            t, deadline = world.t, time.monotonic() + limit_s
            while not until():
                if message := output.receive(_TURN_S):
                    score.note(message)
                elif daemons.poll() is not None and not until():
                    raise _failure("have ended", folder)
                if world.t > t:
                    t, deadline = world.t, time.monotonic() + limit_s
                elif time.monotonic() > deadline:
                    raise _failure("do not answer", folder)

        follow(lambda: output.health and output.health.state == "running", _START_LIMIT_S)
        print(f"\n{score.heading}", flush=True)
        with dvl:
            follow(lambda: output.health and output.health.inputs["odometry"].received)
            with modem:
                follow(lambda: world.is_over)
                daemons.terminate()  # the filter then settles what it has deferred
                follow(lambda: output.health and output.health.state == "stopped")


@contextlib.contextmanager
def _daemons(folder: Path) -> Iterator["subprocess.Popen[bytes]"]:
    with (folder / "log").open("wb") as log:
        daemons = spawn([*GKCM, "run", "--config", "gkcm.toml"], cwd=folder, stdout=log, stderr=log)
    try:
        yield daemons
    finally:
        daemons.terminate()
        daemons.wait()


def _failure(what: str, folder: Path) -> InputError:
    log = (folder / "log").read_text(errors="replace").splitlines()
    return InputError("\n".join([f"the daemons {what}. Their log ends:", *log[-30:]]))
