"""After the verdict: where the particles differ, by how much, and how many of them."""

import math
from typing import TYPE_CHECKING

import attrs

from oe_framework.analysis.averages import Averages, averages
from oe_framework.analysis.decision import Decision, Search
from oe_framework.analysis.detection import (
    DetectionLimit,
    borne_out,
    detection_limit,
    why_withheld,
)
from oe_framework.analysis.moments_tests import as_ended
from oe_framework.analysis.pieces import share_in, weigh
from oe_framework.analysis.sites import Placing, states_of
from oe_framework.analysis.stoichiometry import Mixture
from oe_framework.data.homolog import Homolog
from oe_framework.model.frame import Frame
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.report.answer import Answer
from oe_framework.runtime.parallel import side_by_side
from oe_framework.workflows.estimation import MomentsFit
from oe_framework.workflows.plan import Plan

if TYPE_CHECKING:
    from oe_framework.workflows.posing import Posed

_SURELY_ONE_SIDED = 1.0  # In log-likelihood, for each image.


def find_sites(
    plan: Plan,
    homolog: Homolog,
    decision: Decision,
    found: Reconstruction,
    fit: MomentsFit,
    posed: "Posed | None",
) -> tuple[Answer, Reconstruction]:
    """Describe the regions that the decision rests on, and what it could have missed.

    Also return the map, which then has every site that was counted at full strength.
    """
    posed = posed if posed and posed.reconstruction else None
    search = decision.search if decision.verdict.is_believed else None
    # The paper's estimators show a piece at half strength, or in deep noise. So the sites are
    # those of the map that the verdict rests on, which may have placed the homolog otherwise.
    searched = found if posed else fit.found.reconstruction
    limit = searched.band.limit
    shells = homolog.radius_angstrom * limit + 1 if posed else searched.radius_angstrom * limit
    withheld = why_withheld(shells, plan.symmetry.order, has_poses=posed is not None)
    bare = Answer(
        verdict=decision.verdict,
        is_confirmed=decision.is_confirmed,
        other_share=None if posed is None else 1 - posed.evidence.kept,
        is_masked=plan.mask is not None,
        limit_withheld=withheld if search else None,
    )
    placing = Placing(
        frame=Frame.of(homolog, found.magnification),
        offset_angstrom=found.offset_angstrom,
        move_angstrom=found.offset_angstrom - searched.offset_angstrom,
        model=homolog.volume.model,
        order=plan.symmetry.order,
    )

    def with_sites() -> tuple[Answer, Reconstruction]:
        if search is None or not search.regions:
            return bare, found
        if posed is None:
            pieces, mixture, whole = (
                weigh(search.regions, search.rest.comparison),
                Mixture([]),
                found,
            )
        else:
            from oe_framework.workflows.mixture import count_parts

            pieces, mixture, whole = count_parts(plan, homolog, posed, placing)
        sites = placing.sites(pieces, mixture)
        answer = attrs.evolve(
            bare,
            sites=sites,
            masks=tuple(map(placing.mask, pieces)),
            states=states_of(mixture, sites),
            listed_share=share_in(pieces, (whole if posed else searched).structure.difference),
        )
        return answer, whole

    def find_averages() -> Averages | None:
        if posed is None:
            return None
        structure = found.structure
        return averages(posed.sample(), structure.homolog, structure.whole, plan.symmetry)

    smallest = None if search is None or withheld else _limit(search, fit, posed)
    views, (answer, found) = side_by_side(find_averages, with_sites)
    # Copies that fill by chance make single images one-sided too.
    is_explained = any(s.varies and s.filling not in ("together", "apart") for s in answer.sites)
    if (
        posed
        and answer.sites
        and not is_explained
        and posed.evidence.one_sidedness > _SURELY_ONE_SIDED
    ):
        plan.log.warn(
            f"the difference seems to lack {plan.symmetry} symmetry: single images have it on one "
            "side more than on the others, and the map shows the average. Run again with "
            "--symmetry C1"
        )
    return attrs.evolve(answer, limit=smallest, averages=views), found


def _limit(search: Search, fit: MomentsFit, posed: "Posed | None") -> DetectionLimit | None:
    if posed is not None:
        return detection_limit(search.rest, posed.evidence.images, posed.largest_sample)
    fitted, _ = as_ended(fit.fitted, fit.found.estimate.autocorrelation)
    test = borne_out(search.rest.comparison, fitted, fit.evidence)
    return detection_limit(search.rest, fitted.covariance.moments.count, math.inf, [test])
