"""The streaming filter on each kind of simulated mission."""

import functools

from gkcm.tools.bench.command import FIRST, TOLD, Bench, Cell, Experiment, Option
from gkcm.tools.simulation import scoring
from gkcm.tools.simulation.catalogue import MISSIONS
from gkcm.tools.simulation.dive import Dive
from gkcm.tools.simulation.scoring import (
    LEAST_PROMPT,
    LEAST_TPR,
    MOST_FPR,
    Score,
    Told,
    filter_dive,
    score,
)

_MISSION = Option(
    "--mission",
    {"choices": list(MISSIONS), "metavar": "KIND", "help": f"only this one of {', '.join(MISSIONS)}"},
)
_HEADER = ["Mission", "TPR", "TPR, worst run", "FPR", "False accepted", "Prompt", "Short of"]


def _trial(told: Told, case: tuple[str, int]) -> Score:
    name, seed = case
    dive = Dive(seed, MISSIONS[name])
    return score(dive, filter_dive(dive, told))


def _row(name: str, told: Told, scores: list[Score]) -> list[Cell]:
    total = Score.total(scores)
    worst_tpr, passed = min(each.tpr for each in scores), f"{total.passed} of {total.false}"
    return [
        name,
        total.tpr,
        worst_tpr,
        total.fpr,
        passed,
        total.prompt_share,
        ", ".join(total.shortfalls(told)),
    ]


def _missions(bench: Bench) -> None:
    names = [bench.args.mission] if bench.args.mission else list(MISSIONS)
    seeds = bench.seeds(runs=5, quick=1)
    cases = [(name, seed) for name in names for seed in seeds]
    for told in bench.told(scoring.TOLD, quick="depths"):
        scores = dict(zip(cases, bench.map(functools.partial(_trial, told), cases), strict=True))
        bench.table(
            f"The streaming filter on simulated missions, told: {told}",
            _HEADER,
            [_row(name, told, [scores[name, seed] for seed in seeds]) for name in names],
            "Prompt is the share of true ranges accepted before their beacon's next ping. The floors are "
            f"TPR {LEAST_TPR}, FPR {MOST_FPR} and prompt {LEAST_PROMPT[told]}.",
        )


EXPERIMENTS = {
    "missions": Experiment(
        "the streaming filter on each kind of simulated mission", _missions, (_MISSION, TOLD, FIRST)
    )
}
