"""One unbroken run of the filter, which may span several processes: all that a checkpoint carries.

`Session.process` takes what the sockets received and returns what they should publish. It has no I/O or clock
of its own, so a checkpoint's journal, processed again, rebuilds the same session.
"""

import logging
import math
import os
import zlib
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range
from gkcm.onboard.config import Config
from gkcm.onboard.filter.health import Ledger
from gkcm.onboard.filter.history import History, HistoryState
from gkcm.onboard.filter.pipeline import ENGINE, Advance, Event, Finish, Pipeline, Step
from gkcm.onboard.filter.utc import UtcTie
from gkcm.onboard.messages import (
    INPUTS,
    MAX_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    OUTPUTS,
    DeviceReport,
    Inhibit,
    NewDive,
    Pose,
    Stamp,
    Topic,
    encode,
)
from gkcm.onboard.recording.checkpoint import Batch

RELEASE = version("gkcm-onboard")

_EXCERPT_BYTES = 200
_MAX_INTEGER = 1 << 53  # what every JSON reader holds exactly
_MAX_STEP_BACK_S = 60.0
_SAME_PLACE_M = 20.0  # allows for the poses that a kill loses

_log = logging.getLogger(__name__)
_decode_stamp = Topic("stamp", Stamp).decode


class Start(Struct, frozen=True):
    """The first message of every record file: all that is needed to replay that file alone."""

    session: str
    software: str
    config: dict[str, Any]
    next_event: int  # the MCAP `sequence` of the next event
    next_id: int
    state: bytes  # the pipeline's; empty at the beginning of a session
    engine: int = 1
    start_lost: bool = False  # the session began in mid-dive


class Verbatim(Struct, frozen=True):
    """An input that is not strict JSON, as one with NaN in it."""

    topic: str
    data: bytes


class Dropped(Struct, frozen=True):
    cause: str
    topic: str
    detail: str
    excerpt: bytes


EVENTS: dict[str, Topic[Any]] = {
    name: topic for name, topic in INPUTS.items() if name not in ("device", "inhibit", "new_dive")
} | {
    "advance": Topic("advance", Advance),
    "finish": Topic("finish", Finish),
}
# A topic's place is its channel's number, by which a file is read if its head is lost. New topics go last.
RECORDED_TOPICS: dict[str, type[Struct]] = (
    {name: topic.type for name, topic in EVENTS.items() if name != "fix"}
    | {name: OUTPUTS[name].type for name in ("verdict", "health")}
    | {"start": Start, "verbatim": Verbatim, "dropped": Dropped, "fix": EVENTS["fix"].type}
)

_INPUT_NAMES = {topic.frame: name for name, topic in INPUTS.items()}


def admit(frames: Sequence[bytes | memoryview]) -> tuple[str, bytes]:
    """A received message as an item of a batch: its topic and payload, or a note of why it is dropped."""
    name = bytes(frames[0][:40])
    topic = _INPUT_NAMES.get(name)
    if len(frames) != 2:
        cause, detail = "malformed", f"a message has two frames, a topic and JSON, not {len(frames)}"
    elif topic is None:
        cause, detail = "unknown_topic", f"{name!r} is none of {', '.join(INPUTS)}"
    elif len(frames[1]) > MAX_MESSAGE_BYTES:
        cause, detail = "oversized", f"{len(frames[1])} bytes, where the limit is {MAX_MESSAGE_BYTES}"
    else:
        return topic, bytes(frames[1])
    return "dropped", encode(Dropped(cause, topic or "", detail, bytes(frames[-1][:_EXCERPT_BYTES])))


class _State(Struct):
    name: str
    next_event: int
    decided: int
    ledger: Ledger
    history: HistoryState
    pipeline: bytes
    engine: int = 1
    release: str = ""


