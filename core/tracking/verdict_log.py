"""The numbering and counting of verdicts."""

import math

from msgspec import Struct, field

from gkcm.core.estimation.correction import LARGEST_STEP_SIGMAS
from gkcm.core.estimation.sensors.range import WITH_TAILS
from gkcm.core.measurements import Outcome, Range, Verdict
from gkcm.core.tracking.reasons import Reason
from gkcm.core.tracking.rows import Conclusion
from gkcm.core.tracking.window import Heard

# The scatter of the accepted ranges starts with the weight of the first number of them, and fades over the
# second.
_PRIOR_RANGES, _MEMORY_RANGES = 8.0, 150.0


class Tally(Struct):
    last_heard_t: float = 0.0
    accepted: int = 0
    retracted: int = 0
    rejected_by_reason: dict[str, int] = field(default_factory=dict)
    scatter: float = 0.0  # a fading sum of the accepted ranges' squared noise, in declared sigmas
    weight: float = 0.0  # of the ranges in that sum
    mean_square: float = 1.0  # a fading mean of the accepted ranges' squared residuals, in declared sigmas

    def noise_ratio(self, core: float) -> float:
        """Of an accepted range, over the declared. The tracker learns the `core` of the noise, and calls the
        rest near echoes. But those are accepted too, so the scatter of what is accepted has the last word."""
        prior = _PRIOR_RANGES * (core * WITH_TAILS) ** 2
        return math.sqrt(max((prior + self.scatter) / (_PRIOR_RANGES + self.weight), core**2))

    def weigh(self, declared: float, found: Conclusion) -> float:
        """Count an accepted range, and return the noise that it is taken to have."""
        prediction_var = found.prediction_sigma_m**2
        sigma_m = declared * self.noise_ratio(found.noise_sigma_m / declared)
        variance, fade = sigma_m**2 + prediction_var, 1 - 1 / _MEMORY_RANGES
        weight = (sigma_m**2 / variance) ** 2
        noise_var = min(found.residual_m**2, LARGEST_STEP_SIGMAS**2 * variance) - prediction_var
        self.scatter = fade * self.scatter + weight * noise_var / declared**2
        self.weight = fade * self.weight + weight
        self.mean_square += (found.residual_m**2 / declared**2 - self.mean_square) / (4 * _PRIOR_RANGES)
        return sigma_m


class VerdictLog(Struct):
    seq: int = 0
    now: float = 0.0  # the time of the newest input
    aided_t: float | None = None  # of the newest range or fix that was believed
    tallies: dict[str, Tally] = field(default_factory=dict)  # only of the beacons that have a window
    counts: dict[str, int] = field(default_factory=dict)
    issued: list[Verdict] = field(default_factory=list)

    def count(self, cause: str) -> None:
        self.counts[cause] = self.counts.get(cause, 0) + 1

    def take(self) -> list[Verdict]:
        issued, self.issued = self.issued, []
        return issued

    def on_range(self, id: int, heard: Range, outcome: Outcome, reason: Reason) -> None:
        """Issue a verdict on a range that is in no window."""
        verdict = Verdict(self.seq, id, heard.t, heard.beacon, heard.range_m, outcome, reason.value, self.now)
        self.issue(verdict)

    def on_row(self, heard: Heard, found: Conclusion, outcome: Outcome, reason: Reason) -> None:
        head = (self.seq, heard.id, heard.t, heard.name, heard.range_m, outcome, reason.value, self.now)
        if not found.noise_sigma_m:
            self.issue(Verdict(*head))
            return
        chance, prediction = min(found.chance, 1.0), found.prediction_sigma_m
        if outcome is not Outcome.ACCEPTED:
            self.issue(Verdict(*head, found.residual_m, probability=chance, prediction_sigma_m=prediction))
            return
        # A near miss is accepted as what it is: a range with more than the usual error.
        noise_m = (self.tallies.get(heard.name) or Tally()).weigh(heard.sigma_m, found)
        sigma_m = max(noise_m, abs(found.residual_m) / 2 * (found.label < 0))
        self.issue(Verdict(*head, found.residual_m, sigma_m, *heard.pose, chance, prediction))

    def forget(self, name: str) -> None:
        """A beacon's rejections stay in the counts when it goes."""
        for reason, count in self.tallies.pop(name).rejected_by_reason.items():
            self.counts[reason] = self.counts.get(reason, 0) + count

    def issue(self, verdict: Verdict) -> None:
        self.seq += 1
        self.issued.append(verdict)
        outcome, tally = verdict.verdict, self.tallies.get(verdict.beacon)
        if outcome is Outcome.REJECTED:
            counts = tally.rejected_by_reason if tally else self.counts
            counts[verdict.reason] = counts.get(verdict.reason, 0) + 1
        elif tally and outcome is Outcome.ACCEPTED:
            tally.accepted += 1
        elif tally and outcome is Outcome.RETRACTED:
            tally.retracted += 1
