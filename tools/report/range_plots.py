"""The figures of the replay report. Call these inside `page.plotting()`."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gkcm.core.measurements import Integrity, Outcome, Position, Verdict
from gkcm.onboard.messages import Pose
from gkcm.tools.report.page import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, new_figure, printable
from gkcm.tools.solution.result import Beacon, Solution, widest_sigma

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SERIES_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, GREY)

_WIDTH_IN = 11.0
# In drawing order. The shapes tell them apart in a print without colour.
_VERDICT_STYLES = {
    Outcome.REJECTED: (RED, "x"),
    Outcome.DEFERRED: (GREY, "s"),
    Outcome.ACCEPTED: (BLUE, "o"),
    Outcome.RETRACTED: (INK, "D"),
}
_INTEGRITY_COLOURS = {Integrity.CONFLICT: RED, Integrity.UNCHECKED: GREY, Integrity.OK: GREEN}
_ELLIPSE_SIGMAS = math.sqrt(-2 * math.log(0.05))  # holds 95% in two dimensions
_MOST_LABELS = 32
_LONGEST_LABEL = 24
_LONGEST_RANGE_M = 1e6
_LEAST_SIGMA_M = 0.05  # on the plot


def time_unit(seconds: float) -> tuple[str, float]:
    """A unit that suits a span of time, and its length."""
    return ("s", 1.0) if seconds < 300 else ("min", 60.0) if seconds < 4 * 3600 else ("h", 3600.0)


class Clock(NamedTuple):
    """The time axis that all figures share."""

    first_t: float
    last_t: float

    @property
    def span_s(self) -> float:
        return self.last_t - self.first_t or 1.0

    def scale(self, times: np.ndarray) -> np.ndarray:
        return (times - self.first_t) / time_unit(self.span_s)[1]

    def label(self, axes: "Axes") -> None:
        unit, unit_s = time_unit(self.span_s)
        axes.set_xlim(-0.01 * self.span_s / unit_s, 1.01 * self.span_s / unit_s)
        axes.set_xlabel(f"time from the start ({unit})")


def _dots(axes: "Axes", x: np.ndarray, y: np.ndarray, colour: str, crowd: int, marker: str = "o") -> Any:
    size = float(np.interp(math.log10(max(crowd, 1)), [2, 4.5], [3.6, 1.0]))
    edge = size / 4 if marker == "x" else 0.0
    return axes.plot(x, y, marker, color=colour, markersize=size, markeredgewidth=edge)[0]


def _legend(drawing: "Figure", entries: Mapping[str, Any]) -> None:
    """Labels are set afterwards, as matplotlib hides one that begins with an underscore."""
    blanks = ["-"] * len(entries)
    legend = drawing.legend(entries.values(), blanks, loc="outside upper center", ncols=len(entries))
    for text, handle, label in zip(legend.get_texts(), legend.get_lines(), entries, strict=True):
        text.set_text(printable(label, _LONGEST_LABEL))
        handle.set(markersize=6, markeredgewidth=1.3)


def draw_map(solution: Solution, reckoned: np.ndarray, reference: np.ndarray | None = None) -> "Figure":
    """`reckoned` and `reference` are two other tracks, as x + iy in the solution's frame."""
    drawing = new_figure(_WIDTH_IN, 6.2)
    axes = drawing.subplots()
    track = solution.track
    entries = {"dead reckoning": axes.plot(reckoned.real, reckoned.imag, color=GREY, linewidth=1.0)[0]}
    if reference is not None:
        entries["reference"] = axes.plot(reference.real, reference.imag, color=GREEN, linewidth=1.0)[0]
    if solution.is_aided:
        entries["solved track"] = axes.plot(track[:, 1], track[:, 2], color=BLUE, linewidth=1.4)[0]
    entries["start"] = axes.plot(*track[0, 1:3], "o", color=INK, markerfacecolor="white")[0]
    entries["end"] = axes.plot(*track[-1, 1:3], "s", color=INK, markersize=5)[0]
    for beacon in solution.beacons:
        entries["beacon"] = _draw_beacon(axes, beacon, is_labelled=len(solution.beacons) <= _MOST_LABELS)
    axes.set(xlabel="x, east (m)", ylabel="y, north (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07)
    _legend(drawing, entries)
    return drawing


def _draw_beacon(axes: "Axes", beacon: Beacon, is_labelled: bool) -> Any:
    if np.isfinite(beacon.covariance).all():
        variances, directions = np.linalg.eigh(beacon.covariance[:2, :2])
        angles = np.linspace(0, math.tau, 49)
        x, y = _ELLIPSE_SIGMAS * directions * np.sqrt(np.abs(variances)) @ [np.cos(angles), np.sin(angles)]
        axes.fill(beacon.x + x, beacon.y + y, facecolor=(RED, 0.15), edgecolor=RED, linewidth=0.6)
    if is_labelled:
        label = printable(beacon.name, _LONGEST_LABEL)
        text = axes.annotate(label, (beacon.x, beacon.y), (7, 6), textcoords="offset points", weight="bold")
        text.set_in_layout(False)
    return axes.plot(beacon.x, beacon.y, "^", color=RED, markersize=7)[0]


def draw_position(solution: Solution, live: Sequence[Position | Pose], clock: Clock) -> "Figure | None":
    """A panel each for the sigma, the integrity and the depth, of those that there are."""
    heights_in = {
        "sigma": 2.0 * (bool(live) or solution.sigmas_m is not None),
        "integrity": 0.8 * bool(live),
        "depth": 1.4 * np.isfinite(solution.track[:, 4]).any(),
    }
    heights_in = {name: height for name, height in heights_in.items() if height}
    if not heights_in:
        return None
    drawing = new_figure(_WIDTH_IN, 0.7 + sum(heights_in.values()))
    column = drawing.subplots(
        len(heights_in), sharex=True, squeeze=False, height_ratios=[*heights_in.values()]
    )
    panels = dict(zip(heights_in, column[:, 0], strict=True))
    if axes := panels.get("sigma"):
        _legend(drawing, _draw_sigmas(axes, solution, live, clock))
    if axes := panels.get("integrity"):
        _draw_integrity(axes, live, clock)
    if axes := panels.get("depth"):
        axes.plot(clock.scale(solution.track[:, 0]), solution.track[:, 4], color=INK, linewidth=1.2)
        axes.set_ylabel("depth (m)")
        axes.invert_yaxis()
    clock.label(column[-1, 0])
    return drawing


def _draw_sigmas(
    axes: "Axes", solution: Solution, live: Sequence[Position | Pose], clock: Clock
) -> dict[str, Any]:
    from matplotlib.ticker import LogLocator, NullFormatter

    entries = {}
    if live:
        times = np.array([each.t for each in live])
        sigmas_m = widest_sigma(np.array([each.covariance for each in live]))
        sigmas_m[sigmas_m == 0] = np.nan  # the first pose is exact only in a frame of its own
        entries["live"] = axes.plot(clock.scale(times), sigmas_m, color=ORANGE, linewidth=1.2)[0]
    if solution.sigmas_m is not None:
        times = clock.scale(solution.track[:, 0])
        entries["solved track"] = axes.plot(times, solution.sigmas_m, color=BLUE, linewidth=1.4)[0]
    least_m, most_m = np.clip(sorted(axes.dataLim.intervaly), _LEAST_SIGMA_M, _LONGEST_RANGE_M)
    axes.set(ylim=(least_m / 1.6, most_m * 1.6), yscale="log", ylabel="sigma (m)")
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5) if most_m < 300 * least_m else (1,)))
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return entries


