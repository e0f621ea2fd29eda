"""`gkcm run`: every daemon of a configuration, in the foreground, where there is no systemd to do it.

It keeps systemd's side of the notify protocol and the time limits of the shipped units, so a daemon that
dies, never gets ready or stops making progress is started again, without limit.
"""

import argparse
import logging
import math
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.recording.checkpoint import Checkpoint, instance_of
from gkcm.onboard.recording.dive_mark import DiveMark
from gkcm.onboard.service.notify import Service, spawn

# -P keeps a folder named gkcm in the working directory from shadowing the package.
GKCM = (sys.executable, "-P", "-m", "gkcm.tools.cli")

_TICK_S = 0.1
_FIRST_DELAY_S = 0.1  # before a restart; doubles while a daemon keeps dying young
_LONGEST_DELAY_S = 1.6  # leaves a filter that was killed time to resume within 5 s
_YOUNG_S = 10.0
_STOP_LIMIT_S = 5.0
_BAD_INPUT_STATUS = 2

_log = logging.getLogger(__name__)


class Stage(IntEnum):
    """The order of stopping, which is that of the data: each stage can still hand over what it holds."""

    DEVICE = 0
    FILTER = 1
    NAVIGATOR = 2
    BRIDGE = 3


@dataclass(frozen=True)
class Daemon:
    name: str
    command: Sequence[str]
    stage: Stage
    start_limit_s: float
    watchdog_s: float


def daemons_of(config: Config, path: Path) -> list[Daemon]:
    option = f"--config={path}"
    daemons = [
        Daemon(f"device {name}", [*GKCM, "device", option, "--", name], Stage.DEVICE, 60, 10)
        for name in config.devices
    ]
    daemons.append(Daemon("filter", [*GKCM, "filter", option], Stage.FILTER, 900, 10))
    if config.navigator.enabled:
        daemons.append(Daemon("navigator", [*GKCM, "navigate", option], Stage.NAVIGATOR, 120, 30))
    for name in config.bridges:
        daemons.append(Daemon(f"bridge {name}", [*GKCM, "bridge", option, "--", name], Stage.BRIDGE, 60, 10))
    return daemons


class _Child:
    """One daemon through its lives. `_due_at` is when to start it if it is down, and else when to kill it."""

    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        self.is_ready = False
        self.process: subprocess.Popen[bytes] | None = None
        self.inbox = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.inbox.bind("")  # a fresh abstract name, which leaves no file behind
        self._was_ever_ready = False
        self._started_at = self._due_at = -math.inf
        self._delay_s = _FIRST_DELAY_S

    def tend(self, now: float) -> None:
        self._read_inbox(now)
        name = self.daemon.name
        if self.process is None:
            if now >= self._due_at:
                self._start(now)
        elif (status := self.process.poll()) is not None:
            self.process, self.is_ready = None, False
            is_essential = self.daemon.stage in (Stage.FILTER, Stage.BRIDGE)
            if status == _BAD_INPUT_STATUS and is_essential and not self._was_ever_ready:
                # Someone has just typed the command, and can mend what the daemon has complained of.
                raise InputError(f"the {name} cannot start, for the reason given above")
            how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            _log.warning("%s %s: starting it again", name, how)
            self._start_later(now)
        elif now >= self._due_at:
            _log.warning("%s %s: killing it", name, "hangs" if self.is_ready else "did not get ready")
            self.process.kill()
            self._due_at = math.inf

    def _start(self, now: float) -> None:
        self._started_at = now
        environment = os.environ | {
            "NOTIFY_SOCKET": "@" + self.inbox.getsockname()[1:].decode(),
            "WATCHDOG_USEC": str(round(self.daemon.watchdog_s * 1e6)),
        }
        try:
            self.process = spawn(self.daemon.command, env=environment)
        except OSError as error:  # out of memory or of processes, which may pass
            _log.warning("cannot start %s: %s", self.daemon.name, error)
            self._start_later(now)
        else:
            _log.info("started %s (pid %d)", self.daemon.name, self.process.pid)
            self._due_at = now + self.daemon.start_limit_s

    def _start_later(self, now: float) -> None:
        died_young = now - self._started_at < _YOUNG_S
        self._delay_s = min(2 * self._delay_s, _LONGEST_DELAY_S) if died_young else _FIRST_DELAY_S
        self._due_at = now + self._delay_s

    def _read_inbox(self, now: float) -> None:
        while True:
            try:
                lines = self.inbox.recv(4096).split(b"\n")
            except BlockingIOError:
                return
            if self.process is None:  # last words
                continue
            if b"READY=1" in lines:
                self.is_ready = self._was_ever_ready = True
            if self.is_ready and (b"READY=1" in lines or b"WATCHDOG=1" in lines):
                self._due_at = now + self.daemon.watchdog_s


def _stop(children: Sequence[_Child]) -> None:
    for stage in Stage:
        running = {c.daemon.name: c.process for c in children if c.daemon.stage is stage and c.process}
        for process in running.values():
            process.terminate()
            process.send_signal(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_LIMIT_S
        for name, process in running.items():
            try:
                process.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                _log.warning("%s did not stop within %g s: killing it", name, _STOP_LIMIT_S)
                process.kill()
                process.wait()
    for child in children:
        child.inbox.close()


def supervise(daemons: Sequence[Daemon]) -> None:
    """Keep the daemons running until SIGINT or SIGTERM, then stop them."""
    with Service("run") as service:
        service.ready()
        children = [_Child(daemon) for daemon in daemons]
        all_were_ready = False
        try:
            while not service.stopping:
                for child in children:
                    child.tend(time.monotonic())
                all_are_ready = all(child.is_ready for child in children)
                if all_are_ready and not all_were_ready:
                    _log.info("every daemon is ready")
                all_were_ready = all_are_ready
                service.progress()
                select.select(
                    [service.fileno(), *(child.inbox.fileno() for child in children)], [], [], _TICK_S
                )
        finally:
            _stop(children)
        _log.info("stopped")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the TOML configuration")
    parser.add_argument(
        "--new-dive", action="store_true", help="the vehicle is at its start: forget the dive before"
    )


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, with_cast=False)
    if args.new_dive:  # here, since a filter that is restarted with the flag would begin yet another
        Checkpoint(config.checkpoint, instance_of(args.config, config.bus), None).discard()
        DiveMark(config.checkpoint, args.config).remove()
    supervise(daemons_of(config, args.config.absolute()))
    return 0
