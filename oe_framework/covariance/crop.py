"""From raw images to their normalised transforms within the band.

Nearly all of an image lies past the band limit, so two thin matrix products with cosines and
sines are quicker than an FFT. They give, for frequencies (kx, ky) ≥ 0, four real sums:
(cos y cos x, sin y sin x, cos y sin x, sin y cos x). We call these a particle's *quadrants*.
"""

import math
from functools import cached_property, lru_cache

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import TAU, Array, centred_axis, distances, single, soft_edge
from oe_framework.maths.band import Band
from oe_framework.runtime.errors import InputError

_CHUNK_BYTES = 1 << 22  # Images stay in the processor's cache from reading to cropping.
BACKGROUND_RADIUS = 0.47  # Of the box's width. An image is normalised by what lies past it.
_BACKGROUND_PIXELS = 3000
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


@attrs.frozen(eq=False)
class Cropped:
    """A batch after cropping, on a scale where white noise of unit variance has unit power.

    Attributes:
        sums: (n, 2w, 2w) with cosines before sines on each axis.
        deviations: (n,) the standard deviation of the background, before normalisation.
        fingerprints: (n,) a hash of each image's middle row, the same on every machine.
    """

    sums: Array
    deviations: Array
    fingerprints: Array


@attrs.frozen
class Crop:
    """The cropping of images of one box and pixel size. `kx` and `ky` list the disc's quadrant."""

    band: Band
    box: int
    pixel_size_angstrom: float
    kx: Array = attrs.field(eq=False)
    ky: Array = attrs.field(eq=False)
    _waves: Array = attrs.field(eq=False)
    _corners: Array = attrs.field(eq=False)
    _quadrant_index: Array = attrs.field(eq=False)
    _background_index: Array = attrs.field(eq=False)

    @property
    def width(self) -> int:
        """The number of frequencies along each half axis."""
        return len(self._waves) // 2

    @property
    def step(self) -> float:
        """The spacing of frequencies, in 1/Å."""
        return 1 / (self.box * self.pixel_size_angstrom)

    def read(self, particles: Particles, *, normalise: bool) -> Cropped:
        """Read and crop a batch, with the background at mean 0 and, if asked, deviation 1."""
        count, size = len(particles), len(self._waves)
        sums = np.empty((count, size, size), np.float32)
        background = np.empty((count, len(self._background_index)), np.float32)
        middles = np.empty((count, self.box), np.float32)
        chunk, across = max(4, _CHUNK_BYTES // (4 * self.box**2)), self._waves.T.copy()
        with np.errstate(invalid="ignore", over="ignore"):
            for part in (slice(at, at + chunk) for at in range(0, count, chunk)):
                images = particles.source.read(particles.rows[part])
                pixels = images.reshape(len(images), -1)
                pixels.take(self._background_index, axis=1, out=background[part], mode="clip")
                middles[part] = images[:, self.box // 2]
                rows = (self._waves @ images).reshape(-1, self.box)
                np.matmul(rows, across, out=sums[part].reshape(-1, size))
            means = background.mean(axis=1)
            background -= means[:, None]
            deviations = np.sqrt(np.vecdot(background, background) / background.shape[1])
        for bad in np.flatnonzero(~np.isfinite(sums[:, 0, 0] + deviations))[:1]:
            raise InputError(
                f"{particles.source.describe(particles.rows[bad])}: it holds NaN, infinite or "
                "absurdly large values. Remove that particle, or extract it again"
            )
        sums[:, 0, 0] -= means * self.box
        if normalise:
            sums *= (1 / np.where(deviations > 0, deviations, np.inf))[:, None, None]
        powers = np.cumprod(np.full(self.box, _HASH_MULTIPLIER, np.uint64))
        return Cropped(sums, deviations, middles.view(np.uint32) @ powers)

    def quadrants(self, sums: Array) -> Array:
        """Pick out the disc: (n, 4, points)."""
        return sums.reshape(len(sums), -1).take(self._quadrant_index, axis=1, mode="clip")

    def background_power(self, sums: Array) -> Array:
        """Return (nodes,): the power spectrum of the images' corners, added over the batch."""
        masked = self._corners @ sums
        masked = (masked.reshape(-1, len(self._corners)) @ self._corners.T).reshape(
            -1, self._corners.size
        )
        power = np.einsum("ij,ij->j", masked, masked).reshape(2, self.width, 2, -1).sum((0, 2))
        return self._ring_means @ power.ravel()

    @cached_property
    def _ring_means(self) -> Array:
        """(nodes, width²): averages a quadrant over rings, and interpolates between them."""
        radii = distances(*[np.arange(self.width)] * 2).ravel()
        # The first rings have lost power with the mean of the background.
        members = np.rint(radii) == np.arange(2, np.rint(radii[-1]) + 1)[:, None]
        means = members / members.sum(axis=1, keepdims=True)
        nodes, centres = self.band.nodes / self.step, means @ radii
        return (
            np.column_stack([np.interp(nodes, centres, each) for each in np.eye(len(means))])
            @ means
        )


@lru_cache(maxsize=8)
def crop(band: Band, box: int, pixel_size_angstrom: float) -> Crop:
    """Return the cropping for one image geometry."""
    reach = min(band.limit * box * pixel_size_angstrom, box / 2) - 1e-6
    width = math.ceil(reach)
    y, x = np.nonzero(distances(*[np.arange(width)] * 2) < reach)
    corner = y * 2 * width + x
    right, down = width, 2 * width * width
    background = np.flatnonzero(distances(*[centred_axis(box)] * 2) >= BACKGROUND_RADIUS * box)
    if len(background) > _BACKGROUND_PIXELS:  # Whole rows of the corners: quick to gather.
        every = math.ceil(len(background) / _BACKGROUND_PIXELS)
        background = background[background // box % every == 0]
    kx, ky = (single(index / (box * pixel_size_angstrom)) for index in (x, y))
    index = np.stack([corner, corner + right + down, corner + right, corner + down])
    return Crop(
        band,
        box,
        pixel_size_angstrom,
        kx,
        ky,
        _waves(box, width),
        _corners(width),
        index,
        background,
    )


def _corners(width: int) -> Array:
    """Return the matrix that masks one axis of the sums down to its two ends, at equal power."""
    size = 2 * width - 1  # On a grid of exactly the cropped size, white noise is still white.
    waves, twice = _waves(size, width), np.tile(np.minimum(np.arange(width) + 1, 2), 2)
    mask = 1 - soft_edge(np.abs(centred_axis(size)) / (size / 2), 0.5, 0.8)
    return single((waves * mask) @ waves.T * twice / np.sqrt(np.mean(mask**2)))


def _waves(size: int, width: int) -> Array:
    """(2 · width, size) cosines and sines, scaled as in an orthonormal Fourier transform."""
    phase = TAU * np.outer(np.arange(width), centred_axis(size)) / size
    return (np.vstack([np.cos(phase), np.sin(phase)]) / np.sqrt(size)).astype(np.float32)
