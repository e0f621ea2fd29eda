"""Where the daemons keep their files: the `[record]` and `[checkpoint]` settings."""

import os
from pathlib import Path

from msgspec import Struct

from gkcm.core.settings import require_within


def _systemd_folder() -> Path | None:
    folders = os.environ.get("STATE_DIRECTORY")
    return Path(folders.split(":")[0]) if folders else None


class RecordSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    enabled: bool = True
    directory: str = ""
    max_mb: float = 250.0  # for each daemon
    file_mb: float = 16.0

    def __post_init__(self) -> None:
        require_within("max_mb", self.max_mb, 1, 1e7)
        require_within("file_mb", self.file_mb, 0.01, 1000)

    def folder(self) -> Path:
        if self.directory:
            return Path(self.directory)
        user_folder = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "gkcm"
        return (_systemd_folder() or user_folder) / "records"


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
        return _systemd_folder() or Path(os.environ.get("TMPDIR") or "/tmp") / f"gkcm-{os.getuid()}"
