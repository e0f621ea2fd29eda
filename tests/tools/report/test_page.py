import base64
import math
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from gkcm.core.measurements import Integrity, Odometry, Outcome, Position, Range, Verdict
from gkcm.tools.cli import main
from gkcm.tools.logs import Input, Log
from gkcm.tools.logs.integrity import IntegrityTally
from gkcm.tools.report import range_plots
from gkcm.tools.report import ranges as ranges_module
from gkcm.tools.report.ranges import write_report
from gkcm.tools.simulation.dive import Dive, csv_log
from gkcm.tools.solution.result import Beacon, Solution
from support.navigation import solved_log

TAGS = {"html", "head", "meta", "title", "style", "body", "header", "main", "section", "h1", "h2", "p", "div"}
TAGS |= {
    "dl",
    "dt",
    "dd",
    "figure",
    "figcaption",
    "img",
    "table",
    "thead",
    "tbody",
    "tr",
    "th",
    "td",
    "ul",
    "li",
}


class Page(HTMLParser):
    """A report's words, and those of each of its figures. It must have nothing to run or fetch."""

    def __init__(self, path):
        super().__init__()
        self.words, self.figures = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        assert tag in TAGS
        assert dict(attributes).keys() <= {
            "lang",
            "charset",
            "http-equiv",
            "content",
            "name",
            "class",
            "alt",
            "src",
        }
        if source := dict(attributes).get("src"):
            assert source.startswith("data:image/svg+xml;base64,")
            svg = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
            self.figures.append([each.text for each in svg.findall(".//{*}text")])

    def handle_data(self, data):
        self.words.append(data)

    def after(self, word, count=1):
        index = self.words.index(word) + 1
        return self.words[index : index + count]


def verdicts_on(ranges, outcome):
    return [Verdict(i, i, r.t, r.beacon, r.range_m, outcome, "why", r.t) for i, r in enumerate(ranges)]


def report(tmp_path, poses, ranges, outcome, solution=None, name="log", live=None):
    inputs = [*map(Input, poses), *(Input(each, id) for id, each in enumerate(ranges))]
    log, verdicts = Log(name, "CSV", inputs, notes=[name]), verdicts_on(ranges, outcome)
    write_report(
        tmp_path / "r.html", log, verdicts, solution or solved_log(log), live or IntegrityTally(), name=name
    )
    return Page(tmp_path / "r.html")


def line(count):
    return [Odometry(t, t, 0, 0) for t in range(count)]


def test_replay_writes_every_output_and_they_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dive = Dive(0)
    (tmp_path / "dive.csv").write_text(csv_log(dive))
    flags = "--report r.html --tum t.tum --track t.csv --beacons b.csv --verdicts v.jsonl"
    assert main(["replay", "dive.csv", *flags.split()]) == 0
    page, beacons = Page(tmp_path / "r.html"), np.loadtxt("b.csv", delimiter=",", skiprows=1)
    assert len(np.loadtxt("t.tum")) == len(np.loadtxt("t.csv", delimiter=",", skiprows=1)) == len(dive.poses)
    assert {"Map", "Position", "Ranges", "Residuals", "Reasons", "Delay"} <= set(page.words) and len(
        page.figures
    ) == 6
    assert {"dead reckoning", "solved track", "2", "3", "4"} <= set(page.figures[0])
    assert {"live", "solved track", "sigma (m)", "conflict", "depth (m)"} <= set(page.figures[1])
    assert {"accepted", "rejected", "Beacon 2", "Beacon 3", "Beacon 4"} <= set(page.figures[2])
    accepted = (tmp_path / "v.jsonl").read_text().count('"verdict":"accepted"')
    assert page.after("Ranges", 3)[2] == str(accepted) and beacons[:, 8].sum() == accepted
    assert f"{beacons[0, 1]:.1f}" in page.words


@pytest.fixture
def drawn(monkeypatch):
    """The figures of the report, as matplotlib has them."""
    figures, make = [], range_plots.new_figure
    monkeypatch.setattr(range_plots, "new_figure", lambda *size: figures.append(make(*size)) or figures[-1])
    return figures


@pytest.mark.parametrize(("turn", "said"), [(1, "start."), (1j, "turned 91 degrees anticlockwise")])
def test_dead_reckoning_is_drawn_in_the_solved_tracks_frame(tmp_path, drawn, turn, said):
    t = np.arange(101.0)  # the truth curves away from a straight line, by a degree in its first quarter
    solved = 300 - 200j + turn * (t + 0.001j * t**2)
    track, reckoned = (np.c_[t, each.real, each.imag, 0 * t, 0 * t] for each in (solved, 7 + t + 0j))
    page = report(tmp_path, [], [], Outcome.ACCEPTED, Solution(track, reckoned, fixes=9, is_placed=True))
    reckoned_line, solved_line = (line.get_xydata() for line in drawn[0].axes[0].lines[:2])
    assert reckoned_line[0] == pytest.approx((300, -200)) and any(said in word for word in page.words)
    assert math.dist(reckoned_line[-1], solved_line[-1]) == pytest.approx(10, abs=2.5)


