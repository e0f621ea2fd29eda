"""The navigation solution: its error on a real log, the batch solution's cost, and a day's live position."""

import cmath
import functools
import math
import multiprocessing
import os
import random
import statistics
import time
import tracemalloc
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gkcm.core.errors import InputError
from gkcm.core.measurements import Fix, Odometry, Place, Position, Range
from gkcm.onboard.config import Config
from gkcm.onboard.messages import Estimate
from gkcm.onboard.navigation.navigator import Navigator
from gkcm.tools.bench.command import LOG, METHOD, Bench, Cell, Experiment
from gkcm.tools.bench.gnc import Fit, robust_fit
from gkcm.tools.bench.outliers import inject
from gkcm.tools.logs import Input, Log, Truth, read_log
from gkcm.tools.replay.command import filter_inputs
from gkcm.tools.solution.guide import Guide
from gkcm.tools.solution.result import aligned, rms
from gkcm.tools.solution.solve import accepted_ranges, solve

_CASES = [("paper", 0.0), ("paper", 0.5), ("multipath", 0.5), ("paper", 0.8), ("multipath", 0.8)]

_DAY_BEACONS = {"1": -300 - 250j, "2": 350 - 200j, "3": 300 + 500j, "4": -250 + 450j}
_DAY_DEPTH_M, _DAY_BEACON_DEPTH_M = 20.0, 60.0
_DAY_SPEED_MPS = 1.5
_DAY_PING_S = 2
_FALSE_SHARE = 0.2  # of the ranges in the logs that the batch solution is timed on


class _Load(NamedTuple):
    """A log for the batch solution, at its smaller size."""

    seconds: int
    ping_s: float
    beacons: int = 4
    has_fixes: bool = False  # one with each pose


_LOADS = {
    "Dense ranges": _Load(600, 0.25),
    "Dense fixes": _Load(1200, 4, has_fixes=True),
    "16 beacons": _Load(1200, 1, beacons=16),
    "A long dive": _Load(7200, 5),
}


def _beacon_error_m(places: Mapping[str, complex], truth: Truth) -> float:
    """The mean after rigid alignment, or NaN unless every surveyed beacon is placed."""
    if len(truth.beacons) < 2 or truth.beacons.keys() - places.keys():
        return math.nan
    survey = np.array([complex(*place) for place in truth.beacons.values()])
    return float(np.abs(aligned(np.array([places[name] for name in truth.beacons]), survey) - survey).mean())


def _track_error_m(times: np.ndarray, positions: np.ndarray, truth: Truth) -> float:
    t, x, y = np.array(truth.track).T
    return rms(aligned(np.interp(t, times, positions), x + 1j * y) - (x + 1j * y))


def _errors(log: Log, reference: Fit, kind: str, share: float, seed: int) -> list[float]:
    """Of the beacons and the track in batch, then of both live."""
    log, truth, config = inject(log, kind, share, seed, reference).log, log.truth, Config()
    assert truth is not None
    guide, navigator, poses = Guide(config), Navigator(config.navigator), []

    def publish(odometry: Odometry) -> None:
        if estimate := Estimate.of(guide.position(), odometry, "bench"):
            pose = navigator.add_estimate(estimate)
            poses.append((pose.t, complex(pose.x, pose.y)))

    solution = solve(guide, accepted_ranges(log.ranges, filter_inputs(log.inputs, guide, publish)))
    times, positions = map(np.array, zip(*poses, strict=True))
    return [
        _beacon_error_m({each.name: complex(each.x, each.y) for each in solution.beacons}, truth),
        _track_error_m(times, solution.positions_at(times), truth),
        _beacon_error_m({name: complex(each.x, each.y) for name, each in guide.places().items()}, truth),
        _track_error_m(times, positions, truth),
    ]


