"""The live position must not be far off while it claims to be sharp, on a random dive or after a mistake.

These are samples of `gkcm bench fleet` and `gkcm bench mistakes`, whose `--first` repeats a dive by its seed.
"""

import pytest

from gkcm.tools.simulation.day import score_day
from gkcm.tools.simulation.fleet import MOST, Figures, score_dive
from gkcm.tools.simulation.mistakes import MISTAKES
from support.shortfalls import short

SHORT = {
    "compass-shift": "misled for a while after the shift, as about one such dive in forty is",
}


def test_a_fleet_is_seldom_misled_and_is_not_vague_for_it(seeds):
    """The bench's limits are for 200 dives. These allow for the chance of one bad dive in ten."""
    tolds = ["survey"] * 4 + ["cast", "bearings", "nothing"] * 2
    results = [score_dive(next(seeds), told) for told in tolds]
    figures, said = Figures.of(results), "\n".join(map(str, zip(tolds, results, strict=True)))
    assert sum(bool(result.faults()) for result in results) <= 1, said
    assert figures.tpr >= 0.98 and figures.fpr <= 0.02 and figures.prompt >= 0.9, said
    assert figures.covered >= 0.85 and figures.conflict <= 0.05 and figures.caution <= MOST["caution"], said


@pytest.mark.parametrize(
    "name", [short(name, reason=SHORT[name]) if name in SHORT else name for name in MISTAKES]
)
def test_a_mistake_does_not_mislead_and_is_mended_or_named(name, seeds):
    result = score_day(seed := next(seeds), MISTAKES[name])
    assert result.faults == [], f"seed {seed}: {result}"
