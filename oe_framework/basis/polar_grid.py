"""Real space on concentric spheres, where a map's harmonics are a few matrix products away."""

import math
from functools import lru_cache

import attrs
import numpy as np

from oe_framework.basis.base import Expansion
from oe_framework.maths.arrays import TAU, Array, single, soft_edge
from oe_framework.maths.band import Band
from oe_framework.maths.bessel import scaled_modified_bessels, spherical_bessels
from oe_framework.maths.harmonics import Harmonics, SphereGrid

_RADII_PER_RESOLUTION = 2.4  # The sampling theorem asks for 2.
_SMOOTH_EDGE = 0.6  # Of the band limit.


@attrs.frozen(eq=False)
class PolarGrid:
    """Densities are (azimuths, rings, radii) float32 arrays, over one turn of the z rotation.

    Attributes:
        volumes: (rings, radii) the volume in Å³ that each point stands for, with its copies.
        hankel: (degrees, radii, nodes) takes a density's harmonics to `Spectrum.values`.
    """

    band: Band
    sphere: SphereGrid
    radii_angstrom: Array
    volumes: Array
    hankel: Array

    @classmethod
    @lru_cache(maxsize=3)  # The shell, the fit and the detection limit all ask for the same.
    def build(cls, band: Band, harmonics: Harmonics, radius_angstrom: float) -> "PolarGrid":
        count = math.ceil(_RADII_PER_RESOLUTION * radius_angstrom * band.limit)
        radii = (np.arange(count) + 0.5) * radius_angstrom / count
        shells = radii**2 * radius_angstrom / count
        sphere = SphereGrid.build(harmonics, 2 * harmonics.max_degree, np.float32)
        degrees = np.arange(harmonics.max_degree + 1)[:, None, None]
        waves = spherical_bessels(harmonics.max_degree, TAU * np.outer(radii, band.nodes))
        hankel = 4 * np.pi * (-1.0) ** (degrees // 2) * shells[:, None] * waves
        hankel[np.abs(hankel) < 1e-9] = 0
        return cls(band, sphere, radii, single(np.outer(sphere.ring_weights, shells)), hankel)

    @classmethod
    def of(cls, expansion: Expansion) -> "PolarGrid":
        return cls.build(expansion.band, expansion.harmonics, expansion.radius_angstrom)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.sphere.azimuths), *self.volumes.shape

    def positions_angstrom(self) -> Array:
        """Return every point's (x, y, z), as (azimuths, rings, radii, 3)."""
        return self.sphere.directions()[:, :, None] * self.radii_angstrom[:, None]

    def transform(self, density: Array) -> Array:
        """Return the density's `Spectrum.values`."""
        return self.sphere.analyse(density) @ self.hankel

    def density(self, values: Array) -> Array:
        """Return the band-limited density that has these `Spectrum.values`."""
        shells = self.volumes[0] / self.sphere.ring_weights[0]
        weighted = values * self.band.weights * self.band.nodes**2
        return self.sphere.synthesise(single(weighted @ self.hankel.mT / shells))

    def smooth_density(self, values: Array) -> Array:
        """Return the density without the ringing of a sharp band edge."""
        limit = self.band.limit
        return self.density(values * soft_edge(self.band.nodes, _SMOOTH_EDGE * limit, limit))

    def interior_level(self, density: Array) -> float:
        """Return the density inside a molecule, √(∫ρ⁴/∫ρ²), which ignores the solvent."""
        peak = float(np.abs(density).max())
        squares = (density / peak) ** 2
        return peak * (self.integral(squares**2) / self.integral(squares)) ** 0.5

    def blur_kernel(self, width_angstrom: float) -> Array:
        """Return the (degrees, radii, radii) form of a Gaussian blur with this deviation."""
        r = self.radii_angstrom / width_angstrom
        kernel = np.sqrt(2 / np.pi) * scaled_modified_bessels(len(self.hankel) - 1, np.outer(r, r))
        kernel *= np.exp(-((r[:, None] - r) ** 2) / 2) * r[:, None] ** 2 * (r[1] - r[0])
        return single(np.where(kernel > 1e-9, kernel, 0))

    def blur(self, density: Array, kernel: Array) -> Array:
        return self.sphere.synthesise(self.sphere.analyse(density) @ kernel)

    def integral(self, density: Array) -> float:
        return float(np.sum(density * self.volumes))
