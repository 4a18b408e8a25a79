"""Poses on a sample of the images, which confirm the moments' answer and finish it.

The compiled loops take half a second to load, so only a run that refines poses imports this.
"""

from functools import partial

import attrs
import numpy as np

from oe_framework.analysis.decision import Search
from oe_framework.analysis.difference_map import POSED, Comparison
from oe_framework.analysis.evidence import Compactness, PoseEvidence, compactness
from oe_framework.analysis.masses import MassScale
from oe_framework.analysis.presence import ONE_SIDED_VIEWS
from oe_framework.analysis.regions import find_regions
from oe_framework.covariance import Moments
from oe_framework.covariance.extent import picks_snr
from oe_framework.covariance.survey import widest_band
from oe_framework.data.homolog import Homolog, working_grid
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.data.volume import resampled_mask
from oe_framework.maths.band import Band
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Reader
from oe_framework.refinement.final_map import FinalMap, final_map
from oe_framework.refinement.forward import telling_angstrom
from oe_framework.refinement.rounds import Refinement, Task
from oe_framework.refinement.schedule import MOST_COARSE, MOST_IMAGES, refine
from oe_framework.refinement.sorter import Placements, Sorter
from oe_framework.runtime.parallel import side_by_side, threaded_map
from oe_framework.workflows.estimation import LARGE_DIFFERENCE, MomentsFit
from oe_framework.workflows.plan import MANY_MORE, Plan
from oe_framework.workflows.support import Extent

_MOST_CYCLES = 30  # Across the box. More would be slow, and are used only if the moments have them.
_FAINT = 60.0  # Below this SNR, the moments of many more images may know more than the sample.
# What is fainter than this share of the highest site, and within this many times the scatter over
# the molecule, is how real molecules depart from their models. It is left out of the map.
_FAINT_SHARE, _SCATTERS = 0.18, 3.0
_DENSE_CORE = 0.5  # Of the protein's density. Neighbours leave a hollow there, if anything.
_CORE = (
    "the particles seem to have something round in their middle. In a layer this dense it cannot "
    "be told from the neighbours, so the map leaves it out"
)


@attrs.frozen(eq=False)
class Posed:
    """What the poses gave. For a mixture, the map is the state that differs, at full strength.

    Attributes:
        reconstruction, search: the map, and what stands out in it. Both are None where the poses
            could not be trusted with a map.
    """

    final: FinalMap
    evidence: PoseEvidence
    reconstruction: Reconstruction | None = None
    search: Search | None = None

    @property
    def differs(self) -> bool:
        return bool(self.search and self.search.regions)

    @property
    def centring_error_angstrom(self) -> float:
        return self.final.model.pose_prior.spread * self.final.model.grid.width_angstrom

    @property
    def size_doubt(self) -> float:
        """The magnification that the difference could pass for."""
        return float(np.mean([half.size_doubt for half in self.final.state.halves]))

    @property
    def largest_sample(self) -> int:
        """How far the sample would grow with more particles: not at all, unless it has them all."""
        has_all = self.evidence.images == len(self.final.state.task.particles)
        return 2 * MOST_IMAGES * has_all

    def sample(self) -> Sorted:
        """Return the sample's particles, as the last round left them."""
        state, parts, rows = self.final.state, [], []
        width, offset = state.prior.grid.width_angstrom, self.final.offset
        for half, indices in zip(state.halves, state.indices, strict=True):
            classes = np.full(len(half.draws), ParticleClass.LIKE_HOMOLOG)
            classes[half.draws.has & self.differs] = ParticleClass.DIFFERENT
            classes[~half.kept] = ParticleClass.NEITHER
            parts.append(Placements.of(half.draws.poses, half.draws.poses, classes, offset, width))
            rows.append(indices[: len(classes)])
        return Placements.joined(parts).applied(state.task.particles[np.concatenate(rows)])

    def sorter(self) -> Sorter:
        """Return what sorts the rest of the particles."""
        final, state = self.final, self.final.state
        difference = final.difference * self.differs
        half = attrs.evolve(state.halves[0], model=final.model, difference=difference)
        return Sorter.of(half, state, final.offset)


def refine_poses(
    plan: Plan, data: Particles, homolog: Homolog, extent: Extent, moments: Moments, fit: MomentsFit
) -> Refinement:
    """Start from the moments' difference if that is to be believed, and else from the homolog.

    Among close neighbours it is not, nor is the moments' magnification.
    """
    band, dark = _band(plan, data, homolog, moments), extent.polarity == "dark"
    is_small = fit.start is not None and fit.start.relative_difference < LARGE_DIFFERENCE
    task = Task(
        particles=data,
        reader=Reader(grid=Grid(band), normalise=moments.normalised, dark=dark),
        homolog=homolog.on_grid(band),
        radius_angstrom=homolog.radius_angstrom,
        group=plan.symmetry.rotations,
        mask=plan.mask,
        starts=fit.start_maps[1:] if is_small and not extent.is_dense else (),
        magnification=1.0 if extent.is_dense else fit.magnification,
        reject_outliers=plan.reject_outliers,
        is_dense=extent.is_dense,
        snr=partial(picks_snr, moments),
    )
    state = refine(task)
    finding = f"{state.images:,} images, {state.rounds} rounds"
    if band.resolution_angstrom != moments.band.resolution_angstrom:
        finding += f", which take the map on to {band.resolution_angstrom:.3g} Å"
    if state.orientations is not None:
        finding += f"; the homolog has {len(state.orientations)} orientations that look alike"
    plan.log.found("Poses", finding)
    return state


