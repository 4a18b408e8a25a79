"""Stage 6, after poses: their verdict, and their maps in place of the moments'."""

from collections.abc import Callable

import attrs
import numpy as np

from oe_framework.data.homolog import working_grid
from oe_framework.data.sorting import Kind, Share, Sorted
from oe_framework.data.volume import Volume, added
from oe_framework.maths.arrays import Array
from oe_framework.pipeline.estimating import FirstAnswer
from oe_framework.pipeline.finished import Finished, PosedMap
from oe_framework.pipeline.outcome import Outcome
from oe_framework.pipeline.plan import Plan
from oe_framework.pipeline.posing import differences_of
from oe_framework.poses.delivery import Delivery, deliver
from oe_framework.poses.refinement import Refinement
from oe_framework.poses.sorting import Placings, Sorter
from oe_framework.results.result import CoarseMaps
from oe_framework.validation.compactness import Compactness, compactness
from oe_framework.validation.confidence import confidence_map
from oe_framework.validation.evidence import HeldOut
from oe_framework.validation.pose_evidence import PoseEvidence
from oe_framework.validation.verdict import (
    DENSE_CORE,
    SURELY_ONE_SIDED,
    Verdict,
    is_cramped,
    judge_poses,
)

# What is fainter than this share of the highest site, and within this many times the scatter over
# the molecule, is how real molecules depart from their models. It is left out of the map.
_FAINT_SHARE, _SCATTERS = 0.18, 3.0


def finish(plan: Plan, state: Refinement, first: FirstAnswer) -> Outcome[Finished]:
    """Let held-out images choose the difference, and judge it."""
    believed = first.verdict is Verdict.SUPPORTED
    delivery = deliver(state, differences_of(plan, first) if believed else ())
    one, two = map(delivery.volume, delivery.loose)
    shape = compactness((one, two), delivery.volume(delivery.scene.bare))
    faint = min(_FAINT_SHARE * shape.height, _SCATTERS * shape.scatter)
    delivery = delivery.without_faint_parts(faint)
    evidence = _evidence(state, delivery, shape)
    grid, explained = delivery.scene.grid, first.evidence.homolog_fit.explained_share
    shells = delivery.scene.reach * grid.limit + 1  # One past the homolog, as for the limit.
    cramped = is_cramped(shells, plan.symmetry.order)
    verdict = judge_poses(evidence, first.verdict, explained, cramped=cramped)
    if not evidence.is_conclusive:
        return Outcome(Finished(evidence=evidence, verdict=verdict))

    supported, prior = verdict is Verdict.SUPPORTED, delivery.scene.prior
    offset = (prior.offset + state.chains[1].scene.prior.offset) / 2
    if not supported:  # The half maps still show what was found.
        delivery = attrs.evolve(delivery, difference=0 * delivery.difference)
    offset_angstrom = offset * grid.width_angstrom
    found = PosedMap(
        maps=_maps(delivery, state, offset_angstrom),
        band=grid.band,
        offset_angstrom=offset_angstrom,
        magnification=delivery.scene.magnification,
        centring_error_angstrom=prior.spread * grid.width_angstrom,
        details={"prior_strength": delivery.strength, "moments_weight": delivery.moments_weight},
        sample=_sample(state, offset, supported),
        occupancy=_occupancy(state, delivery, offset_angstrom),
        sorter=lambda: _sorter(state, delivery, offset),
    )
    findings = {"Picks": f"{evidence.kept:.0%} of the sample hold a particle"}
    warnings = []
    if supported and evidence.one_sidedness > SURELY_ONE_SIDED:
        warnings.append(
            f"the difference seems to lack {plan.symmetry} symmetry: single images have it on one "
            "side more than on the others, and the map shows the average. Run again with "
            "--symmetry C1"
        )
    if evidence.core > DENSE_CORE:
        warnings.append(
            "the particles seem to have something round in their middle. In a layer this dense it "
            "cannot be told from the neighbours, so the map leaves it out"
        )
    return Outcome(Finished(evidence=evidence, verdict=verdict, found=found), findings, warnings)


def _evidence(state: Refinement, delivery: Delivery, shape: Compactness) -> PoseEvidence:
    assert state.free_band is not None
    mixture = state.mixture() if state.is_conclusive else None
    test = delivery.held_out
    return PoseEvidence(
        images=sum(len(chain.images) for chain in state.chains),
        rounds=state.rounds,
        strength=state.strength,
        kept=float(np.concatenate([chain.kept for chain in state.chains]).mean()),
        homolog_z=state.free_band.homolog_z,
        homolog_correlation=state.free_band.correlation,
        is_homolog=state.free_band.shows_homolog,
        is_absent=state.free_band.lacks_homolog,
        is_something=state.free_band.shows_shape,
        is_alignable=state.is_alignable,
        held_out=HeldOut(
            homolog_chi2=test.homolog_chi2,
            map_chi2=test.map_chi2,
            noise_chi2=test.noise_chi2,
            z_score=test.z_score,
        ),
        added_signal=(test.homolog_chi2 - test.map_chi2) / test.signal,
        compactness=shape,
        one_sidedness=state.one_sidedness() if state.is_conclusive else 0.0,
        shell=delivery.scene.shell,
        core=delivery.scene.core(),
        share=None if mixture is None else mixture.share,
    )


def _maps(delivery: Delivery, state: Refinement, offset_angstrom: Array) -> CoarseMaps:
    """Put the cubes on the working grid, scaled so that their projections match the images."""
    scene, band = delivery.scene, delivery.scene.grid.band
    scale = np.float32(scene.envelope[0] / state.task.particles.box**2)

    def placed(cube: Array) -> Volume:
        volume = delivery.volume(cube * scale).resampled(*working_grid(band), -offset_angstrom)
        return volume.filtered(volume.frequencies() < band.limit)

    homolog, difference, one, two = map(placed, (scene.bare, delivery.difference, *delivery.halves))
    radius = state.chains[0].reach * scene.grid.width_angstrom
    return CoarseMaps(
        by_estimator={"poses": added(homolog, difference)},
        homolog=homolog,
        difference=difference,
        half_differences=(one, two),
        confidence=confidence_map(
            difference, (one, two), homolog, band.resolution_angstrom, radius
        ),
    )


def _sample(state: Refinement, offset: Array, supported: bool) -> Sorted:
    parts, width = [], state.belief.grid.width_angstrom
    for chain in state.chains:
        kinds = np.where(chain.drawn.has & supported, Kind.DIFFERENT, Kind.LIKE_HOMOLOG)
        kinds[~chain.kept] = Kind.NEITHER
        parts.append(Placings.of(chain.drawn.poses, chain.drawn.poses, kinds, offset, width))
    rows = [indices[: len(part)] for indices, part in zip(state.indices, parts, strict=True)]
    return Placings.joined(parts).applied(state.task.particles[np.concatenate(rows)])


def _occupancy(
    state: Refinement, delivery: Delivery, offset_angstrom: Array
) -> Callable[[Volume], Share | None]:
    pairs = zip(state.chains, delivery.halves, strict=True)
    state = state.with_chains([attrs.evolve(chain, difference=half) for chain, half in pairs])

    def within(mask: Volume) -> Share | None:
        mixture = state.mixture(state.belief.grid.cube(mask, offset_angstrom).clip(0, 1))
        return None if mixture is None else mixture.share

    return within


def _sorter(state: Refinement, delivery: Delivery, offset: Array) -> Sorter:
    chain = attrs.evolve(state.chains[0], scene=delivery.scene, difference=delivery.difference)
    return Sorter.of(chain, state.task.reader, state.task.group, state.copies, offset)
