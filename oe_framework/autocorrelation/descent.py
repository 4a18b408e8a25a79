"""Lowering χ²(B + e) + Σ e²/v over a difference e in real space, for a fixed variance map v.

Any autocorrelation can do it from its `misfit` alone. One that knows more offers a quicker way.
"""

from collections.abc import Mapping
from typing import Protocol, Self

import attrs
import scipy

from oe_framework.basis.base import Coefficients, Expansion
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array, single

_ITERATIONS = 4  # Of L-BFGS, to get as far as one step of preconditioned Gauss-Newton.


class Descent(Protocol):
    """A difference `density` on the grid, on its way to fitting one set of data."""

    @property
    def grid(self) -> PolarGrid: ...

    @property
    def density(self) -> Array: ...

    @property
    def coarser(self) -> "Descent | None":
        """The same search in a coarser band, if it would pay to start there."""

    @property
    def freedom(self) -> int:
        """How many numbers are being fitted."""

    def homolog_values(self) -> Array:
        """Return the homolog's `Spectrum.values`, on the scale of `density`."""

    def at(self, density: Array) -> Self:
        """Return a fit at this difference that holds none of our large matrices."""

    def half(self, index: int) -> Self:
        """Start from here, on one half set."""

    def merged(self, first: Self, second: Self) -> Self:
        """Start from the mean of two half sets' fits, on all the data."""

    def following(self, coarse: Self) -> Self:
        """Start from where the `coarser` search has got to."""

    def improved(self, deviations: Array, steps: int, *, greedy: bool = False) -> Self:
        """Take one round, where `deviations` is the prior deviation of each grid value.

        A `greedy` round spends its steps where the spread is large. It gets less far, but is
        less often led into a minimum that is not compact.
        """

    def held_out(self, other: Self) -> float:
        """Return our χ² against another fit's data."""

    @property
    def conditions(self) -> Mapping[str, Array]:
        """The model's own unknowns, as they now stand."""

    def difference(self, density: Array) -> Spectrum:
        """Put a density on the scale of the reference under `conditions`."""


class _Data(Protocol):
    """What `GradientDescent` needs of an `Autocorrelation`."""

    @property
    def expansion(self) -> Expansion: ...
    @property
    def reference(self) -> Spectrum: ...
    @property
    def homolog(self) -> Coefficients: ...
    @property
    def matrices(self) -> tuple[Array, ...]: ...
    @property
    def conditions(self) -> Mapping[str, Array]: ...
    def half(self, index: int) -> "_Data": ...
    def misfit(self, coefficients: Coefficients) -> tuple[float, Coefficients]: ...


@attrs.frozen(eq=False)
class GradientDescent:
    """L-BFGS on any autocorrelation's `misfit`."""

    data: _Data
    grid: PolarGrid
    density: Array
    coarser: None = None

    @property
    def freedom(self) -> int:
        return max(1, sum(len(c) * (len(c) + 1) // 2 for c in self.data.matrices if c.any()))

    @property
    def conditions(self) -> Mapping[str, Array]:
        return self.data.conditions

    def homolog_values(self) -> Array:
        return self.data.reference.values

    def at(self, density: Array) -> "GradientDescent":
        return attrs.evolve(self, density=density)

    def half(self, index: int) -> "GradientDescent":
        return attrs.evolve(self, data=self.data.half(index))

    def merged(self, first: Self, second: Self) -> "GradientDescent":
        return self.at((first.density + second.density) / 2)

    def following(self, coarse: Self) -> "GradientDescent":
        return self

    def improved(self, deviations: Array, steps: int, *, greedy: bool = False) -> "GradientDescent":
        expansion, homolog, sphere = self.data.expansion, self.data.homolog, self.grid.sphere
        excess = max(1.0, self.held_out(self) / self.freedom)
        measure = expansion.band.weights * expansion.band.nodes**2

        def cost(u: Array) -> tuple[float, Array]:
            difference = self.difference(deviations * u.reshape(deviations.shape))
            value, gradient = self.data.misfit(homolog + expansion.project(difference))
            values = expansion.spectrum(gradient).values * measure @ self.grid.hankel.mT
            pull = deviations * sphere.synthesise(values) * sphere.ring_weights[:, None]
            return value / excess + u @ u, pull.ravel() / excess + 2 * u

        first = (self.density / deviations).ravel().astype(float)
        best = scipy.optimize.minimize(
            cost, first, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS * steps}
        )
        return self.at(single(deviations * best.x.reshape(deviations.shape)))

    def held_out(self, other: Self) -> float:
        change = self.data.expansion.project(self.difference(self.density))
        return other.data.misfit(self.data.homolog + change)[0]

    def difference(self, density: Array) -> Spectrum:
        return self.data.reference.with_values(self.grid.transform(density))
