"""One half set. A round draws its patterns and poses (E-step), then refits its map (M-step)."""

import functools
import operator
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array
from oe_framework.model.component import Component, Composition
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import CHUNK, Images, PowerRange, chunks
from oe_framework.projection.pose import PosePrior
from oe_framework.projection.search import slices_all_round
from oe_framework.refinement.backprojection import Backprojection, Inserted, Residuals
from oe_framework.refinement.expectation import Draws, Sampler
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.maximisation import Linearised
from oe_framework.refinement.occupancy import OccupancyLikelihood
from oe_framework.refinement.outliers import MapTest, OutlierFilter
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
_ALIKE, _MODE_STEPS = 0.25, 4  # Each step goes to the median of the ratios within this share.


@attrs.frozen(kw_only=True, eq=False)
class HalfSet:
    """Nothing in it has seen the other half set's noise.

    Attributes:
        difference: the mean over the particles.
        composition: the components that come and go, once any have been found.
        patterns, averaged: then each image's pattern, and the image as it would be with every
            copy at its occupancy.
        draws: the poses of the first images. The rest have yet to be searched.
        outliers: which of those hold the molecule.
        backprojection: of the last rounds, averaged.
    """

    images: Images
    power_range: PowerRange
    model: ForwardModel
    difference: Array
    composition: Composition | None = None
    patterns: Array | None = None
    averaged: Images | None = None
    draws: Draws = attrs.Factory(Draws.none)
    outliers: OutlierFilter = attrs.Factory(OutlierFilter.none)
    backprojection: Backprojection | None = None

    def with_draws(self, draws: Draws, gains: Array) -> "HalfSet":
        """Take on every image's draw, and what it gains by the map."""
        inliers = self.outliers.inliers
        if len(inliers) < len(draws):
            inliers = self.power_range.admits(self.images)
        return attrs.evolve(
            self, draws=draws, outliers=OutlierFilter.of(inliers, draws.contrasts, gains)
        )

    @property
    def kept(self) -> Array:
        """(drawn,) true for the picks that hold the molecule."""
        return self.outliers.kept

    @property
    def of_the_mean(self) -> Images:
        """The images that poses and the mean map are fitted to."""
        return self.images if self.averaged is None else self.averaged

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
        model, sums = self.model, self.backprojection
        within = self.difference * (model.grid.smoothed(model.homolog) > _SURFACE)
        misfit, growth = (
            np.linalg.norm(sums.whitened(model.gain * scipy.fft.rfftn(c)))
            for c in (within, model.growth)
        )
        return float(_LIKE_GROWTH * misfit / growth)

    @property
    def roundness(self) -> float:
        """The share of the homolog's signal that is the same in every view."""
        model, weights = self.model, self.model.mean_weights(self.images)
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
        return Sampler.of(self.model, self.difference, orientations)

    def with_patterns(self, rng: np.random.Generator) -> "HalfSet":
        """Draw which copies each particle has, given its pose."""
        if (composition := self.composition) is None:
            return self
        likelihood, poses = OccupancyLikelihood(self.sampler(), composition), self.draws.poses
        copies, contrasts = likelihood.measure(self.images, poses)
        patterns = composition.drawn(copies, rng)
        averaged = likelihood.as_if_mean(self.images, poses, patterns, contrasts)
        return attrs.evolve(self, patterns=patterns, averaged=averaged)

    def residuals(self) -> Residuals:
        """Return those of the kept images."""
        padded, kept = self.model.padded(self.difference), self.kept
        return Residuals.of(self.model, padded, self.of_the_mean[kept], self.draws[kept])

    def with_components_refitted(
        self, prior: Callable[[Component], Callable[[Array], Array]]
    ) -> "HalfSet":
        """Fit each one's density to the copies that are there, under its `prior` deviations."""
        if self.composition is None or self.patterns is None:
            return self
        residuals, patterns, components = self.residuals(), self.patterns[self.kept], []
        for component, own in zip(
            self.composition.components, self.composition.entries, strict=True
        ):
            if patterns[:, own].any():
                sums = residuals.of_component(component, patterns[:, own])
                fit = Linearised.with_conditions_fixed(self.model, sums)
                density = fit.reweighted(component.density.data, prior(component), _REWEIGHTINGS)
                component = attrs.evolve(component, density=self.model.grid.volume(density))
            components.append(component)
        return attrs.evolve(self, composition=attrs.evolve(self.composition, components=components))

    def backprojected(self, group: Array, memory: float = 0.0) -> "HalfSet":
        """Add up the images, and learn their noise, views and centring.

        `memory` is the weight that the earlier rounds keep in the back-projection.
        """
        model, rows, poses = self.model, np.flatnonzero(self.kept), self.draws.poses[self.kept]
        padded, radius, prior = side_by_side(
            lambda: model.padded(self.difference),
            lambda: self.radius,
            lambda: PosePrior.fit(poses, group, _LEAST_SPREAD / model.grid.limit),
        )

        def add(part: slice) -> Inserted:
            images = self.of_the_mean.within(model.grid)[rows[part]]
            return Inserted.of(Residuals.of(model, padded, images, self.draws[rows[part]]), radius)

        sums = functools.reduce(
            operator.add, threaded_map(add, chunks(len(rows), _SUMMED_TOGETHER))
        )
        backprojection = sums.backprojection(model, self.difference, group)
        if memory and self.backprojection is not None:
            backprojection = self.backprojection * memory + backprojection * (1 - memory)
        model = model.with_imaging(
            noise=sums.noise / sums.noise_count,
            centring_error=prior.spread,
            offset=prior.offset,
            log_views=prior.log_views,
        )
        return attrs.evolve(self, model=model, backprojection=backprojection)

    def linearised(self) -> Linearised:
        assert self.backprojection is not None
        return Linearised.at(self.model, self.backprojection, self.difference)

    def refitted(self, deviations: Callable[[Array], Array] | None) -> "HalfSet":
        """Fit the conditions, and the difference too if its prior `deviations` can be had."""
        fit, difference = self.linearised(), self.difference
        if deviations is None:
            return attrs.evolve(self, model=fit.refitted(difference)[0])
        model, difference = fit.refitted(fit.reweighted(difference, deviations, _REWEIGHTINGS))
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
        model = model.with_imaging(envelope=model.imaging.envelope * factor)
        return attrs.evolve(self, model=model, difference=difference)


