"""The verdict rule, on tables that are written out by hand."""

import numpy as np
import pytest

from gkcm.core.numerics.records import blank, table_of
from gkcm.core.tracking import rule
from gkcm.core.tracking.hypotheses import BeaconTrack
from gkcm.core.tracking.rows import RANGE, Conclusion, Row
from gkcm.core.tracking.window import DEFERRED, REJECTED, UNANSWERED, Standing
from gkcm.core.tuning import Tuning


def ruling(chance, later=0, misses=0, residual_m=1.0, prediction_m=1.0, standing=None):
    """On a range of noise 1 m, after which came `later` of its own beacon's and as many of another's."""
    count, out = 1 + 2 * later, np.zeros((2 + 2 * later, 3), np.int64)
    rows, standings = (
        blank(Row, count),
        table_of(standing or Standing(), *[Standing(answer=REJECTED)] * 2 * later),
    )
    rows["kind"], rows["sigma_m"], rows["slot"] = RANGE, 1.0, np.arange(count) % 2
    found = table_of(*[Conclusion(chance, 0, residual_m, prediction_m, 1.0)] * count)
    tracks = table_of(BeaconTrack(misses=misses), BeaconTrack())
    listed = rule.due(rows, standings, found, tracks, table_of(Tuning()), 0.95, count, out)
    return out[0, 1] if listed else None


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"chance": 0.951}, rule.AGREES),
        ({"chance": 0.9}, rule.BORDERLINE),
        ({"chance": 0.9, "prediction_m": 6.0}, rule.VAGUE),
        ({"chance": 0.99, "prediction_m": 12.0}, rule.VAGUE),
        ({"chance": 0.99, "prediction_m": 12.0, "later": 1}, rule.AGREES),
        ({"chance": 0.9, "later": 2}, rule.BORDERLINE),
        ({"chance": 0.9, "later": 3}, rule.AGREES),
        ({"chance": 0.9, "later": 3, "misses": 3}, rule.BORDERLINE),
        ({"chance": 0.9, "later": 3, "residual_m": 20.0}, rule.BORDERLINE),
        ({"chance": 0.8, "later": 5}, rule.BORDERLINE),
        ({"chance": 0.8, "later": 6}, rule.TOO_LONG),
        ({"chance": 1e-4, "residual_m": -9.0}, rule.TOO_SHORT),
        ({"chance": 1e-4, "later": 3, "misses": 4}, rule.DOUBTED),
        ({"chance": 1e-4, "later": 4, "misses": 4}, rule.TOO_LONG),
    ],
)
def test_a_chance_and_what_came_after_give_the_ruling(given, expected):
    assert ruling(**given) == expected


def test_a_range_is_deferred_once_and_one_that_is_held_or_settled_gets_nothing():
    assert ruling(0.9, standing=Standing(answer=DEFERRED)) is None
    assert ruling(0.99, standing=Standing(answer=DEFERRED)) == rule.AGREES
    assert ruling(0.99, standing=Standing(answer=UNANSWERED, is_held=True)) is None
    assert ruling(0.99, standing=Standing(answer=REJECTED)) is None
