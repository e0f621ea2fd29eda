"""`gkcm bench`: seeded experiments, run on all cores, with our figures beside the paper's.

Every module of this package with a module-level `EXPERIMENTS` table is found by itself:

    def _trial(size: int, seed: int) -> float: ...          # module level: it runs in another process

    def _run(bench: Bench) -> None:
        errors = bench.trials(functools.partial(_trial, 75), runs=100, quick=4)
        bench.table("Error", ["Method", "Ours", "Paper"], [["GkCM", statistics.fmean(errors), 0.79]])

    EXPERIMENTS = {"example": Experiment("what it measures", _run)}

An experiment's own options are `Option`s, read from `bench.args`. Experiments share one by naming the same
object, as they do `LOG`.
"""

import argparse
import difflib
import importlib
import math
import multiprocessing
import os
import pkgutil
import re
import signal
import sys
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from gkcm.core.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
Cell = str | float | None

_SEED_STRIDE = 1_000_000  # between the trials of one --seed and the next, so that they share none
_HAS_EXPERIMENTS = re.compile(r"^EXPERIMENTS\b", re.MULTILINE)


@dataclass(frozen=True)
class Option:
    """A flag and the keywords that argparse's `add_argument` takes for it."""

    flag: str
    keywords: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.flag.lstrip("-").replace("-", "_")


def at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be {least} or more")
        return int(text)

    return integer


LOG = Option("--log", {"type": Path, "metavar": "FILE", "help": "a recorded log, in any format of replay"})
METHOD = Option("--method", {"metavar": "TEXT", "help": "only the methods with this in their name"})
FIRST = Option(
    "--first", {"type": at_least(0), "metavar": "SEED", "help": "the first trial's seed, in place of --seed"}
)
TOLD = Option(
    "--told",
    {
        "metavar": "WHAT",
        "help": "what the filter knows: nothing, survey, depths (missions), cast or bearings (fleet)",
    },
)


