"""Reading logs as people have them. `read_log` finds the format from the content."""

from gkcm.tools.logs.log import Input, Log, Truth
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.reader import read_log

__all__ = ["Input", "Log", "ReadOptions", "Truth", "read_log"]
