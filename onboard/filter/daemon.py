"""`gkcm filter`: the process that owns the bus, the record and the checkpoint around one `Session`."""

import argparse
import contextlib
import ctypes
import logging
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import zmq

from gkcm.core.errors import InputError
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.filter.backlog import Backlog
from gkcm.onboard.filter.health import advice_on_names, new_advice
from gkcm.onboard.filter.kernels import load_kernels
from gkcm.onboard.filter.pace import Pace
from gkcm.onboard.filter.pipeline import Advance, Finish, filter_settings
from gkcm.onboard.filter.probation import Probation
from gkcm.onboard.filter.session import RECORDED_TOPICS, Session, admit
from gkcm.onboard.messages import HEALTH_PERIOD_S, BeaconHealth, Health, encode
from gkcm.onboard.recording.checkpoint import Batch, Checkpoint, instance_of
from gkcm.onboard.recording.dive_mark import DiveMark
from gkcm.onboard.recording.record import Recorder
from gkcm.onboard.service.notify import Service
from gkcm.onboard.transport.bus import BusSettings, Listeners, host_of

_BATCH_SIZE = 32  # inputs between two looks at the clock, the history and the watchdog
_IDLE_S = 1.0  # without input for this long, the time limits are applied by the host's clock
_DRAIN_S = 3.0  # at a stop, for inputs that have already arrived; `gkcm run` allows 5 s in all
_STRAGGLE_S = 0.5  # and of that, for those that are on their way
_LINGER_MS = 1000  # at a stop, for subscribers to take the last verdicts
# Of each sender, in ZeroMQ, which counts messages and not bytes. Each may be oversized, up to the limit
# on a frame, so the real queue is the Backlog, which holds only what was admitted.
_INPUT_QUEUE = 2
_REFILL_MS = 2  # for ZeroMQ's thread to fill that queue again
_READ_AHEAD_S = 0.05  # the longest that a fast, steady stream is mistaken for a backlog
_M_MMAP_THRESHOLD = -3
_SNDMORE, _NOBLOCK = int(zmq.SNDMORE), int(zmq.NOBLOCK)  # pyzmq's flag enums cost microseconds a use

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="without it, every key has its default")


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    _return_large_blocks()
    _do_without_scipy()
    with Service("filter") as service, Listeners(config.bus) as listeners:
        # Bound first, so that subscribers have joined by the time that waiting inputs are answered.
        sockets = _Sockets(listeners, config.bus)
        load_kernels(announce=service.status)
        service.status("")
        daemon = _Daemon(config, args.config, sockets, service.progress)
        service.ready()
        daemon.publish_health()
        _log.info("ready: inputs at %s, outputs at %s", config.bus.input, config.bus.output)
        poller = zmq.Poller()
        for source in (sockets.input, sockets.history, service.fileno()):
            poller.register(source, zmq.POLLIN)
        while not service.stopping:
            daemon.turn()
            service.progress()
            poller.poll(daemon.milliseconds_to_wait())
        daemon.stop()
    return 0


def _return_large_blocks() -> None:
    """Left to itself, glibc keeps as much free memory as the largest message or snapshot ever took."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 128 << 10)


def _do_without_scipy() -> None:
    """If it can, numba loads scipy's linear algebra, which takes 13 MB and which no kernel of ours calls."""
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]


