"""The compiled inner loops: reading and writing central slices of a transform.

`padded` is the half x ≥ 0 of a zero-padded map's transform, as (z, y, x), with its origin at
(middle, middle, 0).
`k` is (2, points): the frequencies (kx, ky) of an image, in cycles across the box. A rotation R
takes map coordinates to image coordinates, so the slice lies at Rᵀ k. A particle with shift s
sits at −s, which multiplies its transform by exp(2πi k·s).

A slice is read in two loops. The first finds its cells, on the processor's vectors. The second is
then so short that it has many fetches from memory under way at once.
"""

import math
from typing import Any

import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.runtime.compiling import compiled, compiled_step, pairwise

OVERSAMPLING = 2  # Of a padded transform, so that linear interpolation is good to about 1%.
_TAU, _ZERO, _ONE = np.float32(2 * np.pi), np.complex64(0), np.uint64(1)
_NEGLIGIBLE = 8.0  # A pose this far below the best has odds under 1 in 3,000.
# Taylor's series of the sine and the cosine, from the highest power. Good to 1e-7 up to π/2.
_SINE = tuple(np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(5, -1, -1))
_COSINE = tuple(np.float32((-1) ** n / math.factorial(2 * n)) for n in range(6, -1, -1))


@compiled_step
def _both(factor: Any) -> Any:
    return np.complex64(complex(factor, factor))


@compiled_step
def _times(value: Any, factor: Any, plus: Any = _ZERO) -> Any:
    return pairwise(value, _both(factor), plus)


@compiled_step
def _minus(first: Any, second: Any) -> Any:
    return _times(second, np.float32(-1), first)


@compiled_step
def _between(low: Any, high: Any, share: Any) -> Any:
    return _times(_minus(high, low), share, low)


@compiled_step
def _mirrored(value: Any, sign: Any) -> Any:
    return pairwise(value, np.complex64(complex(np.float32(1), sign)), _ZERO)


@compiled_step
def _dot(first: Any, second: Any) -> Any:
    return first.real * second.real + first.imag * second.imag


@compiled_step
def _series(terms: Any, x: Any) -> Any:
    total = np.float32(0)
    for index in range(len(terms)):
        total = total * x + terms[index]
    return total


@compiled_step
def _wave(cycles: Any) -> Any:
    """Return exp(2πi cycles). The library's sine would keep a loop off the vectors."""
    half = _TAU / np.float32(2) * (cycles - np.rint(cycles))
    root = np.complex64(complex(_series(_COSINE, half * half), half * _series(_SINE, half * half)))
    return root * root


@compiled_step
def _room(points: int) -> tuple[Array, Array]:
    """Return space for each point's cell, and its place there."""
    return np.empty(points, np.uint32), np.empty((4, points), np.float32)


