import json

import attrs
import mrcfile
import numpy as np
import pytest

from oe_framework import Microscope, Reconstructor, Symmetry, Volume, read_homolog
from oe_framework.analysis.masses import PROTEIN_KDA_PER_ANGSTROM3
from oe_framework.maths.symmetry import rotation_about


def the_domain(pair):
    return Volume(pair[0].data - pair[1].data, pair[0].voxel_size_angstrom)


def test_the_site_is_the_domain_that_the_homolog_lacks(result, pair):
    [site], domain = result.sites, the_domain(pair)
    true_kda = domain.data.sum() * 5.5**3 * PROTEIN_KDA_PER_ANGSTROM3
    assert (site.kind, site.copies) == ("extra", 4)
    assert site.copies * site.mass_kda == pytest.approx(true_kda, rel=0.2)
    assert domain.sample(np.array([site.centre_angstrom]))[0] > 0.7 * domain.data.max()


def test_the_papers_estimators_give_the_same_site(result, homolog):
    other = Reconstructor(symmetry="C4", estimator="least-squares").run(result.moments, homolog)
    [site], [expected] = other.sites, result.sites
    assert site.mass_kda == pytest.approx(expected.mass_kda, rel=0.15)
    copies = Symmetry("C4").rotations @ site.centre_angstrom
    assert np.linalg.norm(copies - expected.centre_angstrom, axis=1).min() < 3
    assert site.occupancy is None and "unknown" in other.record["answer"][1]
    assert other.record["sites"][0]["occupancy_is_measured"] is False


def test_the_centre_is_also_given_in_the_homologs_own_frame(result, pair):
    turn, middle = rotation_about((1, 2, 0.5), 1.0), np.array([100.0, -40.0, 7.0])
    placed = attrs.evolve(pair[1].rotated(turn), middle_angstrom=middle)
    [site] = Reconstructor(symmetry="C4").run(result.moments, placed).sites
    domain = the_domain(pair).rotated(turn)
    there = domain.sample(np.array([site.centre_in_homolog_angstrom]) - middle)[0]
    assert there > 0.7 * domain.data.max()


def test_sites_are_saved_with_their_masks_which_a_null_then_removes(result, pair, tmp_path):
    result.save(tmp_path)
    [saved] = json.loads((tmp_path / "run.json").read_text())["sites"]
    assert saved["centre_angstrom"] == list(result.sites[0].centre_angstrom)
    mask = Volume(mrcfile.read(tmp_path / saved["mask"]), 5.5)
    assert mask.data.shape == (28,) * 3 and (mask.data.min(), mask.data.max()) == (0, 1)
    assert mask.sample(np.array([saved["centre_angstrom"]]))[0] > 0.99

    Reconstructor(symmetry="C4").run(result.moments, pair[0]).save(tmp_path, overwrite=True)
    assert json.loads((tmp_path / "run.json").read_text())["sites"] == []
    assert not (tmp_path / saved["mask"]).exists()


def test_an_atomic_model_gives_the_mass_and_names_the_residues(tmp_path):
    """The particles lack residues 161–200 of each chain, which are a knob on its surface."""
    rng = np.random.default_rng(0)
    knobs = np.array([(14, 0, -14), (22, 10, 4), (6, 14, 20), (28, -12, -10), (40, 8, 18)])
    ways = rng.standard_normal((200, 5, 3))
    ways *= rng.uniform(size=(200, 5, 1)) ** (1 / 3) / np.linalg.norm(ways, axis=-1, keepdims=True)
    chain = np.repeat(knobs, 40, axis=0)[:, None] + 9 * ways[:, :1] + 2 * ways
    lines = [
        f"ATOM  {1:5} {name:^4} ALA {letter}{number + 1:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 20.00"
        for letter, turn in zip("PQRS", Symmetry("C4").rotations, strict=True)
        for number, residue in enumerate(chain @ turn.T + (200, 0, -50))
        for name, (x, y, z) in zip(("N", "CA", "C", "O", "CB"), residue, strict=True)
    ]
    (tmp_path / "model.pdb").write_text("\n".join(lines))
    whole, less = (read_homolog(tmp_path / "model.pdb", omit=o) for o in ((), "*:161-200"))
    particles = Microscope(snr=0.4).simulate(less.blurred(2).resampled(28, 5.5), 2000).particles()

    reconstructor = Reconstructor(symmetry="C4", resolution_angstrom=13, poses=False)
    [site] = reconstructor.run(particles, whole).sites

    assert (site.kind, site.copies) == ("missing", 4)
    assert site.mass_kda == pytest.approx(40 * 0.071, rel=0.2)  # Alanine has 71 Da.
    name, first, last = site.residues[0]
    assert name == "P" and 161 <= first < 166 and last > 195
    assert np.linalg.norm(site.centre_in_homolog_angstrom - knobs[-1] - (200, 0, -50)) < 3
