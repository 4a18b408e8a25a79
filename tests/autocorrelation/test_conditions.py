import attrs
import numpy as np
import pytest
from helpers import gap

from oe_framework import (
    Fitted,
    Kam,
    Microscope,
    Reconstructor,
    ShrinkageCovariance,
    Spectrum,
    SphericalBessel,
    Symmetry,
)
from oe_framework.analysis.moments_tests import measure_homolog
from oe_framework.covariance.crowding import Crowding
from oe_framework.maths.harmonics import Harmonics, SphereGrid
from oe_framework.testing import example


@pytest.fixture(scope="module")
def trial():
    """A model in which no condition is at its ideal value."""
    problem = example()
    crowding = Crowding(count=3, nearest_angstrom=90, typical_angstrom=100, reach_angstrom=50)
    covariance = attrs.evolve(problem.covariance, crowding=crowding)
    fitted = Fitted().fit(covariance, problem.homolog, problem.expansion)
    changes = {
        "centring": 9,
        "views": 0.1,
        "neighbours": 0.5,
        "shell": 0.3,
        "magnification": 0.02,
        "offset": 3,
    }
    imaging = {name: values + changes.get(name, 0) for name, values in fitted.imaging.items()}
    return fitted.likelihood.at(imaging)


def test_the_derivatives_by_the_map_are_those_of_the_model(trial, rng):
    here, forward = trial.model, trial.likelihood.forward
    change = forward.pack(example().truth.values - example().homolog.values)
    ahead, behind = (trial.likelihood.at(trial.imaging, sign * change).residual for sign in (1, -1))
    assert gap(here.apply(change), (behind - ahead) / 2) < 1e-3  # Exact but for float32.
    other = np.float32(rng.standard_normal(forward.freedom))
    assert np.vdot(here.adjoint(other), change) == pytest.approx(
        other @ here.apply(change), rel=1e-3
    )


def test_the_columns_are_the_derivatives_by_each_condition(trial):
    likelihood = trial.likelihood
    by_name = likelihood.columns(trial.imaging, trial.model, likelihood.conditions)
    columns = iter(np.concatenate(list(by_name.values())))
    for condition in likelihood.conditions:
        values = trial.imaging[condition.name]
        assert len(values) == condition.prior(values).shape[1] > 0
        size = min(0.1, condition.largest_step / 20)  # A shorter step drowns in rounding.
        for step in size * np.eye(len(values)):
            ahead, behind = (
                likelihood.at(trial.imaging | {condition.name: values + sign * step}).residual
                for sign in (1, -1)
            )
            expected = 2 * size * next(columns)
            rounding = 1e-6 * np.linalg.norm(ahead)  # Residuals are float32.
            error = np.linalg.norm(behind - ahead - expected)
            assert error < 0.02 * np.linalg.norm(expected) + rounding, condition.name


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
    assert found.imaging["centring"][0] ** 0.5 == pytest.approx(4, abs=0.3)
    assert found.imaging["offset"] == pytest.approx([-6], abs=0.3)
    gain = (found.envelope * np.exp(200 * truth.band.nodes**2))[truth.band.nodes > 0.015]
    assert gain.std() < 0.05 * gain.mean()
    height = np.cos(np.radians(simulation.angles_degrees[:, 1]))
    grid = SphereGrid.build(Harmonics(Symmetry("C1"), 0), 16)
    density = found.likelihood.forward.views.density(
        found.imaging["views"], grid.directions().reshape(-1, 3)
    )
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
