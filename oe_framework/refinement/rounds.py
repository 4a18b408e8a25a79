"""Two half sets that are refined side by side, and the steps that they take together."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.model.amplitudes import Amplitudes, TwoLevels, fit_two_levels
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Reader
from oe_framework.projection.search import affordable_limit
from oe_framework.refinement.cartesian_prior import CartesianPrior
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.free_band import FreeBand
from oe_framework.refinement.half_set import STRONG, HalfSet, redrawn
from oe_framework.refinement.relaxation import (
    LEAST_SHOWN,
    MOST_DENSITY,
    facing_alike,
    made_one_sided,
)
from oe_framework.runtime.parallel import side_by_side, threaded_map

# Noise alone, at the best of the poses that are searched, reaches an SNR of 20 to 25.
_LEAST_SNR = 30.0
_SCALE, _FLOOR = 2.0, 0.03  # Of the local prior. Its floor lets a new site grow.
# A round that adds this share to what the half sets agree on has changed nothing. They always count
# as agreeing on the second share of the homolog's signal.
_SETTLED, _NEGLIGIBLE = 0.04, 0.01
_FITS = 2  # In a round. Envelope and difference take turns, and each fit is cheap beside a search.
_FEWEST_LACKING = 100  # Images in each half set, for a map of their own.
_WORTH_BREAKING = 0.1  # In log-likelihood, for each image. Later rounds mend a wrong break.


@attrs.frozen(kw_only=True, eq=False)
class Task:
    """What to refine.

    Attributes:
        homolog, mask: centred and on the axes. The mask says where a difference may be.
        starts: a first difference for each half set, in the homolog's units.
        group: (order, 3, 3) the symmetry to impose.
        is_dense: whether the particles lie in a dense layer.
        snr: gives that of a typical pick, up to a resolution in Å.
    """

    particles: Particles
    reader: Reader
    homolog: Volume
    radius_angstrom: float
    group: Array
    mask: Volume | None = None
    starts: Sequence[Volume] = ()
    magnification: float = 1.0
    reject_outliers: bool = True
    is_dense: bool = False
    snr: Callable[[float], float] = lambda _: 0.0

    def prior(self, model: ForwardModel) -> CartesianPrior:
        return CartesianPrior.build(
            model.grid, self.group, self.mask, model.homolog, is_dense=self.is_dense
        )


@attrs.frozen(kw_only=True, eq=False)
class Refinement:
    """The half sets, as the rounds so far have left them.

    Attributes:
        indices: for each half set, the particles in the order that its images are taken in.
        orientations: the homolog's own symmetries, if it has more than are imposed.
        free_band: the test of the homolog, made on the way into the fine band.
        agreed: after each round in this band, the signal that the two differences share, over the
            homolog's.
    """

    task: Task
    indices: Sequence[Array]
    halves: Sequence[HalfSet]
    prior: CartesianPrior
    orientations: Array | None = None
    free_band: FreeBand | None = None
    rounds: int = 0
    agreed: tuple[float, ...] = ()

    @property
    def is_settled(self) -> bool:
        recent = self.agreed[-2:]
        return len(recent) == 2 and np.ptp(recent) < _SETTLED * (recent[1] + _NEGLIGIBLE)

    @property
    def images(self) -> int:
        return sum(len(half.images) for half in self.halves)

    @property
    def snr(self) -> float:
        return float(np.mean([half.snr for half in self.halves]))

    @property
    def is_alignable(self) -> bool:
        return self.snr > _LEAST_SNR

    @property
    def is_conclusive(self) -> bool:
        return self.free_band is not None and self.free_band.shows_homolog and self.is_alignable

    def with_halves(self, halves: Sequence[HalfSet]) -> "Refinement":
        return attrs.evolve(self, halves=halves)

    def searches_past(self, limit: float) -> bool:
        """Say whether a search can afford detail that a band of this limit lacks."""
        half = self.halves[0]
        return affordable_limit(half.radius, half.model.pose_prior, len(self.task.group)) > limit

    def redrawn(self, *, search: bool, thorough: bool = False, sort: bool = False) -> "Refinement":
        """The E-step."""
        given = self.halves, self.task.group, self.orientations
        halves = redrawn(*given, search=search, thorough=thorough, sort=sort, seed=self.rounds)
        return attrs.evolve(self, halves=halves, rounds=self.rounds + 1)

    def refitted(
        self, deviations: Callable[[Array], Array] | None, memory: float = 0.0, fits: int = 1
    ) -> "Refinement":
        """The M-step."""

        def refit(half: HalfSet) -> HalfSet:
            half = half.backprojected(self.task.group, memory)
            for _ in range(fits):
                half = half.refitted(deviations)
            return half

        halves = self.halves
        if self.orientations is not None and deviations is not None and self.free_band is None:
            halves = facing_alike(halves, self.orientations)
        halves = list(threaded_map(refit, halves))
        return attrs.evolve(self, halves=halves, agreed=(*self.agreed, _agreement(halves)))

    def advanced(self, *, search: bool) -> "Refinement":
        """Make one round under the local prior."""
        state = self.redrawn(search=search, thorough=search and self.snr < STRONG)
        return state.refitted(self.local_deviations, fits=_FITS)

    def local_deviations(self, difference: Array) -> Array:
        return self.prior.deviations(difference, _SCALE, _FLOOR)

    def each(self, step: Callable[[HalfSet], HalfSet]) -> "Refinement":
        return self.with_halves(list(threaded_map(step, self.halves)))

    def on(self, grid: Grid) -> "Refinement":
        halves = list(threaded_map(lambda half: half.on(grid), self.halves))
        prior = self.task.prior(halves[0].model)
        return attrs.evolve(self, halves=halves, prior=prior, agreed=())

    def two_states(self) -> TwoLevels | None:
        """Fit two states to the difference, or return None if there is next to none.

        Each half set is measured by the other's difference, which its own noise has not shaped.
        """
        first, second = self.halves
        height = np.abs(self.prior.grid.smoothed((first.difference + second.difference) / 2)).max()
        if height < LEAST_SHOWN:
            return None
        parts = side_by_side(
            lambda: first.amplitudes(second.difference), lambda: second.amplitudes(first.difference)
        )
        return fit_two_levels(Amplitudes.joined(parts), MOST_DENSITY / height)

    def other_state(self) -> "Refinement | None":
        """Fit a difference to the images that lack ours, if there are enough of them."""
        if min(np.sum(half.kept & ~half.draws.has) for half in self.halves) < _FEWEST_LACKING:
            return None

        def swapped(half: HalfSet) -> HalfSet:
            draws = attrs.evolve(half.draws, has=~half.draws.has)
            half = attrs.evolve(half, draws=draws, difference=0 * half.difference)
            return half.backprojected(self.task.group).refitted(lambda _: anywhere)

        anywhere = self.prior.first_deviations()
        return self.each(swapped)

    def one_sided(self) -> "Refinement | None":
        """Break the tie between the orientations, if there is one that the images dislike."""
        if self.orientations is None:
            return None
        halves, gain = made_one_sided(self.halves, self.orientations)
        return attrs.evolve(self, halves=halves, agreed=()) if gain > _WORTH_BREAKING else None

    def one_sidedness(self) -> float:
        """Return what an image gains if the difference lacks the imposed symmetry."""
        group = self.task.group
        return made_one_sided(self.halves, group)[1] if len(group) > 1 else 0.0

    def with_states(self) -> "Refinement":
        """Go on with two states if the images show them, and with one if not."""
        mixture, before = self.two_states(), self.halves[0].occupancy
        occupancy, scale = (
            (1.0, before) if mixture is None else (mixture.occupancy.value, mixture.amplitude)
        )
        if occupancy == before:
            return self
        factor = np.float32(scale)
        return self.each(
            lambda c: attrs.evolve(c, occupancy=occupancy, difference=c.difference * factor)
        )


def _agreement(halves: Sequence[HalfSet]) -> float:
    first, second = halves
    assert first.backprojection is not None
    gain = first.model.gain_at(first.backprojection.radii)
    one, two, homolog = (
        gain * first.backprojection.of_density(c)
        for c in (first.difference, second.difference, first.model.homolog)
    )
    return float(one @ two / (homolog @ homolog)) * first.occupancy**2
