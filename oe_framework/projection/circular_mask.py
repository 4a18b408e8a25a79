"""The power that centred images have within a circle."""

from functools import cached_property, lru_cache

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import TAU, Array, distances, single, soft_edge
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import chunks
from oe_framework.projection.mirrors import ODD, Quadrant

_EDGE = 0.1  # The mask fades over this, so that strong low frequencies stay where they are.
_AT_ONCE = 32  # Images. They stay in the processor's cache.


@attrs.frozen
class CircularMask:
    """Fades centred images out past a radius, which is in widths of the box."""

    grid: Grid
    radius: float

    @property
    def area(self) -> float:
        """The share of white noise's power that it leaves."""
        return float(np.mean(self._values**2))

    @property
    def radii(self) -> Array:
        """(cells,): |k| where `power` is given."""
        return np.hypot(*self._quadrant.cells)

    @cached_property
    def counts(self) -> Array:
        """(cells,): how many of the grid's points each one stands for."""
        (kx, ky), side = np.abs(self.grid.k).astype(int), self._waves.shape[1]
        return single(np.bincount(ky * side + kx, minlength=side**2))

    def power(self, images: Array) -> Array:
        """Return (n, cells): that of (n, points) transforms once they are masked, added up over
        each frequency and its mirror image."""
        _, side, pixels = self._waves.shape
        across, down = (self._waves[odd] for odd in ODD.T.astype(int))
        power = np.empty((len(images), side, side), np.float32)
        values = np.tile(self._values[:pixels, :pixels], _AT_ONCE)
        for rows in chunks(len(images), _AT_ONCE):
            # With x first and y last, each step is one matrix product for all the images.
            parts = across.mT @ self._quadrant.parts(images[rows]).reshape(4, -1, side).mT
            parts = (parts.reshape(4, -1, side) @ down).reshape(4, pixels, -1)
            parts *= values[:, : parts.shape[-1]]
            parts = across @ (parts.reshape(4, -1, pixels) @ down.mT).reshape(4, pixels, -1)
            summed = np.einsum("pxc,pxc->xc", parts, parts)
            power[rows] = summed.reshape(side, -1, side).transpose(1, 2, 0)
        return power.reshape(len(images), -1) * single(self.counts > 0)

    def power_share(self, used: Array) -> float:
        """Return the share that `power` keeps of white noise in some of the grid's points."""
        return float(self._white_from(used).sum() / used.sum())

    @cached_property
    def white(self) -> Array:
        """(cells,): the `power` of white noise. The mask spreads each frequency over its
        neighbours, of which those at the band's ends have fewer."""
        return self._white_from(np.ones(len(self.grid.radii), bool))

    def _white_from(self, used: Array) -> Array:
        (kx, ky), present = self.grid.k[:, used].astype(int), np.zeros(self._values.shape)
        present[ky, kx] = present[-ky, -kx] = 1
        spreading = np.abs(scipy.fft.fft2(self._values) / self._values.size) ** 2
        white = scipy.fft.ifft2(scipy.fft.fft2(present) * scipy.fft.fft2(spreading)).real
        return white[tuple(self._quadrant.cells)] * self.counts

    @cached_property
    def _values(self) -> Array:
        axis = scipy.fft.fftfreq(self.grid.size)
        return single(soft_edge(distances(axis, axis), self.radius, self.radius + _EDGE))

    @cached_property
    def _quadrant(self) -> Quadrant:
        return Quadrant.square(self.grid.k)

    @cached_property
    def _waves(self) -> Array:
        """(2, side, pixels): orthonormal cosines and sines, over half of the box."""
        size, k = self.grid.size, np.arange(int(self.grid.k.max()) + 1)[:, None]
        x = np.arange(min(size // 2, int((self.radius + _EDGE) * size)) + 1)
        copies = np.where(k > 0, 2, 1) * np.where(x % (size // 2) > 0, 2, 1)
        phases = TAU * k * x / size
        return single([np.cos(phases), np.sin(phases)] * np.sqrt(copies / size))


circular_mask = lru_cache(maxsize=8)(CircularMask)  # Every batch of a round has the same.


def power_within(grid: Grid, values: Array, radius: float) -> Array:
    """Return the mean power of (n, points) centred images within a radius, at each whole |k|.

    The corners of a box hold neighbours, so they will not do for the noise under the molecule.
    """
    mask, (kx, ky) = circular_mask(grid, radius), np.abs(grid.k).astype(int)
    cells = ky * (kx.max() + 1) + kx
    return grid.ring_means(mask.power(values).mean(axis=0)[cells] / mask.white[cells])
