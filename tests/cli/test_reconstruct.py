import errno
import json
import shutil
import types

import mrcfile
import pytest

from oe_framework.results import result as result_module


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_reconstruct_prints_what_it_found_and_writes_valid_files(oe, call, tmp_path):
    status, out, _ = oe(*call, "--estimator", "truncated-twicing:t=5", "--verbose")
    assert status == 0
    for words in (
        "Resolution   20 Å",
        "within a sphere",
        "bright particles",
        "Verdict: ",
        "relion_refine_mpi --i",
    ):
        assert words in out
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert record["format_version"] == 3 and record["files"] == sorted(contents(tmp_path / "out"))
    assert {
        "map_twicing.mrc",
        "map_truncated-twicing_t=5.mrc",
        "confidence.mrc",
        "half_2.mrc",
    } < set(record["files"])
    assert all(mrcfile.validate(path) for path in (tmp_path / "out").glob("*.mrc"))
    with mrcfile.open(tmp_path / "out/map.mrc") as mrc:
        assert (
            mrc.data.shape == (28,) * 3
            and mrc.voxel_size.x == 5.5
            and mrc.header.origin.item() == (0, 0, 0)
        )


def test_the_answer_comes_first(oe, call):
    status, out, _ = oe(*call)
    assert status == 0 and out.startswith("Verdict: ")
    assert out.count("20 Å") == 1 and "within a sphere" not in out


def test_a_result_is_replaced_only_on_request_and_only_whole(oe, call, tmp_path, monkeypatch):
    assert oe(*call, "--estimator", "least-squares")[0] == 0
    (tmp_path / "out/map_mine.mrc").write_text("the user's own")
    before = contents(tmp_path / "out")
    status, _, error = oe(*call)
    assert status == 2 and "--overwrite" in error

    def full_disk(record):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(result_module, "format_record", full_disk)
        status, _, error = oe(*call, "--overwrite")
    assert status == 2 and "No space left" in error
    assert contents(tmp_path / "out") == before
    assert oe(*call, "--overwrite")[0] == 0
    assert set(before) - set(contents(tmp_path / "out")) == {"map_least-squares.mrc"}


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--symmetry", "Q3"], "symmetry 'Q3' is not known"),
        (["--estimator", "twicng"], "Did you mean twicing?"),
        (["--estimator", "truncated-twicing:t=-1"], "'t' must be >= 0"),
        (["--estimator", "truncated-twicing:t=x"], "t must be a whole number"),
        (["--estimator", "twicing:t=1"], "takes no settings"),
        (["--resolution", "3"], "from 11 Å (two pixels)"),
        (["--resolution", "nan"], "not a number above 0"),
        (["--diameter", "5"], "larger --diameter"),
        (["--pixel-size", "2", "--resolution", "8"], "Check both pixel sizes"),
        (["--first", "1"], "A covariance needs hundreds"),
        (["--omit", "A"], "need a model"),
        (["--mask", "absent.mrc"], "absent.mrc: there is no such file"),
        (["-o", "/dev/null/out"], "not a folder"),
        (["--wrong"], "unrecognized"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(oe, call, tmp_path, extra, message):
    status, _, error = oe(*call, *extra)
    assert status == 2 and message in error and error.count("oe: error") == 1
    assert not (tmp_path / "out").exists()


def test_an_input_is_never_overwritten(oe, data):
    status, _, error = oe(
        "reconstruct", data / "particles.star", data / "homolog.mrc", "-o", data, "--overwrite"
    )
    assert status == 2 and "would replace the run's own input" in error


def test_options_win_over_a_configuration_file(oe, call, tmp_path):
    (tmp_path / "c.toml").write_text('basis = "prolate"\nresolution_angstrom = 30\n')
    assert oe(*call, "--config", tmp_path / "c.toml")[0] == 0
    used = json.loads((tmp_path / "out/run.json").read_text())["configuration"]
    assert (used["basis"], used["resolution_angstrom"]) == ("prolate", 20)


def test_a_full_disk_is_noticed_before_the_pass(oe, call, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1000))
    status, out, error = oe(*call)
    assert status == 2 and "Free some space" in error and not out
