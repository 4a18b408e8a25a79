"""The printed refinement fits the run."""

import re
import shlex
from pathlib import Path

import attrs
import numpy as np
import pytest
from example import OLD, OPTICS, ROWS, TEXT, read
from helpers import star_text, write_raw_mrc

from oe_framework import read_particles
from oe_framework.io.export import format_subset
from oe_framework.report.chimerax import chimerax_script
from oe_framework.results.handover import next_steps, path_warnings

NAMED = OPTICS | {"OpticsGroupName": "ab", "ImageDimensionality": [2, 2]}
WHOLE = "# version 30001\n" + star_text(optics=NAMED, particles=ROWS)


def refinement(text):
    return shlex.split(re.search(r"relion_refine_mpi .*", text.replace("\\\n", " "))[0])


def after(option, words):
    return words[words.index(option) + 1]


def steps(result, particles, **changes):
    """Return what is printed for a run whose record differs so, section by section."""
    record = result.record | {name: result.record[name] | new for name, new in changes.items()}
    return "\n".join(next_steps(record, Path("my run"), particles))


def test_the_command_is_a_gold_standard_refinement_of_the_users_own_file(result, particles):
    text = steps(result, particles)
    words = refinement(text)
    assert {"--auto_refine", "--split_random_halves", "--firstiter_cc", "--ctf"} < set(words)
    assert after("--i", words) == str(particles.path) and after("--sym", words) == "C4"
    assert after("--ref", words) == "my run/map.mrc"
    assert float(after("--ini_high", words)) > result.record["found"]["resolution_angstrom"]
    assert not re.search("phase_flipped|invert|background|90°", text)


def test_the_command_follows_the_ctf_and_the_polarity(result, particles):
    flipped = steps(result, particles, inputs={"ctf_state": "phase-flipped"})
    assert "--ctf_phase_flipped" in refinement(flipped)
    assert "--ctf" not in steps(result, attrs.evolve(particles, ctf=None))
    dark = steps(result, particles, found={"polarity": "dark"})
    assert "--multiply_constant -1 --o 'my run/inverted.mrc'" in dark
    assert after("--ref", refinement(dark)) == "my run/inverted.mrc"


@pytest.mark.parametrize(("symmetry", "is_odd"), [("D3", True), ("D2", False), ("C3", False)])
def test_cryosparcs_axes_are_mentioned_where_they_differ(result, particles, symmetry, is_odd):
    text = steps(result, particles, configuration={"symmetry": symmetry})
    assert ("turn it by 90° about z" in text) == is_odd


def test_where_no_command_is_right_as_it_stands_it_says_what_to_do(result, folder, rng):
    for particles, advice in ((None, "Moments name no particles"), (read(folder), "even box")):
        text = steps(result, particles)
        assert advice in text and "relion_refine" not in text
    path = write_raw_mrc(folder / "b.mrcs", rng.normal(100, 30, (4, 28, 28)).astype(np.float16))
    text = steps(result, read_particles(path, pixel_size_angstrom=5.5, no_ctf=True))
    assert "relion_preprocess --operate_on STACK:mrcs" in text and "float16" in text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WHOLE, {"classes": [2]}),
        (WHOLE, {"first": 2}),
        (WHOLE, {"pixel_size_angstrom": 2.1}),
        (WHOLE.replace("4@", "3@"), {}),
        (WHOLE.replace("@", "@>"), {}),
        (WHOLE.replace("\n", "\r\n"), {}),
        (WHOLE.lower(), {}),
        (star_text(optics=NAMED, particles=ROWS | {"OpticsGroup": [2] * 3}), {}),
        (TEXT, {}),
        (star_text(**{"": OLD}), {}),
    ],
    ids=[
        "class",
        "first",
        "pixel",
        "repeats",
        "marks",
        "crlf",
        "case",
        "unused group",
        "sparse optics",
        "3.0",
    ],
)
def test_relion_gets_the_users_file_only_if_it_would_read_the_same(
    folder, monkeypatch, text, options
):
    monkeypatch.chdir(folder)
    assert read(folder, WHOLE).relion_reads_file
    assert not read(folder, text, **options).relion_reads_file


@pytest.mark.parametrize(
    ("name", "shown"),
    [("5%", "'%'"), ("grid #2", "'#'"), ("two\nlines", "newline"), ("9:30", None)],
)
def test_a_path_that_relion_cannot_take_is_avoided_or_named(folder, monkeypatch, name, shown):
    (inner := folder / name).mkdir()
    (folder / "a.mrcs").rename(inner / "a.mrcs")
    particles = read(inner)
    monkeypatch.chdir(inner)
    text = "".join(format_subset(particles))
    assert f"000003@{'a.mrcs' if shown else f'{inner}/a.mrcs:mrcs'} " in text
    assert not path_warnings(particles, Path("map.mrc"))
    assert f"cannot take the {shown or repr(':')}" in path_warnings(particles, inner / "map.mrc")[0]
    monkeypatch.chdir(folder)
    assert [shown in line for line in path_warnings(particles)] == [True] * bool(shown)
    assert all("000" in line for line in "".join(format_subset(particles)).splitlines()[-3:])


def test_the_chimerax_script_views_only_what_has_bounds(result):
    script = chimerax_script(result.homolog, result.difference, result.verdict, result.sites)
    numbers = re.findall(r"^open .* id (\d+)", script, re.MULTILINE)
    viewed = re.findall(r"^view(?! name) ?(\S*)", script, re.MULTILINE)
    assert numbers and viewed == [*(f"#{number}" for number in numbers), ""]


def test_a_subset_is_written_out_for_the_refinement(oe, call, particles, tmp_path):
    status, out, _ = oe(*call, "--first", 500)
    listed = Path(after("--i", refinement(out)))
    assert status == 0 and listed == tmp_path / "out/for_relion.star"
    np.testing.assert_array_equal(read_particles(listed).images(), particles[:500].images())
