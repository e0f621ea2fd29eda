"""A bag as a Log."""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from rosbags.serde import SerdeError

from gkcm.core.errors import InputError
from gkcm.core.measurements import Fix
from gkcm.tools.logs.bags.channel import Channel
from gkcm.tools.logs.bags.message_types import MessageType, UndefinedError, msg_files
from gkcm.tools.logs.bags.poses import POSES
from gkcm.tools.logs.bags.readers import Reader, Readers
from gkcm.tools.logs.bags.setup import Setup
from gkcm.tools.logs.bags.storage import BagFile, plain
from gkcm.tools.logs.bags.topics import Topics
from gkcm.tools.logs.earth import origin_note, track_of
from gkcm.tools.logs.log import Log, Truth, counted, in_time_order
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.text import progress
from gkcm.tools.logs.units import Choice

_FORMATS = {"bag": "ROS 1 bag", "sqlite3": "ROS 2 bag (sqlite3)", "mcap": "ROS bag (MCAP)"}
_SIMULATED_S = 1e8  # a clock that reads less than this did not start in 1970, so may well read 0


def read_bag(name: str, paths: Sequence[Path], choices: Sequence[Choice], options: ReadOptions) -> Log:
    setup = Setup(choices, options)
    with ExitStack() as stack:
        files = [BagFile(path, stack) for path in paths]
        counts = sum((file.counts for file in files), Counter[Channel]())
        beside = [file for folder in {path.parent for path in paths} for file in sorted(folder.glob("*.msg"))]
        definitions = [*msg_files(options.msg_paths), *beside]
        types, undefined = _define(counts, definitions)
        try:
            roles = Topics(name, counts, types, undefined, setup).choose()
        except InputError as error:  # the topic may be in what is lost
            raise InputError(
                "; ".join([*(note for file in files for note in file.notes), str(error)])
            ) from None
        readers = Readers(setup)
        for channel in sorted(counts, key=lambda each: roles.get(each.topic, "")):
            if (role := roles.get(channel.topic)) and channel not in undefined:
                readers.add(channel, role, types.get(channel))
        notes = readers.notes
        found = _read(files, readers.by_channel, sum(counts[each] for each in readers.by_channel), notes)

    by_role: dict[str, list[Any]] = defaultdict(list)
    for topic, role in roles.items():
        by_role[role.partition(".")[0]] += found[topic]
    ranges = readers.finish(by_role["range"])
    odometry, origin = by_role["odometry"], None
    if odometry and isinstance(odometry[0], Fix):
        odometry, origin = track_of(name, odometry, options.config)
        notes.append(origin_note(origin))
    unused = Counter({each.topic: count for each, count in counts.items() if each not in readers.by_channel})
    notes += counted("unused topics", unused)
    inputs = in_time_order(odometry, dict(enumerate(ranges)), by_role["fix"])
    truth = Truth(sorted((each.t, each.x, each.y) for each in by_role["truth"])) if by_role["truth"] else None
    return Log(name, _FORMATS[files[0].kind or "mcap"], inputs, truth, notes, [*paths, *definitions], origin)


def _define(
    channels: Iterable[Channel], files: Sequence[Path]
) -> tuple[dict[Channel, MessageType], dict[Channel, str]]:
    types, undefined = {}, {}
    known: dict[Channel, MessageType] = {}  # by the channel without its topic, since many share a type
    for channel in channels:
        try:
            key = channel._replace(topic="")
            types[channel] = known[key] = known.get(key) or MessageType(channel, files)
        except UndefinedError as missing:
            if channel.type not in POSES:
                undefined[channel] = str(missing)
    return types, undefined


def _read(
    files: Sequence[BagFile], readers: dict[Channel, Reader], total: int, notes: list[str]
) -> dict[str, list[Any]]:
    """Each topic's measurements, in the order received."""
    found: dict[str, list[Any]] = defaultdict(list)
    unstamped: dict[str, dict[int, float]] = defaultdict(dict)  # receive times, by index in `found`
    passed: Counter[str] = Counter()
    topics = {channel.topic for channel in readers}
    messages = (message for file in files for message in file.messages(topics))
    for channel, received_ns, data in progress(messages, "messages", total):
        topic = channel.topic
        try:
            measurements = readers[channel](plain(channel, data))
        except InputError as cause:
            passed[f"messages on {topic}, where {cause}"] += 1
            continue
        except (SerdeError, ValueError, LookupError, struct.error):
            passed[f"messages on {topic} that are damaged or do not fit their definition"] += 1
            continue
        if isinstance(measurements, str):
            passed[f"messages on {topic} without {measurements}"] += 1
            continue
        for each in measurements:
            if not each.t:
                unstamped[topic][len(found[topic])] = received_ns / 1_000_000_000
            found[topic].append(each)
    for topic, received in unstamped.items():
        stamps = [each.t for each in found[topic] if each.t]
        if not stamps:
            notes.append(f"{topic} has no time stamps, so the times of receipt stand in")
            found[topic] = [replace(each, t=received[at]) for at, each in enumerate(found[topic])]
        elif min(stamps) > _SIMULATED_S:
            passed[f"messages on {topic} whose stamp is not set"] = len(received)
            found[topic] = [each for each in found[topic] if each.t]
    notes += [note for file in files for note in file.notes] + counted("passed over", passed)
    return found