def is_enough(state: Refinement) -> bool:
    """Say whether the poses settle the matter, so that the moments' whole band is of no use."""
    if not state.is_conclusive:
        return bool(state.free_band and state.free_band.lacks_homolog)
    return state.snr >= _FAINT or len(state.task.particles) <= MANY_MORE * state.images


def final_poses(plan: Plan, homolog: Homolog, state: Refinement, fit: MomentsFit) -> Posed:
    """Let held-out images choose the difference, and search it."""
    final = final_map(state, fit.start_maps)
    one, two = map(final.as_seen, final.loose)
    shape = compactness((one, two), final.as_seen(final.model.homolog))
    final = final.without_faint_parts(min(_FAINT_SHARE * shape.height, _SCATTERS * shape.scatter))
    if not state.is_conclusive:
        return Posed(final, _evidence(final, shape))
    search, evidence, reconstruction = side_by_side(
        lambda: search_of(plan, homolog, final),
        lambda: _evidence(final, shape),
        final.reconstruction,
    )
    posed = Posed(final, evidence, reconstruction, search)
    _warn(plan, evidence, posed.differs)
    return posed


def _band(plan: Plan, particles: Particles, homolog: Homolog, moments: Moments) -> Band:
    """Off-centre picks narrow the moments' band, but lose nothing once they have poses."""
    widest = widest_band(particles, plan.resolution_angstrom, homolog.resolution_angstrom)
    resolution = widest.resolution_angstrom
    if plan.resolution_angstrom is None:  # A round molecule needs more, and a free band past it.
        volume, order = homolog.on_grid(widest), plan.symmetry.order
        wanted = MOST_COARSE * telling_angstrom(volume, homolog.radius_angstrom, order)
        finest = max(2 * particles.pixel_sizes_angstrom.max(), homolog.resolution_angstrom)
        resolution = min(resolution, max(round(wanted, 1), finest))
    affordable = max(resolution, np.ceil(2 * widest.box_radius_angstrom / _MOST_CYCLES))
    return Band(min(moments.band.resolution_angstrom, affordable), widest.box_radius_angstrom)


def search_of(plan: Plan, homolog: Homolog, final: FinalMap) -> Search:
    """Find what stands out in the map that has no prior."""
    model, grid = final.model, final.model.grid
    known, one, two = threaded_map(final.placed, (model.homolog, *final.plain))
    allowed = grid.volume(final.state.prior.allowed_beside(final.difference))
    allowed = resampled_mask(allowed, *working_grid(grid.band)).moved(final.offset_angstrom)
    comparison = Comparison.of(
        (known, attrs.evolve(one, data=(one.data + two.data) / 2), one, two),
        allowed.data > 0.5,
        MassScale.measure(attrs.evolve(homolog, magnification=model.magnification), known),
        plan.symmetry,
        attrs.evolve(POSED, shown=POSED.shown * final.backprojection.coverage),
    )
    blindness = f"{_CORE.capitalize()}." if model.core > _DENSE_CORE else None
    return Search(*find_regions(comparison), blindness)


def _warn(plan: Plan, evidence: PoseEvidence, differs: bool) -> None:
    if differs and evidence.core > _DENSE_CORE:
        plan.log.warn(_CORE)
    if evidence.coverage < ONE_SIDED_VIEWS:
        plan.log.warn(
            f"the views are mostly from one direction, and cover only {evidence.coverage:.0%} of "
            "the map's transform. Along that direction the map is the homolog's, and a difference "
            "is smeared out. Tilting the stage would help"
        )


def _evidence(final: FinalMap, shape: Compactness) -> PoseEvidence:
    state, free_band = final.state, final.state.free_band
    assert free_band is not None
    mixture = state.two_states() if state.is_conclusive else None
    return PoseEvidence(
        images=state.images,
        rounds=state.rounds,
        strength=state.snr,
        kept=float(np.concatenate([half.kept for half in state.halves]).mean()),
        homolog_z=free_band.homolog_z,
        homolog_correlation=free_band.correlation,
        is_homolog=free_band.shows_homolog,
        is_absent=free_band.lacks_homolog,
        is_something=free_band.shows_shape,
        is_alignable=state.is_alignable,
        held_out=final.held_out,
        added_signal=final.held_out.gain / final.homolog_chi2,
        compactness=shape,
        one_sidedness=state.one_sidedness() if state.is_conclusive else 0.0,
        shell=final.model.shell,
        core=final.model.core,
        share=None if mixture is None else mixture.occupancy,
        expected_z=free_band.expected_z,
        coverage=final.backprojection.coverage,
        roundness=state.halves[0].roundness,
    )
