"""The rule that turns a range's chance into its verdict. It is a pure function of the tables that it is
given."""

from typing import TYPE_CHECKING

from gkcm.core.estimation.correction import LARGEST_STEP_SIGMAS
from gkcm.core.estimation.odometry import STRAY_VAR
from gkcm.core.numerics.bitset import Indices, integers, subroutine
from gkcm.core.numerics.jit import kernel
from gkcm.core.numerics.records import Table
from gkcm.core.tracking.reasons import Reason
from gkcm.core.tracking.rows import FIX, Conclusion, Row
from gkcm.core.tracking.window import ACCEPTED, DEFERRED, REJECTED, UNANSWERED

if TYPE_CHECKING:
    from gkcm.core.tuning import Tuning

RULINGS = (
    (DEFERRED, Reason.BORDERLINE),
    (DEFERRED, Reason.VAGUE),
    (DEFERRED, Reason.DOUBTED),
    (ACCEPTED, Reason.AGREES),
    (REJECTED, Reason.TOO_LONG),
    (REJECTED, Reason.TOO_SHORT),
    (REJECTED, Reason.BEFORE_TRACK),
    (REJECTED, Reason.NO_ODOMETRY),
)
BORDERLINE, VAGUE, DOUBTED, AGREES, TOO_LONG, TOO_SHORT, BEFORE_TRACK, NO_ODOMETRY = integers(
    range(len(RULINGS))
)


@subroutine
def _rule(row: Row, found: Conclusion, later: int, misses: int, needed: float, tuning: "Tuning") -> int:
    """`later` ranges of its beacon have come since, and the newest `misses` of all have missed its track."""
    if row.track[STRAY_VAR] > (LARGEST_STEP_SIGMAS * max(row.sigma_m, found.noise_sigma_m)) ** 2:
        return NO_ODOMETRY  # No later range can tell where the vehicle was then.
    is_near = found.residual_m**2 < tuning.harm_sigmas**2 * (
        found.noise_sigma_m**2 + found.prediction_sigma_m**2
    )
    has_had_its_evidence = is_near and later >= tuning.patience and later > misses
    if not later and found.prediction_sigma_m > tuning.vague_sigmas * max(row.sigma_m, found.noise_sigma_m):
        return VAGUE  # A harmful echo would meet such a prediction too, and the next range will show it.
    if 1 - found.chance <= (1 - needed) * (tuning.late_risk if has_had_its_evidence else 1.0):
        return AGREES
    if later < misses and misses >= tuning.doubt_misses:
        return DOUBTED
    if found.chance < tuning.clearly_false or later - misses >= 2 * tuning.patience:
        return BEFORE_TRACK if not found.noise_sigma_m else TOO_LONG if found.residual_m > 0 else TOO_SHORT
    return VAGUE if found.prediction_sigma_m > tuning.direct_sigmas * found.noise_sigma_m else BORDERLINE


@kernel
def due(
    rows: Table,
    standings: Table,
    conclusions: Table,
    tracks: Table,
    tunings: Table,
    needed: float,
    count: int,
    out: Indices,
) -> int:
    """List the index and the ruling of each row whose verdict is due, the newest first, and give their
    number.

    A range is deferred only once. `out` has three columns, of which the last is scratch space for each
    slot."""
    listed = 0
    for slot in range(len(tracks)):
        out[slot, 2] = 0
    for index in range(count - 1, -1, -1):
        standing, row, ruling = standings[index], rows[index], -1
        if standing.answer <= DEFERRED and not standing.is_held:
            if row.kind == FIX:
                ruling = AGREES if conclusions[index].chance > 0.5 else TOO_LONG
            elif row.slot >= 0:
                ruling = _rule(
                    row, conclusions[index], out[row.slot, 2], tracks[row.slot].misses, needed, tunings[0]
                )
        if ruling >= AGREES or (ruling >= 0 and standing.answer == UNANSWERED):
            out[listed, 0], out[listed, 1] = index, ruling
            listed += 1
        if row.slot >= 0:
            out[row.slot, 2] += 1
    return listed
