"""The prior: related molecules differ in a few compact places.

Each cell of the difference e is Gaussian, with a variance that is learnt from its neighbourhood:

    v(r) = scale · (G ∗ e²)(r) + floor²

G is a Gaussian blur, and densities are in units of the protein's. Fitting e and updating v in turn
is iteratively reweighted least squares for a sparse e, as in FOCUSS (Gorodnitsky and Rao, 1997,
doi:10.1109/78.558475).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, TypeVar

import numpy as np

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single

CELL = 0.5  # In resolutions: the size of a cell whose density is one unknown.
BLUR = 0.45  # In resolutions. It takes in the cells that touch, and leaves a domain's height.
_FIRST_DEVIATION = 0.25  # So that a domain can appear anywhere.

Fit = TypeVar("Fit")


class LocalPrior(ABC):
    """The prior on one grid. Each likelihood has a grid of its own."""

    __slots__ = ()
    #: No cell's deviation is below this.
    least: ClassVar[float] = 0.0

    @abstractmethod
    def local_power(self, difference: Array) -> Array:
        """Return G ∗ e²."""

    @abstractmethod
    def allowed_beside(self, difference: Array | float) -> Array:
        """Return, from 0 to 1, where a difference may be, given what it is so far."""

    @property
    @abstractmethod
    def per_cell(self) -> Array | float:
        """The deviation of each grid value that gives a cell a deviation of 1."""

    def first_deviations(self) -> Array:
        """Return those of the grid values before anything is known: the same in every cell."""
        return self._deviations(_FIRST_DEVIATION**2, 0.0)

    def deviations(self, difference: Array, scale: float, floor: float = 0.0) -> Array:
        """Return √v for each grid value. A `floor` leaves room for a new site to grow."""
        return self._deviations(scale * self.local_power(difference) + floor**2, difference)

    def _deviations(self, variance: Array | float, difference: Array | float) -> Array:
        variance = np.minimum(variance, 1) * self.allowed_beside(difference)
        return single(np.sqrt(np.maximum(variance, self.least**2)) * self.per_cell)


def covered(mask: Volume, points_angstrom: Array, group: Array) -> Array:
    """Return a mask at (..., 3) points. The map is symmetric, so one copy stands for them all."""
    return np.max([mask.sample(points_angstrom @ turn.T) for turn in group], axis=0).clip(0, 1)


def cross_validate(
    fit: Fit,
    scales: Sequence[float],
    tighten: Callable[[Fit, float], Fit],
    held_out_chi2: Callable[[Fit], float],
    tolerance: float = 0.0,
) -> Iterator[tuple[float, Fit, float]]:
    """Yield (scale, fit, χ²), until the χ² is over the lowest by more than a share of it.

    The scales go from loose to tight, since a region whose variance has collapsed does not come
    back. The last one that is yielded is the one to use.
    """
    lowest = np.inf
    for scale in scales:
        fit = tighten(fit, scale)
        chi2 = held_out_chi2(fit)
        if chi2 > lowest * (1 + tolerance):
            return
        lowest = min(lowest, chi2)
        yield scale, fit, chi2
