"""`gkcm replay`: a recorded log through the filter that runs on the vehicle."""

import argparse
import resource
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from tqdm import tqdm

from gkcm.core.errors import InputError
from gkcm.core.limits import FIX_SIGMA_M
from gkcm.core.measurements import Odometry, Range, Verdict
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.messages import encode
from gkcm.tools.commands.outputs import check_outputs, is_stdout
from gkcm.tools.logs import Input, Log, ReadOptions, read_log
from gkcm.tools.logs.earth import configured_origin, with_origin
from gkcm.tools.logs.integrity import IntegrityTally
from gkcm.tools.logs.log import listed
from gkcm.tools.logs.options import with_unlabelled
from gkcm.tools.logs.record_log import FilteredLog
from gkcm.tools.logs.text import printable, progress
from gkcm.tools.replay import satellite_track
from gkcm.tools.replay.flags import OUTPUTS, add_arguments, check_flags
from gkcm.tools.replay.summary import summarise
from gkcm.tools.replay.utc import NO_UTC, utc_offset_s

if TYPE_CHECKING:
    from gkcm.core.stream import RangeFilter
    from gkcm.tools.solution.guide import Guide
    from gkcm.tools.solution.result import Solution

__all__ = ["add_arguments", "filter_inputs", "run"]


class _Judged(NamedTuple):
    verdicts: list[Verdict]
    tally: IntegrityTally
    advice: list[str]


def run(args: argparse.Namespace) -> int:
    outputs = {f"--{name}": path for name in OUTPUTS if (path := getattr(args, name))}
    check_flags(args, list(outputs))
    check_outputs(outputs, [*args.log, args.config])
    # An output that goes to standard output has it to itself.
    said_to = sys.stderr if any(map(is_stdout, outputs.values())) else sys.stdout
    with redirect_stdout(said_to), suppress(MemoryError):  # leaving frees the log, which makes room to say so
        _replay(args, outputs)
        return 0
    raise InputError(
        f"out of memory with {args.log[0]}: replay holds the whole log, so split it or give it more memory"
    )


def _replay(args: argparse.Namespace, outputs: dict[str, Path]) -> None:
    if args.report:
        from gkcm.tools.report.page import require_matplotlib

        require_matplotlib()
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY and not args.publish:
        # Short of memory, LLVM aborts where Python raises an error, so it gets its share before the log.
        Config().make_filter()
    config = load_config(args.config)
    if args.unlabelled:
        config = with_unlabelled(config, args.unlabelled)
    options = ReadOptions(
        config=config,
        robot=args.robot,
        columns=args.column,
        topics=args.topic,
        msg_paths=args.msg,
        encoding=args.encoding,
        decimal={"point": ".", "comma": ","}.get(args.decimal),
        turnaround_s=args.turnaround,
        session=args.session,
        fixes=True,
        satellite_track=args.satellite_track,
        recorded_settings=args.config is None or args.publish,
    )
    log = read_log(*args.log, options=options)
    check_outputs(outputs, log.paths)  # a log can bring in files that were not named
    _describe(log)
    if args.publish:
        from gkcm.tools.replay.publish import publish

        if log.origin and not configured_origin(config):
            _say(["  the filter daemon knows this origin only if its [frame] gives lat and lon"])
        sent = publish(progress(log.inputs, "inputs"), config.bus, args.speed or 1.0)
        _say([f"sent {sent:,} messages to {config.bus.input}"])
        return

    is_solved = bool(outputs.keys() - {"--verdicts", "--poses"})
    if isinstance(log, FilteredLog):
        if (is_solved or args.poses) and len(log.sessions) > 1:
            raise InputError(
                f"a solution is for one session: pick one with --session ({listed(log.sessions)})"
            )
        config = log.config
    else:
        config = with_origin(config, log.origin)
    sigma_m = (args.satellite_sigma or FIX_SIGMA_M) if args.satellite_track else None
    if sigma_m:
        config, said = satellite_track.configured(config, sigma_m), len(log.notes)
        log = satellite_track.with_fixes(log, config, sigma_m)
        _say(f"  {note}" for note in log.notes[said:])
    guide = None
    if is_solved:
        from gkcm.tools.solution.guide import Guide

        guide = Guide(config, sigma_m)
    judged = _judge(args, log, config, guide, sigma_m)
    if guide:
        _export(args, log, judged, _solve(guide, log, judged.verdicts))


