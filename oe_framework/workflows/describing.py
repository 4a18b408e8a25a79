"""After the verdict: where the particles differ, by how much, and how many of them."""

import math
from typing import TYPE_CHECKING

import attrs

from oe_framework.analysis.averages import Averages, averages
from oe_framework.analysis.decision import Decision, Search
from oe_framework.analysis.detection import (
    DetectionLimit,
    cross_validation_test,
    detection_limit,
    why_withheld,
)
from oe_framework.analysis.moments_tests import as_ended
from oe_framework.analysis.pieces import share_in, weigh
from oe_framework.analysis.sites import Placing, states_of
from oe_framework.analysis.stoichiometry import Mixture
from oe_framework.data.homolog import Homolog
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
) -> Answer:
    """Describe the regions that the decision rests on, and what it could have missed."""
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
        differs_all_over=search is not None and search.fits_poorly,
        is_masked=plan.mask is not None,
        limit_withheld=withheld if search else None,
    )
    placing = Placing.of(homolog, found.magnification, found.offset_angstrom, plan.symmetry.order)
    placing = attrs.evolve(placing, move_angstrom=found.offset_angstrom - searched.offset_angstrom)

    def with_sites() -> Answer:
        if search is None or not search.regions:
            return bare
        counted = None if posed is None else posed.counted
        if counted is None:
            pieces = [placing.named(each) for each in weigh(search.regions, search.rest.comparison)]
        else:
            pieces = list(counted.pieces)
        mixture = Mixture() if counted is None else counted.mixture
        sites = placing.sites(pieces, mixture)
        answer = attrs.evolve(
            bare,
            sites=sites,
            masks=tuple(map(placing.mask, pieces)),
            states=states_of(mixture, sites),
            listed_share=share_in(pieces, searched.structure.difference),
        )
        if posed is None or posed.state is None or counted is None:
            return answer
        patterns = [pattern for _, pattern in mixture.states]
        densities, maps = posed.final.delivery.site_maps(posed.state, counted.sites[0], patterns)
        return attrs.evolve(answer, densities=densities, state_maps=maps)

    def find_averages() -> Averages | None:
        if posed is None or posed.state is None:
            return None
        from oe_framework.refinement.sorter import sample_of

        sample = sample_of(posed.state, posed.final.rounds.task.particles)
        return averages(sample, found.structure.homolog, found.structure.whole, plan.symmetry)

    def find_limit() -> DetectionLimit | None:
        return None if search is None or withheld else _limit(search, fit, posed)

    views, smallest, answer = side_by_side(find_averages, find_limit, with_sites)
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
    return attrs.evolve(answer, limit=smallest, averages=views)


def _limit(search: Search, fit: MomentsFit, posed: "Posed | None") -> DetectionLimit | None:
    if posed is not None:
        return detection_limit(search.rest, posed.evidence.images, posed.largest_sample)
    fitted, _ = as_ended(fit.fitted, fit.found.estimate.autocorrelation)
    test = cross_validation_test(search.rest.comparison, fitted, fit.evidence)
    return detection_limit(search.rest, fitted.covariance.moments.count, math.inf, [test])
