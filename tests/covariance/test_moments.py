import attrs
import numpy as np
import pytest
from helpers import gap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft

from oe_framework import (
    Ctf,
    InputError,
    Moments,
    Particles,
    Reconstructor,
    SampleCovariance,
)
from oe_framework.covariance.accumulate import accumulate
from oe_framework.covariance.survey import survey
from oe_framework.testing.strategies import generators


def second(moments):
    return (moments.halves[0].second + moments.halves[1].second) / moments.count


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


@pytest.mark.parametrize(("finest", "defocus"), [(4, (10_000, 25_000)), (8, (15_000, 30_000))])
def test_narrowing_keeps_the_ctf_where_it_outruns_the_last_nodes(rng, finest, defocus):
    images, ctf = (
        rng.standard_normal((100, 64, 64)),
        Ctf(defocus_u_angstrom=np.linspace(*defocus, 100)),
    )
    particles = Particles.from_array(images, pixel_size_angstrom=2.0, ctf=ctf)
    fine, coarse = (Reconstructor(resolution_angstrom=r).moments(particles) for r in (finest, 25))
    narrowed, direct = fine.narrowed(25).halves[0], coarse.halves[0]
    np.testing.assert_allclose(narrowed.ctf_power, direct.ctf_power, rtol=0.01)
    np.testing.assert_allclose(narrowed.ctf_products[0], direct.ctf_products[0], rtol=0.03)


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


def test_sets_of_opposite_contrast_are_not_merged(particles):
    def moments(part, sign):
        images = sign * part.images()
        return Reconstructor(resolution_angstrom=20).moments(
            Particles.from_array(images, pixel_size_angstrom=5.5, ctf=part.ctf)
        )

    bright = moments(particles[:200], 1)
    assert (bright + moments(particles[200:400], 1)).count == 400
    with pytest.raises(InputError, match="bright in one and dark in the other"):
        bright + moments(particles[200:400], -1)
