"""How the filter does on a fleet of random dives: how often it misleads, and what its honesty costs."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self

from gkcm.core.stream import RangeFilter
from gkcm.tools.simulation.looks import MISLED_S, misled_s, watch
from gkcm.tools.simulation.random_dives import cast_of, random_dive, survey_of
from gkcm.tools.simulation.scoring import MakeFilter, Score, score

# A cast and bearings each come with the survey.
Told = Literal["nothing", "survey", "cast", "bearings"]
TOLD: tuple[Told, ...] = ("nothing", "survey", "cast", "bearings")

HARMLESS_M = 2.0  # a smaller error misleads nobody, whatever its sigma
LEAST = {"tpr": 0.985, "prompt": 0.9, "covered": 0.9}
MOST = {"fpr": 0.015, "misled": 0.05, "conflict": 0.02, "caution": 2.5}

_ELLIPSE_SIGMAS = math.sqrt(-2 * math.log(0.05))  # holds 95% in two dimensions
_SETTLING_SHARE = 0.1  # of a dive, which is left out of its real and its claimed error


class DiveResult(NamedTuple):
    """With no survey, the filter's frame is not the truth's, so the position's figures are NaN."""

    seed: int
    name: str
    ranges: Score
    misled_s: float = math.nan
    covered: float = math.nan  # the share of the time that the truth is in the claimed 95% ellipse
    conflict: float = math.nan  # the share of the time that the position is marked as a conflict
    error_m: float = math.nan  # RMS
    claimed_m: float = math.nan  # the RMS error that the covariance claims

    def faults(self) -> list[str]:
        found = {
            "misled": self.misled_s >= MISLED_S,
            "true ranges lost": self.ranges.tpr < 0.9,
            "false ranges accepted": self.ranges.passed > max(3, 0.05 * self.ranges.false),
        }
        return [fault for fault, is_so in found.items() if is_so]


def score_dive(seed: int, told: Told, make_filter: MakeFilter = RangeFilter) -> DiveResult:
    """The filter keeps its default noise, since few teams know their modem's."""
    name, dive = random_dive(seed, bearings=told == "bearings")
    keywords: dict[str, Any] = {} if told == "nothing" else {"beacons": survey_of(dive)}
    if told == "cast":
        keywords["sound_profile"] = cast_of(dive)
    verdicts, looks = watch(
        make_filter(**keywords), dive.inputs, lambda at: complex(at.x, at.y) - dive.truth(at.t)[0]
    )
    if told == "nothing":
        return DiveResult(seed, name, score(dive, verdicts))
    settled = [look for look in looks if look.t > _SETTLING_SHARE * dive.duration_s]
    return DiveResult(
        seed,
        name,
        score(dive, verdicts),
        misled_s=misled_s(looks, HARMLESS_M),
        covered=statistics.fmean(look.sigmas_off < _ELLIPSE_SIGMAS for look in looks),
        conflict=statistics.fmean(look.is_conflict for look in looks),
        error_m=_rms(look.error_m for look in settled),
        claimed_m=_rms(look.claimed_m for look in settled),
    )


def _rms(values: Iterable[float]) -> float:
    return math.sqrt(statistics.fmean(value**2 for value in values))


class Figures(NamedTuple):
    """Of a fleet. The position's are NaN if no dive had a survey."""

    tpr: float
    fpr: float
    prompt: float
    misled: float = math.nan  # the share of dives
    covered: float = math.nan  # the mean over dives
    conflict: float = math.nan
    error_m: float = math.nan  # the median over dives
    claimed_m: float = math.nan
    caution: float = math.nan  # the median of claimed over error. It keeps vagueness from buying honesty

    @classmethod
    def of(cls, results: Sequence[DiveResult]) -> Self:
        ranges = Score.total(each.ranges for each in results)
        placed = [each for each in results if not math.isnan(each.misled_s)]
        if not placed:
            return cls(ranges.tpr, ranges.fpr, ranges.prompt_share)
        return cls(
            ranges.tpr,
            ranges.fpr,
            ranges.prompt_share,
            misled=statistics.fmean(each.misled_s >= MISLED_S for each in placed),
            covered=statistics.fmean(each.covered for each in placed),
            conflict=statistics.fmean(each.conflict for each in placed),
            error_m=statistics.median(each.error_m for each in placed),
            claimed_m=statistics.median(each.claimed_m for each in placed),
            caution=statistics.median(each.claimed_m / each.error_m for each in placed),
        )

    def shortfalls(self) -> list[str]:
        """The figures that miss their limits."""
        return [
            figure
            for figure, value in self._asdict().items()
            if value < LEAST.get(figure, 0) or value > MOST.get(figure, math.inf)
        ]


def score_fleet(seeds: Iterable[int], told: Told, make_filter: MakeFilter = RangeFilter) -> Figures:
    return Figures.of([score_dive(seed, told, make_filter) for seed in seeds])
