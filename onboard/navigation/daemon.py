"""`gkcm navigate`: the process around a `Navigator`. To the filter it is a subscriber like any other."""

import argparse
import logging
import time
from pathlib import Path

import zmq
from msgspec import Struct

from gkcm.onboard.config import load_config
from gkcm.onboard.messages import HEALTH_PERIOD_S, Estimate, Health, Places, encode
from gkcm.onboard.navigation.navigator import Navigator
from gkcm.onboard.service.notify import Service
from gkcm.onboard.subscriber import Subscriber
from gkcm.onboard.transport.bus import Listeners, host_of

_WAIT_S = 0.25  # for a message, between two looks at the stop signal

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="without it, every key has its default")


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, with_cast=False)
    bus, navigator = config.bus, Navigator(config.navigator)
    key_file = bus.key_file if host_of(bus.output) else None
    with (
        Service("navigator") as service,
        Listeners(bus) as listeners,
        Subscriber(bus.output, ("estimate", "places", "health"), key_file=key_file) as subscriber,
    ):
        output = listeners.bind(zmq.PUB, "navigator.output", config.navigator.output)

        def publish(topic: bytes, message: Struct) -> None:
            output.send_multipart([topic, encode(message)])

        service.ready()
        _log.info("ready: following %s, publishing at %s", bus.output, config.navigator.output)
        announced_at = time.monotonic()
        while not service.stopping:
            message = subscriber.receive(_WAIT_S)
            if isinstance(message, Estimate):
                publish(b"pose", navigator.add_estimate(message))
            elif isinstance(message, Places):
                navigator.add_places(message)
            elif isinstance(message, Health):
                navigator.add_health(message)
            if (now := time.monotonic()) - announced_at >= HEALTH_PERIOD_S:
                announced_at = max(announced_at + HEALTH_PERIOD_S, now - HEALTH_PERIOD_S / 2)
                beacons = navigator.beacons()
                publish(b"beacons", beacons)
                service.status(f"{len(beacons.placed)} beacons placed, {len(beacons.waiting)} waiting")
            service.progress()
    return 0
