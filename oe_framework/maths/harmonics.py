"""Real spherical harmonics that a point group leaves unchanged, and fast transforms to them.

Coefficients are kept as (degree, column, ...) arrays. Degree l fills its first `ranks[l]`
columns, and the rest are zero, so that every step is one batched matrix product.
"""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import TAU, Array, gauss_legendre
from oe_framework.maths.products import product
from oe_framework.maths.symmetry import Symmetry
from oe_framework.runtime.parallel import shared_map

_ORDERS_IN_A_RUN = 24  # With fewer, the calls cost what the zeros save.
_NEGLIGIBLE = 0.01  # Of a rounding error. Dropping these also avoids subnormals, which are slow.


def legendre_table(max_degree: int, cosines: Array) -> Array:
    """Return (order m ≥ 0, degree l, points): the complex harmonic Y_l^m at azimuth 0."""
    table = scipy.special.sph_legendre_p_all(
        max_degree, max_degree, np.arccos(np.clip(cosines, -1, 1))
    )
    return np.ascontiguousarray(table[0, :, : max_degree + 1].swapaxes(0, 1))


def azimuthal_waves(orders: Array, azimuths: Array) -> Array:
    """Return (orders, points): 1 for m = 0, √2 cos mφ for m > 0 and √2 sin |m|φ for m < 0."""
    m = orders[:, None]
    waves = np.where(m < 0, np.sin(-m * azimuths), np.cos(m * azimuths))
    return waves * np.where(m == 0, 1, np.sqrt(2))


