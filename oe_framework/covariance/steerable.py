"""The 2D Fourier-Bessel functions, in which the images' covariance is block-diagonal."""

from functools import lru_cache

import attrs
import numpy as np

from oe_framework.maths.arrays import TAU, Array
from oe_framework.maths.band import Band
from oe_framework.maths.bessel import BesselTable, bessel


@attrs.frozen(eq=False)
class Steerable:
    """Radial functions f_ms(k) ∝ J_m(R_ms k/c), orthonormal under ∫ k dk on the band.

    In the image, function (m, s) is a ring of radius R_ms/2πc with m waves around it, so
    dropping the last functions of each order is a circular mask. Arrays are (orders, functions,
    ...), padded with zeros.
    """

    band: Band
    roots: Array
    _table: BesselTable
    _scales: Array

    @property
    def radii_angstrom(self) -> Array:
        """(orders, functions) ring radii, infinite in the padding."""
        return np.where(self.roots > 0, self.roots / (TAU * self.band.limit), np.inf)

    def at(self, frequencies: Array) -> Array:
        """Return (orders, functions, frequencies) values, for frequencies within the band."""
        orders, rings = np.nonzero(self.roots)
        values = np.zeros((*self.roots.shape, len(frequencies)))
        values[orders, rings] = self.some_at(orders, rings, frequencies)
        return values

    def some_at(self, orders: Array, rings: Array, frequencies: Array) -> Array:
        """Return (n, frequencies) values of the n functions with these indices."""
        x = np.outer(self.roots[orders, rings], frequencies / self.band.limit)
        return self._scales[orders, rings, None] * self._table.at(orders[:, None], x)


@lru_cache(maxsize=4)
def steerable(band: Band) -> Steerable:
    """Return every function whose ring lies in the box."""
    limit = TAU * band.limit * band.box_radius_angstrom
    table = BesselTable.up_to(limit)
    orders, found = table.roots()
    orders, found = orders[found <= limit], found[found <= limit]
    sizes = np.bincount(orders)
    roots = np.zeros((len(sizes), sizes[0]))
    roots[np.arange(sizes[0]) < sizes[:, None]] = found
    scales = np.zeros_like(roots)
    scales[roots > 0] = np.sqrt(2) / (band.limit * np.abs(bessel(orders + 1, found)))
    return Steerable(band, roots, table, scales)
