"""Poses on a sample of the images, which confirm the moments' answer and finish it.

The compiled loops take half a second to load, so only a run that refines poses imports this.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial

import attrs
import numpy as np

from oe_framework.analysis.axial_symmetry import other_fold
from oe_framework.analysis.contrast import MAP_GAINS, MODEL_GAINS
from oe_framework.analysis.counting import Counted, count_sites
from oe_framework.analysis.decision import Search
from oe_framework.analysis.difference_map import POSED, Comparison
from oe_framework.analysis.evidence import PoseEvidence, compactness
from oe_framework.analysis.masses import MassScale
from oe_framework.analysis.pieces import weigh
from oe_framework.analysis.presence import ONE_SIDED_VIEWS
from oe_framework.analysis.regions import find_regions
from oe_framework.analysis.scan import Scan
from oe_framework.analysis.sites import Placing
from oe_framework.covariance import Moments
from oe_framework.covariance.extent import picks_snr
from oe_framework.covariance.survey import widest_band
from oe_framework.data.homolog import Homolog, working_grid
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume, resampled_mask
from oe_framework.maths.band import Band
from oe_framework.model.component import Composition
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.model.state import ModelState
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Reader
from oe_framework.refinement.final_map import FinalMap, final_map
from oe_framework.refinement.forward import alignment_resolution_angstrom, body_of, density_unit
from oe_framework.refinement.rounds import Refinement, Task
from oe_framework.refinement.schedule import MOST_COARSE, MOST_IMAGES, refine, refine_components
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
    """What the poses gave. Only the first two are there if they could not be trusted with a map.

    Attributes:
        search, counted: what stands out in the map, and its division into sites.
    """

    final: FinalMap
    evidence: PoseEvidence
    search: Search | None = None
    counted: Counted | None = None

    @cached_property
    def reconstruction(self) -> Reconstruction | None:
        """The map, with every site at full strength."""
        return None if self.counted is None else self.final.reconstruction(self.counted.wholes)

    @cached_property
    def state(self) -> ModelState | None:
        if self.counted is None or self.search is None:
            return None
        state = self.final.rounds.state(self.final.model, self.counted.mean * self.search.differs)
        composition, entries = self.counted.composition(), self.counted.mixture.site_entries
        if (
            self.search.fits_poorly and not entries
        ):  # Then all that differs tells a particle's class.
            whole = self.final.model.grid.volume(state.difference)
            composition = Composition.steady(whole, 0 * state.difference, state.symmetry)
        return attrs.evolve(state, composition=composition, site_entries=entries)

    @cached_property
    def other_fold(self) -> int | None:
        """The particles' own symmetry, if they differ from the homolog and theirs is another."""
        rounds = self.final.rounds
        if not rounds.is_alignable or (self.search is not None and not self.search.differs):
            return None
        return other_fold(rounds.halves, rounds.task.symmetry)

    @property
    def size_doubt(self) -> float:
        """The magnification that the difference could pass for."""
        return float(np.mean([half.size_doubt for half in self.final.rounds.halves]))

    @property
    def largest_sample(self) -> int:
        """How far the sample would grow with more particles: not at all, unless it has them all."""
        has_all = self.evidence.images == len(self.final.rounds.task.particles)
        return 2 * MOST_IMAGES * has_all


