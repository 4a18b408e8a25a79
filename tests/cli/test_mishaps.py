"""Degenerate stacks and failing streams end in a result or a message, and never in a crash."""

import errno
import io
import subprocess
import sys

import attrs
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from oe_framework import InputError, Particles, Reconstructor
from oe_framework.cli import main

RAMP = np.linspace(0, 1, 28, dtype=np.float32)
SPOILERS = {
    "constant": lambda images, level: np.full_like(images, level),
    "a level each": lambda images, level: level * images[:, :1, :1] + 0 * images,
    "one image": lambda images, level: level * images[:1] + 0 * images,
    "a hot pixel": lambda images, level: level * np.outer(RAMP == 1, RAMP == 1) + 0 * images,
    "a ramp": lambda images, level: level * RAMP + 0 * images,
    "stripes": lambda images, level: level * images[:, :1] + 0 * images,
    "a dot": lambda images, level: level * images * np.outer(RAMP[14] == RAMP, RAMP[14] == RAMP),
    "scaled": lambda images, level: level * images,
    "raised": lambda images, level: level + images,
}
ROWS = {"all": slice(None), "a half set": slice(0, None, 2), "most": slice(30, None)}


def spoilt(particles, spoiler, level, rows):
    sample = particles[:240]
    images = sample.images()
    images[ROWS[rows]] = SPOILERS[spoiler](images, np.float32(level))[ROWS[rows]]
    return Particles.from_array(images, pixel_size_angstrom=5.5, ctf=sample.ctf)


@settings(max_examples=15)
@given(
    spoiler=st.sampled_from(sorted(SPOILERS)),
    level=st.sampled_from([0, 1e-30, 1e-18, 3.3, 128, 1e15, 1e30]),
    rows=st.sampled_from(sorted(ROWS)),
)
@example(spoiler="constant", level=128, rows="all")
def test_a_degenerate_stack_gives_a_finite_map_or_a_refusal(
    particles, homolog, spoiler, level, rows
):
    reconstructor = Reconstructor(symmetry="C4", resolution_angstrom=19, poses=True)
    try:
        result = reconstructor.run(spoilt(particles, spoiler, level, rows), homolog)
    except InputError as error:
        assert "images" in str(error) or "image " in str(error)
    else:
        assert np.isfinite(result.map.data).all()


@pytest.mark.parametrize("level", [3.3, 128, -1e6])
def test_flat_images_are_blank_whatever_their_level(particles, level, caplog):
    reconstructor = Reconstructor(resolution_angstrom=19, reject_outliers=False)
    assert reconstructor.moments(spoilt(particles, "constant", level, "most")).count == 30
    assert "most of the images are blank" in caplog.text
    with pytest.raises(InputError, match="the images are blank"):
        attrs.evolve(reconstructor, reject_outliers=True).moments(
            spoilt(particles, "constant", level, "all")
        )


class Full(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("name", "stream", "status"),
    [("stdout", Full(), 2), ("stderr", Full(), 0), ("stdout", None, 0), ("stderr", None, 0)],
)
def test_a_log_that_cannot_be_written_loses_no_result(
    data, tmp_path, monkeypatch, name, stream, status
):
    monkeypatch.setattr(sys, name, stream)
    call = "moments", data / "particles.star", "--first", 200, "-o", tmp_path / "m.npz"
    assert main(list(map(str, call))) == status and (tmp_path / "m.npz").exists()


def test_an_unwritable_standard_output_gets_one_line(tmp_path):
    (tmp_path / "log").touch()
    with (tmp_path / "log").open() as for_reading:
        command = [sys.executable, "-m", "oe_framework", "list"]
        done = subprocess.run(command, stdout=for_reading, stderr=subprocess.PIPE, text=True)
    [line] = done.stderr.splitlines()
    assert done.returncode == 2 and "cannot write to the standard output" in line
