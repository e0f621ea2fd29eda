"""The table that ends a replay: what became of each beacon's ranges, the integrity and the advice."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from gkcm.core.measurements import BeaconStatus, FilterStatus, Integrity, Outcome, Verdict
from gkcm.tools.logs.log import counted
from gkcm.tools.logs.text import printable

_MOST_ROWS = 40
_LONGEST_NAME = 40


def summarise(
    verdicts: Iterable[Verdict],
    status: FilterStatus,
    seconds: Mapping[Integrity, float],
    advice: Iterable[str],
) -> list[str]:
    """`seconds` are those spent with each integrity. `advice` is added to the filter's own."""
    final = list({verdict.id: verdict for verdict in verdicts}.values())
    by_beacon = defaultdict(list)
    for verdict in final:
        by_beacon[verdict.beacon].append(verdict)
    names = sorted(by_beacon, key=lambda name: -len(by_beacon[name]))
    rows = [["beacon", "ranges", "accepted", "rejected", "retracted", "sigma_m", "x", "y", "state"]]
    for name in sorted(names[:_MOST_ROWS], key=lambda name: (len(name), name)):
        shown = printable(name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}...")
        rows.append([shown, *_counts(by_beacon[name]), *_estimate(status.beacons.get(name))])
    if rest := [verdict for name in names[_MOST_ROWS:] for verdict in by_beacon[name]]:
        rows.append([f"({len(names) - _MOST_ROWS:,} more)", *_counts(rest), *_estimate(None)])
    rows.append(["total", *_counts(final), "", "", "", ""])

    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]]).rstrip()
        for row in rows
    ]
    for outcome in (Outcome.REJECTED, Outcome.RETRACTED, Outcome.DEFERRED):
        reasons = Counter(verdict.reason for verdict in final if verdict.verdict == outcome)
        lines += counted(outcome.value, Counter(dict(reasons.most_common())))
    lines += counted("events", Counter(status.counts))
    if total_s := sum(seconds.values()):
        shares = ", ".join(f"{each.value} {seconds.get(each, 0) / total_s:.1%}" for each in Integrity)
        lines.append(f"integrity of the live position, as a share of the time: {shares}")
    return lines + [f"advice: {sentence}" for sentence in dict.fromkeys([*status.advice, *advice])]


def _counts(final: list[Verdict]) -> list[str]:
    outcomes = Counter(verdict.verdict for verdict in final)
    shown = (Outcome.ACCEPTED, Outcome.REJECTED, Outcome.RETRACTED)
    return [str(len(final)), *(str(outcomes[outcome]) for outcome in shown)]


def _estimate(beacon: BeaconStatus | None) -> list[str]:
    if beacon is None:
        return ["-", "-", "-", ""]
    state = beacon.state.value + (", or at its mirror image" if beacon.mirrored else "")
    if beacon.survey_error_m is not None:
        state += f", {beacon.survey_error_m:.0f} m from its survey"
    numbers = ((beacon.sigma_m, 2), (beacon.x, 1), (beacon.y, 1))
    return [*("-" if value is None else f"{value:.{decimals}f}" for value, decimals in numbers), state]
