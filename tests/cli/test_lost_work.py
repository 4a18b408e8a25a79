"""No command replaces what it reads, works for an output it cannot write, or leaves litter."""

import json
import os
import shutil
from pathlib import Path

import pytest

from oe_framework.results import result as result_module

QUICK = "--symmetry C4 --resolution 20 --estimator twicing --first 300"


@pytest.fixture
def here(data, tmp_path, monkeypatch):
    shutil.copytree(data, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_no_command_replaces_a_file_that_it_reads(oe, here):
    stack = min(Path().glob("*.mrcs"))
    assert oe(*f"reconstruct particles.star homolog.mrc {QUICK} -o out".split())[0] == 0
    Path("link.npz").symlink_to("particles.star")
    Path("c.toml").write_text("resolution_angstrom = 20\n")
    for copy in ("m.npz.checkpoint", "plot.png", "cat.txt"):
        shutil.copy("particles.star" if "npz" in copy else "truth.mrc", copy)
    before = everything()
    for command in (
        "moments particles.star -o particles.star",
        "moments particles.star -o out/../link.npz",
        f"moments particles.star -o {stack}",
        "moments particles.star --config c.toml -o c.toml",
        "moments m.npz.checkpoint -o m.npz",
        "merge out/moments.npz -o out/moments.npz",
        "reconstruct out/moments.npz homolog.mrc -o out",
        "reconstruct particles.star homolog.mrc --mask out/confidence.mrc -o out",
        "reconstruct particles.star homolog.mrc --config out/run.json -o out",
        "assign out -o out/run.json",
        f"assign out -o {stack}",
        "simulate truth.mrc -n 2 -o .",
        "fsc plot.png truth.mrc --plot plot.png",
        "reproduce cat --molecule truth.mrc --homolog cat.txt -o .",
    ):
        status, _, error = oe(*command.split(), "--overwrite")
        assert status == 2 and "own input" in error, command
        assert everything() == before, command


def test_an_earlier_map_that_is_now_the_homolog_stays(oe, here):
    call = f"reconstruct particles.star homolog.mrc {QUICK} -o out --overwrite"
    assert oe(*call.split(), "--estimator", "least-squares", "--estimator", "regularised")[0] == 0
    assert oe(*call.replace("homolog.mrc", "out/map_least-squares.mrc").split())[0] == 0
    kept = {path.name for path in Path("out").glob("map_*")}
    assert kept == {"map_twicing.mrc", "map_least-squares.mrc"}


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("gone", "link to purged/run"),
        ("gone/deeper/m.npz", "link to purged/run"),
        ("circle/m.npz", "link to circle"),
        ("pipe", "a device or a pipe"),
        ("new/" + "m" * 300, "too long"),
        ("m" * 250, "checkpoint: the name is too long"),
    ],
    ids=["link", "link above", "circle", "pipe", "long name", "long checkpoint"],
)
def test_a_place_that_cannot_be_written_is_refused_before_the_work(oe, here, output, cause):
    Path("gone").symlink_to("purged/run")
    Path("circle").symlink_to("circle")
    os.mkfifo("pipe")
    status, out, error = oe("moments", "particles.star", "-o", output, "--overwrite")
    assert status == 2 and cause in error and not out


def test_a_run_that_ends_while_another_saves_leaves_no_files_behind(oe, here, monkeypatch):
    call = f"reconstruct particles.star homolog.mrc {QUICK} -o out --overwrite".split()
    format_record = result_module.format_record

    def overtaken(record):
        monkeypatch.setattr(result_module, "format_record", format_record)
        assert oe(*call, "--estimator", "least-squares")[0] == 0
        return format_record(record)

    monkeypatch.setattr(result_module, "format_record", overtaken)
    assert oe(*call)[0] == 0
    listed = json.loads(Path("out/run.json").read_text())["files"]
    assert listed == sorted(os.listdir("out")) and "map_least-squares.mrc" not in listed  # noqa: PTH208
