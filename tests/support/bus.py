"""A real `gkcm filter` process, and a client of it that knows only ZeroMQ and JSON."""

import contextlib
import json
import math
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path

import pytest
import zmq

from gkcm.core.measurements import Outcome
from gkcm.onboard.filter.history import History
from gkcm.onboard.messages import Health, Inlier, PublishedVerdict, encode

DEADLINE_S = 60
START_DEADLINE_S = 300  # the first start compiles
# The `gkcm` command with ten reports of health a second, since tests spend much of their time awaiting one.
_QUICK_MAIN = """
import sys
from gkcm.onboard import messages
from gkcm.tools.cli import main
messages.HEALTH_PERIOD_S = 0.1
sys.exit(main())
"""
QUICK_GKCM = (sys.executable, "-P", "-c", _QUICK_MAIN)


def free_endpoints(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def wait_until(condition, what="the condition", deadline_s=DEADLINE_S, pause=lambda: time.sleep(0.01)):
    deadline = time.monotonic() + deadline_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        pause()
    return result


def circling(seconds, start_t=0.0, seed=0):
    """(topic, fields) for a vehicle on a circle: each second a pose and a range. Every fifth is an echo."""
    rng = random.Random(seed)
    messages = []
    for step in range(seconds):
        t, angle = start_t + step, step / 30
        x, y = 50 * math.cos(angle), 50 * math.sin(angle)
        range_m = math.hypot(x - 120, y - 40) + rng.gauss(0, 0.3) + rng.uniform(30, 200) * (step % 5 == 4)
        messages.append(("odometry", {"t": t, "x": x, "y": y, "yaw": angle + math.pi / 2}))
        messages.append(("range", {"t": t, "beacon": "north", "range_m": range_m}))
    return messages


class Filter:
    """Its home, temporary and working folders are all under `folder`. `more` continues the [bus] table."""

    def __init__(self, folder, endpoints, more="", name="gkcm"):
        self.folder, self.config = folder, folder / f"{name}.toml"
        self.input, self.output = endpoints
        self.config.write_text(f'[bus]\ninput = "{self.input}"\noutput = "{self.output}"\n{more}\n')
        for part in ("cwd", "tmp", "state"):
            (folder / part).mkdir(exist_ok=True)
        self.records = folder / "state/gkcm/records"
        self.environment = os.environ | {"XDG_STATE_HOME": f"{folder}/state", "TMPDIR": f"{folder}/tmp"}
        self.environment.pop("STATE_DIRECTORY", None)
        self.process, self.log = None, ""

    def launch(self):
        self.log = ""
        command = [*QUICK_GKCM, "filter", "--config", self.config]
        self.process = subprocess.Popen(
            command, cwd=self.folder / "cwd", env=self.environment, stderr=subprocess.PIPE, text=True
        )
        self._reader = threading.Thread(target=self._read_log)
        self._reader.start()
        return self

    def wait_ready(self):
        wait_until(lambda: "ready:" in self.log or not self._reader.is_alive(), "a start", START_DEADLINE_S)
        assert "ready:" in self.log, self.log
        return self

    def start(self):
        return self.launch().wait_ready()

    def stop(self, signal=15):
        self.process.send_signal(signal)
        return self.wait()

    def kill(self):
        self.stop(9)

    def wait(self):
        status = self.process.wait(DEADLINE_S)
        self._reader.join()
        return status

    def checkpoints(self, suffix="checkpoint"):
        return list((self.folder / "tmp").rglob(f"*.{suffix}"))

    def _read_log(self):
        with self.process.stderr as lines:
            for line in lines:
                self.log += line


class Client:
    """`got[topic]` is every message received so far, read as strict JSON."""

    def __init__(self, daemon):
        self.got = defaultdict(list)
        self.context = zmq.Context()
        self.push, self._sub = self.context.socket(zmq.PUSH), self.context.socket(zmq.SUB)
        self.push.sndhwm = self._sub.rcvhwm = 0
        self.push.connect(daemon.input)
        self._sub.connect(daemon.output)
        for topic in ("verdict", "inlier", "health"):
            self._sub.subscribe(topic)

    def send(self, messages):
        for topic, fields in messages:
            self.push.send_multipart([topic.encode(), json.dumps(fields).encode()])

    def until(self, condition, what="messages"):
        return wait_until(condition, what, pause=self._read)

    def health(self, condition=lambda health: True):
        """The next `health` that meets the condition."""
        seen = len(self.got["health"])
        return self.until(lambda: next(filter(condition, self.got["health"][seen:]), None), "health")

    def answered(self, ranges):
        self.until(lambda: any(verdict["id"] == ranges - 1 for verdict in self.got["verdict"]), "verdicts")

    def stopped(self):
        self.until(lambda: self.got["health"] and self.got["health"][-1]["state"] == "stopped", "the stop")
        return self.got["health"][-1]

    def _read(self):
        wait_ms = 50
        while self._sub.poll(wait_ms):
            topic, payload = self._sub.recv_multipart()
            self.got[topic.decode()].append(json.loads(payload, parse_constant=pytest.fail))
            wait_ms = 0


class Rig:
    """Makes filters and clients, and leaves none behind."""

    def __init__(self, folder):
        self.folder = folder
        self.sockets = Path(tempfile.mkdtemp(prefix="gkcm-"))  # pytest's folders are too long for ipc
        self._filters, self._clients = [], []

    def filter(self, more="", *, tcp=False, endpoints=None):
        name = f"gkcm{len(self._filters)}"
        paths = [f"ipc://{self.sockets}/{name}-{end}" for end in ("in", "out")]
        self._filters.append(
            Filter(self.folder, endpoints or (free_endpoints(2) if tcp else paths), more, name)
        )
        return self._filters[-1]

    def client(self, daemon):
        self._clients.append(Client(daemon))
        return self._clients[-1]

    def running(self, more="", *, tcp=False):
        """A filter that is ready, and a client that has joined it."""
        daemon = self.filter(more, tcp=tcp)
        client = self.client(daemon)
        daemon.start()
        client.health()
        return daemon, client

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self._filters:
            if daemon.process:
                daemon.kill()
        for client in self._clients:
            client.context.destroy(0)
        shutil.rmtree(self.sockets)


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


class LossyFilter:
    """The filter's output and its real history in a thread, losing whichever messages a test says."""

    def __init__(self, folder, history_size=4096):
        self.output, self._history_endpoint = f"ipc://{folder}/out", f"ipc://{folder}/history"
        self.answers = True
        self._size, self._lock, self._done = history_size, threading.Lock(), threading.Event()
        self._context = zmq.Context()
        self._pub, self._rep = self._context.socket(zmq.PUB), self._context.socket(zmq.REP)
        self._pub.bind(self.output)
        self._rep.bind(self._history_endpoint)
        self.begin("first")
        self._thread = threading.Thread(target=self._serve)

    def begin(self, session):
        with self._lock:
            self._session, self._history = session, History(session, self._size)

    def inliers(self, count, lost=False):
        for _ in range(count):
            seq = self._history.next_seq["inlier"]
            self._emit("inlier", Inlier(seq, seq, seq, "north", 100 + seq, 0.5, 0, 0, 0, self._session), lost)

    def retract(self, id):
        seq, next_inlier = self._history.next_seq.values()
        fields = seq, id, id, "north", 100 + id, Outcome.RETRACTED, "overruled", 0
        self._emit(
            "verdict", PublishedVerdict(*fields, session=self._session, next_inlier=next_inlier), False
        )

    def publish(self, *frames):
        with self._lock:
            self._pub.send_multipart(frames)

    def _emit(self, topic, message, lost):
        with self._lock:
            self._history.append(topic, encode(message))
            if not lost:
                self._pub.send_multipart([topic.encode(), encode(message)])

    def _serve(self):
        while not self._done.is_set():
            asked = self._rep.poll(20)
            with self._lock:
                if asked:
                    reply = self._history.answer(self._rep.recv_multipart())
                    self._rep.send_multipart(reply if self.answers else [b""])
                fields = {"history": self._history_endpoint, "next_seq": self._history.next_seq}
                health = Health(t=0, state="running", session=self._session, **fields)
                self._pub.send_multipart([b"health", encode(health)])

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        self._context.destroy(0)


@pytest.fixture
def lossy(rig):
    with LossyFilter(rig.sockets, history_size=512) as lossy:
        yield lossy
