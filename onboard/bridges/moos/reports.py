"""MOOS-IvP's reports, which are texts of keys and values. The bridge and the reader of logs share this."""

import re
from typing import NamedTuple

from gkcm.onboard.acoustics import UNNAMED

BURST_S = 0.02  # the parts of one pose are posted one after another, within this time
_REPORT_AGE_S = 600.0  # a report's own time that is further than this from its posting is on another clock


class RangeReport(NamedTuple):
    robot: str  # in lower case, or empty if it names none
    beacon: str
    range: float  # which need not be finite
    time: float | None


def pairs(value: str) -> dict[str, str]:
    """From `NAME=alpha,X=1`, or the same as a flat JSON object. The keys are in lower case."""
    if value.startswith("{"):
        value = re.sub(r'[{}"]', "", re.sub(r'"\s*:', "=", value))
    split = (pair.partition("=") for pair in value.split(","))
    return {key.strip().lower(): each.strip() for key, _, each in split}


def read_range_report(variable: str, value: str, *, needs_beacon: bool) -> RangeReport:
    """Raises ValueError with the cause."""
    fields = pairs(value)
    beacon = fields.get("id") or fields.get("target") or fields.get("beacon")
    if "range" not in fields or (needs_beacon and not beacon):
        raise ValueError(f"{variable} needs range= and id=, but is {value[:60]!r}")
    range_ = _number(fields["range"], "the range")
    time = _number(fields["time"], "the report's time") if "time" in fields else None
    return RangeReport(fields.get("vname", "").lower(), beacon or UNNAMED, range_, time)


def is_on_clock(own_t: float, posted_t: float) -> bool:
    """Whether a report's own time is on the clock of its posting, and so can be believed."""
    return abs(own_t - posted_t) <= _REPORT_AGE_S


def _number(field: str, what: str) -> float:
    try:
        return float(field)
    except ValueError:
        raise ValueError(f"{what} is not a number: {field[:60]!r}") from None