def _judge(
    args: argparse.Namespace, log: Log, config: Config, guide: "Guide | None", satellite_sigma_m: float | None
) -> _Judged:
    """A record comes with its verdicts, and goes through a filter again only for that one's estimates."""
    tally = IntegrityTally()
    if guide or args.poses or not isinstance(log, FilteredLog):
        from gkcm.core.stream import compile_kernels
        from gkcm.tools.replay.poses import PoseWriter

        compile_kernels()  # now, or the bar would take the compiling for the pace of the work
        range_filter, writer = guide or config.make_filter(), None
        if isinstance(log, FilteredLog) and log.start_lost:
            range_filter.lose_start()

        def after_pose(pose: Odometry) -> None:
            tally.add(pose.t, range_filter.position)
            if writer:
                writer.add(pose, range_filter.position())

        with ExitStack() as stack:
            if args.poses:
                file = stack.enter_context(_writing("--poses", args.poses))
                writer = PoseWriter(file, config, utc_offset_s(log, args.start_utc), satellite_sigma_m)
            inputs = progress(log.inputs, "inputs")
            published = verdicts = list(filter_inputs(inputs, range_filter, after_pose))
        status = range_filter.status()
    if isinstance(log, FilteredLog):
        published, verdicts, status, tally = log.published, log.verdicts, log.status, log.integrity
    if args.verdicts:
        with _writing("--verdicts", args.verdicts) as file:
            file.writelines(encode(verdict) + b"\n" for verdict in published)
    deepest_m = max((pose.depth for pose in log.odometry if pose.depth is not None), default=None)
    advice = config.advice_on_cast({"the vehicle": deepest_m})
    _say(["", *summarise(verdicts, status, tally.seconds, advice)])
    return _Judged(verdicts, tally, [*status.advice, *advice])


def _solve(guide: "Guide", log: Log, verdicts: list[Verdict]) -> "Solution":
    from gkcm.tools.solution.solve import accepted_ranges, solve

    # Nobody knows beforehand how many passes it will take, so they are counted and no end is foretold.
    shown = "solving: {n} passes over the log in {elapsed}"
    pause_s = 0.2 if sys.stderr.isatty() else 2.0
    with tqdm(bar_format=shown, delay=2.0, mininterval=pause_s, leave=False, file=sys.stderr) as bar:
        return solve(guide, accepted_ranges(log.ranges, verdicts), log.ranges, bar.update)


def filter_inputs(
    inputs: Iterable[Input], range_filter: "RangeFilter", after_pose: Callable[[Odometry], None] | None = None
) -> Iterator[Verdict]:
    """Every verdict in the order decided, with those that the end of the input settles."""
    for measurement, id in inputs:
        if isinstance(measurement, Odometry):
            yield from range_filter.add_odometry(measurement)
            if after_pose:
                after_pose(measurement)
        elif isinstance(measurement, Range):
            yield from range_filter.add_range(measurement, id)
        else:
            yield from range_filter.add_fix(measurement)
    yield from range_filter.finish()


@contextmanager
def _writing(flag: str, path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("wb") as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:  # a full disk's error names no file
        raise InputError(f"cannot write {flag} {path}: {error.strerror}") from None


def _describe(log: Log) -> None:
    counts = f"{len(log.odometry):,} poses, {len(log.ranges):,} ranges"
    counts += f", {len(log.fixes):,} fixes" if log.fixes else ""
    _say([f"{log.name}: {log.format}, {counts}", *(f"  {note}" for note in log.notes)])


def _say(lines: Iterable[str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _export(args: argparse.Namespace, log: Log, judged: _Judged, solution: "Solution") -> None:
    from gkcm.tools.solution import export

    solution.utc_offset_s = utc_offset_s(log, args.start_utc)
    _say(["", *solution.summary()])
    if (args.navigation or args.geojson) and solution.utc_offset_s is None:
        _say([NO_UTC])
    if args.navigation and solution.origin is None:
        _say([f"--navigation has no lat or lon: {export.NOT_ON_EARTH}"])
    for path, write in (
        (args.tum, export.write_tum),
        (args.track, export.write_track_csv),
        (args.navigation, export.write_navigation_csv),
        (args.beacons, export.write_beacons_csv),
        (args.survey, export.write_survey),
    ):
        if path:
            write(path, solution)
    if args.report:
        from gkcm.tools.report.ranges import write_report

        verdicts, tally, advice = judged
        write_report(args.report, log, verdicts, solution, tally, advice, name=args.log[0].name)
    if args.geojson:  # last, as it alone may be refused
        export.write_geojson(args.geojson, solution)
