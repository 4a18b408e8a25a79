import os
import subprocess
import sys

import pytest

from oe_framework.runtime.files import staging, writing

KILLED = """
import os, pathlib, signal, sys
from oe_framework.runtime.files import writing

with writing(pathlib.Path(sys.argv[1]), overwrite=False) as scratch:
    scratch.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""


def write(path):
    with writing(path, overwrite=True) as scratch:
        scratch.write_text("whole")
    return {each.name for each in path.parent.iterdir()}


def test_the_next_run_removes_a_killed_runs_scratch_folder(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a"])
    assert len(list(tmp_path.iterdir())) == 1
    assert write(tmp_path / "b") == {"b"}


def test_a_living_runs_scratch_folder_stays(tmp_path):
    with writing(tmp_path / "a", overwrite=False) as scratch:
        scratch.write_text("slow")
        write(tmp_path / "b")
    assert (tmp_path / "a").read_text() == "slow"


def test_another_machines_scratch_folder_goes_only_when_old(tmp_path):
    (theirs := tmp_path / ".oe-partial-0@elsewhere").mkdir()
    assert write(tmp_path / "a") == {"a", theirs.name}
    os.utime(theirs, (0, 0))
    assert write(tmp_path / "a") == {"a"}


def test_a_file_is_staged_within_a_staging_without_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("it waited for its own lock"))
    with staging(tmp_path, overwrite=False) as folder, writing(folder / "a", overwrite=False) as a:
        a.write_text("whole")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "whole")]
