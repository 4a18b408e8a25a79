"""Images and homologs that once gave a confident, wrong verdict."""

import attrs
import numpy as np
import pytest
import scipy
from helpers import blobs

from oe_framework import Microscope, Particles, Reconstructor, Symmetry, Verdict, Volume, phantom
from oe_framework.data.volume import interior_level

C4 = Reconstructor(symmetry="C4", resolution_angstrom=14, recentre=False)
K = np.hypot(*np.meshgrid(*[np.fft.fftfreq(28, 5.5)] * 2))


def filtered(images, gain):
    return scipy.fft.ifft2(scipy.fft.fft2(images) * gain).real


def with_images(particles, images):
    return Particles.from_array(images, pixel_size_angstrom=5.5, ctf=particles.ctf)


@pytest.fixture(scope="module")
def picks(pair):
    return Microscope(snr=0.5).simulate(pair[0], 800).particles()


@pytest.fixture(scope="module")
def domain_kda(picks, pair):
    return C4.run(picks, pair[1]).sites[0].mass_kda


@pytest.mark.parametrize("angstrom", [50, 80])
def test_high_passed_images_give_the_same_answer(picks, pair, domain_kda, angstrom):
    high_passed = with_images(
        picks, filtered(picks.images(), scipy.special.expit(8 * (angstrom * K - 1)))
    )
    assert C4.run(high_passed, pair[0]).verdict is Verdict.NO_DIFFERENCE
    (site,) = C4.run(high_passed, pair[1]).sites
    assert site.mass_kda == pytest.approx(domain_kda, rel=0.25)


def test_missing_detail_is_not_taken_for_another_molecule(pair, rng):
    clean = Microscope(snr=np.inf).simulate(pair[0], 600).particles()
    outline = filtered(clean.images(), scipy.special.expit(300 * (1 / 28 - K)))
    stained = with_images(clean, outline / outline.std() + rng.standard_normal(outline.shape))
    found = C4.run(stained, pair[0])
    assert found.verdict is Verdict.TOO_LITTLE_DATA and "stain" in found.trust.cause


def test_each_optics_group_has_its_own_sign_and_envelope(picks, pair, domain_kda, rng):
    is_second = np.arange(len(picks)) >= 450
    images = picks.images()
    noisier = images + images.std() * rng.standard_normal(images.shape)
    joined = with_images(picks, np.where(is_second[:, None, None], -noisier, images))
    found = C4.run(attrs.evolve(joined, optics_groups=1 + is_second), pair[1])
    first, second = (found.model.optics_groups[number].gain[2:] for number in (1, 2))
    assert np.median(second / first) == pytest.approx(-0.65, abs=0.15)
    assert found.record["found"]["other_share"] < 0.1
    assert found.sites[0].mass_kda == pytest.approx(domain_kda, rel=0.1)
    assert any("optics group" in warning for warning in found.record["warnings"])


def test_a_homolog_that_is_wrong_all_over_is_not_called_the_same(picks, pair, rng):
    field = Volume(rng.standard_normal(pair[0].data.shape), 5.5).blurred(5.5)
    field = sum(field.rotated(each).data for each in Symmetry("C4").rotations)
    mottled = Volume(pair[0].data * (1 + 0.3 * field / field.std()), 5.5)
    found = C4.run(picks, mottled)
    assert found.verdict is Verdict.SUPPORTED and "all over" in " ".join(found.record["answer"])


def test_another_sharpening_of_the_homolog_is_no_difference(picks, pair):
    k = pair[0].frequencies()
    bumpy = pair[0].filtered(1 + 0.6 * np.exp(-(((k - 1 / 35) / 0.008) ** 2)))
    assert C4.run(picks, bumpy).verdict is Verdict.NO_DIFFERENCE


def ring(fold):
    unit = np.array([[6.5 * fold, 0, -8], [5.0 * fold, 9, 10], [7.2 * fold, -6, 14]])
    centres = (unit @ Symmetry(f"C{fold}").rotations.mT).reshape(-1, 3)
    return blobs(centres, box=28, voxel=5.5, width=6)


def test_a_ring_of_another_fold_is_named():
    particles = Microscope(snr=0.5).simulate(ring(7), 1500).particles()
    found = attrs.evolve(C4, symmetry="C6").run(particles, ring(6))
    assert found.verdict is Verdict.DOES_NOT_FIT and "7-fold" in found.trust.cause


def test_a_coat_that_fills_the_solvent_is_found_and_weighed():
    core = phantom("O", box=24, voxel_size_angstrom=5.5, seed=7)[0].resampled(36, 5.5)
    centres = Symmetry("O").rotations @ [58, 33, 14]
    coat = 0.4 * (2 * blobs(centres, box=36, voxel=5.5, width=9).data).clip(0, 1)
    particles = Microscope(snr=0.4).simulate(Volume(core.data + coat, 5.5), 700).particles()
    found = attrs.evolve(C4, symmetry="O").run(particles, core)
    assert {site.kind for site in found.sites} == {"extra"}
    kda_per_unit = 0.65e-3 / interior_level(core.blurred(3))  # That of protein, at this blur.
    total = sum(site.mass_kda * site.copies * (site.occupancy or 1) for site in found.sites)
    assert total == pytest.approx(coat.sum() * 5.5**3 * kda_per_unit, rel=0.3)
