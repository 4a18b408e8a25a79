import attrs
import numpy as np
import pytest
from helpers import blobs, gap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, special

from oe_framework import (
    Band,
    Ctf,
    InputError,
    Microscope,
    Moments,
    Particles,
    Reconstructor,
    SampleCovariance,
)
from oe_framework.covariance.accumulate import PassSettings, accumulate
from oe_framework.covariance.crop import crop
from oe_framework.covariance.extent import polarity, signal_radius_angstrom
from oe_framework.covariance.shrinkage import ShrinkageCovariance, shrink
from oe_framework.covariance.steerable import steerable
from oe_framework.covariance.survey import survey
from oe_framework.covariance.transform import corrected, projection
from oe_framework.simulation import project
from oe_framework.testing.strategies import generators

BAND = Band(10.0, 48.0)
RAW = PassSettings(band=BAND, box=32, pixel_size_angstrom=3.0, normalise=False)


def random_ctf(rng, count):
    defocus = rng.uniform(4000, 9000, count)
    return Ctf(
        defocus_u_angstrom=defocus + 1500,
        defocus_v_angstrom=defocus,
        defocus_angle_degrees=rng.uniform(0, 180, count),
        phase_shift_degrees=rng.uniform(0, 90, count),
    )


def second(moments):
    return (moments.halves[0].second + moments.halves[1].second) / moments.count


def test_steerable_functions_are_orthonormal_bessel_functions():
    functions = steerable(BAND)
    values = functions.at(BAND.nodes)
    for m, roots in enumerate(functions.roots):
        size = np.count_nonzero(roots)
        np.testing.assert_allclose(roots[:size], special.jn_zeros(m, size), atol=1e-9)
        ours = values[m, :size]
        np.testing.assert_allclose(
            (ours * BAND.nodes * BAND.weights) @ ours.T, np.eye(size), atol=1e-4
        )


@settings(max_examples=12)
@given(generators(), st.integers(20, 33))
def test_the_fast_transform_is_the_plain_sum(rng, box):
    pixel, ctf, origins = 96 / box, random_ctf(rng, 3), rng.uniform(-6, 6, (3, 2))
    images = rng.standard_normal((3, box, box))
    particles = Particles.from_array(
        images, pixel_size_angstrom=pixel, ctf=ctf, origins_angstrom=origins
    )
    cropping = crop(BAND, box, pixel)
    quadrants = cropping.quadrants(cropping.read(particles, normalise=False).sums)
    found = projection(cropping).blocks(
        projection(cropping)(*corrected(cropping, quadrants, particles))
    )

    axis = np.arange(box) - box // 2
    images -= images[:, np.hypot(axis[:, None], axis) >= 0.47 * box].mean(axis=1)[:, None, None]
    ky, kx = np.meshgrid(*[fft.fftfreq(box, pixel)] * 2, indexing="ij")
    disc = np.hypot(kx, ky) < BAND.limit
    kx, ky = kx[disc], ky[disc]
    transforms = fft.fft2(fft.ifftshift(images, (1, 2)), norm="ortho")[:, disc]
    transforms *= np.exp(-2j * np.pi * origins @ [kx, ky]) * ctf.evaluate(kx, ky)
    for m, s in (0, 0), (0, 4), (1, 2), (2, 1), (7, 0), (12, 1):
        root = special.jn_zeros(m, s + 1)[-1]
        radial = (
            special.jv(m, root * np.hypot(kx, ky) / BAND.limit)
            * 2**0.5
            / (BAND.limit * abs(special.jv(m + 1, root)))
        )
        for wave, angular in enumerate((np.cos, np.sin)):
            function = (
                radial * angular(m * np.arctan2(ky, kx)) / np.sqrt(np.pi * (2 if m == 0 else 1))
            )
            expected = (transforms.real - transforms.imag) @ function / 96
            np.testing.assert_allclose(found[:, wave, m, s], expected, atol=2e-4)


def test_recorded_shifts_centre_the_images(rng):
    volume, angles = blobs(rng.uniform(-10, 10, (4, 3))), rng.uniform(0, 180, (20, 3))
    origins = rng.uniform(-7, 7, (20, 2))
    centred = Particles.from_array(project(volume, angles), pixel_size_angstrom=3.0)
    moved = project(volume, angles, origins_angstrom=origins)
    moved = Particles.from_array(moved, pixel_size_angstrom=3.0, origins_angstrom=origins)
    assert gap(second(accumulate(moved, RAW)), second(accumulate(centred, RAW))) < 1e-3


