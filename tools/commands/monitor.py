"""`gkcm monitor`: the filter's `health`, live in a terminal."""

import argparse
import math
import shutil
import sys
import time
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.onboard.config import load_config
from gkcm.onboard.messages import Health
from gkcm.onboard.subscriber import Subscriber
from gkcm.tools.commands.monitor_screen import Line, Tone, render, wrapped

_STALE_S = 3.0
_ONCE_WAIT_S = 10.0
_HOME, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
_PLAIN = "\x1b[0m"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="take the endpoint and key from this file"
    )
    parser.add_argument("--endpoint", help="the filter's output, as seen from here")
    parser.add_argument("--key-file", type=Path, metavar="FILE", help="this client's .key_secret, for CURVE")
    parser.add_argument("--server-key", metavar="KEY", help="the filter's public key, for CURVE")
    parser.add_argument("--once", action="store_true", help="print one report and exit")


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, with_cast=False)
    endpoint = args.endpoint or config.bus.output
    key_file = args.key_file or config.bus.key_file
    with Subscriber(endpoint, ["health"], key_file=key_file, server_key=args.server_key) as subscriber:
        if args.once:
            if (health := subscriber.receive(_ONCE_WAIT_S)) is None:
                raise InputError(f"no health from {endpoint} in {_ONCE_WAIT_S:g} s: is the filter running?")
            print(*(line.text for line in render(health, shutil.get_terminal_size().columns)), sep="\n")
            return 0
        heard_at = time.monotonic()
        try:
            while True:
                if subscriber.receive(1.5) is not None:
                    heard_at = time.monotonic()
                _show(subscriber.health, endpoint, time.monotonic() - heard_at)
        except KeyboardInterrupt:
            print()
            return 0


def _show(health: Health | None, endpoint: str, silence_s: float) -> None:
    columns, rows = shutil.get_terminal_size()
    columns -= 1  # some terminals wrap a line that fills the last column, and clearing it would erase that
    lines = []
    if health is None or silence_s > _STALE_S:
        warning = f"NO HEALTH from {endpoint} for {silence_s:.0f} s" + ("; the last was:" if health else "")
        lines = wrapped(Line(warning, Tone.ALARM), columns)
    if health:
        lines += render(health, columns, rows - len(lines) if sys.stdout.isatty() else math.inf)
    if sys.stdout.isatty():
        screen = "\n".join(f"\x1b[{line.tone.value}m{line.text}{_PLAIN}{_CLEAR_LINE}" for line in lines)
        print(_HOME + screen + _CLEAR_BELOW, end="", flush=True)
    else:
        print(*(line.text for line in lines), "", sep="\n", flush=True)
