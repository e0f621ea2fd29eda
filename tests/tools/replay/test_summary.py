from gkcm.core.measurements import FilterStatus, Integrity
from gkcm.tools.replay.summary import summarise


def test_the_filters_advice_comes_last():
    assert summarise([], FilterStatus({}, {}, ["raise a key"]), {}, [])[-1] == "advice: raise a key"


def test_the_integrity_is_given_as_shares_of_the_time():
    lines = summarise([], FilterStatus({}, {}), {Integrity.OK: 30.0, Integrity.CONFLICT: 10.0}, [])
    assert lines[-1].endswith("ok 75.0%, unchecked 0.0%, conflict 25.0%")
