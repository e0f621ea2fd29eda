"""What the daemons cost: memory, start-up time and processor time, read from /proc of real processes."""

import cmath
import contextlib
import itertools
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import zmq
from tqdm import tqdm

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range
from gkcm.onboard.config import load_config
from gkcm.onboard.messages import INPUTS, Health
from gkcm.onboard.service.notify import spawn
from gkcm.onboard.subscriber import Subscriber
from gkcm.onboard.transport.bus import Listeners, Sender
from gkcm.tools.bench.command import Bench, Cell, Experiment, Option
from gkcm.tools.simulation.device import VehicleState
from gkcm.tools.simulation.modems import Micromodem
from gkcm.tools.simulation.sensors import VectorNav, WaterLinked
from gkcm.tools.simulation.terminal import Terminal

RANGES = Option("--ranges", {"type": int, "metavar": "N", "help": "ranges sent to the filter daemon"})

_BEACONS = (-150 - 120j, 260 + 10j, 40 + 280j)
_OUTLIER_SHARE = 0.3
_SETTLED_RANGES = 3000  # growth is counted from here
_BURST_RANGES = 500  # sent at once, so that the queues stay short
_PATIENCE_S = 1800.0  # outlasts compiling on a small computer
_DEVICES = """
[devices.dvl]
driver = "waterlinked"
port = "{folder}/dvl"
[devices.compass]
driver = "vectornav"
port = "{folder}/compass"
[devices.modem]
driver = "micromodem"
port = "{folder}/modem"
beacons = [2, 3]
interval_s = 2.0
"""


def _mission(seed: int) -> Iterator[tuple[Odometry, Range]]:
    """An endless figure of eight with drifting odometry: each second, a pose and a range."""
    rng = random.Random(seed)
    place, reckoned, yaw_error = 0j, 0j, 0.0
    for t in itertools.count():
        previous, place = place, complex(150 * math.sin(t / 150), 75 * math.sin(t / 75))
        yaw_error += rng.gauss(0, 1e-3)
        step = (place - previous) * cmath.rect(1, yaw_error)
        reckoned += step + complex(rng.gauss(0, 0.03), rng.gauss(0, 0.03))
        beacon = t % len(_BEACONS)
        error_m = rng.uniform(10, 150) if rng.random() < _OUTLIER_SHARE else rng.gauss(0, 0.5)
        yield (
            Odometry(t, reckoned.real, reckoned.imag, cmath.phase(step)),
            Range(t, str(beacon), abs(place - _BEACONS[beacon]) + error_m),
        )


class _Process:
    def __init__(self, stack: contextlib.ExitStack, config: Path, *arguments: str) -> None:
        self._log = config.with_name(f"{arguments[-1]}.log")
        self.started_at = time.monotonic()
        with self._log.open("w") as log:
            command = [sys.executable, "-P", "-m", "gkcm.tools.cli", *arguments, "--config", str(config)]
            self._child: subprocess.Popen[bytes] = spawn(command, stderr=log)
        stack.callback(self.kill)

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()

    def check(self) -> None:
        if self._child.poll() is not None:
            raise InputError(f"a daemon ended with status {self._child.returncode}: {self._log.read_text()}")

    def memory_mb(self, field: str) -> float:
        lines = Path(f"/proc/{self._child.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:")) * 1024 / 1e6

    def processor_s(self) -> float:
        fields = Path(f"/proc/{self._child.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")  # utime and stime


def _configure(stack: contextlib.ExitStack, more: str = "") -> Path:
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gkcm-"))
    path = Path(folder, "gkcm.toml")
    path.write_text(
        f'[bus]\ninput = "ipc://{folder}/in"\noutput = "ipc://{folder}/out"\n'
        f'[record]\ndirectory = "records"\n[checkpoint]\ndirectory = "."\n{more.format(folder=folder)}'
    )
    return path


def _await(daemon: _Process, subscriber: Subscriber, is_it: Callable[[Any], bool]) -> Any:
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        if (message := subscriber.receive(1.0)) is None:
            daemon.check()
        elif is_it(message):
            return message
    raise InputError(f"the filter daemon did not answer in {_PATIENCE_S:g} s")


def _start_filter(stack: contextlib.ExitStack, config: Path) -> tuple[_Process, Health, float]:
    """The daemon, its first `health`, and how long that took to come."""
    with Subscriber(load_config(config).bus.output, ["health"]) as subscriber:
        daemon = _Process(stack, config, "filter")
        health = _await(daemon, subscriber, lambda _: True)
    return daemon, health, time.monotonic() - daemon.started_at


