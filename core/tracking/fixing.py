"""What a fix does to each hypothesis: it is true or wild, and a true one corrects it."""

import cmath
import math

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.correction import correct
from gkcm.core.estimation.kalman import project
from gkcm.core.estimation.plane import vector
from gkcm.core.estimation.sensors import fix
from gkcm.core.estimation.sensors.range import direct_density
from gkcm.core.estimation.states import HEADING
from gkcm.core.numerics.bitset import NONE, integer, subroutine
from gkcm.core.numerics.records import Table
from gkcm.core.tracking.hearing import fill
from gkcm.core.tracking.hypotheses import Beam, gaussian
from gkcm.core.tracking.rows import MIRRORED, Conclusion, Row
from gkcm.core.tracking.selection import Child

TRUE_FIX = integer(1024)  # The label of a true fix, which is beyond any slot.


@subroutine
def _repeat_density(beam: Beam, h: int, row: Row) -> float:
    progress = beam.progress
    step = vector(row.track[:], track.X) - progress.fix_place
    step = (step.conjugate() if progress.mistakes & MIRRORED else step) * cmath.exp(
        1j * beam.means[h, HEADING]
    )
    return fix.repeat_density(row.fix - progress.fix, step, row.sigma_m)


@subroutine
def split(beam: Beam, row: Row, children: Table) -> int:
    """List each hypothesis's two children."""
    count, sigma, share = 0, row.sigma_m, beam.tuning.wild_fix_share
    for h in range(len(beam.hypotheses)):
        hypothesis = beam.hypotheses[h]
        if hypothesis.weight == -math.inf:
            continue
        state, run = gaussian(beam, h), hypothesis.wild_fixes
        fix.age(state, hypothesis.levels[:], row.track[track.T] - beam.progress.fix_t)
        true, miss, variance = (1 - share) / (run + 1), 0.0, 0.0
        for axis in range(2):
            off = fix.innovation(state, axis, row.fix, sigma)
            variance = project(state) + row.track[track.STRAY_VAR]
            true, miss = (
                true * direct_density(off, fix.WHITE_SHARE * sigma**2, variance),
                math.hypot(miss, off),
            )
        # The longer a spell has lasted, the likelier it is to go on.
        wild = share * fix.wild_density(miss, variance, sigma)
        if run:
            wild += (1 - share) * run / (run + 1) * _repeat_density(beam, h, row)
        fill(children[count], h, TRUE_FIX, hypothesis.weight + math.log(true), miss, variance)
        fill(children[count + 1], h, NONE, hypothesis.weight + math.log(wild), miss, variance)
        count += 2
    return count


@subroutine
def hear(beam: Beam, child: Child, row: Row) -> None:
    state, hypothesis = gaussian(beam, child.parent), beam.hypotheses[child.parent]
    hypothesis.wild_fixes = 0 if child.label >= 0 else hypothesis.wild_fixes + 1
    for axis in range(2 if child.label >= 0 else 0):
        miss = fix.innovation(state, axis, row.fix, row.sigma_m)
        correct(state, miss, project(state) + fix.WHITE_SHARE * row.sigma_m**2 + row.track[track.STRAY_VAR])


@subroutine
def tally(beam: Beam, row: Row, leader: Child, conclusion: Conclusion) -> None:
    """Count the fix for or against the scene. A receiver that repeats itself to the bit says nothing new."""
    progress, is_true = beam.progress, conclusion.chance > 0.5
    conclusion.residual_m, conclusion.prediction_sigma_m = leader.miss_m, math.sqrt(leader.prediction_var)
    if row.fix != progress.fix:
        wild = fix.wild_density(leader.miss_m, leader.prediction_var, row.sigma_m)
        progress.fixes_for += is_true
        progress.fixes_against += not is_true and _repeat_density(beam, progress.leader, row) > wild
    kept = math.exp(-abs(row.track[track.T] - progress.fix_t) / fix.ERROR_LASTS_S)
    progress.fix_support = kept * progress.fix_support + is_true
    progress.fix_t, progress.fix, progress.fix_place = (
        row.track[track.T],
        row.fix,
        vector(row.track[:], track.X),
    )
