"""What the filter is told of a simulated dive, and how its verdicts are scored."""

import math
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, Self

from gkcm.core.measurements import Odometry, Outcome, Range, Verdict
from gkcm.core.settings import BeaconSettings, FrameSettings
from gkcm.core.stream import RangeFilter
from gkcm.onboard.config import AcousticsSettings, Config
from gkcm.tools.simulation.dive import ORIGIN, Dive, Input
from gkcm.tools.simulation.mission import Beacon

MakeFilter = Callable[..., RangeFilter]  # it is given keywords of `RangeFilter`, and may add its own
Told = Literal["nothing", "depths", "survey"]
TOLD: tuple[Told, ...] = ("nothing", "depths", "survey")

LEAST_TPR = 0.97
MOST_FPR = 0.005
LEAST_PROMPT: dict[Told, float] = {"nothing": 0.85, "depths": 0.85, "survey": 0.95}

_SURVEY_SIGMA_M = 1.5


class Score(NamedTuple):
    """Counts of ranges."""

    true: int
    kept: int  # of the true ones: accepted, and not retracted
    prompt: int  # of those kept: accepted before their beacon's next ping
    false: int
    passed: int  # of the false ones: accepted at any time

    @classmethod
    def total(cls, scores: Iterable[Self]) -> Self:
        return cls(*map(sum, zip(*scores, strict=True)))

    @property
    def tpr(self) -> float:
        return self.kept / self.true if self.true else math.nan

    @property
    def fpr(self) -> float:
        return self.passed / self.false if self.false else math.nan

    @property
    def prompt_share(self) -> float:
        return self.prompt / self.true if self.true else math.nan

    def shortfalls(self, told: Told) -> list[str]:
        """The figures that miss their floors. One that could not be measured misses too."""
        holds = {
            "TPR": self.tpr >= LEAST_TPR,
            "FPR": self.fpr <= MOST_FPR,
            "prompt": self.prompt_share >= LEAST_PROMPT[told],
        }
        return [figure for figure, held in holds.items() if not held]


def config_for(dive: Dive, told: Told) -> Config:
    """With "depths" the filter has the modem's noise and the beacons' depths, and with "survey" their places
    too. A dive with fixes always has its origin, so that its positions can be compared with the truth."""
    frame = FrameSettings(lat=ORIGIN.lat, lon=ORIGIN.lon) if dive.has_fixes else FrameSettings()
    if told == "nothing":
        return Config(frame=frame)
    return Config(
        frame=frame,
        acoustics=AcousticsSettings(range_sigma_m=dive.mission.ranging.sigma_m),
        range_sigma_given=True,
        beacons={name: _known(beacon, told) for name, beacon in dive.mission.beacons.items()},
    )


def _known(beacon: Beacon, told: Told) -> BeaconSettings:
    if told != "survey" or beacon.patrol:
        return BeaconSettings(depth_m=beacon.depth_m)
    sigma_m = _SURVEY_SIGMA_M + beacon.watch_circle_m
    return BeaconSettings(depth_m=beacon.depth_m, x=beacon.place.real, y=beacon.place.imag, sigma_m=sigma_m)


def feed(range_filter: RangeFilter, message: Input) -> list[Verdict]:
    if isinstance(message, Odometry):
        return range_filter.add_odometry(message)
    return range_filter.add_range(message) if isinstance(message, Range) else range_filter.add_fix(message)


def filter_dive(dive: Dive, told: Told, make_filter: MakeFilter = RangeFilter) -> list[Verdict]:
    config = config_for(dive, told)
    range_filter = make_filter(
        range_sigma_m=config.acoustics.range_sigma_m, beacons=config.beacons, frame=config.frame
    )
    verdicts = [verdict for message in dive.inputs for verdict in feed(range_filter, message)]
    return verdicts + range_filter.finish()


def score(dive: Dive, verdicts: Iterable[Verdict]) -> Score:
    passed, kept_since = set(), {}
    for verdict in verdicts:
        if verdict.verdict is Outcome.ACCEPTED:
            passed.add(verdict.id)
            kept_since[verdict.id] = verdict.decided_at
        else:
            kept_since.pop(verdict.id, None)
    true = {id for id, ping in enumerate(dive.pings) if ping.is_true}
    false = {id for id, ping in enumerate(dive.pings) if ping.is_false}
    waits_s = [kept_since[id] - dive.pings[id].t for id in true & kept_since.keys()]
    prompt = sum(wait_s < dive.mission.ranging.cycle_s for wait_s in waits_s)
    return Score(len(true), len(waits_s), prompt, len(false), len(false & passed))
