"""What lets a killed filter carry on exactly where it was.

One file holds a snapshot, put in place by an atomic rename, and after it a journal of the inputs since. An
input is in the journal before anything that follows from it is published, and the filter is deterministic. So
a resumed filter gives every `seq` and `id` the content that it had before. The journal has checksums of
the verdicts to prove it, since the software may have been upgraded. Whenever that cannot be promised, as on a
full disk, the file is removed and the next start begins a new session.

Nothing here is synced: the kernel keeps what a killed process wrote, and a reboot ends the monotonic clock on
which the state rests.

    file:   MAGIC, version (u32), then frames: a _Head, the snapshot, and any number of _Entry
    frame:  length (u32), CRC-32 of the length, CRC-32 of the data, data (msgpack)
"""

import contextlib
import hashlib
import logging
import os
import re
import struct
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec
from msgspec import Struct

from gkcm.core.errors import InputError
from gkcm.onboard.recording.storage import CheckpointSettings
from gkcm.onboard.transport.bus import BusSettings

MAGIC = b"GKCMCKPT"
VERSION = 1

Batch = list[tuple[str, bytes]]  # topics and payloads

# A resume replays the journal, so a new snapshot is taken when that holds this much.
_MAX_JOURNAL_INPUTS = 5000
_MAX_JOURNAL_BYTES = 2 << 20
_MAX_JOURNAL_WORK_S = 0.5
_RETRY_PERIOD_S = 2.0
_MAX_FAILED_RESUMES = 2  # after which the state or an input is taken to be what kills the filter
_MAX_LEFT_BEHIND = 16  # files of other instances, which were killed and never started again
_FRAME = struct.Struct("<III")
_FILE_NAME = re.compile(r"filter-[0-9a-f]{16}\.(checkpoint|new|set-aside)")

_log = logging.getLogger(__name__)


class _Head(Struct):
    boot_id: str
    setup: bytes  # as JSON, which a later release with more settings can still read
    at: float  # the monotonic clock


class _Entry(Struct, array_like=True):
    at: float
    batch: Batch | None  # None marks an attempt to resume
    decided: int = 0  # the session's checksum of its verdicts before this batch


class Saved(NamedTuple):
    snapshot: bytes
    journal: list[tuple[float, Batch, int]]  # as in `_Entry`


def instance_of(config_path: Path | None, bus: BusSettings) -> object:
    """No two running filters share endpoints, and a run from another file is another run."""
    return config_path and os.path.realpath(config_path), bus.input, bus.output


def boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


