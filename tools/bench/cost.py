"""What the filter costs a small computer at worst: many unsurveyed beacons, and a cold compile."""

import cmath
import functools
import math
import os
import resource
import statistics
import subprocess
import tempfile
import time
from typing import NamedTuple

from gkcm.core.errors import InputError
from gkcm.core.numerics.jit import compile_command
from gkcm.core.settings import FilterSettings
from gkcm.core.stream import RangeFilter, compile_kernels
from gkcm.onboard.service.notify import spawn
from gkcm.tools.bench.command import Bench, Cell, Experiment, Option, at_least
from gkcm.tools.simulation import catalogue, routes
from gkcm.tools.simulation.dive import Dive
from gkcm.tools.simulation.mission import Beacon, Mission, Ranging, Water
from gkcm.tools.simulation.scoring import Score, feed, score

_BEACONS = Option("--beacons", {"type": at_least(1), "metavar": "N", "help": "only this many beacons"})
_COUNTS = (4, 16, 32)
_RING_M = 650.0
_CYCLE_S = 20.0
_LANE_M = 800.0
_SPACING_M = 50.0


def ring_mission(beacons: int, lanes: int) -> Mission:
    """A survey on the shelf, inside a ring of beacons on the seabed."""
    centre = complex(_LANE_M, (lanes - 1) * _SPACING_M) / 2
    return Mission(
        route=routes.lanes(lanes, _LANE_M, 1j * _SPACING_M, 70),
        vehicle=catalogue.COMPASS_AND_DVL,
        water=Water(depth_m=90, surface_sound_mps=1492),
        beacons={
            str(k): Beacon(centre + cmath.rect(_RING_M, math.tau * k / beacons), 85) for k in range(beacons)
        },
        ranging=Ranging(cycle_s=_CYCLE_S, sigma_m=0.3, turnaround_error_m=2),
    )


class _Cost(NamedTuple):
    range_ms: float  # the whole dive's time, over its ranges
    slowest_ms: float
    load: float  # the share of one core, at the dive's own pace
    ranges: Score


def _cost(beacons: int, lanes: int, seed: int) -> _Cost:
    dive = Dive(seed, ring_mission(beacons, lanes))
    range_filter = RangeFilter(FilterSettings(max_beacons=max(beacons, FilterSettings().max_beacons)))
    verdicts, each_s = [], []
    for message in dive.inputs:
        start = time.thread_time()
        verdicts += feed(range_filter, message)
        each_s.append(time.thread_time() - start)
    total_s, ranges = sum(each_s), score(dive, verdicts + range_filter.finish())
    return _Cost(1e3 * total_s / len(dive.ranges), 1e3 * max(each_s), total_s / dive.duration_s, ranges)


def _beacons(bench: Bench) -> None:
    compile_kernels()
    counts = (bench.args.beacons,) if bench.args.beacons else _COUNTS[:2] if bench.quick else _COUNTS
    lanes = 2 if bench.quick else 10
    rows: list[list[Cell]] = []
    first_ms = None
    for count in counts:
        costs = bench.trials(functools.partial(_cost, count, lanes), runs=3, quick=1, serial=True)
        range_ms = statistics.median(cost.range_ms for cost in costs)
        first_ms = first_ms or range_ms
        slowest_ms, load = max(cost.slowest_ms for cost in costs), statistics.median(c.load for c in costs)
        ranges = Score.total(cost.ranges for cost in costs)
        rows.append([count, range_ms, range_ms / first_ms, slowest_ms, 100 * load, ranges.tpr, ranges.fpr])
    bench.table(
        "The filter's processor time, by the number of unsurveyed beacons",
        [
            "Beacons",
            "Each range (ms)",
            "Ratio",
            "Slowest input (ms)",
            "% of a core",
            "TPR",
            "FPR",
        ],
        rows,
        f"The vehicle flies {lanes} lanes of {_LANE_M:g} m among beacons on a ring of radius {_RING_M:g} m, "
        f"and pings each every {_CYCLE_S:g} s. A range's time includes the poses since the one before, and "
        "is the median of the dives. The ratio is of that to the first row's. The slowest input is that of "
        "any dive.",
    )


def _children_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _start_s(cache: str) -> float:
    """The processor time of a process that gets the filter ready, and finds kernels only in `cache`."""
    before_s = _children_s()
    folders = {"NUMBA_CACHE_DIR": cache, "GKCM_KERNELS": cache}
    child = spawn(compile_command("gkcm.core.stream"), env=os.environ | folders, stderr=subprocess.PIPE)
    _, said = child.communicate()
    if child.returncode:
        raise InputError(f"compiling ended with status {child.returncode}: {said.decode(errors='replace')}")
    return _children_s() - before_s


def _compile(bench: Bench) -> None:
    with tempfile.TemporaryDirectory(prefix="gkcm-") as cache:
        cold_s, cached_s = bench.map(_start_s, [cache, cache], serial=True)
    bench.table(
        "The processor time to get the filter ready",
        ["Kernels", "Time (s)"],
        [["Compiled from nothing", cold_s], ["Loaded from the cache", cached_s]],
        "Each is a new process, and includes Python's start and its imports.",
    )


EXPERIMENTS = {
    "beacons": Experiment("the filter's time with 4, 16 and 32 unsurveyed beacons", _beacons, [_BEACONS]),
    "compile": Experiment("the time of a cold compile of the filter", _compile),
}
