import shutil
from pathlib import Path

import numpy as np
import pytest
from example import IMAGES, TEXT

from oe_framework import InputError, read_particles
from oe_framework.io.inputs import particle_inputs, read_recorded_particles
from oe_framework.io.records import plain

RECORD = Path("run.json")


@pytest.fixture
def inputs(folder, monkeypatch):
    """Those of a run whose stack is found only from its working directory."""
    project = folder / "project"
    project.mkdir()
    (folder / "a.mrcs").rename(project / "a.mrcs")
    (folder / "p.star").write_text(TEXT)
    monkeypatch.chdir(project)
    particles = read_particles("../p.star", classes=[2], pixel_size_angstrom=2.5)
    return plain({"particles": particles.path} | particle_inputs(particles))


def test_the_same_particles_are_read_from_another_folder(inputs, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    particles = read_recorded_particles(inputs | {"ctf_state": "phase-flipped"}, RECORD)
    np.testing.assert_array_equal(particles.images(), IMAGES[[0, 3]])
    assert (particles.pixel_size_angstrom, particles.ctf_state) == (2.5, "phase-flipped")


def test_a_project_that_moved_is_read_from_its_new_place(inputs, folder, monkeypatch):
    monkeypatch.chdir(shutil.move(folder / "project", folder / "renamed"))
    np.testing.assert_array_equal(read_recorded_particles(inputs, RECORD).images(), IMAGES[[0, 3]])


@pytest.mark.parametrize("options", [{"classes": 2}, {"colour": 1}, {"first": "all"}, []])
def test_damaged_inputs_are_refused(inputs, options):
    with pytest.raises(InputError, match=r"run\.json: its inputs are damaged"):
        read_recorded_particles(inputs | {"particle_options": options}, RECORD)
