"""Several samples of one target: the sites that any of them shows, measured in each."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from oe_framework.analysis.grouping import Block, as_components
from oe_framework.analysis.masses import PROTEIN_KDA_PER_ANGSTROM3
from oe_framework.analysis.sites import Site, states_of, with_counts
from oe_framework.analysis.stoichiometry import MOST_SITES, fit_mixture
from oe_framework.analysis.verdict import Verdict
from oe_framework.data.fsc import shell_numbers, shell_power
from oe_framework.data.homolog import working_grid
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume, magnified, resampled_mask
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Cosets
from oe_framework.model.component import Component, Composition
from oe_framework.model.patterns import CopyLikelihoods
from oe_framework.projection.images import chunks
from oe_framework.projection.pose import Poses
from oe_framework.refinement.expectation import Sampler
from oe_framework.refinement.final_map import Delivery
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.occupancy import OccupancyLikelihood
from oe_framework.refinement.sorter import reader_of
from oe_framework.report.answer import Answer
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result, with_sites
from oe_framework.runtime.parallel import threaded_map
from oe_framework.workflows.from_maps import state_from_maps

_FAINTEST = 1e-4  # Of a homolog's strongest shell. A fainter one says nothing of the envelope.


@attrs.frozen(eq=False)
class Shape:
    """A site as the sample that shows it best has it. All three maps are on that sample's grid.

    Attributes:
        density: one copy, at full strength if the site was counted, and else at its mean.
    """

    site: Site
    sample: int
    density: Volume
    mask: Volume
    homolog: Volume
    record: RunRecord

    def place_in(self, record: RunRecord) -> Array:
        """Return its centre in another sample's maps."""
        ours, theirs = self.record.found, record.found
        centre = np.array(self.site.centre_angstrom) - ours.homolog_offset_angstrom
        return centre * theirs.magnification / ours.magnification + theirs.homolog_offset_angstrom

    def is_at(self, site: Site, record: RunRecord) -> bool:
        """Say whether a site of another sample is this one: of its kind, and within its radius."""
        mass_kda = max(site.mass_kda, self.site.mass_kda)
        radius = (mass_kda / PROTEIN_KDA_PER_ANGSTROM3 / (4 / 3 * np.pi)) ** (1 / 3)
        gaps = record.symmetry.rotations @ self.place_in(record) - site.centre_angstrom
        return site.kind == self.site.kind and bool(np.linalg.norm(gaps, axis=1).min() < radius)

    def maps_in(self, model: ForwardModel) -> tuple[Array, Array]:
        """Return the density and the mask on the grid of another sample's model, in its units."""
        found, grid = self.record.found, model.grid
        factor = model.imaging.magnification / found.magnification
        density, known, mask = (
            grid.density(magnified(each, factor), factor * found.homolog_offset_angstrom)
            for each in (self.density, self.homolog, self.mask)
        )
        # The homolog is the same in both, so it shows what to do about the envelope and the scale.
        have, want = (shell_power(grid.volume(each)) for each in (known, model.homolog))
        slopes = np.arange(len(have)) ** 4  # A molecule's own power falls about so (Porod).
        shown = have * slopes > _FAINTEST * np.max(have * slopes)
        gains = np.sqrt(np.divide(want, have, out=np.zeros_like(have), where=shown))
        gains[0] = gains[1]
        return grid.filtered(density, gains[shell_numbers(grid.volume(density))]), mask.clip(0, 1)


def shared_sites(results: Iterable[tuple[int, Result]]) -> list[Shape]:
    """Take each site from where it is plainest. Only one sample's result is held at a time."""

    def rank(site: Site) -> tuple[bool, float]:
        return site.occupancy is not None, site.significance

    shapes: list[Shape] = []
    for sample, result in results:
        record = result.typed_record
        for site in filter(result.has_density, result.sites):
            same = [s for s in shapes if s.sample != sample and s.is_at(site, record)]
            if all(rank(site) > rank(each.site) for each in same):
                maps = result.density(site), result.mask(site), result.homolog
                shapes = [s for s in shapes if s not in same] + [Shape(site, sample, *maps, record)]
        shapes = sorted(shapes, key=lambda each: rank(each.site), reverse=True)[:MOST_SITES]
    return shapes


