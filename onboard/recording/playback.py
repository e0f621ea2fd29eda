"""Replay of the filter daemon's record: the vehicle's verdicts again, or those of other settings."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import FilterStatus, Range
from gkcm.onboard.config import Config
from gkcm.onboard.filter.pipeline import ENGINE, Event, Finish, Pipeline, Step, filter_settings
from gkcm.onboard.filter.session import EVENTS, RECORDED_TOPICS, Start, Verbatim
from gkcm.onboard.messages import OUTPUTS, Pose, PublishedVerdict, encode
from gkcm.onboard.recording.folder import record_files
from gkcm.onboard.recording.record import Entry, RecordReader
from gkcm.onboard.recording.wall_clock import WallClock

_WRAP = 1 << 32  # of MCAP's `sequence`


class _Turn(NamedTuple):
    """A recorded `start` or event, and the verdicts that were recorded before the next."""

    entry: Entry
    verdicts: list[Entry]


class Playback:
    """Iterates over record files, or folders of them, yielding one `Step` for each recorded event.

    Under the recorded settings, which is the default, each file carries on from the state that the vehicle
    had, and the steps hold exactly the vehicle's verdicts: what it had not yet decided stays deferred, unless
    `settle` is set. Under another `config`, each session starts afresh and is settled at its end. `seq` and
    `id` restart with each session; `session` picks one, and as an attribute names the one being played.

    Another engine's verdicts cannot be repeated, so the recorded ones are gathered in `recorded`, by session.
    """

    def __init__(
        self,
        paths: Path | Iterable[Path],
        config: Config | None = None,
        session: str | None = None,
        *,
        settle: bool = False,
    ) -> None:
        self.notes: list[str] = []  # for the user; complete once iteration has ended
        self.repeated = 0  # recorded verdicts that came out the same
        self.differing = 0
        self.recorded: dict[str, dict[int, PublishedVerdict]] = {}  # by `seq`
        self.session = ""
        self.start_lost = False  # whether the record of that session begins in mid-dive
        self.wall_clock = WallClock()
        self._wanted = config
        self._settle = settle
        self._pipeline: Pipeline | None = None
        self._sessions: dict[str, list[tuple[Path, Start]]] = {}
        starts = {
            file: self._read_start(file) for file in _files([paths] if isinstance(paths, Path) else paths)
        }
        whole = {start.session: start for start in starts.values() if start and start.software}
        for file, start in starts.items():
            if start and not start.software:
                known = whole.get(start.session)
                settings = "the session's other files" if known else "--config, or else the defaults"
                self.notes.append(f"{file} has lost its `start`, so the settings are those of {settings}")
                start = replace(known, next_event=start.next_event) if known else start
            if start:
                self._sessions.setdefault(start.session, []).append((file, start))
        if not self._sessions:
            raise InputError("; ".join(self.notes) or "no record was named")
        if session is not None:
            if session not in self._sessions:
                raise InputError(f"no session `{session}` in this record, only {', '.join(self._sessions)}")
            self._sessions = {session: self._sessions[session]}
        for files in self._sessions.values():
            files.sort(key=lambda file: file[1].next_event)
        self.config = config or _recorded_config(*next(iter(self._sessions.values()))[0])
        if len(self._sessions) > 1:
            self.notes.append(f"{len(self._sessions)} sessions of the filter; seq and id restart with each")

    @property
    def sessions(self) -> list[str]:
        return list(self._sessions)

    @property
    def files(self) -> list[Path]:
        return [file for files in self._sessions.values() for file, _ in files]

    @property
    def status(self) -> FilterStatus:
        """Of the session being played, or last played."""
        return self._pipeline.status() if self._pipeline else FilterStatus({}, {})

    def pose(self) -> Pose | None:
        return self._pipeline.pose() if self._pipeline else None

    def __iter__(self) -> Iterator[Step]:
        for session, files in self._sessions.items():
            self.session, self.wall_clock = session, WallClock()
            start = files[0][1]
            self.start_lost = start.start_lost or start.next_event > 0
            if start.engine != ENGINE:
                self.recorded[session] = {}
                self.notes.append(
                    f"gkcm {start.software} recorded this with engine {start.engine}. Engine {ENGINE} models "
                    "the vehicle and the echoes differently, so its verdicts may differ from the vehicle's"
                )
            yield from self._play([file for file, _ in files], _recorded_config(*files[0]))
            self.notes += self.wall_clock.notes()
        if self.differing:
            self.notes.append(
                f"{self.differing} verdicts differ from the vehicle's: is the software the same?"
            )

    def _play(self, files: list[Path], recorded: Config) -> Iterator[Step]:
        is_exact = self._wanted is None or filter_settings(self._wanted) == recorded
        theirs = self.recorded.get(self.session)
        pipeline = self._pipeline = Pipeline(self._wanted or recorded, self.session)
        if self.start_lost:  # a state that is restored below brings its own frame
            pipeline.lose_start()
        next_event = 0
        is_finished = are_ids_lost = False
        for file in files:
            missing = 0
            for (topic, payload, sequence, _), verdicts in self._turns(file):
                mine: list[PublishedVerdict] = []
                if topic == "start":
                    start = msgspec.json.decode(payload, type=Start)
                    # A file repeats the end of the last after a kill, and leaves a hole after a disk fault.
                    if start.next_event > next_event:
                        if file != files[0]:
                            self.notes.append(
                                f"{start.next_event - next_event} inputs are missing before {file}"
                            )
                        is_exact = is_exact and self._restore(pipeline, start, file)
                        next_event, pipeline.next_id = start.next_event, start.next_id
                elif (skipped := (sequence - next_event) % _WRAP) < _WRAP // 2:
                    if skipped:
                        missing, is_exact, are_ids_lost = missing + skipped, False, True
                    next_event += skipped + 1
                    is_finished = topic == "finish"
                    event = _event(file, topic, payload)
                    if are_ids_lost and (ids := _ids_of(event, verdicts)):
                        pipeline.next_id, are_ids_lost = max(pipeline.next_id, *ids), False
                    step = pipeline.add(event)
                    mine = step.verdicts
                    yield step
                if theirs is not None:
                    theirs |= {each.seq: each for each in map(_verdict, verdicts)}
                elif is_exact:
                    self._compare(mine, verdicts)
            if missing:
                self.notes.append(
                    f"{missing:,} inputs were lost to the damage in {file}, so later verdicts may differ "
                    "from the vehicle's"
                )
        if is_finished:
            return
        if is_exact and not self._settle:
            self.notes.append("the record ends before the filter stopped, so ranges may be left deferred")
            return
        step = pipeline.add(Finish())
        if is_exact and step.verdicts and theirs is None:
            self.notes.append(
                f"the record ends before the filter stopped: the last {len(step.verdicts)} verdicts "
                "settle what the vehicle had not yet decided"
            )
        yield step

    def _turns(self, file: Path) -> Iterator[_Turn]:
        reader, turn = RecordReader(file, RECORDED_TOPICS), None
        for entry in reader:
            if entry.topic in EVENTS or entry.topic in ("start", "verbatim"):
                if turn:
                    yield turn
                turn = _Turn(entry, [])
            elif entry.topic == "verdict" and turn:
                turn.verdicts.append(entry)
            elif entry.topic == "health":
                self.wall_clock.read(entry.payload)
        if turn:
            yield turn
        self.notes += reader.notes

    def _compare(self, mine: list[PublishedVerdict], recorded: list[Entry]) -> None:
        payloads = {verdict.seq % _WRAP: encode(verdict) for verdict in mine}
        for entry in recorded:
            if entry.sequence in payloads:
                self.repeated += payloads[entry.sequence] == entry.payload
                self.differing += payloads[entry.sequence] != entry.payload

    def _read_start(self, path: Path) -> Start | None:
        """A file's `start`, without the state. If it is lost, what the rest tells, with no `software`."""
        reader, next_event = RecordReader(path, RECORDED_TOPICS), None
        for topic, payload, sequence, _ in reader:
            if reader.daemon != "filter":
                raise InputError(
                    f"{path} holds the serial bytes of `{reader.daemon}`; replay takes filter-*.mcap"
                )
            if topic == "start":
                try:
                    return replace(msgspec.json.decode(payload, type=Start), state=b"")
                except msgspec.DecodeError as error:
                    raise InputError(f"{path}: its `start` message is malformed: {error}") from None
            if next_event is None:
                next_event = sequence if topic in EVENTS else None
            elif topic in ("verdict", "health"):
                return Start(OUTPUTS[topic].decode(payload).session, "", {}, next_event, 0, b"", ENGINE)
        self.notes += [f"{note}; nothing in it is used" for note in reader.notes or [f"{path} is empty"]]
        return None

    def _restore(self, pipeline: Pipeline, start: Start, file: Path) -> bool:
        try:
            pipeline.restore(start.state)
        except InputError as error:
            self.notes.append(
                f"{file}: starting afresh, as gkcm {start.software}'s state is unusable ({error})"
            )
            return False
        return True


