"""MOOS .alog files: each line is a time since LOGSTART, a variable, its source and a value."""

import math
import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.onboard.bridges.moos.reports import BURST_S, is_on_clock, read_range_report
from gkcm.tools.logs.earth import choose_origin, origin_note, place_poses
from gkcm.tools.logs.log import Log, counted, in_time_order, listed, pick_robot
from gkcm.tools.logs.node_reports import NODE_REPORT, NodeReport, read_node_report
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.text import Text, number, quoted
from gkcm.tools.logs.units import Choice, converter

_NAV = (
    Choice("x", "NAV_X", None),
    Choice("y", "NAV_Y", None),
    Choice("yaw", "NAV_HEADING", "compass"),
    Choice("depth", "NAV_DEPTH", None),
)
_FIX_PAIRS = (("fix_lat", "fix_lon"), ("fix_x", "fix_y"))
_ROLES = ("x", "y", "yaw", "depth", *_FIX_PAIRS[0], *_FIX_PAIRS[1], "range")
_REPORT = re.compile(r"[BC]RS_RANGE_REPORT(?!_GT(?:_|$))(?:_(.+))?")  # the _GT forms are the truth
_ENTRY = re.compile(r"-?\d+\.\d+\s+[A-Z][A-Z0-9_]*\s+[A-Za-z]\S*(\s.*)?")


class _Report(NamedTuple):
    variable: str
    robot: str
    stamp: float
    range: Range


def is_alog(text: Text) -> bool:
    top = [content for _, content in islice(text.numbered(), 12)]
    if any(re.match(r"%%\s*(LOGSTART|LOG FILE:)", content) for content in top):
        return True
    return all(_ENTRY.fullmatch(content) for content in top[:5])


def read_alog(text: Text, choices: Sequence[Choice], options: ReadOptions) -> Log:
    reader = _Reader(text, choices, options)
    for line, content in text.numbered():
        try:
            reader.read(line, content)
        except ValueError as cause:
            text.refuse(line, cause)
    return reader.log()


