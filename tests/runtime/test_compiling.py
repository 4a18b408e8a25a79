import os
import runpy

import numpy as np
import pytest
from numba.core import config

from oe_framework import InputError
from oe_framework.runtime.compiling import compiled


def first_value(values):
    return values[0, 0]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A folder in which the loop has been kept."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    compiled(first_value)(np.ones((1, 1)))
    return tmp_path


def zeroed_in_the_middle(raw):
    return raw[: len(raw) // 4] + bytes(200) + raw[len(raw) // 4 + 200 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda raw: b"", lambda raw: raw[:-9], zeroed_in_the_middle])
def test_a_damaged_cache_is_made_again(cache, suffix, damage):
    [path] = cache.rglob(f"*.{suffix}")
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert compiled(first_value)(np.full((1, 1), 3.0)) == 3
    assert path.read_bytes() != damaged
    written = path.stat().st_ino
    assert compiled(first_value)(np.full((1, 1), 4.0)) == 4
    assert path.stat().st_ino == written


def test_a_loop_is_made_again_when_a_file_beside_it_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    source, step = tmp_path / "loop.py", tmp_path / "step.py"
    source.write_text("def loop():\n    return FROM_THE_STEP\n")

    def result(value):
        step.write_text(f"FROM_THE_STEP = {value}")
        os.utime(step, (0, source.stat().st_mtime + value))
        loop = runpy.run_path(str(source))["loop"]
        loop.__globals__.update(runpy.run_path(str(step)))
        return compiled(loop)()

    assert result(1) == 1
    assert list(tmp_path.rglob("*.nbc"))
    assert result(2) == 2


def test_nothing_is_kept_beside_the_source(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "user"))
    source = tmp_path / "package/loop.py"
    source.parent.mkdir()
    source.write_text("def loop():\n    return 1\n")
    assert compiled(runpy.run_path(str(source))["loop"])() == 1
    assert list(source.parent.iterdir()) == [source] and list(tmp_path.rglob("*.nbc"))


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    [path] = cache.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert compiled(first_value)(np.full((1, 1), 3.0)) == 3


@pytest.mark.parametrize(
    "values", [np.empty((2, 0)), np.array([[0, np.inf]]), np.full((2, 50), np.nan)]
)
def test_nan_and_empty_rows_never_reach_a_loop(values):
    with pytest.raises(InputError, match="NaN or nothing came to first_value"):
        compiled(first_value)(values)
