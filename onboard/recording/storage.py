"""Where the daemons keep their files: the `[record]` and `[checkpoint]` settings."""

import os
from pathlib import Path

from msgspec import Struct

from gkcm.core.settings import require_within


def _folder_in(variable: str) -> Path | None:
    """The first folder that an environment variable names, unless it depends on the working directory."""
    folder = Path(os.environ.get(variable, "").split(":")[0])
    return folder if folder.is_absolute() else None


def _state_folder() -> Path:
    # An account may have no home. Then this is /~/..., which fails, and `health` says so.
    user_state = _folder_in("XDG_STATE_HOME") or Path("/", os.path.expanduser("~/.local/state"))
    return _folder_in("STATE_DIRECTORY") or user_state / "gkcm"


class RecordSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    enabled: bool = True
    directory: str = ""
    max_mb: float = 250.0  # for each daemon
    file_mb: float = 16.0

    def __post_init__(self) -> None:
        require_within("max_mb", self.max_mb, 1, 1e7)
        require_within("file_mb", self.file_mb, 0.01, 1000)

    def folder(self) -> Path:
        return Path(self.directory) if self.directory else _state_folder() / "records"


class CheckpointSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    enabled: bool = True
    directory: str = ""
    max_age_s: float = 120.0  # a filter that has been dead for longer starts afresh

    def __post_init__(self) -> None:
        require_within("max_age_s", self.max_age_s, 0, 1e7)

    def folder(self) -> Path:
        if self.directory:
            return Path(self.directory)
        # A checkpoint means nothing after a reboot, so by hand it goes where every user can write.
        temporary = _folder_in("TMPDIR") or Path("/tmp")
        return _folder_in("STATE_DIRECTORY") or temporary / f"gkcm-{os.getuid()}"

    def lasting_folder(self) -> Path:
        """For what must outlast a reboot."""
        return Path(self.directory) if self.directory else _state_folder()
