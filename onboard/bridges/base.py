"""The one interface behind which every bridge sits. Its daemon owns the bus and the clock, and runs

    inputs = bridge.turn(now)                # when `fileno` is readable, and at least ten times a second
    bridge.deliver(message, now)             # for each pose that can be trusted, and each message of `topics`
    bridge.follow(latest, now)               # at `rate_hz`, to pass on the position

`gkcm check` only turns a bridge. A peer that is away or at fault makes none of these raise: the bridge
reconnects, and says why in `condition`. Every daemon reads the settings, so a bridge imports its middleware
only when it is made.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from msgspec import Struct

from gkcm.core.settings import BeaconSettings, FrameSettings, require_within
from gkcm.onboard.bridges.position import LatestPose, Position
from gkcm.onboard.messages import Condition, Input


class Site(NamedTuple):
    """What a bridge needs from the rest of the configuration."""

    sound_speed_mps: float
    frame: FrameSettings
    beacons: Mapping[str, BeaconSettings]
    unlabelled: bool  # a range need not name its beacon


class BridgeSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind"):
    """The keys that every `[bridges.NAME]` table has. A subclass's tag is its `kind` key."""

    rate_hz: float = 5.0  # of the position
    stale_s: float = 3.0  # an older pose gives no position
    max_sigma_m: float = 100.0  # nor does a vaguer one

    def __post_init__(self) -> None:
        require_within("rate_hz", self.rate_hz, 0.1, 50)
        require_within("stale_s", self.stale_s, 0.1, 600)
        require_within("max_sigma_m", self.max_sigma_m, 0.01, 1e5)

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def sends_position(self) -> bool:
        """If so, a bridge that has none to send is not ok."""
        return True

    @property
    def gives(self) -> frozenset[type]:
        """Which of the drivers' events it stands in for, so that `gkcm check` can tell what is lacking."""
        return frozenset()

    @property
    def paths(self) -> dict[str, str]:
        """The keys that name something to open, and their values."""
        return {}


Settings = TypeVar("Settings", bound=BridgeSettings)


class Bridge(ABC, Generic[Settings]):
    settings_type: ClassVar[type[Any]]
    topics: ClassVar[tuple[str, ...]] = ()  # of the filter's output
    start_s: ClassVar[float] = 4.0  # how long `gkcm check` waits for it to be ok
    position_age_s = 0.0  # how old the peer takes a position to be when it arrives
    time_warp = 1.0  # how many seconds pass on the inputs' clock in one of the host's

    def __init__(self, settings: Settings, site: Site) -> None:
        self.settings = settings
        self.site = site
        self.counts: Counter[str] = Counter()  # for `health`

    @property
    def has_room(self) -> bool:
        """While it has none, the messages of `topics` wait on the bus, which loses none."""
        return True

    @property
    def unheard(self) -> list[str]:
        """The inputs that have never come, of those too rare for `condition` to miss."""
        return []

    @property
    def mistakes(self) -> list[str]:
        """The peer's settings that are wrong, a sentence for each. `gkcm check` fails while there is one."""
        return []

    @property
    def cautions(self) -> list[str]:
        """What in our own configuration may not do what the user expects, for `gkcm check` to print."""
        return []

    @abstractmethod
    def fileno(self) -> int | None:
        """What to wait on, or None while there is no connection."""

    @abstractmethod
    def turn(self, now: float) -> list[Input]:
        """Connect, read and keep up, without waiting. Returns the filter's inputs, on the clock of `now`."""

    @abstractmethod
    def condition(self, now: float) -> tuple[Condition, str]:
        """How the peer is doing, and why if it is not ok."""

    @abstractmethod
    def close(self) -> None: ...

    def follow(self, latest: LatestPose, now: float) -> str:
        """Pass on what can be trusted of the newest pose. Returns why nothing can, if that is so."""
        position, reason = latest.position(now, self.position_age_s)
        self.send_position(position, now)
        return reason

    @abstractmethod
    def send_position(self, position: Position | None, now: float) -> None:
        """Pass on the position, or mark that there is none."""

    def deliver(self, message: Struct, now: float) -> None:
        """Pass on a pose, or a message of the filter."""
