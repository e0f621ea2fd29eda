"""What to install when a library is absent: middleware is optional, and a slim install leaves more out."""

import shlex
import sys

# The advice names the library itself, since installing an extra of ours would undo a slim install.
_OPTIONAL = ("gsw", "gtsam", "matplotlib", "pymavlink", "rosbags", "scipy")


def explain_missing(error: ModuleNotFoundError) -> str:
    """The command that mends it. Any other missing module is a fault of ours, and is raised again."""
    name = (error.name or "").partition(".")[0]
    if name not in _OPTIONAL:
        raise error
    return (
        f"this needs {name}, which is not installed. Run: {shlex.quote(sys.executable)} -m pip install {name}"
    )
