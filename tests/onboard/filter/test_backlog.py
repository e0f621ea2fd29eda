import json
import math

from gkcm.onboard.filter.backlog import Backlog


def put(backlog, **fields):
    backlog.put("range", json.dumps(fields).encode())


def times(backlog, count=10_000):
    return [json.loads(payload).get("t") for _, payload in backlog.take(count)]


def test_queues_that_come_in_turn_leave_in_the_order_of_time():
    backlog = Backlog()
    for turn in range(4):
        put(backlog, sender="modem", t=4 * turn + 0.5)
        put(backlog, sender="compass", t=turn, pitch=math.nan)
    assert times(backlog, 5) == [0, 0.5, 1, 2, 3]
    assert times(backlog) == [4.5, 8.5, 12.5] and not backlog


def test_unstamped_messages_keep_their_order_and_are_not_read_ahead():
    backlog = Backlog()
    for t in (5, 3, "noon", None, 4):
        put(backlog, t=t)
    assert backlog.wants_more(6) and not backlog.wants_more(5)
    assert times(backlog) == [5, 3, "noon", None, 4]


def test_reading_ahead_is_bounded_however_many_senders_there_are():
    backlog, count = Backlog(), 0
    while backlog.wants_more(32):
        put(backlog, sender=f"sender {count}", t=count, padding="x" * 10_000)
        count += 1
        assert count < 1000
    assert sorted(times(backlog)) == list(range(count))


def test_one_wild_stamp_holds_up_none_behind_it():
    backlog = Backlog()
    for t in (0, 2, 4):
        put(backlog, sender="compass", t=t or 1e18)
        put(backlog, sender="dvl", t=t + 1)
    assert times(backlog) == [1, 1e18, 2, 3, 4, 5]
