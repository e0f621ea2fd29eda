"""The streaming filter on real logs with outliers put in."""

import functools

import pytest

from gkcm.tools.bench.gnc import robust_fit
from gkcm.tools.bench.outliers import Score, inject, stream
from gkcm.tools.logs import read_log
from support.shortfalls import short

FLOORS = [
    ("multipath", 0.5, 0.97, 0.0037),
    ("burst", 0.3, 0.95, 0.01),
    ("paper", 0.8, 0.85, 0.01),
    ("multipath", 0.8, 0.8, 0.01),
]
SHORT = {
    ("goats_16", "paper", 0.8): "TPR is about 0.88 over many seeds, but three seeds can fall below 0.85",
}
CASES = [(name, *floor) for name in ("goats_14", "goats_16", "plaza2") for floor in FLOORS]


@functools.cache
def fitted(path):
    log = read_log(path)
    return log, robust_fit(log)


@pytest.mark.parametrize(
    ("name", "kind", "share", "tpr", "fpr"),
    [short(*case, reason=SHORT[case[:3]]) if case[:3] in SHORT else case for case in CASES],
)
def test_real_logs_are_filtered_well_under_every_kind_of_outlier(shared, name, kind, share, tpr, fpr):
    log, reference = fitted(shared / "data" / f"{name}.pyfg")
    cases = (inject(log, kind, share, seed, reference) for seed in range(3))
    total = Score.total(case.score_verdicts(stream(case.log)) for case in cases)
    assert total.tpr >= tpr and total.fpr <= fpr, total
