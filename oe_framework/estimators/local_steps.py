"""One round of `local-fit`: lower χ²(B + e) + Σ e²/v for a fixed variance map v."""

from functools import cached_property
from typing import Protocol

import attrs
import numpy as np
import scipy

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.autocorrelation.conditions import Nuisances, placed
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.autocorrelation.imaging import Imaging
from oe_framework.autocorrelation.likelihood import Likelihood, Linearisation
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.core.arrays import Array, conjugate_gradients, single
from oe_framework.core.spectrum import Spectrum


class Fit(Protocol):
    """A difference `density` on the grid, on its way to fitting one set of data."""

    @property
    def density(self) -> Array: ...

    @property
    def freedom(self) -> int:
        """How many numbers are being fitted."""

    def homolog_values(self) -> Array:
        """Return the homolog's `Spectrum.values`, on the scale of `density`."""

    def at(self, density: Array) -> "Fit":
        """Return a fit at this difference that holds none of our large matrices."""

    def half(self, index: int) -> "Fit":
        """Start from here, on one half set."""

    def merged(self, first: "Fit", second: "Fit") -> "Fit":
        """Start from the mean of two half sets' fits, on all the data."""

    def improved(self, spread: Array, steps: int) -> "Fit":
        """Take one round, where `spread` is the prior deviation of each grid value."""

    def held_out(self, other: "Fit") -> float:
        """Return our χ² against another fit's data."""

    def autocorrelation(self) -> Autocorrelation:
        """Return the autocorrelation, with any unknowns of its own as they now stand."""

    def difference(self, density: Array) -> Spectrum:
        """Put a density on the scale of `autocorrelation().reference`."""


def start(autocorrelation: Autocorrelation, grid: PolarGrid) -> Fit:
    """Begin at the homolog."""
    nothing = np.zeros(grid.shape, np.float32)
    if not isinstance(autocorrelation, ImageAutocorrelation):
        return _GradientFit(autocorrelation, grid, nothing)
    # The density takes the images' B-factor, so that the homolog's sharpening does not matter.
    k = grid.band.nodes
    slope = np.polyfit(k**2, np.log(autocorrelation.envelope), 1, w=k * np.sqrt(grid.band.weights))[
        0
    ]
    fall_off = np.exp(np.clip(slope, -6 / grid.band.limit**2, 6 / grid.band.limit**2) * k**2)
    hankel = autocorrelation.likelihood.pack(grid.hankel / fall_off)
    setting = _Setting(autocorrelation, grid, fall_off, hankel)
    return _ImageFit(setting, autocorrelation.likelihood, autocorrelation.imaging, nothing)


@attrs.frozen(eq=False)
class _Setting:
    autocorrelation: ImageAutocorrelation
    grid: PolarGrid
    fall_off: Array
    hankel: Array

    def pack(self, density: Array) -> Array:
        return self.grid.sphere.analyse(density) @ self.hankel

    def pack_adjoint(self, packed: Array) -> Array:
        sphere = self.grid.sphere
        return sphere.synthesise(packed @ self.hankel.mT) * sphere.ring_weights[:, None]


