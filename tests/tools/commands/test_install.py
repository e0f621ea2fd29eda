import os
import shlex
import subprocess

import pytest

from gkcm.onboard.config import load_config
from gkcm.tools.cli import main

OWN_CONFIG = '[devices.my-dvl]\ndriver = "pd6"\nport = "/dev/ttyS1"\n'


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


def install(root, *options):
    return main(["install", "--root", str(root), *map(str, options)])


def wanted_units(root):
    links = list((root / "etc/systemd/system/gkcm.target.wants").iterdir())
    assert all(link.is_symlink() and link.is_file() for link in links)
    return sorted(link.name for link in links)


def command_of(root, unit):
    lines = (root / "etc/systemd/system" / unit).read_text().splitlines()
    return shlex.split(next(line for line in lines if line.startswith("ExecStart=")).partition("=")[2])


def test_a_first_install_is_whole_and_readable_by_the_daemons_whatever_the_umask(root):
    umask = os.umask(0o077)
    try:
        assert install(root, "--example", "small-vehicle") == 0
    finally:
        os.umask(umask)
    assert sorted(str(path.relative_to(root / "etc")) for path in root.rglob("*") if path.is_file()) == [
        "gkcm/gkcm.toml",
        "systemd/system/gkcm-bridge@.service",
        "systemd/system/gkcm-device@.service",
        "systemd/system/gkcm-filter.service",
        "systemd/system/gkcm-navigator.service",
        "systemd/system/gkcm.target",
        "systemd/system/gkcm.target.wants/gkcm-device@dvl.service",
        "systemd/system/gkcm.target.wants/gkcm-device@modem.service",
        "sysusers.d/gkcm.conf",
        "udev/rules.d/99-gkcm.rules",
    ]
    assert {path.stat().st_mode & 0o777 for path in root.rglob("*")} == {0o644, 0o755}


def test_the_units_run_this_gkcm_with_no_path_set(root):
    install(root)
    command = command_of(root, "gkcm-filter.service")
    assert command[-3:] == ["filter", "--config", "/etc/gkcm/gkcm.toml"]
    assert subprocess.check_output([*command[:-3], "--version"], env={}, text=True).startswith("gkcm ")


def test_the_executable_of_another_computer_is_quoted_for_systemd(root, capsys):
    assert install(root, "--executable", "/opt/my 100%/gkcm") == 0
    assert command_of(root, "gkcm-device@.service")[:3] == ["/opt/my 100%%/gkcm", "device", "%i"]
    assert not capsys.readouterr().err
    assert install(root, "--executable", "bin/gkcm") == 2


def test_a_second_install_keeps_the_users_files_and_follows_their_devices(root):
    install(root)
    config, rules = root / "etc/gkcm/gkcm.toml", root / "etc/udev/rules.d/99-gkcm.rules"
    config.write_text(text := OWN_CONFIG + "[navigator]\nenabled = true\n")
    rules.write_text("# mine\n")
    assert install(root) == 0
    assert (config.read_text(), rules.read_text()) == (text, "# mine\n")
    assert wanted_units(root) == ["gkcm-device@my-dvl.service", "gkcm-navigator.service"]


def test_another_configuration_never_replaces_the_installed_one(root, tmp_path, capsys):
    (tmp_path / "own.toml").write_text(OWN_CONFIG)
    assert install(root, "--config", tmp_path / "own.toml") == 0
    assert install(root, "--config", tmp_path / "own.toml") == 0
    assert install(root, "--example", "zeromq-only") == 2
    assert "is never overwritten" in capsys.readouterr().err
    assert (root / "etc/gkcm/gkcm.toml").read_text() == OWN_CONFIG


def test_a_bad_configuration_is_refused_before_anything_is_written(root, tmp_path, capsys):
    (tmp_path / "own.toml").write_text(OWN_CONFIG + "buad = 9600\n")
    assert install(root, "--config", tmp_path / "own.toml") == 2
    assert "did you mean `baud`" in capsys.readouterr().err
    assert not root.exists()


@pytest.mark.parametrize(
    ("keys", "executable", "warning"),
    [
        ("", "/home/pilot/venv/bin/gkcm", "gkcm is at /home/pilot/venv/bin/gkcm, which the units cannot see"),
        ('[record]\ndirectory = "/data"', "/usr/bin/gkcm", "[record] is at /data, but the units write only"),
        ('[bus]\ninput = "ipc:///tmp/in"', "/usr/bin/gkcm", "[bus] input is at /tmp/in, but the units write"),
    ],
)
def test_what_the_sandbox_would_break_is_warned_of(root, tmp_path, capsys, keys, executable, warning):
    (tmp_path / "own.toml").write_text(keys)
    assert install(root, "--config", tmp_path / "own.toml", "--executable", executable) == 0
    assert warning in capsys.readouterr().err


def test_each_bridge_gets_a_unit_and_loses_it_with_its_table(root, tmp_path, capsys):
    (tmp_path / "own.toml").write_text('[bridges.ros]\nkind = "ros2"\nsetup = ["/home/auv/setup.bash"]')
    assert install(root, "--config", tmp_path / "own.toml") == 0
    assert wanted_units(root) == ["gkcm-bridge@ros.service", "gkcm-navigator.service"]
    assert "[bridges.ros] setup[0] is at /home/auv/setup.bash" in capsys.readouterr().err
    (root / "etc/gkcm/gkcm.toml").write_text("")
    assert install(root) == 0
    assert wanted_units(root) == []


def test_a_cast_beside_the_configuration_is_installed_with_it(root, tmp_path):
    (tmp_path / "mine.toml").write_text('[acoustics]\nsound_profile = "today.vel"\n')
    assert install(root, "--config", tmp_path / "mine.toml") == 2 and not root.exists()
    (tmp_path / "today.vel").write_text("FTP NEW 2\n0 1510\n40 1495\n")
    assert install(root, "--config", tmp_path / "mine.toml") == 0
    assert load_config(root / "etc/gkcm/gkcm.toml").sound_profile == ((0, 1510), (40, 1495))
