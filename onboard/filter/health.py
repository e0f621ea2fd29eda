"""The filter daemon's bookkeeping of what reaches it, from which `health` is made. `now` is monotonic."""

import math
import re
from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import replace

from gkcm.onboard.messages import Condition, DeviceReport, InputHealth, Stamp

MAX_DEVICES = 32
MAX_SENDERS = 64

_DOWN_AFTER_S = 3.5  # three reports missed
# A topic is silent after this long without a message, and late when its `t` trails another's by as much.
_PATIENCE_S = {"odometry": 5.0, "velocity": 5.0, "heading": 5.0, "depth": 5.0, "range": 60.0, "fix": 60.0}
_SAME_CLOCK_S = 5.0  # how far a `t` may be from the host's clock, or ahead of another's, and still be on it
_OTHER_CLOCK_S = 3600.0  # no queue is this long


class _Arrivals(Struct):
    received: int = 0
    invalid: int = 0
    at: float | None = None  # when the last one arrived
    t: float | None = None  # the last finite time of measurement
    t_at: float = 0.0  # when that arrived
    others_t: dict[str, float] = {}  # every topic's `t` just then
    fault: str = ""  # of the last one

    @property
    def offset_s(self) -> float:
        """Of its clock from the host's."""
        return (self.t or 0.0) - self.t_at


class Ledger(Struct):
    """A Struct, so that a checkpoint carries it as it is."""

    counts: dict[str, int] = {}
    first_t: float | None = None  # on the inputs' clock
    last_t: float | None = None
    last_place: tuple[float, float] | None = None  # of the last `odometry` input
    inhibited: bool | None = None
    arrivals: dict[str, _Arrivals] = {}
    reports: dict[str, tuple[float, DeviceReport]] = {}
    next_stamps: dict[str, int] = {}  # the sender heard longest ago comes first

    def count(self, cause: str, number: int = 1) -> None:
        self.counts[cause] = self.counts.get(cause, 0) + number

    def note_arrival(self, topic: str, now: float, t: float = math.nan, fault: str = "") -> None:
        if topic not in _PATIENCE_S:
            return
        arrivals = self.arrivals.get(topic) or self.arrivals.setdefault(topic, _Arrivals())
        arrivals.received += 1
        arrivals.invalid += bool(fault)
        arrivals.at, arrivals.fault = now, fault
        if math.isfinite(t):
            arrivals.t = self.last_t = t
            arrivals.others_t = {name: each.t for name, each in self.arrivals.items() if each.t is not None}
            arrivals.t_at = now
            if self.first_t is None:
                self.first_t = t

    def note_report(self, report: DeviceReport, now: float) -> None:
        if report.device not in self.reports and len(self.reports) >= MAX_DEVICES:
            del self.reports[min(self.reports, key=lambda name: self.reports[name][0])]
            self.count("devices_forgotten")
        self.reports[report.device] = now, report

    def note_stamp(self, stamp: Stamp) -> None:
        name, slash, _ = stamp.sender.rpartition("/")
        if (
            slash
            and stamp.sender not in self.next_stamps
            and any(known.startswith(name + slash) for known in self.next_stamps)
        ):
            self.count("sender_restarts")
        expected = self.next_stamps.pop(stamp.sender, stamp.sender_seq)
        self.next_stamps[stamp.sender] = stamp.sender_seq + 1
        if stamp.sender_seq > expected:
            self.count("lost_in_transit", min(stamp.sender_seq - expected, 1 << 32))
        if len(self.next_stamps) > MAX_SENDERS:
            del self.next_stamps[next(iter(self.next_stamps))]

    def clock(self, now: float, idle_s: float) -> float | None:
        """What the inputs' clock must read by now, if none has told the time for `idle_s`.

        It is taken to run as fast as ours. The slowest topic is believed, so one wild `t` expires nothing.
        """
        readings = [(each.t, now - each.t_at) for each in self.arrivals.values() if each.t is not None]
        if not readings or any(age_s < idle_s for _, age_s in readings):
            return None
        return min(t + age_s for t, age_s in readings)

    def inputs(self, now: float) -> dict[str, InputHealth]:
        every = {"odometry": _Arrivals(), "range": _Arrivals()} | self.arrivals
        witnesses = self._on_the_right_clock(now)
        return {topic: _judge(topic, arrivals, witnesses, now) for topic, arrivals in every.items()}

    def _on_the_right_clock(self, now: float) -> dict[str, _Arrivals]:
        """The topics on the host's clock; failing those, on the commonest, and in a tie the odometry's."""
        live = {
            topic: each
            for topic, patience_s in _PATIENCE_S.items()
            if (each := self.arrivals.get(topic)) and each.t is not None and now - each.t_at <= patience_s
        }

        def near(offset_s: float, within_s: float) -> dict[str, _Arrivals]:
            return {topic: each for topic, each in live.items() if abs(each.offset_s - offset_s) <= within_s}

        clocks = (near(each.offset_s, _OTHER_CLOCK_S) for each in live.values())
        return near(0.0, _SAME_CLOCK_S) or max(clocks, key=len, default={})

    def devices(self, configured: list[str], now: float) -> dict[str, DeviceReport]:
        devices = {
            name: DeviceReport(device=name, state=Condition.DOWN, detail="its daemon has not reported")
            for name in configured
        }
        for name, (at, report) in self.reports.items():
            if now - at > _DOWN_AFTER_S:
                detail = f"its daemon last reported {now - at:.0f} s ago"
                report = replace(report, state=Condition.DOWN, detail=detail, age_s=None)
            devices[name] = report
        return devices


