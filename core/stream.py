"""The streaming range filter: poses, ranges and fixes in, verdicts and a position out.

It keeps to bounded memory and has no I/O or clock, so its answers depend on nothing but the settings and the
inputs so far. This module matches each input to its pose, and `tracking` judges it.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType

from msgspec.structs import replace

from gkcm.core import limits
from gkcm.core.estimation.odometry import Step, T, Track
from gkcm.core.intake import LARGEST_T, SAME_TIME_S, SIGMA_LIMITS_M, Intake, fault_in, is_usable, plain
from gkcm.core.measurements import FilterStatus, Fix, Odometry, Outcome, Place, Position, Range, Verdict
from gkcm.core.numerics.jit import rare_collections
from gkcm.core.settings import BeaconSettings, FilterSettings, FrameSettings, require_within
from gkcm.core.storage import snapshot
from gkcm.core.tracking import readout
from gkcm.core.tracking.data_association import NAMELESS, UnlabelledTracker
from gkcm.core.tracking.reasons import Reason
from gkcm.core.tracking.setup import Setup, cast_of
from gkcm.core.tracking.tracker import Tracker
from gkcm.core.tuning import Tuning

_MOST_WAITING = 2048  # ranges that have no pose yet
_EXPIRY_TICK_S = 0.1


class RangeFilter:
    """Tells true acoustic ranges from false ones, with no surveyed beacons and no first fix.

    Each method returns the verdicts that it caused, in the order decided. No input makes it raise.
    """

    def __init__(
        self,
        settings: FilterSettings = FilterSettings(),  # noqa: B008 (it is frozen)
        *,
        range_sigma_m: float = 1.0,
        beacons: Mapping[str, BeaconSettings] = MappingProxyType({}),
        frame: FrameSettings = FrameSettings(),  # noqa: B008
        sound_profile: Sequence[Sequence[float]] | None = None,
        sound_speed_mps: float = 1500.0,
        _tuning: Tuning = Tuning(),  # noqa: B008
    ) -> None:
        require_within("range_sigma_m", range_sigma_m, *SIGMA_LIMITS_M)
        known = {str(name): plain(each) for name, each in beacons.items()}
        self._setup = Setup(
            plain(settings),
            float(range_sigma_m),
            known,
            plain(frame),
            cast_of(sound_profile, sound_speed_mps),
        )
        self._tuning = _tuning
        self._intake, self._track, self._tracker = self._blank()

    def _blank(self) -> tuple[Intake, Track, Tracker]:
        settings = self._setup.settings
        tracker = UnlabelledTracker if settings.unlabelled else Tracker
        return Intake(), Track(settings), tracker(self._setup, self._tuning)

    def lose_start(self) -> None:
        """Before the first pose: the dive is already under way, so the configured start no longer holds.

        The frame stays the odometry's own until surveys or fixes place the vehicle. This is private."""
        self._tracker.frame.state.start_lost = True

    def add_odometry(self, pose: Odometry) -> list[Verdict]:
        intake, track, tracker, pose = self._intake, self._track, self._tracker, plain(pose)
        if track.take_back(pose.t):
            tracker.log.count("odometry out of order")
            intake.now = pose.t
        step, last = intake.screen(pose, track), track.state.last
        if not isinstance(step, Step):
            if step:
                tracker.log.count(step)
            return []
        if step is not Step.USUAL:
            tracker.log.count(step.value)
        if last is None or step is Step.NEW_CLOCK:
            if last is not None:
                self._release(last.t + track.state.interval_s, last.t)
            intake.now, intake.range_t = pose.t, -math.inf
        tracker.log.now = intake.now = max(pose.t, intake.now or pose.t)
        track.append(pose, step, pose.t - intake.first_stray_t)
        if last is None:
            tracker.start(track.newest, pose.x, pose.y)
        if intake.waiting or intake.fix:
            self._release(pose.t)
        if step is not Step.GAP:  # whose time is believed only when the next pose follows it
            if (
                track.newest[T] - tracker.window.times[-1] > 2 * limits.TICK_S
            ):  # it stays behind, for late ranges
                tracker.tick(track.at(pose.t - limits.TICK_S) or track.newest)
            tracker.catch_up()
            self._expire(pose.t)
        return tracker.log.take()

    def add_range(self, heard: Range, id: int | None = None) -> list[Verdict]:
        """`id` names the range in its verdicts; by default the ranges are counted from 0."""
        intake, log, last, heard = self._intake, self._tracker.log, self._track.state.last, plain(heard)
        if self._setup.settings.unlabelled:
            heard = replace(heard, beacon=NAMELESS)
        id = intake.next_id if id is None else int(id)
        intake.next_id = max(intake.next_id, id + 1)
        if abs(heard.t) < LARGEST_T:
            # The odometry may be dead, so two ranges that agree on the time move it on. One alone does not.
            agreed_t, intake.range_t = min(heard.t, intake.range_t), heard.t
            if intake.now is not None and 0 < agreed_t - intake.now < limits.LEAP_S:
                intake.now = agreed_t
            now = heard.t if intake.now is None else intake.now
            log.now = heard.t if 0 < heard.t - now <= self._setup.settings.pose_wait_s else now
        if fault := fault_in(heard):
            log.on_range(id, heard, Outcome.REJECTED, fault)
        elif last is not None and heard.t <= last.t + SAME_TIME_S:
            self._judge(id, heard, answered=False)
        else:
            if len(intake.waiting) >= _MOST_WAITING:
                log.on_range(*intake.waiting.pop(0), Outcome.REJECTED, Reason.NO_ODOMETRY)
            if intake.waiting:
                self._expire(min(heard.t, intake.waiting[-1][1].t))
            intake.waiting.append((id, heard))
            log.on_range(id, heard, Outcome.DEFERRED, Reason.NO_ODOMETRY_YET)
        return log.take()

    def add_fix(self, fix: Fix) -> list[Verdict]:
        """A fix gets no verdict of its own. `status` counts those that were used and rejected."""
        intake, last, fix = self._intake, self._track.state.last, plain(fix)
        if not is_usable(fix):
            self._tracker.log.count("fix not a usable number")
        elif last is not None and fix.t <= last.t + SAME_TIME_S:
            self._weigh(fix)
        elif intake.fix is None or not 0 < fix.t - intake.fix.t < limits.FIX_INTERVAL_S:
            intake.fix = fix
        return self._tracker.log.take()

    def advance(self, t: float) -> list[Verdict]:
        """Apply the time limits, when the inputs' clock has reached `t` and no input has come."""
        if abs(t) < LARGEST_T:
            self._expire(float(t))
        return self._tracker.log.take()

    def finish(self) -> list[Verdict]:
        """The input has ended: accept or reject every range that is still deferred."""
        self._release(math.inf)
        self._tracker.settle(Reason.ENDED)
        return self._tracker.log.take()

    def status(self) -> FilterStatus:
        return readout.status(self._tracker, self._track)

    def position(self) -> Position | None:
        """Where the vehicle is at the newest odometry; None before the first."""
        return readout.position(self._tracker, self._track)

    def places(self) -> dict[str, Place]:
        """The fixed beacons whose place is known, and is no longer a ring or two mirror images."""
        return readout.places(self._tracker, self._track)

    def belief(self) -> readout.Belief:
        """For the batch solution, which starts from it. It is no part of the public interface."""
        return readout.Belief(self._tracker, self._track)

    def snapshot(self) -> bytes:
        """The whole state, from which `restore` carries on with the very same verdicts."""
        return snapshot.encode(self._intake, self._track, self._tracker)

    def restore(self, data: bytes) -> None:
        """Raises InputError, and changes nothing, if `data` is damaged or was made under other settings."""
        _, track, tracker = self._blank()
        intake = snapshot.decode(data, track, tracker)
        self._intake, self._track, self._tracker = intake, track, tracker

    def _release(self, until_t: float, from_t: float = -math.inf) -> None:
        """Judge the waiting inputs between these times, with the poses that there are."""
        intake = self._intake
        due = sorted(
            (each for each in intake.waiting if from_t <= each[1].t <= until_t), key=lambda each: each[1].t
        )
        intake.waiting = [each for each in intake.waiting if not from_t <= each[1].t <= until_t]
        for id, heard in due:
            self._judge(id, heard, answered=True)
        if intake.fix is not None and intake.fix.t <= until_t:
            self._weigh(intake.fix)
            intake.fix = None

    def _judge(self, id: int, heard: Range, answered: bool) -> None:
        if (place := self._track.at(heard.t)) is None:
            self._tracker.log.on_range(id, heard, Outcome.REJECTED, Reason.NO_ODOMETRY)
        else:
            self._tracker.judge(id, heard, place, answered)

    def _weigh(self, fix: Fix) -> None:
        if (place := self._track.at(fix.t)) is None:
            self._tracker.log.count("fix without odometry")
        else:
            self._tracker.weigh(fix, place, self._track.arm)

    def _expire(self, t: float) -> None:
        intake, settings = self._intake, self._setup.settings
        if intake.expired_at is not None and 0 <= t - intake.expired_at < _EXPIRY_TICK_S:
            return
        intake.expired_at = t
        self._tracker.expire(t - self._track.state.clock_s - settings.defer_limit_s)
        if intake.waiting:
            waiting, intake.waiting = intake.waiting, []
            for id, heard in waiting:
                if -limits.LEAP_S < t - heard.t <= settings.pose_wait_s:
                    intake.waiting.append((id, heard))
                else:
                    self._tracker.log.on_range(id, heard, Outcome.REJECTED, Reason.NO_ODOMETRY)


@rare_collections()
def compile_kernels() -> None:
    """Compile every kernel that the filter calls, or load it from the cache, by filtering a short dive."""
    for surveys in ({}, {name: BeaconSettings(x=300 * k, y=90, depth_m=0) for k, name in enumerate("ab")}):
        rehearsal = RangeFilter(beacons=surveys)
        for t in range(40):
            x, y = 50 * math.cos(t / 8), 50 * math.sin(t / 8)
            rehearsal.add_odometry(Odometry(t, x, y, 0.0))
            rehearsal.add_range(Range(t, "a", math.hypot(x, y - 90)))
            rehearsal.add_range(Range(t, "b", math.hypot(x - 300, y - 90) + 7 * (t * t % 23)))
        rehearsal.position()
