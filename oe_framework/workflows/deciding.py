"""Putting what the moments and the poses have shown to the decision, and the map that it allows."""

from typing import TYPE_CHECKING

import attrs

from oe_framework.analysis.decision import Decision, Rule, Search, decide
from oe_framework.analysis.difference_map import FROM_MOMENTS, Comparison
from oe_framework.analysis.masses import MassScale
from oe_framework.analysis.presence import Picks, in_images, in_moments, likeliest_cause, why_blind
from oe_framework.analysis.regions import find_regions
from oe_framework.analysis.scan import Scan
from oe_framework.analysis.verdict import Verdict
from oe_framework.covariance import Moments
from oe_framework.covariance.extent import picks_snr
from oe_framework.data.homolog import Homolog
from oe_framework.maths.arrays import distances
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.workflows.estimation import LARGE_DIFFERENCE, NOTABLE_SCALE, MomentsFit
from oe_framework.workflows.plan import MANY_MORE, Plan
from oe_framework.workflows.support import Extent

if TYPE_CHECKING:
    from oe_framework.workflows.posing import Posed

_OUTLINE_ANGSTROM = 20.0  # Most of what aligns an image is coarser than this.


def decision_of(
    plan: Plan,
    moments: Moments,
    homolog: Homolog,
    extent: Extent,
    fit: MomentsFit,
    posed: "Posed | None",
) -> Decision:
    """The poses' map is searched if they gave one, and else the moments'."""
    picks = Picks(
        snr=picks_snr(moments, _OUTLINE_ANGSTROM),
        seen_radius_angstrom=extent.seen_radius_angstrom,
        box_radius_angstrom=moments.band.box_radius_angstrom,
    )
    poses, search = (None, None) if posed is None else (posed.evidence, posed.search)
    presences = [] if poses is None else [in_images(poses, picks, homolog.radius_angstrom)]
    from_moments = in_moments(fit.evidence, picks.snr, is_dense=extent.is_dense)
    # A likeness in the moments counts only where single images have had no chance to prove it.
    had_chance = poses and (poses.is_alignable or moments.count <= MANY_MORE * poses.images)
    # Stain changes the outline too, so the moments cannot rule a homolog out either.
    is_outline = poses and poses.is_alignable and not poses.has_detail
    if not (is_outline or (had_chance and from_moments.is_there)):
        presences.append(from_moments)
    decision = decide(
        presences,
        lambda: search or _search_moments(plan, homolog, fit),
        None if posed is None else posed.other_fold,
    )
    if decision.rule is not Rule.HOMOLOG_ABSENT:
        return decision
    cause = likeliest_cause(fit.evidence, picks, homolog.radius_angstrom)
    return attrs.evolve(decision, reason=f"{decision.reason} {cause}")


def allowed_map(
    plan: Plan, decision: Decision, fit: MomentsFit, leading: Reconstruction, posed: "Posed | None"
) -> Reconstruction:
    """Return the run's map: the poses' or the first estimator's, less a difference that is none.

    An estimator that does not go on with poses is there to be compared, and keeps its difference
    unless the particles show nothing at all.
    """
    finished = None if posed is None else posed.reconstruction
    found, verdict = finished or leading, decision.verdict
    is_answer = (
        finished or plan.estimator[0] is plan.starter or not fit.evidence.homolog_fit.has_signal
    )
    if is_answer and verdict in (Verdict.NO_DIFFERENCE, Verdict.TOO_LITTLE_DATA):
        found = found.without_difference()

    pixel_angstrom, excess = (
        fit.fitted.covariance.moments.pixel_size_angstrom,
        found.magnification - 1,
    )
    if verdict.is_believed and abs(excess) > NOTABLE_SCALE:
        is_doubtful = posed and finished and abs(excess) < posed.size_doubt
        plan.log.warn(
            f"the particles look {abs(excess):.1%} {'larger' if excess > 0 else 'smaller'} than "
            f"the homolog, which was scaled to match. If its size is right, their pixel size is "
            f"{pixel_angstrom / found.magnification:.4g} Å, not {pixel_angstrom:g} Å"
            + (
                ". But their difference from it can pass for such a change of size"
                if is_doubtful
                else ""
            )
        )
    is_large = found.relative_difference > LARGE_DIFFERENCE
    if verdict is Verdict.SUPPORTED and is_large and not finished:
        plan.log.warn(
            f"the difference is {found.relative_difference:.0%} of the homolog. With one this "
            "large, other shapes or another molecule may fit the moments as well. Poses would tell"
        )
    return found


def _search_moments(plan: Plan, homolog: Homolog, fit: MomentsFit) -> Search:
    found = fit.found.reconstruction
    known = found.structure.homolog
    comparison = Comparison.of(
        (known, found.structure.difference, *found.half_differences),
        distances(*known.axes_angstrom()) <= found.radius_angstrom,
        MassScale.measure(attrs.evolve(homolog, magnification=fit.magnification), known),
        plan.symmetry,
        FROM_MOMENTS,
    )
    if fit.evidence.passes_cross_validation:
        regions, rest = find_regions(comparison)
    else:
        regions, rest = [], Scan(comparison, 0 * comparison.difference.data)
    return Search(regions, rest, why_blind(fit.evidence.homolog_fit))
