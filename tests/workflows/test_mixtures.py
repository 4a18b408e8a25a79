"""Copies that come and go singly: from the picks to the sorted file."""

import numpy as np
import pytest
from helpers import blobs, gap

import oe_framework as oe
from oe_framework.cli import main
from oe_framework.simulation.microscope import project


def test_the_copies_add_up_to_what_the_homolog_lacks(pair):
    copies = np.array([each.data for each in oe.copies_of(*pair, "C4")])
    assert gap(copies.sum(axis=0), pair[0].data - pair[1].data) < 1e-6
    assert copies.sum(axis=(1, 2, 3)) == pytest.approx(copies.sum() / 4, rel=0.1)


def test_occupancy_mass_and_stoichiometry_are_found(partly):
    (site,), has = partly.result.sites, partly.truth.has
    assert site.occupancy == pytest.approx(has.mean(), abs=0.02)
    assert site.occupancy_interval[0] < has.mean() < site.occupancy_interval[1]
    assert site.stoichiometry == pytest.approx(np.bincount(has.sum(axis=1)) / len(has), abs=0.03)
    assert site.filling == "independently" and not partly.result.record["warnings"]
    assert "Particles with 0, 1, 2, 3: " in partly.result.record["answer"][0]


def test_the_mass_and_the_map_are_those_of_a_full_molecule(partly):
    truth, homolog = partly.pair
    lacking_kda = np.sum(truth.data - homolog.data) * 5.5**3 * 0.81e-3 / 3
    assert partly.result.sites[0].mass_kda == pytest.approx(lacking_kda, rel=0.25)
    assert oe.map_error(partly.result.map, truth=truth, homolog=homolog).subunit < 0.2


def test_each_state_has_its_map(partly):
    loaded = oe.Result.load(partly.folder / "run")
    assert loaded.states == partly.result.states and len(loaded.states) == 4
    whole = loaded.difference.data
    for state in loaded.states:
        own = loaded.state_map(state).data - loaded.homolog.data
        assert np.vdot(own, whole) / np.vdot(whole, whole) == pytest.approx(
            state.copies[0] / 3, abs=0.05
        )


@pytest.fixture(scope="module")
def assigned(partly):
    return oe.assign(partly.folder / "run")


def test_each_particle_is_counted(partly, assigned, tmp_path):
    true = partly.truth.has.sum(axis=1)
    assert np.mean(assigned.patterns[1].sum(axis=1) == true) > 0.9
    assert np.mean((assigned.classes == 2) == (true > 0)) > 0.95
    assigned.save(tmp_path / "sorted.star")
    assert "_oeSite1Copies" in (tmp_path / "sorted.star").read_text()


def amplitude(particles, piece, rest):
    """Measure a piece in the images by the simulator's own projections, at the poses given."""
    one, other = (
        project(
            v,
            particles.angles_degrees,
            ctf=particles.ctf,
            origins_angstrom=particles.origins_angstrom,
        )
        for v in (piece, rest)
    )
    columns = np.column_stack([one.ravel(), other.ravel()])
    own, scale = np.linalg.lstsq(columns, particles.images().ravel())[0]
    return own / scale


def test_a_states_particles_are_turned_to_match_its_map(partly, assigned):
    result = partly.result
    number, state = next((n, s) for n, s in enumerate(result.states, 1) if s.copies == (1,))
    chosen = assigned.state(number)
    assert len(chosen.classes) == pytest.approx(state.share * len(assigned.classes), rel=0.1)
    assert (chosen.patterns[1] == state.pattern[0]).all()
    piece = oe.Volume(result.state_map(state).data - result.homolog.data, 5.5)
    assert amplitude(chosen.particles, piece, result.homolog) == pytest.approx(1, abs=0.2)


def test_expansion_puts_each_copy_in_the_mask(partly, assigned):
    result, rows = partly.result, assigned.expanded(1)
    assert len(rows.classes) == 3 * np.sum(assigned.classes != 3)
    piece = result.density(result.sites[0])
    rest = oe.Volume(result.homolog.data + 0.4 * (result.difference.data - piece.data), 5.5)
    for number, expected in ((1, 0), (2, 1)):
        these = rows.particles[rows.classes == number]
        assert amplitude(these, piece, rest) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("option", "words"), [("--state", "states 1 to 4"), ("--expand", "has 1")])
