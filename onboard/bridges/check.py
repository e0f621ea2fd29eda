"""The bridges' part of `gkcm check`. It reaches each peer and listens, but sends it no position."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from gkcm.onboard.config import Config
from gkcm.onboard.extras import explain_missing
from gkcm.onboard.messages import Condition

_TURN_S = 0.05


class BridgeCheck(NamedTuple):
    name: str
    state: Condition
    line: str
    gives: frozenset[type] = frozenset()  # in the drivers' terms


def check_bridges(config: Config, seconds: float | None = None) -> list[BridgeCheck]:
    """Listens for `seconds`, or with None until each bridge has heard every input or is overdue."""
    with ThreadPoolExecutor(len(config.bridges) or 1) as pool:
        return list(pool.map(lambda name: _check(config, name, seconds), config.bridges))


def _check(config: Config, name: str, seconds: float | None) -> BridgeCheck:
    settings = config.bridges[name]
    try:
        bridge = config.make_bridge(name)
    except ModuleNotFoundError as error:
        return BridgeCheck(name, Condition.DOWN, f"{name}: down: {explain_missing(error)}")
    until = time.monotonic() + (seconds or bridge.start_s)
    try:
        while True:
            bridge.turn(now := time.monotonic())
            state, detail = bridge.condition(now)
            if now >= until or (seconds is None and state is Condition.OK and not bridge.unheard):
                break
            time.sleep(_TURN_S)
    finally:
        bridge.close()
    if state is Condition.OK and bridge.mistakes:
        state, detail = Condition.INVALID, "its peer is set up wrongly"
    elif state is Condition.OK and bridge.unheard:
        untested = f"but nothing came on {' or '.join(bridge.unheard)}, so that is untested"
        detail = f"{detail}; {untested}" if detail else untested
    about = ", ".join([f"{settings.kind} bridge", *(f"{n} x {what}" for what, n in (+bridge.counts).items())])
    line = f"{name}: {state}" + (f": {detail}" if detail else "") + f" ({about})"
    return BridgeCheck(name, state, "\n  ".join([line, *bridge.mistakes, *bridge.cautions]), settings.gives)
