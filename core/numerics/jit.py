"""The decorator for compiled kernels, with a cache that cannot stop a start.

numba's own cache raises for ever on a file that a power cut truncated, refuses a read-only install, and
misses edits to kernels in other files. Here a cache fault only costs a compilation, and an entry is valid
for the text of its module and of the modules of `core` that it imports.

What the cache lacks is looked for among the carried kernels, which `gkcm compile` made for any processor of
this architecture, perhaps on another computer. Those are only read.
"""

import contextlib
import functools
import gc
import hashlib
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILING = "compiling the kernels, which is done once and can take minutes"

_log = logging.getLogger(__name__)
_CORE = Path(__file__).parents[1]
# An import for type annotations alone is indented, and so does not count.
_IMPORT = re.compile(r"^from gkcm\.core\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_announced = False


def carried_folder() -> Path:
    return Path(os.environ.get("GKCM_KERNELS") or Path(sys.prefix, "share/gkcm/kernels"))


def compile_command(module: str) -> list[str]:
    """A process that calls the module's `compile_kernels`, for a parent that has already said so."""
    code = f"import {__name__} as jit, {module} as module; jit._announced = True; module.compile_kernels()"
    return [sys.executable, "-P", "-c", code]  # -P keeps the working directory off the module path


@contextlib.contextmanager
def rare_collections() -> Iterator[None]:
    """numba makes so many objects that Python's garbage collector would take a twentieth of its time."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000, 20, 100)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _announce(notice: str) -> None:
    """Once in a process. It is a warning, so that it shows where nobody has set up logging."""
    global _announced
    if not _announced:
        _announced = True
        _log.warning(notice)


@functools.cache
def _imported(source: Path) -> set[Path]:
    """The files of `core` that a module imports by name."""
    found = set()
    for module, names in _IMPORT.findall(source.read_text(encoding="utf-8")):
        path = _CORE.joinpath(*module.split("."))
        options = [path / name for name in re.findall(r"\w+", names)] if path.is_dir() else [path]
        found |= {each.with_suffix(".py") for each in options if each.with_suffix(".py").exists()}
    return found


@functools.cache
def _source_digest(module: Path) -> str:
    """Of the module and of all that it imports from `core`, since a kernel holds that code and those
    values."""
    sources = {module}
    while fresh := set().union(*map(_imported, sources)) - sources:
        sources |= fresh
    return hashlib.sha256(b"".join(sorted(path.read_bytes() for path in sources))).hexdigest()


class _CheckedFile(IndexDataCacheFile):
    """Machine code with a hole in it would load, and crash the process."""

    def _save_data(self, name: str, data: Any) -> None:
        dumped = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(dumped + hashlib.sha256(dumped).digest())

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(stored[:-32]).digest() != stored[-32:]:
            raise ValueError("wrong checksum")
        return super()._load_data(name)


class _ForgivingCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], is_outermost: bool) -> None:
        super().__init__(function)
        self._is_outermost = is_outermost
        digest = _source_digest(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFile(self.cache_path, self._impl.filename_base, digest)
        self._carried_file = _CheckedFile(str(carried_folder()), self._impl.filename_base, digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first set up its whole compiler, which takes 15 MB. Machine code needs only the runtime.
        rtsys.initialize(context)
        compiled = self._load_own(signature, context) or self._load_carried(signature, context)
        if compiled is None:
            _announce(COMPILING)
        elif self._is_outermost:
            compiled.library._shared_module = None
        return compiled

    def _load_carried(self, signature: Any, context: Any) -> Any:
        _, (triple, *_), code = self._index_key(signature, context.codegen())
        with contextlib.suppress(Exception):
            if data := self._carried_file.load((signature, (triple, "generic", ""), code)):
                return self._impl.rebuild(context, data)
        return None

    def _load_own(self, signature: Any, context: Any) -> Any:
        try:
            return self._load_overload(signature, context)
        except Exception as error:  # damaged bytes can raise anything
            _log.warning("damaged kernel cache in %s (%r): compiling afresh", self.cache_path, error)
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            _log.warning("cannot write the kernel cache in %s: %s", self.cache_path, error)


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce("compiling the kernels, as every start will until NUMBA_CACHE_DIR names a writable folder")


def kernel(function: Function, is_outermost: bool = False) -> Function:
    """Compile at the first call. The GIL is released, NaN keeps its meaning, and x / 0 does not raise."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:
        try:
            compiled._cache = _ForgivingCache(function, is_outermost)
        except (RuntimeError, OSError) as error:
            _log.debug("no kernel cache for %s: %s", function.__name__, error)
            compiled._cache = _NoCache()
    return cast(Function, compiled)


def outermost_kernel(function: Function) -> Function:
    """A large kernel that only Python calls. Once it is loaded, it lets go of the LLVM code with which
    another kernel would link to it."""
    return kernel(function, is_outermost=True)