def test_each_particles_own_ctf_is_undone(rng):
    volume = blobs(rng.uniform(-9, 9, (6, 3)), width=3.5)
    # Each view comes in many rotations and with many CTFs, as the model assumes.
    angles = np.column_stack(
        [np.full(1500, 20), np.full(1500, 60), np.linspace(0, 360, 1500, endpoint=False)]
    )
    blocks = []
    for ctf in (None, random_ctf(rng, 1500)):
        particles = Particles.from_array(
            project(volume, angles, ctf=ctf), pixel_size_angstrom=3.0, ctf=ctf
        )
        covariance = SampleCovariance().estimate(accumulate(particles, RAW), 40.0)
        blocks.append(
            covariance.projector
            @ covariance.with_noise(0 * BAND.nodes).blocks
            @ covariance.projector.mT
        )
    assert gap(blocks[1][0], blocks[0][0]) < 0.02
    assert gap(blocks[1][1:], blocks[0][1:]) < 0.03


def test_the_ctf_transfer_is_the_mean_over_rotations(rng):
    ctf = random_ctf(rng, 2)
    particles = Particles.from_array(
        rng.standard_normal((2, 32, 32)), pixel_size_angstrom=3.0, ctf=ctf
    )
    moments, theta = accumulate(particles, RAW), np.arange(64) * np.pi / 32
    products = (moments.halves[0] + moments.halves[1]).ctf_products[:, -1, -5] / 2
    for psi in (0.0, 0.7, 1.9):
        one, two = (
            ctf.evaluate(k * np.cos(t), k * np.sin(t)) ** 2
            for k, t in ((BAND.nodes[-1], theta), (BAND.nodes[-5], theta + psi))
        )
        assert products @ np.cos(2 * np.arange(8) * psi) == pytest.approx(
            np.mean(one * two), abs=1e-4
        )


def test_coloured_noise_is_measured_and_leaves_no_signal(rng):
    k = np.hypot(fft.fftfreq(32, 3.0)[:, None], fft.rfftfreq(32, 3.0))
    images = fft.irfft2(
        fft.rfft2(rng.standard_normal((6000, 32, 32))) * np.sqrt(np.maximum(2 - 10 * k, 0))
    )
    particles = Particles.from_array(images, pixel_size_angstrom=3.0, ctf=random_ctf(rng, 6000))
    covariance = ShrinkageCovariance().estimate(accumulate(particles, RAW), 38.0)
    middle = (BAND.nodes > 0.025) & (BAND.nodes < 0.09)
    np.testing.assert_allclose(
        covariance.noise_spectrum[middle], 2 - 10 * BAND.nodes[middle], rtol=0.05
    )
    exact = covariance.with_noise(2 - 10 * BAND.nodes)
    sample = attrs.evolve(exact, estimator=SampleCovariance())
    assert gap(exact.second_moment[1:], exact.noise_blocks(exact.noise_spectrum)[1:]) < 0.035
    assert np.linalg.norm(exact.signal[1:]) < 0.4 * np.linalg.norm(sample.signal[1:])


@given(st.floats(0.01, 0.9), st.floats(1.1, 50))
def test_shrinkage_inverts_the_spiked_model(aspect, factor):
    strength = factor * aspect**0.5
    seen, cosine2 = (
        (1 + strength) * (1 + aspect / strength),
        (1 - aspect / strength**2) / (1 + aspect / strength),
    )
    found = shrink(np.array([0.5, 0.999 * (1 + aspect**0.5) ** 2, seen]), aspect)
    np.testing.assert_allclose(found, [0, 0, strength * cosine2])


@settings(max_examples=8)
@given(generators(), st.integers(1, 599))
def test_merged_moments_equal_one_pass(particles, rng, cut):
    settings, order = survey(particles, resolution_angstrom=16), rng.permutation(600)
    merged = accumulate(particles[order[:cut]], settings) + accumulate(
        particles[order[cut:]], settings
    )
    for ours, theirs in zip(
        merged.halves, accumulate(particles[:600], settings).halves, strict=True
    ):
        for name, value in attrs.asdict(theirs).items():
            assert gap(getattr(ours, name), value) < 1e-5, name


