"""Cutting the pieces of a difference into cells, which are what single images are asked about.

What touches need not go together. So a piece on a symmetry axis is cut into wedges, and any other
into two halves. The images then say which cuts to keep.
"""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.analysis.grouping import Block, BlockAmplitudes, with_merge
from oe_framework.analysis.pieces import Piece, mask_around
from oe_framework.analysis.stoichiometry import MOST_SITES
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Symmetry
from oe_framework.maths.voxels import nearest_set, positions_angstrom

_MOST_DENSITIES = 120  # Cells times the group's order. Each image has a square matrix of them.
_MOST_HALVED = 48  # No piece is halved once there would be more.
_LLOYD_STEPS = 5  # Of k-means, which cuts a piece where it is thinnest.
# Pieces that go together and are this close are one site: what links them may be too faint to see.
_ONE_SITE_ANGSTROM = 40.0


@attrs.frozen(kw_only=True, eq=False)
class Cells:
    """Density number `cell · order + member` is a cell after that member of the group.

    Attributes:
        pieces: for each cell, the piece that it was cut from.
        numbers: on the pieces' grid, each voxel's density, or −1 if it is in none.
        outline: true in every piece, also in those that were not cut.
        cuts: (density, others) for each piece that was cut in its first copy. The nearest is first.
    """

    symmetry: Symmetry
    pieces: Sequence[Piece]
    centres_angstrom: Array
    numbers: Array
    outline: Array
    cuts: Sequence[tuple[int, Sequence[int]]]

    @classmethod
    def of(cls, pieces: Sequence[Piece], symmetry: Symmetry) -> "Cells":
        """Cut the strongest pieces. A belt is in every particle, and is left alone."""
        group, order = symmetry.rotations, symmetry.order
        chosen = [piece for piece in pieces if not piece.is_belt]
        chosen = chosen[: min(MOST_SITES, max(_MOST_DENSITIES // order, 1))]
        spare = _MOST_HALVED // order - len(chosen)
        numbers = np.full(pieces[0].region.labels.shape, -1, np.int16)
        owners: list[Piece] = []
        centres, cuts = [], []
        for piece in chosen:
            is_halved, first = spare > 0 and piece.region.copies == order, len(owners) * order
            own, own_centres, stabiliser = _cut(piece, group, 1 + is_halved)
            numbers[piece.region.body] = first + own
            others = [*(first + stabiliser[1:]), *[first + order] * (len(own_centres) - 1)]
            cuts += [(first, others)] * bool(others)
            owners, spare = owners + [piece] * len(own_centres), spare - is_halved
            centres += list(own_centres)
        return cls(
            symmetry=symmetry,
            pieces=owners,
            centres_angstrom=np.array(centres),
            numbers=numbers,
            outline=np.any([piece.region.body for piece in pieces], axis=0),
            cuts=cuts,
        )

    @property
    def cell_of_density(self) -> Array:
        return np.repeat(np.arange(len(self.pieces)), self.symmetry.order)

    @property
    def _voxel_angstrom(self) -> float:
        return self.pieces[0].density.voxel_size_angstrom

    @cached_property
    def _territories(self) -> tuple[Array, Array]:
        """Each voxel's nearest density, and a soft mask around them all."""
        mask = mask_around(self.numbers >= 0, self._voxel_angstrom)
        return self.numbers[nearest_set(self.outline)], mask.data

    def mask(self, weights: Array, blur_angstrom: float) -> Volume:
        """Return a soft mask with one of (densities,) weights around each. Neighbours overlap by
        the blur, and weights of 1 add up to 1 there."""
        nearest, around = self._territories
        shares = Volume(single(np.append(weights, 0))[nearest], self._voxel_angstrom)
        return attrs.evolve(shares, data=around * shares.blurred(blur_angstrom).data)

    def sites(self, amplitudes: BlockAmplitudes) -> list[Block]:
        """Undo every cut that the images do not support. `amplitudes` has a block for each cell."""
        sites, order = list(amplitudes.blocks), self.symmetry.order
        for first, others in self.cuts:
            one, other = (amplitudes.blocks[each // order] for each in (first, others[0]))
            if not amplitudes.stands_apart(one, other, others[0] % order):
                for each in others:
                    sites = with_merge(sites, first, each, self.symmetry)
        return sites

    def joined(self, sites: Sequence[Block], components: Sequence[Block]) -> list[Block]:
        """Make one site of those that are alike, near and in one component, as a Fab's halves."""
        sites = list(sites)
        for index, other in enumerate(first_sites := tuple(sites)):
            for one in first_sites[:index]:
                home = next(block for block in components if block.holds(one))
                signs = {self._first_piece(each).region.sign for each in (one, other)}
                if not home.holds(other) or len(signs) > 1 or len(one.copies) != len(other.copies):
                    continue
                voxels = self._owners(home) == home.owners[one.density_of(0)]
                theirs = voxels & (self._owners(other) >= 0)
                ours = positions_angstrom(self._owners(one) == 0, self._voxel_angstrom)
                points = positions_angstrom(theirs, self._voxel_angstrom)
                gaps = scipy.spatial.KDTree(ours).query(points)[0]
                if gaps.min() < _ONE_SITE_ANGSTROM:
                    nearest = self.numbers[theirs][gaps.argmin()]
                    sites = with_merge(sites, one.density_of(0), nearest, self.symmetry)
                    break
        return sites

    def piece(self, site: Block) -> Piece:
        """Return a site's voxels, numbered by its copies, with the mean mass of one."""
        labels, first = (self._owners(site) + 1).astype(np.int16), self._first_piece(site)
        sources = dict.fromkeys(self.pieces[c] for c in self.cell_of_density[site.owners >= 0])
        total_kda, size = 0.0, np.abs(first.density.data)
        for piece in sources:
            share = size[piece.region.body & (labels > 0)].sum() / size[piece.region.body].sum()
            total_kda += float(piece.mass_kda * piece.region.copies * share)
        z_score = max(piece.region.z_score for piece in sources)
        region = attrs.evolve(first.region, labels=labels, z_score=z_score)
        mass_kda = total_kda / len(site.copies)
        # Errors add in squares, so a part of a piece is known less well for its mass.
        error = first.mass_error_kda * (mass_kda / first.mass_kda) ** 0.5
        return attrs.evolve(first, region=region, mass_kda=mass_kda, mass_error_kda=error)

    def _first_piece(self, block: Block) -> Piece:
        return self.pieces[self.cell_of_density[block.density_of(0)]]

    def _owners(self, block: Block) -> Array:
        """Return each voxel's copy of a block, or −1."""
        return np.append(block.owners, -1)[self.numbers]


def _cut(piece: Piece, group: Array, count: int) -> tuple[Array, Array, Array]:
    """Cut a piece into at most `count` cells and their symmetry images, by k-means.

    Return each voxel's `cell · order + member`; the cells' centres; and the members that keep the
    piece's first copy, from the one that moves the first cell least.
    """
    body = piece.region.body
    points, labels = piece.points_angstrom(), piece.region.labels[body]
    weights = np.abs(piece.density.data[body])
    own, own_weights = points[labels == 1], weights[labels == 1]
    moves = [np.linalg.norm(own @ rotation.T - own, axis=1) for rotation in group[1:]]
    off_axis = np.min(moves, axis=0) if piece.region.copies < len(group) else 1.0
    centres = own[[np.argmax(own_weights**2 * off_axis)]]
    copy_of = labels[np.linalg.norm(points[:, None] - group @ centres[0], axis=-1).argmin(axis=0)]
    if count == 2:
        middle = own.mean(axis=0)
        spreads, axes = np.linalg.eigh((own - middle).T @ (own - middle) / len(own))
        centres = middle + np.outer([1, -1], axes[:, -1]) * spreads[-1] ** 0.5
    # A voxel stays with a member that leads to its own copy of the piece.
    barrier = 1e9 * np.tile(labels[:, None] != copy_of, len(centres))
    for _ in range(_LLOYD_STEPS):
        images = (centres @ group.mT).swapaxes(0, 1).reshape(-1, 3)
        numbers = np.argmin(barrier + (images**2).sum(axis=1) - 2 * points @ images.T, axis=1)
        cells, members = np.divmod(numbers, len(group))
        if count > 1 and len(np.unique(numbers)) < len(images):
            return _cut(piece, group, 1)
        back = np.einsum("nji,nj->ni", group[members], points)
        centres = np.array([np.average(back, 0, weights * (cells == c)) for c in range(count)])
    keeping = np.flatnonzero(copy_of == copy_of[0])
    gaps = np.linalg.norm(group[keeping] @ centres[0] - centres[0], axis=1)
    return numbers, centres, np.r_[0, keeping[1:][np.argsort(gaps[1:])]].astype(int)
