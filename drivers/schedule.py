"""When to ping whom, and which ping a reply answers.

Two limits are kept apart. A ping stays *open* for `timeout_s`, and only an open ping can be answered. But the
next ping waits for it only as long as recent replies have taken, with a margin: a timeout that suits 3 km
would stall a tank test at every lost ping. That wait is never shorter than the interval.

A new ping cuts a real exchange short, so a beacon that is much farther than the others would never be heard.
One that keeps missing is therefore given ever longer waits, up to the timeout, in a fifth of the time at most.

No modem numbers its replies. One that names a beacon with several open pings answers the newest, unless sound
could not have made the trip since; then it is late, and dropped, because the modem has restarted its timer. A
simulator that answers sooner than sound could is recognised by its unambiguous replies, and is believed.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from gkcm.drivers.events import Event, Notice

_REPLIES_REMEMBERED = 16
_WAIT_FACTOR = 1.5  # times the slowest of those replies
_JITTER_S = 0.02  # of host time stamps: a USB adapter holds bytes for up to 16 ms
_MISSES_BEFORE_PROBE = 3
_PROBE_SHARE = 0.2
_MAX_OPEN = 64  # for each beacon; beyond it the oldest counts as lost


@dataclass
class _Target:
    name: str
    open: deque[float] = field(default_factory=deque)  # when each was sent, oldest first
    last_sent: float = -math.inf
    last_travel_time_s: float | None = None  # reported since the last ping
    misses: int = 0
    probe_s: float = 0.0


class PingSchedule:
    def __init__(self, names: Sequence[str], interval_s: float, timeout_s: float, listen_s: float = 0.0):
        """`listen_s` is a time for which the modem is known to stay busy, whatever recent replies took."""
        self._targets = {name: _Target(name) for name in names}
        self._turns = deque(self._targets.values())  # the one pinged last is at the end
        self._interval_s = interval_s
        self._timeout_s = timeout_s
        self._listen_s = listen_s
        self._delays_s: deque[float] = deque(maxlen=_REPLIES_REMEMBERED)  # from ping to reply
        self._overheads_s: deque[float] = deque(maxlen=_REPLIES_REMEMBERED)  # that, less the sound's trip
        self._interval_ends = self._wait_ends = self._next_probe = -math.inf
        self._draining = False

    @property
    def current(self) -> str:
        """The beacon pinged last."""
        return self._turns[-1].name

    @property
    def next_ping(self) -> float:
        return max(self._interval_ends, self._wait_ends)

    @property
    def next_expiry(self) -> float:
        return min((t.open[0] for t in self._turns if t.open), default=math.inf) + self._timeout_s

    def is_open(self, name: str) -> bool:
        return name in self._targets and bool(self._targets[name].open)

    def expire(self, now: float) -> list[Event]:
        lost: list[Event] = []
        for target in self._turns:
            while target.open and (now >= target.open[0] + self._timeout_s or len(target.open) > _MAX_OPEN):
                lost += self._close(target, now, 1)
        return lost

    def abandon(self, now: float) -> list[Event]:
        """Counts every open ping as lost."""
        self._wait_ends = -math.inf
        self._draining = False
        return [lost for target in self._turns for lost in self._close(target, now, len(target.open))]

    def ping(self, now: float) -> list[Event]:
        """Opens a ping to the next beacon, which becomes `current`."""
        lost = self.abandon(now) if self._draining else []
        self._turns.rotate(-1)
        target = self._turns[-1]
        wait_s = self._wait_s()
        if target.misses >= _MISSES_BEFORE_PROBE and now >= self._next_probe and not self._outruns_sound():
            wait_s = target.probe_s = min(2 * max(wait_s, target.probe_s), self._timeout_s)
            self._next_probe = now + wait_s / _PROBE_SHARE
        target.open.append(now)
        target.last_sent, target.last_travel_time_s = now, None
        target.misses += 1
        self._interval_ends, self._wait_ends = now + self._interval_s, now + wait_s
        return lost

    def fail(self, name: str) -> bool:
        """The modem says that its newest ping to `name` will get no reply. False if there is no such ping."""
        if not self.is_open(name):
            return False
        self._targets[name].open.pop()
        if name == self.current:
            self._wait_ends = -math.inf
        return True

    def answer(self, name: str, travel_time_s: float, now: float) -> tuple[float | None, list[Event]]:
        """When the ping was sent that this reply answers, or None if it is not to be used; and notices."""
        notices = self.expire(now)
        target = self._targets.get(name)
        if target is None or not target.open or travel_time_s == target.last_travel_time_s:
            return None, [*notices, Notice(now, "unexpected_reply", f"no ping to {name} awaits a reply")]
        trip_s = 2 * travel_time_s
        delay_s = now - target.last_sent
        if len(target.open) == 1:
            self._overheads_s.append(delay_s - trip_s)
        elif not self._outruns_sound():
            sent_by = now + _JITTER_S - trip_s - min(self._overheads_s, default=0.0) / 2
            possible = sum(sent <= sent_by for sent in target.open)
            if 0 < possible < len(target.open):
                return None, notices + self._drop_late(target, possible, now)
            notices += self._close(target, now, len(target.open) - 1)
        self.fail(name)
        self._delays_s.append(delay_s)
        target.last_travel_time_s, target.misses, target.probe_s = travel_time_s, 0, 0.0
        return target.last_sent, notices

    def _drop_late(self, target: _Target, possible: int, now: float) -> list[Event]:
        """Lets the replies that are still on their way arrive, after which the next ping starts afresh."""
        lost = self._close(target, now, possible - 1)
        self._delays_s.append(now - target.open.popleft())
        self._wait_ends = self._turns[-1].last_sent + self._wait_s()
        self._draining = True
        return [*lost, Notice(now, "late_reply", f"{target.name} answered after it was pinged again")]

    def _outruns_sound(self) -> bool:
        return min(self._overheads_s, default=0.0) < -_JITTER_S

    def _wait_s(self) -> float:
        usual_s = _WAIT_FACTOR * max(self._delays_s, default=0.0) + _JITTER_S
        listen_s = 0.0 if self._outruns_sound() else self._listen_s
        return min(max(usual_s, listen_s, self._interval_s), self._timeout_s)

    @staticmethod
    def _close(target: _Target, now: float, count: int) -> list[Event]:
        for _ in range(count):
            target.open.popleft()
        return [Notice(now, "lost_ping", f"no reply from {target.name}")] * count
