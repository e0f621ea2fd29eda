"""Runs `gkcm` commands as real processes, and watches them as an outside program would."""

import contextlib
import json
import os
import socket
import subprocess
import time
from collections import defaultdict
from pathlib import Path

import zmq

from gkcm.onboard.service.notify import spawn
from gkcm.onboard.service.supervisor import GKCM
from support.bus import QUICK_GKCM

COLD_START_S = 300  # the first filter of a test run compiles the kernels


def eventually(condition, what="", limit_s=30, wait=time.sleep):
    """The condition's first true value. `what()` describes a failure."""
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline, what() if callable(what) else what
        wait(0.005)
    return value


def free_endpoints(count):
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"tcp://127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]


def descendants(pid):
    """The command line of each process below one, by pid."""
    children = defaultdict(dict)
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            parent = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
            children[parent][int(folder.name)] = (folder / "cmdline").read_text().split("\0")[:-1]
    found, unvisited = {}, [pid]
    while unvisited:
        below = children[unvisited.pop()]
        found |= below
        unvisited += below
    return found


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Running:
    """A `gkcm` command that keeps its files in `folder`, and the messages that reach a socket of ours."""

    command = GKCM

    def __init__(self, folder, arguments, kind, endpoint):
        self.folder = folder
        self.messages = defaultdict(list)
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        self._endpoint = endpoint
        environment = os.environ | {"XDG_STATE_HOME": str(folder), "TMPDIR": str(folder)}
        with (folder / "log").open("ab") as log:
            self.process = spawn([*self.command, *arguments], env=environment, stdout=log, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.wait(30)
        except subprocess.TimeoutExpired:
            self.process.kill()
            raise
        finally:
            self._context.destroy(linger=0)
        assert "Traceback" not in self.log, self.log[self.log.find("Traceback") :][:3000]

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def receive(self, wait_s=0.0):
        while self._socket.poll(wait_s * 1000):
            topic, payload = self._socket.recv_multipart()
            self.messages[topic.decode()].append(json.loads(payload))
            wait_s = 0

    def until(self, condition, limit_s=30):
        def story():
            return f"{self.log}\n{ {topic: each[-1:] for topic, each in self.messages.items()} }"

        return eventually(condition, story, limit_s, self.receive)


class DeviceDaemon(Running):
    """`gkcm device probe` with these keys. The test takes the filter's place once it calls `bind`."""

    command = QUICK_GKCM

    def __init__(self, folder, keys, bus=""):
        endpoint = f"ipc://@gkcm-test-{os.urandom(8).hex()}"
        config = folder / "gkcm.toml"
        self._output = f"{endpoint}-output"
        config.write_text(
            f'[bus]\ninput = "{endpoint}"\noutput = "{self._output}"\n{bus}\n[devices.probe]\n{keys}\n'
        )
        super().__init__(folder, ["device", "probe", "--config", config], zmq.PULL, endpoint)

    def bind(self):
        self._socket.bind(self._endpoint)
        self._publisher = self._context.socket(zmq.PUB)
        self._publisher.bind(self._output)
        return self

    def publish(self, topic, **fields):
        self._publisher.send_multipart([topic.encode(), json.dumps(fields).encode()])

    def reports(self, state):
        """Waits for a new report of that state."""
        reports = self.messages["device"]
        old = len(reports)
        return self.until(lambda: len(reports) > old and reports[-1]["state"] == state and reports[-1])


MINIMAL_CONFIG = """
[bus]
input = "{input}"    # the filter binds PULL here
output = "{output}"   # and publishes here

[acoustics]
sound_speed_mps = 1500.0
range_sigma_m = {range_sigma_m}

[devices.modem]
driver = "micromodem"
port = "{folder}/modem"
address = 1
ping = "mini"
beacons = {beacons}
interval_s = {interval_s}

[devices.dvl]
driver = "waterlinked"
port = "{folder}/dvl"
source = "dead_reckoning"
"""


class Vehicle(Running):
    """`gkcm run` on the least configuration, with the ports `modem` and `dvl` in `folder`."""

    def __init__(self, folder, **changes):
        folder.mkdir(exist_ok=True)
        input, output = free_endpoints(2)
        keys = {"range_sigma_m": 1.0, "beacons": [2, 3], "interval_s": 4.0} | changes
        config = folder / "gkcm.toml"
        config.write_text(MINIMAL_CONFIG.format(folder=folder, input=input, output=output, **keys))
        self.output = output
        super().__init__(folder, ["run", "--config", config], zmq.SUB, output)
        self._socket.subscribe("")
        self._socket.connect(output)

    @property
    def health(self):
        return self.messages["health"][-1] if self.messages["health"] else {"state": "", "devices": {}}

    def wait_until_running(self):
        self.until(lambda: self.health["state"] == "running", COLD_START_S)

    def device_states(self):
        return {name: report["state"] for name, report in self.health["devices"].items()}

    def pid_of(self, word):
        """Of the daemon whose command line has that word, or None."""
        return next((pid for pid, command in descendants(self.process.pid).items() if word in command), None)

    def stop(self, signal):
        """Asserts that the stop is clean, and takes the last messages."""
        daemons = descendants(self.process.pid)
        self.process.send_signal(signal)
        self.until(lambda: self.health["state"] == "stopped")
        assert self.process.wait(30) == 0
        assert not any(map(is_alive, daemons))
