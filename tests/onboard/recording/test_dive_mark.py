from gkcm.onboard.recording.dive_mark import DiveMark
from gkcm.onboard.recording.storage import CheckpointSettings


def test_by_default_a_files_mark_is_kept_where_a_reboot_leaves_it(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (tmp_path / "link.toml").symlink_to("gkcm.toml")
    DiveMark(CheckpointSettings(), tmp_path / "gkcm.toml").make()
    same = DiveMark(CheckpointSettings(enabled=False), tmp_path / "link.toml")
    assert same.exists() and same.path.parent == tmp_path / "state/gkcm"
    assert not DiveMark(CheckpointSettings(), tmp_path / "another.toml").exists()
    same.remove()
    assert not same.exists()


def test_a_mark_that_cannot_be_made_is_a_fault_until_it_is(tmp_path):
    (tmp_path / "folder").write_text("a file is in the way")
    mark = DiveMark(CheckpointSettings(directory=str(tmp_path / "folder")), None)
    mark.make()
    assert mark.fault and not mark.exists()
    (tmp_path / "folder").unlink()
    mark.make()
    assert mark.exists() and not mark.fault
