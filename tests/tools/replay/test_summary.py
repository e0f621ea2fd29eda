from gkcm.core.measurements import FilterStatus
from gkcm.tools.replay.summary import summarise


def test_the_filters_advice_comes_last():
    assert summarise([], FilterStatus({}, {}, ["raise a key"]), {}, [])[-1] == "advice: raise a key"
