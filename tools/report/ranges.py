"""The report of `gkcm replay`: what became of every range, and the solution that the accepted ones give."""

import cmath
import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import median

import numpy as np

from gkcm.core.measurements import Integrity, Outcome, Verdict
from gkcm.tools.logs.earth import origin_note
from gkcm.tools.logs.integrity import IntegrityTally
from gkcm.tools.logs.log import Log
from gkcm.tools.report import page, range_plots
from gkcm.tools.report.page import Html
from gkcm.tools.report.range_plots import Clock
from gkcm.tools.solution.result import Solution, aligned, rms

_MOST_PANELS = 32  # beacons beyond these share one
_MOST_ROWS = 256
_MOST_NOTES = 40
_LONGEST_NAME = 64
_LARGEST_T = 1e12
_OTHER_AXES_RAD = 0.35  # odometry that sets off this far from the true course does not know where north is

_Groups = dict[str, list[Verdict]]


def write_report(
    path: Path,
    log: Log,
    verdicts: Sequence[Verdict],
    solution: Solution,
    live: IntegrityTally,
    advice: Sequence[str] = (),
    *,
    name: str,
) -> None:
    final = list({verdict.id: verdict for verdict in verdicts}.values())
    groups = _by_beacon(final)
    times = solution.track[:, 0].tolist() or [verdict.t for verdict in final if abs(verdict.t) < _LARGEST_T]
    clock = Clock(min(times, default=0.0), max(times, default=0.0))
    subtitle = f"{log.format}: {len(log.odometry):,} poses over {_duration(clock.last_t - clock.first_t)}"
    with page.plotting():
        blocks = [
            _headline(final, solution),
            page.section("Map", *_map(log, solution, groups)),
            page.section("Position", *_position(solution, live, clock)),
            page.section("Ranges", *_ranges(groups, clock)),
            page.section("Residuals", *_residuals(final, solution, clock)),
            page.section("Reasons", *_reasons(verdicts, final)),
            page.section("Delay", *_delay(final, clock)),
        ]
    if advice := list(dict.fromkeys([*advice, *solution.advice])):
        blocks.insert(1, page.section("Advice", page.bullets(advice[:_MOST_NOTES])))
    if notes := dataclasses.replace(solution, advice=[]).remarks() + log.notes:
        more = [f"and {len(notes) - _MOST_NOTES:,} more"] if len(notes) > _MOST_NOTES else []
        blocks.append(page.section("Notes", page.bullets(notes[:_MOST_NOTES] + more)))
    page.write_page(path, f"Ranges in {name}", subtitle, blocks)


def _by_beacon(final: list[Verdict]) -> _Groups:
    """The beacons with most accepted ranges come first, so that bogus names are the ones cut short."""
    groups: _Groups = defaultdict(list)
    for verdict in final:
        groups[verdict.beacon].append(verdict)
    return dict(sorted(groups.items(), key=lambda item: (-len(_accepted(item[1])), -len(item[1]))))


def _foremost(groups: _Groups, most: int) -> list[tuple[str, list[Verdict]]]:
    """So many beacons in the order of their names, then the rest as one."""
    ranked = list(groups.items())
    most += len(ranked) == most + 1  # one is no crowd
    shown = sorted(ranked[:most], key=lambda item: (len(item[0]), item[0]))
    if rest := ranked[most:]:
        shown.append((f"{len(rest):,} other beacons", [verdict for _, group in rest for verdict in group]))
    return shown


def _accepted(final: Iterable[Verdict]) -> list[Verdict]:
    return [verdict for verdict in final if verdict.verdict is Outcome.ACCEPTED]


def _delay_s(verdict: Verdict) -> float:
    return max(verdict.decided_at - verdict.t, 0.0)


def _duration(seconds: float) -> str:
    unit, unit_s = range_plots.time_unit(seconds)
    return f"{seconds / unit_s:,.1f}".removesuffix(".0") + f" {unit}"


def _metres(value: float | None, decimals: int = 1) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:z.{decimals}f}"


def _share(count: float, total: float) -> str:
    return f"{count / total:.1%}" if total else "-"


