"""Weighing the regions that stand out, and making their masks."""

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.analysis.difference_map import Comparison
from oe_framework.analysis.masses import mass_within, weighing_error
from oe_framework.analysis.regions import Region
from oe_framework.analysis.shapes import is_belt, moved_pairs
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, distances, single, soft_edge
from oe_framework.maths.voxels import distance_angstrom, positions_angstrom
from oe_framework.model.mask import WIDEST

# In deviations of the blur, from a piece's half height: its mass has run out by the first, and the
# level around it is read between the two.
_FOOT, _SURROUNDINGS = 3.0, 5.0
# The homolog's own mass under a site is known to this share. In a small molecule with many copies
# that is most of it, and a site can pass in part for a change of its scale or size.
_BENEATH = 0.06
# Protein of this mass or more reaches the interior's density. One that is below this share of it
# is on only some of the copies.
_FILLS_A_WINDOW_KDA, _DILUTED = 6.0, 0.55
# A focused classification wants room around a piece, and an edge that does not ring.
_MASK_MARGIN_ANGSTROM, _MASK_EDGE_ANGSTROM = 6.0, 12.0


@attrs.frozen(kw_only=True, eq=False)
class Piece:
    """A site as it is measured on the working grid. `density` is the difference, in kDa/Å³."""

    region: Region
    density: Volume
    mass_kda: float
    mass_error_kda: float
    moved_with: int | None = None

    @property
    def is_belt(self) -> bool:
        return self.region.sign > 0 and is_belt(self.points_angstrom(), self.region.height)

    @property
    def is_diluted(self) -> bool:
        """Whether it is too faint for its size to be protein that every copy has."""
        filled_kda = self.mass_kda / self.region.height
        return (
            self.region.height < _DILUTED and filled_kda > _FILLS_A_WINDOW_KDA and not self.is_belt
        )

    def points_angstrom(self, copy: int | None = None) -> Array:
        """Return the (n, 3) voxels of one copy, numbered from 1, or of them all."""
        return positions_angstrom(self._inside(copy), self.density.voxel_size_angstrom)

    @cached_property
    def centres_angstrom(self) -> Array:
        """(copies, 3)."""
        return np.array([self._centre(copy + 1) for copy in range(self.region.copies)])

    def _centre(self, copy: int) -> Array:
        """Return the centre of mass. That of a ring or a hook is empty, so there take the peak."""
        points, weights = self.points_angstrom(copy), np.abs(self.density.data[self._inside(copy)])
        centre = np.average(points, axis=0, weights=weights)
        gap = np.linalg.norm(points - centre, axis=1).min()
        return centre if gap < self.density.voxel_size_angstrom else points[weights.argmax()]

    def mask(self, copy: int | None = None) -> Volume:
        """Return a soft mask around one copy, or around them all."""
        return mask_around(self._inside(copy), self.density.voxel_size_angstrom)

    def scaled(self, factor: float) -> "Piece":
        """Return it with this many times the mass."""
        error = self.mass_error_kda * factor
        return attrs.evolve(self, mass_kda=self.mass_kda * factor, mass_error_kda=error)

    def with_first(self, copy: int) -> "Piece":
        """Swap the numbers of a copy and the first."""
        numbers = np.arange(self.region.copies + 1, dtype=np.int16)
        numbers[[1, copy]] = copy, 1
        return attrs.evolve(
            self, region=attrs.evolve(self.region, labels=numbers[self.region.labels])
        )

    def _inside(self, copy: int | None) -> Array:
        return self.region.body if copy is None else self.region.labels == copy


def weigh(regions: Sequence[Region], comparison: Comparison) -> list[Piece]:
    """Return the regions with their masses, the strongest first."""
    density = comparison.mass_density
    regions = [_whole_if_belt(region, density) for region in regions]
    masses = _masses_kda(regions, comparison)
    pieces = [
        Piece(region=region, density=density, mass_kda=mass, mass_error_kda=error)
        for region, (mass, error) in zip(regions, masses, strict=True)
    ]
    pieces.sort(key=lambda piece: _power(piece.region, density), reverse=True)
    return pieces


def share_in(pieces: Sequence[Piece], difference: Volume) -> float:
    """Return how much of a difference's power lies under the masks of its pieces."""
    if not pieces:
        return 0.0
    bodies, power = np.any([each.region.body for each in pieces], axis=0), difference.data**2
    mask = mask_around(bodies, difference.voxel_size_angstrom)
    return float(np.sum(power * mask.data) / power.sum()) if power.any() else 1.0


def mask_around(inside: Array, voxel_angstrom: float) -> Volume:
    end = _MASK_MARGIN_ANGSTROM + _MASK_EDGE_ANGSTROM
    distance = distance_angstrom(inside, voxel_angstrom, end)
    return Volume(single(soft_edge(distance, _MASK_MARGIN_ANGSTROM, end)), voxel_angstrom)


def _power(region: Region, density: Volume) -> float:
    return float(np.sum(density.data[region.body] ** 2))


def _whole_if_belt(region: Region, density: Volume) -> Region:
    """A belt is one piece, however lumpy."""
    points = positions_angstrom(region.body, density.voxel_size_angstrom)
    if region.sign > 0 and is_belt(points, region.height):
        return attrs.evolve(region, labels=region.body.astype(np.int16))
    return region


def _masses_kda(regions: Sequence[Region], comparison: Comparison) -> list[tuple[float, float]]:
    """Weigh one copy of each region, with its foot. Where two feet meet, the nearer has it.

    Also return the error of each: how much the same weighing scatters where there is no site, and
    what the homolog beneath it may add.
    """
    if not regions:
        return []
    density, blur = comparison.mass_density.data, comparison.scale.blur_angstrom
    voxel, reach = comparison.difference.voxel_size_angstrom, _SURROUNDINGS * blur
    gaps = np.array([distance_angstrom(region.body, voxel, reach) for region in regions])
    nearest, clear = gaps.argmin(axis=0), gaps.min(axis=0) > _FOOT * blur
    axis = np.arange(len(density)) / len(density) - 0.5
    is_level = clear & (distances(axis, axis, axis) < WIDEST)  # The box's corners have their own.
    homolog = comparison.homolog.data.clip(0) * comparison.level
    residual = scipy.fft.rfftn(density * clear)
    places = clear & comparison.searched & (comparison.gaps_angstrom < _FOOT * blur)
    masses = []
    for index, region in enumerate(regions):
        around, foot = is_level & (gaps[index] < np.float32(reach)), ~clear & (nearest == index)
        whole = mass_within(region.sign * density, foot, around, voxel)
        # A neighbour of the other sign may cancel the foot, but never the body itself.
        body = region.sign * float(density[region.body].sum()) * voxel**3
        first = distance_angstrom(region.labels == 1, voxel, reach) <= gaps[index]
        error = weighing_error(residual, foot & first, around & first, places) * voxel**3
        beneath_kda = float(homolog[foot].sum()) * voxel**3 / region.copies
        masses.append((max(whole, body) / region.copies, math.hypot(error, _BENEATH * beneath_kda)))
    return masses


def with_moves(pieces: Sequence[Piece]) -> list[Piece]:
    """Pair the pieces that look like one part that has moved."""
    masses = [
        0.0 if each.is_belt else each.region.sign * each.region.copies * each.mass_kda
        for each in pieces
    ]
    pairs = moved_pairs([each.points_angstrom() for each in pieces], masses)
    return [
        attrs.evolve(each, moved_with=pairs[index] + 1 if index in pairs else None)
        for index, each in enumerate(pieces)
    ]