class Session:
    """`record(topic, message, sequence)` is told everything that a replay needs.

    The snapshot of another engine or release keeps its beacons, ids and waiting ranges, but under a new name.
    This one may answer the inputs since otherwise, and a published `seq` must not change its meaning.
    """

    def __init__(
        self,
        config: Config,
        record: Callable[[str, Struct | bytes, int], None],
        snapshot: bytes | None = None,
    ) -> None:
        state = msgspec.msgpack.decode(snapshot, type=_State) if snapshot else None
        self.name = state.name if state else os.urandom(6).hex()
        self.ledger = state.ledger if state else Ledger()
        self.history = History(self.name, config.bus.history_size, state.history if state else None)
        self.pipeline = Pipeline(config, self.name)
        self.decided = state.decided if state else 0  # a running checksum of the verdicts
        self._next_event = state.next_event if state else 0
        self._config = config
        self._record = record
        self.is_navigated = False  # whether anybody takes the estimates, which cost more than the poses do
        self.is_migrated = state is not None and (state.engine, state.release) != (ENGINE, RELEASE)
        self.is_over = False  # a `new_dive` message has ended it
        self.utc = UtcTie(on_host_clock=bool(config.devices))
        if state:
            self.pipeline.restore(state.pipeline)
        if self.is_migrated:
            self.name = os.urandom(6).hex()
            self.pipeline.begin_session(self.name, self.history.next_seq["verdict"])
            self.history = History(self.name, config.bus.history_size)

    def snapshot(self) -> bytes:
        parts = self.ledger, self.history.state, self.pipeline.snapshot()
        return msgspec.msgpack.encode(
            _State(self.name, self._next_event, self.decided, *parts, ENGINE, RELEASE)
        )

    def start(self, software: str = RELEASE) -> Start:
        state = self.pipeline.snapshot() if self._next_event else b""
        config = msgspec.to_builtins(self._config)
        counts = self._next_event, self.pipeline.next_id
        return Start(self.name, software, config, *counts, state, ENGINE, self.pipeline.start_lost)

    def pose(self) -> Pose | None:
        pose = self.pipeline.pose()
        return pose and self._dated(pose)

    def _dated(self, pose: Pose) -> Pose:
        return replace(pose, utc_s=self.utc.utc_s(pose.t))

    def process(self, topic: str, payload: bytes, now: float) -> Batch:
        """Take one item of a batch, and return the messages to publish."""
        if topic == "dropped":
            self._drop(msgspec.json.decode(payload, type=Dropped), now)
            return []
        self._note_stamp(payload)
        try:
            message, is_strict, left_out = _read(topic, payload)
        except InputError as error:
            self._drop(
                Dropped("malformed", topic, str(error)[:_EXCERPT_BYTES], payload[:_EXCERPT_BYTES]), now
            )
            return []
        for field in left_out:
            self.ledger.count(f"not_finite_{topic}_{field}")
        if isinstance(message, DeviceReport):
            self.ledger.note_report(message, now)
            return []
        if isinstance(message, Inhibit):
            self.ledger.inhibited = message.inhibited
            return []
        if isinstance(message, NewDive):
            self.is_over = True
            return self.process("finish", encode(Finish()), now)
        if is_strict:
            self._record(topic, payload, self._next_event)
        else:
            self._record("verbatim", Verbatim(topic, payload), self._next_event)
        self._next_event += 1
        step = self.pipeline.add(message)
        if not isinstance(message, Advance | Finish):
            self.ledger.note_arrival(topic, now, message.t, _fault_of(message, is_strict))
            if isinstance(message, Odometry) and math.isfinite(message.x + message.y):
                self.ledger.last_place = message.x, message.y
            if topic == "velocity" and step.measurement is not None:
                self.ledger.note_arrival(
                    "odometry", now, step.measurement.t, _fault_of(step.measurement, True)
                )
        return self._outputs(step, now)

    def continues(self, topic: str, payload: bytes) -> bool | None:
        """Whether an input goes on from this session's earlier ones; None if it does not tell."""
        if topic not in INPUTS or topic not in EVENTS:
            return None
        try:
            message = EVENTS[topic].decode(payload)
        except InputError:
            return None
        ledger, t = self.ledger, message.t
        if ledger.first_t is None or ledger.last_t is None:
            return True
        if not math.isfinite(t):
            return None
        last_t = ledger.arrivals[topic].t if topic in ledger.arrivals else None
        # Stepping back halfway to the beginning is a log that is played again, however short it was.
        allowed_s = min(_MAX_STEP_BACK_S, max(ledger.last_t - ledger.first_t, 0) / 2)
        earliest_t = ledger.first_t - _MAX_STEP_BACK_S if last_t is None else last_t - allowed_s
        latest_t = ledger.last_t + self._config.filter.max_age_s + self._config.checkpoint.max_age_s
        if earliest_t <= t <= latest_t:
            return None if topic == "range" else True
        # The clock has stepped if a pose goes on from the last, unless a log has returned to its beginning.
        if topic == "odometry" and ledger.last_place and abs(t - ledger.first_t) > 1:
            return math.dist(ledger.last_place, (message.x, message.y)) < _SAME_PLACE_M
        return False

    def _outputs(self, step: Step, now: float) -> Batch:
        outputs: Batch = []
        pose = step.measurement
        if isinstance(pose, Odometry) and math.isfinite(pose.t + pose.x + pose.y + pose.yaw):
            outputs.append(("odometry", encode(pose)))
            self.utc.note(pose.t, now)
            if self.is_navigated and (estimate := self.pipeline.estimate(pose)):
                outputs.append(("estimate", encode(replace(estimate, pose=self._dated(estimate.pose)))))
        for verdict in step.verdicts:
            self.decided = zlib.crc32(
                f"{verdict.id} {verdict.verdict} {verdict.beacon}".encode(errors="replace"), self.decided
            )
        for topic, messages in (("verdict", step.verdicts), ("inlier", step.inliers)):
            for message in messages:
                payload = encode(message)
                outputs.append((topic, payload))
                self.history.append(topic, payload)
                if topic == "verdict":
                    self._record(topic, payload, message.seq)
        return outputs

    def _note_stamp(self, payload: bytes) -> None:
        try:
            stamp = _decode_stamp(payload)
        except InputError:
            return
        if 0 < len(stamp.sender) <= 2 * MAX_NAME_LENGTH and 0 <= stamp.sender_seq < _MAX_INTEGER:
            self.ledger.note_stamp(stamp)

    def _drop(self, dropped: Dropped, now: float) -> None:
        self.ledger.count(dropped.cause)
        self.ledger.note_arrival(dropped.topic, now, fault=dropped.detail)
        self._record("dropped", dropped, 0)
        number = self.ledger.counts[dropped.cause]
        if number <= 10 or number.bit_count() == 1:  # a flood must not fill the journal
            _log.warning("dropped a message (%s, %d so far): %s", dropped.cause, number, dropped.detail)


