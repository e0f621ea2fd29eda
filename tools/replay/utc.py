"""Ties a log's clock to UTC."""

from gkcm.tools.logs import Log

_UNIX_TIMES_S = (946_684_800.0, 4_102_444_800.0)  # the years 2000 to 2099; no vehicle has been up so long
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
    if _UNIX_TIMES_S[0] <= first_t < _UNIX_TIMES_S[1]:
        return 0.0
    return log.utc_offset_s
