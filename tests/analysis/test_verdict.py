import numpy as np
import pytest

from oe_framework import Microscope, Particles, Reconstructor, Verdict, phantom

ESTIMATORS = "local-fit", "anisotropic-twicing"


def run(particles, homolog, estimator="local-fit", symmetry="C4"):
    """The moments' verdicts. Those of the poses are tested with the poses."""
    settings = {"symmetry": symmetry, "estimator": estimator, "resolution_angstrom": 16}
    return Reconstructor(**settings, poses=False).run(particles, homolog)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_real_difference_is_supported(particles, homolog, estimator):
    assert run(particles, homolog, estimator).verdict is Verdict.SUPPORTED


def test_there_are_no_false_alarms(pair):
    microscope = Microscope(
        snr=0.4, centring_error_angstrom=2, preferred_views=0.3, coloured_noise=True
    )
    scores = []
    for seed in range(20):
        particles = microscope.simulate(pair[0], 1500, seed=seed).particles()
        trust = run(particles, pair[0], ESTIMATORS[seed % 4 == 3]).trust
        assert trust.verdict is Verdict.NO_DIFFERENCE, seed
        assert trust.difference_resolution_angstrom is None
        assert seed % 4 == 3 or trust.relative_difference < 0.02
        scores.append(trust.held_out.z_score)
    assert abs(np.mean(scores)) < 1.5 and np.std(scores) < 2


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("seed", [0, 1])
def test_pure_noise_is_too_little_data(particles, homolog, estimator, seed):
    images = np.random.default_rng(seed).standard_normal((3000, 28, 28))
    found = run(
        Particles.from_array(images, pixel_size_angstrom=5.5, ctf=particles.ctf), homolog, estimator
    )
    assert found.verdict is Verdict.TOO_LITTLE_DATA
    assert np.abs(found.confidence.data).max() < 4


def test_a_handful_of_faint_particles_is_too_little_data(pair):
    found = run(Microscope(snr=0.03).simulate(pair[0], 120).particles(), pair[1])
    assert found.verdict is Verdict.TOO_LITTLE_DATA
    assert found.trust.relative_difference < 0.05


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_unrelated_homolog_does_not_fit(particles, estimator):
    stranger = phantom("O", box=28, voxel_size_angstrom=5.5, seed=7)[0]
    assert run(particles, stranger, estimator).verdict is Verdict.DOES_NOT_FIT


def test_a_symmetry_that_the_particles_lack_does_not_fit(particles):
    homolog = phantom("D3", box=28, voxel_size_angstrom=5.5, seed=1)[1]
    found = Reconstructor(symmetry="D3", resolution_angstrom=14).run(particles, homolog)
    assert found.verdict is Verdict.DOES_NOT_FIT and found.trust.rule == "homolog-absent"
    assert not run(particles, homolog, symmetry="D3").verdict.is_believed


def test_without_poses_the_identity_is_unconfirmed(particles, homolog):
    found = run(particles, homolog)
    assert not found.trust.is_confirmed and "unconfirmed" in found.record["answer"][-1]
    assert found.backprojection is None and found.record["found"]["other_share"] is None
