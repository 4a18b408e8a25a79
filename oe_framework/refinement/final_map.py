"""The final map, whose prior is chosen by how well each half set predicts the other's images."""

from collections.abc import Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from oe_framework.data.homolog import working_grid
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single, soft_edge
from oe_framework.maths.band import FADES_FROM
from oe_framework.model.component import Component
from oe_framework.model.held_out import HeldOut, chi2_of
from oe_framework.model.prior import cross_validate
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.model.state import ModelState
from oe_framework.model.structure import Structure
from oe_framework.refinement.backprojection import Backprojection
from oe_framework.refinement.forward import ForwardModel, density_unit
from oe_framework.refinement.half_set import HalfSet
from oe_framework.refinement.maximisation import Linearised
from oe_framework.refinement.rounds import Refinement
from oe_framework.runtime.parallel import side_by_side, threaded_map

_SCALES, _FLOOR = (3.0, 1.5, 0.7, 0.3), 0.003  # Of the prior.
_REWEIGHTINGS = 3
_MOMENTS_WEIGHTS = 0.0, 0.25, 0.5, 0.75, 1.0
_SITE_BLUR, _SURROUNDS_BLUR = 0.25, 0.5  # In resolutions.


@attrs.frozen(eq=False)
class Delivery:
    """Turns a model's densities into maps of a run, whose images are `box` pixels wide."""

    model: ForwardModel
    box: int
    offset_angstrom: Array

    def as_seen(self, density: Array) -> Volume:
        """Give a density the images' fall-off and the band's soft edge, and leave its level."""
        grid, envelope = self.model.grid, self.model.envelope
        edge = soft_edge(grid.radii_3d, FADES_FROM * grid.limit, grid.limit)
        return grid.volume(grid.filtered(density, edge * envelope / envelope[0, 0, 0]))

    def placed(self, density: Array) -> Volume:
        """Return it as a map of the run, whose projections match the images."""
        scale = np.float32(self.model.imaging.envelope[0] / self.box**2)
        return self.moved(self.as_seen(density * scale))

    def site_maps(
        self, state: ModelState, sites: Sequence[Component], patterns: Sequence[Array]
    ) -> tuple[tuple[Volume, ...], tuple[Volume, ...]]:
        """Return one copy of each site, and the whole molecule in each of some patterns."""
        densities = [site.density.data for site in sites]
        if patterns and (composition := state.composition) is not None:
            copies = np.concatenate([each.every_copy for each in composition.components])
            mean = self.model.homolog + state.difference
            departures = single(np.subtract(patterns, composition.occupancies))
            densities += list(mean + np.tensordot(departures, copies, 1))
        maps = tuple(threaded_map(self.placed, densities))
        return maps[: len(sites)], maps[len(sites) :]

    def moved(self, volume: Volume) -> Volume:
        band = self.model.grid.band
        volume = volume.resampled(*working_grid(band), -self.offset_angstrom)
        return volume.filtered(volume.frequencies() < band.limit)


@attrs.frozen(kw_only=True, eq=False)
class FinalMap:
    """The difference from all the images, and each half set's.

    Attributes:
        loose: the half sets' under the loosest prior, which also shows misfit that is spread out.
        plain: the half sets' with no prior, which is what sites are judged and weighed on.
        moments_weight: how much of the moments' difference is mixed in.
    """

    rounds: Refinement
    model: ForwardModel
    difference: Array
    half_differences: Sequence[Array]
    loose: Sequence[Array]
    plain: Sequence[Array]
    backprojection: Backprojection
    held_out: HeldOut
    prior_scale: float
    moments_weight: float

    @property
    def offset_angstrom(self) -> Array:
        """Where the homolog's centre lies in the run's map."""
        return self.model.imaging.offset * self.model.grid.width_angstrom

    def as_seen(self, density: Array) -> Volume:
        return self.delivery.as_seen(density)

    @property
    def delivery(self) -> Delivery:
        return Delivery(self.model, self.rounds.task.particles.box, self.offset_angstrom)

    @cached_property
    def vacancies(self) -> list[Array]:
        """For each half set, what its mean difference lacks of its components' full strength."""

        def lacking(half: HalfSet) -> Array:
            components = () if half.composition is None else half.composition.components
            each = (np.float32(1 - c.occupancy) * c.every_copy.sum(axis=0) for c in components)
            return sum(each, 0 * half.difference)

        return list(threaded_map(lacking, self.rounds.halves))

    def plain_map(self) -> Volume:
        """Return the images' own reconstruction, with their envelope and surroundings."""
        grid = self.model.grid
        scale = np.float32(grid.size**3 / self.rounds.task.particles.box**2)
        return self.delivery.moved(grid.volume(self.backprojection.density() * scale))

    def reconstruction(self, differences: Sequence[Array]) -> Reconstruction:
        """The `differences` are from all the images, and then from each half set."""
        grid, first = self.model.grid, self.rounds.halves[0]
        densities = self.model.homolog, *differences
        homolog, difference, one, two = threaded_map(self.delivery.placed, densities)
        return Reconstruction(
            structure=Structure(homolog, difference),
            half_differences=(one, two),
            held_out=self.held_out,
            band=grid.band,
            radius_angstrom=first.radius * grid.width_angstrom,
            offset_angstrom=self.offset_angstrom,
            magnification=self.model.imaging.magnification,
        )

    def without_faint_parts(self, level: float) -> "FinalMap":
        """Fade out what is below this share of the protein's density, and touches nothing above."""
        if not level > 0:
            return self
        grid, protein = self.model.grid, density_unit(self.as_seen(self.model.homolog))

        def gated(density: Array) -> Array:
            squares = grid.blurred(self.as_seen(density).data, _SITE_BLUR) ** 2
            height = np.sqrt(grid.blurred(squares, _SURROUNDS_BLUR).clip(0)) / protein
            return density * (1 - soft_edge(height, level / 2, level))

        difference, *halves = threaded_map(gated, (self.difference, *self.half_differences))
        return attrs.evolve(self, difference=difference, half_differences=halves)