@attrs.frozen(eq=False)
class _ImageFit:
    """Gauss-Newton on the images' moment. The imaging conditions are fitted along with the map."""

    setting: _Setting
    likelihood: Likelihood
    imaging: Imaging
    density: Array

    @property
    def freedom(self) -> int:
        return self.likelihood.freedom

    def homolog_values(self) -> Array:
        return self._homolog.values * self.setting.fall_off

    def at(self, density: Array) -> "_ImageFit":
        return attrs.evolve(self, density=density)

    def half(self, index: int) -> "_ImageFit":
        return attrs.evolve(self, likelihood=self.likelihood.half(index))

    def merged(self, first: Fit, second: Fit) -> "_ImageFit":
        assert isinstance(first, _ImageFit) and isinstance(second, _ImageFit)
        imaging = first.imaging.stepped((second.imaging.vector() - first.imaging.vector()) / 2)
        return attrs.evolve(self, imaging=imaging, density=(first.density + second.density) / 2)

    def improved(self, spread: Array, steps: int) -> "_ImageFit":
        here, nuisances, setting = self._here, self._nuisances, self.setting
        residual = nuisances.remainder(here.residual)
        # Whatever the model cannot explain counts as extra noise.
        excess = max(1.0, float(residual @ residual) / self.freedom)

        def change(u: Array) -> Array:
            return here.apply(setting.pack(spread * u))

        def pull(misfit: Array) -> Array:
            return spread * setting.pack_adjoint(here.adjoint(misfit / excess))

        def cost(fit: _ImageFit) -> float:
            left = nuisances.remainder(fit._here.residual)
            return float(left @ left / excess + np.sum((fit.density / spread) ** 2))

        step = conjugate_gradients(
            lambda u: u + pull(nuisances.remove(change(u))),
            pull(residual) - self.density / spread,
            steps=steps,
            tolerance=1e-3,
        )
        conditions = nuisances.step(here.residual - change(step))
        conditions /= max(1.0, np.abs(conditions[: len(self.imaging.log_envelope)]).max())
        for length in (1.0, 0.5, 0.2):
            density = self.density + length * spread * step
            trial = attrs.evolve(
                self, imaging=self.imaging.stepped(length * conditions), density=density
            )
            if cost(trial) < cost(self):
                return trial
        return self

    def held_out(self, other: Fit) -> float:
        assert isinstance(other, _ImageFit)
        residual = self._nuisances.remainder(self._here.against(other.likelihood).residual)
        return float(residual @ residual)

    def autocorrelation(self) -> ImageAutocorrelation:
        return attrs.evolve(self.setting.autocorrelation, imaging=self.imaging)

    def difference(self, density: Array) -> Spectrum:
        gain = self.likelihood.envelope(self.imaging) / self.setting.fall_off
        return self._homolog.with_values(self.setting.grid.transform(density) * gain)

    @cached_property
    def _homolog(self) -> Spectrum:
        return placed(self.setting.autocorrelation.original, self.imaging)

    @cached_property
    def _here(self) -> Linearisation:
        packed = self.likelihood.pack(self._homolog.values) + self.setting.pack(self.density)
        return self.likelihood.linearise(packed, self.imaging)

    @cached_property
    def _nuisances(self) -> Nuisances:
        return Nuisances.at(self._here, self._homolog)


@attrs.frozen(eq=False)
class _GradientFit:
    """L-BFGS on any other autocorrelation, of which we know only `misfit`."""

    data: Autocorrelation
    grid: PolarGrid
    density: Array

    @property
    def freedom(self) -> int:
        return max(1, sum(len(c) * (len(c) + 1) // 2 for c in self.data.matrices if c.any()))

    def homolog_values(self) -> Array:
        return self.data.reference.values

    def at(self, density: Array) -> "_GradientFit":
        return attrs.evolve(self, density=density)

    def half(self, index: int) -> "_GradientFit":
        return attrs.evolve(self, data=self.data.half(index))

    def merged(self, first: Fit, second: Fit) -> "_GradientFit":
        return attrs.evolve(self, density=(first.density + second.density) / 2)

    def improved(self, spread: Array, steps: int) -> "_GradientFit":
        expansion, homolog, sphere = self.data.expansion, self.data.homolog, self.grid.sphere
        excess = max(1.0, self.held_out(self) / self.freedom)
        measure = expansion.band.weights * expansion.band.nodes**2

        def cost(u: Array) -> tuple[float, Array]:
            difference = self.difference(spread * u.reshape(spread.shape))
            value, gradient = self.data.misfit(homolog + expansion.project(difference))
            values = expansion.spectrum(gradient).values * measure @ self.grid.hankel.mT
            pull = spread * sphere.synthesise(values) * sphere.ring_weights[:, None]
            return value / excess + u @ u, pull.ravel() / excess + 2 * u

        first = (self.density / spread).ravel().astype(float)
        best = scipy.optimize.minimize(
            cost, first, jac=True, method="L-BFGS-B", options={"maxiter": 2 * steps}
        )
        return attrs.evolve(self, density=single(spread * best.x.reshape(spread.shape)))

    def held_out(self, other: Fit) -> float:
        change = self.data.expansion.project(self.difference(self.density))
        return other.autocorrelation().misfit(self.data.homolog + change)[0]

    def autocorrelation(self) -> Autocorrelation:
        return self.data

    def difference(self, density: Array) -> Spectrum:
        return self.data.reference.with_values(self.grid.transform(density))