def test_a_state_or_site_that_is_not_there_is_refused_at_once(
    partly, option, words, tmp_path, capsys
):
    status = main(
        ["assign", str(partly.folder / "run"), option, "9", "-o", str(tmp_path / "a.star")]
    )
    assert status == 2 and words in capsys.readouterr().err


def test_a_mixture_of_a_model_needs_its_part_named(data, tmp_path, capsys):
    status = main(["simulate", str(data / "truth.mrc"), "--occupancy", "0.5", "-o", str(tmp_path)])
    assert status == 2 and "--omit" in capsys.readouterr().err


def with_lumps(homolog, centres, occupancy):
    """Run on a trimer with balls of protein at these (x, y, z), which each come and go alone."""
    parts = [oe.Volume(blobs([at], 28, 5.5, 7.0).data.clip(0, 0.5) * 2, 5.5) for at in centres]
    whole = oe.Volume(homolog.data + sum(part.data for part in parts), 5.5)
    particles = oe.Microscope(snr=1).simulate(whole, 800, parts=parts, occupancy=occupancy)
    reconstructor = oe.Reconstructor(symmetry="C3", resolution_angstrom=14, recentre=False)
    return reconstructor.run(particles.particles(), homolog).sites


def test_copies_that_touch_on_the_axis_are_counted_singly(partly):
    (site,) = with_lumps(partly.pair[0], oe.Symmetry("C3").rotations @ [9, 0, 52], 0.5)
    assert site.stoichiometry == pytest.approx([0.125, 0.375, 0.375, 0.125], abs=0.07)
    assert site.occupancy == pytest.approx(0.5, abs=0.04)


def test_two_binders_that_touch_are_two_sites(partly):
    turns = oe.Symmetry("C3").rotations
    centres = [*turns @ [30, 0, 40], *turns @ [30, 0, 56]]
    sites = with_lumps(partly.pair[0], centres, np.repeat([0.45, 0.6], 3))
    assert sorted(site.occupancy for site in sites) == pytest.approx([0.45, 0.6], abs=0.05)


def test_six_sites_without_symmetry_each_get_their_occupancy():
    homolog = oe.phantom("C1", box=32, voxel_size_angstrom=5.5, seed=3)[0]
    centres, shares = 52 * np.vstack([np.eye(3), -np.eye(3)]), [0.3, 0.4, 0.5, 0.6, 0.7, 0.45]
    parts = [oe.Volume(blobs([at], 32, 5.5, 7.0).data.clip(0, 0.5) * 2, 5.5) for at in centres]
    whole = oe.Volume(homolog.data + sum(part.data for part in parts), 5.5)
    simulation = oe.Microscope(snr=1).simulate(whole, 1500, parts=parts, occupancy=shares)
    reconstructor = oe.Reconstructor(resolution_angstrom=14, recentre=False)
    sites = reconstructor.run(simulation.particles(), homolog).sites
    nearest = [np.argmax(centres @ site.centre_angstrom) for site in sites]
    assert sorted(nearest) == list(range(6))
    assert [site.occupancy for site in sites] == pytest.approx(np.take(shares, nearest), abs=0.05)


def test_a_part_that_has_moved_is_told_with_its_distance(partly):
    core, turns = partly.pair[0], oe.Symmetry("C3").rotations
    truth, homolog = (
        oe.Volume(core.data + blobs(turns @ at, 28, 5.5, 7.0).data.clip(0, 0.5) * 2, 5.5)
        for at in ([40, 10, 38], [40, -10, 38])
    )
    particles = oe.Microscope(snr=1).simulate(truth, 800).particles()
    reconstructor = oe.Reconstructor(symmetry="C3", resolution_angstrom=14, recentre=False)
    sites = reconstructor.run(particles, homolog).sites
    assert [site.moved_with for site in sites] == [2, 1]
    assert [site.moved_angstrom for site in sites] == pytest.approx([20, 20], abs=4)
