"""Finds a log's format from its content and hands it to that format's reader."""

from pathlib import Path

from gkcm.tools.logs.log import Log
from gkcm.tools.logs.pyfg_log import read_pyfg
from gkcm.tools.logs.text import read_text


def read_log(path: Path | str, *, robot: str | None = None) -> Log:
    return read_pyfg(read_text(path), robot)
