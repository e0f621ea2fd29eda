"""The streaming filter on a real log with outliers put in: how well it judges, and how fast."""

import functools
import statistics
import time
from pathlib import Path

import numpy as np

from gkcm.core.measurements import Odometry
from gkcm.core.settings import FilterSettings
from gkcm.core.stream import RangeFilter, compile_kernels
from gkcm.tools.bench.command import LOG, Bench, Cell, Experiment
from gkcm.tools.bench.gnc import Fit, gnc_tls, robust_fit
from gkcm.tools.bench.outliers import Case, Score, inject, stream
from gkcm.tools.logs import Log, read_log

_CASES = (
    ("paper", 0.0),
    ("paper", 0.5),
    ("multipath", 0.5),
    ("burst", 0.3),
    ("paper", 0.8),
    ("multipath", 0.8),
)
_TIMED_SHARES = (0.0, 0.5, 0.8)
_WINDOWS = (16, 32, 64, 128)


@functools.cache
def _recorded(path: Path) -> tuple[Log, Fit]:
    log = read_log(path)
    return log, robust_fit(log)


def _case(path: Path, kind: str, share: float, seed: int) -> Case:
    log, reference = _recorded(path)
    return inject(log, kind, share, seed, reference)


def _score(path: Path, kind: str, share: float, seed: int) -> Score:
    case = _case(path, kind, share, seed)
    return case.score_verdicts(stream(case.log))


def _accuracy(bench: Bench) -> None:
    rows: list[list[Cell]] = []
    for kind, share in _CASES:
        trial = functools.partial(_score, bench.args.log, kind, share)
        scores = bench.trials(trial, runs=20, quick=1) if share else [trial(0)]
        total, name = Score.total(scores), f"{share:.0%} {kind}" if share else "as recorded"
        rows.append([name, total.tpr, total.fpr, min(each.tpr for each in scores), total.false])
    header = ["Outliers", "TPR", "FPR", "TPR, worst run", "False ranges"]
    bench.table(f"The streaming filter on {bench.args.log.name}", header, rows)


def _time_filter(log: Log, settings: FilterSettings) -> tuple[float, list[float]]:
    """The processor time for the whole log, and for each range with the poses since the last."""
    range_filter, each_s = RangeFilter(settings), []
    start = last = time.thread_time()
    for each, id in log.inputs:
        if isinstance(each, Odometry):
            range_filter.add_odometry(each)
        else:
            range_filter.add_range(each, id)
            now = time.thread_time()
            each_s.append(now - last)
            last = now
    range_filter.finish()
    return time.thread_time() - start, each_s


def _race(path: Path, share: float, seed: int) -> tuple[float, list[float], float]:
    log = _case(path, "paper", share, seed).log
    total_s, each_s = _time_filter(log, FilterSettings())
    start = time.process_time()
    gnc_tls(log)
    return total_s, each_s, time.process_time() - start


def _speed(bench: Bench) -> None:
    compile_kernels()
    rows: list[list[Cell]] = []
    for share in _TIMED_SHARES:
        races = bench.trials(functools.partial(_race, bench.args.log, share), runs=5, quick=1, serial=True)
        ours_s, each_s, gnc_s = zip(*races, strict=True)
        ours, gnc, each_ms = statistics.median(ours_s), statistics.median(gnc_s), 1e3 * np.concatenate(each_s)
        rows.append([f"{share:.0%}", ours, gnc, gnc / ours, *np.quantile(each_ms, [0.5, 0.99, 1]).tolist()])
    bench.table(
        f"Processor time on {bench.args.log.name}",
        ["Outliers", "Filter, s", "GNC-TLS, s", "Times faster", "Median, ms", "p99, ms", "Most, ms"],
        rows,
        "The last three columns are for one range, with the poses since the one before.",
    )


def _window(bench: Bench) -> None:
    compile_kernels()
    rows: list[list[Cell]] = []
    clean, spoilt = (
        [_case(bench.args.log, "paper", share, seed) for seed in bench.seeds(5, quick=1)]
        for share in (0.0, 0.8)
    )
    for window in _WINDOWS:
        settings = FilterSettings(window=window)
        row: list[Cell] = [str(window)]
        for cases in (clean, spoilt):
            each_ms = 1e3 * np.concatenate([_time_filter(case.log, settings)[1] for case in cases])
            row += [float(each_ms.mean()), float(np.quantile(each_ms, 0.99))]
        total = Score.total(case.score_verdicts(stream(case.log, settings)) for case in spoilt)
        rows.append([*row, total.tpr, total.fpr])
    header = ["Window", "0%: mean, ms", "p99", "80%: mean, ms", "p99", "TPR", "FPR"]
    bench.table(f"Cost of a range on {bench.args.log.name}, by window and outliers", header, rows)


EXPERIMENTS = {
    "accuracy": Experiment(
        "the streaming filter on a log, by kind and share of outliers", _accuracy, needs=[LOG]
    ),
    "speed": Experiment("the streaming filter's time on a log, against GTSAM's GNC", _speed, needs=[LOG]),
    "window": Experiment("the streaming filter's time on a log, by its window", _window, needs=[LOG]),
}
