"""The stages in order: read → pass → conditions → estimate → poses → decide → sites → result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from oe_framework.analysis.evidence import HomologFit
from oe_framework.analysis.moments_tests import measure_homolog
from oe_framework.analysis.ranking import Ranked, ranking
from oe_framework.autocorrelation import Autocorrelation
from oe_framework.covariance import Moments
from oe_framework.covariance.extent import coarsened
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.results.result import Result
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.parallel import threaded_map
from oe_framework.workflows.deciding import allowed_map, decision_of
from oe_framework.workflows.describing import find_sites
from oe_framework.workflows.estimation import MomentsFit, estimate_all, fit_moments, problems
from oe_framework.workflows.intake import take_data, take_homolog
from oe_framework.workflows.passing import pass_over
from oe_framework.workflows.plan import Plan
from oe_framework.workflows.recentring import centre_picks, report_centring
from oe_framework.workflows.recording import Stages, gather
from oe_framework.workflows.support import Extent, find_extent, in_one_basis

if TYPE_CHECKING:
    from oe_framework.workflows.posing import Posed

# Resolutions within the molecule's radius: enough to place a domain, and to judge one.
_OUTLINE_SHELLS, _VERDICT_SHELLS = 5, 7
_FEWEST_IMAGES = 50  # In a half set, for poses.
_FEWEST_CYCLES = 8  # Across the box. With fewer, no band is left to test the homolog in.


def reconstruct(
    plan: Plan, given: Particles | Moments, volume: Volume, mask: Volume | None
) -> Result:
    log = plan.log
    with log.timed("homolog"):
        homolog = take_homolog(plan, volume)
        plan = plan if mask is None else plan.within(homolog.mask_on_axes(mask))
    with log.timed("particles"):
        data = take_data(plan, given, [homolog])
    with log.timed("pass"):
        moments = pass_over(plan, data, [homolog])
    with log.timed("model"):
        extent = find_extent(plan, moments, [homolog])

    if isinstance(data, Particles) and _can_pose(plan, data, homolog):
        fit, posed = _with_poses(plan, data, moments, homolog, extent)
    else:
        fit, posed = _without_poses(plan, moments, homolog, extent), None

    with log.timed("recentring"):
        recentred = centre_picks(plan, data, homolog, extent, posed)
    if recentred is not None and plan.wants_centred_moments:
        with log.timed("pass"):
            moments = pass_over(plan, recentred.drawn, [homolog], step="second pass")
            extent = find_extent(plan, moments, [homolog])
        fit = _without_poses(plan, moments, homolog, extent)
    posed = posed if plan.delivers_poses else None

    with log.timed("estimators"):
        estimates = estimate_all(plan, moments, homolog, extent, fit, posed=posed is not None)
    with log.timed("checks"):
        leading = next(iter(estimates.values()))
        decision = decision_of(plan, moments, homolog, extent, fit, posed)
        found = allowed_map(plan, decision, fit, leading.reconstruction, posed)
        centring_error = report_centring(plan, extent, decision, fit, leading, posed)
    with log.timed("sites"):
        answer = find_sites(plan, homolog, decision, found, fit, posed)

    stages = Stages(
        given=given,
        data=data,
        homolog=homolog,
        moments=moments,
        extent=extent,
        fit=fit,
        posed=posed,
        recentred=recentred,
        estimates=estimates,
        decision=decision,
        found=found,
        centring_error_angstrom=centring_error,
        answer=answer,
    )
    return gather(plan, stages)


def problem(plan: Plan, given: Particles | Moments, volume: Volume) -> Autocorrelation:
    """Stop before the first estimator, and return what it would get in the moments' whole band."""
    homolog = take_homolog(plan, volume)
    moments = pass_over(plan, take_data(plan, given, [homolog]), [homolog])
    extent = find_extent(plan, moments, [homolog])
    fit = _without_poses(plan, moments, homolog, extent)
    return problems(plan, moments, homolog, extent, fit)(plan.model_for(plan.estimator[0]))


def rank(plan: Plan, given: Particles | Moments, volumes: Sequence[Volume]) -> list[Ranked]:
    """Stop after the conditions, which are fitted for each candidate."""
    if not volumes:
        raise InputError("at least one candidate is needed")
    homologs = [take_homolog(plan, each, insist=False) for each in volumes]
    data = take_data(attrs.evolve(plan, recentre=False), given, homologs)
    moments = pass_over(plan, data, homologs)
    extent = find_extent(plan, moments, homologs)
    first = plan.checking_model.fit(*in_one_basis(plan, moments, homologs[0], extent))

    def measure(homolog: Homolog) -> HomologFit:
        if homolog is homologs[0]:
            return measure_homolog(first)
        return measure_homolog(first.for_homolog(first.expansion.spectrum_of(homolog)))

    return ranking([homolog.name for homolog in homologs], list(threaded_map(measure, homologs)))


def _can_pose(plan: Plan, data: Particles, homolog: Homolog) -> bool:
    """Say whether poses are wanted, and there are images to refine them on."""
    asked = plan.resolution_angstrom or 2 * data.pixel_size_angstrom
    cycles = data.box * data.pixel_size_angstrom / max(asked, homolog.resolution_angstrom)
    has_images = np.bincount(data.half_sets, minlength=2).min() >= _FEWEST_IMAGES
    return bool((plan.delivers_poses or plan.recentre) and cycles >= _FEWEST_CYCLES and has_images)


def _with_poses(
    plan: Plan, data: Particles, moments: Moments, homolog: Homolog, extent: Extent
) -> tuple[MomentsFit, "Posed"]:
    """Where poses finish the map, the moments need only outline it."""
    from oe_framework.workflows.posing import final_poses, is_enough, refine_poses

    coarse = coarsened(moments, extent.radius_angstrom / _OUTLINE_SHELLS)
    fit = fit_moments(plan, coarse, homolog, extent)
    with plan.log.timed("poses"):
        state = refine_poses(plan, data, homolog, extent, moments, fit)
    if not (plan.delivers_poses and is_enough(state)):
        fit = _without_poses(plan, moments, homolog, extent)
    with plan.log.timed("poses"):
        return fit, final_poses(plan, homolog, state, fit)


def _without_poses(plan: Plan, moments: Moments, homolog: Homolog, extent: Extent) -> MomentsFit:
    if plan.starter is None:  # Only the verdict wants it: it can be coarse.
        moments = coarsened(moments, extent.radius_angstrom / _VERDICT_SHELLS)
    return fit_moments(plan, moments, homolog, extent)
