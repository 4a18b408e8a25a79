import attrs
import numpy as np
import pytest
from helpers import blobs, gap, hartley_of_blobs
from hypothesis import given, settings
from hypothesis import strategies as st

from oe_framework import (
    Band,
    Fitted,
    Kam,
    Microscope,
    Reconstructor,
    ShrinkageCovariance,
    Spectrum,
    SphericalBessel,
    Symmetry,
)
from oe_framework.autocorrelation.legendre import autocorrelation_matrices, factorise
from oe_framework.autocorrelation.views import view_model
from oe_framework.core.harmonics import Harmonics, SphereGrid
from oe_framework.testing import example
from oe_framework.testing.strategies import generators
from oe_framework.validation.evidence import measure_homolog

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
    assert gap(np.tensordot(amounts, model.term_blocks(values), 1), uneven - even) < 1e-4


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


def test_the_derivatives_are_those_of_the_model(rng):
    problem = example()
    fitted = Fitted().fit(problem.covariance, problem.homolog, problem.expansion)
    model = fitted.likelihood
    imaging = attrs.evolve(fitted.imaging, centring_variance=9.0, views=fitted.imaging.views + 0.1)
    packed = model.pack(problem.homolog.values)
    here, change = model.linearise(packed, imaging), model.pack(problem.truth.values) - packed
    ahead, behind = (model.linearise(packed + sign * change, imaging).residual for sign in (1, -1))
    assert gap(here.apply(change), (behind - ahead) / 2) < 1e-3  # Exact but for float32.
    other = np.float32(rng.standard_normal(model.freedom))
    assert np.vdot(here.adjoint(other), change) == pytest.approx(
        other @ here.apply(change), rel=1e-3
    )
    columns = here.imaging_columns([])
    for index in (3, 8, 14, 25, len(columns) - 1):
        step = 0.02 * np.eye(len(imaging.vector()))[index]
        ahead, behind = (
            model.linearise(packed, imaging.stepped(sign * step)).residual for sign in (1, -1)
        )
        assert gap((behind - ahead) / 0.04, columns[index]) < 0.02


@pytest.fixture(scope="module")
def rough(pair):
    microscope = Microscope(
        snr=0.5, centring_error_angstrom=4, preferred_views=0.6, coloured_noise=True
    )
    simulation = microscope.simulate(pair[0], 6000, seed=3)
    moments = Reconstructor(resolution_angstrom=14).moments(simulation.particles())
    expansion = SphericalBessel().expansion(moments.band, 66.0, "C4")
    truth = Spectrum.from_volume(pair[0], moments.band, expansion.harmonics)
    return simulation, ShrinkageCovariance().estimate(moments), truth, expansion


def test_fitted_recovers_the_conditions_without_poses(rough):
    simulation, covariance, truth, expansion = rough
    moved = truth.translated(np.array([0, 0, 6.0]))
    sharpened = moved.with_values(70 * moved.values * np.exp(200 * truth.band.nodes**2))
    found = Fitted().fit(covariance, sharpened, expansion)
    assert found.imaging.centring_variance**0.5 == pytest.approx(4, abs=0.3)
    assert found.imaging.offset_angstrom == pytest.approx([-6], abs=0.3)
    gain = (found.envelope * np.exp(200 * truth.band.nodes**2))[truth.band.nodes > 0.015]
    assert gain.std() < 0.05 * gain.mean()
    height = np.cos(np.radians(simulation.angles_degrees[:, 1]))
    grid = SphereGrid.build(Harmonics(Symmetry("C1"), 0), 16)
    density = found.likelihood.views.density(found.imaging.views, grid.directions().reshape(-1, 3))
    fourth = (
        np.tile(grid.ring_weights * grid.cosines**4, len(grid.azimuths)) @ density / (4 * np.pi)
    )
    assert fourth == pytest.approx(np.mean(height**4), abs=0.015)
    fit = measure_homolog(found)
    assert 0.85 < fit.noise < 1.25
    assert fit.explained_share > 0.99


def test_fitted_corrects_the_matrices_that_kam_gets_wrong(rough):
    _, covariance, truth, expansion = rough

    def error(model):
        found = model.fit(covariance, truth, expansion)
        return np.mean(
            [gap(found.matrices[l], found.homolog[l] @ found.homolog[l].T) for l in range(4, 9)]
        )

    assert error(Fitted()) < 0.5 * error(Kam())
