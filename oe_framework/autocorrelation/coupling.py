"""How a harmonic Z of the density of views couples a map's degrees: G_ll' = ∫ Y_l Y_l' Z, and β.

If Z has degree J, only l' − l = −J, −J + 2, ..., J matter. We number these J + 1 *offsets* from 0.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import TAU, Array, gauss_legendre, single
from oe_framework.maths.harmonics import Harmonics, azimuthal_waves, legendre_table
from oe_framework.runtime.parallel import threaded_map

_PAIRS_AT_ONCE = 16  # Their tables stay in the processor's cache.


@attrs.frozen(eq=False)
class Entries:
    """Those of one G that are not zero, in rising degrees.

    Attributes:
        degrees, columns: the row's harmonic.
        partners: the column's, as a flat index into (degrees, columns).
    """

    degrees: Array
    columns: Array
    offsets: Array
    partners: Array
    values: Array

    @classmethod
    def joined(cls, parts: Sequence["Entries"]) -> "Entries":
        fields = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def __getitem__(self, chosen: Array | slice) -> "Entries":
        return Entries(*(field[chosen] for field in attrs.astuple(self, recurse=False)))

    def within(self, degrees: slice) -> "Entries":
        """Return those from its start up to its stop."""
        ends = np.array([degrees.start, degrees.stop], self.degrees.dtype)
        return self[slice(*np.searchsorted(self.degrees, ends))]


@attrs.frozen(eq=False)
class Couplings:
    """The integrals for maps in `harmonics`, and densities of views in `density`."""

    harmonics: Harmonics
    density: Harmonics
    _cosines: Array
    _weights: Array
    _legendre: Array

    @classmethod
    def build(cls, harmonics: Harmonics, density: Harmonics) -> "Couplings":
        top = harmonics.max_degree
        # Every integrand is even about the equator, so the upper rings stand for the lower too.
        rings = (top + density.max_degree // 2) // 2 + 1
        cosines, weights = (each[rings:] for each in gauss_legendre(2 * rings, -1, 1))
        return cls(harmonics, density, cosines, 2 * weights, legendre_table(top, cosines))

    def beta(self, degree: int) -> Array:
        """Return (degrees, orders, offsets):

        β = Y_l^m Y_l'^m (on the equator) ⟨l m|P_J|l' m⟩ / ⟨l 0|P_J|l' 0⟩ / √((2l + 1)(2l' + 1))
        """
        legendre, top = self._legendre, self.harmonics.max_degree
        tilt = self._weights * np.polynomial.Legendre.basis(degree)(self._cosines)
        zonal = _ring_integrals(legendre, legendre, tilt, degree)
        equator = legendre_table(top, np.zeros(1)) / np.sqrt(2 * np.arange(top + 1) + 1)[:, None]
        beta = _ring_integrals(equator, equator, np.ones(1), degree) * zonal
        beta = np.divide(beta, zonal[0], out=np.zeros_like(beta), where=zonal[0] != 0)
        return np.where(np.abs(beta) < 1e-12, 0, beta).swapaxes(0, 1)

    def entries(self, degree: int) -> Iterator[Entries]:
        """Yield G for each of the density's harmonics of one degree."""
        harmonics, density = self.harmonics, self.density
        amounts = density.mixing[degree, : density.ranks[degree]]
        if harmonics.symmetry.is_cyclic:  # Its harmonics are the ordinary ones.
            yield from self._ordinary(degree, density.orders[amounts.argmax(axis=1)])
            return
        used = np.flatnonzero(amounts.any(axis=0))
        ordinary = self._ordinary(degree, density.orders[used])
        blocks = [scipy.sparse.csr_array(block) for block in harmonics.mixing]
        mixing = scipy.sparse.block_diag(blocks, format="csr")
        matrices = [mixing @ self._as_matrix(each) @ mixing.T for each in ordinary]
        width = harmonics.filled.shape[1]
        for row in amounts[:, used]:
            parts = [amount * each for amount, each in zip(row, matrices, strict=True) if amount]
            matrix = sum(parts[1:], parts[0]).tocoo()
            degrees, columns = np.divmod(matrix.row, width)
            offsets = (matrix.col // width - degrees + degree) // 2
            yield _compact(degrees, columns, offsets, matrix.col, matrix.data)

    def _ordinary(self, degree: int, orders: Array) -> list[Entries]:
        """Return G between ordinary harmonics, for the ordinary ones of one degree."""
        sizes = np.unique(np.abs(orders))  # A sine and a cosine have the same rings.
        tables = dict(zip(sizes, threaded_map(partial(self._rings, degree), sizes), strict=True))
        return list(threaded_map(lambda m: self._around(degree, m, *tables[abs(m)]), orders))

    def _rings(self, degree: int, order: int) -> tuple[Array, Array]:
        """Return each pair of orders' place among the (degrees, pairs, offsets) ring integrals."""
        legendre, ours = self._legendre, np.unique(np.abs(self.harmonics.orders))
        i, j = np.nonzero((abs(ours[:, None] - ours) == order) | (ours[:, None] + ours == order))
        places = np.zeros((ours[-1] + 1,) * 2, int)
        places[ours[i], ours[j]] = np.arange(len(i))
        tilt = self._weights * legendre[order, degree] * np.sqrt(4 * np.pi)
        parts = np.array_split(np.stack([ours[i], ours[j]]), len(i) // _PAIRS_AT_ONCE + 1, axis=1)
        values = [_ring_integrals(legendre[a], legendre[b], tilt, degree) for a, b in parts]
        return places, single(np.concatenate(values)).swapaxes(0, 1)

    def _around(self, degree: int, order: int, places: Array, rings: Array) -> Entries:
        """Multiply the integrals over the rings by those over the azimuth."""
        orders, count = self.harmonics.orders, 2 * self.harmonics.max_degree + degree + 1
        azimuths = np.arange(count) * TAU / count
        waves = azimuthal_waves(orders, azimuths)
        around = (waves * azimuthal_waves(np.array([order]), azimuths)) @ waves.T * TAU / count
        i, j = np.nonzero(np.abs(around) > 1e-9)
        values = rings.take(places[abs(orders[i]), abs(orders[j])], axis=1)
        values *= single(around[i, j])[:, None]
        matters = np.abs(values) > 1e-9
        l, pair, offset = np.nonzero(matters)
        partners = (l + 2 * offset - degree) * len(orders) + j[pair]
        return _compact(l, i[pair], offset, partners, values[matters])

    def _as_matrix(self, ordinary: Entries) -> "scipy.sparse.csr_array":
        width = len(self.harmonics.orders)
        rows = ordinary.degrees.astype(int) * width + ordinary.columns
        size = len(self.harmonics.ranks) * width
        return scipy.sparse.csr_array((ordinary.values, (rows, ordinary.partners)), (size, size))


def _compact(
    degrees: Array, columns: Array, offsets: Array, partners: Array, values: Array
) -> Entries:
    """A fine band has tens of millions."""
    indices = (each.astype(np.int16) for each in (degrees, columns, offsets))
    return Entries(*indices, partners.astype(np.int32), single(values))  # type: ignore[call-arg]


def _ring_integrals(first: Array, second: Array, weights: Array, degree: int) -> Array:
    """Integrate (n, degrees, rings) tables over the rings: (n, degrees, offsets)."""
    count, degrees, _ = first.shape
    weighted, integrals = first * weights, np.zeros((count, degrees, degree + 1))
    for offset, step in enumerate(range(-degree, degree + 1, 2)):
        # Both degrees must exist, and add up to at least J.
        low, high = (degree - step) // 2, degrees - max(step, 0)
        if low < high:
            partners = second[:, low + step : high + step]
            integrals[:, low:high, offset] = np.vecdot(weighted[:, low:high], partners)
    return integrals
