"""The places where the particles differ from the homolog: where, how large, and how sure."""

from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np

from oe_framework.analysis.masses import mass_interval
from oe_framework.analysis.pieces import Piece, with_moves
from oe_framework.analysis.residues import (
    CONTACT_ANGSTROM,
    Stretch,
    nearest_to_first_chain,
    stretches_near,
)
from oe_framework.analysis.stoichiometry import Count, Filling, Mixture, Tie
from oe_framework.data.homolog import Homolog
from oe_framework.data.model import Model
from oe_framework.data.sorting import Share
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.model.frame import Frame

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
        mass_interval_kda: its 95% interval. Runs of earlier releases have none.
        significance: its height, in deviations of the noise and the model's own error there.
        occupancy, occupancy_interval: the share of its copies that differ, and its 95% interval.
            They are None without poses, and for a part too small to see in single images.
        stoichiometry, stoichiometry_intervals: the same for the particles with 0, 1, … copies.
        filling: how the copies of one particle fill, if the data show it: "independently",
            "together", "cooperatively" (more often together than by chance) or "apart".
        ties: (tie, site's number): a copy "goes-with", "needs" or "excludes" its nearest of that.
        residues: those of an atomic model that an extra site touches or a missing one covers, as
            (chain, first, last), the most involved first.
        fused: how many of the symmetry's images of it are one piece. Over 1, it lies on an axis.
        is_belt: it is a wide, faint ring, as of detergent or lipid.
        moved_with, moved_angstrom: the number, from 1, of a site of the other kind and like mass
            beside it, and the distance between the two.
    """

    kind: Literal["extra", "missing"]
    centre_angstrom: Point
    centre_in_homolog_angstrom: Point
    copies: int
    mass_kda: float
    mass_interval_kda: tuple[float, float] | None = None
    significance: float
    occupancy: float | None = None
    occupancy_interval: tuple[float, float] | None = None
    residues: tuple[tuple[str, int, int], ...] = ()
    fused: int = 1
    is_belt: bool = False
    moved_with: int | None = None
    moved_angstrom: float | None = None
    stoichiometry: tuple[float, ...] | None = None
    stoichiometry_intervals: tuple[tuple[float, float], ...] | None = None
    filling: Filling | None = None
    ties: tuple[tuple[Tie, int], ...] = ()

    @property
    def varies(self) -> bool:
        """Whether some copies differ here, and others do not."""
        return self.occupancy is not None and self.occupancy < 1


@attrs.frozen(kw_only=True)
class State:
    """One pattern of the sites' copies, with all that differ from it only by a symmetry.

    Attributes:
        share, interval: of the particles, and its 95% interval.
        pattern: for each site, which of its copies differ. The first is the one
            at the site's centre.
    """

    share: float
    interval: tuple[float, float]
    pattern: tuple[tuple[bool, ...], ...]

    @property
    def copies(self) -> tuple[int, ...]:
        """How many copies of each site differ."""
        return tuple(map(sum, self.pattern))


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

    @classmethod
    def of(
        cls, homolog: Homolog, magnification: float, offset_angstrom: Array, order: int
    ) -> "Placing":
        """Place what was found in the run's own map."""
        return cls(
            frame=Frame.of(homolog, magnification),
            offset_angstrom=offset_angstrom,
            move_angstrom=np.zeros(3),
            model=homolog.volume.model,
            order=order,
        )

    def named(self, piece: Piece) -> Piece:
        """A site is given by its first copy. Make that the one beside the model's first chain."""
        if self.model is None:
            return piece
        nearest = nearest_to_first_chain(self.model, self._in_file(piece.centres_angstrom))
        return piece.with_first(1 + nearest)

    def mask(self, piece: Piece) -> Volume:
        return piece.mask(1).moved(self.move_angstrom)

    def sites(self, pieces: Sequence[Piece], mixture: Mixture) -> tuple[Site, ...]:
        """The `mixture` has the counts of the first pieces."""
        pieces = with_moves(pieces)
        shares = [count.occupancy for count in mixture.counts] + [None] * len(pieces)
        bare = [
            self._site(piece, pieces, share) for piece, share in zip(pieces, shares, strict=False)
        ]
        # A piece too faint to be on every copy, in which single images see one level, fooled them.
        return tuple(
            site if site.varies or not piece.is_diluted else plain
            for site, plain, piece in zip(with_counts(bare, mixture), bare, pieces, strict=True)
        )

    def _site(self, piece: Piece, pieces: Sequence[Piece], occupancy: Share | None) -> Site:
        centre, moved = piece.centres_angstrom[0], None
        if piece.moved_with is not None:
            gaps = pieces[piece.moved_with - 1].centres_angstrom - centre
            moved = round(float(np.linalg.norm(gaps, axis=1).min()), 1)
        return Site(
            kind="extra" if piece.region.sign > 0 else "missing",
            centre_angstrom=_point(centre + self.move_angstrom),
            centre_in_homolog_angstrom=_point(self._in_file(centre)),
            copies=piece.region.copies,
            mass_kda=piece.mass_kda,
            mass_interval_kda=mass_interval(
                piece.mass_kda, piece.mass_error_kda, piece.region.z_score, occupancy
            ),
            significance=piece.region.z_score,
            residues=self._residues(piece),
            fused=round(self.order / piece.region.copies),
            is_belt=piece.is_belt,
            moved_with=piece.moved_with,
            moved_angstrom=moved,
        )

    def _in_file(self, points_angstrom: Array) -> Array:
        return self.frame.points(points_angstrom + self.move_angstrom, self.offset_angstrom)

    def _residues(self, piece: Piece) -> tuple[Stretch, ...]:
        if self.model is None:
            return ()
        reach = _VOXEL_RADIUS * piece.density.voxel_size_angstrom
        reach += CONTACT_ANGSTROM if piece.region.sign > 0 else 0.0
        return tuple(stretches_near(self.model, self._in_file(piece.points_angstrom(1)), reach))


def states_of(mixture: Mixture, sites: Sequence[Site]) -> tuple[State, ...]:
    """A site that does not come and go is in every state, unless it is absent altogether."""

    def copies_in(pattern: Array, index: int) -> tuple[bool, ...]:
        if index in mixture.site_entries:
            return tuple(pattern[mixture.site_entries[index]].tolist())
        occupancy = sites[index].occupancy
        return (occupancy is None or occupancy > 0.5,) * sites[index].copies

    return tuple(
        State(
            share=share.value,
            interval=(share.low, share.high),
            pattern=tuple(copies_in(pattern, index) for index in range(len(sites))),
        )
        for share, pattern in mixture.states
    )


def with_counts(sites: Sequence[Site], mixture: Mixture) -> tuple[Site, ...]:
    """The `mixture` has the counts of the first sites."""
    counted = list(sites)
    for index, count in enumerate(mixture.counts):
        ties = tuple((tie, other + 1) for one, tie, other in mixture.ties if one == index)
        counted[index] = attrs.evolve(_with_count(sites[index], count), ties=ties)
    return tuple(counted)


def _with_count(site: Site, count: Count) -> Site:
    if count.occupancy is None:
        return site
    shares = count.stoichiometry or ()
    return attrs.evolve(
        site,
        occupancy=count.occupancy.value,
        occupancy_interval=(count.occupancy.low, count.occupancy.high),
        stoichiometry=tuple(each.value for each in shares) or None,
        stoichiometry_intervals=tuple((each.low, each.high) for each in shares) or None,
        filling=count.filling,
    )


def _point(values: Array) -> Point:
    x, y, z = (np.round(values, 1) + 0.0).tolist()  # Not −0.
    return x, y, z
