"""Particle images as rows of Fourier values, weighted by their CTF."""

from collections.abc import Sequence

import attrs
import numpy as np

from oe_framework.covariance.accumulate import SAMPLE_BATCH
from oe_framework.covariance.crop import BACKGROUND_RADIUS
from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import TAU, Array, centred_axis, distances, single
from oe_framework.poses import kernels
from oe_framework.poses.grid import Grid

_NEAR_ZERO = 0.01  # A CTF below this is not divided out.


@attrs.frozen(eq=False)
class Images:
    """All that the likelihood needs of an image y with CTF h. Both are (n, points).

    Attributes:
        seen: h y, moved by the recorded origin.
        power: h².
    """

    seen: Array
    power: Array

    def __len__(self) -> int:
        return len(self.seen)

    def __getitem__(self, rows: Array | slice) -> "Images":
        return Images(self.seen[rows], self.power[rows])

    def within(self, grid: Grid) -> "Images":
        """Keep the frequencies of a narrower grid."""
        return Images(self.seen[:, : len(grid.radii)], self.power[:, : len(grid.radii)])

    def flipped(self) -> Array:
        """Return (n, points): y, with the signs of its CTF undone."""
        return self.seen / np.sqrt(self.power + _NEAR_ZERO**2)

    def loudness(self) -> Array:
        """Return (n,): the logarithm of each image's power, where its CTF passes any."""
        return np.log(np.square(np.abs(self.seen)).sum(axis=1) / self.power.sum(axis=1) + 1e-30)

    @classmethod
    def joined(cls, parts: Sequence["Images"]) -> "Images":
        seen = np.concatenate([part.seen for part in parts])
        return cls(seen, np.concatenate([part.power for part in parts]))

    @classmethod
    def read(cls, particles: Particles, grid: Grid, *, normalise: bool, dark: bool) -> "Images":
        """White noise of unit variance has unit power, as in the pass. Particles become bright."""
        shape = len(particles), grid.k.shape[1]
        seen, power = np.empty(shape, np.complex64), np.ones(shape, np.float32)
        for rows in particles.batches(SAMPLE_BATCH):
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
    """Return (n, points). An image that is wider than the others loses its rim."""
    images, axis = batch.images(), centred_axis(batch.box)
    if not np.isfinite(images).all():  # A damaged image counts as blank.
        images = np.where(np.isfinite(images).all(axis=(1, 2), keepdims=True), images, 0)
    background = images[:, distances(axis, axis) >= BACKGROUND_RADIUS * batch.box]
    images = images - background.mean(axis=1)[:, None, None]
    places = axis * batch.pixel_size_angstrom / grid.width_angstrom
    inside, reach = np.abs(places + 1e-4) < 0.5, int(grid.limit)
    waves = np.exp(-1j * TAU * np.outer(np.arange(-reach, reach + 1), places)) * inside
    waves = (waves / np.sqrt(inside.sum())).astype(np.complex64)
    # Real pixels times interleaved real and imaginary parts: half the work of a complex product.
    across = (single(images) @ waves[reach:].T.copy().view(np.float32)).view(np.complex64)
    kx, ky = grid.k.astype(int)
    values = (waves @ across)[:, ky + reach, kx]
    if normalise:
        deviations = background.std(axis=1)
        values /= np.where(deviations > 0, deviations, np.inf)[:, None]
    return np.ascontiguousarray(values)
