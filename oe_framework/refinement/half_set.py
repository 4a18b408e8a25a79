"""One half set's refinement. A round draws its poses (E-step), then refits its map (M-step)."""

import functools
import operator
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.model.amplitudes import Amplitudes
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import CHUNK, Images, PowerRange, chunks
from oe_framework.projection.pose import PosePrior
from oe_framework.projection.search import Templates, slices_all_round
from oe_framework.refinement.backprojection import Backprojection, Inserted
from oe_framework.refinement.expectation import Draws, Sampler
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.maximisation import Linearised
from oe_framework.refinement.outliers import MapTest, Sieve
from oe_framework.runtime.parallel import side_by_side, threaded_map

STRONG = 150.0  # Images of this SNR are rarely put in a wrong view.
_LEAST_SPREAD = 0.15  # Of the centring error, in resolutions.
_SURFACE = 0.15  # Of the interior's density, in a blurred map.
_WITHIN_RADIUS = 0.995  # Of the mass above that. The rest may be specks of noise.
_REWEIGHTINGS = 2  # In a round. The next one goes on from there.
_LIKE_GROWTH = 0.4  # A change of shape may correlate this well with a change of size.
_SUMMED_TOGETHER = 4 * CHUNK  # Each such task fills a padded transform of its own.
_INTERIOR = 0.6  # Of a blurred homolog's peak.
_SURELY_THERE = 0.8  # A quantile: the particles have at least a fifth of the homolog.
_FEWEST_HAVING = 20  # With fewer images in the differing state, all of them stand in.


@attrs.frozen(kw_only=True, eq=False)
class HalfSet:
    """Nothing in it has seen the other half set's noise.

    Attributes:
        occupancy: the share of the particles that has the difference.
        draws: the poses of the first images. The rest have yet to be searched.
        sieve: which of those hold the molecule.
        backprojection: of the last rounds, averaged.
    """

    images: Images
    power_range: PowerRange
    model: ForwardModel
    difference: Array
    occupancy: float = 1.0
    draws: Draws = attrs.Factory(Draws.none)
    sieve: Sieve = attrs.Factory(Sieve.none)
    backprojection: Backprojection | None = None

    def with_draws(self, draws: Draws, gains: Array) -> "HalfSet":
        """Take on every image's draw, and what it gains by the map."""
        sound = self.sieve.sound
        if len(sound) < len(draws):
            sound = self.power_range.admits(self.images)
        return attrs.evolve(self, draws=draws, sieve=Sieve.of(sound, draws.contrasts, gains))

    @property
    def kept(self) -> Array:
        """(drawn,) true for the picks that hold the molecule."""
        return self.sieve.kept

    @property
    def having(self) -> Array:
        """The indices of the kept images that have the difference."""
        rows = np.flatnonzero(self.kept & self.draws.has)
        return rows if len(rows) >= _FEWEST_HAVING else np.flatnonzero(self.kept)

    @property
    def snr(self) -> float:
        """A typical kept image's signal-to-noise ratio, in power and as a whole."""
        draws = self.draws[self.kept]
        return float(np.median(draws.match * draws.contrasts))

    @functools.cached_property
    def radius(self) -> float:
        """The radius of the map, with its difference."""
        grid = self.model.grid
        mass = (grid.smoothed(self.model.homolog + self.difference) - _SURFACE).clip(1e-12)
        shells = np.bincount(np.rint(grid.distances * grid.size).astype(int).ravel(), mass.ravel())
        far = np.searchsorted(np.cumsum(shells), _WITHIN_RADIUS * shells.sum()) / grid.size
        return float(np.clip(far, self.model.radius, 0.5))

    @property
    def size_doubt(self) -> float:
        """The magnification that the difference within the molecule could pass for."""
        assert self.backprojection is not None
        model, gain = self.model, self.model.gain_at(self.backprojection.radii)
        within = self.difference * (model.grid.smoothed(model.homolog) > _SURFACE)
        misfit, growth = (
            np.linalg.norm(gain * self.backprojection.of_density(c)) for c in (within, model.growth)
        )
        return float(_LIKE_GROWTH * misfit / growth)

    @property
    def weights(self) -> Array:
        """(points,): the images' mean 2 h²/σ²."""
        few = self.images[:CHUNK].within(self.model.grid)
        return few.ctf_squared.mean(axis=0) * self.model.inverse_noise

    @property
    def roundness(self) -> float:
        """The share of the homolog's signal that is the same in every view."""
        model, weights = self.model, self.weights
        slices = slices_all_round(model.padded_of(model.homolog), model.grid)
        return float(
            weights @ slices.real.mean(axis=0) ** 2 / (np.abs(slices) ** 2 @ weights).mean()
        )

    def on(self, grid: Grid) -> "HalfSet":
        """Move to another band."""
        difference = grid.density(self.model.grid.volume(self.difference))
        model = attrs.evolve(self.model, grid=grid)
        return attrs.evolve(self, model=model, difference=difference, backprojection=None)

    def sampler(self, orientations: Array | None = None) -> Sampler:
        return Sampler.of(self.model, self.difference, self.occupancy, orientations)

    def searching(self, sampler: Sampler, group: Array, rng: np.random.Generator) -> Sampler:
        """Give a sampler the templates of its mean map."""
        model, mean = self.model, sampler.mean_padded
        templates = Templates.build(
            mean, model.grid, self.weights, model.pose_prior, self.radius, group, rng
        )
        return attrs.evolve(sampler, templates=templates)

    def map_test(self, sampler: Sampler) -> MapTest:
        return MapTest.of(self.model, sampler.mean_padded, self.radius)

    def amplitudes(self, piece: Array) -> Amplitudes:
        """Return how much of a density each kept image shows, beside the homolog."""
        model, kept = self.model, np.flatnonzero(self.kept)
        images = self.images.within(model.grid)
        sampler, padded = side_by_side(
            lambda: Sampler.of(model, 0.0), lambda: model.padded_of(piece)
        )

        def measure(part: slice) -> Amplitudes:
            rows = kept[part]
            return sampler.posterior(images[rows]).amplitudes(self.draws.poses[rows], padded)

        return Amplitudes.joined(list(threaded_map(measure, chunks(len(kept)))))

    def backprojected(self, group: Array, memory: float = 0.0) -> "HalfSet":
        """Add up the images, and learn their noise, views and centring.

        `memory` is the weight that the earlier rounds keep in the back-projection.
        """
        model, rows, poses = self.model, self.having, self.draws.poses[self.kept]
        padded, radius, prior = side_by_side(
            lambda: model.padded(self.difference),
            lambda: self.radius,
            lambda: PosePrior.fit(poses, group, _LEAST_SPREAD / model.grid.limit),
        )

        def add(part: slice) -> Inserted:
            images = self.images.within(model.grid)[rows[part]]
            return Inserted.of(model, padded, images, self.draws[rows[part]], radius)

        sums = functools.reduce(
            operator.add, threaded_map(add, chunks(len(rows), _SUMMED_TOGETHER))
        )
        backprojection = sums.backprojection(model, self.difference, group)
        if memory and self.backprojection is not None:
            backprojection = self.backprojection * memory + backprojection * (1 - memory)
        model = attrs.evolve(model, noise=sums.noise / sums.noise_count, pose_prior=prior)
        return attrs.evolve(self, model=model, backprojection=backprojection)

    def linearised(self) -> Linearised:
        assert self.backprojection is not None
        return Linearised.at(self.model, self.backprojection, self.difference)

    def refitted(self, deviations: Callable[[Array], Array] | None) -> "HalfSet":
        """Fit the conditions, and the difference too if its prior `deviations` can be had."""
        fit, difference = self.linearised(), self.difference
        if deviations is None:
            return attrs.evolve(self, model=fit.refitted(difference))
        difference = fit.reweighted(difference, deviations, _REWEIGHTINGS)
        model = fit.refitted(difference)
        difference = model.grid.filtered(difference, self.model.gain / model.gain)
        return attrs.evolve(self, model=model, difference=difference).on_scale()

    def on_scale(self) -> "HalfSet":
        """Give the envelope whatever factor the map has where it is like the homolog.

        The images fix only their product. Left alone, a difference can take up the whole molecule.
        """
        model = self.model
        factor = unchanged_ratio(*map(model.grid.smoothed, (model.homolog, self.difference)))
        if not factor > 0:  # Nothing in the map is like the homolog.
            return self
        difference = (model.homolog + self.difference) / np.float32(factor) - model.homolog
        model = attrs.evolve(model, envelope=model.envelope * factor)
        return attrs.evolve(self, model=model, difference=difference)


