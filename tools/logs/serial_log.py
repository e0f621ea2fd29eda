"""What came from the serial ports, as a Log: timestamped text, or the bytes that the device daemons recorded.

It goes through the vehicle's own drivers and dead reckoning, and stays in the order in which it arrived.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from gkcm.core.errors import InputError
from gkcm.core.measurements import Fix, Range
from gkcm.drivers.base import Driver
from gkcm.drivers.events import INVALID_KINDS, Heading, Measurement, Notice
from gkcm.drivers.recording import listener, split_stamp
from gkcm.drivers.registry import SETTINGS
from gkcm.onboard.acoustics import Attitudes, Ranging
from gkcm.onboard.config import Config
from gkcm.onboard.device.inputs import as_input
from gkcm.onboard.filter.dead_reckoning import DeadReckoner
from gkcm.onboard.messages import DeviceReport
from gkcm.onboard.units import epoch_unit
from gkcm.tools.logs.earth import origin_note, track_of
from gkcm.tools.logs.log import Input, Log, counted, listed
from gkcm.tools.logs.text import Text, progress

_CHECKSUM = re.compile(r"\*[0-9A-Fa-f]{2}$")


class Arrival(NamedTuple):
    t: float
    data: bytes
    drivers: list[Driver[Any]]  # that may be on its port
    file: str
    line: int = 0  # 0 for bytes that need not end a frame


def _listeners(config: Config) -> list[Driver[Any]]:
    """The configuration's devices, or else every driver with its defaults."""
    return [listener(each) for each in config.devices.values() or [kind() for kind in SETTINGS.values()]]


def is_serial(text: Text) -> bool:
    drivers = _listeners(Config())
    for _, content in islice(text.numbered(), 200):
        for driver in drivers:
            driver.receive(split_stamp(content[:1000].encode())[1] + b"\r\n", 0.0)
    return any(driver.frames for driver in drivers)


def read_serial_text(texts: Sequence[Text], config: Config) -> Log:
    arrivals = [arrival for text in texts for arrival in _arrivals(text, _listeners(config))]
    log = read_arrivals(", ".join(text.name for text in texts), "serial text", arrivals, config)
    log.notes[:0] = [note for text in texts for note in text.notes]
    return log


def _arrivals(text: Text, drivers: list[Driver[Any]]) -> Iterator[Arrival]:
    t, per_second, unstamped = None, 0.0, 0
    for line, content in text.numbered():
        if text.may_be_cut(line) and not _CHECKSUM.search(content):
            text.refuse(line, "it has neither a line end nor a checksum")
            continue
        stamp, data = split_stamp(text.lines[line - 1].lstrip().encode())
        if stamp is not None:
            per_second = per_second or epoch_unit(stamp)[0]
            t = stamp / per_second
        unstamped += stamp is None
        if t is not None:
            yield Arrival(t, data + b"\r\n", drivers, text.name, line)
    if t is None:
        raise InputError(
            f"{text.name} is serial text without times, which only `gkcm decode` can use: "
            "for a replay each line starts with seconds or an ISO date"
        )
    if unstamped:
        text.notes.append(f"{text.name}: lines without a time, given that of the line above: {unstamped:,}")


def read_arrivals(name: str, format: str, arrivals: Iterable[Arrival], config: Config) -> Log:
    reckoner = DeadReckoner(config.dead_reckoning)
    ranging, attitudes = Ranging(config.acoustics.sound_speed_mps, config.beacons), Attitudes()
    measured: list[tuple[int, Input]] = []  # each after its arrival's place in the files
    heard: Counter[str] = Counter()
    notices: Counter[str] = Counter()
    unread: list[Arrival] = []
    passed = 0
    for place, arrival in progress(sorted(enumerate(arrivals), key=lambda each: each[1].t), "reads"):
        is_frame, events = _offer(arrival, notices)
        for driver, event in events:
            heard[driver] += 1
            message = as_input(event, ranging, attitudes)
            if isinstance(message, Heading):
                attitudes.add(message)
            if isinstance(message, Range | Fix):
                measured.append((place, Input(message)))
            elif not isinstance(message, DeviceReport) and (pose := reckoner.add(message)):
                attitudes.add(pose)
                measured.append((place, Input(pose)))
        if arrival.line and not is_frame:
            unread.append(arrival)
        elif arrival.line and not events:
            passed += 1

    range_indexes = [index for index, (_, each) in enumerate(measured) if isinstance(each.measurement, Range)]
    ids = {index: id for id, index in enumerate(sorted(range_indexes, key=lambda index: measured[index][0]))}
    inputs = [Input(each.measurement, ids.get(index)) for index, (_, each) in enumerate(measured)]
    notes = counted("measurements", heard) + counted("notices", notices)
    notes += counted("dead reckoning left out", Counter(reckoner.dropped))
    if passed:
        notes.append(f"well-formed lines that gave no measurement: {passed:,}")
    if unread:
        places = listed((f"{each.file}, line {each.line}" for each in unread), most=1)
        notes.append(f"damaged, or of no known device: {places}")
    if not config.devices:
        notes.append("read with each driver's defaults: [devices] in --config gives other settings")
    log = Log(name, format, inputs, notes=notes)
    return log if log.odometry or not log.fixes else _on_its_fixes(log, config)


def _on_its_fixes(log: Log, config: Config) -> Log:
    track, origin = track_of(log.name, log.fixes, config)
    poses = iter(track)
    inputs = [Input(next(poses)) if isinstance(each.measurement, Fix) else each for each in log.inputs]
    notes = [*log.notes, "nothing to dead-reckon by: the fixes are the track", origin_note(origin)]
    return Log(log.name, log.format, inputs, notes=notes, origin=origin)


def _offer(arrival: Arrival, notices: Counter[str]) -> tuple[bool, list[tuple[str, Measurement]]]:
    """Whether it ended a frame, and the measurements of the first driver to find any, after its name."""
    is_frame, found = False, list[tuple[str, Measurement]]()
    for driver in arrival.drivers:
        frames = driver.frames
        events = driver.receive(arrival.data, arrival.t)
        is_frame |= driver.frames > frames
        # On a shared port, each driver takes the others' lines for noise.
        kinds = (event.kind for event in events if isinstance(event, Notice))
        notices.update(kind for kind in kinds if not (arrival.line and kind in INVALID_KINDS))
        found = found or [(driver.settings.driver, each) for each in events if not isinstance(each, Notice)]
        if is_frame and not arrival.data.startswith(b"$"):
            break  # only NMEA serves several drivers, as a heading does a compass's and a PHINS's
    return is_frame, found
