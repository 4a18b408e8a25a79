"""The abstract coefficient estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, final

import attrs
import numpy as np

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.basis.base import Coefficients
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.registry import Part, name_of


class NoMatrixFormError(TypeError):
    """An estimator that couples the degrees was given one degree's matrices."""


@attrs.frozen(eq=False)
class Estimate:
    """An estimator's answer, as a difference from `autocorrelation.reference`.

    Attributes:
        half_differences: the same from each half set alone, on the same scale.
        details: what the estimator chose along the way, for run.json.
    """

    autocorrelation: Autocorrelation
    difference: Spectrum
    half_differences: tuple[Spectrum, Spectrum]
    details: Mapping[str, Any] = attrs.Factory(dict)

    @property
    def relative_difference(self) -> float:
        """The norm of the difference over that of the homolog."""
        return self.difference.norm() / self.autocorrelation.reference.norm()

    @property
    def coefficients(self) -> Coefficients:
        return self.autocorrelation.homolog + self.autocorrelation.expansion.project(
            self.difference
        )


class CoefficientEstimator(Part, ABC):
    """Estimates A from C = A A* and a similar matrix B. A subclass writes `estimate`."""

    __slots__ = ()
    kind = "estimator"
    #: The autocorrelation model to use when the user names none.
    preferred_autocorrelation: ClassVar[str] = "kam"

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

    def within(self, mask: Volume) -> "CoefficientEstimator":
        """Return this estimator, confined to a 0-to-1 mask around the homolog's own centre."""
        raise InputError(f"the estimator {name_of(self)} cannot use a mask. Use local-fit with it")

    def goes_on_with_poses(self) -> bool:
        """Say whether, as a run's first estimator, it only starts a map that poses then finish."""
        return False

    def run(self, autocorrelation: Autocorrelation) -> Estimate:
        """Solve for all the data and for each half set."""
        homolog, expansion = autocorrelation.homolog, autocorrelation.expansion
        whole, first, second = (
            expansion.spectrum(self.solve(part, homolog) - homolog)
            for part in (autocorrelation, autocorrelation.half(0), autocorrelation.half(1))
        )
        return Estimate(autocorrelation, whole, (first, second))


class WholeMapEstimator(CoefficientEstimator):
    """An estimator that couples the degrees. A subclass writes `solve` in place of `estimate`."""

    __slots__ = ()

    @abstractmethod
    def solve(self, autocorrelation: Autocorrelation, homolog: Coefficients) -> Coefficients:
        """Estimate every degree."""

    @final
    def estimate(self, factor: Array, homolog: Array) -> Array:
        raise NoMatrixFormError(
            f"{name_of(self)} fits every degree at once, so it has no matrix form"
        )
