"""The last stage: gather what the others found into a result. Every key of run.json is here."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oe_framework._version import VERSION
from oe_framework.analysis.decision import Decision
from oe_framework.analysis.moments_tests import as_ended
from oe_framework.analysis.verdict import Trust, Verdict
from oe_framework.autocorrelation.diagnostics import Diagnostics
from oe_framework.covariance import Moments
from oe_framework.data.digest import digest
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume, added
from oe_framework.io.inputs import particle_inputs
from oe_framework.io.records import FORMAT_VERSION
from oe_framework.model.frame import Frame
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.report.answer import Answer
from oe_framework.results.record import Found
from oe_framework.results.result import POSES, Result, map_file, structure_maps
from oe_framework.runtime.parallel import thread_count
from oe_framework.runtime.registry import describe
from oe_framework.workflows.estimation import MomentsFit, Scored
from oe_framework.workflows.plan import Plan
from oe_framework.workflows.recentring import Recentred
from oe_framework.workflows.support import Extent

if TYPE_CHECKING:
    from oe_framework.workflows.posing import Posed


@attrs.frozen(kw_only=True, eq=False)
class Stages:
    """The value of each stage. `given` is the `data` before any were chosen or corrected."""

    given: Particles | Moments
    data: Particles | Moments
    homolog: Homolog
    moments: Moments
    extent: Extent
    fit: MomentsFit
    posed: "Posed | None"
    recentred: Recentred | None
    estimates: Mapping[str, Scored]
    decision: Decision
    found: Reconstruction
    centring_error_angstrom: float
    answer: Answer


def gather(plan: Plan, stages: Stages) -> Result:
    found, decision, fit = stages.found, stages.decision, stages.fit
    curve, frame = found.half_set_fsc(), Frame.of(stages.homolog, found.magnification)
    is_supported = decision.verdict is Verdict.SUPPORTED
    trust = Trust(
        verdict=decision.verdict,
        homolog_fit=fit.evidence.homolog_fit,
        held_out=found.held_out,
        difference_resolution_angstrom=curve.resolution_angstrom() if is_supported else None,
        relative_difference=found.relative_difference,
        moments=fit.evidence,
        poses=None if stages.posed is None else stages.posed.evidence,
        cause=None if decision.verdict.is_believed else decision.reason,
        rule=decision.rule,
        is_confirmed=decision.is_confirmed,
    )
    record = {
        "format_version": FORMAT_VERSION,
        "version": VERSION,
        "configuration": dict(plan.configuration),
        "inputs": _inputs(plan, stages),
        "found": _found(stages).document(),
        "frame": attrs.asdict(frame),
        "warnings": list(plan.log.warnings),
        "seconds": dict(plan.log.seconds),
        "threads": thread_count(),
        "verdict": trust.verdict,
        **stages.answer.record(),
        "trust": attrs.asdict(trust) | {"held_out_improvement": trust.held_out_improvement},
        "summary": trust.sentences(),
        "reason": decision.reason,
        "estimators": _estimators(plan, stages),
        "half_set_fsc": attrs.asdict(curve),
    }
    leading = next(iter(stages.estimates.values())).estimate
    fitted, _ = as_ended(fit.fitted, leading.autocorrelation)
    difference = fitted.seen(leading.difference)
    return Result(
        trust=trust,
        answer=stages.answer,
        moments=stages.moments,
        record=record,
        estimates={name: each.estimate for name, each in stages.estimates.items()},
        recentred=None if stages.recentred is None else stages.recentred.best,
        model=stages.posed.state if stages.posed and decision.verdict.is_believed else None,
        diagnostics=Diagnostics.of(fitted, difference, stages.centring_error_angstrom),
        half_set_fsc=curve,
        coarse=_maps(plan, stages),
        source=frame,
        offset_angstrom=found.offset_angstrom,
    )


def _maps(plan: Plan, stages: Stages) -> dict[str, Volume]:
    """Return them by the names of their files."""
    found, structure, posed = stages.found, stages.found.structure, stages.posed
    own = {name: each.reconstruction for name, each in stages.estimates.items()}
    maps = {
        **structure_maps(structure, stages.answer),
        "confidence.mrc": found.confidence(),
        "half_1.mrc": added(structure.homolog, found.half_differences[0]),
        "half_2.mrc": added(structure.homolog, found.half_differences[1]),
    }
    if posed is not None:
        maps["backprojection.mrc"] = posed.final.plain_map()
    if posed is not None and posed.reconstruction is not None:
        own[describe(plan.starter) if plan.starter else POSES] = posed.reconstruction
    return maps | {map_file(name): each.structure.whole for name, each in own.items()}


def _inputs(plan: Plan, stages: Stages) -> dict[str, Any]:
    given, data = stages.given, stages.data
    return {
        "particles": data.path,
        "homolog": stages.homolog.volume.path,
        "mask": None if plan.mask is None else plan.mask.path,
        "particles_digest": digest(given) if isinstance(given, Particles) else None,
        **particle_inputs(data if isinstance(data, Particles) else None),
        "homolog_options": dict(stages.homolog.volume.options),
    }


def _estimators(plan: Plan, stages: Stages) -> dict[str, Any]:
    doubt = stages.fit.evidence.homolog_fit.doubt
    return {
        name: {
            "autocorrelation": describe(plan.model_for(estimator)),
            **each.estimate.details,
            "score": each.reconstruction.held_out.improvement(doubt),
            "seconds": each.seconds,
        }
        for estimator, (name, each) in zip(plan.estimator, stages.estimates.items(), strict=True)
    }


def _found(stages: Stages) -> Found:
    data, moments, recentred = stages.data, stages.moments, stages.recentred
    crowding, posed = stages.extent.crowding, stages.posed
    final = posed.final if posed and posed.reconstruction else None
    expansions = (each.estimate.autocorrelation.expansion for each in stages.estimates.values())
    polarity = stages.extent.polarity
    if final is not None:  # Single images know better than their mean.
        polarity = "dark" if final.rounds.task.reader.dark else "bright"
    return Found(
        homolog_rotation_degrees=stages.homolog.rotation_degrees,
        homolog_symmetry_agreement=stages.homolog.symmetry_agreement,
        particles=len(data) if isinstance(data, Particles) else data.count,
        resolution_angstrom=stages.found.band.resolution_angstrom,
        images_used=moments.count,
        outliers=moments.rejected,
        normalised=moments.normalised,
        radius_angstrom=stages.extent.radius_angstrom,
        polarity=polarity,
        neighbours=0.0 if crowding is None else crowding.count,
        neighbour_distance_angstrom=None if crowding is None else crowding.typical_angstrom,
        magnification=stages.found.magnification,
        max_degree=max(expansion.max_degree for expansion in expansions),
        centring_error_angstrom=stages.centring_error_angstrom,
        homolog_offset_angstrom=np.round(stages.found.offset_angstrom, 2) + 0.0,  # Not −0.
        recentred=recentred is not None,
        poses=final is not None,
        other_share=stages.answer.other_share,
        pose_prior_strength=None if final is None else final.prior_scale,
        pose_moments_weight=None if final is None else final.moments_weight,
        picks_dropped=None if recentred is None else recentred.dropped,
        recentring_shift_angstrom=None if recentred is None else recentred.shift_deviation_angstrom,
    )
