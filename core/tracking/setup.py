"""What a filter is told before its first input, and how that turns a range into a row."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.states import KINDS, SOUND_SCALE
from gkcm.core.measurements import Range
from gkcm.core.refraction import Refraction
from gkcm.core.settings import BeaconSettings, FilterSettings, FrameSettings
from gkcm.core.tracking.rows import RANGE, Row
from gkcm.core.tuning import Tuning

Cast = tuple[
    tuple[tuple[float, float], ...], float
]  # Depths and sound speeds, and the speed that the ranges assumed.


class Setup(NamedTuple):
    settings: FilterSettings
    range_sigma_m: float
    beacons: dict[str, BeaconSettings]
    frame: FrameSettings = FrameSettings()
    cast: Cast | None = None


def cast_of(profile: Sequence[Sequence[float]] | None, assumed_mps: float) -> Cast | None:
    """In Python's own types. Raises InputError if it is no profile."""
    if profile is None:
        return None
    Refraction(profile, assumed_mps)
    return tuple((float(depth_m), float(speed_mps)) for depth_m, speed_mps in profile), float(assumed_mps)


class Water:
    """The ranges' noise and sound speed, as they are declared."""

    def __init__(self, setup: Setup, tuning: Tuning) -> None:
        self._setup, self._tuning = setup, tuning
        self._depths_m = {
            name: each.depth_m for name, each in setup.beacons.items() if each.depth_m is not None
        }
        top_m, bottom_m = (each(map(abs, self._depths_m.values()), default=math.nan) for each in (min, max))
        self._is_level = bottom_m - top_m < tuning.path_depth_share * top_m + tuning.path_depth_m
        self._refraction = Refraction(*setup.cast) if setup.cast else None
        self.sound_sigma = tuning.cast_sound_sigma if setup.cast else float(KINDS[0, SOUND_SCALE])
        self.var_ratio = 1.0 if setup.cast else tuning.position_var_ratio

    def row(self, heard: Range, place: list[float]) -> Row:
        tuning = self._tuning
        sigma_m = heard.sigma_m or max(self._setup.range_sigma_m, tuning.least_noise_share * heard.range_m)
        depth_m = (
            self._depths_m.get(heard.beacon, math.nan) if heard.source_depth is None else heard.source_depth
        )
        is_level = self._is_level and heard.beacon in self._depths_m
        row = Row(
            place,
            RANGE,
            -1,
            heard.range_m,
            sigma_m,
            heard.sigma_m is not None,
            tuning.level_path_sigma if is_level else tuning.path_sigma,
            depth_m,
        )
        if heard.source_depth is not None:
            row.source_depth_m = heard.source_depth
        if heard.azimuth_rad is not None:
            row.azimuth_rad = math.remainder(heard.azimuth_rad, math.tau)
            row.has_own_azimuth_sigma = (sigma_rad := heard.azimuth_sigma_rad or 0.0) > 0
            row.azimuth_sigma_rad = (
                min(max(sigma_rad, 1e-4), math.pi) if sigma_rad > 0 else tuning.bearing_sigma_rad
            )
        if self._refraction:
            own_m = place[track.DEPTH]
            # A beacon whose depth is not given is taken to be level, and its path's sound speed stays
            # unknown.
            row.range_m = self._refraction.straight_m(
                heard.range_m, own_m, own_m if math.isnan(depth_m) else depth_m
            )
            row.path_sigma = 2 * tuning.path_sigma if math.isnan(depth_m) else tuning.cast_path_sigma
        return row
