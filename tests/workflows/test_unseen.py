"""Particles and homologs that are not what they are said to be."""

import attrs
import mrcfile
import numpy as np
import pytest
from helpers import blobs

from oe_framework import Microscope, Particles, Reconstructor, Verdict, Volume, assign, phantom
from oe_framework.refinement.half_set import unchanged_ratio

C4 = Reconstructor(symmetry="C4", resolution_angstrom=14)


def test_a_contaminant_gets_a_class_of_its_own_and_is_no_difference(pair):
    other = phantom("D3", box=28, voxel_size_angstrom=5.5, seed=3)[0]
    sets = [Microscope(snr=0.4).simulate(each, 900).particles() for each in (pair[0], other)]
    is_other = np.arange(900) % 10 < 3
    images = np.where(is_other[:, None, None], sets[1].images(), sets[0].images())
    particles = Particles.from_array(images, pixel_size_angstrom=5.5, ctf=sets[0].ctf)
    found = C4.run(particles, pair[0])
    assert found.verdict is Verdict.NO_DIFFERENCE and found.trust.is_confirmed
    assert found.record["found"]["other_share"] == pytest.approx(0.3, abs=0.04)
    assert "are something else" in found.record["answer"][-1]
    assert np.mean((assign(found, particles).classes == 3) == is_other) > 0.95


def test_top_views_alone_are_named_and_not_held_against_the_homolog(pair):
    simulation = Microscope(snr=0.3).simulate(pair[0], 600)
    flat = attrs.evolve(simulation, angles_degrees=simulation.angles_degrees * (1, 0.12, 1))
    found = C4.run(flat.particles(), pair[0])
    assert found.verdict in (Verdict.NO_DIFFERENCE, Verdict.TOO_LITTLE_DATA)
    assert "views" in " ".join([found.record["reason"], *found.record["warnings"]])


def test_the_backprojection_is_the_molecule_on_the_scale_of_the_map(result, pair, tmp_path):
    def detail(volume):  # It has no mean, which images lack.
        return volume.blurred(4).data - volume.blurred(20).data

    result.save(tmp_path)
    plain = detail(Volume(mrcfile.read(tmp_path / "backprojection.mrc"), 5.5))
    ours, truth, homolog = map(detail, (result.map, *pair))
    assert np.vdot(plain, ours) / np.vdot(ours, ours) == pytest.approx(1, abs=0.1)
    to_truth, to_homolog = (np.corrcoef(plain.ravel(), m.ravel())[0, 1] for m in (truth, homolog))
    assert to_truth > 0.97 and to_truth > to_homolog + 0.03


@pytest.mark.parametrize("factor", [0.5, 1.0, 2.2])
@pytest.mark.parametrize("absent", [0.0, 0.3, 0.6])
@pytest.mark.parametrize("occupancy", [0.0, 0.55, 0.7])
def test_the_scale_is_that_of_the_parts_that_are_there(pair, factor, absent, occupancy):
    homolog = pair[0].data
    heights = np.arange(28)[:, None, None] * np.ones_like(homolog)
    there = heights >= np.quantile(heights[homolog > 0.6 * homolog.max()], absent)
    there = np.maximum(there, occupancy)
    assert unchanged_ratio(homolog, factor * homolog * there - homolog) == pytest.approx(factor)


def test_a_part_that_reaches_far_out_of_the_box_is_missing_and_not_refused(particles, pair):
    core = pair[0].resampled(56, 5.5)
    arm = blobs([(0, 0, z) for z in range(40, 111, 10)], box=56, voxel=5.5, width=6).data
    homolog = Volume(core.data + arm * pair[0].data.max() / arm.max(), 5.5)
    found = C4.run(particles[:800], homolog)
    assert found.verdict is Verdict.SUPPORTED and found.sites[0].kind == "missing"
