"""The descent on the images' moment, in which the conditions are fitted along with the map."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Self

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import ConditionValues
from oe_framework.autocorrelation.likelihood import Likelihood, Trial
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.data.spectrum import Spectrum, in_band
from oe_framework.maths.arrays import Array, single, soft_edge
from oe_framework.maths.band import FADES_FROM
from oe_framework.maths.products import product
from oe_framework.maths.solvers import conjugate_gradients

_STEP_LENGTHS = 1.0, 0.5, 0.2  # Tried in turn, until one lowers the cost.
_TOLERANCE = 1e-3  # The linear problem is only a stand-in, so a closer solution gains nothing.
_MOST_FALL_OFF = 6.0  # In e-folds across the band. A steeper envelope is a failed fit.


@attrs.frozen(eq=False)
class GaussNewton:
    """A `Descent`.

    Attributes:
        fall_off: (nodes,) the images' B-factor. The density has it, so that the homolog's
            sharpening does not matter.
        hankel: takes the density's harmonics to a packed map.
        coarser: the same descent in a coarser band, if this one is dear.
    """

    likelihood: Likelihood
    imaging: ConditionValues
    grid: PolarGrid
    density: Array
    fall_off: Array
    hankel: Array
    coarser: "GaussNewton | None"

    @classmethod
    def start(
        cls,
        likelihood: Likelihood,
        imaging: ConditionValues,
        grid: PolarGrid,
        coarser: "GaussNewton | None",
    ) -> "GaussNewton":
        band, gain = grid.band, likelihood.effects(imaging).gain
        k, steepest = band.nodes, _MOST_FALL_OFF / band.limit**2
        slope, _ = np.polyfit(k**2, np.log(gain), 1, w=k * np.sqrt(band.weights))
        fall_off = np.exp(np.clip(slope, -steepest, steepest) * k**2)
        hankel = likelihood.forward.pack(grid.hankel / fall_off)
        nothing = np.zeros(grid.shape, np.float32)
        return cls(likelihood, imaging, grid, nothing, fall_off, hankel, coarser)

    @property
    def freedom(self) -> int:
        return self.likelihood.forward.freedom

    @property
    def conditions(self) -> ConditionValues:
        return self.imaging

    def homolog_values(self) -> Array:
        return self.likelihood.placed(self.imaging).values * self.fall_off

    def at(self, density: Array) -> Self:
        return attrs.evolve(self, density=density)

    def half(self, index: int) -> Self:
        return attrs.evolve(self, likelihood=self.likelihood.half(index))

    def merged(self, first: Self, second: Self) -> Self:
        imaging = {name: (first.imaging[name] + second.imaging[name]) / 2 for name in self.imaging}
        return attrs.evolve(
            self,
            likelihood=self.likelihood.with_slopes_of(first.likelihood),
            imaging=imaging,
            density=(first.density + second.density) / 2,
        )

    def following(self, coarse: Self) -> Self:
        homolog, limit = self.likelihood.homolog, coarse.grid.band.limit
        bare = coarse.grid.transform(coarse.density) / coarse.fall_off
        wide = in_band(coarse.likelihood.homolog.with_values(bare), homolog.band, homolog.harmonics)
        fade = soft_edge(homolog.band.nodes, FADES_FROM * limit, limit)
        return attrs.evolve(
            self,
            imaging=self.likelihood.carried(self.imaging, coarse.imaging),
            density=self.grid.density(wide.values * fade * self.fall_off),
        )

    def improved(self, deviations: Array, steps: int, *, greedy: bool = False) -> Self:
        here, nuisances = self._trial.model, self._trial.nuisances
        residual = nuisances.remainder(here.residual)
        # Whatever the model cannot explain counts as extra noise.
        excess = max(1.0, float(residual @ residual) / self.freedom)

        def change(u: Array) -> Array:
            return here.apply(self._pack(deviations * u))

        def pull(misfit: Array) -> Array:
            return deviations * self._pack_adjoint(here.adjoint(misfit / excess))

        def cost(fit: GaussNewton) -> float:
            left = nuisances.remainder(fit._trial.residual)
            return float(left @ left / excess + np.sum((fit.density / deviations) ** 2))

        def beyond_conditions(u: Array) -> Array:
            return nuisances.remove(change(u))

        # The prior's variances span five powers of ten, which this takes out of the problem.
        diagonal = 1 if greedy else 1 + self._sensitivity(deviations, beyond_conditions) / excess
        step = conjugate_gradients(
            lambda u: u + pull(beyond_conditions(u)),
            pull(residual) - self.density / deviations,
            steps=steps,
            tolerance=_TOLERANCE,
            precondition=lambda r: r / diagonal,
        )
        conditions = nuisances.step(here.residual - change(step))
        for length in _STEP_LENGTHS:
            trial = attrs.evolve(
                self,
                likelihood=self._trial.informed,
                imaging=self.likelihood.stepped(self.imaging, conditions, length),
                density=self.density + length * deviations * step,
            )
            if cost(trial) < cost(self):
                return trial
        return self

    def held_out(self, other: Self) -> float:
        residual = self._trial.left_by(other.likelihood.forward)
        return float(residual @ residual)

    def difference(self, density: Array) -> Spectrum:
        gain = self.likelihood.effects(self.imaging).gain / self.fall_off
        return self.likelihood.homolog.with_values(single(self.grid.transform(density) * gain))

    def _sensitivity(self, deviations: Array, change: Callable[[Array], Array]) -> Array:
        """Return the χ² that one deviation of each cell adds, from a probe of them all at once."""
        grid, order = self.grid, self.likelihood.homolog.harmonics.symmetry.order
        cell = (grid.band.resolution_angstrom / 2) ** 3 * order
        variances, probe = deviations**2 * grid.volumes, change(_signs(grid.shape))
        return variances * float(probe @ probe * cell / grid.integral(variances))

    def _pack(self, density: Array) -> Array:
        return product(self.grid.sphere.analyse(density), self.hankel)

    def _pack_adjoint(self, packed: Array) -> Array:
        sphere = self.grid.sphere
        return sphere.synthesise(product(packed, self.hankel.mT)) * sphere.ring_weights[:, None]

    @cached_property
    def _trial(self) -> Trial:
        return self.likelihood.at(self.imaging, self._pack(self.density))


@lru_cache(maxsize=2)
def _signs(shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(0).choice(single([-1, 1]), shape)