def final_map(state: Refinement, rivals: Sequence[Volume] = ()) -> FinalMap:
    """`rivals` are the moments' differences in the body's units: of all, then of each half."""
    prior, fits = state.prior, list(threaded_map(HalfSet.linearised, state.halves))

    def tighten(differences: list[Array], scale: float) -> list[Array]:
        def one(index: int) -> Array:
            deviations = partial(prior.deviations, scale=scale, floor=_FLOOR)
            return fits[index].reweighted(differences[index], deviations, _REWEIGHTINGS)

        return list(threaded_map(one, (0, 1)))

    def held_out_chi2(differences: Sequence[Array]) -> float:
        return chi2_of(_left_by_other(fits, differences))

    start = [half.difference for half in state.halves]
    trials = list(cross_validate(start, _SCALES, tighten, held_out_chi2))
    (_, loose, _), (scale, (one, two), _) = trials[0], trials[-1]

    summed = fits[0].backprojection + fits[1].backprojection

    def fit_to_both() -> HalfSet:
        both = attrs.evolve(state.halves[0], backprojection=summed, difference=(one + two) / 2)
        for _ in range(2):
            both = both.refitted(partial(prior.deviations, scale=scale, floor=_FLOOR))
        return both

    both, plain, others = side_by_side(
        fit_to_both,
        lambda: [fit.unshrunk(difference) for fit, difference in zip(fits, loose, strict=True)],
        lambda: [prior.grid.density(volume) for volume in rivals],
    )
    found, weight = [both.difference, one, two], 0.0
    if rivals:
        # A residual is linear in the difference, so its two ends give every mixture's.
        ends = _left_by_other(fits, found[1:]), _left_by_other(fits, others[1:])
        weight = min(_MOMENTS_WEIGHTS, key=lambda w: chi2_of(_mixed(*ends, w)))
        found = _mixed(found, others, weight)
    return FinalMap(
        rounds=state,
        model=both.model.with_imaging(
            offset=np.mean([f.model.imaging.offset for f in fits], axis=0)
        ),
        difference=found[0],
        half_differences=found[1:],
        loose=loose,
        plain=plain,
        backprojection=summed,
        held_out=_held_out(fits, found[1:]),
        prior_scale=scale,
        moments_weight=weight,
    )


def _mixed(ours: Sequence[Array], theirs: Sequence[Array], weight: float) -> list[Array]:
    return [(1 - weight) * one + weight * other for one, other in zip(ours, theirs, strict=True)]


def _left_by_other(fits: Sequence[Linearised], differences: Sequence[Array]) -> list[Array]:
    """Return the residual of each half set's images under the other's difference."""
    return list(threaded_map(lambda index: fits[index].left_by(differences[1 - index]), (0, 1)))


def _held_out(fits: Sequence[Linearised], differences: Sequence[Array]) -> HeldOut:
    before = [fit.left_by(0 * differences[0]) for fit in fits]
    predicted = [
        fit.beyond_conditions(fit.seen(other)).astype(float)
        for fit, other in zip(fits, differences[::-1], strict=True)
    ]
    # What both half sets leave is misfit. The rest is their noise.
    left = np.zeros((2, fits[0].backprojection.target.size), complex)
    for values, fit, residual in zip(left, fits, before, strict=True):
        values[fit.backprojection.seen] = residual.view(np.complex64)
    noise_chi2 = float(np.linalg.norm(left[0] - left[1]) ** 2)
    return HeldOut.of(before, _left_by_other(fits, differences), predicted, noise_chi2)
