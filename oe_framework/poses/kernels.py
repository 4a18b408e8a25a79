"""The compiled inner loops: reading and writing central slices of a transform.

`padded` is the half x ≥ 0 of a zero-padded map's transform, as (z, y, x), with its origin at
(middle, middle, 0).
`k` is (2, points): the frequencies (kx, ky) of an image, in cycles across the box. A rotation R
takes map coordinates to image coordinates, so the slice lies at Rᵀ k. A particle with shift s
sits at −s, which multiplies its transform by exp(2πi k·s).
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.runtime.compiling import compiled, compiled_step

OVERSAMPLING = 2  # Of a padded transform, so that linear interpolation is good to about 1%.
_F = TypeVar("_F", bound=Callable[..., Any])
_TAU = np.float32(2 * np.pi)


def _inlined(function: _F) -> _F:
    return numba.njit(inline="always")(function)


@_inlined
def _cell(padded: Array, x: Any, y: Any, z: Any) -> tuple[Any, ...]:
    """Return a point's flat index, its place within that cell, and −1 if it was mirrored."""
    sign = np.float32(-1 if x < 0 else 1)
    middle = np.float32(padded.shape[0] // 2)
    x, y, z = sign * x, sign * y + middle, sign * z + middle
    i, j, l = np.int32(x), np.int32(y), np.int32(z)
    index = np.uint64((l * padded.shape[1] + j) * padded.shape[2] + i)
    return index, x - np.float32(i), y - np.float32(j), z - np.float32(l), sign


@_inlined
def _on_slice(padded: Array, rotation: Array, kx: Any, ky: Any, scale: Any) -> tuple[Any, ...]:
    u, v = np.float32(scale) * kx, np.float32(scale) * ky
    x = u * rotation[0, 0] + v * rotation[1, 0]
    y = u * rotation[0, 1] + v * rotation[1, 1]
    z = u * rotation[0, 2] + v * rotation[1, 2]
    return _cell(padded, x, y, z)


@_inlined
def _times(value: Any, factor: Any) -> Any:
    return np.complex64(complex(value.real * factor, value.imag * factor))


@_inlined
def _between(low: Any, high: Any, share: Any) -> Any:
    return low + _times(high - low, share)


@_inlined
def _mirrored(value: Any, sign: Any) -> Any:
    return np.complex64(complex(value.real, sign * value.imag))


@_inlined
def _corners(flat: Array, padded: Array, at: Any) -> tuple[Any, ...]:
    one, row, plane = np.uint64(1), np.uint64(padded.shape[2]), np.uint64(padded[0].size)
    return (
        flat[at], flat[at + one], flat[at + row], flat[at + row + one],
        flat[at + plane], flat[at + plane + one],
        flat[at + plane + row], flat[at + plane + row + one],
    )  # fmt: skip


@_inlined
def _read(flat: Array, padded: Array, cell: tuple[Any, ...]) -> Any:
    at, x, y, z, sign = cell
    a, b, c, d, e, f, g, h = _corners(flat, padded, at)
    near = _between(_between(a, b, x), _between(c, d, x), y)
    far = _between(_between(e, f, x), _between(g, h, x), y)
    return _mirrored(_between(near, far, z), sign)


@_inlined
def _dot(first: Any, second: Any) -> Any:
    return first.real * second.real + first.imag * second.imag


@_inlined
def _reach(k: Array) -> int:
    """The frequencies rise, so the last is the highest."""
    return int(math.hypot(k[0, -1], k[1, -1]) + 0.01)


@compiled_step
def _centre(image: Array, shift: Array, k: Array, reach: int, out: Array) -> None:
    """Multiply by exp(−2πi k·s), which is a product of one factor for each axis."""
    waves = np.empty((2, 2 * reach + 1), np.complex64)
    for axis in range(2):
        step, wave = np.exp(-2j * np.pi * shift[axis]), 1 + 0j
        for index in range(reach + 1):
            waves[axis, reach + index], waves[axis, reach - index] = wave, np.conj(wave)
            wave *= step
    for p in range(k.shape[1]):
        out[p] = image[p] * waves[0, reach + int(k[0, p])] * waves[1, reach + int(k[1, p])]


@compiled
def centred(images: Array, shifts: Array, k: Array) -> Array:
    """Return (n, points): each transform, with its particle moved to the middle."""
    out, reach = np.empty((len(images), k.shape[1]), np.complex64), _reach(k)
    for i in range(len(images)):
        _centre(images[i], shifts[i], k, reach, out[i])
    return out


@compiled
def slices(padded: Array, rotations: Array, k: Array) -> Array:
    """Return (n, points): the transform of the projection in each of (n, 3, 3) rotations."""
    out, flat = np.empty((len(rotations), k.shape[1]), np.complex64), padded.ravel()
    for i in range(len(rotations)):
        rotation = rotations[i]
        for p in range(k.shape[1]):
            out[i, p] = _read(
                flat, padded, _on_slice(padded, rotation, k[0, p], k[1, p], OVERSAMPLING)
            )
    return out


@compiled
def overlaps(
    padded: Array, rotations: Array, shifts: Array, images: Array, weights: Array, k: Array
) -> Array:
    """Return (2, n): Σ Re(centred image · slice*), and Σ weight |slice|²."""
    out, flat = np.empty((2, len(images))), padded.ravel()
    image, reach = np.empty(k.shape[1], np.complex64), _reach(k)
    for i in range(len(images)):
        _centre(images[i], shifts[i], k, reach, image)
        rotation, match, energy = rotations[i], np.float32(0), np.float32(0)
        for p in range(k.shape[1]):
            value = _read(flat, padded, _on_slice(padded, rotation, k[0, p], k[1, p], OVERSAMPLING))
            match += _dot(image[p], value)
            energy += weights[i, p] * _dot(value, value)
        out[0, i], out[1, i] = match, energy
    return out


@compiled
def pose_derivatives(
    padded: Array, rotations: Array, shifts: Array, images: Array, weights: Array, k: Array
) -> tuple[Array, Array]:
    """Return (n, 6) Σ Re(centred image · J*) and (n, 6, 6) Σ weight Re(J J*).

    J is the slice, then its derivatives by turns about the image's x, y and z, and by the shift.
    """
    count, points, flat = len(images), k.shape[1], padded.ravel()
    pulls, grams = np.empty((count, 6)), np.empty((count, 6, 6))
    image, reach = np.empty(points, np.complex64), _reach(k)
    terms, both = np.empty((6, points), np.complex64), np.empty(2 * points, np.float32)
    real, real_image = terms.view(np.float32), image.view(np.float32)
    for i in range(count):
        _centre(images[i], shifts[i], k, reach, image)
        rotation = rotations[i]
        for p in range(points):
            kx, ky = k[0, p], k[1, p]
            at, x, y, z, sign = _on_slice(padded, rotation, kx, ky, OVERSAMPLING)
            a, b, c, d, e, f, g, h = _corners(flat, padded, at)
            ab, cd, ef, gh = (
                _between(a, b, x),
                _between(c, d, x),
                _between(e, f, x),
                _between(g, h, x),
            )
            near, far = _between(ab, cd, y), _between(ef, gh, y)
            by_x = _between(_between(b - a, d - c, y), _between(f - e, h - g, y), z)
            by_y, by_z = _between(cd - ab, gh - ef, z), far - near
            scale = sign * np.float32(OVERSAMPLING)
            along_x = (
                _times(by_x, rotation[0, 0])
                + _times(by_y, rotation[0, 1])
                + _times(by_z, rotation[0, 2])
            )
            along_y = (
                _times(by_x, rotation[1, 0])
                + _times(by_y, rotation[1, 1])
                + _times(by_z, rotation[1, 2])
            )
            normal = (
                _times(by_x, rotation[2, 0])
                + _times(by_y, rotation[2, 1])
                + _times(by_z, rotation[2, 2])
            )
            value = terms[0, p] = _mirrored(_between(near, far, z), sign)
            terms[1, p] = _mirrored(_times(normal, scale * ky), sign)
            terms[2, p] = _mirrored(_times(normal, -scale * kx), sign)
            terms[3, p] = _mirrored(_times(along_y, scale * kx) - _times(along_x, scale * ky), sign)
            turned = np.complex64(complex(-value.imag, value.real))
            terms[4, p], terms[5, p] = _times(turned, _TAU * kx), _times(turned, _TAU * ky)
            both[2 * p] = both[2 * p + 1] = weights[i, p]
        for row in range(6):
            total = np.float32(0)
            for p in range(2 * points):
                total += real_image[p] * real[row, p]
            pulls[i, row] = total
            for column in range(row + 1):
                total = np.float32(0)
                for p in range(2 * points):
                    total += both[p] * real[row, p] * real[column, p]
                grams[i, row, column] = grams[i, column, row] = total
    return pulls, grams


@compiled
def insert(padded: Array, rotations: Array, values: Array, k: Array, scale: int) -> None:
    """Add (n, points) values to a transform oversampled by `scale`: `slices`, transposed."""
    flat, one = padded.ravel(), np.uint64(1)
    row, plane = np.uint64(padded.shape[2]), np.uint64(padded[0].size)
    for i in range(len(rotations)):
        rotation = rotations[i]
        for p in range(k.shape[1]):
            at, x, y, z, sign = _on_slice(padded, rotation, k[0, p], k[1, p], scale)
            value = _mirrored(values[i, p], sign)
            far = _times(value, z)
            for start, share in ((at, value - far), (at + plane, far)):
                upper = _times(share, y)
                for index, part in ((start, share - upper), (start + row, upper)):
                    right = _times(part, x)
                    flat[index] += part - right
                    flat[index + one] += right


@compiled
def symmetrised(padded: Array, rotations: Array) -> Array:
    """Return the sum of a padded transform over a group, within the largest ball that it holds."""
    out, flat, middle = np.zeros(padded.shape, np.complex64), padded.ravel(), padded.shape[0] // 2
    for rotation in rotations:
        for l in range(padded.shape[0]):
            for j in range(padded.shape[1]):
                y, z = np.float32(j - middle), np.float32(l - middle)
                room = (middle - 1) ** 2 - y * y - z * z
                for i in range(math.ceil(math.sqrt(max(room, 0.0)))):
                    x = np.float32(i)
                    u = rotation[0, 0] * x + rotation[0, 1] * y + rotation[0, 2] * z
                    v = rotation[1, 0] * x + rotation[1, 1] * y + rotation[1, 2] * z
                    w = rotation[2, 0] * x + rotation[2, 1] * y + rotation[2, 2] * z
                    out[l, j, i] += _read(flat, padded, _cell(padded, u, v, w))
    return out


@compiled
def draw_columns(scores: Array, by_shift: Array, by_view: Array, luck: Array) -> Array:
    """Draw one (shift, view) for each image, with odds exp(score + by_shift + by_view).

    `scores` is (n, shifts, views), `by_shift` (shifts,), `by_view` (n, views), and `luck` (n,)
    is uniform from 0 to 1. Returns (n, 2) indices.
    """
    count, shifts, views = scores.shape
    chosen, best = np.zeros((count, 2), np.int64), np.empty(shifts, np.float32)
    places, odds = np.empty(shifts * views, np.int64), np.empty(shifts * views)
    for i in range(count):
        highest, found, total = np.float32(-1e30), 0, 0.0
        for s in range(shifts):
            top = np.float32(-1e30)
            for v in range(views):
                top = max(top, scores[i, s, v] + by_view[i, v])
            best[s] = top + by_shift[s]
            highest = max(highest, best[s])
        for s in range(shifts):
            if best[s] > highest - 8:  # The rest have odds under 1 in 3,000.
                for v in range(views):
                    gap = scores[i, s, v] + by_view[i, v] + by_shift[s] - highest
                    if gap > -8:
                        total += np.exp(gap)
                        places[found], odds[found] = s * views + v, total
                        found += 1
        for index in range(found):
            if odds[index] >= luck[i] * total:
                chosen[i, 0], chosen[i, 1] = places[index] // views, places[index] % views
                break
    return chosen
