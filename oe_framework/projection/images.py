"""Particle images as rows of Fourier values, weighted by their CTF, and their power."""

from collections.abc import Mapping
from functools import lru_cache

import attrs
import numpy as np

from oe_framework.covariance.crop import Corners
from oe_framework.covariance.survey import outlier_margin
from oe_framework.data.particles import Particles, blanked
from oe_framework.maths.arrays import TAU, Array, centred_axis, single
from oe_framework.maths.rows import Rows
from oe_framework.model.imaging import OpticsGroup, at_radii
from oe_framework.projection import kernels
from oe_framework.projection.grid import Grid
from oe_framework.runtime.parallel import threaded_map

_NEAR_ZERO = 0.01  # A CTF below this is not divided out.
CHUNK = 256  # Images to a task. It is fixed, so that any number of threads gives the same draws.
_READ_AT_ONCE = 64  # Images. They stay in the processor's cache.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio.
_BLANK = -60.0  # No image with anything in it has so little power.


@attrs.frozen(eq=False)
class Images(Rows):
    """All that the likelihood needs of an image y with CTF h. Both are (n, points).

    Attributes:
        seen: h y, moved by the recorded origin.
        ctf_squared: h².
    """

    seen: Array
    ctf_squared: Array

    def within(self, grid: Grid) -> "Images":
        """Keep the frequencies of a narrower grid."""
        return Images(self.seen[:, : len(grid.radii)], self.ctf_squared[:, : len(grid.radii)])

    def flipped(self, gain: Array | float = 1.0) -> Array:
        """Return (n, points): y times a gain, with the signs of its CTF undone."""
        return self.seen * (gain / np.sqrt(self.ctf_squared + _NEAR_ZERO**2))

    def log_power(self) -> Array:
        """Return (n,): the logarithm of each image's power, where its CTF passes any."""
        return np.log(np.vecdot(self.seen, self.seen).real / self.ctf_squared.sum(axis=1) + 1e-30)

    @classmethod
    def read(cls, particles: Particles, grid: Grid, *, normalise: bool, dark: bool) -> "Images":
        """White noise of unit variance has unit power, as in the pass. Particles become bright."""
        shape = len(particles), grid.k.shape[1]
        seen, power = np.empty(shape, np.complex64), np.ones(shape, np.float32)
        for rows in particles.batches(_READ_AT_ONCE):
            batch = particles[rows]
            shifts = batch.origins_angstrom / grid.width_angstrom
            values = kernels.centred(_transforms(batch, grid, normalise), shifts, grid.k)
            if batch.ctf is not None:
                ctf = batch.ctf.evaluate(*grid.k / np.float32(grid.width_angstrom))
                power[rows] = ctf**2
                if batch.ctf_state != "premultiplied":
                    values *= np.abs(ctf) if batch.ctf_state == "phase-flipped" else ctf
            seen[rows] = -values if dark else values
        return cls(seen, power)


def _transforms(batch: Particles, grid: Grid, normalise: bool) -> Array:
    """Return (n, points). A damaged image counts as blank."""
    images = single(blanked(batch.images()))
    down, across, flat = _waves(grid, batch.box, batch.pixel_size_angstrom)
    (kx, ky), reach = grid.k.astype(int), int(grid.limit)
    with np.errstate(invalid="ignore", over="ignore"):
        levels, variances = Corners.of(batch.box).moments(images)
        rows = (images.reshape(-1, batch.box) @ across).view(np.complex64)
        values = (down @ rows.reshape(len(images), batch.box, -1)).reshape(len(images), -1)
        values = values.take((ky + reach) * (reach + 1) + kx, axis=1)
        values -= levels[:, None] * flat
        if normalise:
            values *= 1 / np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
        values[~np.isfinite(values[:, 0] + variances)] = 0
    return values


@lru_cache(maxsize=8)
def _waves(grid: Grid, box: int, pixel_size_angstrom: float) -> tuple[Array, Array, Array]:
    """Return the waves along y and along x, and the (points,) transform of an image of ones.

    Those along x have their real and imaginary parts in turns, for half the work on real pixels.
    An image that is wider than the others loses its rim.
    """
    places = centred_axis(box) * pixel_size_angstrom / grid.width_angstrom
    inside, reach = np.abs(places + 1e-4) < 0.5, int(grid.limit)
    waves = np.exp(-1j * TAU * np.outer(np.arange(-reach, reach + 1), places)) * inside
    waves = (waves / np.sqrt(inside.sum())).astype(np.complex64)
    flat = waves.sum(axis=1)[grid.k.astype(int) + reach].prod(axis=0)
    return waves, waves[reach:].T.copy().view(np.float32), flat


@attrs.frozen(kw_only=True)
class Reader:
    """Turns particles into `Images`, as if they were all of one optics group."""

    grid: Grid
    normalise: bool
    dark: bool
    groups: Mapping[int, OpticsGroup] = attrs.Factory(dict)

    def __call__(self, particles: Particles) -> Images:
        def read(rows: slice) -> Images:
            batch = particles[rows]
            images = Images.read(batch, self.grid, normalise=self.normalise, dark=self.dark)
            for number in self.groups.keys() & set(batch.optics_groups.tolist()):
                group, own = self.groups[number], batch.optics_groups == number
                gain, noise = (
                    at_radii(each, self.grid.radii) for each in (group.gain, group.noise)
                )
                images.seen[own] *= gain / noise
                images.ctf_squared[own] *= gain**2 / noise
            return images

        return Images.joined(list(threaded_map(read, chunks(len(particles)))))


@attrs.frozen
class PowerRange:
    """The range of `Images.log_power` outside which an image is junk, or blank."""

    lowest: float = _BLANK
    highest: float = np.inf

    @classmethod
    def typical(cls, images: Images) -> "PowerRange":
        values = images.log_power()
        if not (values := values[values > _BLANK]).size:
            return cls()
        middle, width = np.median(values), outlier_margin(values)
        return cls(float(middle - 2 * width), float(middle + width))

    def admits(self, images: Images) -> Array:
        values = images.log_power()
        return (values > self.lowest) & (values < self.highest)


def chunks(count: int, size: int = CHUNK) -> list[slice]:
    return [slice(at, min(at + size, count)) for at in range(0, count, size)]


def shuffled_halves(ids: Array, half_sets: Array) -> list[Array]:
    """Return each half set's indices, in an order of which any beginning is a fair sample.

    It goes by a multiplicative hash of the particles' ids, so it ignores the order of the rows.
    """
    mixed = ids * _GOLDEN
    order = np.argsort((mixed ^ (mixed >> np.uint64(32))) * _GOLDEN, kind="stable")
    return [order[half_sets[order] == index] for index in (0, 1)]