def refine_poses(
    plan: Plan, data: Particles, homolog: Homolog, extent: Extent, moments: Moments, fit: MomentsFit
) -> Refinement:
    """Start from the moments' difference if that is to be believed, and else from the homolog.

    Among close neighbours it is not, nor is the moments' magnification.
    """
    band, dark = _band(plan, data, homolog, moments), extent.polarity == "dark"
    is_small = fit.start is not None and fit.start.relative_difference < LARGE_DIFFERENCE
    on_grid = _on_grid(homolog, band)
    task = Task(
        particles=data,
        reader=Reader(grid=Grid(band), normalise=moments.normalised, dark=dark),
        signs_are_known=plan.polarity is not None,
        body=body_of(on_grid, homolog.radius_angstrom),
        symmetry=plan.symmetry,
        mask=plan.mask,
        starts=_in_units_of(on_grid, fit.start_maps[1:])
        if is_small and not extent.is_dense
        else (),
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


def final_poses(plan: Plan, homolog: Homolog, rounds: Refinement, fit: MomentsFit) -> Posed:
    """Find the sites. If any comes and goes, refine with it as a component, and look again."""
    from_moments = _in_units_of(_on_grid(homolog, rounds.prior.grid.band), fit.start_maps)
    posed = _looked_at(plan, homolog, final_map(rounds, from_moments))
    if posed.counted is not None and posed.counted.mixture.components and not posed.other_fold:
        compositions = [posed.counted.composition(half) for half in (1, 2)]
        rounds = refine_components(rounds, list(filter(None, compositions)))
        posed = _looked_at(plan, homolog, final_map(rounds))
    if posed.search is not None and not posed.other_fold:
        _warn(plan, posed.evidence, posed.search.differs)
    if inverted := [str(n) for n, group in rounds.task.reader.groups.items() if group.is_inverted]:
        plan.log.warn(
            f"the contrast of optics group {', '.join(inverted)} is the opposite of the others'. "
            "They are all used here, but invert its images before you refine them elsewhere"
        )
    return posed


def _looked_at(plan: Plan, homolog: Homolog, final: FinalMap) -> Posed:
    one, two = map(final.as_seen, final.loose)
    shape = compactness((one, two), final.as_seen(final.model.homolog))
    final = final.without_faint_parts(min(_FAINT_SHARE * shape.height, _SCATTERS * shape.scatter))
    if not final.rounds.is_conclusive:
        return Posed(final, _evidence(final))
    search, evidence = side_by_side(
        lambda: search_of(plan, homolog, final), lambda: _evidence(final)
    )
    magnification = final.model.imaging.magnification
    placing = Placing.of(homolog, magnification, final.offset_angstrom, plan.symmetry.order)
    pieces = [placing.named(piece) for piece in weigh(search.regions, search.rest.comparison)]
    return Posed(final, evidence, search, count_sites(final, pieces, plan.symmetry))


@lru_cache(maxsize=1)
def _on_grid(homolog: Homolog, band: Band) -> Volume:
    """Turning a map takes up to half a second, and three steps want the same one."""
    return homolog.on_grid(band)


def _in_units_of(homolog: Volume, maps: Sequence[Volume]) -> list[Volume]:
    """Give maps the units in which a homolog's interior is 1."""
    return [attrs.evolve(each, data=each.data / density_unit(homolog)) for each in maps]


def _band(plan: Plan, particles: Particles, homolog: Homolog, moments: Moments) -> Band:
    """Off-centre picks narrow the moments' band, but lose nothing once they have poses."""
    widest = widest_band(particles, plan.resolution_angstrom, homolog.resolution_angstrom)
    resolution = widest.resolution_angstrom
    if plan.resolution_angstrom is None:  # A round molecule needs more, and a free band past it.
        volume, order = _on_grid(homolog, widest), plan.symmetry.order
        wanted = MOST_COARSE * alignment_resolution_angstrom(volume, homolog.radius_angstrom, order)
        finest = max(2 * particles.pixel_sizes_angstrom.max(), homolog.resolution_angstrom)
        resolution = min(resolution, max(round(wanted, 1), finest))
    affordable = max(resolution, np.ceil(2 * widest.box_radius_angstrom / _MOST_CYCLES))
    return Band(min(moments.band.resolution_angstrom, affordable), widest.box_radius_angstrom)


def search_of(plan: Plan, homolog: Homolog, final: FinalMap) -> Search:
    """Find what stands out in the map that has no prior."""
    model, grid = final.model, final.model.grid
    known, one, two = threaded_map(final.delivery.placed, (model.homolog, *final.plain))
    allowed = grid.volume(final.rounds.prior.allowed_beside(final.difference))
    allowed = resampled_mask(allowed, *working_grid(grid.band)).moved(final.offset_angstrom)
    comparison = Comparison.of(
        (known, attrs.evolve(one, data=(one.data + two.data) / 2), one, two),
        allowed.data > 0.5,
        MassScale.measure(attrs.evolve(homolog, magnification=model.imaging.magnification), known),
        plan.symmetry,
        attrs.evolve(POSED, shown=POSED.shown * final.backprojection.coverage),
    )
    is_map = homolog.volume.model is None
    comparison = comparison.with_contrast_fitted(MAP_GAINS if is_map else MODEL_GAINS)
    blindness = f"{_CORE.capitalize()}." if model.core > _DENSE_CORE else None
    if final.rounds.halves[0].composition is None:
        return Search(*find_regions(comparison), blindness)
    # A rare component's fainter parts show only at full strength. The mean map still weighs them.
    full = comparison.with_added(*threaded_map(final.delivery.placed, final.vacancies))
    regions, rest = find_regions(full)
    taken = comparison.difference.data * (rest.taken != 0)
    return Search(regions, Scan(comparison, taken), blindness)


def _warn(plan: Plan, evidence: PoseEvidence, differs: bool) -> None:
    if differs and evidence.core > _DENSE_CORE:
        plan.log.warn(_CORE)
    if evidence.coverage < ONE_SIDED_VIEWS:
        plan.log.warn(
            f"the views are mostly from one direction, and cover only {evidence.coverage:.0%} of "
            "the map's transform. Along that direction the map is the homolog's, and a difference "
            "is smeared out. Tilting the stage would help"
        )


def _evidence(final: FinalMap) -> PoseEvidence:
    state, free_band = final.rounds, final.rounds.free_band
    assert free_band is not None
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
        one_sidedness=state.one_sidedness() if state.is_conclusive else 0.0,
        core=final.model.core,
        expected_z=free_band.expected_z,
        has_detail=free_band.has_detail,
        coverage=final.backprojection.coverage,
        roundness=state.halves[0].roundness,
    )