def _draw_integrity(axes: "Axes", live: Sequence[Position | Pose], clock: Clock) -> None:
    """Each has a row of its own. A bar has an edge, so that a moment's conflict shows in a day's log."""
    changes = [next(run) for _, run in itertools.groupby(live, key=lambda each: each.integrity)]
    edges = clock.scale(np.array([*(each.t for each in changes), clock.last_t]))
    spans = list(zip(changes, edges, np.diff(edges), strict=False))
    for row, (integrity, colour) in enumerate(_INTEGRITY_COLOURS.items()):
        bars = [(start, length) for each, start, length in spans if each.integrity is integrity]
        axes.broken_barh(bars, (row - 0.35, 0.7), color=colour, linewidth=0.6)
    axes.set_yticks(range(len(_INTEGRITY_COLOURS)), [each.value for each in _INTEGRITY_COLOURS])
    axes.set_ylim(-0.6, len(_INTEGRITY_COLOURS) - 0.4)


def draw_ranges(groups: Sequence[tuple[str, list[Verdict]]], clock: Clock) -> tuple["Figure", int]:
    """A panel for each title and its ranges, and how many ranges could not be drawn."""
    columns = 1 if len(groups) <= 3 else 2 if len(groups) <= 12 else 3
    rows = math.ceil(len(groups) / columns)
    drawing = new_figure(_WIDTH_IN, 0.7 + rows * (2.0 if columns == 3 else 2.3))
    entries: dict[Outcome, Any] = {}
    undrawn = 0
    for index, (title, final) in enumerate(groups):
        axes = drawing.add_subplot(rows, columns, index + 1)
        times, ranges_m = np.array([(verdict.t, verdict.range_m) for verdict in final]).T
        outcomes = np.array([verdict.verdict.value for verdict in final])
        is_accepted = outcomes == Outcome.ACCEPTED.value
        margin_s = 0.01 * clock.span_s
        shown = (clock.first_t - margin_s <= times) & (times <= clock.last_t + margin_s)
        shown &= (ranges_m >= 0) & (ranges_m <= _LONGEST_RANGE_M)
        if shown.any():  # a few wild ranges must not flatten the rest
            shown &= is_accepted | (ranges_m <= 3 * np.quantile(ranges_m[shown], 0.9, method="lower"))
        undrawn += int((~shown).sum())
        for outcome, (colour, marker) in _VERDICT_STYLES.items():
            if (chosen := shown & (outcomes == outcome.value)).any():
                x = clock.scale(times[chosen])
                entries[outcome] = _dots(axes, x, ranges_m[chosen], colour, columns * len(final), marker)
        axes.set_title(printable(title, 72 // columns), loc="left", fontsize=10, weight="bold")
        axes.set_title(f"{is_accepted.sum():,} of {len(final):,} accepted", loc="right", fontsize=9)
        clock.label(axes)
        if index < len(groups) - columns:
            axes.set_xlabel("")
        if index % columns == 0:
            axes.set_ylabel("range (m)")
    if entries:
        _legend(drawing, {outcome.value: entries[outcome] for outcome in Outcome if outcome in entries})
    return drawing, undrawn


def draw_residuals(points: Mapping[str, np.ndarray], clock: Clock) -> "Figure":
    """Rows of `points` are a time and a residual, by beacon."""
    drawing = new_figure(_WIDTH_IN, 3.2)
    axes, side = drawing.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    residuals_m = np.concatenate([each[:, 1] for each in points.values()])
    entries = {
        name: _dots(axes, clock.scale(each[:, 0]), each[:, 1], colour, len(residuals_m))
        for (name, each), colour in zip(points.items(), SERIES_COLOURS, strict=False)
    }
    reach_m = 1.05 * max(np.abs(residuals_m).max(), 0.01)
    side.hist(residuals_m, 41, range=(-reach_m, reach_m), orientation="horizontal", color=GREY)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set(ylabel="residual (m)", ylim=(-reach_m, reach_m))
    side.set_xlabel("ranges")
    side.locator_params("x", nbins=3, integer=True)
    clock.label(axes)
    _legend(drawing, entries)
    return drawing


def draw_reasons(counts: Counter[tuple[Outcome, str]]) -> "Figure":
    ranked = sorted(counts.most_common(), key=lambda item: list(Outcome).index(item[0][0]))
    drawing = new_figure(_WIDTH_IN, 0.15 + 0.3 * len(ranked))
    axes = drawing.subplots()
    colours = [_VERDICT_STYLES[outcome][0] for (outcome, _), _ in ranked]
    bars = axes.barh(range(len(ranked)), [count for _, count in ranked], 0.7, color=colours)
    axes.bar_label(bars, [f"{count:,} ({count / counts.total():.1%})" for _, count in ranked], padding=5)
    axes.set_yticks(range(len(ranked)), [printable(f"{kind}: {why}", 80) for (kind, why), _ in ranked])
    axes.set(xticks=[], xlim=(0, 1.2 * max(counts.values())), ylim=(len(ranked) - 0.5, -0.5))
    axes.tick_params(length=0)
    axes.spines["bottom"].set_visible(False)
    axes.grid(False)
    return drawing


def draw_delays(points: np.ndarray, clock: Clock) -> "Figure":
    """Rows of `points` are a range's time and the delay of its acceptance."""
    drawing = new_figure(_WIDTH_IN, 2.8)
    axes, side = drawing.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    unit, unit_s = time_unit(points[:, 1].max())
    delays = points[:, 1] / unit_s
    _dots(axes, clock.scale(points[:, 0]), delays, BLUE, len(points))
    shares = np.linspace(0, 1, 201)
    side.plot(100 * shares, np.quantile(delays, shares), color=BLUE)
    top = max(delays.max(), 1.0)
    axes.set(ylabel=f"delay ({unit})", ylim=(-0.04 * top, 1.04 * top))
    side.set(xlabel="accepted within it (%)", xlim=(0, 102))
    clock.label(axes)
    return drawing
