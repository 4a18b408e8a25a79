import errno
import json
import shutil
import subprocess
import sys
import types
from html.parser import HTMLParser

import mrcfile
import pytest

from oe_framework import read_particles
from oe_framework.results import result as result_module


@pytest.fixture
def call(data, tmp_path):
    files = data / "particles.star", data / "homolog.mrc"
    return (
        "reconstruct",
        *files,
        "--symmetry",
        "c4",
        "--resolution",
        20,
        "--estimator",
        "twicing",
        "-o",
        tmp_path / "out",
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_reconstruct_prints_what_it_found_and_writes_valid_files(oe, call, tmp_path):
    status, out, _ = oe(*call, "--estimator", "truncated-twicing:t=5")
    assert status == 0
    for words in (
        "Resolution   20 Å",
        "support radius",
        "bright particles",
        "Verdict: ",
        "relion_refine --i",
    ):
        assert words in out
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert record["format_version"] == 1 and record["files"] == sorted(contents(tmp_path / "out"))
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
    assert status == 2 and "would replace this input" in error


def test_options_win_over_a_configuration_file(oe, call, tmp_path):
    (tmp_path / "c.toml").write_text('basis = "prolate"\nresolution_angstrom = 30\n')
    assert oe(*call, "--config", tmp_path / "c.toml")[0] == 0
    used = json.loads((tmp_path / "out/run.json").read_text())["configuration"]
    assert (used["basis"], used["resolution_angstrom"]) == ("prolate", 20)


def test_the_demo(oe, tmp_path):
    status, out, _ = oe("demo", "-o", tmp_path)
    whole = next(line for line in out.splitlines() if line.startswith("  local-fit")).split()[1]
    assert status == 0 and int(whole.rstrip("%")) < 30 and str(tmp_path / "report.html") in out


def test_simulate_list_rank_and_fsc(oe, data, tmp_path):
    assert (
        oe(
            "simulate",
            data / "truth.mrc",
            "--symmetry",
            "C4",
            "-n",
            30,
            "--box",
            21,
            "-o",
            tmp_path,
        )[0]
        == 0
    )
    assert read_particles(tmp_path / "particles.star").images().shape == (30, 21, 21)
    assert "settings: t=1, pad=False" in oe("list")[1]
    out = oe(
        "rank",
        data / "particles.star",
        data / "homolog.mrc",
        data / "truth.mrc",
        "--symmetry",
        "C4",
    )[1]
    assert out.splitlines()[-2].endswith("truth.mrc")
    assert (
        "Resolution at FSC 0.5: 11.00 Å"
        in oe("fsc", *[data / "truth.mrc"] * 2, "--plot", tmp_path / "fsc.png")[1]
    )
    assert (tmp_path / "fsc.png").read_bytes().startswith(b"\x89PNG")
    assert "Resample" in oe("fsc", data / "truth.mrc", tmp_path / "truth.mrc")[2]


def test_a_relion_external_job(oe, data, tmp_path):
    job = (
        "--o",
        f"{tmp_path}/",
        "--in_parts",
        data / "particles.star",
        "--j",
        1,
        "--symmetry",
        "C4",
        "--resolution",
        20,
    )
    assert oe(*job)[0] == 2 and (tmp_path / "RELION_JOB_EXIT_FAILURE").exists()
    assert oe(*job, "--in_3dref", data / "homolog.mrc")[0] == 0
    assert [path.name for path in tmp_path.glob("RELION_JOB_*")] == ["RELION_JOB_EXIT_SUCCESS"]
    assert str(tmp_path / "map.mrc") in (tmp_path / "RELION_OUTPUT_NODES.star").read_text()


def test_help_and_import_load_nothing_heavy_and_touch_nothing(tmp_path):
    code = (
        "import logging, os, sys; before = dict(os.environ)\n"
        "import oe_framework.cli; oe_framework.cli.build_parser().format_help()\n"
        "assert 'numpy' not in sys.modules\n"
        "from oe_framework import *\n"
        "assert dict(os.environ) == before and not logging.root.handlers and not os.listdir()\n"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.fixture
def report(oe, call, data, tmp_path):
    hostile = shutil.copy(data / "homolog.mrc", tmp_path / "<script>x&.mrc")
    assert oe(*call[:2], hostile, *call[3:])[0] == 0
    return tmp_path / "out/report.html"


def test_the_report_is_self_contained_and_escapes_names(report):
    tags, parser, text = [], HTMLParser(), report.read_text(encoding="utf-8")
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(text)
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert [a["src"][:5] for tag, a in tags if tag == "img"] == ["data:"] * 13
    assert "&lt;script&gt;x&amp;.mrc" in text


def test_the_report_in_a_browser(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    probe = (
        "<script>onload = () => document.title = 'drawn ' + [...document.images].filter(i => "
        "i.naturalWidth > 99).length + ' first ' + document.elementFromPoint(innerWidth / 2, "
        "60).closest('section').id</script>"
    )
    page = tmp_path / "page.html"
    page.write_text(report.read_text(encoding="utf-8") + probe, encoding="utf-8")
    flags = (
        "headless no-sandbox disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync dump-dom"
    )
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
        page.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>drawn 13 first verdict</title>" in shown


def test_a_full_disk_is_noticed_before_the_pass(oe, call, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1000))
    status, out, error = oe(*call)
    assert status == 2 and "Free some space" in error and not out
