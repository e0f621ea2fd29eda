import argparse
import math

import pytest

from gkcm.tools.bench.command import Bench
from gkcm.tools.bench.worlds import World
from gkcm.tools.cli import main


def bench(**choices):
    return Bench(
        argparse.Namespace(**{"quick": False, "seed": 0, "jobs": 1, "runs": None, "first": None} | choices)
    )


def test_trials_are_the_same_on_any_number_of_processes():
    assert bench(jobs=2).trials(math.sqrt, 5) == bench().trials(math.sqrt, 5) == [*map(math.sqrt, range(5))]


def test_the_user_chooses_how_many_trials_and_which():
    assert [len(each.seeds(9, 2)) for each in (bench(), bench(quick=True), bench(runs=4))] == [9, 2, 4]
    assert set(bench().seeds(1000)).isdisjoint(bench(seed=1).seeds(1000))
    assert bench(first=7, runs=2).seeds(9) == range(7, 9)


def test_tables_are_markdown(capsys):
    bench().table("Title", ["a", "b"], [[0.12345, None], [12345.6, math.nan]])
    assert capsys.readouterr().out.splitlines()[3:] == [
        "| a      | b   |",
        "| ------ | --- |",
        "| 0.123  | -   |",
        "| 12,346 | -   |",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["montecarlo"], "did you mean monte-carlo"),
        (["monte-carlo", "--method", "magic"], "no method 'magic', only ours: streaming filter"),
        (["fleet", "--told", "depths"], "fleet takes --told nothing, survey, cast, bearings, not 'depths'"),
        (["baselines"], "baselines needs --log"),
        (["baselines", "--log", "absent.pyfg"], "absent.pyfg"),
    ],
)
def test_mistakes_are_named(arguments, message, capsys):
    assert main(["bench", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_list_says_what_each_experiment_needs(capsys):
    assert main(["bench", "--list"]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert lines["baselines"].endswith("--log [--method] [--milp]") and "--" not in lines["graph-time"]


def test_one_method_can_be_run_alone(capsys):
    assert main(["bench", "monte-carlo", "--quick", "--method", "pcm"]) == 0
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert [row.split()[1] for row in rows[2:]] == ["PCM"]


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("monte-carlo", "| GkCM as published"),
        ("outlier-sweep", "| GNC-TLS"),
        ("confidence-sweep", "| PCM"),
        ("noise-sweep", "| RANSAC"),
        ("planted-clique", "| 29      | 1 "),
        ("clique-time", "| MILP"),
        ("graph-time", "| 2, 3, 4 "),
        ("association", "ours, n estimated"),
        ("association-stream", "estimated"),
    ],
)
def test_an_experiment_prints_its_table(name, row, capsys):
    assert main(["bench", name, "--quick", "--jobs", "1"]) == 0
    assert row in capsys.readouterr().out


def test_experiments_run_on_a_log_with_no_survey(tmp_path, capsys):
    log, path = World(40, 0, 2, step_m=4, range_sigma_m=0.5).case(1).log, tmp_path / "dive.csv"
    lines = [f"{p.t},{p.x},{p.y},{p.yaw},," for p in log.odometry]
    lines += [f"{each.t},,,,{each.beacon},{each.range_m}" for each in log.ranges.values()]
    path.write_text("\n".join(["t,x,y,yaw,beacon,range", *lines]))
    names = "baselines", "association-log", "accuracy", "speed", "window"
    assert main(["bench", *names, "--quick", "--log", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "| SCGP" in printed and "| as recorded" in printed and "| EKF" not in printed
    assert "| 80% multipath" in printed and "| Times faster" in printed and "| 128" in printed