def test_moments_that_overlap_or_differ_do_not_merge(particles):
    fine, coarse = (Reconstructor(resolution_angstrom=r) for r in (16, 20))
    with pytest.raises(InputError, match="10 images are in both"):
        fine.moments(particles[:100]) + fine.moments(particles[90:200])
    with pytest.raises(InputError, match="differ in resolution"):
        fine.moments(particles[:100]) + coarse.moments(particles[100:200])


def test_narrowing_matches_a_pass_at_the_coarser_resolution(particles):
    fine, coarse = (Reconstructor(resolution_angstrom=r).moments(particles[:500]) for r in (13, 19))
    narrowed, direct = (SampleCovariance().estimate(m, 60.0) for m in (fine.narrowed(19), coarse))
    assert gap(narrowed.second_moment, direct.second_moment) < 0.02
    with pytest.raises(InputError, match="stop at 19"):
        coarse.narrowed(13)


def test_the_form_of_the_images_does_not_matter(particles, rng):
    subset, reconstructor = (
        particles[:300],
        Reconstructor(resolution_angstrom=14, reject_outliers=False),
    )
    images, expected = subset.images(), second(reconstructor.moments(subset))
    ky, kx = np.meshgrid(fft.fftfreq(28, 5.5), fft.rfftfreq(28, 5.5), indexing="ij")
    ctf = subset.ctf.evaluate(kx.ravel(), ky.ravel()).reshape(-1, *kx.shape)

    def wrap(images, state="raw"):
        return attrs.evolve(
            Particles.from_array(images, pixel_size_angstrom=5.5, ctf=subset.ctf), ctf_state=state
        )

    scaled = -images * rng.uniform(1, 50, (300, 1, 1)) + rng.uniform(-99, 99, (300, 1, 1))
    assert gap(second(reconstructor.moments(wrap(scaled))), expected) < 1e-4
    plain = attrs.evolve(
        survey(subset, resolution_angstrom=14), normalise=False, energy_limit=np.inf
    )
    for state, gain in ("phase-flipped", np.sign(ctf)), ("premultiplied", ctf):
        changed = wrap(fft.irfft2(fft.rfft2(images) * gain), state)
        assert (
            gap(second(accumulate(changed, plain))[1:], second(accumulate(subset, plain))[1:])
            < 1e-4
        )


def test_outliers_and_blank_images_are_left_out(particles):
    images = particles[:400].images()
    images[3], images[10, 8:18, 8:18] = 7.0, 25.0
    moments = Reconstructor(resolution_angstrom=14).moments(
        Particles.from_array(images, pixel_size_angstrom=5.5)
    )
    assert (moments.count, moments.rejected) == (398, 2)


@pytest.mark.parametrize(("sign", "name"), [(1, "bright"), (-1, "dark")])
def test_size_and_polarity_come_from_the_data(particles, pair, sign, name):
    flipped = Particles.from_array(
        sign * particles.images(), pixel_size_angstrom=5.5, ctf=particles.ctf
    )
    covariance = SampleCovariance().estimate(Reconstructor(resolution_angstrom=14).moments(flipped))
    reach = np.linalg.norm(np.argwhere(pair[0].data > 0.2) - 14, axis=1).max() * 5.5
    assert reach < signal_radius_angstrom(covariance) < 1.5 * reach
    assert polarity(covariance, reach) == name


def test_the_band_stops_where_the_signal_does(rng):
    centres = rng.uniform(-25, 25, (12, 3))
    found = [
        survey(
            Microscope(snr=0.2).simulate(blobs(centres, 40, 3.5, width), 1500).particles()
        ).band.resolution_angstrom
        for width in (2.5, 10.0)
    ]
    assert found[0] == 10
    assert 12 < found[1] <= 20


def test_moments_save_and_load_whole(particles, tmp_path):
    moments = Reconstructor(resolution_angstrom=20).moments(particles[:50])
    moments.save(tmp_path / "m.npz")
    np.testing.assert_equal(Moments.load(tmp_path / "m.npz").arrays(), moments.arrays())
    np.savez(tmp_path / "later.npz", **moments.arrays() | {"format_version": 99})
    with pytest.raises(InputError, match="Upgrade"):
        Moments.load(tmp_path / "later.npz")
    np.savez(tmp_path / "pickled.npz", **moments.arrays() | {"second": np.array([{}], object)})
    (tmp_path / "cut.npz").write_bytes((tmp_path / "m.npz").read_bytes()[:-40])
    for name in ("pickled.npz", "cut.npz"):
        with pytest.raises(InputError, match=f"{name}: this is not a whole moments file"):
            Moments.load(tmp_path / name)
