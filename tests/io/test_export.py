import tracemalloc

import attrs
import numpy as np
import pytest
from example import (
    BLOBS,
    CTFS,
    OLD,
    OPTICS,
    ROWS,
    SHIFTS,
    TEXT,
    UIDS,
    assert_is_the_example,
    read,
    write_cs,
)
from helpers import star_text

from oe_framework import InputError, read_particles
from oe_framework.io.export import format_subset
from oe_framework.io.star import read_star


def written(folder, particles, **options):
    """Return the optics table and the particles' table, as text."""
    (folder / "out.star").write_text("".join(format_subset(particles, **options)))
    tables = read_star(folder / "out.star")
    assert [table.name for table in tables] == ["optics", "particles"]
    return [table.read(texts=table.labels) for table in tables]


def numbers(texts):
    return pytest.approx([float(text) for text in texts], abs=1e-4)


def test_every_column_is_kept_and_the_new_ones_win(folder):
    rows = ROWS | {"MicrographName": ['"m 1.mrc"', "m2.mrc", "m3.mrc"], "MyOwn": ["007", "x", "y"]}
    particles = read(folder, star_text(optics=OPTICS | {"MtfFileName": "ab"}, particles=rows))
    moved = attrs.evolve(particles, origins_angstrom=particles.origins_angstrom + 1)[[2, 0, 1]]
    angles, classes = np.arange(9.0).reshape(3, 3), {"rlnClassNumber": np.array([3, 2, 1])}
    optics, table = written(folder, moved, angles_degrees=angles, extra_columns=classes)
    assert table["rlnMyOwn"] == ["y", "007", "x"]
    assert table["rlnMicrographName"] == ["m3.mrc", "m 1.mrc", "m2.mrc"]
    assert table["rlnClassNumber"] == ["3", "2", "1"]
    assert table["rlnOpticsGroup"] == ["1", "1", "2"]
    assert (
        table["rlnRandomSubset"] == [str(half + 1) for half in moved.half_sets] == ["1", "2", "1"]
    )
    assert optics["rlnMtfFileName"] == ["a", "b"]
    again = read_particles(folder / "out.star")
    np.testing.assert_array_equal(again.images(), moved.images())
    np.testing.assert_allclose(again.origins_angstrom, [(1, 2), (7, -3), (1, 1)])
    np.testing.assert_allclose(again.angles_degrees, angles)


def test_an_old_file_gains_an_optics_table(folder):
    optics, table = written(folder, read(folder, star_text(**{"": OLD})))
    assert optics["rlnVoltage"] == ["300", "200"]
    assert optics["rlnOpticsGroupName"] == ["opticsGroup1", "opticsGroup2"]
    assert numbers(optics["rlnAmplitudeContrast"]) == [0, 0]
    assert not {"rlnOriginX", "rlnMagnification", "rlnVoltage"} & table.keys()
    assert_is_the_example(read_particles(folder / "out.star"))


def test_corrections_are_handed_on_and_unused_groups_are_not(folder):
    particles = read(folder, pixel_size_angstrom=2.1, phase_flipped=True, optics_groups=[2])
    optics, table = written(folder, particles)
    assert optics["rlnOpticsGroup"] == table["rlnOpticsGroup"] == ["1"]
    assert optics["rlnVoltage"] == ["200"]
    again = read_particles(folder / "out.star")
    assert (again.pixel_size_angstrom, again.ctf_state) == (2.1, "phase-flipped")


def test_a_cs_file_keeps_its_micrographs_coordinates_and_halves(folder):
    picks = {
        "location/micrograph_path": [b">J1/m1.mrc", b"J1/m2.mrc", b"J1/m1.mrc"],
        "location/micrograph_shape": [(400, 1000)] * 3,
        "location/center_x_frac": [0.1, 0.2, 0.3],
        "location/center_y_frac": [0.5, 0.25, 0.75],
        "alignments3D/split": [1, 1, 0],
    }
    path = write_cs(folder / "p.cs", {"uid": UIDS} | BLOBS | CTFS | SHIFTS | picks)
    _, table = written(folder, read_particles(path))
    assert table["rlnMicrographName"] == ["J1/m1.mrc", "J1/m2.mrc", "J1/m1.mrc"]
    assert numbers(table["rlnCoordinateX"]) == [100, 200, 300]
    assert numbers(table["rlnCoordinateY"]) == [200, 100, 300]
    assert table["rlnRandomSubset"] == ["2", "2", "1"]
    assert_is_the_example(read_particles(folder / "out.star"))


def test_a_beam_tilt_is_handed_on_and_other_aberrations_are_named(folder):
    fitted = {
        "ctf/tilt_A": [(2700, -5400)] * 3,
        "ctf/trefoil_A": [(9, 0)] * 3,
        "blob/sign": [1] * 3,
    }
    particles = read_particles(write_cs(folder / "p.cs", {"uid": UIDS} | BLOBS | CTFS | fitted))
    optics, table = written(folder, particles)
    assert numbers(optics["rlnBeamTiltX"] + optics["rlnBeamTiltY"]) == [0.1, 0.1, -0.2, -0.2]
    assert all(label.startswith("rln") for label in table)
    assert "ctf/trefoil_A are not used, nor handed on" in particles.warnings[0]


def test_no_prior_outlives_the_value_that_it_was_for(folder):
    priors = dict.fromkeys(("AnglePsiPrior", "OriginXPriorAngst", "OriginYPrior"), (5, 6, 7))
    particles = read(folder, star_text(optics=OPTICS, particles=ROWS | priors))
    for angles, kept in ((None, ["rlnAnglePsiPrior"]), (np.zeros((3, 3)), [])):
        _, table = written(folder, particles, angles_degrees=angles)
        assert [label for label in table if "Prior" in label] == kept


def test_a_file_that_changed_meanwhile_is_noticed(folder):
    particles = read(folder)
    (folder / "p.star").write_text(TEXT.replace("3@", "2@"))
    with pytest.raises(InputError, match="has changed"):
        format_subset(particles)


def test_images_with_no_ctf_get_the_optics_that_relion_insists_on(folder):
    particles = read_particles(folder / "a.mrcs", pixel_size_angstrom=2, no_ctf=True)
    optics, _ = written(folder, particles)
    assert {"rlnVoltage", "rlnSphericalAberration", "rlnImagePixelSize"} <= optics.keys()
    with pytest.raises(InputError, match="--no-ctf"):
        read_particles(folder / "out.star")


def test_many_rows_are_written_without_ever_being_text_all_at_once(folder):
    particles, count = read(folder), 20_000
    head, _, last = TEXT.rstrip().rpartition("\n")
    (folder / "p.star").write_text(head + f"\n{last}" * count)
    many = attrs.evolve(particles[np.full(count, 2)], numbers=2 + np.arange(count))
    pieces = format_subset(many, angles_degrees=np.random.default_rng(0).random((count, 3)))
    tracemalloc.start()
    written_bytes = sum(map(len, pieces))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert written_bytes > 100 * count and peak_bytes < written_bytes / 2
