"""The stage after the verdict: where the particles differ, by how much, and how many of them."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions import Offset
from oe_framework.basis import SphericalBessel
from oe_framework.data.homolog import Homolog
from oe_framework.data.model import Model
from oe_framework.data.sorting import Share, Sorted
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume, added
from oe_framework.maths.arrays import Array
from oe_framework.pipeline.estimating import FirstAnswer
from oe_framework.pipeline.judging import Judged
from oe_framework.pipeline.outcome import Outcome
from oe_framework.pipeline.plan import Plan
from oe_framework.runtime.parallel import once_each, side_by_side
from oe_framework.validation.answer import Answer
from oe_framework.validation.averages import Averages, averages
from oe_framework.validation.detection import (
    DetectionLimit,
    limit_of_moments,
    limit_of_poses,
    why_withheld,
)
from oe_framework.validation.evidence import with_conditions_of
from oe_framework.validation.masses import MassScale
from oe_framework.validation.residues import (
    CONTACT_ANGSTROM,
    Stretch,
    nearest_to_first_chain,
    stretches_near,
)
from oe_framework.validation.sites import Piece, Point, Site, find_pieces, share_in
from oe_framework.validation.verdict import Verdict

Occupancy = Callable[[Volume], Share | None]

_VOXEL_RADIUS = 0.62  # In voxels: that of the ball with a voxel's volume.


def find_sites(
    plan: Plan,
    homolog: Homolog,
    first: FirstAnswer,
    judged: Judged,
    occupancy: Occupancy | None = None,
    sample: Sorted | None = None,
) -> Outcome[Answer]:
    """`occupancy` gives the share of particles that differ under a mask on the working grid. With
    it, the maps must show the differing state at full strength. `sample` has the poses that
    the verdict rests on."""
    verdict, maps = judged.trust.verdict, judged.maps
    homolog = attrs.evolve(homolog, magnification=judged.magnification)
    if sample is None:
        band, radius = first.fitted.expansion.band, first.fitted.expansion.radius_angstrom
    else:
        band = judged.band
        radius = min(homolog.radius_angstrom + band.resolution_angstrom, band.box_radius_angstrom)
    withheld = why_withheld(band, radius, plan.symmetry.order, has_poses=sample is not None)
    bare = Answer(
        verdict=verdict,
        is_masked=plan.mask is not None,
        limit_withheld=withheld if verdict.is_believed else None,
    )

    scale_of = once_each(partial(MassScale.measure, homolog))

    def with_sites() -> Answer:
        if verdict is not Verdict.SUPPORTED:
            return bare
        return _with_sites(bare, plan, homolog, first, judged, occupancy, scale_of)

    def find_limit() -> DetectionLimit | None:
        if not verdict.is_believed or withheld:
            return None
        if sample is None:
            return _limit_of_moments(first, scale_of(first.maps.homolog))
        particles = first.problem.covariance.moments.count
        return _limit_of_poses(plan, radius, judged, sample, particles, scale_of(maps.homolog))

    def find_averages() -> Averages | None:
        whole = added(maps.homolog, maps.difference)
        return None if sample is None else averages(sample, maps.homolog, whole, plan.symmetry)

    views, answer, limit = side_by_side(find_averages, with_sites, find_limit)
    return Outcome(attrs.evolve(answer, limit=limit, averages=views))


def _limit_of_moments(first: FirstAnswer, scale: MassScale) -> DetectionLimit | None:
    fitted = with_conditions_of(first.fitted, first.estimate.autocorrelation)
    return limit_of_moments(fitted, first.evidence, scale)


def _limit_of_poses(
    plan: Plan, radius: float, judged: Judged, sample: Sorted, particles: int, scale: MassScale
) -> DetectionLimit | None:
    from oe_framework.poses.refining import MOST_IMAGES  # Other runs never load them.

    assert judged.trust.poses is not None
    most = 2 * MOST_IMAGES if len(sample.particles) >= particles else 0
    harmonics = SphericalBessel().expansion(judged.band, radius, plan.symmetry).harmonics
    spectrum = Spectrum.from_volume(judged.maps.homolog, judged.band, harmonics)
    return limit_of_poses(spectrum, radius, judged.trust.poses, sample.particles, scale, most)


def _with_sites(
    answer: Answer,
    plan: Plan,
    homolog: Homolog,
    first: FirstAnswer,
    judged: Judged,
    occupancy: Occupancy | None,
    scale_of: Callable[[Volume], MassScale],
) -> Answer:
    maps, move = judged.maps, np.zeros(3)
    if occupancy is None and not plan.leads_with_local_fit:
        # The paper's estimators show a piece at half strength, or in deep noise. So the sites are
        # those of the fit that the verdict rests on, which may have placed the homolog otherwise.
        maps, conditions = first.maps, first.estimate.autocorrelation.conditions
        move = judged.offset_angstrom - Offset.shift_angstrom(conditions, plan.symmetry)
    pieces = find_pieces(
        homolog=maps.homolog,
        difference=maps.difference,
        halves=maps.half_differences,
        confidence=maps.confidence,
        scale=scale_of(maps.homolog),
        symmetry=plan.symmetry,
    )

    def in_own_frame(points: Array) -> Array:
        return homolog.points_in_own_frame(points + move, judged.offset_angstrom)

    sites, masks, model = [], [], homolog.volume.model
    for piece in pieces:
        centres = np.array([piece.centre_angstrom(n + 1) for n in range(piece.region.copies)])
        chosen = 0 if model is None else nearest_to_first_chain(model, in_own_frame(centres))
        share = None if occupancy is None else occupancy(piece.mask())
        site = Site(
            kind="extra" if piece.region.sign > 0 else "missing",
            centre_angstrom=_point(centres[chosen] + move),
            centre_in_homolog_angstrom=_point(in_own_frame(centres[chosen])),
            copies=len(centres),
            mass_kda=piece.mass_kda,
            significance=piece.significance,
            occupancy=None if share is None else float(share.value),
            occupancy_interval=None if share is None else (float(share.low), float(share.high)),
            residues=_residues(model, piece, in_own_frame(piece.points_angstrom(chosen + 1))),
            fused=round(plan.symmetry.order / len(centres)),
            is_belt=piece.is_belt,
            moved_with=piece.moved_with,
        )
        sites.append(site)
        masks.append(piece.mask(chosen + 1).moved(move))
    return attrs.evolve(
        answer, sites=tuple(sites), masks=tuple(masks), listed_share=share_in(pieces)
    )


def _residues(model: Model | None, piece: Piece, points_angstrom: Array) -> tuple[Stretch, ...]:
    if model is None:
        return ()
    reach = _VOXEL_RADIUS * piece.density.voxel_size_angstrom
    reach += CONTACT_ANGSTROM if piece.region.sign > 0 else 0.0
    return tuple(stretches_near(model, points_angstrom, reach))


def _point(values: Array) -> Point:
    x, y, z = (np.round(values, 1) + 0.0).tolist()  # Not −0.
    return x, y, z
