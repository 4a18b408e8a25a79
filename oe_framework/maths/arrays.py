"""Small numerical helpers that know nothing of cryo-EM."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]
TAU = 2 * np.pi


def single(values: Any) -> Array:
    """Return the values as a float32 array, the precision of every hot loop."""
    return np.asarray(values, np.float32)


@lru_cache(maxsize=64)
def _legendre_rule(count: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(count)


def gauss_legendre(count: int, low: float, high: float) -> tuple[Array, Array]:
    """Return the nodes and weights, both (count,), of Gauss-Legendre quadrature."""
    nodes, weights = _legendre_rule(count)
    return low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2


def node_interpolation(count: int, high: float, points: Array) -> Array:
    """Return the (points, count) matrix that interpolates from Gauss nodes on [0, high]."""
    nodes, weights = _legendre_rule(count)
    vander = np.polynomial.legendre.legvander
    to_series = (vander(nodes, count - 1) * weights[:, None] * (np.arange(count) + 0.5)).T
    return vander(2 * points / high - 1, count - 1) @ to_series


def local_interpolation(nodes: Array, points: Array, width: int) -> Array:
    """Return the (points, nodes) matrix of polynomials through each point's `width` nearest nodes.

    Where the rising nodes are too few for a function, the error stays in that place.
    """
    first = np.clip(np.searchsorted(nodes, points) - width // 2, 0, len(nodes) - width)
    nearest, is_own = first[:, None] + np.arange(width), np.eye(width, dtype=bool)
    near = nodes[nearest]
    gaps = np.where(is_own, 1, near[:, :, None] - near[:, None])
    factors = np.where(is_own, 1, (points[:, None] - near)[:, None] / gaps)
    matrix = np.zeros((len(points), len(nodes)))
    np.put_along_axis(matrix, nearest, factors.prod(axis=2), axis=1)
    return matrix


def cubic_splines(points: Array, count: int) -> Array:
    """Return (count, points): uniform cubic B-splines on [0, 1], which add up to 1."""
    t = np.abs(points * (count - 3) + 1 - np.arange(count)[:, None])
    return (np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Put matrices of any shapes along a diagonal."""
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    matrix = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        matrix[top:bottom, left:right] = block
    return matrix


def soft_edge(x: Array, start: float, end: float) -> Array:
    """Return 1 before `start`, 0 past `end`, and a raised cosine between them."""
    return 0.5 + 0.5 * np.cos(np.pi * np.clip((x - start) / (end - start), 0, 1))


def centred_axis(size: int) -> Array:
    """Return (size,) pixel positions. The centre of every box is at index size // 2."""
    return np.arange(size) - size // 2


def distances(*axes: Array) -> Array:
    """Return the distance from the origin of every point on the grid that `axes` span."""
    return np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))


def fibonacci_hemisphere(count: int) -> Array:
    """Return (count, 3) unit vectors, spread evenly over z > 0."""
    z, azimuth = (np.arange(count) + 0.5) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    )


def spherical_bessel_zeros(degree: int, limit: float) -> Array:
    """Return the positive roots of j_l that are at most `limit`, in ascending order."""
    x = np.arange(degree + 0.5, limit + 2)  # Roots lie past l + 1/2 and at least π apart.
    y = scipy.special.jv(degree + 0.5, x)
    at = np.flatnonzero(y[:-1] * y[1:] < 0)
    roots = x[at] + y[at] / (y[at] - y[at + 1])
    for _ in range(3):  # Newton: at a root, J'_ν = −J_(ν+1).
        value = scipy.special.jv(degree + 0.5, roots)
        roots += value / (scipy.special.jv(degree + 1.5, roots) - (degree + 0.5) / roots * value)
    return roots[roots <= limit]
