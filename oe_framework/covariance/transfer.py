"""What the CTF and centring errors do to a covariance, and how to undo it.

Both multiply Σ(k1, k2, ψ), where ψ is the angle between k1 and k2. The blocks Σ_m are the
cosine series of Σ in ψ, so we go to a grid of angles, multiply, and come back.
"""

from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.maths.band import Band
from oe_framework.maths.products import product
from oe_framework.maths.solvers import conjugate_gradients

_RIDGE = 1e-5


@attrs.frozen(eq=False)
class Transfer:
    """A factor on Σ(k1, k2, ψ). `values` is (angles, nodes, nodes), at midpoints of [0, π]."""

    values: Array

    @classmethod
    def of_ctf(cls, ctf_products: Array, orders: int) -> "Transfer":
        """Build it from the mean `Sums.ctf_products`, for blocks of up to `orders` orders."""
        waves = np.cos(2 * np.outer(_angles(orders + 12), np.arange(len(ctf_products))))
        return cls(np.tensordot(waves, ctf_products, 1))

    def centring_exponent(self, band: Band) -> Array:
        """Return −2π²|k1 − k2|²: an error of σ per axis multiplies Σ by exp(σ² × this)."""
        return -2 * (np.pi * separations(band, len(self.values))) ** 2

    def __mul__(self, factor: Array) -> "Transfer":
        return Transfer((self.values * factor).astype(self.values.dtype, copy=False))

    def apply(self, blocks: Array, orders: int) -> Array:
        """Map blocks (any orders, nodes, nodes) to (orders, nodes, nodes)."""
        angles, dtype = len(self.values), blocks.dtype
        return self._mix(blocks, _series(angles, len(blocks), dtype), _mean(angles, orders, dtype))

    def adjoint(self, blocks: Array, orders: int) -> Array:
        """Apply the transpose of `apply`."""
        angles, dtype = len(self.values), blocks.dtype
        into, out_of = _mean(angles, len(blocks), dtype).T, _series(angles, orders, dtype).T
        return self._mix(blocks, into, out_of)

    def _mix(self, blocks: Array, into: Array, out_of: Array) -> Array:
        angular = product(into, blocks.reshape(len(blocks), -1))
        angular *= self.values.reshape(len(angular), -1)
        return product(out_of, angular).reshape(-1, *blocks.shape[1:])


def separations(band: Band, angles: int) -> Array:
    """Return (angles, nodes, nodes): |k1 − k2|, on the grid of a `Transfer`."""
    k, cosines = band.nodes, np.cos(_angles(angles))[:, None, None]
    return np.sqrt(k[:, None] ** 2 + k**2 - 2 * np.outer(k, k) * cosines)


def multiplicities(orders: int) -> Array:
    """Return (orders,): 1 for m = 0, and 2 for the others, which stand for ±m."""
    return np.minimum(np.arange(orders) + 1.0, 2.0)


def deconvolve(signal: Array, transfer: Transfer, functions: Array, band: Band) -> Array:
    """Find the clean blocks Σ_m, (orders, nodes, nodes), that `transfer` turns into `signal`.

    `signal` is (orders, J, J) in the steerable `functions` (orders, J, nodes), and Σ is sought in
    their span. Where the transfer is next to nothing, Σ is drawn towards zero.
    """
    projector = functions * band.nodes * band.weights
    twice = multiplicities(len(signal))[:, None, None]
    floor = _RIDGE * transfer.values.max()
    damped = Transfer(transfer.values + floor)
    rough_inverse = 1 / damped.values.mean(axis=0)

    def operator(x: Array) -> Array:
        return twice * (
            projector @ damped.apply(functions.mT @ x @ functions, len(x)) @ projector.mT
        )

    def precondition(x: Array) -> Array:
        return projector @ (functions.mT @ x @ functions * rough_inverse) @ projector.mT / twice

    solution = conjugate_gradients(
        operator, twice * signal, steps=60, tolerance=1e-4, precondition=precondition
    )
    return functions.mT @ solution @ functions / (2 * np.pi)


def _angles(count: int) -> Array:
    return (np.arange(count) + 0.5) * np.pi / count


@lru_cache(maxsize=16)
def _series(angles: int, orders: int, dtype: np.dtype[Any]) -> Array:
    """Return (angles, orders), which sums a cosine series."""
    cosines = np.cos(np.outer(_angles(angles), np.arange(orders)))
    return (cosines * multiplicities(orders)).astype(dtype)


@lru_cache(maxsize=16)
def _mean(angles: int, orders: int, dtype: np.dtype[Any]) -> Array:
    """Return (orders, angles), which finds one."""
    return (np.cos(np.outer(np.arange(orders), _angles(angles))) / angles).astype(dtype)
