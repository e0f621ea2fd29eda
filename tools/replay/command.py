"""`gkcm replay`: a recorded log through the filter that runs on the vehicle."""

import argparse
import codecs
import math
import resource
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Literal

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range, Verdict
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.messages import encode
from gkcm.tools.commands.outputs import check_outputs, is_stdout
from gkcm.tools.logs import Input, Log, ReadOptions, read_log
from gkcm.tools.logs.earth import configured_origin, with_origin
from gkcm.tools.logs.log import listed
from gkcm.tools.logs.options import with_satellite_track, with_unlabelled
from gkcm.tools.logs.record_log import FilteredLog
from gkcm.tools.logs.text import printable, progress
from gkcm.tools.replay.summary import summarise

if TYPE_CHECKING:
    from gkcm.core.stream import RangeFilter
    from gkcm.tools.solution.result import Solution

_OUTPUTS = {
    "verdicts": ("OUT.jsonl", "every verdict, as JSON lines in the order decided"),
    "report": ("OUT.html", "a self-contained HTML report"),
    "tum": ("OUT.tum", "the solved track, in TUM format"),
    "track": ("OUT.csv", "the solved track, as CSV"),
    "beacons": ("OUT.csv", "the solved beacons, as CSV"),
    "geojson": ("OUT.geojson", "the solved track and beacons, for a chart"),
    "survey": ("OUT.toml", "the solved beacons, as [beacons] tables for the next dive"),
    "poses": ("OUT.jsonl", "the poses that the navigator would have published"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", nargs="+", type=Path, metavar="LOG", help="the log: one file, or those that make it up")
    add("--config", type=Path, metavar="FILE", help="the configuration (default: every key's default)")
    add("--unlabelled", type=_beacon_count, metavar="N", help="ignore beacon names and find N, or `auto`")

    add = parser.add_argument_group("outputs").add_argument
    for name, (metavar, what) in _OUTPUTS.items():
        add(f"--{name}", type=Path, metavar=metavar, help=what)

    add = parser.add_argument_group("what a log may not say itself").add_argument
    add("--robot", metavar="NAME", help="the robot to filter, in a log of several")
    add("--session", metavar="NAME", help="the run of the filter, in records of several")
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=[FILE#]HEADER[:UNIT]",
        help="what a column holds, as in yaw=Hdg:compass, lat=GPS_1 or range.north=TT1:two-way-ms",
    )
    add(
        "--topic",
        action="append",
        default=[],
        metavar="ROLE=TOPIC",
        help="a bag's topic for odometry, range, range.BEACON, fix or truth",
    )
    add("--msg", action="append", default=[], metavar="PATH", help="the .msg files that a bag does not hold")
    add(
        "--satellite-track",
        action="store_true",
        help="the poses are a satellite receiver's, and do not drift",
    )
    add("--turnaround", type=_seconds, default=0.0, metavar="S", help="taken off two-way travel times")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1,234 could be either")
    add("--encoding", type=_encoding, metavar="NAME", help="the code page (default: UTF-8, else cp1252)")

    add = parser.add_argument_group("on the bus").add_argument
    add("--publish", action="store_true", help="send the log to a running `gkcm filter` instead")
    add("--speed", type=_speed, metavar="X", help="times real time, or `max` (default: 1)")


def _beacon_count(text: str) -> int | Literal["auto"]:
    if text == "auto":
        return "auto"
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"takes a number of beacons from 1 up, or auto, not {text!r}")
    return int(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _seconds(text: str) -> float:
    if not 0 <= _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"takes seconds from 0 up, not {text!r}")
    return float(text)


def _speed(text: str) -> float:
    if text != "max" and not _number(text) > 0:
        raise argparse.ArgumentTypeError(f"takes a number above 0, or max, not {text!r}")
    return math.inf if text == "max" else float(text)


def _encoding(name: str) -> str:
    try:
        "".encode(name)  # refuses the codecs that are not for text
        return codecs.lookup(name).name
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(
            f"{name!r} is no encoding; try cp1252, cp1251 or shift_jis"
        ) from None


def run(args: argparse.Namespace) -> int:
    outputs = {f"--{name}": path for name in _OUTPUTS if (path := getattr(args, name))}
    _check_flags(args, list(outputs))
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
    if args.satellite_track:
        config = with_satellite_track(config)
    verdicts, solution = _filter_and_solve(args, log, config, is_solved)
    if solution:
        _export(args, log, verdicts, solution)


def _filter_and_solve(
    args: argparse.Namespace, log: Log, config: Config, is_solved: bool
) -> tuple[list[Verdict], "Solution | None"]:
    """A record comes with its verdicts, and goes through a filter again only for that one's estimates."""
    guide = None
    if is_solved:
        from gkcm.tools.solution.guide import Guide
        from gkcm.tools.solution.solve import accepted_ranges, solve

        guide = Guide(config)
    if guide or args.poses or not isinstance(log, FilteredLog):
        range_filter = guide or config.make_filter()
        if isinstance(log, FilteredLog) and log.start_lost:
            range_filter.lose_start()
        published = verdicts = _filter(log, range_filter, config, args.poses)
        status = range_filter.status()
    if isinstance(log, FilteredLog):
        published, verdicts, status = log.published, log.verdicts, log.status
    if args.verdicts:
        with _writing("--verdicts", args.verdicts) as file:
            file.writelines(encode(verdict) + b"\n" for verdict in published)
    _say(["", *summarise(verdicts, status)])
    return verdicts, solve(guide, accepted_ranges(log.ranges, verdicts)) if guide else None


def _filter(log: Log, range_filter: "RangeFilter", config: Config, poses: Path | None) -> list[Verdict]:
    inputs = progress(log.inputs, "inputs")
    if poses is None:
        return list(filter_inputs(inputs, range_filter))
    from gkcm.tools.replay.poses import PoseWriter

    with _writing("--poses", poses) as file:
        return list(filter_inputs(inputs, range_filter, PoseWriter(file, range_filter, config)))


def _check_flags(args: argparse.Namespace, outputs: list[str]) -> None:
    if args.speed and not args.publish:
        raise InputError("--speed goes with --publish; without it a replay runs as fast as it can")
    flags = outputs + ["--unlabelled"] * bool(args.unlabelled) + ["--satellite-track"] * args.satellite_track
    if args.publish and flags:
        raise InputError(f"{flags[0]} cannot go with --publish, which leaves the filtering to the daemon")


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


def _export(args: argparse.Namespace, log: Log, verdicts: list[Verdict], solution: "Solution") -> None:
    from gkcm.tools.solution import export

    _say(["", *solution.summary()])
    for path, write in (
        (args.tum, export.write_tum),
        (args.track, export.write_track_csv),
        (args.beacons, export.write_beacons_csv),
        (args.survey, export.write_survey),
    ):
        if path:
            write(path, solution)
    if args.report:
        from gkcm.tools.report.ranges import write_report

        write_report(args.report, log, verdicts, solution, name=args.log[0].name)
    if args.geojson:  # last, as it alone may be refused
        export.write_geojson(args.geojson, solution)
