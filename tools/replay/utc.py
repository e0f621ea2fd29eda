"""Ties a log's clock to UTC."""

from gkcm.onboard.filter.utc import UNIX_TIMES_S
from gkcm.tools.logs import Log

NO_UTC = (
    "the log's times are not tied to UTC, so the outputs have none. Give the time of the first pose, "
    "as in --start-utc 2026-06-15T08:00:00Z"
)


def utc_offset_s(log: Log, start_utc_s: float | None) -> float | None:
    """UTC in seconds since 1970, less the log's time. What the user gives overrules what the log says."""
    if not log.odometry:
        return None
    first_t = log.odometry[0].t
    if start_utc_s is not None:
        return start_utc_s - first_t
    # A wall clock that was never set, or a simulator's, is no tie.
    offsets_s = (offset_s for offset_s in (0.0, log.utc_offset_s) if offset_s is not None)
    return next((each for each in offsets_s if UNIX_TIMES_S[0] < first_t + each < UNIX_TIMES_S[1]), None)
