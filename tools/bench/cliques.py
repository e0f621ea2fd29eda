"""The paper's experiments on the graph itself: planted cliques, and the time to build and search."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gkcm.core.bitset import Indices
from gkcm.core.clique import IncrementalClique, max_clique
from gkcm.core.hypergraph import Hypergraph
from gkcm.core.range_check import range_checks
from gkcm.tools.bench import baselines, published
from gkcm.tools.bench.command import Bench, Cell, Experiment
from gkcm.tools.bench.problem import Problem
from gkcm.tools.bench.worlds import World

_MOST_FOR_MILP = 25  # vertices; HiGHS takes minutes on 50
_UPDATES = 10  # the last ranges, over which an update's time is averaged


def planted_graph(vertices: int, size: int, density: float, seed: int) -> Hypergraph:
    """A 3-uniform graph with a clique of that size, and that share of the other edges."""
    random = np.random.default_rng(seed)
    planted = random.permutation(vertices) < size

    def check(groups: Indices) -> Any:
        return planted[groups].all(axis=1) | (random.random(len(groups)) < density)

    return Hypergraph.build({3: check}, vertices)


def _sizes_found(seeds: range, case: tuple[int, float]) -> list[int]:
    return [len(max_clique(planted_graph(100, *case, seed))) for seed in seeds]


def _planted(bench: Bench) -> None:
    densities = (0.1, 0.5) if bench.quick else (0.1, 0.3, 0.5, 0.7)
    cases = [(size, density) for size in (5, 8, 11, 14, 20, 29) for density in densities]
    seeds = bench.seeds(100)
    cells: dict[int, list[Cell]] = {}
    for (size, _), found in zip(cases, bench.map(partial(_sizes_found, seeds), cases), strict=True):
        fair = [each == size for each in found if each <= size]
        cells.setdefault(size, []).append(statistics.fmean(fair) if fair else None)
    bench.table(
        "How often the heuristic finds a clique of the planted size among 100 vertices, k = 3",
        ["Planted", *(f"Density {density:g}" for density in densities), "Paper"],
        [[size, *row, 1.0 if size >= 14 else None] for size, row in cells.items()],
        "As in the paper, a graph in which a larger clique turns up is not counted; a dash means that all "
        "had one. The paper only plots its rates for the sizes under 14, which fall with density.",
    )


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return 1e3 * (time.perf_counter() - start), result


def _time_searches(vertices: int, threads: int, seed: int) -> dict[str, tuple[float, int]]:
    graph = planted_graph(vertices, 10, 0.1, seed)
    searches: dict[str, Callable[[], Indices]] = {
        "heuristic": lambda: max_clique(graph),
        "heuristic, all cores": lambda: max_clique(graph, threads=threads),
        "exact": lambda: max_clique(graph, exact=True),
        "exact, all cores": lambda: max_clique(graph, exact=True, threads=threads),
        "Algorithm 2, in Python": lambda: published.heuristic_clique(graph),
        "k-core": lambda: baselines.max_core(baselines.adjacency(graph)),
    }
    if vertices <= _MOST_FOR_MILP:
        searches["MILP"] = lambda: baselines.milp_clique(graph)
    results = {name: _timed(search) for name, search in searches.items()}
    return {name: (ms, len(clique)) for name, (ms, clique) in results.items()}


def _clique_times(bench: Bench) -> None:
    sizes = (12,) if bench.quick else (25, 50, 100, 200, 250)
    _time_searches(10, 1, 0)  # compiles
    runs = [bench.trials(partial(_time_searches, size, bench.jobs), 5, 1, serial=True) for size in sizes]
    rows: list[list[Cell]] = []
    for name in runs[0][0]:
        times = [
            statistics.median(t[name][0] for t in trials) if name in trials[0] else None for trials in runs
        ]
        right = [trial[name][1] == 10 for trials in runs for trial in trials if name in trial]
        rows.append([name, *times, statistics.fmean(right)])
    bench.table(
        "Milliseconds to find a planted clique of 10, by vertices, k = 3, density 0.1",
        ["Search", *map(str, sizes), "Share right"],
        rows,
        f"Medians. All cores: {bench.jobs}. The paper's heuristic takes a few seconds for 250 "
        "vertices on eight threads, its set-up included.",
    )


def _time_ranges(count: int, share: float, threads: int, seed: int) -> dict[str, tuple[float, float, int]]:
    """For each way of working: the milliseconds of a batch and of an update, and the fours checked."""
    rows = Problem.of(World(count, share).case(seed).log).rows(np.arange(count))
    ways: dict[str, tuple[tuple[int, ...], int]]
    ways = {"groups of 2, 3 and 4": ((2, 3, 4), 1), "groups of 2, 3 and 4, all cores": ((2, 3, 4), threads)}
    if share:
        ways = {"groups of 4": ((4,), 1), "groups of 3 and 4": ((3, 4), 1)} | ways
    results = {}
    for name, (levels, workers) in ways.items():
        checks = {size: check for size, check in range_checks(rows).items() if size in levels}
        build_ms, graph = _timed(partial(Hypergraph.build, checks, count, threads=workers))
        search_ms, _ = _timed(partial(max_clique, graph, threads=workers))
        checked, last = graph.checked[4], range(count - _UPDATES, count)
        graph.remove(*last)
        search = IncrementalClique(graph)
        update_ms = statistics.fmean(_timed(partial(search.add, vertex))[0] for vertex in last)
        results[name] = build_ms + search_ms, update_ms if workers == 1 else np.nan, checked
    return results


def _range_times(bench: Bench) -> None:
    count = 20 if bench.quick else 100
    _time_ranges(20, 0.5, 1, 0)  # compiles
    rows: list[list[Cell]] = []
    for share, runs in ((0.8, 9), (0.0, 3)):
        trials = bench.trials(partial(_time_ranges, count, share, bench.jobs), runs, 1, serial=True)
        for name in trials[0]:
            rows.append(
                [f"{share:.0%}", name, *np.median([trial[name] for trial in trials], axis=0).tolist()]
            )
    bench.table(
        f"{count} ranges: the checks and the search together",
        ["Outliers", "Checks", "Batch (ms)", "Update (ms)", "Fours checked"],
        [*rows, ["80%", "the paper's C++, 100 ranges", "over 40,000", 3000.0, None]],
        f"Medians. All cores: {bench.jobs}. An update adds one of the last {_UPDATES} ranges.",
    )


EXPERIMENTS = {
    "planted-clique": Experiment("how often the heuristic finds a planted clique", _planted),
    "clique-time": Experiment("the time of each clique search on random graphs", _clique_times),
    "graph-time": Experiment("100 ranges: the gain from hierarchy, increments and threads", _range_times),
}