class Checkpoint:
    """The `repr` of `instance` tells filters apart. `setup` is the settings that the verdicts depend on."""

    def __init__(self, settings: CheckpointSettings, instance: object, setup: object) -> None:
        self.path = settings.folder() / f"filter-{_digest(instance)}.checkpoint"
        self.faults = 0  # times that the disk refused it
        self.fault = ""  # why there is no checkpoint now
        self.set_asides = 0
        self._settings = settings
        self._setup = setup
        self._file: BinaryIO | None = None
        self._inputs = self._bytes = 0
        self._work_s = 0.0
        self._retry_at = 0.0

    def load(self, now: float) -> Saved | None:
        """What the last run left, if it can be trusted. Anything else is set aside with a message."""
        if not self._settings.enabled:
            return None
        self._sweep()
        if not os.path.lexists(self.path):
            return None
        try:
            with open(os.open(self.path, os.O_RDWR | os.O_NOFOLLOW), "r+b") as file:
                if os.fstat(file.fileno()).st_uid != os.geteuid():
                    raise InputError("it belongs to another user")
                saved = self._read(file, now)
                file.truncate()  # the frame that was being written at the kill
                file.write(_framed(msgspec.msgpack.encode(_Entry(now, None))))
                return saved
        except (InputError, OSError) as error:
            self.set_aside(str(error))
        except msgspec.DecodeError as error:
            self.set_aside(f"it is damaged ({error})")
        return None

    def set_aside(self, cause: str) -> None:
        aside = self.path.with_suffix(".set-aside")
        _log.warning("checkpoint %s set aside as %s, as %s: starting afresh", self.path, aside.name, cause)
        self.set_asides += 1
        self._close()
        with contextlib.suppress(OSError):
            self.path.replace(aside)

    def append(self, batch: Batch, now: float, decided: int) -> None:
        """Journal inputs. Call it before they are processed, and at least once a second."""
        if self._file is not None:
            frame = _framed(msgspec.msgpack.encode(_Entry(now, batch, decided)))
            self._inputs += max(len(batch), 1)
            self._bytes += len(frame)
            try:
                self._file.write(frame)
                self._file.flush()
            except OSError as error:
                self._fail(error, now)

    def maintain(self, snapshot: Callable[[], bytes], now: float, work_s: float = 0.0) -> None:
        """Take a snapshot if one is due. `work_s` is the time that the last inputs took to process."""
        self._work_s += work_s
        if self._file is None:
            due = self._settings.enabled and now >= self._retry_at
        else:
            due = (
                self._inputs >= _MAX_JOURNAL_INPUTS
                or self._bytes >= _MAX_JOURNAL_BYTES
                or self._work_s >= _MAX_JOURNAL_WORK_S
            )
        if due:
            self._save(snapshot(), now)

    def discard(self) -> None:
        """Leave nothing to resume from."""
        self._close()
        for path in (self.path, self.path.with_suffix(".new")):
            with contextlib.suppress(OSError):
                path.unlink()

    def _sweep(self) -> None:
        """A running filter writes to its file every second, so those left behind are the oldest."""
        with contextlib.suppress(OSError):
            files = [path for path in self.path.parent.iterdir() if _FILE_NAME.fullmatch(path.name)]
            ages_s = {path: time.time() - path.lstat().st_mtime for path in files if path != self.path}
            stale = [path for path, age_s in ages_s.items() if age_s > self._settings.max_age_s + 60]
            for path in sorted(stale, key=ages_s.__getitem__)[_MAX_LEFT_BEHIND:]:
                path.unlink()

    def _save(self, snapshot: bytes, now: float) -> None:
        self._close()
        new = self.path.with_suffix(".new")
        head = msgspec.msgpack.encode(_Head(boot_id(), msgspec.json.encode(self._setup), now))
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            new.unlink(missing_ok=True)
            self._file = new.open("xb")
            self._file.write(MAGIC + struct.pack("<I", VERSION) + _framed(head) + _frame_head(snapshot))
            self._file.write(snapshot)
            self._file.flush()
            new.replace(self.path)
        except OSError as error:
            self._fail(error, now)
            return
        if self.fault:
            _log.info("writing checkpoints to %s again", self.path)
        self.fault = ""
        self._inputs = self._bytes = 0
        self._work_s = 0.0

    def _read(self, file: BinaryIO, now: float) -> Saved:
        start = file.read(len(MAGIC) + 4)
        if len(start) < len(MAGIC) + 4 or not start.startswith(MAGIC):
            raise InputError("it is damaged (no header)")
        if (version := struct.unpack("<I", start[-4:])[0]) != VERSION:
            raise InputError(f"it is of version {version}, and this gkcm reads {VERSION}")
        frames = list(iter(lambda: _read_frame(file), None))
        if len(frames) < 2:
            raise InputError("it is damaged (cut short)")
        head = msgspec.msgpack.decode(frames[0], type=_Head)
        entries = [msgspec.msgpack.decode(frame, type=_Entry) for frame in frames[2:]]
        journal = [(entry.at, entry.batch, entry.decided) for entry in entries if entry.batch is not None]
        age_s = now - (journal[-1][0] if journal else head.at)
        if head.boot_id != boot_id() or (age_s < 0 and not head.boot_id):
            raise InputError("it is from before a reboot")
        if msgspec.json.decode(head.setup, type=type(self._setup)) != self._setup:
            raise InputError("the filter's settings have changed")
        if age_s > self._settings.max_age_s:
            raise InputError(f"it is {age_s:.0f} s old, more than checkpoint.max_age_s")
        if len(entries) - len(journal) >= _MAX_FAILED_RESUMES:
            raise InputError(f"{_MAX_FAILED_RESUMES} starts have died while resuming from it")
        return Saved(frames[1], journal)

    def _fail(self, error: OSError, now: float) -> None:
        if not self.fault:
            _log.warning("cannot write the checkpoint %s: %s; carrying on without", self.path, error)
        self.fault = error.strerror or str(error)
        self.faults += 1
        self._retry_at = now + _RETRY_PERIOD_S
        self.discard()

    def _close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()
            self._file = None


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _frame_head(data: bytes) -> bytes:
    return _FRAME.pack(len(data), zlib.crc32(struct.pack("<I", len(data))), zlib.crc32(data))


def _framed(data: bytes) -> bytes:
    return _frame_head(data) + data


def _read_frame(file: BinaryIO) -> bytes | None:
    """The next frame's data. At the end, or at a frame cut short, None, with the file left before it."""
    start = file.tell()
    head = file.read(_FRAME.size)
    if len(head) == _FRAME.size:
        length, length_crc, data_crc = _FRAME.unpack(head)
        if zlib.crc32(head[:4]) != length_crc:
            raise InputError("it is damaged (bad checksum)")
        data = file.read(length)
        if len(data) == length:
            if zlib.crc32(data) != data_crc:
                raise InputError("it is damaged (bad checksum)")
            return data
    file.seek(start)
    return None
