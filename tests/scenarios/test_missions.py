"""The floors that the filter must hold on every kind of mission, with one set of defaults.

One dive has too few false ranges to judge by. So a mission is flown with a new seed for each thing that the
filter can be told, and the floors are for those dives together.
"""

import itertools

import pytest

from gkcm.core.measurements import Outcome
from gkcm.tools.simulation.catalogue import MISSIONS
from gkcm.tools.simulation.dive import Dive
from gkcm.tools.simulation.scoring import (
    LEAST_PROMPT,
    LEAST_TPR,
    MOST_FPR,
    TOLD,
    Score,
    config_for,
    feed,
    filter_dive,
    score,
)
from support.shortfalls import short

SHORT = {
    "glider": "TPR 0.96, FPR 0.03, and 0.84 are prompt",
    "drifting-clock": "FPR 0.010",
    "long-shadows": "FPR 0.007, which is four false ranges",
    "moored-buoys": "0.880 are prompt, where 0.882 must be",
}


def hold(flights):
    """Each flight is a dive, and what the filter is told of it."""
    scores = [(score(dive, filter_dive(dive, told)), told) for dive, told in flights]
    total, said = Score.total(each for each, _ in scores), f"seeds from {flights[0][0].seed}: {scores}"
    assert total.tpr >= LEAST_TPR, said
    assert total.fpr <= MOST_FPR, said
    assert total.prompt >= sum(LEAST_PROMPT[told] * each.true for each, told in scores), said


@pytest.mark.parametrize(
    "name", [short(name, reason=SHORT[name]) if name in SHORT else name for name in MISSIONS]
)
def test_true_ranges_are_kept_promptly_and_false_ones_are_not(name, seeds):
    hold([(Dive(next(seeds), MISSIONS[name]), told) for told in TOLD])


def test_a_survey_serves_a_vehicle_that_starts_from_the_wrong_place_with_fixes_or_without(seeds):
    mission = MISSIONS["compass-lbl"]
    hold(
        [(Dive(next(seeds), mission, start_offset=30 - 40j, fixes=each), "survey") for each in (False, True)]
    )


@pytest.mark.parametrize(
    "name", [short("compass-lbl", reason="a first echo, 8 m late, is accepted"), "deep-descent"]
)
def test_with_a_survey_a_true_range_is_accepted_within_three_cycles(name, seeds):
    for seed in itertools.islice(seeds, 4):
        dive = Dive(seed, MISSIONS[name])
        range_filter = config_for(dive, "survey").make_filter()
        verdicts = (verdict for message in dive.inputs for verdict in feed(range_filter, message))
        first = next(verdict for verdict in verdicts if verdict.verdict is Outcome.ACCEPTED)
        assert dive.pings[first.id].is_true, f"seed {seed}: {dive.pings[first.id]}"
        assert first.decided_at <= 3 * dive.mission.ranging.cycle_s, f"seed {seed}: {first}"
