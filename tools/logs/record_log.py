"""Our own MCAP records as a Log.

The filter's record holds what the daemon was sent, not what reached the filter, so reading it is running it:
the Log comes with its verdicts.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import FilterStatus, Odometry, Outcome, Verdict
from gkcm.drivers.base import Driver
from gkcm.drivers.recording import listener
from gkcm.onboard.config import Config
from gkcm.onboard.recording.folder import daemon_of
from gkcm.onboard.recording.playback import Playback
from gkcm.onboard.recording.record import MAGIC, RecordReader, SerialBytes
from gkcm.tools.logs.integrity import IntegrityTally
from gkcm.tools.logs.log import Input, Log
from gkcm.tools.logs.options import ReadOptions, with_unlabelled
from gkcm.tools.logs.serial_log import Arrival, read_arrivals
from gkcm.tools.logs.text import check_size, progress, quoted


@dataclass(kw_only=True)
class FilteredLog(Log):
    """Ids restart with each session. Here they run on, in `inputs` and `verdicts`, but not in `published`."""

    published: list[Verdict]
    verdicts: list[Verdict]
    status: FilterStatus
    config: Config
    sessions: list[str]
    integrity: IntegrityTally
    start_lost: bool  # the last session's record begins in mid-dive, so the configured start does not hold


def is_record(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return path.is_dir()
    try:
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC or bool(daemon_of(path))  # its head may be damaged
    except OSError:
        return False  # the text reader says why


def read_records(paths: Sequence[Path], options: ReadOptions) -> Log:
    name = ", ".join(map(str, paths[:3])) + (f" and {len(paths) - 3} more" if len(paths) > 3 else "")
    daemons = {path: _daemon(path) for path in paths}
    of_filter = [path for path, daemon in daemons.items() if daemon in ("filter", "")]
    if "filter" not in daemons.values() and len(of_filter) < len(paths):
        return _read_ports(name, daemons, options.config)
    log = _read_filter(name, of_filter, options)
    if len(of_filter) < len(paths):
        log.notes.append(f"unused: the devices' records ({len(paths) - len(of_filter)})")
    return log


def _daemon(path: Path) -> str:
    """Who wrote a record; empty if neither it nor its name says."""
    if path.is_dir():
        return "filter"
    reader = RecordReader(path)
    next(iter(reader), None)
    return reader.daemon or daemon_of(path)


def _read_filter(name: str, paths: list[Path], options: ReadOptions) -> FilteredLog:
    config = None if options.recorded_settings else options.config
    if config is None and (unlabelled := options.config.filter.unlabelled):
        config = with_unlabelled(Playback(paths, session=options.session).config, unlabelled)
    playback = Playback(paths, config, session=options.session, settle=True)
    check_size(playback.files)
    inputs: list[Input] = []
    by_session: dict[str, list[Verdict]] = {session: [] for session in playback.sessions}
    first_ids: dict[str, int] = {}
    next_id, integrity = 0, IntegrityTally()
    for step in progress(playback, "inputs"):
        first_id = first_ids.setdefault(playback.session, next_id)
        if step.measurement is not None:
            inputs.append(Input(step.measurement, None if step.id is None else first_id + step.id))
        if isinstance(step.measurement, Odometry):
            integrity.add(step.measurement.t, playback.pose)
            playback.wall_clock.note_pose(step.measurement.t)
        by_session[playback.session] += step.verdicts
        next_id = max([next_id, *(first_id + verdict.id + 1 for verdict in step.verdicts)])
    notes = list(playback.notes)
    if playback.repeated:
        notes.append(f"verdicts that are the same as the vehicle's: {playback.repeated:,}")
    for session, recorded in playback.recorded.items():
        notes.append(_comparison(recorded.values(), by_session[session]))
        if config is None:
            by_session[session] = list(recorded.values())
    if playback.recorded:
        whose = "this engine's" if config else "the recorded ones; give --config for this engine's"
        notes.append(f"the verdicts that follow are {whose}")
    published = [verdict for each in by_session.values() for verdict in each]
    verdicts = [
        replace(verdict, id=first_id + verdict.id) if first_id else verdict
        for session, first_id in first_ids.items()
        for verdict in by_session[session]
    ]
    return FilteredLog(
        name,
        "MCAP record",
        inputs,
        notes=notes,
        paths=[file for path in paths if path.is_dir() for file in path.glob("*.mcap")],
        utc_offset_s=playback.wall_clock.utc_offset_s,
        integrity=integrity,
        published=published,
        verdicts=verdicts,
        status=playback.status,
        config=playback.config,
        sessions=playback.sessions,
        start_lost=playback.start_lost,
    )


def _comparison(recorded: Iterable[Verdict], new: Iterable[Verdict]) -> str:
    theirs, ours = ({verdict.id: verdict.verdict for verdict in each} for each in (recorded, new))
    tally = ", ".join(f"{count:,} {outcome}" for outcome, count in Counter(theirs.values()).most_common())
    differing = sum(outcome not in (Outcome.DEFERRED, ours.get(id)) for id, outcome in theirs.items())
    return f"the vehicle's ranges: {tally or 'none'}; this engine decides {differing:,} of them otherwise"


def _read_ports(name: str, daemons: dict[Path, str], config: Config) -> Log:
    check_size(list(daemons))
    notes: list[str] = []
    drivers: dict[str, list[Driver[Any]]] = {}
    last_t: dict[str, float] = {}

    def arrivals() -> Iterator[Arrival]:
        for path, daemon in sorted(daemons.items()):
            if daemon and daemon not in config.devices:
                cause = f"holds the serial bytes of {quoted(daemon)}, and --config has no such device"
                raise InputError(f"{path} {cause}. The filter's own record is filter-*.mcap")
            reader = RecordReader(path)
            for entry in (each for each in reader if each.topic == "received"):
                try:
                    chunk = msgspec.json.decode(entry.payload, type=SerialBytes)
                except msgspec.DecodeError as error:
                    raise InputError(f"{path} holds a malformed message: {error}") from None
                if chunk.t < last_t.get(daemon, chunk.t):
                    raise InputError(f"{path} is from after a reboot: give the files of one dive")
                if daemon not in drivers:
                    drivers[daemon] = [listener(config.devices[daemon])]
                last_t[daemon] = chunk.t
                yield Arrival(chunk.t, chunk.data, drivers[daemon], str(path))
            notes.extend(reader.notes)

    log = read_arrivals(name, "MCAP records of serial bytes", arrivals(), config)
    log.notes += notes
    return log
