"""From the pieces that stand out to sites and components, by what single images say of them."""

from collections.abc import Sequence

import attrs
import numpy as np

from oe_framework.analysis.cells import Cells
from oe_framework.analysis.grouping import Block, BlockAmplitudes, as_components
from oe_framework.analysis.pieces import Piece
from oe_framework.analysis.stoichiometry import Mixture, fit_mixture
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Cosets, Symmetry
from oe_framework.model.component import Component, Composition
from oe_framework.model.patterns import CopyLikelihoods
from oe_framework.refinement.expectation import Sampler
from oe_framework.refinement.final_map import FinalMap
from oe_framework.refinement.occupancy import OccupancyLikelihood
from oe_framework.refinement.relaxation import MOST_DENSITY
from oe_framework.runtime.parallel import threaded_map

_CUT_BLUR = 1 / 3  # Of the resolution. A map blurs each copy this far across a cut.


@attrs.frozen(kw_only=True, eq=False)
class Counted:
    """A difference, divided. Densities are on the poses' grid. Where there are three, they are
    from all the images, and then from each half set.

    Attributes:
        pieces: the sites, each with the mass of a copy that is there. The first ones were counted.
        sites: for each of the three, one copy of every site that was counted, where it is there.
        rests: the three differences, less the sites that come and go.
        wholes: the three differences, with every copy at full strength.
        mean: the difference over all the particles.
        steady: the sites as a single component, for when none comes and goes.
    """

    pieces: Sequence[Piece]
    mixture: Mixture = attrs.Factory(Mixture)
    sites: Sequence[Sequence[Component]] = ((), (), ())
    rests: Sequence[Array]
    wholes: Sequence[Array]
    mean: Array
    steady: Composition | None = None

    def composition(self, which: int = 0) -> Composition | None:
        """Return the components, from one of the three."""
        if not self.mixture.components:
            return self.steady
        return self.mixture.composition(self.sites[which], self.rests[which])


def count_sites(final: FinalMap, pieces: Sequence[Piece], symmetry: Symmetry) -> Counted:
    """Each piece has its mean mass, and the copy that it is to be named by is its first."""
    grid, differences = final.model.grid, [final.difference, *final.half_differences]
    if all(piece.is_belt for piece in pieces):
        return Counted(pieces=pieces, rests=differences, wholes=differences, mean=final.difference)
    cells, blur = Cells.of(pieces, symmetry), _CUT_BLUR * grid.band.resolution_angstrom

    def mask(weights: Array) -> Array:
        return grid.density(cells.mask(weights, blur), final.offset_angstrom)

    shapes = [mean + more for mean, more in zip(final.loose, final.vacancies, strict=True)]
    numbers = np.arange(len(cells.cell_of_density))
    firsts = [mask(numbers == first) for first in numbers[:: symmetry.order]]
    alls = [mask(cells.cell_of_density == cell) for cell in range(len(firsts))]
    likelihoods = _measured(final, shapes, firsts, alls, symmetry)

    # From here on each cell's mean amplitude is 1, and 1/occupancy where it is there.
    by_cell = np.eye(len(firsts))[cells.cell_of_density]
    means = by_cell @ likelihoods.of_variables(by_cell).means().clip(1e-3)
    likelihoods, shape = likelihoods.of_variables(np.diag(means)), np.mean(shapes, axis=0)
    heights = np.abs(grid.smoothed(mask(means) * shape))
    blocks = [
        Block(
            owners=np.where(cells.cell_of_density == cell, numbers % symmetry.order, -1),
            copies=Cosets.under(symmetry, np.zeros(1, int)),
            centre_angstrom=cells.centres_angstrom[cell],
            most_amplitude=MOST_DENSITY / max(float(np.max(heights * around)), 1e-3),
        )
        for cell, around in enumerate(alls)
    ]
    sites = cells.sites(BlockAmplitudes.of(likelihoods, blocks))
    components = as_components(likelihoods, sites, symmetry)
    sites = cells.joined(sites, [block for block, _ in components])
    mixture = fit_mixture(likelihoods, components, sites)

    shapes, listed = [shape, *shapes], []
    copies: list[list[Component]] = [[], [], []]
    mean_weights, full_weights = np.zeros((2, len(numbers)))
    for index, (site, count) in enumerate(zip(sites, mixture.counts, strict=True)):
        piece, occupancy, sources, weights = cells.piece(site), 1.0, differences, 1.0
        if index in mixture.site_entries and count.occupancy is not None:
            occupancy, sources = count.occupancy.value, shapes
            weights = means / occupancy
            mean_weights += means * (site.owners >= 0)
            full_weights += weights * (site.owners >= 0)
        listed.append(piece.scaled(1 / occupancy))
        around = mask(weights * (site.owners == 0))
        for own, source in zip(copies, sources, strict=True):
            own.append(Component(grid.volume(around * source), site.copies, occupancy))
    outside, full, counted = 1 - mask(mean_weights > 0), mask(full_weights), np.sum(alls, axis=0)
    return Counted(
        pieces=[*listed, *(piece for piece in pieces if piece not in cells.pieces)],
        mixture=mixture,
        sites=copies,
        rests=[outside * each for each in differences],
        wholes=[outside * d + full * s for d, s in zip(differences, shapes, strict=True)],
        mean=outside * final.difference + mask(mean_weights) * shape,
        steady=Composition.steady(
            grid.volume(counted * final.difference), (1 - counted) * final.difference, symmetry
        ),
    )


def _measured(
    final: FinalMap,
    shapes: Sequence[Array],
    firsts: Sequence[Array],
    alls: Sequence[Array],
    symmetry: Symmetry,
) -> CopyLikelihoods:
    """Return what the kept images say of every copy of some cells, which have these masks.

    Each half set is measured by the other's shapes, which its own noise has not made.
    """
    grid, copies = final.model.grid, Cosets.under(symmetry, np.zeros(1, int))

    def measure(index: int) -> CopyLikelihoods:
        half, shape, mean = final.rounds.halves[index], shapes[1 - index], final.loose[1 - index]
        rest = single((1 - np.sum(alls, axis=0)) * final.half_differences[1 - index])
        difference, components = rest.copy(), []
        for first, every in zip(firsts, alls, strict=True):
            smooth = grid.smoothed(every * shape)
            level = float(np.vdot(smooth, every * mean) / (np.vdot(smooth, every * shape) + 1e-30))
            difference += np.float32(level) * every * shape
            components.append(Component(grid.volume(first * shape), copies, level))
        sampler = Sampler.of(half.model, difference)
        likelihood = OccupancyLikelihood(sampler, Composition(components, rest))
        return likelihood.measure(half.images[half.kept], half.draws.poses[half.kept])[0]

    return CopyLikelihoods.joined(list(threaded_map(measure, (0, 1))))