def _judge(topic: str, arrivals: _Arrivals, witnesses: dict[str, _Arrivals], now: float) -> InputHealth:
    patience_s, others = _PATIENCE_S[topic], [name for name in witnesses if name != topic]
    if topic in witnesses or arrivals.t is None:
        # Judged at its arrival, since a log may be played at any speed.
        t = arrivals.t or 0.0
        lag_s = max([t, *(arrivals.others_t.get(name, t) for name in others)]) - t
    else:
        lag_s = max((each.offset_s - arrivals.offset_s for each in witnesses.values()), default=0.0)
    age_s = None if arrivals.at is None else round(now - arrivals.at, 3)
    if age_s is None:
        state, detail = Condition.SILENT, "none has arrived"
    elif age_s > patience_s:
        state, detail = Condition.SILENT, f"none for {age_s:.0f} s"
    elif arrivals.fault:
        state, detail = Condition.INVALID, arrivals.fault
    elif lag_s > patience_s:
        state, detail = Condition.LATE, f"its t is {lag_s:.4g} s behind that of {', '.join(others)}"
    elif lag_s < -_SAME_CLOCK_S:
        state = Condition.INVALID
        detail = f"its t is {-lag_s:.4g} s ahead of that of {', '.join(others)}: send all on one clock"
    else:
        state, detail = Condition.OK, ""
    return InputHealth(state, detail, age_s, arrivals.received, arrivals.invalid)


def advice_on_names(names: Iterable[str]) -> list[str]:
    """Warns of beacons' names that are likely to be one name, spelt in two ways."""
    spellings: dict[str, list[str]] = {}
    for name in sorted(set(names)):
        spellings.setdefault(name.strip().casefold().lstrip("0"), []).append(name)
    return [
        f"{' and '.join(map(repr, alike))} are taken for different beacons: if they are one, give it one "
        "spelling in `beacon` and in [beacons]"
        for alike in spellings.values()
        if len(alike) > 1
    ]


def new_advice(advice: list[str], before: list[str]) -> list[str]:
    """Without the sentences in which only an estimate has changed."""

    def gist(sentence: str) -> str:
        return re.sub(r"[\d.e+-]+ (m|times|beacons)\b", "", sentence)

    known = set(map(gist, before))
    return [sentence for sentence in advice if gist(sentence) not in known]
