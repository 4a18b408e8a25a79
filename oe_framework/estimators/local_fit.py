"""The default estimator."""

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
from oe_framework.estimators.local_prior import LocalPrior
from oe_framework.maths.arrays import Array
from oe_framework.runtime.parallel import progress_bar, threaded_map
from oe_framework.runtime.registry import register

# From loose to tight: a region whose variance has collapsed does not come back.
STRENGTHS = 4.0, 2.7, 1.8, 1.2
_LEAST_OPENING_ROUNDS = 4
_MOST_ROUNDS = 12
# The last round changes the difference by less than this share, and χ² by less than a few numbers'
# worth of noise.
_SETTLED, _LEAST_GAIN = 0.1, 15.0
# Conjugate-gradient steps in a round. The last rounds must reach what the data hardly show.
_GREEDY_STEPS, _HALF_SET_STEPS, _FINAL_STEPS = 8, 7, 20
# The opening ends once χ² per degree of freedom is this low, or falls to no less than this share.
_NEARLY_NOISE = 1.5
_STALLED = 0.85


@register("local-fit")
@attrs.frozen(kw_only=True)
class LocalFit(WholeMapEstimator):
    """Fits the data with a difference that is confined to a few compact regions.

    It minimises χ²(B + e) + Σ e(r)²/v(r), sets v to `strength` times the smoothed e², and repeats.

    Attributes:
        strength: larger values let the map follow the data, and its noise, further. By default
            it is the smallest of `STRENGTHS` with which a fit to one half set predicts the other
            to within one standard error of the best.
    """

    preferred_autocorrelation: ClassVar[str] = "fitted"

    strength: float | None = attrs.field(default=None, validator=optional(gt(0)))
    _mask: Volume | None = attrs.field(default=None, eq=False, repr=False)

    def within(self, mask: Volume) -> "LocalFit":
        return attrs.evolve(self, mask=mask)

    def solve(self, autocorrelation: Autocorrelation, homolog: Coefficients) -> Coefficients:
        """The homolog is the autocorrelation's own reference, which no basis has truncated."""
        return self.run(autocorrelation).coefficients

    def run(self, autocorrelation: Autocorrelation) -> Estimate:
        fit, prior = begin(autocorrelation, self._mask)
        strengths = STRENGTHS if self.strength is None else (self.strength,) * len(STRENGTHS)
        with progress_bar("Fitting the map", 2 + len(strengths), "stage") as bar:
            halves = _opening(fit, prior, strengths[0])
            bar.update()
            snapshots, scores = [], []
            for strength in strengths:
                halves = _advance(halves, partial(prior.spread, strength=strength))
                scores.append(_cross_validated(halves))
                snapshots.append([half.at(half.density) for half in halves])
                bar.update()
            chosen = tightest_within_one_error(np.array(scores), 2 * fit.freedom)
            first, second = snapshots[chosen]
            del halves, snapshots  # In a fine band they hold a quarter of the memory.
            fit = _settled(fit.merged(first, second), prior, strengths[chosen])
        return Estimate(
            autocorrelation.after(fit),
            fit.difference(fit.density),
            (fit.difference(first.density), fit.difference(second.density)),
            {"strength": strengths[chosen], "strengths": strengths, "held_out_chi2": scores},
        )


def begin(
    autocorrelation: Autocorrelation, mask: Volume | None = None
) -> tuple[Descent, LocalPrior]:
    """Return the fit at the homolog, and the prior on its difference."""
    expansion = autocorrelation.expansion
    grid = PolarGrid.of(expansion)
    fit, symmetry = autocorrelation.descent(grid), expansion.harmonics.symmetry
    if mask is not None:  # It follows the homolog onto the particles' centre.
        conditions = autocorrelation.conditions
        mask = magnified(mask, Magnification.factor(conditions))
        mask = mask.moved(Offset.shift_angstrom(conditions, symmetry))
    return fit, LocalPrior.build(grid, fit.homolog_values(), symmetry, mask)


def tightest_within_one_error(scores: Array, freedom: int) -> int:
    """Return the last index whose χ² is within one standard error of the lowest.

    Faults of the model are the same in both half sets, so the lowest score alone fits them too.
    """
    return int(np.flatnonzero(scores <= scores.min() * (1 + np.sqrt(2 / freedom)))[-1])


def _opening(fit: Descent, prior: LocalPrior, strength: float) -> list[Descent]:
    """Get each half set near a minimum. That takes longer when the difference is large."""
    halves, spread = [fit.half(0), fit.half(1)], partial(prior.spread, strength=strength)
    if (coarse := fit.coarser) is None:
        halves = _advance(halves, lambda _: prior.first_spread(), greedy=True)
        for _ in range(_LEAST_OPENING_ROUNDS - 1):
            # Early on, this steers the search away from minima that no molecule could be.
            halves = [half.at(prior.feasible(half.density)) for half in halves]
            halves = _advance(halves, spread, greedy=True)
    else:
        outlines = _opening(coarse, prior.on(coarse.grid, coarse.homolog_values()), strength)
        halves = [half.following(each) for half, each in zip(halves, outlines, strict=True)]
        halves = _advance(halves, partial(prior.reopened_spread, strength=strength))
    misfit = np.inf
    for _ in range(_LEAST_OPENING_ROUNDS, _MOST_ROUNDS):
        before, misfit = misfit, sum(threaded_map(lambda half: half.held_out(half), halves))
        if misfit < _NEARLY_NOISE * len(halves) * fit.freedom or misfit > _STALLED * before:
            break
        halves = _advance(halves, spread, greedy=coarse is None)
    return halves


def _settled(fit: Descent, prior: LocalPrior, strength: float) -> Descent:
    """Fit all the data until a round changes neither the map nor the misfit by much."""
    grid, misfit = prior.grid, fit.held_out(fit)
    one_cell = prior.level**2 * grid.band.resolution_angstrom**3
    for _ in range(_MOST_ROUNDS):
        density, before = fit.density, misfit
        fit = fit.improved(prior.spread(density, strength), _FINAL_STEPS)
        size, misfit = max(grid.integral(fit.density**2), one_cell), fit.held_out(fit)
        is_still = grid.integral((fit.density - density) ** 2) < _SETTLED**2 * size
        if is_still and before - misfit < _LEAST_GAIN * max(1, misfit / fit.freedom):
            break
    return fit


def _cross_validated(halves: list[Descent]) -> float:
    """Add each half set's χ² against the other's data."""
    return sum(threaded_map(lambda pair: pair[0].held_out(pair[1]), [halves, halves[::-1]]))


def _advance(
    fits: list[Descent], spread: Callable[[Array], Array], *, greedy: bool = False
) -> list[Descent]:
    """Take one round, where `spread` gives the prior for a density."""
    steps = _GREEDY_STEPS if greedy else _HALF_SET_STEPS
    return list(threaded_map(lambda f: f.improved(spread(f.density), steps, greedy=greedy), fits))
