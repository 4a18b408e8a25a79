import numpy as np
from helpers import blobs, gap, hartley_of_blobs
from hypothesis import given, settings
from hypothesis import strategies as st

from oe_framework import (
    Band,
    Spectrum,
    SphericalBessel,
    Symmetry,
)
from oe_framework.autocorrelation.legendre import autocorrelation_matrices, factorise
from oe_framework.autocorrelation.views import view_model
from oe_framework.maths.harmonics import Harmonics, SphereGrid
from oe_framework.testing.strategies import generators

BAND = Band(12.0, 48.0)


def slice_covariance(centres, density, orders):
    """Σ_m by brute force: a central slice for every view, its Fourier series, and the mean."""
    grid = SphereGrid.build(Harmonics(Symmetry("C1"), 0), 2 * orders + 8)
    views = grid.directions().reshape(-1, 3)
    first = np.cross(views, [0, 0, 1])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    t = np.arange(2 * orders)[:, None] * np.pi / orders
    circles = first[:, None] * np.cos(t) + np.cross(views, first)[:, None] * np.sin(t)
    values = hartley_of_blobs(centres, circles[:, :, None] * BAND.nodes[::4, None])
    series = np.fft.rfft(values, axis=1, norm="forward")[:, :orders]
    weights = np.tile(grid.ring_weights, len(grid.azimuths)) * density(views) / (4 * np.pi)
    return np.einsum("v,vmi,vmj->mij", weights, series, series.conj()).real


@settings(max_examples=10)
@given(st.sampled_from(["C1", "C3", "D2", "T"]), generators())
def test_the_view_model_is_the_mean_over_slices(name, rng):
    harmonics = Harmonics(Symmetry(name), 18)
    centres = (rng.uniform(-11, 11, (2, 3)) @ harmonics.symmetry.rotations.mT).reshape(-1, 3)
    values = Spectrum.from_volume(blobs(centres), BAND, harmonics).values[..., ::4]
    model = view_model(harmonics, 6)
    amounts = 0.3 * rng.standard_normal(len(model.term_degrees))
    even, uneven = (model.pairing(values, a).apply(values) / 2 for a in (0 * amounts, amounts))
    expected = slice_covariance(centres, lambda views: model.density(amounts, views), 19)
    assert gap(uneven[1:], expected[1:]) < 2e-3
    assert gap(uneven[0], expected[0]) < 2e-3
    terms = [model.term_blocks(values, term) for term in range(len(amounts))]
    assert gap(np.tensordot(amounts, terms, 1), uneven - even) < 1e-4


def test_the_legendre_integral_inverts_kams_relation(rng):
    expansion = SphericalBessel().expansion(BAND, 40.0)
    spectrum = Spectrum.from_volume(blobs(rng.uniform(-12, 12, (5, 3))), BAND, expansion.harmonics)
    blocks = (
        view_model(expansion.harmonics, 0)
        .pairing(spectrum.values, np.zeros(0))
        .apply(spectrum.values)
        / 2
    )
    for found, a in list(
        zip(autocorrelation_matrices(blocks, expansion), expansion.project(spectrum), strict=True)
    )[:7]:
        assert gap(found, a @ a.T) < 1e-3


def test_factors_keep_the_largest_positive_eigenvalues():
    matrix = np.diag([1.0, -5.0, 9.0, 4.0])
    for rank, kept in (2, [0, 0, 9, 4]), (6, [1, 0, 9, 4]), (0, [0, 0, 0, 0]):
        factor = factorise(matrix, rank)
        assert factor.shape == (4, rank)
        np.testing.assert_allclose(factor @ factor.T, np.diag(kept), atol=1e-12)