@attrs.frozen
class Harmonics:
    """An orthonormal set of invariant real harmonics, for every degree up to `max_degree`."""

    symmetry: Symmetry
    max_degree: int

    @cached_property
    def orders(self) -> Array:
        """The signed orders m that the rotation about z allows: 0, n, −n, 2n, −2n and so on."""
        steps = np.arange(self.symmetry.z_fold, self.max_degree + 1, self.symmetry.z_fold)
        return np.concatenate([[0], np.stack([steps, -steps], axis=1).ravel()])

    @cached_property
    def ranks(self) -> Array:
        """(degrees,): how many harmonics each degree has."""
        return np.array([self.symmetry.rank(l) for l in range(self.max_degree + 1)])

    @cached_property
    def filled(self) -> Array:
        """(degrees, columns): which entries of a coefficient array are in use."""
        return np.arange(self.ranks.max()) < self.ranks[:, None]

    @cached_property
    def mixing(self) -> Array:
        """(degrees, columns, orders): each invariant harmonic in terms of the ordinary ones."""
        mixing = np.zeros((*self.filled.shape, len(self.orders)))
        if self.symmetry.is_cyclic:
            return np.eye(len(self.orders)) * self.filled[..., None]
        # Invariant harmonics are those that the second generator changes at no point.
        points = np.random.default_rng(0).standard_normal((4 * len(self.orders) + 16, 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        change = self._ordinary(points @ self.symmetry.side_generator.T) - self._ordinary(points)
        for degree, rank in enumerate(self.ranks):
            rows = change[degree, np.abs(self.orders) <= degree]
            mixing[degree, :rank, : len(rows)] = np.linalg.eigh(rows @ rows.T)[1][:, :rank].T
        mixing[np.abs(mixing) < 1e-12] = 0
        return mixing

    def at(self, directions: Array) -> Array:
        """Evaluate at (points, 3) unit vectors, giving (degrees, columns, points)."""
        return self.mixing @ self._ordinary(directions)

    def _ordinary(self, directions: Array) -> Array:
        x, y, z = directions.T
        legendre = legendre_table(self.max_degree, z)[np.abs(self.orders)].swapaxes(0, 1)
        return legendre * azimuthal_waves(self.orders, np.arctan2(y, x))


@attrs.frozen(eq=False)
class _Run:
    """A few orders' Legendre functions. High ones vanish in low degrees and near the poles."""

    orders: slice
    degrees: slice
    rings: slice
    legendre: Array

    @classmethod
    def of(cls, table: Array, all_orders: Array, first: int, dtype: type) -> "_Run":
        orders = slice(first, first + _ORDERS_IN_A_RUN)
        legendre = table[np.abs(all_orders[orders])]
        matters = np.abs(legendre) > _NEGLIGIBLE * np.finfo(dtype).eps
        degrees = slice(abs(all_orders[first]), table.shape[1])
        polar = int(matters.any(axis=(0, 1)).argmax())
        rings = slice(polar, table.shape[2] - polar)
        return cls(orders, degrees, rings, (legendre * matters)[:, degrees, rings].astype(dtype))


@attrs.frozen(eq=False)
class SphereGrid:
    """Quadrature points on the sphere, as (azimuths, rings), and transforms to harmonics.

    The azimuths cover one turn of the rotation about z, and the weights count all its copies.
    """

    azimuths: Array
    cosines: Array
    ring_weights: Array
    _waves: Array
    _runs: list[_Run]
    _mixing: Array | None

    @classmethod
    def build(cls, harmonics: Harmonics, exact_degree: int, dtype: type = float) -> "SphereGrid":
        """Make the smallest grid that integrates every polynomial up to `exact_degree`."""
        fold = harmonics.symmetry.z_fold
        cosines, weights = gauss_legendre(exact_degree // 2 + 1, -1, 1)
        count = exact_degree // fold + 1
        azimuths = np.arange(count) * TAU / (count * fold)
        table, orders = legendre_table(harmonics.max_degree, cosines), harmonics.orders
        return cls(
            azimuths,
            cosines,
            (weights * TAU / count).astype(dtype),
            azimuthal_waves(orders, azimuths).astype(dtype),
            [_Run.of(table, orders, at, dtype) for at in range(0, len(orders), _ORDERS_IN_A_RUN)],
            None if harmonics.symmetry.is_cyclic else harmonics.mixing.astype(dtype),
        )

    def directions(self, turn_radians: float = 0.0) -> Array:
        """Return the points, turned about z, as (azimuths, rings, 3) unit vectors."""
        azimuths, sines = self.azimuths[:, None] + turn_radians, np.sqrt(1 - self.cosines**2)
        xyz = np.cos(azimuths) * sines, np.sin(azimuths) * sines, self.cosines
        return np.stack(np.broadcast_arrays(*xyz), axis=-1)

    def synthesise(self, coefficients: Array) -> Array:
        """Map (degrees, columns, shells) to values (azimuths, rings, shells)."""
        ordinary = coefficients if self._mixing is None else self._mixing.mT @ coefficients
        shape = len(self._waves), len(self.cosines), ordinary.shape[-1]
        rings = np.zeros(shape, np.result_type(ordinary, self._waves))

        def fill(run: _Run) -> None:
            out = rings[run.orders, run.rings]
            np.matmul(run.legendre.mT, ordinary.swapaxes(0, 1)[run.orders, run.degrees], out=out)

        self._each_run(fill, shape[-1])
        return product(self._waves.T, rings.reshape(len(rings), -1)).reshape(-1, *shape[1:])

    def adjoint(self, values: Array) -> Array:
        """Apply the transpose of `synthesise`."""
        rings = product(self._waves, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        shape = self._runs[0].degrees.stop, len(rings), values.shape[-1]
        ordinary = np.zeros(shape, rings.dtype)

        def fill(run: _Run) -> None:
            out = ordinary.swapaxes(0, 1)[run.orders, run.degrees]
            np.matmul(run.legendre, rings[run.orders, run.rings], out=out)

        self._each_run(fill, shape[-1])
        return ordinary if self._mixing is None else self._mixing @ ordinary

    def analyse(self, values: Array) -> Array:
        """Integrate values against every harmonic: the inverse of `synthesise`."""
        return self.adjoint(values * self.ring_weights[:, None])

    def _each_run(self, step: Callable[[_Run], None], shells: int) -> None:
        shared_map(step, self._runs, shells * sum(run.legendre.size for run in self._runs))
