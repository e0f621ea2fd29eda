"""What each of the engine's mechanisms buys: the same dives, with one of them switched off."""

import functools
import math
from typing import Any

from gkcm.core.stream import RangeFilter
from gkcm.core.tuning import Tuning
from gkcm.tools.bench.command import FIRST, METHOD, Bench, Cell, Experiment
from gkcm.tools.simulation import day, fleet
from gkcm.tools.simulation.mistakes import MISTAKES
from gkcm.tools.simulation.scoring import MakeFilter

NOTHING, SURVEY, MISTAKE = "nothing", "survey", "mistake"

# The tuning that switches each off, and the trials that it can change.
MECHANISMS: dict[str, tuple[dict[str, Any], set[str]]] = {
    "Nothing": ({}, {NOTHING, SURVEY, MISTAKE}),
    "GkCM for a beacon": ({"beacon_vertices": 0}, {NOTHING}),
    "Sampled triples": ({"samples_triples": False}, {NOTHING}),
    "A clique's hints to the beam": ({"hint_nats": 0.0}, {NOTHING}),
    "Rivals beside the leader": ({"rivals": 0}, {SURVEY, MISTAKE}),
    "GkCM for the vehicle": ({"vehicle_vertices": 0}, {MISTAKE}),
    "The fit of mistakes": ({"setup_ranges": 0}, {MISTAKE}),
    "The audit of surveys": ({"audit_ranges": 10**9}, {MISTAKE}),
    "Odometry that has failed": ({"blind_nats": 1e3}, {MISTAKE}),
    "A slip while nothing is heard": ({"silence_nats": 1e3}, {MISTAKE}),
    "Jumps": ({"jump_nats": 1e3, "stumble_nats": 1e3}, {SURVEY}),
    "A wider beam in clutter": ({"cluttered_width": 1.0, "cluttered_trials": 1.0}, {NOTHING}),
    "Places reserved in clutter": ({"cluttered_reserve": 0}, {NOTHING}),
    "Merging by likeness in clutter": ({"merge_sigmas": 0.0}, {NOTHING}),
    "Jolts that no range reveals": ({"unseen_jolt_s": 1e12}, {SURVEY}),
    "Echoes off the surface": ({"surface_share": 0.0}, {SURVEY}),
    "Bursts of noise": ({"burst_run": 10**9}, {SURVEY}),
    "Near echoes": ({"near_echo_sigmas": 0.0, "still_echo_sigmas": 0.0}, {SURVEY}),
    "Each path's sound speed": ({"path_sigma": 0.0, "level_path_sigma": 0.0}, {SURVEY}),
    "The sound speed's change with depth": ({"layer_share": 0.0}, {SURVEY}),
    "The price of a sharp leader's restart": ({"sharp_ratio": 1e12}, {SURVEY}),
    "Clock drift": ({"clock_drift_mps": 1e-9}, {SURVEY}),
    "The position's two allowances": ({"position_var_ratio": 1.0, "near_miss_share": 0.0}, {SURVEY}),
}


def _maker(without: str) -> MakeFilter:
    return functools.partial(RangeFilter, _tuning=Tuning(**MECHANISMS[without][0]))


def _dive(without: str, told: fleet.Told, seed: int) -> fleet.DiveResult:
    return fleet.score_dive(seed, told, _maker(without))


def _has_fault(without: str, case: tuple[int, str]) -> bool:
    return bool(day.score_day(case[0], MISTAKES[case[1]], _maker(without)).faults)


def _mechanisms(bench: Bench) -> None:
    seeds = bench.seeds(runs=24, quick=1)
    # A day takes about as long as a random dive, so there are about as many of them.
    names = list(MISTAKES) * math.ceil(len(seeds) / len(MISTAKES))
    days = list(enumerate(names, seeds[0]))[: 1 if bench.quick else None]
    rows: dict[str, list[list[Cell]]] = {NOTHING: [], SURVEY: [], MISTAKE: []}
    for name in bench.methods(list(MECHANISMS)[: 2 if bench.quick else None]):
        trials = MECHANISMS[name][1]
        if NOTHING in trials:
            found = fleet.Figures.of(bench.map(functools.partial(_dive, name, "nothing"), seeds))
            rows[NOTHING].append([name, found.tpr, found.fpr, found.prompt])
        if SURVEY in trials:
            found = fleet.Figures.of(bench.map(functools.partial(_dive, name, "survey"), seeds))
            misled = round(found.misled * len(seeds))
            rows[SURVEY].append(
                [name, found.tpr, found.fpr, found.prompt, misled, found.covered, found.error_m]
            )
        if MISTAKE in trials:
            rows[MISTAKE].append([name, sum(bench.map(functools.partial(_has_fault, name), days))])
    ranges = ["Switched off", "TPR", "FPR", "Prompt"]
    for trial, title, header in (
        (NOTHING, f"{len(seeds)} random dives, told nothing", ranges),
        (SURVEY, f"{len(seeds)} random dives with a survey", [*ranges, "Misled", "Covered", "Error (m)"]),
        (
            MISTAKE,
            f"{len(days)} dives with an ordinary day's mistakes",
            ["Switched off", "Dives with a fault"],
        ),
    ):
        if rows[trial]:
            bench.table(f"{title}, from seed {seeds[0]}", header, rows[trial])


EXPERIMENTS = {
    "mechanisms": Experiment(
        "the filter with each mechanism switched off alone", _mechanisms, (METHOD, FIRST)
    )
}
