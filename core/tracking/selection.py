"""Which children of the beam's hypotheses are kept, and what the kept ones say of the recent rows."""

import math
from typing import Annotated

from msgspec import Struct

from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.sensors.range import expected
from gkcm.core.estimation.states import BEACON_SIZE, ECHO, STEP, VEHICLE_SIZE
from gkcm.core.numerics.bitset import Indices, subroutine
from gkcm.core.numerics.records import Table
from gkcm.core.numerics.vectors import add_scaled
from gkcm.core.tracking.hypotheses import LAG, MOST_HYPOTHESES, Beam, duplicate, first_state

_MOST_LEAVES = 12
_SAME_ECHO = 0.1  # Two echoes whose delays differ by under this share are one.
_LEAST_WEIGHT = -12.0  # A hypothesis that weighs less changes no chance that matters.


class Child(Struct):
    """A hypothesis with a label for the newest row."""

    parent: int = 0
    label: int = 0  # A slot, or -1 if the row is false.
    weight: float = 0.0
    miss_m: float = 0.0
    prediction_var: float = 0.0
    harmless: float = 0.0  # Its chance that the range is as good as direct.
    repeats_echo: bool = False  # Most of its weight is in the last echo's having come again.
    surface_m: float = 0.0  # Its delay, if most of that is in an echo off the surface,
    surface_var: float = 0.0  # and the variance of that.
    home: int = 0  # Itself if it is kept, the child that it is merged with, or -1 if it is dropped.
    # The range's densities, with their priors, as a new false range, the last echo, one off the surface and a
    # recent value.
    as_new: float = 0.0
    as_echo: float = 0.0
    as_surface: float = 0.0
    as_clump: float = 0.0
    as_burst: float = 0.0  # The share of its weight in which the range is part of a burst of noise.


class Tree(Struct):
    """The children that have been kept of one tree, the likeliest first."""

    leaves: Annotated[Indices, "i8", _MOST_LEAVES]
    count: int = 0
    number: int = 0
    reserved: int = 0  # Places that are still held for it.


@subroutine
def _same_history(beam: Beam, a: int, b: int, rows: int) -> bool:
    for back in range(1, rows):
        at = (beam.progress.weighed - back) % LAG
        if beam.hypotheses[a].labels[at] != beam.hypotheses[b].labels[at]:
            return False
    return True


@subroutine
def _is_alike(beam: Beam, a: int, b: int, sigma_m: float) -> bool:
    """Would two hypotheses of one tree make much the same of the ranges to come? Most of a state's variance
    is the whole scene's, which no range shows, so the predicted ranges and echoes are compared too."""
    ours, theirs, near = beam.means[a], beam.means[b], beam.tuning.merge_sigmas
    for slot in range(len(beam.tracks)):
        if beam.tracks[slot].origin:
            at, our_spell, their_spell = first_state(slot), beam.spells[a, slot], beam.spells[b, slot]
            if our_spell.has_missed != their_spell.has_missed:
                return False
            if (
                abs(expected(ours, at) - expected(theirs, at))
                > near * sigma_m * beam.tracks[slot].noise_ratio
            ):
                return False
            is_recent = min(our_spell.since_echo, their_spell.since_echo) <= beam.tuning.echo_pings
            if (
                is_recent
                and abs(ours[at + ECHO] - theirs[at + ECHO]) > sigma_m + _SAME_ECHO * ours[at + ECHO]
            ):
                return False
    for i in range(STEP):
        if (ours[i] - theirs[i]) ** 2 > near**2 * beam.covs[a, i, i]:
            return False
    return beam.hypotheses[a].wild_fixes == beam.hypotheses[b].wild_fixes


@subroutine
def rank(children: Table, count: int, order: Indices, hopeless_nats: float) -> int:
    """List the children that are not hopeless, the likeliest first."""
    best, ranked = -math.inf, 0
    for i in range(count):
        best = max(best, children[i].weight)
    for i in range(count):
        weight, at = children[i].weight, ranked
        if weight > best - hopeless_nats:
            while at and children[order[at - 1]].weight < weight:
                order[at], at = order[at - 1], at - 1
            order[at], ranked = i, ranked + 1
    return ranked


@subroutine
def _tracked(beam: Beam) -> int:
    count = 0
    for slot in range(len(beam.tracks)):
        count += beam.tracks[slot].origin > 0
    return count


