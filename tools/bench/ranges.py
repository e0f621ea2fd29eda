"""The paper's experiments on outlier rejection for ranges, and the same comparison on a real log."""

from collections.abc import Mapping, Sequence
from functools import partial

from gkcm.tools.bench import methods
from gkcm.tools.bench.command import LOG, METHOD, Bench, Cell, Experiment, Option
from gkcm.tools.bench.gnc import Fit, robust_fit
from gkcm.tools.bench.outliers import Score, inject
from gkcm.tools.bench.published import CONFIDENCE
from gkcm.tools.bench.worlds import NEAR_SIGMAS, World
from gkcm.tools.logs import Log, read_log

# TPR and FPR in the paper's table of the Monte Carlo experiment.
_PAPER = {
    methods.PUBLISHED: (0.79, 0.0037),
    methods.MILP: (0.79, 0.0037),
    methods.CORE: (0.90, 0.102),
    methods.PCM: (0.98, 0.015),
}
_SWEPT = [methods.EXACT if name == methods.MILP else name for name in methods.ALL]  # the MILP can take hours
_SPOILINGS = (("paper", 0.5), ("multipath", 0.5), ("burst", 0.3), ("paper", 0.8), ("multipath", 0.8))
_LOG_BLOCK = 64  # ranges, as in the streaming filter's window
_LOG_CONFIDENCE = 0.99  # real noise has long tails
_WITH_MILP = Option(
    "--milp", {"action": "store_true", "help": "solve the MILP itself, which can take hours on a log"}
)


def _simulate(world: World, names: Sequence[str], confidence: float, seed: int) -> dict[str, Score]:
    return methods.compare(world.case(seed), names, confidence)


def _totals(
    bench: Bench, world: World, names: Sequence[str], runs: int, confidence: float = CONFIDENCE
) -> dict[str, Score]:
    trial = partial(_simulate, world, bench.methods(names), confidence)
    return methods.totals(bench.trials(trial, runs, quick=1))


def _grid(bench: Bench, title: str, columns: Mapping[str, dict[str, Score]], note: str) -> None:
    rows = [
        [name, *(f"{scores[name].tpr:.2f} / {scores[name].fpr:.4f}" for scores in columns.values())]
        for name in next(iter(columns.values()))
    ]
    bench.table(f"{title} (TPR / FPR)", ["Method", *columns], rows, note)


def _monte_carlo(bench: Bench) -> None:
    world = World()
    rows: list[list[Cell]] = [
        [name, score.tpr, score.fpr, score.harmful_fpr, *_PAPER.get(name, (None, None))]
        for name, score in _totals(bench, world, methods.ALL, 100).items()
    ]
    header = ["Method", "TPR", "FPR", f"FPR beyond {NEAR_SIGMAS:g} sigma", "Paper's TPR", "Paper's FPR"]
    note = f"{world.describe()} Confidence {CONFIDENCE:g}; the streaming filter keeps its defaults."
    bench.table("Monte Carlo: 75 ranges, of which 60 are outliers", header, rows, note)


def _outlier_sweep(bench: Bench) -> None:
    shares = (0.7, 0.9) if bench.quick else (0.7, 0.75, 0.8, 0.85, 0.9)
    columns = {f"{share:.0%}": _totals(bench, World(100, share), _SWEPT, 30) for share in shares}
    note = "The paper plots rates for GkCM that hold steady up to about 85%, while PCM's worsen throughout."
    _grid(bench, "100 ranges, by share of outliers", columns, note)


def _confidence_sweep(bench: Bench) -> None:
    levels = (0.5, 0.99) if bench.quick else (0.1, 0.5, 0.7, 0.9, 0.99, 0.999)
    fixed = (methods.STREAM, methods.GNC, methods.EKF)
    names = [name for name in _SWEPT if name not in fixed]
    columns = {f"{level:g}": _totals(bench, World(50), names, 100, level) for level in levels}
    note = "The paper finds GkCM more sensitive to the confidence than PCM, and recommends 0.5 to 0.9."
    _grid(bench, "50 ranges with 40 outliers, by confidence", columns, note)


def _noise_sweep(bench: Bench) -> None:
    worlds = {
        "range 0.03 m": World(range_sigma_m=0.03),
        "range 0.3 m": World(range_sigma_m=0.3),
        "range 1 m": World(range_sigma_m=1.0),
        "odometry x 4": World(step_sigma_m=0.08, turn_sigma_rad=0.02),
    }
    names = [name for name in _SWEPT if name != methods.GNC]
    columns = {title: _totals(bench, world, names, 60) for title, world in worlds.items()}
    note = "The Monte Carlo with other noise. More of the outliers are then as good as true ranges."
    _grid(bench, "75 ranges with 60 outliers, by noise", columns, note)


def _spoil_and_compare(
    log: Log, reference: Fit, names: Sequence[str], kind: str, share: float, seed: int
) -> dict[str, Score]:
    return methods.compare(inject(log, kind, share, seed, reference), names, _LOG_CONFIDENCE, _LOG_BLOCK)


def _real_log(bench: Bench) -> None:
    log = read_log(bench.args.log)
    names = bench.methods(methods.ALL if bench.args.milp else _SWEPT)
    trial = partial(_spoil_and_compare, log, robust_fit(log), names)
    columns = {
        f"{kind} {share:.0%}": methods.totals(bench.trials(partial(trial, kind, share), 3, quick=1))
        for kind, share in (_SPOILINGS[3:4] if bench.quick else _SPOILINGS)
    }
    note = (
        f"All but the streaming filter are told the true noise. The graph methods and RANSAC take blocks of "
        f"up to {_LOG_BLOCK} ranges at confidence {_LOG_CONFIDENCE:g}. GNC starts from the survey, if any."
    )
    _grid(bench, f"{log.name}, by the outliers put in", columns, note)


EXPERIMENTS = {
    "monte-carlo": Experiment(
        "the paper's Monte Carlo on ranges, with every baseline", _monte_carlo, [METHOD]
    ),
    "outlier-sweep": Experiment("the Monte Carlo from 70 to 90% outliers", _outlier_sweep, [METHOD]),
    "confidence-sweep": Experiment(
        "the Monte Carlo by the confidence of the check", _confidence_sweep, [METHOD]
    ),
    "noise-sweep": Experiment("the Monte Carlo at other noise levels", _noise_sweep, [METHOD]),
    "baselines": Experiment(
        "every baseline on a real log with outliers put in", _real_log, [METHOD, _WITH_MILP], needs=[LOG]
    ),
}
