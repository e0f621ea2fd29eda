"""A small dive to write out in every log format, and short ways to read and replay files."""

import json
import math
import random

import pytest

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range
from gkcm.tools.cli import main
from gkcm.tools.logs import ReadOptions, read_log

HEADER = ["t", "x", "y", "yaw", "depth", "beacon", "range"]
BEACONS = {"2": (1150.0, 40.0), "Bøje": (900.0, 1200.0)}


def dive(seconds=12):
    """Rows under HEADER, one a second on a circle. Every third has no range, and every seventh an echo."""
    rng, rows = random.Random(1), []
    for t in range(seconds):
        x, y = round(1000 + 60 * math.cos(t / 25), 2), round(60 * math.sin(t / 25) - 20, 2)
        row = [float(t), x, y, round(math.remainder(t / 25 + math.pi / 2, math.tau), 4), 0.0, None, None]
        if t % 3:
            name = list(BEACONS)[t % 3 - 1]
            error_m = rng.gauss(0, 0.3) + rng.uniform(30, 200) * is_echo(t)
            row[5:] = name, round(math.dist((x, y), BEACONS[name]) + error_m, 2)
        rows.append(row)
    return rows


def is_echo(t):
    return t % 7 == 6


def measurements(rows):
    found = []
    for t, x, y, yaw, depth, beacon, range_m in rows:
        found += [Odometry(t, x, y, yaw, depth)] + ([Range(t, beacon, range_m)] if beacon else [])
    return found


def table(rows, header=HEADER, delimiter=",", cell=str):
    def show(value):
        return "" if value is None else value if isinstance(value, str) else cell(value)

    return "".join(delimiter.join(map(show, row)) + "\n" for row in [header, *rows])


class Files:
    def __init__(self, folder):
        self.folder = folder

    def write(self, content, name="log"):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def read(self, *contents, **options):
        """The files are named log, log2 and so on: no format may depend on a name."""
        paths = [self.write(each, f"log{at + 1}" if at else "log") for at, each in enumerate(contents)]
        return read_log(*paths, options=ReadOptions(**options))

    def measurements(self, *contents, **options):
        return [measurement for measurement, _ in self.read(*contents, **options).inputs]

    def refusal(self, *contents, **options):
        with pytest.raises(InputError) as refused:
            self.read(*contents, **options)
        return str(refused.value).replace(f"{self.folder}/", "")

    def replay(self, *arguments):
        """The verdicts of `gkcm replay`."""
        path = self.folder / "verdicts.jsonl"
        assert main(["replay", *map(str, arguments), "--verdicts", str(path)]) == 0
        return [json.loads(line, parse_constant=pytest.fail) for line in path.read_bytes().splitlines()]


def said(log):
    return "\n".join(log.notes)