class _Sockets:
    def __init__(self, listeners: Listeners, bus: BusSettings) -> None:
        self.bound_at = time.monotonic()
        self.backlog = Backlog()
        self.input = listeners.bind(zmq.PULL, "bus.input", bus.input, {zmq.RCVHWM: _INPUT_QUEUE})
        queue: dict[int, int] = {zmq.SNDHWM: bus.subscriber_queue, zmq.LINGER: _LINGER_MS}
        self._output = listeners.bind(zmq.XPUB, "bus.output", bus.output, queue)
        self._wanted = dict.fromkeys(("estimate", "heading"), False)
        self.history = _bind_history(listeners, bus)
        self.history_endpoint = self.history.get_string(zmq.LAST_ENDPOINT)
        self._hang_ups = self.input.get_monitor_socket(zmq.EVENT_DISCONNECTED)

    def receive(self) -> Batch:
        received, until = 0, time.monotonic() + _READ_AHEAD_S
        while self.backlog.wants_more(_BATCH_SIZE):
            try:
                frames = [self.input.recv(_NOBLOCK, copy=False)]
            except zmq.Again:
                # More than a queue's worth at once is a backlog, which is read ahead to put it in order.
                if received > _INPUT_QUEUE and time.monotonic() < until and self.input.poll(_REFILL_MS):
                    continue
                break
            while frames[-1].more:
                frames.append(self.input.recv(copy=False))
            self.backlog.put(*admit([frame.buffer for frame in frames]))
            received += 1
            del frames
        return self.backlog.take(_BATCH_SIZE)

    def publish(self, topic: str, payload: bytes) -> None:
        self._output.send(topic.encode(), _SNDMORE)
        self._output.send(payload)

    def is_wanted(self, topic: str) -> bool:
        """Whether anybody subscribes by name to this topic, which is one of those sent only on demand."""
        while self._output.poll(0):
            notice = self._output.recv()
            if (name := notice[1:].decode(errors="replace")) in self._wanted:
                self._wanted[name] = notice[0] == 1
        return self._wanted[topic]

    def take_hang_ups(self) -> int:
        """How many senders have left, or were cut off for an enormous frame, since the last call."""
        count = 0
        while self._hang_ups.poll(0):
            self._hang_ups.recv_multipart()
            count += 1
        return count


def _bind_history(listeners: Listeners, bus: BusSettings) -> zmq.Socket:
    """By default where no other instance can be: on any free port, or at a path beside the output's."""
    limits: dict[int, int] = {zmq.SNDHWM: 8, zmq.RCVHWM: 8, zmq.MAXMSGSIZE: 1 << 16}
    if bus.history != "auto":
        return listeners.bind(zmq.REP, "bus.history", bus.history, limits)
    if host := host_of(bus.output):
        return listeners.bind(zmq.REP, "bus.history", f"tcp://{host}:*", limits)
    path = bus.output.removeprefix("ipc://")
    beside = f"ipc://{path if path.startswith('@') else os.path.abspath(path)}.history"
    try:
        return listeners.bind(zmq.REP, "bus.history", beside, limits)
    except InputError:  # too long, or taken; an abstract name is neither
        return listeners.bind(zmq.REP, "bus.history", f"ipc://@gkcm-history-{os.urandom(6).hex()}", limits)


