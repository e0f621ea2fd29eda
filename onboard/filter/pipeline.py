"""From inputs to verdicts and inliers, with no I/O and no clock. The daemon and the replay of its record
both drive this class, which is why they agree.
"""

from typing import Any, NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import asdict, replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import FilterStatus, Fix, Odometry, Outcome, Position, Range, Verdict
from gkcm.drivers.events import Depth, Heading, Velocity
from gkcm.onboard.config import Config
from gkcm.onboard.filter.dead_reckoning import DeadReckoner, DeadReckoningState
from gkcm.onboard.messages import Estimate, Inlier, Places, Pose, PublishedVerdict

# Raised whenever the same inputs may get other verdicts. Records and checkpoints name theirs.
ENGINE = 3

_START_LOST = (
    "the filter has restarted in mid-dive, so the configured start no longer holds, and it needs a fix or "
    "surveyed beacons to place the vehicle. If this is a new dive, run `gkcm new-dive` at the start"
)


class Advance(Struct, frozen=True):
    """Nothing has arrived, and the inputs' clock must have reached `t` by now."""

    t: float


class Finish(Struct, frozen=True):
    """The input has ended."""


Event = Odometry | Range | Fix | Velocity | Heading | Depth | Advance | Finish


class Step(NamedTuple):
    """What one event gave the range filter, and what came of it."""

    measurement: Odometry | Range | Fix | None
    id: int | None  # of a range
    verdicts: list[PublishedVerdict]
    inliers: list[Inlier]


class _State(Struct):
    next_id: int
    next_inlier: int
    sources: dict[int, Range]
    dead_reckoner: DeadReckoningState
    filter: bytes
    first_seq: int = 0
    start_lost: bool = False


def filter_settings(config: Config) -> Config:
    """The part of a configuration that verdicts depend on."""
    return Config(
        acoustics=replace(config.acoustics, sound_profile=""),  # the file's name changes nothing
        sound_profile=config.sound_profile,
        filter=config.filter,
        frame=config.frame,
        beacons=config.beacons,
        dead_reckoning=config.dead_reckoning,
    )


class Pipeline:
    def __init__(self, config: Config, session: str) -> None:
        self.session = session
        self.next_id = 0
        self.start_lost = False
        self._config = config
        self._next_inlier = 0
        self._first_seq = 0  # the filter's own number for this session's first verdict
        self._sources: dict[int, Range] = {}  # undecided ranges from moving sources, by id
        self._dead_reckoner = DeadReckoner(config.dead_reckoning)
        self._filter = config.make_filter()

    def lose_start(self) -> None:
        """Before the first event: the dive is already under way, so the configured start no longer holds."""
        self.start_lost = True
        self._filter.lose_start()

    def add(self, event: Event) -> Step:
        if not isinstance(event, Odometry | Velocity | Heading | Depth | Finish):
            self._dead_reckoner.note_time(event.t)
        if isinstance(event, Range):
            range_id, self.next_id = self.next_id, self.next_id + 1
            if event.source_x is not None:
                self._sources[range_id] = event
            return self._step(event, range_id, self._filter.add_range(event, range_id))
        if isinstance(event, Fix):
            return self._step(event, None, self._filter.add_fix(event))
        if isinstance(event, Advance):
            return self._step(None, None, self._filter.advance(event.t))
        if isinstance(event, Finish):
            return self._step(None, None, self._filter.finish())
        pose = self._dead_reckoner.add(event)
        return self._step(pose, None, self._filter.add_odometry(pose) if pose else [])

    def status(self) -> FilterStatus:
        status = self._filter.status()
        dropped = {f"dead_reckoning_{cause}": n for cause, n in self._dead_reckoner.dropped.items()}
        return replace(status, counts=status.counts | dropped, advice=status.advice + self._advice())

    def _advice(self) -> list[str]:
        position = self._filter.position()
        advice = [_START_LOST] if self._is_lost(position) else []
        if self._config.sound_profile:
            depths_m = {"the vehicle": position.depth if position else None}
            for name, place in self._filter.places().items():
                if place.depth is not None:  # the least depth that its ranges allow
                    depths_m[f"beacon {name!r}"] = place.depth - 3 * place.covariance[2][2] ** 0.5
            advice += self._config.advice_on_cast(depths_m)
        return advice

    def _is_lost(self, position: Position | None) -> bool:
        """Whether the configuration gives a start, which is lost, and nothing has taken its place."""
        config = self._config
        has_start = config.frame.lat is not None or any(
            each.x is not None for each in config.beacons.values()
        )
        return self.start_lost and has_start and (position is None or position.frame < 0)

    def pose(self) -> Pose | None:
        if (position := self._filter.position()) is None:
            return None
        pose = Pose.of(position, self.session)
        return pose.as_lost() if self._is_lost(position) else pose

    def estimate(self, odometry: Odometry) -> Estimate | None:
        position = self._filter.position()
        estimate = Estimate.of(position, odometry, self.session)
        return estimate and replace(estimate, start_lost=self.start_lost, is_lost=self._is_lost(position))

    def places(self) -> Places:
        pose = self.pose()
        return Places(pose.frame if pose else "", self._filter.places())

    def snapshot(self) -> bytes:
        parts = self._dead_reckoner.snapshot(), self._filter.snapshot()
        return msgspec.msgpack.encode(
            _State(self.next_id, self._next_inlier, self._sources, *parts, self._first_seq, self.start_lost)
        )

    def restore(self, data: bytes) -> None:
        try:
            state = msgspec.msgpack.decode(data, type=_State)
        except msgspec.DecodeError as error:
            raise InputError(f"the pipeline's state is damaged: {error}") from None
        self._filter.restore(state.filter)
        self._dead_reckoner = DeadReckoner(self._config.dead_reckoning, state.dead_reckoner)
        self.next_id, self._next_inlier, self._sources = state.next_id, state.next_inlier, state.sources
        self._first_seq, self.start_lost = state.first_seq, state.start_lost

    def begin_session(self, session: str, verdicts_so_far: int) -> None:
        """Go on under another name, with each `seq` from 0 again."""
        self.session, self._next_inlier = session, 0
        self._first_seq += verdicts_so_far

    def _step(
        self, measurement: Odometry | Range | Fix | None, range_id: int | None, verdicts: list[Verdict]
    ) -> Step:
        step = Step(measurement, range_id, [], [])
        for verdict in verdicts:
            next_inlier = self._next_inlier if verdict.verdict is Outcome.RETRACTED else None
            fields: dict[str, Any] = asdict(verdict) | {"seq": verdict.seq - self._first_seq}
            step.verdicts.append(PublishedVerdict(**fields, session=self.session, next_inlier=next_inlier))
            source = None if verdict.verdict is Outcome.DEFERRED else self._sources.pop(verdict.id, None)
            if verdict.verdict is Outcome.ACCEPTED:
                step.inliers.append(self._inlier(verdict, source))
        return step

    def _inlier(self, verdict: Verdict, source: Range | None) -> Inlier:
        fields = {name: getattr(verdict, name) for name in _FROM_VERDICT}
        if source is not None:
            fields |= {name: getattr(source, name) for name in _FROM_SOURCE}
        self._next_inlier += 1
        return Inlier(seq=self._next_inlier - 1, session=self.session, **fields)


_FROM_VERDICT = ("id", "t", "beacon", "range_m", "sigma_m", "x", "y", "yaw", "depth")
_FROM_SOURCE = ("source_x", "source_y", "source_depth", "source_sigma_m")