def measured(alone: Result, particles: Particles, shapes: Sequence[Shape]) -> Result:
    """Return a sample's result with the shared sites in place of its own."""
    record, state = alone.typed_record, alone.model or state_from_maps(alone, particles)
    model, symmetry = ForwardModel.of(state), state.symmetry
    grid, delivery = model.grid, Delivery(model, particles.box, state.offset_angstrom)
    sites, masks, densities, wholes, taken = [], [], [], [], np.zeros_like(state.difference)
    for shape in shapes:
        x, y, z = np.round(shape.place_in(record), 1).tolist()
        site = attrs.evolve(
            shape.site, centre_angstrom=(x, y, z), moved_with=None, moved_angstrom=None
        )
        density, mask = (
            Component(grid.volume(m), _cosets(site, record)) for m in shape.maps_in(model)
        )
        whole = density.every_copy.sum(axis=0)
        expected = np.vdot(whole, state.difference) / np.vdot(whole, whole)
        sites.append(site)
        masks.append(
            resampled_mask(mask.density, *working_grid(state.band)).moved(state.offset_angstrom)
        )
        densities.append(attrs.evolve(density, occupancy=float(np.clip(expected, 0, 1))))
        wholes.append(whole)
        taken = np.maximum(taken, mask.every_copy.max(axis=0))
    rest = (1 - taken.clip(0, 1)) * state.difference

    def with_amounts(amounts: Sequence[float]) -> Array:
        return rest + np.tensordot(single(amounts), wholes, 1)

    sampler = Sampler.of(model, with_amounts([each.occupancy for each in densities]))
    likelihood = OccupancyLikelihood(sampler, composition := Composition(densities, rest))
    sample = state.sample[state.sample.is_inlier]
    images, poses = reader_of(state)(particles[sample.rows]), Poses(sample.rotations, sample.shifts)
    parts = threaded_map(
        lambda at: likelihood.measure(images[at], poses[at])[0], chunks(len(poses))
    )
    likelihoods = CopyLikelihoods.joined(list(parts))
    blocks = []
    for site, density, entries in zip(sites, densities, composition.entries, strict=True):
        owners = np.full(len(composition.occupancies), -1)
        owners[entries] = np.arange(len(entries))
        centre = np.array(site.centre_angstrom)
        blocks.append(Block(owners=owners, copies=density.copies, centre_angstrom=centre))
    mixture = fit_mixture(likelihoods, as_components(likelihoods, blocks, symmetry), blocks)

    counted = with_counts(sites, mixture)
    amounts = [site.occupancy or 0.0 for site in counted]
    steady = with_amounts([a * (i not in mixture.site_entries) for i, a in enumerate(amounts)])
    state = attrs.evolve(
        state,
        difference=with_amounts(amounts),
        composition=mixture.composition(densities, steady)
        if mixture.components
        else Composition.steady(grid.volume(steady - rest), rest, symmetry),
        site_entries=mixture.site_entries,
    )
    is_there = any(site.occupancy_interval and site.occupancy_interval[0] > 0 for site in counted)
    site_maps, state_maps = delivery.site_maps(state, densities, [p for _, p in mixture.states])
    answer = Answer(
        verdict=Verdict.SUPPORTED if is_there else alone.verdict,
        sites=counted,
        masks=tuple(masks),
        densities=site_maps,
        states=states_of(mixture, counted),
        state_maps=state_maps,
    )
    return with_sites(alone, answer, delivery.placed(with_amounts([1.0] * len(sites))), state)


def _cosets(site: Site, record: RunRecord) -> Cosets:
    return Cosets.of(record.symmetry, np.array(site.centre_angstrom), site.copies)
