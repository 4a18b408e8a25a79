"""From cropped transforms to steerable coefficients: centre, weight by the CTF, project."""

import threading
from functools import lru_cache

import attrs
import numpy as np

from oe_framework.covariance.crop import Crop
from oe_framework.covariance.steerable import steerable
from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import TAU, Array, single

_RUNS = 4  # Of orders. With more, the calls cost what the padding saves.
_BUILDING = threading.Lock()


def corrected(crop: Crop, quadrants: Array, particles: Particles) -> tuple[Array, Array]:
    """Centre the images and weight them so that their signal carries CTF².

    Returns the even and odd parts (Re F, −Im F), each (n, 2, points): at (kx, ky) and (−kx, ky).
    """
    cc, ss, cs, sc = quadrants.swapaxes(0, 1)
    even, odd = np.empty((2, len(cc), 2, len(crop.kx)), np.float32)
    np.subtract(cc, ss, out=even[:, 0])
    np.add(cc, ss, out=even[:, 1])
    np.add(sc, cs, out=odd[:, 0])
    np.subtract(sc, cs, out=odd[:, 1])
    kx, ky = half_plane(crop)
    if particles.origins_angstrom.any():
        phase = (TAU * particles.origins_angstrom).astype(np.float32) @ np.stack([kx, ky])
        cos, sin = np.cos(phase).reshape(even.shape), np.sin(phase).reshape(even.shape)
        even, odd = even * cos - odd * sin, odd * cos + even * sin
    if particles.ctf is not None and particles.ctf_state != "premultiplied":
        weights = particles.ctf.evaluate(kx, ky).reshape(-1, *even.shape[1:])
        if particles.ctf_state == "phase-flipped":
            weights = np.abs(weights)
        even *= weights
        odd *= weights
    return even, odd


def half_plane(crop: Crop) -> tuple[Array, Array]:
    """Return the frequencies (kx, ky) that `corrected` uses, each (2 · points,)."""
    return np.concatenate([crop.kx, -crop.kx]), np.tile(crop.ky, 2)


@attrs.frozen(eq=False)
class Projection:
    """Inner products with the steerable functions.

    The grid's two mirror lines split the one large matrix into four, each a sixteenth of its size.
    Its diagonal splits those of the even orders once more.

    Attributes:
        diagonal, above: where the points on the diagonal end, and where those above it begin.
    """

    _matrices: tuple[Array, ...]
    _layouts: tuple[Array, ...]
    _diagonal: int
    _above: int

    def __call__(self, even: Array, odd: Array) -> list[Array]:
        """Return (orders, functions, 2, n) coefficients of cos mθ and sin mθ, for runs of orders.

        High orders have few functions, so each run is padded only to those of its first order.
        """
        parts = (
            *self._folded(even[:, 0] + even[:, 1]),
            odd[:, 0] - odd[:, 1],
            *self._folded(even[:, 0] - even[:, 1])[::-1],
            odd[:, 0] + odd[:, 1],
        )
        ends = np.cumsum([len(matrix) for matrix in self._matrices])
        packed = np.empty((ends[-1] + 1, len(even)), np.float32)
        packed[-1] = 0  # For the padding.
        for part, matrix, out in zip(parts, self._matrices, np.split(packed, ends), strict=False):
            np.matmul(matrix, part.T, out=out)
        return [packed.take(layout, axis=0, mode="clip") for layout in self._layouts]

    def _folded(self, part: Array) -> tuple[Array, Array]:
        """Return the sum and the difference of mirror images. The diagonal has none of its own."""
        below, above = part[:, self._diagonal : self._above], part[:, self._above :]
        difference = below - above
        below += above
        return part[:, : self._above], difference


def projection(crop: Crop) -> Projection:
    """Return the projection for one image geometry. The first thread to ask builds it."""
    with _BUILDING:
        return _build_projection(crop)


@lru_cache(maxsize=2)
def _build_projection(crop: Crop) -> Projection:
    functions = steerable(crop.band)
    squares = np.rint((crop.kx**2 + crop.ky**2) / crop.step**2)
    distinct, which = np.unique(squares, return_inverse=True)
    frequencies = np.sqrt(distinct, dtype=float) * crop.step
    # Points on an axis are their own mirror images.
    copies = np.where(crop.kx > 0, 2, 1) * np.where(crop.ky > 0, 2, 1)
    all_orders = np.arange(len(functions.roots))[:, None]
    angles = all_orders * np.arctan2(crop.ky, crop.kx, dtype=float)
    scale = copies / 2 * crop.step / np.sqrt(np.where(all_orders > 0, np.pi, TAU))
    diagonal, above = np.count_nonzero(crop.kx == crop.ky), np.count_nonzero(crop.kx >= crop.ky)
    added, subtracted, every = slice(above), slice(diagonal, above), slice(None)
    families = (  # Their orders, and the points that their cosines and their sines take.
        (all_orders % 4 == 0, added, subtracted),
        (all_orders % 4 == 2, subtracted, added),
        (all_orders % 2 == 1, every, every),
    )
    matrices: list[list[Array]] = [[], []]
    layout, start = np.full((*functions.roots.shape, 2), -1), 0
    total = np.count_nonzero(functions.roots)
    for is_member, *parts in families:
        orders, rings = np.nonzero((functions.roots > 0) & is_member)
        radial = single(functions.some_at(orders, rings, frequencies))
        for index, (wave, points) in enumerate(zip((np.cos, np.sin), parts, strict=True)):
            angular = single(wave(angles[:, points]) * scale[:, points])
            matrix = radial.take(which[points], axis=1) * angular[orders]
            matrix[np.abs(matrix) < 1e-12] = 0
            matrices[index].append(matrix)
            layout[orders, rings, index] = index * total + start + np.arange(len(orders))
        start += len(orders)
    runs = np.array_split(layout, min(_RUNS, len(layout)))
    runs = [run[:, run[0, :, 0] >= 0] for run in runs]
    layouts = tuple(np.where(run < 0, 2 * total, run) for run in runs)
    return Projection((*matrices[0], *matrices[1]), layouts, int(diagonal), int(above))
