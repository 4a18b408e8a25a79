"""A map's transform as spherical harmonics on shells: the paper's A_lm(k), before any basis.

We expand the Hartley transform Re F − Im F. Its coefficients are the Fourier transform's, less
the factor ±1 or ±i of each degree, so they are all real and give the same C_l.
"""

from functools import lru_cache

import attrs
import numpy as np

from oe_framework.core.arrays import TAU, Array, distances
from oe_framework.core.band import Band
from oe_framework.core.harmonics import Harmonics, SphereGrid
from oe_framework.core.nufft import fourier_samples, sum_of_waves
from oe_framework.core.volume import Volume


@lru_cache(maxsize=4)
def _sphere(harmonics: Harmonics, content_degree: int) -> SphereGrid:
    return SphereGrid.build(harmonics, harmonics.max_degree + content_degree)


@attrs.frozen(eq=False)
class Spectrum:
    """`values` is (degrees, columns, nodes): A_lm at the band's nodes, padded with zeros."""

    values: Array
    band: Band
    harmonics: Harmonics

    @classmethod
    def from_volume(cls, volume: Volume, band: Band, harmonics: Harmonics) -> "Spectrum":
        """Transform the part of a map within the box's radius, averaged over the group."""
        shells = _Hemisphere.build(band, harmonics)
        data = volume.data * shells.inside(volume)
        transform = fourier_samples(data, shells.points(volume))
        return cls(shells.analyse(transform) * volume.voxel_size_angstrom**3, band, harmonics)

    def to_volume(self, box: int, voxel_size_angstrom: float) -> Volume:
        """Return the map, within the box's radius. This is the adjoint of `from_volume`."""
        shells = _Hemisphere.build(self.band, self.harmonics)
        grid = Volume(np.empty((box,) * 3, np.float32), voxel_size_angstrom)
        strengths = shells.adjoint(self.values * self.band.weights * self.band.nodes**2)
        data = sum_of_waves(strengths, shells.points(grid), box)
        return Volume(data.real * shells.inside(grid), voxel_size_angstrom)

    def with_values(self, values: Array) -> "Spectrum":
        return attrs.evolve(self, values=values)

    def __add__(self, other: "Spectrum") -> "Spectrum":
        return self.with_values(self.values + other.values)

    def norm(self) -> float:
        """Return √∫ f² of the band-limited map."""
        return float(
            np.sqrt((self.values**2).sum(axis=(0, 1)) @ (self.band.weights * self.band.nodes**2))
        )

    def translated(self, shift_angstrom: Array) -> "Spectrum":
        """Move the map by (x, y, z), which must lie along the group's free axes."""
        if not np.any(shift_angstrom):
            return self
        grid = _sphere(self.harmonics, self.harmonics.max_degree + 8)
        phase = TAU * (grid.directions() @ shift_angstrom)[..., None] * self.band.nodes
        ahead, opposite = grid.synthesise(self.values), grid.synthesise(self._inverted())
        return self.with_values(grid.analyse(ahead * np.cos(phase) + opposite * np.sin(phase)))

    def slopes(self) -> list[Array]:
        """Return the change in `values` per Å of a move along each of the group's free axes."""
        axes = self.harmonics.symmetry.free_axes
        if not len(axes):
            return []
        grid = _sphere(self.harmonics, self.harmonics.max_degree + 8)
        opposite = grid.synthesise(self._inverted()) * TAU * self.band.nodes
        return [grid.analyse(opposite * (grid.directions() @ axis)[..., None]) for axis in axes]

    def _inverted(self) -> Array:
        return self.values * (-1.0) ** np.arange(len(self.values))[:, None, None]


@attrs.frozen(eq=False)
class _Hemisphere:
    """Fourier samples on the upper half of every shell. A real map implies the other half."""

    band: Band
    harmonics: Harmonics
    grid: SphereGrid
    upper: Array
    weights: Array

    @classmethod
    def build(cls, band: Band, harmonics: Harmonics) -> "_Hemisphere":
        grid = _sphere(harmonics, int(TAU * band.limit * band.box_radius_angstrom) + 8)
        upper = grid.cosines > -1e-9
        weights = grid.ring_weights * np.where(grid.cosines > 1e-9, 2, 1)
        return cls(band, harmonics, grid, upper, weights[upper, None] / harmonics.symmetry.z_fold)

    def inside(self, volume: Volume) -> Array:
        return distances(*volume.axes_angstrom()) <= self.band.box_radius_angstrom

    def points(self, volume: Volume) -> list[Array]:
        fold = self.harmonics.symmetry.z_fold
        turns = [self.grid.directions(TAU * turn / fold)[:, self.upper] for turn in range(fold)]
        radii = (TAU * volume.voxel_size_angstrom * self.band.nodes).astype(np.float32)
        xyz = np.array(turns, np.float32).reshape(-1, 3)
        return [np.outer(xyz[:, axis], radii).ravel() for axis in (2, 1, 0)]

    def analyse(self, transform: Array) -> Array:
        shape = len(self.grid.azimuths), len(self.weights), self.band.size
        values = np.zeros((shape[0], len(self.upper), shape[2]), complex)
        values[:, self.upper] = transform.reshape(-1, *shape).sum(axis=0) * self.weights
        return np.where(self._odd, self.grid.adjoint(-values.imag), self.grid.adjoint(values.real))

    def adjoint(self, coefficients: Array) -> Array:
        even, odd = (self.grid.synthesise(coefficients * part) for part in (~self._odd, self._odd))
        values = ((even - 1j * odd)[:, self.upper] * self.weights).astype(np.complex64)
        return np.tile(values.ravel(), self.harmonics.symmetry.z_fold)

    @property
    def _odd(self) -> Array:
        return np.arange(self.harmonics.max_degree + 1)[:, None, None] % 2 == 1
