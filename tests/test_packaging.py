"""`gkcm` works with no checkout. pip makes a wheel of a git URL, so one test covers both ways to install."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("config", "core", "drivers", "onboard", "systemd", "tools")

HELP_OF_EVERY_COMMAND = """
import contextlib
from gkcm.tools.cli import COMMANDS, main
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
"""


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def files_under(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {str(path.relative_to(folder)) for path in paths}


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_an_install_from_a_git_url_has_every_file_and_needs_no_checkout(tmp_path):
    clone, site = tmp_path / "clone", tmp_path / "site"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, clone / package, ignore=shutil.ignore_patterns("__pycache__"))
    shipped = files_under(clone)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, clone)
    bare = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    for arguments in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test"):
        run("git", *arguments.split(), cwd=clone, env=bare)
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--no-compile")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, f"git+{clone.as_uri()}", env=bare)
    shutil.rmtree(clone)
    assert files_under(site / "gkcm") == shipped
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"bin", "gkcm"}

    # -S leaves out the .pth file through which an editable install would supply what is missing.
    python = (sys.executable, "-S")
    alone = {"cwd": tmp_path, "env": {"PYTHONPATH": f"{site}:{sysconfig.get_path('purelib')}"}}
    assert "usage: gkcm demo" in run(*python, "-c", HELP_OF_EVERY_COMMAND, **alone)
    run(*python, site / "bin/gkcm", "install", "--root", "root", **alone)
    config = "root/etc/gkcm/gkcm.toml"
    assert "is valid" in run(
        *python, site / "bin/gkcm", "check", "--config", config, "--seconds", "0", **alone
    )
