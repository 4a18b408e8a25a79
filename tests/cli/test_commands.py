import json
import re
import subprocess
import sys

import pytest

from oe_framework import read_particles


def test_the_demo(oe, tmp_path):
    status, out, error = oe("demo", "-o", tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["warnings"] == [] and "warning" not in error
    [site], true_kda = record["sites"], float(re.search(r"partner of (\S+) kDa", out)[1])
    assert site["mass_kda"] == pytest.approx(true_kda, rel=0.15)
    assert site["occupancy"] == pytest.approx(0.6, abs=0.03) and site["filling"] == "independently"
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Averages of the particles", "Dropped", "oe assign"))
    assert re.search(r"Site 1: Extra density, about .* of its 4 copies .*touching chain A \d+", out)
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


def test_help_and_import_load_nothing_heavy_and_touch_nothing(tmp_path):
    code = (
        "import logging, os, sys; before = dict(os.environ)\n"
        "import oe_framework.cli; oe_framework.cli.build_parser().format_help()\n"
        "assert 'numpy' not in sys.modules\n"
        "from oe_framework import *\n"
        "assert dict(os.environ) == before and not logging.root.handlers and not os.listdir()\n"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