def _headline(final: list[Verdict], solution: Solution) -> Html:
    accepted, residuals_m = _accepted(final), list(solution.residuals_m.values())
    return page.tiles(
        {
            "Ranges": len(final),
            f"Accepted ({_share(len(accepted), len(final))})" if final else "Accepted": len(accepted),
            "Retracted": sum(verdict.verdict is Outcome.RETRACTED for verdict in final),
            "Beacons placed": len({beacon.name for beacon in solution.beacons}),
            "Residual, RMS": f"{rms(residuals_m):.2f} m" if residuals_m else "-",
            "Delay, median": _duration(median(map(_delay_s, accepted))) if accepted else "-",
        }
    )


def _reckoned(solution: Solution) -> tuple[np.ndarray, str]:
    """Dead reckoning in the solution's frame, as x + iy, and a sentence on how it was brought there."""
    reckoned, solved = (each[:, 1] + 1j * each[:, 2] for each in (solution.dead_reckoning, solution.track))
    if not solution.is_placed:
        return reckoned, ""
    from_start = reckoned - reckoned[0]
    early = np.maximum.accumulate(abs(from_start)) <= abs(from_start).max() / 4
    turn = cmath.phase(np.vdot(from_start[early], solved[early] - solved[0]))
    sentence = " Dead reckoning is drawn from the solved track's start"
    if abs(turn) < _OTHER_AXES_RAD:
        return solved[0] + from_start, f"{sentence}."
    way = f"{abs(math.degrees(turn)):.0f} degrees {'anticlockwise' if turn > 0 else 'clockwise'}"
    return solved[0] + from_start * cmath.rect(1, turn), f"{sentence}, and turned {way} to set off with it."


def _map(log: Log, solution: Solution, groups: _Groups) -> Iterator[Html]:
    if not len(solution.track):
        yield page.paragraph("The log holds no usable pose.")
    else:
        reference, (reckoned, moved) = None, _reckoned(solution)
        if not solution.is_aided:
            caption = "No range could be used, so the track is dead reckoning alone."
        else:
            caption = "In the world's frame." if solution.is_placed else "In the frame of the first pose."
            caption += moved
            if solution.beacons and not solution.is_placed:
                caption += (
                    " A beacon's 95% ellipse includes how far the whole map may be turned about the start."
                )
            rows = np.array(log.truth.track if log.truth else []).reshape(-1, 3)
            if len(rows := rows[np.isfinite(rows).all(axis=1)]) > 1:
                solved = solution.positions_at(rows[:, 0])
                reference = aligned(rows[:, 1] + 1j * rows[:, 2], solved)
                off_m = rms(reference - solved)
                caption += (
                    f" The log's reference track, aligned to the solved one, is {off_m:.2f} m RMS off it."
                )
        if origin := solution.origin:
            ends = np.c_[origin.to_lat_lon(*solution.track[[0, -1], 1:3].T)]
            start, end = ("latitude {:.6f}, longitude {:.6f}".format(*each) for each in ends)
            caption += f" {origin_note(origin)}. The track runs from {start} to {end}."
        caption += "".join(f" {line.capitalize()}." for line in solution.estimates())
        yield page.figure(range_plots.draw_map(solution, reckoned, reference), caption)
    if groups:
        header = ["Beacon", "Ranges", "Accepted", "Rejected", "Retracted"]
        header += ["x (m)", "y (m)", "Sigma (m)", "Depth (m)", "Residual, RMS (m)"]
        header += ["Latitude", "Longitude"] if solution.origin else []
        yield page.table(header, [_beacon_row(*each, solution) for each in _foremost(groups, _MOST_ROWS)])


