"""Two half sets that are refined side by side, and the steps that they take together."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np
import scipy

from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Symmetry
from oe_framework.model.body import Body
from oe_framework.model.component import Component
from oe_framework.model.state import ModelState, OutlierLimits, PosedSample
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Reader
from oe_framework.projection.search import affordable_limit
from oe_framework.refinement.cartesian_prior import CartesianPrior
from oe_framework.refinement.expectation import Draws
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.free_band import FreeBand
from oe_framework.refinement.half_set import STRONG, HalfSet, redrawn
from oe_framework.refinement.optics_groups import with_envelopes
from oe_framework.refinement.relaxation import (
    facing_alike,
    made_one_sided,
)
from oe_framework.runtime.parallel import threaded_map

# Noise alone, at the best of the poses that are searched, reaches an SNR of 20 to 25.
_LEAST_SNR = 30.0
_SCALE, _FLOOR = 2.0, 0.03  # Of the local prior. Its floor lets a new site grow.
# A round that adds this share to what the half sets agree on has changed nothing. They always count
# as agreeing on the second share of the homolog's signal.
_SETTLED, _NEGLIGIBLE = 0.04, 0.01
_FITS = 2  # In a round. Envelope and difference take turns, and each fit is cheap beside a search.
_DOUBTFUL = 0.1  # Of the picks. One in a wrong view has a low contrast, as a rule.
_WORTH_BREAKING = 0.1  # In log-likelihood, for each image. Later rounds mend a wrong break.


@attrs.frozen(kw_only=True, eq=False)
class Task:
    """What to refine.

    Attributes:
        mask: where a difference may be, around the body's centre.
        starts: a first difference for each half set, in the body's units.
        signs_are_known: whether the `reader` is sure of the particles' contrast.
        is_dense: whether the particles lie in a dense layer.
        snr: gives that of a typical pick, up to a resolution in Å.
    """

    particles: Particles
    reader: Reader
    signs_are_known: bool = False
    body: Body
    symmetry: Symmetry
    mask: Volume | None = None
    starts: Sequence[Volume] = ()
    magnification: float = 1.0
    reject_outliers: bool = True
    is_dense: bool = False
    snr: Callable[[float], float] = lambda _: 0.0

    @property
    def group(self) -> Array:
        return self.symmetry.rotations

    def prior(self, model: ForwardModel) -> CartesianPrior:
        return CartesianPrior.build(
            model.grid, self.group, self.mask, model.homolog, is_dense=self.is_dense
        )


@attrs.frozen(kw_only=True, eq=False)
class Refinement:
    """The half sets, as the rounds so far have left them.

    Attributes:
        ids: those of the particles.
        indices: for each half set, the particles in the order that its images are taken in.
        orientations: the homolog's own symmetries, if it has more than are imposed.
        free_band: the test of the homolog, made on the way into the fine band.
        agreed: after each round in this band, the signal that the two differences share, over the
            homolog's.
    """

    task: Task
    ids: Array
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
        halves = self.halves
        if halves[0].composition is not None:
            rngs = np.random.default_rng(self.rounds).spawn(2)
            halves = list(threaded_map(lambda i: self.halves[i].with_patterns(rngs[i]), (0, 1)))
        given = halves, self.task.group, self.orientations
        halves = redrawn(*given, search=search, thorough=thorough, sort=sort, seed=self.rounds)
        return attrs.evolve(self, halves=halves, rounds=self.rounds + 1)

    def refitted(
        self, deviations: Callable[[Array], Array] | None, memory: float = 0.0, fits: int = 1
    ) -> "Refinement":
        """The M-step."""

        def refit(half: HalfSet) -> HalfSet:
            half = half.with_components_refitted(partial(self._component_prior, half))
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

    def _component_prior(self, half: HalfSet, component: Component) -> Callable[[Array], Array]:
        """Return what gives a component's prior deviations, from its density.

        It may grow by whatever goes with it, but not into another copy's place.
        """
        density, grid, copies = component.density.data, self.prior.grid, component.copies
        peak = grid.positions[np.unravel_index(np.abs(density).argmax(), density.shape)]
        nearest = np.argmax(grid.positions @ single(copies.group @ peak).T, axis=-1)
        prior = attrs.evolve(self.prior, order=len(copies.stabiliser))
        room = prior.deviations(half.difference, 0.0, _FLOOR) * np.isin(nearest, copies.stabiliser)
        unanchored = attrs.evolve(prior, anchor=None)
        return lambda now: np.hypot(unanchored.deviations(now, _SCALE), room)

    def each(self, step: Callable[[HalfSet], HalfSet]) -> "Refinement":
        return self.with_halves(list(threaded_map(step, self.halves)))

    def on(self, grid: Grid) -> "Refinement":
        halves = list(threaded_map(lambda half: half.on(grid), self.halves))
        prior = self.task.prior(halves[0].model)
        return attrs.evolve(self, halves=halves, prior=prior, agreed=())

    def with_optics_groups(self) -> "Refinement":
        """Give each optics group its own envelope and noise, if there are several."""
        task = self.task
        samples = [task.particles[rows] for rows in self._sampled_rows]
        numbers = [s.optics_groups[h.kept] for s, h in zip(samples, self.halves, strict=True)]
        if not np.ptp(np.concatenate(numbers)):
            return self
        residuals = list(threaded_map(HalfSet.residuals, self.halves))
        reader = with_envelopes(task.reader, residuals, numbers, self.halves[0].radius)
        halves = [
            attrs.evolve(half, images=reader(sample))
            for half, sample in zip(self.halves, samples, strict=True)
        ]
        return attrs.evolve(self, task=attrs.evolve(task, reader=reader), halves=halves)

    @property
    def _sampled_rows(self) -> list[Array]:
        return [rows[: len(h.images)] for rows, h in zip(self.indices, self.halves, strict=True)]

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

    def state(self, model: ForwardModel, difference: Array) -> ModelState:
        """Return what is saved, with the `model` and the mean `difference` of both half sets."""
        first, task = self.halves[0], self.task
        draws = Draws.joined([half.draws for half in self.halves])
        kept = np.concatenate([half.kept for half in self.halves])
        sums = [half.backprojection for half in self.halves if half.backprojection]
        # Faint images have several peaks, of which one search may miss the highest.
        doubtful = np.quantile(draws.contrasts[kept], _DOUBTFUL) if self.snr > STRONG else np.inf
        return ModelState(
            band=model.grid.band,
            symmetry=task.symmetry,
            orientations=self.orientations,
            body=model.body,
            difference=difference,
            offset_angstrom=model.imaging.offset * model.grid.width_angstrom,
            radius=first.radius,
            background=model.background,
            imaging=model.imaging,
            is_normalised=task.reader.normalise,
            is_dark=task.reader.dark,
            optics_groups=task.reader.groups,
            outliers=OutlierLimits(
                least_log_power=first.power_range.lowest,
                most_log_power=first.power_range.highest,
                least_contrast=first.outliers.cutoffs.contrast,
                least_gain=first.outliers.cutoffs.gain,
            ),
            doubtful_contrast=float(doubtful),
            ids=self.ids,
            half_sets=task.particles.half_sets.astype(np.int8),
            sample=PosedSample(np.concatenate(self._sampled_rows), *draws.poses.packed, kept),
            sums=np.array([each.target for each in sums], np.complex64),
            weights=np.array([each.precision for each in sums], np.float32),
        )


def _agreement(halves: Sequence[HalfSet]) -> float:
    first, second = halves
    assert first.backprojection is not None
    one, two, homolog = (
        first.backprojection.whitened(first.model.gain * scipy.fft.rfftn(c))
        for c in (first.difference, second.difference, first.model.homolog)
    )
    return float(one @ two / (homolog @ homolog))