@dataclass(frozen=True)
class Bench:
    """What an experiment is given: the user's choices, a runner and a printer."""

    args: argparse.Namespace
    name: str = ""

    @property
    def quick(self) -> bool:
        return bool(self.args.quick)

    @property
    def seed(self) -> int:
        return int(self.args.seed)

    @property
    def jobs(self) -> int:
        return int(self.args.jobs)

    def seeds(self, runs: int, quick: int = 2) -> range:
        """A seed for each trial. There are `runs` of them, unless the user gave --quick or --runs."""
        first = self.seed * _SEED_STRIDE if self.args.first is None else self.args.first
        return range(first, first + (self.args.runs or (quick if self.quick else runs)))

    def methods(self, names: Collection[str]) -> list[str]:
        """Those that the user's `METHOD` picks, or all."""
        chosen = [name for name in names if (self.args.method or "").lower() in name.lower()]
        if not chosen:
            raise InputError(f"{self.name} has no method {self.args.method!r}, only {'; '.join(names)}")
        return chosen

    def told(self, choices: Sequence[Item], quick: Item) -> Sequence[Item]:
        """The one that the user's `TOLD` picks, or else all, or with --quick one."""
        if self.args.told is None:
            return [quick] if self.quick else choices
        if self.args.told not in choices:
            raise InputError(
                f"{self.name} takes --told {', '.join(map(str, choices))}, not {self.args.told!r}"
            )
        return [self.args.told]

    def trials(
        self, trial: Callable[[int], Result], runs: int, quick: int = 2, *, serial: bool = False
    ) -> list[Result]:
        """`trial(seed)` for each of `seeds(runs, quick)`."""
        return self.map(trial, self.seeds(runs, quick), serial=serial)

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], *, serial: bool = False
    ) -> list[Result]:
        """`function(item)` for each item, in order. Timings ask for `serial`, to have the cores alone."""
        items = list(items)
        results: list[Result] = []
        with tqdm(total=len(items), desc=self.name, unit="trial", leave=False, disable=None) as progress:
            # The first runs here, so that kernels are compiled once and the workers load them from the cache.
            here = len(items) if serial or self.jobs == 1 or len(items) <= 2 else 1
            for item in items[:here]:
                results.append(function(item))
                progress.update()
            if items[here:]:
                pool = ProcessPoolExecutor(
                    min(self.jobs, len(items) - here),
                    multiprocessing.get_context("spawn"),
                    initializer=signal.signal,
                    initargs=(signal.SIGINT, signal.SIG_DFL),  # Ctrl-C ends a worker without a traceback
                )
                try:
                    for result in pool.map(function, items[here:]):
                        results.append(result)
                        progress.update()
                finally:
                    pool.shutdown(cancel_futures=True)
        return results

    def table(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[Cell]], note: str = ""
    ) -> None:
        """Print a Markdown table. A float gets three significant digits, and None or NaN a dash."""
        lines = [list(header), *([_text(cell) for cell in row] for row in rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        print(f"\n{title}\n")
        for line in lines:
            print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
        if note:
            print("\n" + textwrap.fill(note, 100))
        sys.stdout.flush()


@dataclass(frozen=True)
class Experiment:
    summary: str
    run: Callable[[Bench], None]
    options: Sequence[Option] = field(default=())  # that it may be given
    needs: Sequence[Option] = field(default=())  # that it cannot run without


def _text(cell: Cell) -> str:
    if not isinstance(cell, float):
        return "-" if cell is None else str(cell)
    if math.isnan(cell):
        return "-"
    return f"{cell:,.0f}" if abs(cell) >= 999.5 else f"{cell:.3g}"


def _experiments() -> dict[str, Experiment]:
    folder = Path(__file__).parent
    found: dict[str, Experiment] = {}
    for module in pkgutil.iter_modules([str(folder)]):
        source = folder / f"{module.name}.py"
        if source.is_file() and _HAS_EXPERIMENTS.search(source.read_text(encoding="utf-8")):
            found |= importlib.import_module(f"{__package__}.{module.name}").EXPERIMENTS
    return dict(sorted(found.items()))


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="the experiments to run (default: all that can)")
    add("--list", action="store_true", help="list the experiments and exit")
    add("--runs", type=at_least(1), metavar="N", help="trials of each case (default: the experiment's own)")
    add("--seed", type=at_least(0), default=0, metavar="N", help="another set of trials (default: 0)")
    add("--jobs", type=at_least(1), default=cores(), metavar="N", help="processes (default: one a core)")
    add("--quick", action="store_true", help="a few small trials, to see that it runs")
    options = {o.flag: o for e in _experiments().values() for o in (*e.needs, *e.options)}
    for option in options.values():
        add(option.flag, **option.keywords)


def run(args: argparse.Namespace) -> int:
    experiments = _experiments()
    if args.list:
        width = max(map(len, experiments), default=0)
        for name, experiment in experiments.items():
            flags = [o.flag for o in experiment.needs] + [f"[{o.flag}]" for o in experiment.options]
            print(f"{name:{width}}  {experiment.summary}  {' '.join(flags)}".rstrip())
        return 0
    lacking = {
        name: " and ".join(o.flag for o in experiment.needs if getattr(args, o.name) is None)
        for name, experiment in experiments.items()
    }
    for name in args.names:
        if name not in experiments:
            close = difflib.get_close_matches(name, experiments, n=1)
            hint = f"did you mean {close[0]}?" if close else "--list names them"
            raise InputError(f"there is no experiment {name!r}: {hint}")
        if lacking[name]:
            raise InputError(f"{name} needs {lacking[name]}")
    for name in args.names or experiments:
        if lacking[name]:
            print(f"\n{name}: skipped, as it needs {lacking[name]}")
        else:
            experiments[name].run(Bench(args, name))
    return 0
