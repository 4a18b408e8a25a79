"""The default estimator."""

from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.basis.base import Coefficients
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.core.arrays import Array
from oe_framework.core.parallel import progress_bar, threaded_map
from oe_framework.core.registry import register
from oe_framework.core.volume import Volume
from oe_framework.estimators.base import Estimate, WholeMapEstimator
from oe_framework.estimators.local_prior import LocalPrior
from oe_framework.estimators.local_steps import Fit, start

# From loose to tight: a region whose variance has collapsed does not come back.
STRENGTHS = 4.0, 2.7, 1.8, 1.2
_LEAST_OPENING_ROUNDS = 4
_MOST_ROUNDS = 12
_SETTLED = 0.03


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
        with progress_bar("Fitting the map", 1 + len(strengths) + _MOST_ROUNDS, "round") as bar:
            halves = _opening([fit.half(0), fit.half(1)], prior, strengths[0])
            bar.update()
            snapshots, scores = [], []
            for strength in strengths:
                halves = _advance(halves, prior, strength, 15)
                scores.append(
                    sum(
                        threaded_map(lambda pair: pair[0].held_out(pair[1]), [halves, halves[::-1]])
                    )
                )
                snapshots.append([half.at(half.density) for half in halves])
                bar.update()
            chosen = tightest_within_one_error(np.array(scores), 2 * fit.freedom)
            first, second = snapshots[chosen]
            fit = fit.merged(first, second)
            for _ in range(_MOST_ROUNDS):
                before = fit.density
                fit = fit.improved(prior.spread(before, strengths[chosen]), 25)
                bar.update()
                if _has_settled(prior, before, fit.density):
                    break
        return Estimate(
            fit.autocorrelation(),
            fit.difference(fit.density),
            (fit.difference(first.density), fit.difference(second.density)),
            {"strength": strengths[chosen], "strengths": strengths, "held_out_chi2": scores},
        )


def begin(autocorrelation: Autocorrelation, mask: Volume | None = None) -> tuple[Fit, LocalPrior]:
    """Return the fit at the homolog, and the prior on its difference."""
    expansion = autocorrelation.expansion
    grid = PolarGrid.build(expansion.band, expansion.harmonics, expansion.radius_angstrom)
    fit = start(autocorrelation, grid)
    symmetry = expansion.harmonics.symmetry
    if mask is not None and isinstance(autocorrelation, ImageAutocorrelation):
        offset = autocorrelation.imaging.shift_angstrom(symmetry)
        mask = mask.moved(offset)  # It follows the homolog onto the particles' centre.
    return fit, LocalPrior.build(grid, fit.homolog_values(), symmetry, mask)


def tightest_within_one_error(scores: Array, freedom: int) -> int:
    """Return the last index whose χ² is within one standard error of the lowest.

    Faults of the model are the same in both half sets, so the lowest score alone fits them too.
    """
    return int(np.flatnonzero(scores <= scores.min() * (1 + np.sqrt(2 / freedom)))[-1])


def _opening(fits: list[Fit], prior: LocalPrior, strength: float) -> list[Fit]:
    """Get near a minimum. That takes longer when the difference is large."""
    fits, misfit = _advance(fits, prior, None, 8), np.inf
    for number in range(2, _MOST_ROUNDS):
        # Early on, this steers the search away from minima that no molecule could be.
        if number <= _LEAST_OPENING_ROUNDS:
            fits = [fit.at(prior.feasible(fit.density)) for fit in fits]
        fits = _advance(fits, prior, strength, min(6 + 2 * number, 15))
        if number >= _LEAST_OPENING_ROUNDS:
            before, misfit = misfit, sum(threaded_map(lambda fit: fit.held_out(fit), fits))
            if misfit < 1.5 * len(fits) * fits[0].freedom or misfit > 0.85 * before:
                break
    return fits


def _advance(fits: list[Fit], prior: LocalPrior, strength: float | None, steps: int) -> list[Fit]:
    def advance(fit: Fit) -> Fit:
        spread = prior.first_spread() if strength is None else prior.spread(fit.density, strength)
        return fit.improved(spread, steps)

    return list(threaded_map(advance, fits))


def _has_settled(prior: LocalPrior, before: Array, after: Array) -> bool:
    size = max(
        prior.grid.integral(after**2), prior.level**2 * prior.grid.band.resolution_angstrom**3
    )
    return prior.grid.integral((after - before) ** 2) < _SETTLED**2 * size