class _Reader:
    def __init__(self, text: Text, choices: Sequence[Choice], options: ReadOptions) -> None:
        self._text, self._options = text, options
        roles = {choice.role for choice in choices}
        if wrong := {role for role in roles if role.partition(".")[0] not in _ROLES}:
            raise InputError(f"--column {min(wrong)}: an .alog takes only {', '.join(_ROLES)} and range.NAME")
        for pair in (set(each) for each in _FIX_PAIRS if len(roles & set(each)) == 1):
            raise InputError(f"--column {min(pair & roles)} needs --column {min(pair - roles)}")
        self._roles = roles
        self._simulated = not any(role.startswith("range") for role in roles)
        self._chosen = {choice.header for choice in choices if choice.header}
        self._nav_yaw = "yaw" not in roles
        # MOOS-IvP's simulators give horizontal ranges, which a depth would only distort.
        unwanted = roles | ({"depth"} if self._simulated else set())
        every = [*(each for each in _NAV if each.role not in unwanted), *choices]
        self._choices = {choice.header: choice for choice in every if choice.header}
        self._convert = {
            name: converter(each.role, each.unit, options) for name, each in self._choices.items()
        }
        self._no_yaw = Choice("yaw", None, None) in choices
        self._start_s: float | None = None
        self._marked = False
        self._parts: list[tuple[float, str, float]] = []
        self._fix_parts: list[tuple[float, str, float]] = []
        self._reports: list[_Report] = []
        self._node_lines: list[
            tuple[int, float, str, str]
        ] = []  # each a line, a time, a variable and a value
        self._recent: dict[str, deque[str]] = defaultdict(lambda: deque(maxlen=20))
        self._unused: Counter[str] = Counter()
        self._passed: Counter[str] = Counter()

    def read(self, line: int, content: str) -> None:
        if content.startswith("%"):
            if found := re.match(r"%%\s*LOGSTART\s+(\S+)", content):
                start_s = number(found[1], "LOGSTART")
                if self._start_s not in (None, start_s):
                    raise ValueError("a second log starts here, on its own clock: split the file")
                self._start_s = start_s
            self._marked |= "DATATYPE MARKING ON" in content
            return
        time, variable, _, value = (*content.split(None, 3), "", "", "")[:4]
        if not re.fullmatch(r"-?\d+(\.\d*)?", time) or not variable:
            if self._text.may_be_cut(line) or re.search(r"\bNAV_[XY]\s|_RANGE_REPORT", content):
                raise ValueError(f"expected a time, a variable, a source and a value, not {quoted(content)}")
            # MOOS does not escape the line ends in a text.
            self._passed["lines with no time, taken as more of the text above"] += 1
            return
        t = float(time)
        if self._marked and value[:2] in ("D:", "S:"):
            value = value[2:]
        report = _REPORT.fullmatch(variable) if self._simulated else None
        choice = self._choices.get(variable)
        if not (report or choice or (variable == "NAV_YAW" and self._nav_yaw)):
            if NODE_REPORT.fullmatch(variable):
                self._node_lines.append((line, t, variable, value))
            elif self._text.may_be_cut(line):
                self._text.check_last_value(line, "", ())
            self._unused[variable] += 1
            return
        if self._text.may_be_cut(line):
            above = self._recent[variable]
            if above and value.count("=") < min(each.count("=") for each in above):
                raise ValueError("the report has fewer fields than those above it")
            self._text.check_last_value(line, value, above)
        self._recent[variable].append(value)
        if report or (choice and choice.role == "range"):
            self._read_report(t, variable, value, (report[1] or "") if report else "")
        elif choice and choice.role.startswith("range."):
            range_m = self._convert[variable](number(value, variable, finite=False))
            self._reports.append(_Report(variable, "", t, Range(t, choice.role.partition(".")[2], range_m)))
        elif not math.isfinite(part := number(value, variable, finite=False)):
            self._passed["pose values that are not finite"] += 1
        elif choice:
            parts = self._fix_parts if choice.role.startswith("fix_") else self._parts
            parts.append((t, choice.role, self._convert[variable](part)))
        else:  # NAV_YAW is the negative of the heading, so it runs anticlockwise from north
            self._parts.append((t, "nav_yaw", math.remainder(part + math.pi / 2, math.tau)))

    def _read_report(self, t: float, variable: str, value: str, robot: str) -> None:
        report = read_range_report(variable, value, needs_beacon=not self._options.config.filter.unlabelled)
        unit = self._choices[variable].unit if variable in self._choices else None
        range_m = converter(f"range.{report.beacon}", unit, self._options)(report.range)
        heard = Range(self._own_time(t, report.time), report.beacon, range_m)
        stamp = t if report.time is None else report.time
        self._reports.append(_Report(variable, report.robot or robot.lower(), stamp, heard))

    def _own_time(self, t: float, stamp: float | None) -> float:
        """When a report says that it was made, if that is on the clock of its line, whose time is `t`."""
        if stamp is None:
            return t
        own_t = stamp - (self._start_s or 0.0)
        if is_on_clock(own_t, t):
            return round(own_t, 6)
        self._passed["reports' own times, which are on another clock"] += 1
        return t

    def log(self) -> Log:
        name = self._text.name
        seen = listed(self._unused) or "nothing else"
        for variable in sorted(self._chosen - self._recent.keys()):
            raise InputError(f"{name} has no variable {quoted(variable)}; it holds {seen}")
        if not self._reports:
            raise InputError(
                f"{name} has no BRS_RANGE_REPORT or CRS_RANGE_REPORT: name the variable with --column "
                f"range=VARIABLE or range.BEACON=VARIABLE. It holds {seen}"
            )
        robots = sorted({report.robot for report in self._reports} - {""})
        wanted = self._options.robot and self._options.robot.lower()
        odometry, origin = list(self._poses()), None
        is_reported = not odometry and self._node_lines and not self._roles & {"x", "y", "yaw"}
        robot = "" if is_reported and not robots else pick_robot(name, robots, wanted)
        if is_reported:
            odometry, origin = self._reported_poses(robot or wanted)
        if not odometry:
            raise InputError(
                f"{name} has no pose, which takes NAV_X, NAV_Y and NAV_HEADING or NAV_YAW, or a NODE_REPORT "
                f"with X, Y and HDG: name other variables as in --column x=VARIABLE. It holds {seen}"
            )
        first_form: dict[tuple[str, str, float, str], str] = {}
        distinct = []
        for report in self._reports:  # one ping may be logged both with and without the vehicle's name
            ping = report.robot, report.range.beacon, report.stamp, repr(report.range.range_m)
            if first_form.setdefault(ping, report.variable) == report.variable:
                distinct.append(report)
        ranges = {id: report.range for id, report in enumerate(distinct) if report.robot in ("", robot)}
        self._passed["second copies of a report"] = len(self._reports) - len(distinct)
        self._passed["other robots' ranges"] = len(distinct) - len(ranges)
        inputs = in_time_order(odometry, ranges, self._fixes())
        notes = self._text.notes + counted("passed over", self._passed)
        if any(report.variable.startswith("CRS_") for report in distinct):
            notes.append("a CRS_RANGE_REPORT holds no position, so its target is taken for a fixed beacon")
        notes += counted("unused variables", self._unused)
        return Log(name, "MOOS .alog", inputs, notes=notes, origin=origin, utc_offset_s=self._start_s)

    def _reported_poses(self, wanted: str | None) -> tuple[list[Odometry], Origin | None]:
        """Those of the vehicle that is wanted, or else of the one whose log this is."""
        name = self._text.name
        by_robot: dict[str, list[NodeReport]] = defaultdict(list)
        local = set()
        for line, t, variable, value in self._node_lines:
            self._unused[variable] -= 1
            try:
                if self._text.may_be_cut(line):
                    raise ValueError("the report may lack fields")
                report = read_node_report(t, value)
                pose = report.pose and replace(report.pose, t=self._own_time(t, report.time))
            except ValueError as cause:
                self._text.refuse(line, cause)
                continue
            by_robot[report.robot].append(report._replace(pose=pose))
            local |= {report.robot} if variable == "NODE_REPORT_LOCAL" else set()
        reports = by_robot[pick_robot(name, sorted(by_robot if wanted else local or by_robot), wanted)]
        is_in_degrees = all(each.is_in_degrees for each in reports if each.pose)
        poses = [each.pose for each in reports if each.pose and each.is_in_degrees == is_in_degrees]
        self._passed["incomplete poses"] += len(reports) - len(poses)
        self._passed["other robots' poses"] = sum(map(len, by_robot.values())) - len(reports)
        self._text.notes.append("the poses are from NODE_REPORT")
        if self._simulated or "depth" in self._roles:
            poses = [replace(pose, depth=None) for pose in poses]
        if not (poses and is_in_degrees):
            return poses, None
        origin = choose_origin(name, self._options.config, lat=poses[0].y, lon=poses[0].x)
        self._text.notes.append(origin_note(origin))
        return place_poses(poses, origin), origin

    def _fixes(self) -> Iterator[Fix]:
        """One for each burst that posts both coordinates."""
        latest: dict[str, tuple[float, float]] = {}
        for t, role, value in sorted(self._fix_parts):
            latest[role] = t, value
            pair = next(each for each in _FIX_PAIRS if role in each)
            if all(each in latest and t - latest[each][0] <= BURST_S for each in pair):
                first, second = (latest.pop(each)[1] for each in pair)
                if "fix_x" in pair:
                    yield Fix(t, x=first, y=second)
                elif abs(first) <= 90 and abs(second) <= 360 and (first or second):
                    yield Fix(t, first, second)
                else:
                    self._passed["fixes at latitude and longitude 0, or off the globe"] += 1

    def _poses(self) -> Iterator[Odometry]:
        """One for each burst that posts x or y. What the burst leaves out keeps its last value."""
        parts = sorted(self._parts, key=lambda part: part[0])
        latest = {"yaw": 0.0} if self._no_yaw else {}
        moved: dict[str, float] = {}
        start_t = math.nan
        posted: set[str] = set()
        usual = {"x", "y"}
        for index, (t, role, value) in enumerate(parts):
            start_t = t if math.isnan(start_t) else start_t
            latest[role] = value
            posted.add(role)
            if role in ("x", "y"):
                moved[role] = t
            if following := parts[index + 1 : index + 2]:
                next_t, next_role, _ = following[0]
                if next_t == t or (next_t - start_t <= BURST_S and next_role not in moved):
                    continue
            yaw = latest.get("yaw", latest.get("nav_yaw"))
            whole = moved and (following or posted >= usual)  # the file may stop within a burst
            if whole and yaw is not None and "x" in latest and "y" in latest:
                yield Odometry(max(moved.values()), latest["x"], latest["y"], yaw, latest.get("depth"))
                usual = posted | {"x", "y"}
            elif moved:
                self._passed["incomplete poses"] += 1
            moved, posted, start_t = {}, set(), math.nan