def unchanged_ratio(homolog: Array, difference: Array) -> float:
    """Return the highest mode of map over homolog, in the homolog's interior.

    A part that only some particles have makes a lower one, and may be half of the molecule.
    """
    inside = homolog > _INTERIOR * homolog.max()
    ratios = 1 + difference[inside] / homolog[inside]
    level = np.quantile(ratios, _SURELY_THERE, method="nearest")
    for _ in range(_MODE_STEPS):
        level = np.median(ratios[np.abs(ratios - level) <= _ALIKE * abs(level)])
    return float(level)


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
            return sampler, sampler, MapTest.of(sampler, half.radius) if sort else None
        rng = np.random.default_rng([seed, index])
        anywhere, test = side_by_side(
            lambda: sampler.searching(half.images, half.radius, group, rng),
            lambda: MapTest.of(sampler, half.radius),
        )
        return sampler, attrs.evolve(anywhere, is_thorough=thorough), test

    def draw(task: tuple[int, slice]) -> tuple[Draws, Array]:
        index, rows = task
        half, (near, anywhere, test) = halves[index], samplers[index]
        last = half.draws[rows] if rows.stop <= len(half.draws) else None
        sampler = anywhere if search or last is None else near
        rng = np.random.default_rng([seed, index, rows.stop])
        images = half.of_the_mean[rows]
        draws = sampler.draw(sampler.posterior(images), last, rng)
        if test is None or (sampler is near and not sort):
            return draws, half.outliers.gains[rows]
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
