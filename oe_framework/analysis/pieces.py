"""Weighing the regions that stand out, and making their masks."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.analysis.difference_map import Comparison
from oe_framework.analysis.masses import mass_within
from oe_framework.analysis.regions import Region
from oe_framework.analysis.shapes import is_belt, moved_pairs
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single, soft_edge
from oe_framework.maths.voxels import distance_angstrom, nearest_set, positions_angstrom

# In deviations of the blur, from a piece's half height: its mass has run out by the first, and the
# level around it is read between the two.
_FOOT, _SURROUNDINGS = 3.0, 5.0
# Protein of this mass or more reaches the interior's density. One that is below this share of it
# is on only some of the copies.
_FILLS_A_WINDOW_KDA, _DILUTED = 6.0, 0.55
# Pieces that go together and are this close are one part: what links them may be too faint to see.
_ONE_PART_ANGSTROM = 40.0
_LLOYD_STEPS = 5  # Of k-means, to cut a piece where it is thinnest.
# A focused classification wants room around a piece, and an edge that does not ring.
_MASK_MARGIN_ANGSTROM, _MASK_EDGE_ANGSTROM = 6.0, 12.0


@attrs.frozen(kw_only=True, eq=False)
class Piece:
    """A site as it is measured on the working grid. `density` is the difference, in kDa/Å³."""

    region: Region
    density: Volume
    mass_kda: float
    moved_with: int | None = None

    @property
    def is_belt(self) -> bool:
        return is_belt(self.points_angstrom(), self.region.height)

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
        return _mask_around(self._inside(copy), self.density.voxel_size_angstrom)

    def _inside(self, copy: int | None) -> Array:
        return self.region.body if copy is None else self.region.labels == copy


def weigh(regions: Sequence[Region], comparison: Comparison) -> list[Piece]:
    """Return the regions with their masses, the strongest first."""
    density = attrs.evolve(
        comparison.difference, data=comparison.difference.data * comparison.level
    )
    regions = [_whole_if_belt(region, density) for region in regions]
    masses = _masses_kda(regions, density, comparison.scale.blur_angstrom)
    pieces = [
        Piece(region=region, density=density, mass_kda=mass)
        for region, mass in zip(regions, masses, strict=True)
    ]
    pieces.sort(key=lambda piece: _power(piece.region, density), reverse=True)
    return with_moves(pieces)


def joined(one: Piece, other: Piece) -> Piece | None:
    """Make one piece of two that are alike and near. Otherwise return None."""
    ours, theirs = one.region, other.region
    if (
        (ours.sign, ours.copies) != (theirs.sign, theirs.copies)
        or one.moved_with
        or other.moved_with
    ):
        return None
    points, owners = one.points_angstrom(), ours.labels[ours.body]
    tree, labels, partners = scipy.spatial.KDTree(points), ours.labels.copy(), set()
    for copy in range(1, theirs.copies + 1):
        gaps, rows = tree.query(other.points_angstrom(copy))
        if gaps.min() < _ONE_PART_ANGSTROM:
            labels[theirs.labels == copy] = partner = owners[rows[gaps.argmin()]]
            partners.add(partner)
    if len(partners) < ours.copies:
        return None
    region = attrs.evolve(ours, labels=labels, z_score=max(ours.z_score, theirs.z_score))
    return attrs.evolve(one, region=region, mass_kda=one.mass_kda + other.mass_kda)


def unfused(piece: Piece, group: Array) -> Piece:
    """Cut a piece that lies on an axis into a wedge for each member of the (order, 3, 3) group."""
    points, weights = piece.points_angstrom(), np.abs(piece.density.data[piece.region.body])
    off_axis = np.min([np.linalg.norm(points @ turn.T - points, axis=1) for turn in group[1:]], 0)
    centre = points[np.argmax(weights**2 * off_axis)]
    for _ in range(_LLOYD_STEPS):
        owners = scipy.spatial.KDTree(group @ centre).query(points)[1]
        turned_back = np.einsum("nji,nj->ni", group[owners], points)
        centre = np.average(turned_back, axis=0, weights=weights)
    labels = np.zeros_like(piece.region.labels)
    labels[piece.region.body] = np.unique(owners, return_inverse=True)[1] + 1
    mass_kda = piece.mass_kda * piece.region.copies / labels.max()
    return attrs.evolve(piece, region=attrs.evolve(piece.region, labels=labels), mass_kda=mass_kda)


def halved(piece: Piece, copies: Array) -> tuple[Piece, Piece] | None:
    """Cut each copy in two across its length. `copies` are the rotations from the first to each."""
    body, centres = piece.region.body, piece.centres_angstrom
    points, weights = piece.points_angstrom(), np.abs(piece.density.data[body])
    turns = scipy.spatial.KDTree(copies @ centres[0]).query(centres)[1]
    points = np.einsum("nji,nj->ni", copies[turns[piece.region.labels[body] - 1]], points)
    points -= np.average(points, axis=0, weights=weights)
    is_far = points @ np.linalg.eigh(points.T * weights @ points)[1][:, -1] > 0
    for _ in range(_LLOYD_STEPS):
        if is_far.all() or not is_far.any():
            return None
        near, far = (
            np.average(points[at], axis=0, weights=weights[at]) for at in (~is_far, is_far)
        )
        is_far = (points - (near + far) / 2) @ (far - near) > 0

    def half(at: Array) -> Piece:
        labels = np.zeros_like(piece.region.labels)
        labels[body] = piece.region.labels[body] * at
        mass_kda = piece.mass_kda * float(weights[at].sum() / weights.sum())
        return attrs.evolve(
            piece, region=attrs.evolve(piece.region, labels=labels), mass_kda=mass_kda
        )

    one, other = half(is_far), half(~is_far)
    is_whole = all(len(np.unique(each.region.labels)) == len(centres) + 1 for each in (one, other))
    return (one, other) if is_whole else None


def shared_out(pieces: Sequence[Piece]) -> Iterator[tuple[Array, Volume]]:
    """Yield each piece's soft mask where no other is nearer, with each voxel's nearest copy."""
    nearest = nearest_set(np.any([piece.region.body for piece in pieces], axis=0))
    for piece in pieces:
        labels, mask = piece.region.labels[nearest], piece.mask()
        yield labels, attrs.evolve(mask, data=mask.data * (labels > 0))


def one_copy(mask: Volume, labels: Array, copy: int, blur_angstrom: float) -> Volume:
    """Return one copy's share of a mask from `shared_out`. Neighbours overlap by the blur."""
    deviation = blur_angstrom / mask.voxel_size_angstrom
    own, every = (
        scipy.ndimage.gaussian_filter(single(at), deviation) for at in (labels == copy, labels > 0)
    )
    return attrs.evolve(mask, data=mask.data * own / every.clip(1e-6))


