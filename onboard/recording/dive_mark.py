"""Remembers that a dive is under way, because the configured start holds only for a dive's first pose.

The mark is an empty file, so there is nothing in it to damage, and a full disk seldom refuses it. Unlike the
checkpoint it outlasts a clean stop, a reboot and any edit of the configuration. Only a user removes it. No
age ends it, since a vehicle's wall clock may be anything.
"""

import hashlib
import logging
import os
from pathlib import Path

from gkcm.onboard.recording.storage import CheckpointSettings

_log = logging.getLogger(__name__)


class DiveMark:
    """Each configuration file has a mark of its own."""

    def __init__(self, settings: CheckpointSettings, config_path: Path | None) -> None:
        name = os.fsencode(os.path.realpath(config_path)) if config_path else b""
        self.path = settings.lasting_folder() / f"dive-{hashlib.sha256(name).hexdigest()[:16]}.under-way"
        self.fault = ""  # why the mark could not be made or removed

    def exists(self) -> bool:
        return os.path.lexists(self.path)

    def make(self) -> None:
        """It is synced, since a power cut is one of the things that it is for."""
        if self.exists():
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch()
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            self._fail(error, "a restart may take the vehicle to be at its start again")
        else:
            self.fault = ""

    def remove(self) -> None:
        try:
            if self.exists():
                self.path.unlink()
        except OSError as error:
            self._fail(error, "a restart before the first pose will lose the start")

    def _fail(self, error: OSError, outcome: str) -> None:
        if not self.fault:
            _log.warning("cannot write in %s (%s), so %s", self.path.parent, error, outcome)
        self.fault = error.strerror or str(error)
