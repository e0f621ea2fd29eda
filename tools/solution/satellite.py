"""The model of a boat whose poses are a satellite receiver's.

Nothing is reckoned, so nothing drifts. The antenna is where the receiver says, less a shift that lasts for
the whole log and an error that wanders for minutes. Those are the engine's states `place` and `fix_error`,
here in metres. The transducer is a fixed offset from the antenna, which turns with the boat.
"""

import numpy as np

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import CLOCK, FIX_ERROR, PLACE, SOUND_SCALE
from gkcm.core.settings import FilterSettings

DELAY_SIGMA_M = 15.0  # 20 ms of turnaround that nobody gave. A longer one must show in the ranges.
_OFFSET_SIGMA_M = 10.0  # from a mast to a hull's transducer, on each axis
_GIVEN_OFFSET_SIGMA_M = 0.5  # with a tape measure
_STILL_M = 1e-5  # the shift's drift in a second, which only spaces the ranges between two nodes


def offset_sigma_m(settings: FilterSettings) -> float:
    return _GIVEN_OFFSET_SIGMA_M if any(settings.transducer_offset_m[:2]) else _OFFSET_SIGMA_M


def levels(filters: Floats, sigma_m: float) -> Floats:
    """The boat's kind, from the filter's kind and the receiver's sigma."""
    kind = np.zeros(len(filters))
    kind[PLACE : PLACE + 2], kind[CLOCK], kind[SOUND_SCALE] = _STILL_M, DELAY_SIGMA_M, filters[SOUND_SCALE]
    kind[FIX_ERROR : FIX_ERROR + 2] = sigma_m * filters[FIX_ERROR]
    return kind


def without_steps(rows: Floats) -> Floats:
    """Rows of the track that keep the yaw as given, and in which the odometry stands still."""
    kept = [track.T, track.DEPTH, track.GIVEN_YAW, track.STRAY_VAR]
    still = np.zeros_like(rows)
    still[:, kept] = rows[:, kept]
    still[:, track.YAW], still[:, track.WALK_VAR] = rows[:, track.GIVEN_YAW], rows[:, track.T]
    return still


def antenna(poses: Floats, rows: Floats) -> np.ndarray:
    """Where the receiver puts it at some rows of the track, as x + iy. Between sparse fixes a straight line
    would cut every bend, so a Catmull-Rom spline joins them."""
    from scipy.interpolate import CubicHermiteSpline  # which is slow to load, and no dive needs

    times, places = poses[:, track.T], poses[:, track.GIVEN_X] + 1j * poses[:, track.GIVEN_Y]
    velocities = np.gradient(places) / np.gradient(times)
    return np.asarray(CubicHermiteSpline(times, places, velocities)(rows[:, track.T].clip(*times[[0, -1]])))