def _run_filter(bench: Bench) -> None:
    total = bench.args.ranges or (1000 if bench.quick else 30_000)
    if total < 2:
        raise InputError("--ranges must be 2 or more")
    settled = min(_SETTLED_RANGES, total // 2)
    with contextlib.ExitStack() as stack:
        first, _, _ = _start_filter(stack, _configure(stack))  # compiles, if the cache is cold
        first_peak_mb = first.memory_mb("VmHWM")
        first.kill()
        config = _configure(stack)
        bus = load_config(config).bus
        daemon, _, ready_s = _start_filter(stack, config)
        sender = stack.enter_context(Sender(bus, "bench", linger_s=0))
        subscriber = stack.enter_context(Subscriber(bus.output, ["verdict", "health"]))
        progress = stack.enter_context(tqdm(total=total, unit="range", leave=False, disable=None))
        mission, sent, resident_mb, idle_s = _mission(bench.seed), 0, [], daemon.processor_s()
        for goal in (settled, total):
            while sent < goal:
                count = min(_BURST_RANGES, goal - sent)
                for pose, heard in itertools.islice(mission, count):
                    sender.send(pose)
                    sender.send(heard)
                sent += count
                _await(daemon, subscriber, lambda got: getattr(got, "id", None) == sent - 1)  # noqa: B023
                progress.update(count)
            health = _await(daemon, subscriber, lambda got: isinstance(got, Health))
            resident_mb.append(daemon.memory_mb("VmRSS"))
        work_s, peak_mb = daemon.processor_s() - idle_s, max(daemon.memory_mb("VmHWM"), first_peak_mb)
        daemon.kill()
        _, resumed, resume_s = _start_filter(stack, config)
    is_resumed = (resumed.session, resumed.next_seq) == (health.session, health.next_seq)
    rows: list[list[Cell]] = [
        ["Ready, with the kernels cached (s)", ready_s, 3],
        ["Resumed after kill -9 (s)", resume_s if is_resumed else "it did not resume", 5],
        ["Peak resident memory (MB)", peak_mb, 180],
        [f"Growth from {settled:,} to {total:,} ranges (MB)", resident_mb[1] - resident_mb[0], 2],
        ["Ranges, each with a pose, in a processor second", total / work_s if work_s else None, None],
        ["Share of the ranges accepted", health.next_seq["inlier"] / total, None],
    ]
    note = (
        f"Default settings, with the record and the checkpoint on; {len(_BEACONS)} beacons and "
        f"{_OUTLIER_SHARE:.0%} multipath. Times run from the start of the process to its first `health`."
    )
    bench.table("The filter daemon", ["Figure", "Measured", "Limit"], rows, note)


class _Transit:
    def vehicle(self, now: float) -> VehicleState:
        return VehicleState(x=now % 1000, depth=20.0, forward_mps=1.0)

    def travel_time_s(self, beacon: str, now: float) -> float:
        return 0.2


def _run_drivers(bench: Bench) -> None:
    duration_s, world = 2.0 if bench.quick else 30.0, _Transit()
    devices = {
        "dvl": ("Water Linked DVL, 10 Hz", WaterLinked(world, rate_hz=10)),
        "compass": ("VectorNav, 40 Hz", VectorNav(world, rate_hz=40)),
        "modem": ("Micromodem, a ping every 2 s", Micromodem(world)),
    }
    with contextlib.ExitStack() as stack:
        config = _configure(stack, _DEVICES)
        bus = load_config(config).bus
        sink = stack.enter_context(Listeners(bus)).bind(zmq.PULL, "bus.input", bus.input)
        for name, (_, device) in devices.items():
            stack.enter_context(Terminal(device, config.with_name(name)))
        daemons = {name: _Process(stack, config, "device", name) for name in devices}
        states: dict[str, str] = {}

        def listen() -> None:
            for daemon in daemons.values():
                daemon.check()
            if sink.poll(100) and (frames := sink.recv_multipart())[0] == b"device":
                report = INPUTS["device"].decode(frames[1])
                states[report.device] = report.state

        while len(states) < len(daemons):
            listen()
        before_s = {name: daemon.processor_s() for name, daemon in daemons.items()}
        started_at = time.monotonic()
        while (elapsed_s := time.monotonic() - started_at) < duration_s:
            listen()
        rows: list[list[Cell]] = []
        for name, daemon in daemons.items():
            load = (daemon.processor_s() - before_s[name]) / elapsed_s
            rows.append([devices[name][0], states[name], daemon.memory_mb("VmHWM"), 100 * load])
    rows.append(["Limit", None, 50, 2])
    note = f"Simulated devices on pseudo-terminals, for {duration_s:g} s, with the record on."
    bench.table("The device daemons", ["Device", "State", "Peak resident (MB)", "% of a core"], rows, note)


EXPERIMENTS = {
    "daemon": Experiment("the filter daemon's memory, start-up and throughput", _run_filter, [RANGES]),
    "drivers": Experiment("the device daemons' memory and processor time", _run_drivers),
}
