"""The covariance of a map's projections, for any smooth density of viewing directions.

With uniform views, Σ_m = Σ_l C_l Y_l^m(π/2, 0)²/(2l + 1) (Kam). A harmonic of degree J in the
density adds Σ_ll' β(J, m, l, l') A_lᵀ G_ll' A_l', with the β and G of `coupling`. Opposite views
give mirror images, which have the same Σ_m, so only even J matter.

For one l, every β is Y_l^m(π/2, 0)² times a polynomial in m² of degree J/2. So all the pairs of J
and l' (the *slots*: 25 up to J = 8) act on the orders through only J/2 + 1 *channels*.

Maps come as `Spectrum.values`, (degrees, columns, radial), in any radial coordinates.
"""

from collections.abc import Callable
from functools import lru_cache

import attrs
import numpy as np
import scipy

from oe_framework.autocorrelation.coupling import Couplings, Entries
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.harmonics import Harmonics
from oe_framework.maths.products import SPARSE_COST, product
from oe_framework.runtime.parallel import shared_map, threaded_map

_STRETCH = 32  # Degrees that are worked on together, padded to the columns of the highest.


@attrs.frozen(eq=False)
class _Stretch:
    """Some degrees of one parity, which add only to orders of that parity up to their own.

    Attributes:
        matrix: every G, with rows (degrees, slots, columns).
        terms: each entry's harmonic in the density, or −1 for the uniform one.
        to_channels: (degrees, channels, slots).
        to_orders: (orders, degrees · channels).
    """

    degrees: slice
    width: int
    matrix: "scipy.sparse.csr_array"
    terms: Array
    to_channels: Array
    to_orders: Array

    @property
    def orders(self) -> slice:
        return slice(self.degrees.start % 2, self.degrees.stop, 2)

    def coupled(self, values: Array, amounts: Array) -> Array:
        """Return (degrees, channels · radial, columns). The last of the `amounts` is 1."""
        (count, _, slots), size, matrix = self.to_channels.shape, values.shape[-1], self.matrix
        scaled = matrix.data * amounts.take(self.terms)
        matrix = scipy.sparse.csr_array((scaled, matrix.indices, matrix.indptr), matrix.shape)
        by_slot = (matrix @ values.reshape(-1, size)).reshape(count, slots, -1)
        by_channel = (self.to_channels @ by_slot).reshape(count, -1, self.width, size)
        return np.ascontiguousarray(by_channel.mT).reshape(count, -1, self.width)


@attrs.frozen(eq=False)
class _Term:
    """One harmonic of the density: its G and β for l' ≥ l. The rest is their transpose.

    Attributes:
        matrices: for stretches of degrees, the columns of the highest and those rows of G.
    """

    matrices: list[tuple[slice, int, "scipy.sparse.csr_array"]]
    beta: Array


@attrs.frozen(eq=False)
class Pairing:
    """The derivative of the blocks Σ_m at one map."""

    shape: tuple[int, ...]
    _parts: list[tuple[_Stretch, Array]]

    def apply(self, change: Array) -> Array:
        """Return the (orders, radial, radial) change in Σ. Σ itself is half of apply(map)."""
        degrees, _, size = self.shape

        def by_order(stretch: _Stretch, coupled: Array) -> Array:
            products = product(coupled, change[stretch.degrees, : stretch.width])
            return product(stretch.to_orders, products.reshape(-1, size * size))

        blocks = np.zeros((degrees, size, size), change.dtype)
        for stretch, part in self._each(by_order):
            blocks[stretch.orders] += part.reshape(-1, size, size)
        return blocks + blocks.mT

    def adjoint(self, blocks: Array) -> Array:
        """Apply the transpose of `apply`."""
        size, both = self.shape[-1], (blocks + blocks.mT).reshape(len(blocks), -1)

        def pull(stretch: _Stretch, coupled: Array) -> Array:
            products = product(stretch.to_orders.T, both[stretch.orders])
            return product(coupled.mT, products.reshape(len(coupled), -1, size))

        values = np.zeros(self.shape, blocks.dtype)
        for stretch, part in self._each(pull):
            values[stretch.degrees, : stretch.width] = part
        return values

    def _each(self, step: Callable[[_Stretch, Array], Array]) -> list[tuple[_Stretch, Array]]:
        work = 2 * self.shape[-1] * sum(coupled.size for _, coupled in self._parts)
        return shared_map(lambda part: (part[0], step(*part)), self._parts, work)


