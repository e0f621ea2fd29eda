"""The `[navigator]` table of the configuration."""

from msgspec import Struct

from gkcm.core.settings import require_within


class NavigatorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    enabled: bool = False  # whether `gkcm run` and the systemd target start the navigator
    output: str = "tcp://127.0.0.1:5712"  # the navigator binds PUB here
    solve_interval_s: float = 5.0  # has no effect, but configurations that set it must still open
    lag_s: float = 2000.0  # the longest gap in the poses that one frame lasts through
    slew_mps: float = 0.0  # corrections enter the published pose no faster than this; 0 is no limit

    def __post_init__(self) -> None:
        require_within("solve_interval_s", self.solve_interval_s, 0.1, 600)
        require_within("lag_s", self.lag_s, 60, 7200)
        require_within("slew_mps", self.slew_mps, 0, 1000)
