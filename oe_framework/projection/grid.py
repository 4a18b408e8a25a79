"""The frequencies that images are compared at, and the small grid that maps are kept on."""

from functools import cached_property, lru_cache

import attrs
import numpy as np
import scipy

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, centred_axis, distances, single
from oe_framework.maths.band import Band
from oe_framework.model.prior import BLUR
from oe_framework.projection import kernels
from oe_framework.projection.kernels import OVERSAMPLING
from oe_framework.runtime.parallel import thread_count, threaded_map

_LOWEST = 1.5  # Cycles. Below this, an image's level and ramp have been tampered with.
_MARGIN = 2.5  # Cycles past the band limit that the grid holds, for interpolation.
_SAME = 1e-4  # Between two rotations' entries.


@attrs.frozen
class Grid:
    """An image is a row of values on half a disc, from low frequency to high. A map is a
    density: a real-space array of (size, size, size)."""

    band: Band

    @property
    def width_angstrom(self) -> float:
        return 2 * self.band.box_radius_angstrom

    @property
    def limit(self) -> float:
        """The band limit, in cycles across the box."""
        return self.width_angstrom * self.band.limit

    @cached_property
    def size(self) -> int:
        return 2 * int(scipy.fft.next_fast_len(int(self.limit + _MARGIN), real=True))

    @property
    def voxel_angstrom(self) -> float:
        return self.width_angstrom / self.size

    @cached_property
    def k(self) -> Array:
        """(2, points): (kx, ky), with kx ≥ 0."""
        reach = int(self.limit)
        ky, kx = np.mgrid[-reach : reach + 1, : reach + 1].reshape(2, -1)
        radii = np.hypot(kx, ky)
        used = np.flatnonzero((radii >= _LOWEST) & (radii < self.limit) & ((kx > 0) | (ky > 0)))
        return single([kx, ky])[:, used[np.argsort(radii[used], kind="stable")]].copy()

    @cached_property
    def radii(self) -> Array:
        """(points,): |k|."""
        return np.hypot(*self.k)

    def k_within(self, limit: float) -> Array:
        """Return the first frequencies: those below a limit."""
        return np.ascontiguousarray(self.k[:, : np.searchsorted(self.radii, limit)])

    def narrowed(self, limit: float) -> "Grid":
        """Return the grid of a lower limit. Its frequencies are the first of ours."""
        if limit >= self.limit:
            return self
        return Grid(attrs.evolve(self.band, resolution_angstrom=self.width_angstrom / limit))

    def ring_means(self, values: Array) -> Array:
        """Return the mean of (points,) values at each whole |k|, from 0."""
        rings = np.rint(self.radii).astype(int)
        counts = np.bincount(rings)
        used = np.flatnonzero(counts)
        return np.interp(
            np.arange(len(counts)), used, np.bincount(rings, values)[used] / counts[used]
        )

    @property
    def positions(self) -> Array:
        """(size, size, size, 3): each voxel's (x, y, z)."""
        axis = single(centred_axis(self.size) / self.size)
        return np.stack(np.meshgrid(axis, axis, axis, indexing="ij")[::-1], axis=-1)

    @cached_property
    def distances(self) -> Array:
        """Each voxel's distance from the middle."""
        return single(distances(*[centred_axis(self.size) / self.size] * 3))

    @cached_property
    def radii_3d(self) -> Array:
        """|k| on the grid of a density's `rfftn`."""
        axis = scipy.fft.fftfreq(self.size, 1 / self.size)
        return single(distances(axis, axis, np.arange(self.size // 2 + 1)))

    @property
    def centring_signs(self) -> Array:
        """On the grid of a density's `rfftn`: they swap its corner and its middle."""
        signs = single((-1.0) ** np.arange(self.size))
        return signs[:, None, None] * signs[:, None] * signs[: self.size // 2 + 1]

    def density(self, volume: Volume, centre_angstrom: Array | None = None) -> Array:
        """Resample a map, with the (x, y, z) point `centre_angstrom` at the middle."""
        centre = np.zeros(3) if centre_angstrom is None else centre_angstrom
        return single(volume.resampled(self.size, self.voxel_angstrom, centre).data)

    def volume(self, density: Array) -> Volume:
        return Volume(density, self.voxel_angstrom)

    def filtered(self, density: Array, gain: Array) -> Array:
        """Multiply a density's transform by a gain that has the shape of `radii_3d`."""
        return scipy.fft.irfftn(scipy.fft.rfftn(density) * single(gain), density.shape)

    def blurred(self, density: Array, resolutions: float) -> Array:
        """Convolve with a Gaussian whose deviation is this many resolutions."""
        return self.volume(density).blurred(resolutions * self.band.resolution_angstrom).data

    def smoothed(self, density: Array) -> Array:
        """Blur away the noise and the ringing at the band limit, and leave a domain's height."""
        return self.blurred(density, BLUR)

    def padded(self, density: Array) -> Array:
        """Return the density's oversampled transform, for the kernels to slice."""
        # One axis at a time, so that the padding is mostly never touched.
        waves, across = _waves(self, self.size)
        rows = single(density / self._roll_off).reshape(-1, self.size) @ across
        planes = waves @ rows.view(np.complex64).reshape(self.size, self.size, -1)
        return (waves @ planes.reshape(self.size, -1)).reshape(len(waves), len(waves), -1)

    def inserted(
        self, rotations: Array, values: Array, scale: int, padded: Array | None = None
    ) -> Array:
        """Add (n, points) values on their slices, in a transform oversampled by `scale`: a new
        one, or an earlier result."""
        if padded is None:
            reach = self.reach(scale)
            padded = np.zeros((2 * reach + 1, 2 * reach + 1, reach + 1), np.complex64)
        kernels.insert(padded, rotations, np.asarray(values, np.complex64), self.k, scale)
        return padded

    def back_projection(self, inserted: Array, group: Array) -> Array:
        """Return Σ Re(value · exp(2πi Rᵀk·r)), averaged over (order, 3, 3) rotations."""
        on_grid, others = _factors(group)
        (waves, across), padded = _waves(self, self.size + 1), _whole(inserted, others)
        padded[..., 0] /= 2  # The plane x = 0 now holds each value and its mirror image.
        planes = waves.T.conj() @ padded.reshape(len(waves), -1)
        rows = waves.T.conj() @ planes.reshape(len(planes), len(waves), -1)
        # With one more voxel along each axis, the cube is its own mirror image.
        cube = rows.view(np.float32).reshape(len(rows) ** 2, -1) @ across.T
        total = sum(
            _turned(cube.reshape((len(rows),) * 3), turn)[:-1, :-1, :-1] for turn in on_grid
        )
        return total / (len(on_grid) * self._roll_off)

    def precision(self, inserted: Array, group: Array) -> Array:
        """Return the gain that slicing, weighting and back-projecting has, near enough.

        The weights are `inserted` with no oversampling.
        """
        padded = _whole(inserted, group).real
        gain, places = np.zeros_like(self.radii_3d), centred_axis(len(padded)) % self.size
        np.add.at(
            gain[..., : padded.shape[2]], (places[:, None], places), padded[..., : gain.shape[2]]
        )
        return gain * np.float32(self.size**3 / 2)

    def reach(self, scale: int) -> int:
        """Return the highest index along x of a transform that is oversampled by `scale`."""
        return int(scale * self.limit) + 3

    @cached_property
    def _roll_off(self) -> Array:
        """What linear interpolation of a padded transform does to a density."""
        axis = np.sinc(centred_axis(self.size) / (OVERSAMPLING * self.size)) ** 2
        return single(axis[:, None, None] * axis[:, None] * axis)


@lru_cache(maxsize=8)
def _waves(grid: Grid, voxels: int) -> tuple[Array, Array]:
    """Return the oversampled transform: (frequencies, voxels) for z and y. For x it is transposed,
    with the real and imaginary parts in turns."""
    reach = grid.reach(OVERSAMPLING)
    phases = np.outer(np.arange(-reach, reach + 1), centred_axis(voxels))
    waves = np.exp(-2j * np.pi * phases / (OVERSAMPLING * grid.size)).astype(np.complex64)
    return waves, waves[reach:].T.copy().view(np.float32)


def _factors(group: Array) -> tuple[Array, Array]:
    """Return the rotations that take voxels to voxels, and one of each of their cosets.

    Only the latter need any interpolation: none in C4 or O, and five of the sixty in I.
    """
    on_grid = group[np.abs(group - np.rint(group)).max(axis=(1, 2)) < _SAME]
    gaps = np.abs(group[:, None, None] - group[:, None] @ on_grid).max(axis=(3, 4))
    return np.rint(on_grid), group[np.unique((gaps < _SAME).any(axis=2).argmax(axis=1))]


def _turned(cube: Array, turn: Array) -> Array:
    """Turn a cube about its middle, by a rotation of (x, y, z) that takes voxels to voxels."""
    matrix = turn[::-1, ::-1]
    reversed_axes = tuple(axis for axis in range(3) if matrix[axis].sum() < 0)
    return np.flip(cube.transpose(np.abs(matrix).argmax(axis=1)), reversed_axes)


def _whole(inserted: Array, group: Array) -> Array:
    """Give a padded transform the symmetries of a real map's transform, and of the group."""
    padded = inserted.copy()
    padded[..., 0] += inserted[::-1, ::-1, 0].conj()
    if len(group) == 1:
        return padded
    # Each task fills planes of its own, so that any number of threads gives the same sums.
    out, threads = np.zeros_like(padded), thread_count()
    planes = [np.arange(first, len(padded), threads) for first in range(min(threads, len(padded)))]
    list(threaded_map(lambda own: kernels.symmetrise(padded, single(group), own, out), planes))
    return out