def _read(name: str, payload: bytes) -> tuple[Event | DeviceReport | Inhibit | NewDive, bool, list[str]]:
    """A message, whether it was strict JSON, and the optional fields that were not finite."""
    topic = EVENTS.get(name) or INPUTS[name]
    try:
        message, left_out, is_strict = topic.decode_strict(payload), list[str](), True
    except (ValueError, RecursionError):
        (message, left_out), is_strict = topic.decode_lenient(payload), False
    label = message.beacon if name == "range" else message.device if name == "device" else ""
    if len(label) > MAX_NAME_LENGTH:
        raise InputError(f"a name has at most {MAX_NAME_LENGTH} characters, not {len(label)}")
    integers = message.counts.values() if name == "device" else [getattr(message, "epoch", 0)]
    if any(abs(integer) > _MAX_INTEGER for integer in integers):
        raise InputError(f"an integer in a `{name}` message is beyond 2^53")
    return message, is_strict, left_out


def _fault_of(message: Any, is_strict: bool) -> str:
    if not is_strict and any(
        isinstance(v, float) and not math.isfinite(v) for v in msgspec.structs.astuple(message)
    ):
        return "a number is not finite"
    if isinstance(message, Range):
        return "" if message.range_m > 0 else "the range is not positive"
    return "" if getattr(message, "valid", True) else "marked as not valid"
