"""`gkcm new-dive`: tell the running filter that the vehicle is at its start, and that a new dive begins."""

import argparse
import time
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.onboard.config import load_config
from gkcm.onboard.messages import Health, NewDive
from gkcm.onboard.subscriber import Subscriber
from gkcm.onboard.transport.bus import Sender, host_of

_WAIT_S = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="without it, every key has its default")


def run(args: argparse.Namespace) -> int:
    bus = load_config(args.config, with_cast=False).bus
    key_file = bus.key_file if host_of(bus.output) else None
    with (
        Subscriber(bus.output, ["health"], key_file=key_file) as subscriber,
        Sender(bus, "new-dive", linger_s=0) as sender,
    ):
        # Nothing is sent to a filter that is away, which might take it when the vehicle has left the start.
        if not isinstance(before := subscriber.receive(_WAIT_S), Health):
            raise InputError(f"no health from {bus.output} in {_WAIT_S:g} s: is the filter running?")
        sender.send(NewDive(), wait_s=_WAIT_S)
        until = time.monotonic() + _WAIT_S
        while isinstance(health := subscriber.receive(max(until - time.monotonic(), 0)), Health):
            if health.session != before.session and health.counts.get("new_dives"):
                print(f"a new dive has begun, in session {health.session}")
                return 0
    raise InputError(f"the filter at {bus.input} has not confirmed the new dive in {_WAIT_S:g} s")