def _beacon_row(name: str, final: list[Verdict], solution: Solution) -> list[object]:
    outcomes = Counter(verdict.verdict for verdict in final)
    counts = [outcomes[each] for each in (Outcome.ACCEPTED, Outcome.REJECTED, Outcome.RETRACTED)]
    at = max((each for each in solution.beacons if each.name == name), key=lambda b: b.last_t, default=None)
    place = [_metres(each) for each in ((at.x, at.y, at.sigma_m, at.depth) if at else [None] * 4)]
    if at and at.depth is not None:
        place[-1] += f" ± {_metres(math.sqrt(at.covariance[2, 2]))}"
    residuals_m = [solution.residuals_m[each.id] for each in final if each.id in solution.residuals_m]
    spread = _metres(rms(residuals_m) if residuals_m else None, 2)
    row = [page.printable(name, _LONGEST_NAME), len(final), *counts, *place, spread]
    if solution.origin:
        row += [f"{each:.7f}" for each in solution.origin.to_lat_lon(at.x, at.y)] if at else ["-", "-"]
    return row


def _position(solution: Solution, live: IntegrityTally, clock: Clock) -> Iterator[Html]:
    if not (drawing := range_plots.draw_position(solution, live.looks, clock)):
        yield page.paragraph("There is no estimate of the position, and no depth.")
        return
    caption = "Each sigma is along the long axis of the error ellipse. The solved track uses the whole log."
    if total_s := sum(live.seconds.values()):
        ok, unchecked, conflict = (_share(live.seconds.get(each, 0), total_s) for each in Integrity)
        caption += (
            " The live sigma and the integrity are what the vehicle knew at the time. Independent sources "
            f"agreed on its position (ok) for {ok} of the dive, nothing could check it (unchecked) for "
            f"{unchecked}, and the sources disagreed (conflict) for {conflict}."
        )
    yield page.figure(drawing, caption)


def _ranges(groups: _Groups, clock: Clock) -> Iterator[Html]:
    if not groups:
        yield page.paragraph("The log holds no range.")
        return
    panels = [(f"Beacon {n}" if n in groups else n, group) for n, group in _foremost(groups, _MOST_PANELS)]
    drawing, undrawn = range_plots.draw_ranges(panels, clock)
    caption = "Every range, by its last verdict."
    if undrawn:
        caption += f" Not drawn, for a length or a time far off the scale: {undrawn:,}."
    yield page.figure(drawing, caption)


def _residuals(final: list[Verdict], solution: Solution, clock: Clock) -> Iterator[Html]:
    used = [verdict for verdict in final if verdict.id in solution.residuals_m]
    if not used:
        yield page.paragraph("No range went into the solution.")
        return
    points = {
        name: np.array([(verdict.t, solution.residuals_m[verdict.id]) for verdict in group])
        for name, group in _foremost(_by_beacon(used), len(range_plots.SERIES_COLOURS) - 1)
    }
    yield page.figure(
        range_plots.draw_residuals(points, clock),
        "Each accepted range less the solved distance. They should scatter evenly about zero: a trend points "
        "to a wrong sound speed, depth or lever arm.",
    )


def _reasons(verdicts: Sequence[Verdict], final: list[Verdict]) -> Iterator[Html]:
    if not final:
        yield page.paragraph("There was nothing to judge.")
        return
    counts = Counter((verdict.verdict, verdict.reason) for verdict in final)
    yield page.figure(range_plots.draw_reasons(counts), "The reason given with each range's last verdict.")
    waits = {verdict.id: verdict.reason for verdict in verdicts if verdict.verdict is Outcome.DEFERRED}
    if waits:
        totals = Counter(waits.values())
        kept = Counter(waits.get(verdict.id) for verdict in _accepted(final))
        rows = ([why, n, _share(n, len(final)), _share(kept[why], n)] for why, n in totals.most_common())
        yield page.table(["Deferred because", "Ranges", "Of all", "Accepted in the end"], rows)


def _delay(final: list[Verdict], clock: Clock) -> Iterator[Html]:
    points = np.array([(verdict.t, _delay_s(verdict)) for verdict in _accepted(final)])
    if not len(points):
        yield page.paragraph("No range was accepted.")
        return
    half, most, longest = map(_duration, np.quantile(points[:, 1], [0.5, 0.95, 1]))
    yield page.figure(
        range_plots.draw_delays(points, clock),
        f"From a range to its acceptance. Half came within {half}, 95% within {most}, all within {longest}.",
    )
