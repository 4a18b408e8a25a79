"""An autocorrelation from matrices that were measured in some other way."""

import attrs
import numpy as np

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.basis.base import Coefficients, Expansion
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array


@attrs.frozen(eq=False)
class MeasuredAutocorrelation(Autocorrelation):
    """The matrices C_l of two half sets. Each degree's misfit is weighted by their scatter."""

    expansion: Expansion
    _reference: Spectrum
    halves: tuple[tuple[Array, ...], tuple[Array, ...]] = attrs.field(repr=False)
    _only: int | None = attrs.field(default=None, kw_only=True)

    @property
    def reference(self) -> Spectrum:
        return self._reference

    @property
    def matrices(self) -> tuple[Array, ...]:
        if self._only is not None:
            return tuple(self.halves[self._only])
        return tuple((a + b) / 2 for a, b in zip(*self.halves, strict=True))

    def half(self, index: int) -> "MeasuredAutocorrelation":
        return attrs.evolve(self, only=index)

    def variances(self) -> list[float]:
        """Return the variance of an entry of each C_l. Exact matrices still get a finite weight."""
        floor = 1e-12 * max(float(np.mean(c**2)) for c in self.matrices)
        share = 1 if self._only is None else 2
        return [share * float(np.mean(error**2)) + floor for error in self.errors()]

    def misfit(self, coefficients: Coefficients) -> tuple[float, Coefficients]:
        total, gradients = 0.0, []
        for a, c, variance in zip(coefficients, self.matrices, self.variances(), strict=True):
            residual = a @ a.T - c
            total += float(np.sum(residual**2)) / (2 * variance)
            gradients.append(2 * residual @ a / variance)
        return total, Coefficients(gradients)

    def refit(self, coefficients: Coefficients) -> "MeasuredAutocorrelation":
        return self  # There are no unknowns besides the coefficients.
