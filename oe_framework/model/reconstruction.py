"""A fitted structure, in the one form that either likelihood gives."""

import attrs
import numpy as np

from oe_framework.data.fsc import ShellCorrelation, fsc
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, distances
from oe_framework.maths.band import Band
from oe_framework.model.held_out import HeldOut
from oe_framework.model.structure import Structure

_LEAST_ERROR = 0.01  # Of the homolog's highest density.


@attrs.frozen(kw_only=True, eq=False)
class Reconstruction:
    """Its maps are on the band's working grid, which holds all their detail in little memory.

    Attributes:
        half_differences: the difference from each half set alone.
        radius_angstrom: how far the maps may reach.
        offset_angstrom, magnification: how the homolog was moved and enlarged to match the data.
    """

    structure: Structure
    half_differences: tuple[Volume, Volume]
    held_out: HeldOut
    band: Band
    radius_angstrom: float
    offset_angstrom: Array
    magnification: float

    @property
    def relative_difference(self) -> float:
        """The norm of the difference over that of the homolog."""
        norm = np.linalg.norm
        return float(norm(self.structure.difference.data) / norm(self.structure.homolog.data))

    def without_difference(self) -> "Reconstruction":
        """Return the homolog alone. The half sets still show what was found."""
        homolog = self.structure.homolog
        nothing = attrs.evolve(homolog, data=np.zeros_like(homolog.data))
        return attrs.evolve(self, structure=Structure(homolog, nothing))

    def half_set_fsc(self) -> ShellCorrelation:
        """Correlate the half sets' differences. Their whole maps would share the homolog."""
        curve = fsc(*self.half_differences)
        inside = curve.frequencies < self.band.limit
        return ShellCorrelation(curve.frequencies[inside], curve.values[inside])

    def confidence(self) -> Volume:
        """Divide the difference by the half sets' local scatter, pooled over one resolution."""
        difference, (one, two) = self.structure.difference, self.half_differences
        squares = ((one.data - two.data) / 2) ** 2
        local = attrs.evolve(difference, data=squares).blurred(self.band.resolution_angstrom).data
        # Where an estimator keeps both halves at zero, they agree without knowing anything.
        floor = squares[distances(*difference.axes_angstrom()) <= self.radius_angstrom].mean()
        floor += (_LEAST_ERROR * np.abs(self.structure.homolog.data).max()) ** 2
        return attrs.evolve(difference, data=difference.data / np.sqrt(np.maximum(local, floor)))
