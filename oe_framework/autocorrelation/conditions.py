"""Fitting the imaging conditions, and the map's position, while its shape stays fixed."""

import attrs
import numpy as np

from oe_framework.autocorrelation.imaging import Imaging
from oe_framework.autocorrelation.likelihood import Likelihood, Linearisation
from oe_framework.core.arrays import Array, single
from oe_framework.core.parallel import progress_bar
from oe_framework.core.spectrum import Spectrum


@attrs.frozen(eq=False)
class Nuisances:
    """The linear problem in the imaging conditions, whose prior counts as extra residuals.

    Attributes:
        basis: (unknowns, freedom + priors) orthonormal rows, spanning what they can explain.
        steps: (unknowns, all unknowns) the step that moves the model along each of those rows.
        prior_residual: (priors,).
    """

    basis: Array
    steps: Array
    prior_residual: Array

    @classmethod
    def at(cls, here: Linearisation, movable: Spectrum) -> "Nuisances":
        """Set the problem up at one model. `movable` is the part of it that the offset moves."""
        likelihood, imaging, residual = here.likelihood, here.imaging, here.residual
        columns = here.imaging_columns([likelihood.pack(slope) for slope in movable.slopes()])
        prior = likelihood.prior(imaging) * np.sqrt(here.excess)
        prior_residual = -prior @ imaging.vector()
        columns = np.hstack([columns, prior.T])
        nuisances = cls(*_orthonormal(columns), prior_residual)
        centring = len(imaging.log_envelope) + len(imaging.noise)
        if imaging.centring_variance == 0 and nuisances.step(residual)[centring] < 0:
            columns[centring] = 0  # A variance cannot go below zero.
            return cls(*_orthonormal(columns), prior_residual)
        return nuisances

    def step(self, residual: Array) -> Array:
        """Return the step in `Imaging.vector` that best explains a residual."""
        return self.basis @ np.concatenate([residual, self.prior_residual]) @ self.steps

    def remove(self, change: Array) -> Array:
        """Return the part of a change in the model that the conditions cannot mimic."""
        rows = self.basis[:, : len(change)]
        return change - rows @ change @ rows

    def remainder(self, residual: Array) -> Array:
        """Return the residual as it would be after `step`."""
        explained = self.basis @ np.concatenate([residual, self.prior_residual])
        return residual - single(explained @ self.basis[:, : len(residual)])


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    sizes = np.linalg.norm(columns, axis=1)
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(columns @ columns.T * np.outer(scales, scales))
    distinct = values > 1e-8
    steps = (vectors[:, distinct] / np.sqrt(values[distinct])).T * scales
    return single(steps @ columns), steps


def placed(spectrum: Spectrum, imaging: Imaging) -> Spectrum:
    """Move a map by the fitted offset."""
    return spectrum.translated(imaging.shift_angstrom(spectrum.harmonics.symmetry))


def fit_conditions(
    likelihood: Likelihood, spectrum: Spectrum, imaging: Imaging | None = None, steps: int = 20
) -> Imaging:
    """Minimise χ² over the conditions by Gauss-Newton, from `imaging` or from ideal ones."""

    def cost(residual: Array, imaging: Imaging) -> float:
        beliefs = prior @ imaging.vector()
        return float(residual @ residual + excess * beliefs @ beliefs)

    imaging = imaging or likelihood.first_guess(spectrum)
    moved = placed(spectrum, imaging)
    here = likelihood.linearise(likelihood.pack(moved.values), imaging)
    with progress_bar("Fitting the conditions", steps, "step") as bar:
        for _ in range(steps):
            excess, prior = here.excess, likelihood.prior(imaging)
            step = Nuisances.at(here, moved).step(here.residual)
            step /= max(1.0, np.abs(step[: len(imaging.log_envelope)]).max() / 1.5)
            before = cost(here.residual, imaging)
            for length in (1, 0.4, 0.15, 0.05):
                trial = imaging.stepped(length * step)
                trial_map = placed(spectrum, trial)
                there = likelihood.linearise(likelihood.pack(trial_map.values), trial)
                if (gain := before - cost(there.residual, trial)) > 0:
                    imaging, moved, here = trial, trial_map, there
                    break
            bar.update()
            if gain < 1e-3 * before:
                break
    return imaging