class _Daemon:
    def __init__(
        self, config: Config, config_path: Path | None, sockets: _Sockets, progress: Callable[[], None]
    ) -> None:
        self._config = config
        self._sockets = sockets
        self._progress = progress
        self._recorder = Recorder(
            config.record, "filter", RECORDED_TOPICS, lambda: [("start", self._session.start())]
        )
        instance = instance_of(config_path, config.bus)
        self._checkpoint = Checkpoint(config.checkpoint, instance, filter_settings(config))
        self._mark = DiveMark(config.checkpoint, config_path)
        self._has_left_start = False  # whether this dive has had a pose, which uses up the configured start
        self._pace = Pace(time.monotonic())
        self._health_at = 0.0
        self._advice: list[str] = []
        self._probation: Probation | None = None
        if not self._resume():
            # A checkpoint that was set aside tells of a dive too, as an earlier release made no mark.
            self._begin_session(start_lost=self._mark.exists() or self._checkpoint.set_asides > 0)

    def turn(self) -> None:
        """Do what is due, without waiting."""
        batch = self._sockets.receive()
        now = time.monotonic()
        batch = self._check_run(batch, now)
        if batch:
            self._process(batch, now)
            self._pace.add_work(time.monotonic() - now)
        if now >= self._health_at:
            if self._has_left_start:
                self._mark.make()  # again, if the disk refused it or it was deleted
            self._process(self._idle_batch(now), now)
            self.publish_health()
        if self._sockets.history.poll(0):
            with contextlib.suppress(zmq.Again):  # the request had no envelope
                request = self._sockets.history.recv_multipart(_NOBLOCK)
                self._sockets.history.send_multipart(self._session.history.answer(request))
        self._recorder.maintain(now)

    def milliseconds_to_wait(self) -> int:
        return 0 if self._sockets.backlog else max(math.ceil((self._health_at - time.monotonic()) * 1000), 0)

    def stop(self) -> None:
        """Answer what has arrived, settle what is deferred, and leave nothing to resume."""
        started_at, elapsed_s = time.monotonic(), 0.0
        while self._sockets.backlog or self._sockets.input.poll(50 if elapsed_s < _STRAGGLE_S else 2):
            if (elapsed_s := time.monotonic() - started_at) > _DRAIN_S:
                _log.warning("stopping while inputs still arrive: they get no verdict")
                self._session.ledger.count("unanswered_at_stop", max(len(self._sockets.backlog), 1))
                break
            self.turn()
        self._process([*self._check_run([], math.inf), ("finish", encode(Finish()))], time.monotonic())
        self.publish_health("stopped")
        self._checkpoint.discard()
        self._recorder.close()
        _log.info("stopped")

    def _resume(self) -> bool:
        # Its age is judged from when this process came up, so that time spent compiling does not count.
        saved = self._checkpoint.load(self._sockets.bound_at)
        if saved is None:
            return False
        try:
            self._session = Session(self._config, self._recorder.write, saved.snapshot)
            self._recorder.maintain(time.monotonic())
            for at, batch, decided in saved.journal:
                if decided != self._session.decided and not self._session.is_migrated:
                    raise InputError("this gkcm gives other verdicts than the one that wrote it")
                for topic, payload in batch:
                    self._session.process(topic, payload, at)  # subscribers that missed these fetch them
        except Exception as error:  # whatever it is, a fresh start is better than none
            self._checkpoint.set_aside(f"it cannot be restored ({error})")
            return False
        if self._session.is_over:  # it was killed as a new dive began
            self._begin_dive()
            return True
        self._session.ledger.count("resumes")
        self._probation = Probation(self._session.continues)
        self._has_left_start = self._session.pipeline.start_lost or self._session.pose() is not None
        self._checkpoint.maintain(self._snapshot, time.monotonic())
        _log.info("resumed session %s from %s", self._session.name, self._checkpoint.path)
        if self._session.is_migrated:
            _log.warning("another release wrote it, so the session is new and repeats the last verdicts")
        return True

    def _begin_session(self, *, start_lost: bool) -> None:
        self._session = Session(self._config, self._recorder.write)
        self._has_left_start = start_lost
        if start_lost:
            self._session.pipeline.lose_start()
            self._mark.make()
        self._probation = None
        self._recorder.close()
        self._recorder.maintain(time.monotonic())
        self._checkpoint.maintain(self._snapshot, time.monotonic())
        _log.info("began session %s", self._session.name)

    def _begin_dive(self) -> None:
        inhibited = self._session.ledger.inhibited
        self._mark.remove()
        self._checkpoint.discard()
        _log.info("a new dive begins")
        self._begin_session(start_lost=False)
        self._session.ledger.inhibited = inhibited
        self._session.ledger.count("new_dives")
        self.publish_health()

    def _check_run(self, batch: Batch, now: float) -> Batch:
        """After a resume, the inputs that can be processed now."""
        if self._probation is None:
            return batch
        batch = self._probation.take(batch, now)
        if self._probation.is_same_run:
            self._probation = None
        elif self._probation.is_same_run is False:
            # Its deferred ranges get no verdict, since whoever listens now never sent them.
            self._checkpoint.set_aside("the inputs are on another clock, so this is another run")
            self._begin_session(start_lost=self._has_left_start)
            self.publish_health()  # before any odometry, whose frame is new
        return batch

    def _idle_batch(self, now: float) -> Batch:
        t = self._session.ledger.clock(now, _IDLE_S)
        return [] if t is None else [("advance", encode(Advance(t)))]

    def _process(self, batch: Batch, now: float) -> None:
        self._checkpoint.append(batch, now, self._session.decided)
        self._session.is_navigated = self._sockets.is_wanted("estimate")
        self._session.utc.wall_offset_s = time.time() - time.monotonic()
        started = time.thread_time()
        for index, (topic, payload) in enumerate(batch):
            try:
                outputs = self._session.process(topic, payload, now)
            except Exception:
                self._recover(topic, payload)
                self._process(batch[index + 1 :], now)
                return
            if not self._has_left_start and outputs and outputs[0][0] == "odometry":
                self._has_left_start = True
                self._mark.make()
            for output in outputs:
                self._sockets.publish(*output)
            if topic == "heading" and self._sockets.is_wanted(topic):
                self._sockets.publish(topic, payload)
            if self._session.is_over:
                self._begin_dive()
                self._process(batch[index + 1 :], now)
                return
            self._progress()  # a batch of slow inputs is no hang
        self._checkpoint.maintain(self._snapshot, now, time.thread_time() - started)

    def _recover(self, topic: str, payload: bytes) -> None:
        """A bug has left the filter's state in doubt. A false range is worse than a fresh start."""
        _log.exception("the filter failed on `%s` %r: starting afresh", topic, payload[:200])
        failures = self._session.ledger.counts.get("filter_failures", 0) + 1
        self._checkpoint.discard()
        self._begin_session(start_lost=self._has_left_start)
        self._session.ledger.count("filter_failures", failures)
        self.publish_health()

    def _snapshot(self) -> bytes:
        self._recorder.flush()  # what leaves the journal must be in the record, or a kill would leave a hole
        return self._session.snapshot()

    def publish_health(self, state: Literal["running", "stopped"] = "running") -> None:
        now, utc_s = time.monotonic(), time.time()
        self._health_at += HEALTH_PERIOD_S
        if not now + HEALTH_PERIOD_S / 2 < self._health_at <= now + HEALTH_PERIOD_S:
            self._health_at = now + HEALTH_PERIOD_S
        session, status = self._session, self._session.pipeline.status()
        if hang_ups := self._sockets.take_hang_ups():
            session.ledger.count("sender_disconnects", hang_ups)
        storage = {
            "record_lost": self._recorder.lost,
            "record_files_deleted": self._recorder.files_deleted,
            "checkpoint_faults": self._checkpoint.faults,
            "checkpoints_set_aside": self._checkpoint.set_asides,
        }
        faults = {
            "record": self._recorder.fault,
            "checkpoint": self._checkpoint.fault,
            "dive": self._mark.fault,
        }
        advice = status.advice + advice_on_names([*status.beacons, *self._config.beacons])
        pose = session.pose()
        self._pace.update(now, pose.t if pose else None)
        advice += self._pace.advice(self._config.filter, len(status.beacons))
        for sentence in new_advice(advice, self._advice):
            _log.warning("%s", sentence)
        self._advice = advice
        places = session.pipeline.places()
        health = Health(
            t=now,
            utc_s=utc_s,
            state=state,
            session=session.name,
            uptime_s=round(now - self._sockets.bound_at, 3),
            history=self._sockets.history_endpoint,
            next_seq=session.history.next_seq,
            inputs=session.ledger.inputs(now),
            devices=session.ledger.devices(list(self._config.devices), now),
            beacons={n: BeaconHealth.of(b, places.placed.get(n)) for n, b in status.beacons.items()},
            counts=status.counts | session.ledger.counts | {cause: n for cause, n in storage.items() if n},
            faults={what: fault for what, fault in faults.items() if fault},
            advice=advice,
            pose=pose,
            inhibited=session.ledger.inhibited,
        )
        if session.is_navigated:
            self._sockets.publish("places", encode(places))
        payload = encode(health)
        self._sockets.publish("health", payload)
        self._recorder.write("health", payload)
