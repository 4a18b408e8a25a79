"""Slices and their transpose, against direct formulas."""

import numpy as np
import pytest
from helpers import gap
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from oe_framework import Symmetry
from oe_framework.projection import kernels
from oe_framework.projection.circular_mask import power_within
from oe_framework.refinement.backprojection import Backprojection

SEEDS = st.integers(0, 10_000)


def rotations(count, seed):
    return np.float32(Rotation.random(count, rng=seed).as_matrix())


def noise(rng, *shape):
    return np.complex64(rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.float32(
        2**0.5
    )


@given(seed=SEEDS)
def test_a_slice_is_the_fourier_sum_on_its_plane(grid, density, seed):
    turn = rotations(1, seed)
    points = grid.k[:, ::9].T @ turn[0, :2]
    direct = np.exp(-2j * np.pi * points @ grid.positions.reshape(-1, 3).T) @ density.ravel()
    assert (
        gap(kernels.slices(grid.padded(density), turn, grid.k)[0, ::9], direct) < 0.05
    )  # It is 0.02 as a rule.


@given(seed=SEEDS)
def test_back_projection_is_the_transpose_of_slicing(grid, density, no_symmetry, seed):
    turns = rotations(5, seed)
    slices = kernels.slices(grid.padded(density), turns, grid.k)
    values = slices * (1 + noise(np.random.default_rng(seed), *slices.shape))
    back = grid.back_projection(grid.inserted(turns, values, kernels.OVERSAMPLING), no_symmetry)
    assert np.vdot(back, density) == pytest.approx(np.vdot(slices, values).real, rel=1e-3)


@pytest.mark.parametrize("name", ["C2", "C3", "D4", "D6", "T", "O", "I"])
def test_back_projecting_with_a_symmetry_is_doing_so_from_every_related_view(
    grid, density, no_symmetry, name
):
    turns, group = rotations(300, 0), Symmetry(name).rotations
    values = kernels.slices(grid.padded(density), turns, grid.k)

    def back(turns, group):
        return grid.back_projection(grid.inserted(turns, values, kernels.OVERSAMPLING), group)

    direct = np.mean([back(np.float32(turns @ each), no_symmetry) for each in group], axis=0)
    is_inside = np.linalg.norm(grid.positions, axis=-1) < 0.3
    assert gap(back(turns, group)[is_inside], direct[is_inside]) < 0.1


@pytest.mark.parametrize("name", ["C1", "C4"])
def test_the_precision_gives_the_energy_of_all_the_slices(grid, density, name):
    turns, group = rotations(2000, 0), Symmetry(name).rotations
    density = grid.filtered(density, grid.radii_3d > 3)
    weights = np.ones((len(turns), grid.k.shape[1]))
    precision = grid.precision(grid.inserted(turns, weights, 1), group)
    whitened = Backprojection(grid, np.zeros(precision.shape, np.complex64), precision).of_density(
        density
    )
    energy = np.sum(np.abs(kernels.slices(grid.padded(density), turns, grid.k)) ** 2)
    assert whitened @ whitened == pytest.approx(energy, rel=0.15)


def test_a_summary_has_its_adjoint(grid, density, rng):
    precision = np.float32(1 + grid.radii_3d)
    backprojection = Backprojection(grid, np.zeros(precision.shape, np.complex64), precision)
    values = backprojection.of_density(np.float32(density + rng.standard_normal(density.shape)))
    assert np.vdot(backprojection.adjoint(values), density) == pytest.approx(
        values @ backprojection.of_density(density), rel=1e-3
    )


def test_a_narrower_grid_has_the_first_frequencies(grid):
    narrow = grid.narrowed(7.3)
    assert np.array_equal(narrow.k, grid.k[:, : narrow.k.shape[1]]) and narrow.radii.max() < 7.3


def test_white_noise_has_unit_power_within_any_radius(grid, rng):
    values = noise(rng, 2000, grid.k.shape[1])
    for radius in (0.2, 0.4):
        assert power_within(grid, values, radius) == pytest.approx(1, abs=0.07)
