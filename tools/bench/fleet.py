"""The filter's live position on random dives, and after the mistakes of an ordinary day."""

import functools
import statistics
from collections import Counter

from gkcm.tools.bench.command import FIRST, TOLD, Bench, Cell, Experiment, Option
from gkcm.tools.simulation import day, fleet
from gkcm.tools.simulation.looks import MISLED_S, MISLED_SIGMAS
from gkcm.tools.simulation.mistakes import MISTAKES

_MISTAKE = Option(
    "--mistake",
    {"choices": list(MISTAKES), "metavar": "KIND", "help": f"only this one of {', '.join(MISTAKES)}"},
)
_FIGURES = {
    "misled": "Misled",
    "tpr": "TPR",
    "fpr": "FPR",
    "prompt": "Prompt",
    "covered": "Covered",
    "conflict": "Conflict",
    "error_m": "Error (m)",
    "claimed_m": "Claimed (m)",
    "caution": "Claimed / error",
}


def _misled(harmless_m: float) -> str:
    return (
        f"A dive is misled if its live position is over {MISLED_SIGMAS:g} of its own sigmas and "
        f"{harmless_m:g} m off, and is not marked as a conflict, for {MISLED_S:g} s in all"
    )


def _fleet(bench: Bench) -> None:
    seeds = bench.seeds(runs=200, quick=2)
    rows: list[list[Cell]] = []
    faulty: list[list[Cell]] = []
    for told in bench.told(fleet.TOLD, quick="survey"):
        results = bench.map(functools.partial(fleet.score_dive, told=told), seeds)
        figures = fleet.Figures.of(results)
        short = ", ".join(_FIGURES[name] for name in figures.shortfalls())
        rows.append([told, *(getattr(figures, name) for name in _FIGURES), short])
        faulty += [_dive_row(told, each) for each in results if each.faults()]
    if faulty:
        header = ["Told", "Seed", "Dive", "TPR", "False accepted", "Error (m)", "Claimed (m)", "Faults"]
        bench.table("The dives that went wrong", header, faulty)
    rows.append(["limit", *((fleet.LEAST | fleet.MOST).get(name) for name in _FIGURES), ""])
    bench.table(
        f"{len(seeds)} random dives, from seed {seeds[0]}",
        ["Told", *_FIGURES.values(), "Short of"],
        rows,
        f"{_misled(fleet.HARMLESS_M)}. Prompt is the share of true ranges accepted before their beacon's "
        "next ping. Covered is the share of the time that the truth is in the 95% ellipse, and Conflict "
        "the share that the position is marked as one. The error is a dive's RMS after its first "
        "tenth, and Claimed is the RMS that its covariances predict. Both are medians over the dives. A cast "
        "and bearings each come with the survey. The limits are meant for 200 dives or more.",
    )


def _dive_row(told: str, result: fleet.DiveResult) -> list[Cell]:
    passed, faults = f"{result.ranges.passed} of {result.ranges.false}", ", ".join(result.faults())
    return [
        told,
        result.seed,
        result.name,
        result.ranges.tpr,
        passed,
        result.error_m,
        result.claimed_m,
        faults,
    ]


def _score_day(case: tuple[str, int]) -> day.DayResult:
    name, seed = case
    return day.score_day(seed, MISTAKES[name])


def _mistake_row(name: str, results: dict[int, day.DayResult]) -> list[Cell]:
    faults = Counter(fault for result in results.values() for fault in result.faults)
    return [
        name,
        statistics.median(result.error_m for result in results.values()),
        statistics.median(result.claimed_m for result in results.values()),
        statistics.fmean(result.conflict for result in results.values()),
        ", ".join(f"{fault} {count}" for fault, count in faults.most_common()),
        " ".join(str(seed) for seed, result in results.items() if result.faults),
    ]


def _mistakes(bench: Bench) -> None:
    names = [bench.args.mistake] if bench.args.mistake else list(MISTAKES)
    seeds = bench.seeds(runs=5, quick=1)
    cases = [(name, seed) for name in names for seed in seeds]
    results = dict(zip(cases, bench.map(_score_day, cases), strict=True))
    misled = sum("misled" in result.faults for result in results.values())
    faulty = sum(bool(result.faults) for result in results.values())
    bench.table(
        f"An ordinary day's mistakes: {misled} of {len(cases)} dives misled, and {faulty} with any fault",
        ["Mistake", "Error (m)", "Claimed (m)", "Conflict", "Faults, in dives", "Their seeds"],
        [_mistake_row(name, {seed: results[name, seed] for seed in seeds}) for name in names],
        f"{_misled(day.HARMLESS_M)} after its second turn. The figures are for the last third of a dive. "
        f"Where the inputs hold enough to find the true position, it must be right to {day.RIGHT_M:g} m by "
        "then. Where the mistake is one that an operator can mend, the advice must name it.",
    )


EXPERIMENTS = {
    "fleet": Experiment("how often the live position misleads, on random dives", _fleet, (TOLD, FIRST)),
    "mistakes": Experiment(
        "the live position after the mistakes of an ordinary day", _mistakes, (_MISTAKE, FIRST)
    ),
}
