"""An image's four parts, and the round mask that acts on each alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from scipy.spatial.transform import Rotation

from oe_framework import Band
from oe_framework.maths.arrays import soft_edge
from oe_framework.projection import kernels
from oe_framework.projection.circular_mask import CircularMask
from oe_framework.projection.grid import Grid
from oe_framework.projection.mirrors import HALF_TURNS, ODD, Quadrant

GRIDS = st.floats(8, 30).map(lambda resolution: Grid(Band(resolution, 77)))


def noise(grid, count, seed):
    values = np.random.default_rng(seed).standard_normal((count, 2 * grid.k.shape[1]))
    return np.float32(values).view(np.complex64)


@given(GRIDS, st.sampled_from([Quadrant.of, Quadrant.square]), st.integers(0, 1000))
def test_the_parts_have_the_products_of_the_images(grid, layout, seed):
    images = noise(grid, 3, seed)
    parts = layout(grid.k).parts(images)
    products = (parts @ parts.mT).sum(axis=0)
    np.testing.assert_allclose(products, (images @ images.conj().T).real, atol=0.01)


def test_a_half_turn_negates_the_parts_that_are_odd_in_its_mirror(grid, density, rng):
    rotations = HALF_TURNS @ np.float32(Rotation.random(rng=rng).as_matrix())
    parts = Quadrant.of(grid.k).parts(kernels.slices(grid.padded(density), rotations, grid.k))
    signs = (-1) ** (ODD.astype(int) @ ODD.T.astype(int))
    expected = signs[..., None] * parts[:, :1]
    np.testing.assert_allclose(parts, expected, atol=1e-4 * np.abs(parts).max())


@given(GRIDS, st.floats(0.1, 0.5), st.integers(1, 40))
def test_the_mask_multiplies_each_image_in_real_space(grid, radius, count):
    images, (kx, ky), axis = noise(grid, count, 0), grid.k.astype(int), fft.fftfreq(grid.size)
    transforms = np.zeros((count, grid.size, grid.size), complex)
    transforms[:, ky, kx], transforms[:, -ky, -kx] = images, images.conj()
    values = soft_edge(np.hypot(axis[:, None], axis), radius, radius + 0.1)
    power = np.abs(fft.fft2(fft.ifft2(transforms) * values)[:, ky, kx]) ** 2
    mask = CircularMask(grid, radius)
    assert mask.power(images) @ mask.radii == pytest.approx(power @ grid.radii, rel=1e-4)


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_centring_multiplies_by_the_shifts_wave(x, y):
    k = Grid(Band(14, 77)).k
    centred = kernels.centred(np.ones((1, k.shape[1]), np.complex64), np.array([[x, y]]), k)
    np.testing.assert_allclose(centred[0], np.exp(-2j * np.pi * (x * k[0] + y * k[1])), atol=1e-4)
