from types import SimpleNamespace

import pytest

from gkcm.core.measurements import Integrity
from gkcm.tools.logs.integrity import IntegrityTally


def test_each_integrity_gets_its_time_from_few_looks():
    tally, looks = IntegrityTally(), []
    for t in range(40_000):

        def look(t=t):
            looks.append(t)
            return SimpleNamespace(t=t, integrity=Integrity.OK if t >= 10_000 else Integrity.UNCHECKED)

        tally.add(t, look)
    assert tally.seconds == pytest.approx({Integrity.UNCHECKED: 10_000, Integrity.OK: 30_000}, rel=0.01)
    assert len(looks) < 2000
