"""A range filter that remembers what the batch solution needs of it.

That is the whole track as the filter read it, the kind of vehicle that it learnt, and its estimate every few
seconds. Dead reckoning is no place to start an optimiser from once its heading has drifted, but that estimate
is. If the filter ends by blaming a mistake in the set-up, the batch solution takes that mistake as corrected.
"""

import cmath
import math
from array import array
from collections import defaultdict
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import CURRENT, HEADING, PLACE
from gkcm.core.intake import is_usable
from gkcm.core.measurements import Fix, Odometry, Range, Verdict
from gkcm.core.refraction import Refraction
from gkcm.core.stream import RangeFilter
from gkcm.core.tracking.rows import DELAYED, DEPTH_SIGN, DEPTHLESS, MIRRORED, SWAPPED
from gkcm.onboard.config import Config

_SAMPLE_S = 10.0
_FRAME_TURN_RAD = 0.3  # between two samples: no correction is so large, so the frame has turned


class _Sample(NamedTuple):
    t: float
    reckoned: complex
    moves: int
    states: Floats
    mistakes: int


class Guide(RangeFilter):
    def __init__(self, config: Config, satellite_sigma_m: float | None = None) -> None:
        """`satellite_sigma_m` says that the poses are a satellite receiver's, and how good they are."""
        profile, speed_mps = config.sound_profile, config.acoustics.sound_speed_mps
        super().__init__(
            config.filter,
            range_sigma_m=config.acoustics.range_sigma_m,
            beacons=config.beacons,
            frame=config.frame,
            sound_profile=profile,
            sound_speed_mps=speed_mps,
        )
        self.config, self.view, self.satellite_sigma_m = config, self.belief(), satellite_sigma_m
        self.refraction = Refraction(profile, speed_mps) if profile else None
        self.times = array("d")  # of the poses, on the inputs' clock
        self.clocks_s: dict[int | None, float] = {}  # by a range's id, its time less the track's
        self.declared_m: dict[int | None, float] = {}  # by a range's id, the noise that it came with
        self.fixes: list[tuple[float, Fix]] = []  # with their times on the track's clock
        self.births: dict[str, set[float]] = defaultdict(set)  # when each track of a beacon began
        self.tied: dict[str, bool] = {}  # whether a beacon's survey is believed
        self.beacons = dict(config.beacons)  # with swapped names put right, and without wrong depths
        self.is_delayed = False  # the filter found one long delay in all the ranges
        self._rows, self._newest = array("d"), self.view.track.newest
        self._samples: list[_Sample] = []

    def add_odometry(self, pose: Odometry) -> list[Verdict]:
        verdicts, row = super().add_odometry(pose), self.view.track.newest
        if row is not self._newest:
            width = len(row)
            while self._rows and self._rows[track.T - width] >= row[track.T]:  # a pose was taken back
                del self._rows[-width:], self.times[-1]
            self._newest = row
            self._rows.fromlist(row)
            self.times.append(pose.t)
            if not self._samples or abs(row[track.T] - self._samples[-1].t) >= _SAMPLE_S:
                self._sample()
        return verdicts

    def add_range(self, heard: Range, id: int | None = None) -> list[Verdict]:
        if heard.sigma_m and math.isfinite(heard.sigma_m):
            self.declared_m[id] = heard.sigma_m
        if self.times:
            self.clocks_s[id] = self.view.track.state.clock_s
        return super().add_range(heard, id)

    def add_fix(self, fix: Fix) -> list[Verdict]:
        if is_usable(fix) and self.times:
            self.fixes.append((fix.t - self.view.track.state.clock_s, fix))
        return super().add_fix(fix)

    def finish(self) -> list[Verdict]:
        verdicts = super().finish()
        if self.times:
            self._sample()
            self._correct(self._samples[-1].mistakes)
        return verdicts

    def _correct(self, mistakes: int) -> None:
        """What the filter estimated before it knew of these is no place to start from."""
        self._samples = list(takewhile(lambda each: each.mistakes == mistakes, self._samples[::-1]))[::-1]
        self.is_delayed = bool(mistakes & DELAYED)
        if mistakes & MIRRORED:  # which negates each vector's y, and the sines of the heading
            self.rows[:, [track.Y, track.YAW, *(track.HARMONICS + 2 * k + k % 2 for k in range(4))]] *= -1
            self._samples = [each._replace(reckoned=each.reckoned.conjugate()) for each in self._samples]
        if mistakes & DEPTH_SIGN:
            self.rows[:, track.DEPTH] *= -1
        surveys = self.view.surveys
        for name, place in self.places().items() if mistakes & SWAPPED else ():
            if name in surveys and self.tied.get(name):
                distances = {other: abs(at - complex(place.x, place.y)) for other, at in surveys.items()}
                self.beacons[name] = self.config.beacons[min(distances, key=distances.__getitem__)]
        if mistakes & DEPTHLESS:
            self.beacons = {name: replace(each, depth_m=None) for name, each in self.beacons.items()}

    def _sample(self) -> None:
        row, frame = self._newest, self.view.frame
        while self._samples and self._samples[-1].t >= row[track.T]:
            self._samples.pop()
        reckoned = complex(row[track.X], row[track.Y])
        mistakes = self.view.mistakes()
        self._samples.append(_Sample(row[track.T], reckoned, frame.moves, self.view.vehicle(), mistakes))
        for name, (born_t, tied) in self.view.beacons().items():
            self.tied[name] = tied
            if born_t is not None:
                self.births[name].add(born_t)

    @property
    def rows(self) -> Floats:
        """The track's row at each pose."""
        return np.frombuffer(self._rows).reshape(-1, len(track.COLUMNS))

    def places_believed(self, rows: Floats) -> np.ndarray:
        """Where the filter put the vehicle at some rows of the track, as it saw that a few seconds later."""
        times, reckoned, _, means, _ = map(np.array, zip(*self._samples, strict=True))
        later = np.minimum(np.searchsorted(times, rows[:, track.T]), len(times) - 1)
        back = (rows[:, track.X] + 1j * rows[:, track.Y] - reckoned[later]) * np.exp(
            1j * means[later, HEADING]
        )
        return np.asarray(means[later, PLACE] + 1j * means[later, PLACE + 1] + back)

    def states_at(self, rows: Floats) -> Floats:
        """The vehicle's states at some rows of the track, all in the filter's last frame."""
        times, reckoned, moves, means, _ = map(np.array, zip(*self._samples, strict=True))
        places, headings = means[:, PLACE] + 1j * means[:, PLACE + 1], means[:, HEADING]
        currents = means[:, CURRENT] + 1j * means[:, CURRENT + 1]
        turned = self.view.frame.placed & (abs(np.diff(headings)) > _FRAME_TURN_RAD)
        for after in np.flatnonzero((np.diff(moves) != 0) | turned) + 1:
            turn = headings[after] - headings[after - 1]
            met = places[after] - (reckoned[after] - reckoned[after - 1]) * cmath.rect(1, headings[after])
            places[:after] = met + (places[:after] - places[after - 1]) * cmath.rect(1, turn)
            currents[:after] *= cmath.rect(1, turn)
            headings[:after] += turn
        t, states = rows[:, track.T], np.tile(means[-1], (len(rows), 1))
        last = np.maximum(np.searchsorted(times, t, side="right") - 1, 0)
        place = places[last] + (rows[:, track.X] + 1j * rows[:, track.Y] - reckoned[last]) * np.exp(
            1j * headings[last]
        )
        states[:, PLACE], states[:, PLACE + 1], states[:, HEADING] = place.real, place.imag, headings[last]
        states[:, CURRENT], states[:, CURRENT + 1] = currents[last].real, currents[last].imag
        return states