@subroutine
def select(
    beam: Beam, children: Table, order: Indices, trees: Table, sigma_m: float, is_cluttered: bool
) -> None:
    """Give each ranked child a home. `sigma_m` is the row's declared noise.

    Only direct ranges tell hypotheses apart, so among clutter more of them are kept, and for longer.
    Two that label the recent rows alike are usually merged. Among clutter they may only agree that those were
    false, so their states are compared instead.

    The ranges may take long to tell two kinds of odometry apart, and meanwhile the looser one is behind. So
    the best tree of each is kept. Among clutter places are reserved for it, or the leader's near copies would
    crowd it out."""
    tuning, best, tracked = beam.tuning, children[order[0]].weight, _tracked(beam)
    most = max(tuning.beam_work / (VEHICLE_SIZE + tracked * BEACON_SIZE) ** 2, tuning.fewest_hypotheses)
    free, rows = int(min(most, MOST_HYPOTHESES - 1)), min(tuning.merge_pings * max(tracked, 1), LAG // 2)
    trials, width = (tuning.cluttered_trials, tuning.cluttered_width) if is_cluttered else (1.0, 1.0)
    reserve, count, unseen = min(tuning.cluttered_reserve * is_cluttered, free // 10), 0, 0
    for i in order:
        bit = 1 << beam.hypotheses[children[i].parent].reckoner
        free, unseen = free - reserve * (not unseen & bit), unseen | bit
    for i in order:
        child, at = children[i], 0
        parent, behind = beam.hypotheses[child.parent], best - child.weight
        while at < count and trees[at].number != parent.tree:
            at += 1
        tree = trees[at]
        if at < count:
            for k in range(tree.count):
                other = children[tree.leaves[k]]
                if other.label == child.label and (
                    _is_alike(beam, other.parent, child.parent, sigma_m)
                    if is_cluttered
                    else _same_history(beam, other.parent, child.parent, rows)
                ):
                    child.home = tree.leaves[k]
                    break
            lead = best - children[tree.leaves[0]].weight
            if behind > tuning.leaf_nats + lead:
                free, tree.reserved = free + tree.reserved, 0
            leaves = width * (tuning.leaves if lead < tuning.near_lead_nats else tuning.side_leaves)
            has_room = tree.count < min(leaves, _MOST_LEAVES) and behind < tuning.leaf_nats + lead / 2
        else:
            is_first = bool(unseen >> parent.reckoner & 1)
            tree.count, tree.number, tree.reserved = 0, parent.tree, reserve * is_first
            unseen &= ~(1 << parent.reckoner)
            trial = trials * (tuning.trial_rows if parent.born else tuning.first_trial_rows)
            has_room = is_first or count < tuning.trees * width or beam.progress.weighed - parent.born < trial
        if child.home < 0 and (tree.reserved or (has_room and free > 0)):
            free, tree.reserved = free - (not tree.reserved), max(tree.reserved - 1, 0)
            child.home = tree.leaves[tree.count] = i
            tree.count, count = tree.count + 1, max(count, at + 1)


@subroutine
def blend(beam: Beam, children: Table, order: Indices) -> None:
    """A merged child leaves its weight and its memory of the older rows to the one that it joins."""
    for i in order:
        if 0 <= children[i].home != i:
            child, home = children[i], children[children[i].home]
            ours, theirs = beam.hypotheses[home.parent], beam.hypotheses[child.parent]
            share = 1 / (1 + math.exp(home.weight - child.weight))
            home.weight -= math.log1p(-share)
            for k in range(LAG):
                agrees = not beam.progress.is_nameless or ours.labels[k] == theirs.labels[k]
                ours.chances[k] += share * (agrees * theirs.chances[k] - ours.chances[k])


@subroutine
def adopt(beam: Beam, children: Table, order: Indices) -> None:
    """Make each kept child the hypothesis at its `parent`, and add the row's likelihood to the evidence."""
    hypotheses, top, total = beam.hypotheses, children[order[0]].weight, 0.0
    for h in range(len(hypotheses)):
        hypotheses[h].weight = -math.inf
    for i in order:
        if children[i].home == i:
            hypotheses[children[i].parent].weight = math.inf  # Its place is reserved for its first child.
            total += math.exp(children[i].weight - top)
    likelihood = top + math.log(total)
    beam.progress.evidence += likelihood
    for i in order:
        child = children[i]
        if child.home == i:
            if hypotheses[child.parent].weight < math.inf:
                child.parent = duplicate(beam, child.parent)
            hypotheses[child.parent].weight = child.weight - likelihood


@subroutine
def report(beam: Beam, conclusions: Table, first: int, chances: Floats) -> None:
    """Write each remembered row's chance and label. A nameless row's chance is that of its likeliest slot."""
    hypotheses, progress, total = beam.hypotheses, beam.progress, 0.0
    for k in range(LAG):
        chances[k] = 0.0
        if progress.lagged[k] >= first:
            conclusions[progress.lagged[k] - first].label = hypotheses[progress.leader].labels[k]
    for h in range(len(hypotheses)):
        hypothesis = hypotheses[h]
        if hypothesis.weight > _LEAST_WEIGHT:
            weight = math.exp(hypothesis.weight)
            total += weight
            if not progress.is_nameless:
                add_scaled(chances, (weight,), (hypothesis.chances[:],))
                continue
            for k in range(LAG):
                if progress.lagged[k] >= first and hypothesis.labels[k] >= 0:
                    conclusion = conclusions[progress.lagged[k] - first]
                    if conclusion.label < 0:
                        conclusion.label = hypothesis.labels[k]
                    chances[k] += weight * hypothesis.chances[k] * (conclusion.label == hypothesis.labels[k])
    for k in range(LAG):
        if progress.lagged[k] >= first:
            conclusions[progress.lagged[k] - first].chance = chances[k] / total
