"""Whatever the user says of phase flipping, the run goes by the images."""

import attrs
import numpy as np
import pytest

from oe_framework import Microscope, Particles, Reconstructor, Verdict
from oe_framework.covariance.flipping import DECISIVE, flipping_evidence

QUICK = Reconstructor(symmetry="C4", estimator="twicing", resolution_angstrom=14)


def flipped(particles):
    """Flip the phases, and do not say so."""
    k = np.fft.fftfreq(particles.box, particles.pixel_size_angstrom)
    kx, ky = (axis.ravel() for axis in np.meshgrid(k, k))
    transforms = np.fft.fft2(particles.images())
    images = np.fft.ifft2(
        transforms * np.sign(particles.ctf.evaluate(kx, ky)).reshape(transforms.shape)
    ).real
    pixel = particles.pixel_size_angstrom
    return Particles.from_array(images, pixel_size_angstrom=pixel, ctf=particles.ctf)


@pytest.fixture(scope="module")
def versions(particles):
    return {"raw": particles[:2000], "phase-flipped": flipped(particles[:2000])}


@pytest.mark.parametrize("truth", ["raw", "phase-flipped"])
def test_a_wrong_claim_is_corrected_with_a_warning_unless_it_is_trusted(versions, truth, caplog):
    right = attrs.evolve(versions[truth], ctf_state=truth)
    wrong = attrs.evolve(right, ctf_state="phase-flipped" if truth == "raw" else "raw")
    expected = QUICK.moments(right).arrays()["second"]
    assert "--trust-ctf-state" not in caplog.text
    np.testing.assert_array_equal(QUICK.moments(wrong).arrays()["second"], expected)
    assert "--trust-ctf-state" in caplog.text
    trusted = QUICK.moments(attrs.evolve(wrong, ctf_state_is_certain=True))
    assert not np.allclose(trusted.arrays()["second"], expected)


def test_with_one_defocus_the_homolog_decides(pair):
    microscope = Microscope(snr=0.4, defocus_angstrom=(30_000, 30_000))
    particles = flipped(microscope.simulate(pair[0], 1500).particles())
    assert flipping_evidence(particles) == 0
    result = QUICK.run(particles, pair[0])
    assert result.record["inputs"]["ctf_state"] == "phase-flipped"
    assert result.verdict is Verdict.NO_DIFFERENCE


def test_noise_is_no_evidence_whether_masked_or_not(particles, rng):
    radii = np.hypot(*np.indices((particles.box,) * 2) - particles.box // 2)
    noise = rng.standard_normal((1000, *radii.shape))
    for images in (noise, noise * (radii < 10)):
        blank = Particles.from_array(images, pixel_size_angstrom=5.5, ctf=particles[:1000].ctf)
        assert abs(flipping_evidence(blank)) < DECISIVE / 2
