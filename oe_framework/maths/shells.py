"""Fourier samples on spherical shells, and their harmonics."""

import math
from functools import lru_cache

import attrs
import numpy as np

from oe_framework.maths.arrays import TAU, Array
from oe_framework.maths.band import Band
from oe_framework.maths.harmonics import Harmonics, SphereGrid


@lru_cache(maxsize=6)
def _sphere_grid(harmonics: Harmonics, content_degree: int) -> SphereGrid:
    return SphereGrid.build(harmonics, harmonics.max_degree + content_degree, np.float32)


@attrs.frozen(eq=False)
class Hemisphere:
    """Fourier samples on the upper half of every shell. A real map implies the other half.

    Turns about z that take the voxel grid onto itself need no samples: `grid_turns` adds them.
    """

    band: Band
    harmonics: Harmonics
    grid: SphereGrid
    upper: Array
    weights: Array

    @classmethod
    def build(cls, band: Band, harmonics: Harmonics) -> "Hemisphere":
        degree = int(TAU * band.limit * band.box_radius_angstrom) + 8
        grid = _sphere_grid(harmonics, degree)
        upper = grid.cosines > -1e-9
        weights = grid.ring_weights * np.where(grid.cosines > 1e-9, 2, 1)
        return cls(band, harmonics, grid, upper, weights[upper, None] / harmonics.symmetry.z_fold)

    def points(self, voxel_size_angstrom: float) -> list[Array]:
        angles = np.arange(self._sampled_turns) * TAU / self.harmonics.symmetry.z_fold
        turns = [self.grid.directions(angle)[:, self.upper] for angle in angles]
        radii = (TAU * voxel_size_angstrom * self.band.nodes).astype(np.float32)
        xyz = np.array(turns, np.float32).reshape(-1, 3)
        return [np.outer(xyz[:, axis], radii).ravel() for axis in (2, 1, 0)]

    def analyse(self, transform: Array) -> Array:
        shape = len(self.grid.azimuths), len(self.weights), self.band.size
        upper = transform.reshape(-1, *shape).sum(axis=0)
        values, parts = np.zeros((shape[0], len(self.upper), shape[2])), []
        for part in (upper.real, -upper.imag):
            values[:, self.upper] = part * self.weights
            parts.append(self.grid.adjoint(values))
        return np.where(self._odd, parts[1], parts[0])

    def adjoint(self, coefficients: Array) -> Array:
        values = np.empty(
            (len(self.grid.azimuths), len(self.weights), self.band.size), np.complex64
        )
        values.real = self.grid.synthesise(coefficients * ~self._odd)[:, self.upper] * self.weights
        values.imag = self.grid.synthesise(coefficients * self._odd)[:, self.upper] * -self.weights
        turns = self._sampled_turns
        return values.ravel() if turns == 1 else np.tile(values.ravel(), turns)

    def grid_turns(self, cube: Array) -> Array:
        """Add up a (z, y, x) cube's copies under the group's half or quarter turns about z.

        The edge planes of an even box have no opposite ones, so they should be empty.
        """
        box = len(cube)
        opposite = (2 * (box // 2) - np.arange(box)) % box
        if self._grid_fold >= 2:
            cube = cube + cube.take(opposite, axis=1).take(opposite, axis=2)
        if self._grid_fold == 4:
            cube = cube + cube.take(opposite, axis=1).swapaxes(1, 2)
        return cube

    @property
    def _grid_fold(self) -> int:
        return math.gcd(self.harmonics.symmetry.z_fold, 4)

    @property
    def _sampled_turns(self) -> int:
        return self.harmonics.symmetry.z_fold // self._grid_fold

    @property
    def _odd(self) -> Array:
        return np.arange(self.harmonics.max_degree + 1)[:, None, None] % 2 == 1
