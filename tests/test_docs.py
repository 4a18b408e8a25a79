"""The manual's examples. On each page, the `sh` and `python` blocks run in order in one folder.

A block whose first line is `# file: NAME` is written there instead. `console` blocks are not run.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import oe_framework
from oe_framework.cli import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(sh|python|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, data, tmp_path):
    shutil.copytree(data, tmp_path, dirs_exist_ok=True)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        # `pip install` goes to a folder of its own, with no network. pip reads 0 as "no isolation".
        "PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), str(ROOT)]),
        "PIP_TARGET": str(tmp_path / "site"),
        "PIP_NO_DEPS": "1",
        "PIP_NO_BUILD_ISOLATION": "0",
    }
    for language, code in blocks(page):
        if named := re.match(r"# file: (\S+)", code):
            (tmp_path / named[1]).parent.mkdir(exist_ok=True)
            (tmp_path / named[1]).write_text(code, encoding="utf-8")
            continue
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, code + done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_names_every_option_and_every_public_name():
    commands, api = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("commands.md", "api.md")
    )
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        assert f"oe {name}" in commands
        for option in re.findall(r"(?<=[ \[])--[a-z-]+", parser.format_usage()):
            assert option in commands, option
    for name in oe_framework.__all__:
        assert re.search(rf"`{name}\b", api), name
