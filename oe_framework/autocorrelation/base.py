"""The abstract autocorrelation model, and what it hands to an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from oe_framework.autocorrelation.descent import Descent, GradientDescent
from oe_framework.autocorrelation.legendre import factorise
from oe_framework.basis.base import Coefficients, Expansion
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.covariance.base import Covariance
from oe_framework.data.spectrum import Spectrum, radial_gain
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.registry import Part


class Autocorrelation(ABC):
    """What the data say about the molecule: the matrices C_l = A_l A_lᵀ, and how sure they are.

    Attributes:
        expansion: the basis that the matrices are in.
        reference: the homolog, moved and scaled to match the data.
        matrices: each degree's (S_l, S_l) C_l, as measured: noise may make it indefinite.
    """

    __slots__ = ()
    expansion: Expansion

    @property
    @abstractmethod
    def reference(self) -> Spectrum: ...

    @property
    @abstractmethod
    def matrices(self) -> tuple[Array, ...]: ...

    @abstractmethod
    def half(self, index: int) -> "Autocorrelation":
        """Return what half set 0 or 1 says alone, with the same reference."""

    @abstractmethod
    def misfit(self, coefficients: Coefficients) -> tuple[float, Coefficients]:
        """Return the χ² of any coefficients against the data, and its gradient."""

    @abstractmethod
    def refit(self, coefficients: Coefficients) -> "Autocorrelation":
        """Fit the model's own unknowns again, against coefficients better than the homolog's."""

    @property
    def homolog(self) -> Coefficients:
        """The reference's coefficients: the paper's B."""
        return self.expansion.project(self.reference)

    def coefficients_of(self, volume: Volume) -> Coefficients:
        """Return the A_l of a map that overlays the homolog's file, on the scale of `matrices`.

        In a simulation, give it the truth. It must be a whole molecule, since a model of images
        fits its envelope and place to them, as it did the homolog's.
        """
        expansion, known = self.expansion, self.expansion.homolog
        if known is None:
            raise InputError("only the problem of a Reconstructor knows the homolog's file")
        given, other = (expansion.spectrum_of(each) for each in (known, known.with_map(volume)))
        return expansion.project(self._matched(other, given))

    def _matched(self, other: Spectrum, homolog: Spectrum) -> Spectrum:
        return other.with_values(other.values * radial_gain(homolog, self.reference))

    def factor(self, degree: int) -> Array:
        """Return an (S_l, D_l) F, where F Fᵀ is C_l cut to the rank that the symmetry allows."""
        return factorise(self.matrices[degree], self.expansion.shapes[degree][1])

    @property
    def conditions(self) -> Mapping[str, Array]:
        """The model's own unknowns, by name. An "offset" moves masks along with the homolog."""
        return {}

    def under(self, conditions: Mapping[str, Array]) -> "Autocorrelation":
        """Return the autocorrelation with other values of its `conditions`."""
        return self

    def after(self, descent: Descent) -> "Autocorrelation":
        """Return the autocorrelation as one of its own descents has left it."""
        return self.under(descent.conditions)

    def descent(self, grid: PolarGrid) -> Descent:
        """Start the search that `local-fit` steers. By default it needs only `misfit`."""
        return GradientDescent(self, grid, np.zeros(grid.shape, np.float32))

    def errors(self) -> list[Array]:
        """Return a draw of the error in each C_l: half the gap between the half sets."""
        first, second = self.half(0).matrices, self.half(1).matrices
        return [(a - b) / 2 for a, b in zip(first, second, strict=True)]


class AutocorrelationModel(Part, ABC):
    """Relates the images' covariance to the molecule's autocorrelation."""

    __slots__ = ()
    kind = "autocorrelation"

    @abstractmethod
    def fit(
        self, covariance: Covariance, homolog: Spectrum, expansion: Expansion
    ) -> Autocorrelation:
        """Match the homolog to the covariance, and return the autocorrelation in `expansion`.

        The homolog comes before any basis has truncated it, centred on its own mass and on any
        scale.
        """
