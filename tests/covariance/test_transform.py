import numpy as np
from helpers import blobs, gap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, special

from oe_framework import (
    Band,
    Ctf,
    Particles,
)
from oe_framework.covariance.accumulate import PassSettings, accumulate
from oe_framework.covariance.crop import crop
from oe_framework.covariance.steerable import steerable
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
    runs = projection(cropping)(*corrected(cropping, quadrants, particles))
    found = [order for run in runs for order in run]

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
            np.testing.assert_allclose(found[m][s, wave], expected, atol=2e-4)


@settings(max_examples=20)
@given(generators(), st.integers(20, 33), st.floats(-1e3, 1e3))
def test_the_background_is_measured_past_its_radius(rng, box, level):
    images = (level + rng.standard_normal((3, box, box))).astype(np.float32)
    particles = Particles.from_array(images, pixel_size_angstrom=96 / box)
    found = crop(BAND, box, 96 / box).read(particles, normalise=False).deviations
    axis = np.arange(box) - box // 2
    background = images[:, np.hypot(axis[:, None], axis) >= 0.47 * box]
    np.testing.assert_allclose(found, background.std(axis=1, dtype=float), rtol=1e-4)


def test_recorded_shifts_centre_the_images(rng):
    volume, angles = blobs(rng.uniform(-10, 10, (4, 3))), rng.uniform(0, 180, (20, 3))
    origins = rng.uniform(-7, 7, (20, 2))
    centred = Particles.from_array(project(volume, angles), pixel_size_angstrom=3.0)
    moved = project(volume, angles, origins_angstrom=origins)
    moved = Particles.from_array(moved, pixel_size_angstrom=3.0, origins_angstrom=origins)
    assert gap(second(accumulate(moved, RAW)), second(accumulate(centred, RAW))) < 1e-3
