"""The places where the particles differ from the homolog: where, how large, and how sure."""

from typing import Literal

import attrs
import numpy as np

from oe_framework.data.model import Model
from oe_framework.data.sorting import Share
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.model.frame import Frame
from oe_framework.sites.pieces import Piece
from oe_framework.sites.residues import (
    CONTACT_ANGSTROM,
    Stretch,
    nearest_to_first_chain,
    stretches_near,
)

_VOXEL_RADIUS = 0.62  # In voxels: that of the ball with a voxel's volume.

Point = tuple[float, float, float]


@attrs.frozen(kw_only=True)
class Site:
    """One difference from the homolog, with its symmetry copies.

    Attributes:
        centre_angstrom: (x, y, z) of one copy, from the centre voxel of the map.
        centre_in_homolog_angstrom: the same point, in the frame of the homolog's own file.
        mass_kda: of one copy, as protein, in a particle that has it. Where the occupancy is
            unknown, it is the mean over all particles.
        significance: its height, in deviations of the noise and the model's own error there.
        occupancy, occupancy_interval: the share of particles that differ here, and its 95%
            interval. Only poses can tell, so they may be None.
        residues: those of an atomic model that an extra site touches or a missing one covers, as
            (chain, first, last), the most involved first.
        fused: how many of the symmetry's images of it are one piece. Over 1, it lies on an axis.
        is_belt: it is a wide, faint ring, as of detergent or lipid.
        moved_with: the number, from 1, of a site of the other kind and like mass beside it.
    """

    kind: Literal["extra", "missing"]
    centre_angstrom: Point
    centre_in_homolog_angstrom: Point
    copies: int
    mass_kda: float
    significance: float
    occupancy: float | None = None
    occupancy_interval: tuple[float, float] | None = None
    residues: tuple[tuple[str, int, int], ...] = ()
    fused: int = 1
    is_belt: bool = False
    moved_with: int | None = None


@attrs.frozen(kw_only=True, eq=False)
class Placing:
    """Puts pieces in the run's map, and in the homolog's file with its atomic `model`.

    Attributes:
        offset_angstrom: where the homolog's centre lies in the run's map.
        move_angstrom: takes the map that was searched to the run's.
        order: that of the symmetry.
    """

    frame: Frame
    offset_angstrom: Array
    move_angstrom: Array
    model: Model | None
    order: int

    def site(self, piece: Piece, share: Share | None) -> tuple[Site, Volume]:
        """Return the site, and a mask around the copy that it names."""
        centres = np.array([piece.centre_angstrom(n + 1) for n in range(piece.region.copies)])
        in_file = self._in_file(centres)
        chosen = 0 if self.model is None else nearest_to_first_chain(self.model, in_file)
        if share is not None and share.value == 1 and piece.is_diluted:
            share = None  # Its copies come and go singly, which two states cannot count.
        site = Site(
            kind="extra" if piece.region.sign > 0 else "missing",
            centre_angstrom=_point(centres[chosen] + self.move_angstrom),
            centre_in_homolog_angstrom=_point(in_file[chosen]),
            copies=len(centres),
            mass_kda=piece.mass_kda,
            significance=piece.region.z_score,
            occupancy=None if share is None else float(share.value),
            occupancy_interval=None if share is None else (float(share.low), float(share.high)),
            residues=self._residues(piece, chosen + 1),
            fused=round(self.order / len(centres)),
            is_belt=piece.is_belt,
            moved_with=piece.moved_with,
        )
        return site, piece.mask(chosen + 1).moved(self.move_angstrom)

    def _in_file(self, points_angstrom: Array) -> Array:
        return self.frame.points(points_angstrom + self.move_angstrom, self.offset_angstrom)

    def _residues(self, piece: Piece, copy: int) -> tuple[Stretch, ...]:
        if self.model is None:
            return ()
        reach = _VOXEL_RADIUS * piece.density.voxel_size_angstrom
        reach += CONTACT_ANGSTROM if piece.region.sign > 0 else 0.0
        return tuple(stretches_near(self.model, self._in_file(piece.points_angstrom(copy)), reach))


def _point(values: Array) -> Point:
    x, y, z = (np.round(values, 1) + 0.0).tolist()  # Not −0.
    return x, y, z
