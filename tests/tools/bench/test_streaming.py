"""The streaming filter on real logs with outliers put in."""

import pytest

from gkcm.tools.bench.gnc import robust_fit
from gkcm.tools.bench.outliers import Score, inject, stream
from gkcm.tools.logs import read_log

FLOORS = [
    ("multipath", 0.5, 0.97, 0.0037),
    ("burst", 0.3, 0.95, 0.01),
    ("paper", 0.8, 0.85, 0.01),
    ("multipath", 0.8, 0.8, 0.01),
]


@pytest.mark.parametrize("name", ["goats_14", "goats_16", "plaza2"])
def test_real_logs_are_filtered_well_under_every_kind_of_outlier(shared, name):
    log = read_log(shared / "data" / f"{name}.pyfg")
    reference = robust_fit(log)
    for kind, share, tpr, fpr in FLOORS:
        cases = (inject(log, kind, share, seed, reference) for seed in range(3))
        total = Score.total(case.score_verdicts(stream(case.log)) for case in cases)
        assert total.tpr >= tpr and total.fpr <= fpr, (kind, share, total)