@compiled_step
def _locate(padded: Array, rotation: Array, k: Array, scale: int, room: Any) -> None:
    """A place is (x, y, z) within the cell, and −1 if the point was mirrored."""
    cells, places = room
    ux, uy, uz = rotation[0, 0], rotation[0, 1], rotation[0, 2]
    vx, vy, vz = rotation[1, 0], rotation[1, 1], rotation[1, 2]
    middle = np.float32(padded.shape[0] // 2)
    rows, columns = np.int32(padded.shape[1]), np.int32(padded.shape[2])
    last = np.uint32(padded.size - (rows + 1) * columns - 2)  # Even a NaN then stays inside.
    for p in range(k.shape[1]):
        u, v = np.float32(scale) * k[0, p], np.float32(scale) * k[1, p]
        x, y, z = u * ux + v * vx, u * uy + v * vy, u * uz + v * vz
        sign = np.float32(-1) if x < 0 else np.float32(1)
        x, y, z = sign * x, sign * y + middle, sign * z + middle
        i, j, l = np.int32(x), np.int32(y), np.int32(z)
        cells[p] = min(np.uint32((l * rows + j) * columns + i), last)
        places[0, p], places[1, p] = x - np.float32(i), y - np.float32(j)
        places[2, p], places[3, p] = z - np.float32(l), sign


@compiled_step
def _edges(padded: Array, at: Any) -> tuple[Any, ...]:
    """Return where a cell's four edges along x begin."""
    row = np.uint64(padded.shape[2])
    plane = row * np.uint64(padded.shape[1])
    return np.uint64(at), at + row, at + plane, at + plane + row


@compiled_step
def _ends(flat: Array, edge: Any) -> tuple[Any, Any]:
    """They lie side by side in memory, so one instruction takes both."""
    return flat[edge], flat[edge + _ONE]


@compiled_step
def _slice(padded: Array, rotation: Array, k: Array, scale: int, room: Any, out: Array) -> None:
    _locate(padded, rotation, k, scale, room)
    (cells, places), flat = room, padded.ravel()
    for p in range(k.shape[1]):
        x, y, z = places[0, p], places[1, p], places[2, p]
        a, b, c, d = _edges(padded, cells[p])
        near = _between(_ends(flat, a), _ends(flat, b), y)
        far = _between(_ends(flat, c), _ends(flat, d), y)
        left, right = _between(near, far, z)
        out[p] = _mirrored(_between(left, right, x), places[3, p])


@compiled_step
def _sloped_slice(padded: Array, rotation: Array, k: Array, room: Any, out: Array) -> None:
    """Fill (4, points) with the slice, and its derivatives along the map's x, y and z."""
    _locate(padded, rotation, k, OVERSAMPLING, room)
    (cells, places), flat = room, padded.ravel()
    for p in range(k.shape[1]):
        x, y, z = places[0, p], places[1, p], places[2, p]
        edges = _edges(padded, cells[p])
        a, b = _ends(flat, edges[0]), _ends(flat, edges[1])
        c, d = _ends(flat, edges[2]), _ends(flat, edges[3])
        near, far = _between(a, b, y), _between(c, d, y)
        left, right = _between(near, far, z)
        out[0, p], out[1, p] = _between(left, right, x), _minus(right, left)
        left, right = _between(_minus(b, a), _minus(d, c), z)
        out[2, p] = _between(left, right, x)
        left, right = _minus(far, near)
        out[3, p] = _between(left, right, x)


@compiled_step
def _centre(image: Array, shift: Array, k: Array, out: Array) -> None:
    """Multiply by exp(−2πi k·s)."""
    x, y = np.float32(-shift[0]), np.float32(-shift[1])
    for p in range(k.shape[1]):
        out[p] = image[p] * _wave(x * k[0, p] + y * k[1, p])


@compiled
def centred(images: Array, shifts: Array, k: Array) -> Array:
    """Return (n, points): each transform, with its particle moved to the middle."""
    out = np.empty((len(images), k.shape[1]), np.complex64)
    for i in range(len(images)):
        _centre(images[i], shifts[i], k, out[i])
    return out


@compiled
def slices(padded: Array, rotations: Array, k: Array) -> Array:
    """Return (n, points): the transform of the projection in each of (n, 3, 3) rotations."""
    out, room = np.empty((len(rotations), k.shape[1]), np.complex64), _room(k.shape[1])
    for i in range(len(rotations)):
        _slice(padded, rotations[i], k, OVERSAMPLING, room, out[i])
    return out


@compiled_step
def _overlap(image: Array, weights: Array, values: Array, others: Array) -> tuple[Any, Any]:
    match, energy = np.float32(0), np.float32(0)
    for p in range(len(image)):
        match += _dot(image[p], values[p])
        energy += weights[p] * _dot(values[p], others[p])
    return match, energy


@compiled_step
def room_for(points: int) -> tuple[Any, ...]:
    """Return the space that one image at a time is worked on in."""
    return (
        _room(points),
        np.empty(points, np.complex64),
        np.empty((4, points), np.complex64),
        np.empty((7, 2, points), np.float32),
        np.ones(points, np.float32),
    )


@compiled_step
def overlap(image: Any, pose: Any) -> tuple[float, float]:
    """Return Σ Re(centred image · slice*), and Σ weight |slice|².

    An `image` is (padded, its values, its weights, k, `room_for`), and a `pose` (rotation, shift).
    """
    padded, seen, weights, k, (room, centred, values, _, _) = image
    _centre(seen, pose[1], k, centred)
    _slice(padded, pose[0], k, OVERSAMPLING, room, values[0])
    match, energy = _overlap(centred, weights, values[0], values[0])
    return np.float64(match), np.float64(energy)


@compiled
def overlaps(
    padded: Array, rotations: Array, shifts: Array, images: Array, weights: Array, k: Array
) -> Array:
    """Return (2, n): each image's `overlap`."""
    out, room = np.empty((2, len(images))), room_for(k.shape[1])
    for i in range(len(images)):
        image = padded, images[i], weights[i], k, room
        out[0, i], out[1, i] = overlap(image, (rotations[i], shifts[i]))
    return out


@compiled_step
def _by_pose(slopes: Array, signs: Array, rotation: Array, k: Array, out: Array) -> None:
    """Turn a `_sloped_slice` into the J of `pose_derivatives`, as (6, 2, points) real numbers."""
    (ux, uy, uz), (vx, vy, vz), (wx, wy, wz) = rotation[0], rotation[1], rotation[2]
    for p in range(k.shape[1]):
        real, imaginary = slopes[0, p].real, signs[p] * slopes[0, p].imag
        out[0, 0, p], out[0, 1, p] = real, imaginary
    for axis in range(2):
        for p in range(k.shape[1]):
            out[4 + axis, 0, p] = -_TAU * k[axis, p] * out[0, 1, p]
        for p in range(k.shape[1]):
            out[4 + axis, 1, p] = _TAU * k[axis, p] * out[0, 0, p]
    for p in range(k.shape[1]):
        x, y, z = slopes[1, p], slopes[2, p], slopes[3, p]
        kx, ky = np.float32(OVERSAMPLING) * k[0, p], np.float32(OVERSAMPLING) * k[1, p]
        tx, ty, tz = kx * vx - ky * ux, kx * vy - ky * uy, kx * vz - ky * uz
        real = signs[p] * (x.real * wx + y.real * wy + z.real * wz)
        imaginary = x.imag * wx + y.imag * wy + z.imag * wz
        out[1, 0, p], out[1, 1, p] = real * ky, imaginary * ky
        out[2, 0, p], out[2, 1, p] = -real * kx, -imaginary * kx
        out[3, 0, p] = signs[p] * (x.real * tx + y.real * ty + z.real * tz)
        out[3, 1, p] = x.imag * tx + y.imag * ty + z.imag * tz


@compiled_step
def _products(terms: Array, values: Array, weights: Array, out: Array) -> None:
    """Fill `out` with Σ weight Re(value · term*) for each of the first six `terms`."""
    a = b = c = d = e = f = np.float32(0)
    for p in range(len(weights)):
        x, y = values[0, p] * weights[p], values[1, p] * weights[p]
        a += x * terms[0, 0, p] + y * terms[0, 1, p]
        b += x * terms[1, 0, p] + y * terms[1, 1, p]
        c += x * terms[2, 0, p] + y * terms[2, 1, p]
        d += x * terms[3, 0, p] + y * terms[3, 1, p]
        e += x * terms[4, 0, p] + y * terms[4, 1, p]
        f += x * terms[5, 0, p] + y * terms[5, 1, p]
    out[0], out[1], out[2], out[3], out[4], out[5] = a, b, c, d, e, f


@compiled_step
def pose_derivatives(image: Any, pose: Any) -> tuple[Array, Array]:
    """Return (6,) Σ Re(centred image · J*) and (6, 6) Σ weight Re(J J*). See `overlap`.

    J is the slice, then its derivatives by turns about the image's x, y and z, and by the shift.
    """
    padded, seen, weights, k, (room, centred, slopes, terms, ones) = image
    pulls, grams = np.empty(6), np.empty((6, 6))
    _centre(seen, pose[1], k, centred)
    _sloped_slice(padded, pose[0], k, room, slopes)
    _by_pose(slopes, room[1][3], pose[0], k, terms)
    for p in range(len(centred)):
        terms[6, 0, p], terms[6, 1, p] = centred[p].real, centred[p].imag
    _products(terms, terms[6], ones, pulls)
    for row in range(6):
        _products(terms, terms[row], weights[: len(centred)], grams[row])
    return pulls, grams


@compiled
def design_matrices(
    padded: Array,
    rotations: Array,
    shifts: Array,
    images: Array,
    weights: Array,
    k: Array,
    parts: Array,
    owners: Array,
    turns: Array,
) -> Array:
    """Return (n, 7 + copies, 2 · points): each image as a linear problem, in white noise.

    The rows are the J of `pose_derivatives`; then for each copy, the slice of `parts[owner]` after
    its turn; and last the image, less the slice of `padded`.
    """
    points, last = k.shape[1], 6 + len(owners)
    out = np.empty((len(images), last + 1, 2, points), np.float32)
    room, image, slopes, _, roots = room_for(points)
    rotation, values = np.zeros((2, 3), np.float32), np.empty(points, np.complex64)
    for i in range(len(images)):
        rows = out[i]
        _sloped_slice(padded, rotations[i], k, room, slopes)
        _by_pose(slopes, room[1][3], rotations[i], k, rows)
        _centre(images[i], shifts[i], k, image)
        for p in range(points):
            roots[p] = np.sqrt(weights[i, p] + np.float32(1e-20))
            rows[last, 0, p] = image[p].real / roots[p] - rows[0, 0, p] * roots[p]
            rows[last, 1, p] = image[p].imag / roots[p] - rows[0, 1, p] * roots[p]
        for row in range(6):
            for part in range(2):
                for p in range(points):
                    rows[row, part, p] *= roots[p]
        for copy in range(len(owners)):
            for row in range(2):
                a, b, c = rotations[i, row, 0], rotations[i, row, 1], rotations[i, row, 2]
                for column in range(3):
                    turn = turns[copy, :, column]
                    rotation[row, column] = a * turn[0] + b * turn[1] + c * turn[2]
            _slice(parts[owners[copy]], rotation, k, OVERSAMPLING, room, values)
            for p in range(points):
                rows[6 + copy, 0, p] = values[p].real * roots[p]
                rows[6 + copy, 1, p] = values[p].imag * roots[p]
    return out.reshape(len(images), last + 1, 2 * points)


@compiled
def insert(padded: Array, rotations: Array, values: Array, k: Array, scale: int) -> None:
    """Add (n, points) values to a transform oversampled by `scale`: `slices`, transposed."""
    flat, room = padded.ravel(), _room(k.shape[1])
    cells, places = room
    for i in range(len(rotations)):
        _locate(padded, rotations[i], k, scale, room)
        for p in range(k.shape[1]):
            x, y, z = places[0, p], places[1, p], places[2, p]
            value = _mirrored(values[i, p], places[3, p])
            ends = pairwise((value, value), (_both(np.float32(1) - x), _both(x)), _ZERO)
            far = _times(ends, z)
            near, (a, b, c, d) = _minus(ends, far), _edges(padded, cells[p])
            flat[a], flat[a + _ONE] = _times(near, np.float32(1) - y, _ends(flat, a))
            flat[b], flat[b + _ONE] = _times(near, y, _ends(flat, b))
            flat[c], flat[c + _ONE] = _times(far, np.float32(1) - y, _ends(flat, c))
            flat[d], flat[d + _ONE] = _times(far, y, _ends(flat, d))


@compiled
def symmetrise(padded: Array, rotations: Array, planes: Array, out: Array) -> None:
    """Add to some planes of `out` a padded transform's mean over a group, within its ball."""
    middle, share = padded.shape[0] // 2, np.float32(1 / len(rotations))
    axes, values = np.empty((2, 3), np.float32), np.empty(middle, np.complex64)
    room = _room(middle)
    for l in planes:
        for j in range(padded.shape[1]):
            y, z = j - middle, l - middle
            count = math.ceil(math.sqrt(max((middle - 1) ** 2 - y * y - z * z, 0)))
            # A row of voxels lies on a slice too: that with the axes x and (0, y, z), at ky = 1.
            k = np.ones((2, count), np.float32)
            for i in range(count):
                k[0, i] = i
            for rotation in rotations:
                for axis in range(3):
                    axes[0, axis] = rotation[axis, 0]
                    axes[1, axis] = rotation[axis, 1] * y + rotation[axis, 2] * z
                _slice(padded, axes, k, 1, room, values)
                for i in range(count):
                    out[l, j, i] = _times(values[i], share, out[l, j, i])


@compiled
def folded(values: Array, points: Array, factors: Array) -> Array:
    """Return (4, n, cells): the parts of (n, points) transforms. See `mirrors.Quadrant`."""
    out = np.empty((4, len(values), points.shape[1]), np.float32)
    for i in range(len(values)):
        for c in range(points.shape[1]):
            own = _times(values[i, points[0, c]], factors[0, c])
            other = _mirrored(values[i, points[1, c]], factors[1, c])
            even, odd = _times(other, factors[0, c], own), _times(other, -factors[0, c], own)
            out[0, i, c], out[1, i, c] = even.real, even.imag
            out[2, i, c], out[3, i, c] = odd.imag, odd.real
    return out


@compiled
def draw_columns(
    scores: Array, by_shift: Array, by_view: Array, by_side: Array, luck: Array
) -> Array:
    """Draw a (shift, view, half turn) for each image, with odds exp(score + the three priors).

    `scores` is (4, n, shifts, views): those of the four parts, of which a mirror negates the odd
    ones. `by_shift` is (shifts,), `by_view` (n, views), and `by_side` (2, views): as it is, and
    from behind. `luck` (n,) is uniform from 0 to 1. Returns (n, 3) indices.
    """
    _, count, shifts, views = scores.shape
    chosen, tops = np.zeros((count, 3), np.int64), np.empty((shifts, views), np.float32)
    places, odds = np.empty((4 * shifts * views, 3), np.int32), np.empty(4 * shifts * views)
    for i in range(count):
        highest, found, total = np.float32(-1e30), 0, 0.0
        for s in range(shifts):
            a, b, c, d = scores[0, i, s], scores[1, i, s], scores[2, i, s], scores[3, i, s]
            for v in range(views):
                front = by_side[0, v] + d[v] + abs(b[v] + c[v])
                back = by_side[1, v] - d[v] + abs(b[v] - c[v])
                tops[s, v] = max(front, back) + a[v] + by_view[i, v] + by_shift[s]
                highest = max(highest, tops[s, v])
        for s in range(shifts):
            for v in range(views):
                if tops[s, v] < highest - _NEGLIGIBLE:
                    continue
                level = scores[0, i, s, v] + by_view[i, v] + by_shift[s] - highest
                for turn, (x, y) in enumerate(((1, 1), (-1, 1), (1, -1), (-1, -1))):
                    odd = x * scores[1, i, s, v] + y * scores[2, i, s, v]
                    gap = level + odd + x * y * scores[3, i, s, v] + by_side[int(x != y), v]
                    total += np.exp(gap)
                    places[found, 0], places[found, 1], places[found, 2] = s, v, turn
                    odds[found], found = total, found + 1
        for index in range(found):
            if odds[index] >= luck[i] * total:
                for column in range(3):
                    chosen[i, column] = places[index, column]
                break
    return chosen
