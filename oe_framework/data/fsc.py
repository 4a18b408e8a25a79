"""Fourier shell correlation (Harauz and van Heel, 1986), and other sums over shells."""

import attrs
import numpy as np
import scipy

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError

_EMPTY = 1e-9  # Of the strongest shell's power: the rounding of float32.


@attrs.frozen(eq=False)
class ShellCorrelation:
    """A correlation for each shell, from the origin to the Nyquist frequency, which is in 1/Å."""

    frequencies: Array
    values: Array

    def resolution_angstrom(self, threshold: float = 0.143) -> float | None:
        """Return where the curve first falls through the threshold, or None if it stays below."""
        above = np.flatnonzero(self.values[1:] >= threshold) + 1
        if not len(above):
            return None
        below = np.flatnonzero(self.values[above[0] :] < threshold) + above[0]
        if not len(below):
            return float(1 / self.frequencies[-1])
        pair = [below[0], below[0] - 1]
        return float(1 / np.interp(threshold, self.values[pair], self.frequencies[pair]))


def fsc(first: Volume, second: Volume, mask: Volume | None = None) -> ShellCorrelation:
    """Correlate two cubic maps on one grid, shell by shell, as RELION does."""
    box, voxel = len(first.data), first.voxel_size_angstrom
    for other in (first, second) if mask is None else (first, second, mask):
        if other.data.shape != (box,) * 3 or not np.isclose(
            other.voxel_size_angstrom, voxel, rtol=1e-3
        ):
            raise InputError(
                f"{other.path or 'a map'}: its grid is {other.data.shape} at "
                f"{other.voxel_size_angstrom:g} Å, where a cube of {box} at {voxel:g} Å is needed. "
                "Resample the maps onto one cubic grid"
            )
    a, b = (
        scipy.fft.rfftn(v.data * (1.0 if mask is None else mask.data)).ravel()
        for v in (first, second)
    )
    shells = shell_numbers(first).ravel()
    cross, power_a, power_b = (
        np.bincount(shells, (x * y.conj()).real)[: box // 2 + 1]
        for x, y in ((a, b), (a, a), (b, b))
    )
    scale = np.sqrt(power_a * power_b)
    values = np.divide(cross, scale, out=np.zeros_like(cross), where=scale > 0)
    return ShellCorrelation(np.arange(len(values)) / (box * voxel), values)


def shell_numbers(volume: Volume) -> Array:
    """Return the shell of each value of a cubic map's `rfftn`."""
    return np.rint(volume.frequencies() * len(volume.data) * volume.voxel_size_angstrom).astype(int)


def shell_power(volume: Volume) -> Array:
    power = np.abs(scipy.fft.rfftn(volume.data.astype(float))) ** 2
    return np.bincount(shell_numbers(volume).ravel(), power.ravel())


def band_limit(volume: Volume) -> float:
    """Return the frequency, in 1/Å, past which a map has been emptied."""
    power = shell_power(volume)[: len(volume.data) // 2 + 1]
    last = np.flatnonzero(power >= _EMPTY * power.max())[-1]
    return float(max(last, 1) / (len(volume.data) * volume.voxel_size_angstrom))