def _mean_and_worst(errors_m: Iterable[float]) -> str:
    values = list(errors_m)
    known = [value for value in values if not math.isnan(value)]
    unplaced = f", {len(values) - len(known)} unplaced" if len(known) < len(values) else ""
    return f"{statistics.fmean(known):.2f} ({max(known):.2f}){unplaced}" if known else "-"


def _run_log(bench: Bench) -> None:
    log = read_log(bench.args.log)
    if not (log.truth and log.truth.track):
        raise InputError(f"{log.name} holds no true track to measure the solution against")
    reference, rows = robust_fit(log), []
    for kind, share in _CASES[1:2] if bench.quick else _CASES:
        trial = functools.partial(_errors, log, reference, kind, share)
        errors = bench.trials(trial, runs=5, quick=1) if share else [trial(0)]
        name = f"{share:.0%} {kind}" if share else "as recorded"
        rows.append([name, *map(_mean_and_worst, zip(*errors, strict=True))])
    t, x, y = np.array([(pose.t, pose.x, pose.y) for pose in log.odometry]).T
    bench.table(
        f"Navigation on {bench.args.log.name}: metres after rigid alignment, mean of the seeds (worst)",
        ["Outliers", "Beacons, batch", "Track, batch", "Beacons, live", "Track, live"],
        rows,
        "Beacons: mean distance from the survey. Track: RMS distance from the log's truth; live, of the "
        f"poses as they were published. Dead reckoning: {_track_error_m(t, x + 1j * y, log.truth):.2f} m. "
        "The paper's beacons are 5.32 m off, on its own sample of GOATS with 80% outliers.",
    )


def _mission(
    seconds: int, seed: int, beacons: Mapping[str, complex] = _DAY_BEACONS, ping_s: float = _DAY_PING_S
) -> Iterator[tuple[Odometry, list[Range], complex]]:
    """A vehicle that loops among the beacons, and drifts as the default settings say. With its true place."""
    draw, settings, share = random.Random(seed), Config().filter, math.sqrt(_DAY_SPEED_MPS / 100)
    place, reckoned, heading, yaw = 0j, 0j, 0.0, 0.0
    for t in range(seconds + 1):
        heard = []
        for ping in range(math.ceil(t / ping_s), math.ceil((t + 1) / ping_s)):
            name, beacon = list(beacons.items())[ping % len(beacons)]
            range_m = math.hypot(abs(place - beacon), _DAY_BEACON_DEPTH_M - _DAY_DEPTH_M) + draw.gauss(0, 1)
            heard.append(Range(t, name, range_m))
        yield Odometry(t, reckoned.real, reckoned.imag, yaw, _DAY_DEPTH_M), heard, place
        turn = _DAY_SPEED_MPS / 120 * (1 + 0.6 * math.sin(t / 170))
        heading += turn
        yaw += turn + draw.gauss(0, share * settings.yaw_drift_rad)
        place += cmath.rect(_DAY_SPEED_MPS, heading)
        slip = share * settings.position_drift_m * complex(draw.gauss(0, 1), draw.gauss(0, 1))
        reckoned += cmath.rect(_DAY_SPEED_MPS, yaw) + slip


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def _day(marks_s: list[int], seed: int) -> list[list[Cell]]:
    range_filter, survey = Config().make_filter(), np.array(list(_DAY_BEACONS.values()))
    rows: list[list[Cell]] = []
    costs_s, errors_m = list[float](), list[float]()
    for odometry, heard, place in _mission(marks_s[-1], seed):
        range_filter.add_odometry(odometry)
        started = time.process_time()
        pose = range_filter.position()
        costs_s.append(time.process_time() - started)
        if pose and odometry.t % 7 == 0:
            errors_m += filter(None, [_error_among_beacons(range_filter.places(), pose, place, survey)])
        for each in heard:
            range_filter.add_range(each)
        if odometry.t in marks_s:
            drift_m = abs(complex(odometry.x, odometry.y) - place)
            rows.append([odometry.t / 3600, f"{_resident_mb():.1f}", 1e3 * statistics.median(costs_s)])
            rows[-1] += [rms(errors_m) if errors_m else None, drift_m]
            costs_s, errors_m = [], []
    return rows