def test_the_sigma_the_integrity_and_the_depth_are_drawn_against_time(tmp_path, drawn):
    live, covariance = IntegrityTally(), [[5, 4, 0], [4, 5, 0], [0, 0, 1]]  # a variance of 9 on its long axis
    for t in range(101):
        integrity = Integrity.CONFLICT if 60 <= t < 70 else Integrity.OK
        live.add(t, lambda: Position(t, 0, 0, 0, 0, covariance, t, 0, 0, 0, None, integrity))  # noqa: B023
    page = report(
        tmp_path, [Odometry(t, t, 0, 0, t / 2) for t in range(101)], [], Outcome.ACCEPTED, live=live
    )
    sigma, integrity, depth = drawn[1].axes
    assert set(sigma.lines[0].get_ydata()) == {3}
    bars = {
        label.get_text(): [tuple(bar.get_extents().intervalx) for bar in row.get_paths()]
        for label, row in zip(integrity.get_yticklabels(), integrity.collections, strict=True)
    }
    assert bars == {"conflict": [(60, 70)], "unchecked": [], "ok": [(0, 60), (70, 100)]}
    assert depth.lines[0].get_ydata()[-1] == 50 and depth.yaxis_inverted()
    assert any("(conflict) for 10.0%" in word for word in page.words)


def test_without_matplotlib_replay_refuses_before_it_reads(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["replay", str(tmp_path / "absent.csv"), "--report", str(tmp_path / "r.html")]) == 2
    assert "needs matplotlib" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_advice_comes_first_and_once(tmp_path):
    solution = Solution(np.zeros((0, 5)), np.zeros((0, 5)), advice=["run north", "swap them"])
    write_report(
        tmp_path / "r.html", Log("a", "CSV", []), [], solution, IntegrityTally(), ["swap them"], name="a"
    )
    words = [word for word in Page(tmp_path / "r.html").words if word.strip()]
    assert words[words.index("Advice") :][:4] == ["Advice", "swap them", "run north", "Map"]
    assert "Notes" not in words


def test_an_empty_log_says_so(tmp_path):
    page = report(tmp_path, [], [], Outcome.REJECTED)
    assert {"The log holds no usable pose.", "The log holds no range."} <= set(page.words)


@pytest.mark.filterwarnings("error")
def test_one_pose_and_one_accepted_range_can_be_drawn(tmp_path):
    page = report(tmp_path, line(1), [Range(0, "a", 5)], Outcome.ACCEPTED)
    assert "1 of 1 accepted" in page.figures[-3] and "No range went into the solution." in page.words


@pytest.mark.filterwarnings("error")
def test_ranges_that_cannot_be_drawn_are_counted(tmp_path):
    ranges = [Range(t, "a", 100) for t in range(20)] + [Range(t, "b", 5) for t in (math.nan, 1e300)]
    ranges += [Range(1, "a", value) for value in (math.nan, math.inf, -1e308, 1e308, 9e4)]
    page = report(tmp_path, line(20), ranges, Outcome.REJECTED)
    assert "No range was accepted." in page.words
    assert any(word.endswith("far off the scale: 7.") for word in page.words)


@pytest.mark.filterwarnings("error")
def test_text_from_a_log_stays_text(tmp_path):
    names = ["<script>x</script>", r"$\bad{$", "_$x^2$", '"><img src=x>', "北\x00\u202e"]
    shown = {*names[:-1], r"北\x00\u202e"}
    track = np.array([[0, 0, 0, 0, 0], [9, 9, 0, 0, 0]], float)
    beacons = [Beacon(name, i, 5, None, np.eye(3), 1, 0, 0) for i, name in enumerate(names)]
    solution = Solution(track, track, beacons, residuals_m=dict.fromkeys(range(5), 0.1))
    page = report(tmp_path, [], [Range(1, name, 5) for name in names], Outcome.ACCEPTED, solution, names[0])
    assert shown <= set(page.words) and shown <= set(page.figures[0]) and shown <= set(page.figures[3])
    assert {f"Beacon {name}" for name in shown} <= set(page.figures[2])


def test_bogus_beacons_share_a_panel_and_a_row(tmp_path, monkeypatch):
    monkeypatch.setattr(ranges_module, "_MOST_PANELS", 2)
    ranges = [Range(1, f"bogus{i}", 5) for i in range(1000)] + [Range(2, "true", 5)] * 2
    page = report(tmp_path, line(3), ranges, Outcome.REJECTED)
    assert {"Beacon true", "999 other beacons"} <= set(page.figures[1])
    assert page.after("745 other beacons") == ["745"]


def test_a_long_log_makes_a_small_page(tmp_path):
    t = np.arange(30_000.0)
    track = np.c_[t, np.cos(t / 99) * t, np.sin(t / 99) * t, t, t]
    noise = np.random.default_rng(0).normal(size=len(t))
    ranges = [Range(i, "a", 99 + each) for i, each in enumerate(noise.tolist())]
    solution = Solution(track, track, residuals_m=dict(enumerate(noise)))
    page = report(tmp_path, [], ranges, Outcome.ACCEPTED, solution)
    assert "30,000 of 30,000 accepted" in page.figures[2] and "time from the start (h)" in page.figures[2]
    assert (tmp_path / "r.html").stat().st_size < 3e6
