import numpy as np
import pytest
from helpers import blobs, gap, hartley_of_blobs
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

from oe_framework import (
    Band,
    Coefficients,
    InputError,
    Prolate,
    Spectrum,
    SphericalBessel,
    Symmetry,
)
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.core.arrays import fibonacci_hemisphere, spherical_bessel_zeros
from oe_framework.core.harmonics import Harmonics, SphereGrid
from oe_framework.testing.strategies import generators, orthogonal, symmetries

BAND = Band(10.0, 48.0)
BASES = st.sampled_from([SphericalBessel(), Prolate()])
few = settings(max_examples=10)


def test_ranks_are_those_of_representation_theory():
    def ranks(name, count):
        return [Symmetry(name).rank(l) for l in range(count)]

    assert ranks("C1", 4) == [1, 3, 5, 7]
    assert ranks("C4", 9) == [1, 1, 1, 1, 3, 3, 3, 3, 5]
    assert ranks("D2", 6) == [1, 0, 2, 1, 3, 2]
    assert ranks("T", 7) == [1, 0, 0, 1, 1, 0, 2]
    assert np.flatnonzero(ranks("O", 11)).tolist() == [0, 4, 6, 8, 9, 10]
    assert np.flatnonzero(ranks("I", 17)).tolist() == [0, 6, 10, 12, 15, 16]


@pytest.mark.parametrize("name", ["", "C0", "X2", "C-1", "I5", "C1000", "C4v"])
def test_unknown_symmetries_are_refused(name):
    with pytest.raises(InputError, match="not known"):
        Symmetry(name)


@given(symmetries(), generators())
def test_harmonics_are_invariant_and_orthonormal(symmetry, rng):
    harmonics, points = Harmonics(symmetry, 16), fibonacci_hemisphere(20)
    turn = symmetry.rotations[rng.integers(symmetry.order)]
    np.testing.assert_allclose(harmonics.at(points @ turn.T), harmonics.at(points), atol=1e-9)
    grid = SphereGrid.build(harmonics, 32)
    coefficients = rng.standard_normal((*harmonics.filled.shape, 2)) * harmonics.filled[..., None]
    values = grid.synthesise(coefficients)
    direct = np.einsum("lap,las->ps", harmonics.at(grid.directions().reshape(-1, 3)), coefficients)
    np.testing.assert_allclose(values.reshape(-1, 2), direct, atol=1e-9)
    np.testing.assert_allclose(grid.analyse(values), coefficients, atol=1e-9)


@few
@given(symmetries(), generators())
def test_the_spectrum_is_the_transform_of_the_symmetrised_map(symmetry, rng):
    centres, harmonics, points = (
        rng.uniform(-14, 14, (3, 3)),
        Harmonics(symmetry, 26),
        fibonacci_hemisphere(15),
    )
    spectrum = Spectrum.from_volume(blobs(centres), BAND, harmonics)
    copies = (centres @ symmetry.rotations.mT).reshape(-1, 3)
    expected = hartley_of_blobs(copies, points[:, None] * BAND.nodes[:, None]) / symmetry.order
    assert gap(np.einsum("lap,lak->pk", harmonics.at(points), spectrum.values), expected) < 1e-3


@few
@given(generators())
def test_moving_a_spectrum_moves_the_map(rng):
    centres, shift, harmonics = (
        rng.uniform(-10, 10, (3, 3)),
        rng.uniform(-5, 5, 3),
        Harmonics(Symmetry("C1"), 24),
    )
    here, there = (
        Spectrum.from_volume(blobs(c), BAND, harmonics) for c in (centres, centres + shift)
    )
    assert gap(here.translated(shift).values, there.values) < 1e-3
    slope = (here.translated(1e-3 * shift).values - here.translated(-1e-3 * shift).values) / 2e-3
    assert gap(np.tensordot(shift, here.slopes(), 1), slope) < 1e-5


@given(st.integers(0, 60), st.floats(10, 120))
def test_bessel_zeros_are_all_found(degree, limit):
    roots = spherical_bessel_zeros(degree, limit)
    signs = np.sign(
        special.spherical_jn(degree, np.linspace(min(degree + 0.1, limit), limit, 2000))
    )
    assert len(roots) == np.count_nonzero(np.diff(signs))
    np.testing.assert_allclose(special.spherical_jn(degree, roots), 0, atol=1e-10)


def test_the_truncation_and_the_norm_are_the_corrected_papers():
    expansion = SphericalBessel().expansion(BAND, 42.0)
    # The roots of j_0 are sπ, and R_0,s+1 ≤ 2πcR = 8.4π.
    assert expansion.shapes[0] == (7, 1)
    assert expansion.shapes[-1] == (1, 2 * expansion.max_degree + 1)
    assert len(spherical_bessel_zeros(expansion.max_degree + 1, 8.4 * np.pi)) < 2
    norm = integrate.quad(lambda k: (np.sinc(3 * k / 0.1) * k) ** 2, 0, 0.1)[0] ** 0.5
    assert gap(expansion.radial[0][2], np.sinc(3 * BAND.nodes / 0.1) / norm) < 1e-9


@few
@given(BASES, generators())
def test_a_smooth_map_survives_the_round_trip(basis, rng):
    volume, expansion = blobs(rng.uniform(-10, 10, (4, 3)), width=6.0), basis.expansion(BAND, 45.0)
    coefficients = expansion.expand(volume)
    assert gap(expansion.synthesise(coefficients, 32, 3.0).data, volume.data) < 5e-3
    assert coefficients.norm() ** 2 == pytest.approx(np.sum(volume.data**2) * 27, rel=1e-3)


@few
@given(BASES, symmetries(), generators(), st.integers(20, 25))
def test_the_adjoint(basis, symmetry, rng, box):
    expansion = basis.expansion(BAND, 35.0, symmetry)
    coefficients = Coefficients(rng.standard_normal(shape) for shape in expansion.shapes)
    made = expansion.synthesise(coefficients, box, 4.0)
    other = type(made)(rng.standard_normal(made.data.shape), 4.0)
    error = np.vdot(made.data, other.data) - coefficients.dot(expansion.adjoint(other))
    assert abs(error) < 1e-5 * np.linalg.norm(made.data) * np.linalg.norm(other.data)


@few
@given(BASES, generators())
def test_autocorrelation_ignores_rotation_and_hand(basis, rng):
    centres, expansion = rng.uniform(-13, 13, (5, 3)), basis.expansion(BAND, 40.0)
    before, after = (expansion.expand(blobs(c)) for c in (centres, centres @ orthogonal(rng, 3)))
    assert (before - after).norm() > 0.05 * before.norm()
    for a, b in list(zip(before, after, strict=True))[:8]:
        assert gap(b @ b.T, a @ a.T) < 5e-3


def test_the_polar_grid_transforms_and_blurs_as_the_formulas_do():
    harmonics, centre = Harmonics(Symmetry("C1"), 26), np.array([8.0, -5.0, 11.0])
    grid = PolarGrid.build(BAND, harmonics, 44.0)
    squares = ((grid.positions_angstrom() - centre) ** 2).sum(-1)
    density = np.float32(np.exp(-squares / (2 * 6.0**2)))
    expected = Spectrum.from_volume(blobs([centre], width=6.0), BAND, harmonics).values
    assert gap(grid.transform(density), expected) < 2e-3
    assert gap(grid.density(expected), density) < 5e-3
    assert gap(grid.blur(density, grid.blur_kernel(8.0)), 0.6**3 * np.exp(-squares / 200)) < 5e-3
