"""Moving a map that is given by the harmonics of its Hartley transform H, with no grid.

A move by s gives H(k) cos φ + H(−k) sin φ, where φ = 2π|k||s| t and t is the cosine between k
and s. To multiply by t is a sparse matrix, which takes degree l to l ± 1. The Jacobi-Anger series
then gives cos φ and sin φ in Chebyshev polynomials of that matrix: about 2π|k||s| + 5 of them.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from oe_framework.maths.arrays import TAU, Array
from oe_framework.maths.harmonics import Harmonics
from oe_framework.maths.products import SPARSE_COST
from oe_framework.runtime.parallel import shared_map

_SPARE_DEGREES = 6  # What moves past the highest degree goes here, and is not reflected back.
_PRECISION = 100  # In roundings of the values' own type. Smaller terms of the series are dropped.
_CHUNK_BYTES, _FEWEST_FREQUENCIES = 300_000, 16  # Within the cache, yet rows that fill its lines.


def translated(values: Array, harmonics: Harmonics, frequencies: Array, shift: Array) -> Array:
    """Move (degrees, columns, frequencies) values by (x, y, z), along the group's free axes."""
    distance, dtype = float(np.linalg.norm(shift)), values.dtype
    axes = zip(shift / distance, _direction_cosines(harmonics), strict=True)
    x, y, z = (2 * amount * matrix for amount, matrix in axes)
    twice_t = (x + y + z).astype(dtype)
    rows = _rows(values, harmonics)
    amounts = _series(TAU * distance * frequencies).astype(dtype)
    count = max(1, min(rows.nbytes // _CHUNK_BYTES, len(frequencies) // _FEWEST_FREQUENCIES))
    row_parts, amount_parts = (np.array_split(each, count, axis=1) for each in (rows, amounts))
    sums = shared_map(
        lambda index: _cosine_and_sine(twice_t, row_parts[index], amount_parts[index]),
        range(count),
        SPARSE_COST * twice_t.nnz * amounts.size,
    )
    cosine, sine = (np.hstack(each) for each in zip(*sums, strict=True))
    return _padded(cosine + sine * _signs(harmonics, dtype), harmonics)


def translation_slopes(values: Array, harmonics: Harmonics, frequencies: Array) -> list[Array]:
    """Return the derivatives of `translated` along each of the group's free axes."""
    cosines, axes = _direction_cosines(harmonics), harmonics.symmetry.free_axes.argmax(axis=1)
    dtype = values.dtype
    rows = _rows(values, harmonics) * (TAU * frequencies).astype(dtype) * -_signs(harmonics, dtype)
    return [_padded(cosines[axis].astype(dtype) @ rows, harmonics) for axis in axes]


def _cosine_and_sine(twice_t: "scipy.sparse.csr_array", rows: Array, amounts: Array) -> list[Array]:
    """Add up the even and the odd terms of the series. Low frequencies need fewer."""
    matters = np.abs(amounts).max(axis=1) > _PRECISION * np.finfo(rows.dtype).eps
    before = rows.copy()
    now = twice_t @ before / 2
    sums = [amounts[0] * before, amounts[1] * now]
    for order in range(2, np.flatnonzero(matters)[-1] + 1):
        before, now = now, np.subtract(twice_t @ now, before, out=before)
        sums[order % 2] += amounts[order] * now
    return sums


def _series(phases: Array) -> Array:
    """Return (terms, phases): cos(φt) + sin(φt) in Chebyshev polynomials of t."""
    count = int(1.5 * phases.max()) + 16
    wave = np.outer(np.cos(TAU * np.arange(2 * count) / (2 * count)), phases)
    series = np.fft.rfft(np.cos(wave) + np.sin(wave), axis=0).real[:count] / count
    series[0] /= 2
    return series


def _signs(harmonics: Harmonics, dtype: np.dtype[Any]) -> Array:
    """Return (rows, 1), which turns t H(k) into t H(−k): minus the parity of each row's degree."""
    degrees, _ = np.nonzero(_wider(harmonics).filled)
    return (2 * (degrees % 2) - 1).astype(dtype)[:, None]


@lru_cache(maxsize=6)
def _wider(harmonics: Harmonics) -> Harmonics:
    return Harmonics(harmonics.symmetry, harmonics.max_degree + _SPARE_DEGREES)


def _rows(values: Array, harmonics: Harmonics) -> Array:
    """Return a row for each harmonic in use, and zeros for the spare degrees."""
    count, used = _wider(harmonics).ranks.sum(), harmonics.filled
    rows = np.zeros((count, values.shape[-1]), values.dtype)
    rows[: used.sum()] = values[used]
    return rows


def _padded(rows: Array, harmonics: Harmonics) -> Array:
    """Undo `_rows`."""
    used = harmonics.filled
    values = np.zeros((*used.shape, rows.shape[-1]), rows.dtype)
    values[used] = rows[: used.sum()]
    return values


@lru_cache(maxsize=6)
def _direction_cosines(harmonics: Harmonics) -> list["scipy.sparse.csr_array"]:
    """Return the matrices that multiply `_rows` by x, y and z on the unit sphere."""
    wider = _wider(harmonics)
    l, columns = np.nonzero(wider.filled)
    m, size = wider.orders[columns], len(l)
    places = np.full((wider.max_degree + 2, 2 * wider.max_degree + 3), -1)
    places[l, m] = np.arange(size)

    def coupling(step: int, orders: Array, values: Array) -> "scipy.sparse.csr_array":
        """Between (l, m) and (l + step, orders), both ways, where the group has the latter."""
        partners = places[l + step, orders]
        ours = np.flatnonzero((partners >= 0) & (values != 0))
        half = scipy.sparse.csr_array((values[ours], (partners[ours], ours)), (size, size))
        return half + half.T

    # The recurrences of the Legendre functions, for cos θ and, from order n to n + 1, for sin θ.
    n, share = np.abs(m), np.where(m == 0, np.sqrt(0.5), 0.5)
    along = np.sqrt(((l + 1) ** 2 - n**2) / ((2 * l + 1) * (2 * l + 3)))
    up = -share * np.sqrt((l + n + 1) * (l + n + 2) / ((2 * l + 1) * (2 * l + 3)))
    down = share * np.sqrt((l - n) * (l - n - 1) / np.abs((2 * l - 1) * (2 * l + 1)))
    # cos φ keeps a wave in the azimuth a cosine or a sine, and sin φ swaps the two.
    sign = np.where(m < 0, -1, 1)
    x = coupling(1, m + sign, up) + coupling(-1, m + sign, down)
    y = coupling(1, -m - sign, sign * up) + coupling(-1, -m - sign, sign * down)
    return [x, y, coupling(1, m, along)]