@attrs.frozen(eq=False)
class ViewModel:
    """A density is 1 plus a combination of invariant harmonics, each with mean square 1."""

    harmonics: Harmonics
    density_harmonics: Harmonics
    _stretches: list[_Stretch]
    _terms: list[_Term]

    @property
    def term_degrees(self) -> Array:
        """(terms,): the degree of each harmonic in the density."""
        degrees = np.arange(2, self.density_harmonics.max_degree + 1, 2)
        return np.repeat(degrees, self.density_harmonics.ranks[degrees])

    def density(self, amounts: Array, directions: Array) -> Array:
        """Evaluate the density, whose mean is 1, at (points, 3) unit vectors."""
        even = self.density_harmonics.at(directions)[2::2]
        return 1 + np.sqrt(4 * np.pi) * amounts @ even[self.density_harmonics.filled[2::2]]

    def pairing(self, values: Array, amounts: Array) -> Pairing:
        """Linearise the covariance at a map, for the density with these (terms,) amounts."""
        values, amounts = np.ascontiguousarray(values), single(np.append(amounts, 1))
        work = SPARSE_COST * values.shape[-1] * sum(each.matrix.nnz for each in self._stretches)
        coupled = shared_map(lambda each: each.coupled(values, amounts), self._stretches, work)
        return Pairing(values.shape, list(zip(self._stretches, coupled, strict=True)))

    def term_blocks(self, values: Array, term: int) -> Array:
        """Return what one harmonic of the density adds to Σ: (orders, radial, radial)."""
        (count, _, size), ours = values.shape, self._terms[term]
        offsets = ours.beta.shape[1] // count
        products = np.zeros((count, offsets, size, size), values.dtype)
        for degrees, width, matrix in ours.matrices:
            coupled = (matrix @ values.reshape(-1, size)).reshape(-1, offsets, width, size)
            np.matmul(values[degrees, None, :width].mT, coupled, out=products[degrees])
        half = (ours.beta @ products.reshape(-1, size * size)).reshape(-1, size, size)
        return half + half.mT


@lru_cache(maxsize=3)  # A run has one for the crowding, and one each for a coarse and a fine band.
def view_model(harmonics: Harmonics, density_degree: int) -> ViewModel:
    """Build the model for maps in these harmonics. Degree 0 stands for uniform views."""
    density = Harmonics(harmonics.symmetry, min(density_degree, harmonics.max_degree) // 2 * 2)
    couplings = Couplings.build(harmonics, density)
    betas: list[Array] = []
    entries, terms = [], []
    for degree in range(0, density.max_degree + 1, 2):
        if not density.ranks[degree]:
            continue
        first_slot, beta = sum(each.shape[-1] for each in betas), couplings.beta(degree)
        betas.append(beta)
        for each in couplings.entries(degree):
            entries.append(attrs.evolve(each, offsets=each.offsets + first_slot))
            terms.append(_term(each, beta, harmonics))
    beta, channels = np.concatenate(betas, axis=-1), density.max_degree // 2 + 1
    count = harmonics.max_degree + 1
    parts = [
        slice(first, min(start + _STRETCH, count), 2)
        for start in range(0, count, _STRETCH)
        for first in range(start, min(start + 2, count))
        if harmonics.ranks[first : start + _STRETCH : 2].any()
    ]
    stretches = threaded_map(lambda part: _stretch(part, entries, beta, channels, harmonics), parts)
    return ViewModel(harmonics, density, list(stretches), terms[1:])


def _term(entries: Entries, beta: Array, harmonics: Harmonics) -> _Term:
    count, middle = len(harmonics.ranks), beta.shape[-1] // 2
    upper, matrices = entries[entries.offsets >= middle], []
    for start in range(0, count, _STRETCH):
        degrees = slice(start, min(start + _STRETCH, count))
        ours = upper.within(degrees)
        width = max(1, int(harmonics.ranks[degrees].max()))
        slots = (ours.degrees.astype(np.int32) - start) * (middle + 1) + ours.offsets - middle
        shape = (degrees.stop - start) * (middle + 1) * width, harmonics.filled.size
        places = slots * width + ours.columns, ours.partners
        matrices.append((degrees, width, scipy.sparse.csr_array((ours.values, places), shape)))
    beta = beta[..., middle:] * ([0.5] + [1] * middle)
    return _Term(matrices, single(beta.swapaxes(0, 1).reshape(count, -1)))


def _stretch(
    degrees: slice, entries: list[Entries], beta: Array, channels: int, harmonics: Harmonics
) -> _Stretch:
    """`entries` has each term's G, with slots for offsets. The first is the uniform one's."""
    beta = beta[degrees, degrees.start % 2 : degrees.stop : 2]
    (count, orders, slots), width = beta.shape, int(harmonics.ranks[degrees].max())
    to_orders = np.linalg.svd(beta, full_matrices=False)[0][..., :channels]
    to_orders[np.abs(to_orders) < 1e-12] = 0

    near = [each.within(degrees) for each in entries]
    parts = [each[np.flatnonzero(each.degrees % 2 == degrees.start % 2)] for each in near]
    terms = np.repeat(np.arange(len(parts), dtype=np.int16) - 1, [len(p.values) for p in parts])
    ours = Entries.joined(parts)
    place = (ours.degrees.astype(np.int32) - degrees.start) // 2
    rows, size = (place * slots + ours.offsets) * width + ours.columns, count * slots * width
    order = np.argsort(rows, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=size))).astype(np.int32)
    layout = ours.values[order], ours.partners[order], starts
    return _Stretch(
        degrees,
        width,
        scipy.sparse.csr_array(layout, (size, harmonics.filled.size)),
        terms[order],
        single(to_orders.mT @ beta),
        single(to_orders.swapaxes(0, 1).reshape(orders, -1)),
    )
