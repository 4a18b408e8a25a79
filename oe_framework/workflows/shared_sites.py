"""Several samples of one target: the sites that any of them shows, measured in each."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from oe_framework.analysis.masses import PROTEIN_KDA_PER_ANGSTROM3
from oe_framework.analysis.sites import Site, states_of, with_counts
from oe_framework.analysis.stoichiometry import MOST_PARTS, Candidate, fit_mixture
from oe_framework.analysis.verdict import Verdict
from oe_framework.data.fsc import shell_numbers, shell_power
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume, magnified, resampled_mask
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Cosets
from oe_framework.model.patterns import Copies
from oe_framework.model.structure import Component, Structure
from oe_framework.report.answer import Answer
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result, with_sites
from oe_framework.runtime.parallel import threaded_map
from oe_framework.workflows.assign import settled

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

    def maps_in(self, record: RunRecord, homolog: Volume) -> tuple[Volume, Volume]:
        """Return the density and the mask in another sample's frame, and under its envelope."""
        ours, theirs = self.record.found, record.found
        factor, grid = (
            theirs.magnification / ours.magnification,
            (len(homolog.data), homolog.voxel_size_angstrom),
        )
        move = theirs.homolog_offset_angstrom - factor * ours.homolog_offset_angstrom
        density, known = (
            magnified(v, factor).resampled(*grid, -move) for v in (self.density, self.homolog)
        )
        have, want = shell_power(known), shell_power(homolog)
        slopes = np.arange(len(have)) ** 4  # A molecule's own power falls about so (Porod).
        shown = have * slopes > _FAINTEST * np.max(have * slopes)
        gains = np.sqrt(np.divide(want, have, out=np.zeros_like(have), where=shown))
        gains[0] = gains[1]
        mask = resampled_mask(magnified(self.mask, factor), *grid).moved(move)
        return density.filtered(gains[shell_numbers(homolog)]), mask


def shared_sites(results: Iterable[tuple[int, Result]]) -> list[Shape]:
    """Take each site from where it is plainest. Only one sample's result is held at a time."""

    def rank(site: Site) -> tuple[bool, float]:
        return site.occupancy is not None, site.significance

    shapes: list[Shape] = []
    for sample, result in results:
        record = RunRecord.of(result.record, "the result")
        for site in filter(result.has_density, result.sites):
            same = [s for s in shapes if s.sample != sample and s.is_at(site, record)]
            if all(rank(site) > rank(each.site) for each in same):
                maps = result.density(site), result.mask(site), result.homolog
                shapes = [s for s in shapes if s not in same] + [Shape(site, sample, *maps, record)]
        shapes = sorted(shapes, key=lambda each: rank(each.site), reverse=True)[:MOST_PARTS]
    return shapes


def measured(alone: Result, particles: Particles, shapes: Sequence[Shape]) -> Result:
    """Return a sample's result with the shared sites in place of its own."""
    record, homolog = RunRecord.of(alone.record, "the result"), alone.homolog
    own = [site for site in alone.sites if alone.has_density(site)]
    parts = tuple(Component(alone.density(s), _cosets(s, record).rotations) for s in own)
    rest = Structure(homolog, alone.difference, parts).difference_with([0] * len(parts))

    sites, masks, components = [], [], []
    for shape in shapes:
        x, y, z = np.round(shape.place_in(record), 1).tolist()
        site = attrs.evolve(
            shape.site, centre_angstrom=(x, y, z), moved_with=None, moved_angstrom=None
        )
        density, mask = shape.maps_in(record, homolog)
        seen = sum(s.mass_kda * (s.occupancy or 1) for s in own if shape.is_at(s, record))
        expected = min(seen / site.mass_kda, 1.0)
        sites.append(site)
        masks.append(mask)
        components.append(Component(density, _cosets(site, record).rotations, expected))
    whole = rest.data + sum(component.every_copy.sum(axis=0) for component in components)
    structure = Structure(homolog, attrs.evolve(rest, data=whole), tuple(components))

    state, gauge = settled(record, particles, structure)
    copies = threaded_map(lambda h: gauge(h.images[h.kept], h.draws.poses[h.kept]), state.halves)
    candidates = [
        Candidate(copies=_cosets(site, record), centre=np.array(site.centre_angstrom))
        for site in sites
    ]
    mixture = fit_mixture(Copies.joined(list(copies)), candidates)
    counted = with_counts(sites, mixture)
    is_there = any(site.occupancy_interval and site.occupancy_interval[0] > 0 for site in counted)
    answer = Answer(
        verdict=Verdict.SUPPORTED if is_there else alone.verdict,
        sites=counted,
        masks=tuple(masks),
        states=states_of(mixture, counted),
    )
    return with_sites(alone, answer, structure)


def _cosets(site: Site, record: RunRecord) -> Cosets:
    return Cosets.of(record.symmetry, np.array(site.centre_angstrom), site.copies)