def share_in(pieces: Sequence[Piece], difference: Volume) -> float:
    """Return how much of a difference's power lies under the masks of its pieces."""
    if not pieces:
        return 0.0
    bodies, power = np.any([each.region.body for each in pieces], axis=0), difference.data**2
    mask = _mask_around(bodies, difference.voxel_size_angstrom)
    return float(np.sum(power * mask.data) / power.sum()) if power.any() else 1.0


def _mask_around(inside: Array, voxel_angstrom: float) -> Volume:
    end = _MASK_MARGIN_ANGSTROM + _MASK_EDGE_ANGSTROM
    distance = distance_angstrom(inside, voxel_angstrom, end)
    return Volume(single(soft_edge(distance, _MASK_MARGIN_ANGSTROM, end)), voxel_angstrom)


def _power(region: Region, density: Volume) -> float:
    return float(np.sum(density.data[region.body] ** 2))


def _whole_if_belt(region: Region, density: Volume) -> Region:
    """A belt is one piece, however lumpy."""
    points = positions_angstrom(region.body, density.voxel_size_angstrom)
    if is_belt(points, region.height):
        return attrs.evolve(region, labels=region.body.astype(np.int16))
    return region


def _masses_kda(regions: Sequence[Region], density: Volume, blur_angstrom: float) -> list[float]:
    """Weigh one copy of each region, with its foot. Where two feet meet, the nearer has it."""
    if not regions:
        return []
    voxel, reach = density.voxel_size_angstrom, _SURROUNDINGS * blur_angstrom
    distances = np.array([distance_angstrom(region.body, voxel, reach) for region in regions])
    nearest, clear = distances.argmin(axis=0), distances.min(axis=0) > _FOOT * blur_angstrom
    masses = []
    for index, region in enumerate(regions):
        around = clear & (distances[index] < np.float32(reach))
        whole = mass_within(region.sign * density.data, ~clear & (nearest == index), around, voxel)
        # A neighbour of the other sign may cancel the foot, but never the body itself.
        body = region.sign * float(density.data[region.body].sum()) * voxel**3
        masses.append(max(whole, body) / region.copies)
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
