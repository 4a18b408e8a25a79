"""From raw images to their normalised transforms within the band.

Nearly all of an image lies past the band limit, so two thin matrix products with cosines and
sines are quicker than an FFT. They give, for frequencies (kx, ky) ≥ 0, four real sums:
(cos y cos x, sin y sin x, cos y sin x, sin y cos x). We call these a particle's *quadrants*.
"""

import math
from functools import cached_property, lru_cache

import attrs
import numpy as np

from oe_framework.data.particles import Particles, blanked
from oe_framework.maths.arrays import TAU, Array, centred_axis, distances, single, soft_edge
from oe_framework.maths.band import Band
from oe_framework.runtime.errors import InputError

_CHUNK_BYTES = 2_400_000  # Images stay in the processor's cache from reading to cropping.
_BACKGROUND_RADIUS = 0.47  # Of the box's width. An image is normalised by what lies past it.
_BACKGROUND_PIXELS = 3000
_RUN = 8  # Pixels. NumPy gathers 32 bytes as quickly as 4.
_LARGEST = 1e17  # Much past this, a sum of squares overflows in float32.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


@attrs.frozen(eq=False)
class Cropped:
    """A batch after cropping, on a scale where white noise of unit variance has unit power.

    Attributes:
        sums: (n, 2w, 2w), by the `Crop`'s waves along y and along x.
        deviations: (n,) the standard deviation of the background, before normalisation.
        fingerprints: (n,) a hash of each image's middle row, the same on every machine.
    """

    sums: Array
    deviations: Array
    fingerprints: Array


@attrs.frozen(eq=False)
class Corners:
    """The pixels past `_BACKGROUND_RADIUS`, in the runs of neighbours that hold any of them.

    Attributes:
        weights: for each pixel of those runs, its share of the background.
    """

    length: int
    runs: Array
    weights: Array

    @classmethod
    @lru_cache(maxsize=8)
    def of(cls, box: int) -> "Corners":
        is_past = distances(*[centred_axis(box)] * 2) >= _BACKGROUND_RADIUS * box
        every = math.ceil(is_past.sum() / _BACKGROUND_PIXELS)
        is_past[np.arange(box) % every > 0] = False
        length = math.gcd(box**2, _RUN)
        is_past = is_past.reshape(-1, length)
        runs = np.flatnonzero(is_past.any(axis=1))
        return cls(length, runs, single(is_past[runs].ravel() / is_past.sum()))

    def moments(self, images: Array) -> tuple[Array, Array]:
        """Return each image's mean and variance."""
        runs = images.reshape(len(images), -1, self.length).take(self.runs, axis=1, mode="clip")
        pixels = runs.reshape(len(images), -1)
        corners = pixels[:, 0].copy()
        pixels -= corners[:, None]  # A high level now costs no precision, and a flat one leaves 0.
        means = pixels @ self.weights
        return corners + means, np.square(pixels, out=pixels) @ self.weights - means**2


@attrs.frozen
class Crop:
    """The cropping of images of one box and pixel size.

    Attributes:
        kx, ky: the disc's quadrant: its diagonal, what lies below that, and the mirror image.
        waves: (2w, box) the cosines and sines, those of even frequency first.
    """

    band: Band
    box: int
    pixel_size_angstrom: float
    kx: Array = attrs.field(eq=False)
    ky: Array = attrs.field(eq=False)
    _waves: Array = attrs.field(eq=False)
    _corners: Array = attrs.field(eq=False)
    _quadrant_index: Array = attrs.field(eq=False)
    _background: Corners = attrs.field(eq=False)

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
        means, variances = np.empty((2, count), np.float32)
        middles = np.empty((count, self.box), np.float32)
        chunk, across = max(4, _CHUNK_BYTES // (4 * self.box**2)), self._waves.T.copy()
        with np.errstate(invalid="ignore", over="ignore"):
            for part in (slice(at, at + chunk) for at in range(0, count, chunk)):
                images = blanked(particles.source.read(particles.rows[part]))
                means[part], variances[part] = self._background.moments(images)
                middles[part] = images[:, self.box // 2]
                rows = self._along_y(images).reshape(-1, self.box)
                np.matmul(rows, across, out=sums[part].reshape(-1, size))
            deviations = np.sqrt(variances)
        for bad in np.flatnonzero(~(np.abs(sums[:, 0, 0]) + deviations < _LARGEST))[:1]:
            raise InputError(
                f"{particles.source.describe(particles.rows[bad])}: it holds NaN, infinite or "
                "absurdly large values. Remove that particle, or extract it again"
            )
        sums[:, 0, 0] -= means * self.box
        if normalise:
            sums *= (1 / np.where(deviations > 0, deviations, np.inf))[:, None, None]
        powers = np.cumprod(np.full(self.box, _HASH_MULTIPLIER, np.uint64))
        return Cropped(sums, deviations, middles.view(np.uint32) @ powers)

    def _along_y(self, images: Array) -> Array:
        """Return waves @ images, for half the work if the box is even.

        Half a box on, a wave of even frequency repeats itself, and one of odd frequency changes
        its sign. So the former need only the sum of an image's halves, the latter their difference.
        """
        if self.box % 2:
            return self._waves @ images
        half, evens = self.box // 2, 2 * math.ceil(self.width / 2)
        rows = np.empty((len(images), len(self._waves), self.box), np.float32)
        folded = images[:, :half] + images[:, half:]
        np.matmul(self._waves[:evens, :half], folded, out=rows[:, :evens])
        np.subtract(images[:, :half], images[:, half:], out=folded)
        np.matmul(self._waves[evens:, :half], folded, out=rows[:, evens:])
        return rows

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
    y, x = _quadrant(reach)
    kx, ky = (single(index / (box * pixel_size_angstrom)) for index in (x, y))
    order = np.argsort(np.tile(np.arange(width) % 2, 2), kind="stable")
    cos, sin = np.argsort(order).reshape(2, width)
    pairs = (cos, cos), (sin, sin), (cos, sin), (sin, cos)
    index = np.stack([down[y] * 2 * width + across[x] for down, across in pairs])
    waves, corners = _waves(box, width)[order], _corners(width).take(order, axis=1)
    return Crop(band, box, pixel_size_angstrom, kx, ky, waves, corners, index, Corners.of(box))


def _quadrant(reach: float) -> tuple[Array, Array]:
    """Return y and x of the whole-numbered points within `reach`, in the order of a `Crop`."""
    inside = distances(*[np.arange(math.ceil(reach))] * 2) < reach
    diagonal, (y, x) = np.flatnonzero(inside.diagonal()), np.nonzero(np.triu(inside, 1))
    return np.concatenate([diagonal, y, x]), np.concatenate([diagonal, x, y])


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