def unchanged_ratio(homolog: Array, difference: Array) -> float:
    """Return the median of map over homolog, in the homolog's interior where the map is solid."""
    inside = homolog > _INTERIOR * homolog.max()
    ratios = 1 + difference[inside] / homolog[inside]
    solid = ratios[ratios > np.quantile(ratios, _SURELY_THERE) / 2]
    return float(np.median(solid)) if len(solid) else 1.0


def redrawn(
    halves: Sequence[HalfSet],
    group: Array,
    orientations: Array | None,
    *,
    search: bool,
    thorough: bool = False,
    sort: bool = False,
    seed: int,
) -> list[HalfSet]:
    """Draw every image's pose: near its last one, and also from anywhere if we `search`.

    Only a `thorough` search takes in all the images that seem to match well. A search also
    tells anew which picks hold the molecule, and so does a round that is to `sort`.
    """

    def prepare(index: int) -> tuple[Sampler, Sampler, MapTest | None]:
        half = halves[index]
        sampler, is_new = half.sampler(orientations), len(half.draws) < len(half.images)
        if not (search or is_new):
            return sampler, sampler, half.map_test(sampler) if sort else None
        anywhere, test = side_by_side(
            lambda: half.searching(sampler, group, np.random.default_rng([seed, index])),
            lambda: half.map_test(sampler),
        )
        return sampler, attrs.evolve(anywhere, is_thorough=thorough), test

    def draw(task: tuple[int, slice]) -> tuple[Draws, Array]:
        index, rows = task
        half, (near, anywhere, test) = halves[index], samplers[index]
        last = half.draws[rows] if rows.stop <= len(half.draws) else None
        sampler = anywhere if search or last is None else near
        rng = np.random.default_rng([seed, index, rows.stop])
        images = half.images[rows]
        draws = sampler.draw(sampler.posterior(images), last, rng)
        if test is None or (sampler is near and not sort):
            return draws, half.sieve.gains[rows]
        return draws, test.gains(images, draws.poses)

    samplers = list(threaded_map(prepare, range(len(halves))))
    tasks = [
        (index, rows) for index, each in enumerate(halves) for rows in chunks(len(each.images))
    ]
    parts: list[list[tuple[Draws, Array]]] = [[] for _ in halves]
    for (index, _), part in zip(tasks, threaded_map(draw, tasks), strict=True):
        parts[index].append(part)
    drawn = [zip(*own, strict=True) for own in parts]
    return [
        half.with_draws(Draws.joined(draws), np.concatenate(gains))
        for half, (draws, gains) in zip(halves, drawn, strict=True)
    ]
