"""A kernel's cache may be in any state, and the kernel still runs."""

import importlib.util
import resource
import sys

import numba
import pytest

SOURCE = "from gkcm.core.numerics.jit import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports and runs the kernel afresh, as a new process would. Returns whether it came from the cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    numba.config.reload_config()
    (tmp_path / "toy.py").write_text(SOURCE)

    def start():
        spec = importlib.util.spec_from_file_location("toy", tmp_path / "toy.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "toy", module)
        spec.loader.exec_module(module)
        assert module.double(21) == 42
        return bool(module.double.stats.cache_hits)

    yield start
    monkeypatch.undo()
    numba.config.reload_config()


DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_compilation(start, tmp_path, suffix, damage):
    assert not start()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [start(), start()] == [False, True]


def test_a_hole_in_the_machine_code_is_not_run(start, tmp_path):
    start()
    (path,) = tmp_path.rglob("*.nbc")
    data = path.read_bytes()
    path.write_bytes(data[:512] + bytes(1536) + data[2048:])
    assert [start(), start()] == [False, True]


@pytest.mark.parametrize(("blocked", "words"), [((), "done once"), (("cache", "__pycache__"), "every start")])
def test_compiling_is_announced_once(start, tmp_path, monkeypatch, caplog, blocked, words):
    monkeypatch.setattr("gkcm.core.numerics.jit._announced", False)
    for name in blocked:
        (tmp_path / name).write_text("not a folder")
    start()
    sys.modules["toy"].double(0.5)  # a second compilation
    (notice,) = caplog.messages
    assert words in notice


def test_with_nowhere_to_cache_it_compiles_every_time(start, tmp_path):
    for name in ("cache", "__pycache__"):  # permissions would not stop root
        (tmp_path / name).write_text("not a folder")
    assert [start(), start()] == [False, False]


def test_a_damaged_cache_on_a_full_disk_does_not_stop_it(start, tmp_path):
    start()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        was_cached = start()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [was_cached, start(), start()] == [False, False, True]


def test_an_edited_kernel_is_not_taken_from_the_cache(start, tmp_path):
    from gkcm.core.numerics import jit

    assert [start(), start()] == [False, True]
    (tmp_path / "toy.py").write_text(SOURCE.replace("2 * x", "x + x"))
    jit._source_digest.cache_clear()
    assert not start()


@pytest.mark.parametrize(
    ("edited", "is_kept"), [("near.py", False), ("deep/far.py", False), ("other.py", True)]
)
def test_only_an_edit_to_what_a_kernel_imports_spoils_the_cache(
    start, tmp_path, monkeypatch, edited, is_kept
):
    from gkcm.core.numerics import jit

    core = tmp_path / "core"
    (core / "deep").mkdir(parents=True)
    texts = {"near.py": "from gkcm.core.deep import (\n    far,\n)\n", "deep/far.py": "", "other.py": ""}
    for name, text in texts.items():
        (core / name).write_text(text)
    (tmp_path / "toy.py").write_text(f'"""\nfrom gkcm.core.near import GATE\n"""\n{SOURCE}')
    monkeypatch.setattr(jit, "_CORE", core)
    assert [start(), start()] == [False, True]
    (core / edited).write_text(texts[edited] + "GATE = 4\n")
    jit._source_digest.cache_clear()
    assert start() == is_kept


def test_no_kernel_imports_the_tuning_or_the_policy():
    from gkcm.core.numerics import jit

    reached = {jit._CORE / "tracking/beam.py"}
    while fresh := set().union(*map(jit._imported, reached)) - reached:
        reached |= fresh
    names = {path.name for path in reached}
    assert {"kalman.py", "states.py", "bearing.py"} <= names
    assert not names & {"tuning.py", "edits.py", "jump_table.py", "tracker.py"}
