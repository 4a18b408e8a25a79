"""A map's transform as spherical harmonics on shells: the paper's A_lm(k), before any basis.

We expand the Hartley transform Re F − Im F. Its coefficients are the Fourier transform's, less
the factor ±1 or ±i of each degree, so they are all real and give the same C_l.
"""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, distances, single
from oe_framework.maths.band import Band
from oe_framework.maths.harmonics import Harmonics
from oe_framework.maths.nufft import fourier_samples, sum_of_waves
from oe_framework.maths.shells import Hemisphere
from oe_framework.maths.translation import translated, translation_slopes


@attrs.frozen(eq=False)
class Spectrum:
    """`values` is (degrees, columns, nodes): A_lm at the band's nodes, padded with zeros."""

    values: Array
    band: Band
    harmonics: Harmonics

    @classmethod
    def from_volume(cls, volume: Volume, band: Band, harmonics: Harmonics) -> "Spectrum":
        """Transform the part of a map within the box's radius, averaged over the group."""
        shells = Hemisphere.build(band, harmonics)
        data = shells.grid_turns(volume.data * _within_box(volume, band))
        transform = fourier_samples(data, shells.points(volume.voxel_size_angstrom))
        return cls(shells.analyse(transform) * volume.voxel_size_angstrom**3, band, harmonics)

    def to_volume(self, box: int, voxel_size_angstrom: float) -> Volume:
        """Return the map, within the box's radius. This is the adjoint of `from_volume`."""
        shells = Hemisphere.build(self.band, self.harmonics)
        grid = Volume(np.empty((box,) * 3, np.float32), voxel_size_angstrom)
        strengths = shells.adjoint(single(self.values * (self.band.weights * self.band.nodes**2)))
        data = sum_of_waves(strengths, shells.points(voxel_size_angstrom), box)
        return Volume(
            shells.grid_turns(data.real * _within_box(grid, self.band)), voxel_size_angstrom
        )

    def with_values(self, values: Array) -> "Spectrum":
        return attrs.evolve(self, values=values)

    @cached_property
    def in_single(self) -> "Spectrum":
        """The same in float32, made once for every fit that shares it."""
        return self.with_values(single(self.values))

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
        moved = translated(self.values, self.harmonics, self.band.nodes, shift_angstrom)
        return self.with_values(moved)

    def slopes(self) -> list[Array]:
        """Return the change in `values` per Å of a move along each of the group's free axes."""
        if not self.harmonics.symmetry.is_cyclic:
            return []
        return translation_slopes(self.values, self.harmonics, self.band.nodes)


def radial_gain(before: Spectrum, after: Spectrum) -> Array:
    """Return (nodes,): the gain that gave one spectrum the other's power, which no move changes."""
    ours, theirs = ((each.values**2).sum(axis=(0, 1)) for each in (before, after))
    return np.sqrt(theirs / ours)


def in_band(spectrum: Spectrum, band: Band, harmonics: Harmonics) -> Spectrum:
    """Take a spectrum to another band and other degrees of its group. What it lacks there is 0."""
    old = spectrum.harmonics
    degrees = min(old.max_degree, harmonics.max_degree) + 1
    kept = spectrum.values[:degrees, : harmonics.filled.shape[1]]
    if not old.symmetry.is_cyclic:
        # Each set of harmonics chooses its own invariant ones, so go by way of the ordinary ones.
        orders = min(len(old.orders), len(harmonics.orders))
        change = harmonics.mixing[:degrees, :, :orders] @ old.mixing[:degrees, :, :orders].mT
        kept = change @ spectrum.values[:degrees]
    interpolation = spectrum.band.interpolation(band.nodes[band.nodes <= spectrum.band.limit])
    values = np.zeros((*harmonics.filled.shape, band.size))
    values[:degrees, : kept.shape[1], : len(interpolation)] = kept @ interpolation.T
    return Spectrum(values, band, harmonics)


def _within_box(volume: Volume, band: Band) -> Array:
    """Leave out too what lies on the near edge of an even box, which its far edge cannot match."""
    edge = ((len(volume.data) + 1) // 2 - 1e-3) * volume.voxel_size_angstrom
    return distances(*volume.axes_angstrom()) <= min(band.box_radius_angstrom, edge)