def _error_among_beacons(
    placed: Mapping[str, Place], pose: Position, place: complex, survey: np.ndarray
) -> float | None:
    if len(placed) < len(survey):
        return None
    beacons = np.array([complex(placed[name].x, placed[name].y) for name in _DAY_BEACONS])
    moved = aligned(beacons, survey)
    turn = (moved[1] - moved[0]) / (beacons[1] - beacons[0])
    return float(abs(moved[0] + turn * (complex(pose.x, pose.y) - beacons[0]) - place))


def _run_day(bench: Bench) -> None:
    marks_s = [450, 900] if bench.quick else [hours * 3600 for hours in (1, 2, 6, 12, 24)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # for memory of its own
        rows = pool.submit(_day, marks_s, bench.seed).result()
    bench.table(
        "The live position on a simulated mission",
        ["Hours", "Resident (MB)", "A pose (ms)", "Pose, RMS (m)", "Dead reckoning (m)"],
        rows,
        f"Four unsurveyed beacons, a range every {_DAY_PING_S} s with a sigma of 1 m. The memory is "
        "the filter's, and a pose is in CPU time. The pose's error is since the row "
        "before, with the beacons aligned to their true places.",
    )


def _inputs(load: _Load, seconds: int, seed: int) -> Iterator[Odometry | Range | Fix]:
    draw = random.Random(seed)
    ring = {str(k): 120j + cmath.rect(450, math.tau * k / load.beacons) for k in range(load.beacons)}
    for odometry, heard, place in _mission(seconds, seed, ring, load.ping_s):
        yield odometry
        if load.has_fixes:
            yield Fix(odometry.t, x=draw.gauss(place.real, 1), y=draw.gauss(place.imag, 1))
        for each in heard:
            is_false = draw.random() < _FALSE_SHARE
            yield Range(each.t, each.beacon, each.range_m + is_false * draw.uniform(15, 300))


def _batch_cost(load: _Load, seconds: int, seed: int) -> list[Cell]:
    """The memory is from a run of its own, since tracing it takes time."""
    guide, inputs = Guide(Config()), [Input(each, id) for id, each in enumerate(_inputs(load, seconds, seed))]
    heard = {id: each for each, id in inputs if id is not None and isinstance(each, Range)}
    ranges, passes = accepted_ranges(heard, filter_inputs(inputs, guide)), list[None]()
    solve(guide, dict(list(ranges.items())[:1]))  # so that loading the kernels is not measured
    started = time.process_time()
    solution = solve(guide, ranges, on_pass=lambda: passes.append(None))
    cpu_s = time.process_time() - started
    tracemalloc.start()
    solve(guide, ranges)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    used = f"{len(solution.residuals_m):,}", f"{solution.fixes:,}"
    return [seconds / 3600, *used, len(solution.beacons), len(passes), cpu_s, peak_mb]


def _run_batch(bench: Bench) -> None:
    rows = [
        [name, *_batch_cost(load, round(size * load.seconds), bench.seed)]
        for name, load in _LOADS.items()
        if name in bench.methods(_LOADS)
        for size in ((0.1,) if bench.quick else (1, 10))
    ]
    bench.table(
        "The batch solution on simulated logs, at one and at ten times the size",
        ["Log", "Hours", "Ranges", "Fixes", "Beacons", "Passes", "CPU (s)", "Peak (MB)"],
        rows,
        "The counts are of what the solution used. The time and memory leave out the filter.",
    )


EXPERIMENTS = {
    "batch": Experiment(
        "time and memory of the batch solution as the log grows", _run_batch, options=[METHOD]
    ),
    "navigation": Experiment("error of the solved track and beacons, with outliers", _run_log, needs=[LOG]),
    "navigator-day": Experiment("memory, time and error of the live position over a day", _run_day),
}
