"""Density maps, and resampling between grids."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import attrs
import numpy as np
import scipy

from oe_framework.data.model import Model
from oe_framework.maths.arrays import TAU, Array, centred_axis, distances
from oe_framework.runtime.errors import InputError

_NEGLIGIBLE = 1e-14  # Of a kernel. Rounding errors would breed subnormal numbers, which are slow.


@attrs.frozen(eq=False)
class Volume:
    """A map with cubic voxels: `data` is (z, y, x), with its middle at index size // 2.

    Attributes:
        middle_angstrom: the (x, y, z) of that voxel in a viewer. If None, the first voxel is at 0.
        path, options: the file that it came from, if any, and those that it was read with.
        warnings: what looked odd in it, or had to be decided in reading it.
        model: the atomic model that it was made from, if any.
    """

    data: Array = attrs.field(converter=np.asarray, repr=lambda data: f"<array {data.shape}>")
    voxel_size_angstrom: float = attrs.field(converter=float)
    middle_angstrom: Array | None = attrs.field(default=None, kw_only=True)
    path: Path | None = attrs.field(default=None, kw_only=True)
    options: Mapping[str, object] = attrs.field(factory=dict, kw_only=True, repr=False)
    warnings: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    model: Model | None = attrs.field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.data.ndim != 3:
            raise InputError(f"a map must have three axes; got shape {self.data.shape}")
        if not 0 < self.voxel_size_angstrom < np.inf:
            raise InputError(f"a voxel size must be positive; got {self.voxel_size_angstrom}")

    def axes_angstrom(self) -> list[Array]:
        """Return the voxel positions along z, y and x."""
        return [centred_axis(size) * self.voxel_size_angstrom for size in self.data.shape]

    def resampled(
        self,
        box: int,
        voxel_size_angstrom: float,
        centre_angstrom: Array | tuple[float, float, float] = (0.0, 0.0, 0.0),
    ) -> "Volume":
        """Interpolate onto a cubic grid whose origin is at (x, y, z) = `centre_angstrom`.

        Frequencies that both grids can hold are kept exactly, and density is zero outside.
        """
        data = self.data
        for centre in centre_angstrom[::-1]:
            positions = centred_axis(box) * voxel_size_angstrom + centre
            matrix = sinc_matrix(
                len(data), self.voxel_size_angstrom, positions, voxel_size_angstrom
            )
            data = np.tensordot(data, matrix.astype(np.result_type(data, np.float32)), (0, 1))
        return Volume(data, voxel_size_angstrom, path=self.path)

    def frequencies(self) -> Array:
        """Return |k| in 1/Å on the grid of `scipy.fft.rfftn(data)`."""
        (nz, ny, nx), step = self.data.shape, self.voxel_size_angstrom
        return distances(
            np.fft.fftfreq(nz, step), np.fft.fftfreq(ny, step), np.fft.rfftfreq(nx, step)
        )

    def filtered(self, gain: Array) -> "Volume":
        """Multiply the transform by `gain`, which has the shape of `frequencies()`."""
        transform = scipy.fft.rfftn(self.data)
        transform *= np.asarray(gain, transform.real.dtype)
        data = scipy.fft.irfftn(transform, self.data.shape, overwrite_x=True)
        return attrs.evolve(self, data=data)

    def blurred(self, deviation_angstrom: float) -> "Volume":
        """Convolve with a Gaussian."""
        data = self.data
        for size in data.shape:  # Three small matrix products are quicker than two FFTs.
            matrix = _blur_matrix(size, float(deviation_angstrom / self.voxel_size_angstrom))
            data = np.tensordot(data, matrix.astype(np.result_type(data, np.float32)), (0, 0))
        return attrs.evolve(self, data=data)

    def middle(self) -> Array:
        """Return where a viewer shows the middle voxel, as (x, y, z) in Å."""
        if self.middle_angstrom is not None:
            return self.middle_angstrom
        return np.array(self.data.shape[::-1]) // 2 * self.voxel_size_angstrom

    def sample(self, positions_angstrom: Array, order: int = 1) -> Array:
        """Interpolate with splines at (..., 3) positions (x, y, z), measured from the middle."""
        indices = positions_angstrom[..., ::-1] / self.voxel_size_angstrom
        indices = np.moveaxis(indices + np.array(self.data.shape) // 2, -1, 0)
        return scipy.ndimage.map_coordinates(self.data, indices, order=order)

    def moved(self, shift_angstrom: Array) -> "Volume":
        """Move the density by (x, y, z) within its box, with linear interpolation."""
        if not shift_angstrom.any():
            return self
        voxels = shift_angstrom[::-1] / self.voxel_size_angstrom
        return attrs.evolve(self, data=scipy.ndimage.shift(self.data, voxels, order=1))

    def rotated(self, rotation: Array) -> "Volume":
        """Turn the map about its middle by a (3, 3) matrix on (x, y, z), with quintic splines."""
        if np.array_equal(rotation, np.eye(3)):
            return self
        middle, matrix = np.array(self.data.shape) // 2, rotation.T[::-1, ::-1]
        data = scipy.ndimage.affine_transform(self.data, matrix, middle - matrix @ middle, order=5)
        return attrs.evolve(self, data=data)


def added(first: Volume, second: Volume) -> Volume:
    """Add two maps on one grid."""
    return attrs.evolve(first, data=np.add(first.data, second.data))


def magnified(volume: Volume, factor: float) -> Volume:
    """Enlarge a map about its middle, by changing its voxel size."""
    return attrs.evolve(volume, voxel_size_angstrom=volume.voxel_size_angstrom * factor)


def resampled_mask(mask: Volume, box: int, voxel_size_angstrom: float) -> Volume:
    """Interpolate linearly, so that a mask stays from 0 to 1 and empty where it was."""
    data, positions = mask.data, centred_axis(box) * voxel_size_angstrom
    for axis in mask.axes_angstrom():
        gaps = np.abs(axis[:, None] - positions) / mask.voxel_size_angstrom
        data = np.tensordot(data, np.maximum(1 - gaps, 0).astype(np.float32), (0, 0))
    return Volume(np.clip(data, 0, 1), voxel_size_angstrom)


def interior_level(volume: Volume) -> float:
    """Return the density inside a molecule, √(Σρ⁴/Σρ²), which ignores the solvent."""
    squares = np.square(volume.data, dtype=float).ravel()
    return float(np.sqrt(squares @ squares / (squares.sum() + 1e-300)))


@lru_cache(maxsize=16)
def _blur_matrix(size: int, deviation_voxels: float) -> Array:
    k = np.fft.rfftfreq(size)
    kernel = np.fft.irfft(np.exp(-2 * (np.pi * deviation_voxels * k) ** 2), size)
    kernel[np.abs(kernel) < _NEGLIGIBLE] = 0
    return kernel[np.arange(size)[:, None] - np.arange(size)]


def sinc_matrix(size: int, step: float, positions: Array, new_step: float) -> Array:
    """Return (positions, size): band-limited interpolation from a centred axis."""
    old = centred_axis(size) * step
    k = scipy.fft.rfftfreq(size, step)
    nyquist = 0.5 / max(step, new_step)
    weights = np.where((k == 0) | np.isclose(k, nyquist), 1, 2 * (k < nyquist)) / size
    waves = np.exp(1j * TAU * np.outer(positions, k)) * weights
    inside = (positions >= old[0] - step * 0.51) & (positions <= old[-1] + step * 0.99)
    return (waves @ np.exp(-1j * TAU * np.outer(k, old))).real * inside[:, None]