def _event(path: Path, topic: str, payload: bytes) -> Event:
    try:
        if topic == "verbatim":
            verbatim = msgspec.json.decode(payload, type=Verbatim)
            topic, payload = verbatim.topic, verbatim.data
        event: Event = EVENTS[topic].decode(payload)
    except (ValueError, KeyError) as error:
        raise InputError(f"{path}: a recorded input is unreadable: {error}") from None
    return event


def _files(paths: Iterable[Path]) -> Iterator[Path]:
    for path in paths:
        files = record_files(path, "filter") if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no filter-NNNNNN.mcap record")
        yield from files


def _verdict(entry: Entry) -> PublishedVerdict:
    verdict: PublishedVerdict = OUTPUTS["verdict"].decode(entry.payload)
    return verdict


def _ids_of(event: Event, verdicts: list[Entry]) -> list[int]:
    """The vehicle's id for a range, as the verdict that it got at once tells."""
    if not isinstance(event, Range):
        return []
    return [each.id for each in map(_verdict, verdicts) if (each.t, each.range_m) == (event.t, event.range_m)]


def _recorded_config(path: Path, start: Start) -> Config:
    """The tables that verdicts depend on. The rest may name drivers that this installation lacks."""
    names = "acoustics", "sound_profile", "filter", "frame", "beacons", "dead_reckoning"
    try:
        tables = {name: start.config[name] for name in names if name in start.config}
        return filter_settings(msgspec.convert(tables, Config))
    except msgspec.ValidationError as error:
        raise InputError(
            f"{path}: this gkcm does not know the settings of gkcm {start.software}: {error}"
        ) from None
