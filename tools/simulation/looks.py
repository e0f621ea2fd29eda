"""The live position of a simulated dive, looked at every few seconds and held against the truth."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from gkcm.core.measurements import Integrity, Odometry, Position, Verdict
from gkcm.core.stream import RangeFilter
from gkcm.tools.simulation.dive import Input
from gkcm.tools.simulation.scoring import feed

LOOK_S = 10.0
MISLED_SIGMAS = 5.0
MISLED_S = 60.0  # in all, before a dive counts as misled


class Look(NamedTuple):
    t: float
    error_m: float
    claimed_m: float  # the RMS error that the covariance predicts
    sigmas_off: float  # the Mahalanobis distance of the truth
    integrity: Integrity

    @classmethod
    def at(cls, position: Position, error: complex) -> "Look":
        (xx, xy, _), (_, yy, _), _ = position.covariance
        spread, determinant = yy * error.real**2 - 2 * xy * error.real * error.imag, xx * yy - xy**2
        squared = (spread + xx * error.imag**2) / determinant if determinant > 0 else math.inf
        return cls(position.t, abs(error), math.sqrt(xx + yy), math.sqrt(squared), position.integrity)

    @property
    def is_conflict(self) -> bool:
        return self.integrity is Integrity.CONFLICT


def watch(
    range_filter: RangeFilter, inputs: Iterable[Input], error_of: Callable[[Position], complex | None]
) -> tuple[list[Verdict], list[Look]]:
    """Filter the inputs. A position whose error is None claims nothing, and gives no look."""
    verdicts, looks, due_t = [], [], 0.0
    for message in inputs:
        verdicts += feed(range_filter, message)
        if isinstance(message, Odometry) and message.t >= due_t and (position := range_filter.position()):
            due_t += LOOK_S
            if (error := error_of(position)) is not None:
                looks.append(Look.at(position, error))
    return verdicts + range_filter.finish(), looks


def misled_s(looks: Iterable[Look], harmless_m: float) -> float:
    """For how long the position was far off, claimed to be sharp, and was not marked as a conflict. A figure
    that is not a number counts as far off."""
    return LOOK_S * sum(
        not (look.sigmas_off <= MISLED_SIGMAS or look.error_m <= harmless_m or look.is_conflict)
        for look in looks
    )
