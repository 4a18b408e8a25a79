"""The abstract coefficient estimator."""

from abc import ABC, abstractmethod

import numpy as np

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.basis.base import Coefficients
from oe_framework.core.arrays import Array
from oe_framework.core.errors import InputError
from oe_framework.core.registry import Part, name_of


class CoefficientEstimator(Part, ABC):
    """Estimates A from C = A A* and a similar matrix B. A subclass writes `estimate`."""

    __slots__ = ()
    kind = "estimator"

    @abstractmethod
    def estimate(self, factor: Array, homolog: Array) -> Array:
        """Return one degree's A, given any F with F F* = C, and B. All three are (N, D)."""

    def solve(self, autocorrelation: Autocorrelation, homolog: Coefficients) -> Coefficients:
        """Estimate every degree."""
        estimates = []
        for degree, known in enumerate(homolog):
            found = self.estimate(autocorrelation.factor(degree), known) if known.size else known
            if np.shape(found) != known.shape or not np.isfinite(found).all():
                raise InputError(
                    f"the estimator {name_of(self)} must return a finite {known.shape} matrix for "
                    f"degree {degree}; it gave shape {np.shape(found)}, or NaN"
                )
            estimates.append(found)
        return Coefficients(estimates)
