"""The default estimator: the moments' χ² under the prior of `model/prior.py`.

minimise χ²(B + e) + Σ e(r)²/v(r), update v from e, and repeat
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.autocorrelation.conditions import Magnification, Offset
from oe_framework.autocorrelation.descent import Descent
from oe_framework.basis.base import Coefficients
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.data.volume import Volume, magnified
from oe_framework.estimators.base import Estimate, WholeMapEstimator
from oe_framework.estimators.polar_prior import PolarPrior
from oe_framework.maths.arrays import Array
from oe_framework.model.prior import cross_validate
from oe_framework.runtime.parallel import progress_bar, threaded_map
from oe_framework.runtime.registry import register

_SCALES = 4.0, 2.7, 1.8, 1.2  # Of the prior.
_REOPENED = 0.1  # Its floor, which leaves room for what a coarser band could not show.
_LEAST_FIRST_ROUNDS = 4
_MOST_ROUNDS = 12
# The last round changes the difference by less than this share, and χ² by less than a few numbers'
# worth of noise.
_SETTLED, _LEAST_GAIN = 0.1, 15.0
# Conjugate-gradient steps in a round. The last rounds must reach what the data hardly show.
_GREEDY_STEPS, _HALF_SET_STEPS, _FINAL_STEPS = 8, 7, 20
# The first rounds end once χ² per freedom is this low, or falls to no less than this share.
_NEARLY_NOISE = 1.5
_STALLED = 0.85


@register("local-fit")
@attrs.frozen(kw_only=True)
class LocalFit(WholeMapEstimator):
    """Fits the data with a difference that is confined to a few compact regions.

    Attributes:
        strength: the prior's scale. Larger values let the map follow the data, and its noise,
            further. By default it is lowered from 4 to 1.2, for as long as a fit to one half set
            predicts the other to within one standard error of the best.
    """

    preferred_autocorrelation: ClassVar[str] = "fitted"

    strength: float | None = attrs.field(default=None, validator=optional(gt(0)))
    _mask: Volume | None = attrs.field(default=None, eq=False, repr=False)

    def within(self, mask: Volume) -> "LocalFit":
        return attrs.evolve(self, mask=mask)

    def goes_on_with_poses(self) -> bool:
        return True

    def solve(self, autocorrelation: Autocorrelation, homolog: Coefficients) -> Coefficients:
        """The homolog is the autocorrelation's own reference, which no basis has truncated."""
        return self.run(autocorrelation).coefficients

    def run(self, autocorrelation: Autocorrelation) -> Estimate:
        fit, prior = _begin(autocorrelation, self._mask)
        strengths = _SCALES if self.strength is None else (self.strength,) * len(_SCALES)

        def tighten(halves: list[Descent], scale: float) -> list[Descent]:
            return _advance(halves, partial(prior.deviations, scale=scale))

        # Both half sets share the model's faults, so the lowest χ² alone would fit those too.
        one_error, scores = fit.freedom**-0.5, []
        with progress_bar("Fitting the map", 1 + len(strengths), "stage") as bar:
            halves = _initialised(fit, prior, strengths[0])
            trials = cross_validate(halves, strengths, tighten, _held_out_chi2, one_error)
            for scale, halves, chi2 in trials:
                chosen, (first, second) = scale, (half.at(half.density) for half in halves)
                scores.append(chi2)
                bar.update()
            del halves  # In a fine band they hold a quarter of the memory.
            fit = _settled(fit.merged(first, second), prior, chosen)
        return Estimate(
            autocorrelation.after(fit),
            fit.difference(fit.density),
            (fit.difference(first.density), fit.difference(second.density)),
            {"strength": chosen, "strengths": strengths, "held_out_chi2": scores},
        )


def _begin(
    autocorrelation: Autocorrelation, mask: Volume | None = None
) -> tuple[Descent, PolarPrior]:
    """Return the fit at the homolog, and the prior on its difference."""
    expansion = autocorrelation.expansion
    grid = PolarGrid.of(expansion)
    fit, symmetry = autocorrelation.descent(grid), expansion.harmonics.symmetry
    if mask is not None:  # It follows the homolog onto the particles' centre.
        conditions = autocorrelation.conditions
        mask = magnified(mask, Magnification.factor(conditions))
        mask = mask.moved(Offset.shift_angstrom(conditions, symmetry))
    return fit, PolarPrior.build(grid, fit.homolog_values(), symmetry, mask)


def _initialised(fit: Descent, prior: PolarPrior, scale: float) -> list[Descent]:
    """Get each half set near a minimum. That takes longer when the difference is large."""
    halves, deviations = [fit.half(0), fit.half(1)], partial(prior.deviations, scale=scale)
    if (coarse := fit.coarser) is None:
        halves = _advance(halves, lambda _: prior.first_deviations(), greedy=True)
        for _ in range(_LEAST_FIRST_ROUNDS - 1):
            # Early on, this steers the search away from minima that no molecule could be.
            halves = [half.at(prior.feasible(half.density)) for half in halves]
            halves = _advance(halves, deviations, greedy=True)
    else:
        outlines = _initialised(
            coarse,
            PolarPrior.build(coarse.grid, coarse.homolog_values(), prior.symmetry, prior.mask),
            scale,
        )
        halves = [half.following(each) for half, each in zip(halves, outlines, strict=True)]
        halves = _advance(halves, partial(deviations, floor=_REOPENED))
    misfit = np.inf
    for _ in range(_LEAST_FIRST_ROUNDS, _MOST_ROUNDS):
        before, misfit = misfit, sum(threaded_map(lambda half: half.held_out(half), halves))
        if misfit < _NEARLY_NOISE * len(halves) * fit.freedom or misfit > _STALLED * before:
            break
        halves = _advance(halves, deviations, greedy=coarse is None)
    return halves


def _settled(fit: Descent, prior: PolarPrior, scale: float) -> Descent:
    """Fit all the data until a round changes neither the map nor the misfit by much."""
    grid, misfit = prior.grid, fit.held_out(fit)
    one_cell = prior.level**2 * grid.band.resolution_angstrom**3
    for _ in range(_MOST_ROUNDS):
        density, before = fit.density, misfit
        fit = fit.improved(prior.deviations(density, scale), _FINAL_STEPS)
        size, misfit = max(grid.integral(fit.density**2), one_cell), fit.held_out(fit)
        is_still = grid.integral((fit.density - density) ** 2) < _SETTLED**2 * size
        if is_still and before - misfit < _LEAST_GAIN * max(1, misfit / fit.freedom):
            break
    return fit


def _held_out_chi2(halves: list[Descent]) -> float:
    """Add each half set's χ² against the other's data."""
    return sum(threaded_map(lambda pair: pair[0].held_out(pair[1]), [halves, halves[::-1]]))


def _advance(
    fits: list[Descent], deviations: Callable[[Array], Array], *, greedy: bool = False
) -> list[Descent]:
    """Take one round, where `deviations` gives the prior for a density."""
    steps = _GREEDY_STEPS if greedy else _HALF_SET_STEPS
    return list(
        threaded_map(lambda f: f.improved(deviations(f.density), steps, greedy=greedy), fits)
    )
