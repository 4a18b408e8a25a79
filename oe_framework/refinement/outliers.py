"""Picks that hold something else: another molecule, junk, or nothing.

A pick is compared with the map in its pose, and with the map's round part alone. Either way it may
also hold an unknown object, which is a Gaussian field of any power under the molecule. So a
particle with a part that the map lacks still gains by the map, and another molecule gains only
what the best of many poses does by chance.
"""

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array, single
from oe_framework.projection import kernels
from oe_framework.projection.circular_mask import CircularMask, circular_mask
from oe_framework.projection.images import Images
from oe_framework.projection.likelihood import likely_contrast
from oe_framework.projection.pose import Poses
from oe_framework.projection.search import slices_all_round
from oe_framework.refinement.expectation import Sampler
from oe_framework.refinement.forward import ForwardModel

# The unknown object's power, over the map's.
_POWERS = np.r_[0, np.geomspace(0.03, 4, 10)]
# The best of some 20,000 poses gains their logarithm, 10 ± 5, by chance. Picks that gain no more
# than the second figure cannot be told from that.
_CHANCE, _PAST_CHANCE = 10.0, 25.0
_LIKE_SHAPE = 0.1  # Of a good pick's gain: the most that a molecule of like shape gains.
_CHANCE_DEVIATION = 0.9  # Of a gain's square root, which is like a z-score.
_STEPS = 30
_EMPTY = 0.45  # Of a good pick's contrast. Below this, a box is taken to hold no particle.
_GOOD_QUANTILE = 0.7  # A set with 70% of its boxes empty still has a good pick here.


@attrs.frozen(kw_only=True)
class Cutoffs:
    """The least that a pick has if it holds the molecule."""

    contrast: float
    gain: float

    @classmethod
    def of(cls, contrasts: Array, gains: Array) -> "Cutoffs":
        """Set it by a sample. If even its good picks gain little, gains tell nothing."""
        contrast, gain = np.quantile([contrasts, gains], _GOOD_QUANTILE, axis=1).tolist()
        least = _parting(gains, gain) if gain > _PAST_CHANCE else -np.inf
        return cls(contrast=_EMPTY * contrast, gain=least)

    def admits(self, contrasts: Array, gains: Array) -> Array:
        return (contrasts >= self.contrast) & (gains >= self.gain)


@attrs.frozen(eq=False)
class OutlierFilter:
    """Which of a sample's n picks hold the molecule.

    Attributes:
        inliers: (n,) false for the images that are junk, whatever the map.
        gains: (n,) what each gains by the map, in log-likelihood.
    """

    inliers: Array
    gains: Array
    cutoffs: Cutoffs
    kept: Array

    @classmethod
    def of(cls, inliers: Array, contrasts: Array, gains: Array) -> "OutlierFilter":
        cutoffs = Cutoffs.of(contrasts[inliers], gains[inliers])
        return cls(inliers, gains, cutoffs, inliers & cutoffs.admits(contrasts, gains))

    @classmethod
    def none(cls) -> "OutlierFilter":
        nothing = np.zeros(0, bool)
        return cls(nothing, np.zeros(0), Cutoffs(contrast=-np.inf, gain=-np.inf), nothing)


@attrs.frozen(eq=False)
class MapTest:
    """Gives what each image gains, in log-likelihood, by what is not round in a map.

    Attributes:
        round_part: (points,) the mean of the map's slices.
    """

    model: ForwardModel
    padded: Array
    round_part: Array
    mask: CircularMask

    @classmethod
    def of(cls, sampler: Sampler, radius: float) -> "MapTest":
        model, padded = sampler.model, sampler.padded
        round_part = slices_all_round(padded, model.grid).real.mean(axis=0)
        return cls(model, padded, round_part, circular_mask(model.grid, radius))

    def gains(self, images: Images, poses: Poses, enough: float = np.inf) -> Array:
        """Return (n,). Those that are past `enough` may be understated."""
        grid, mask, images = self.model.grid, self.mask, images.within(self.model.grid)
        whitening = np.sqrt(self.model.inverse_noise)
        transfer = np.sqrt(images.ctf_squared) * whitening
        seen = kernels.centred(images.flipped(whitening), poses.shifts, grid.k)
        posed = kernels.slices(self.padded, poses.rotations, grid.k)
        posed *= transfer
        round_part = transfer * self.round_part
        # Within the mask, each ring's signal-to-noise ratio for an object of each power.
        flat = posed.view(np.float32)
        power = np.einsum("np,np->p", flat, flat).reshape(-1, 2).sum(axis=1) / len(posed)
        spectrum = grid.ring_means(power) / (2 * mask.area)
        ratios = np.outer(np.interp(mask.radii, np.arange(len(spectrum)), spectrum), _POWERS)
        shares, price = single(ratios / (1 + ratios)), mask.area * mask.counts @ np.log1p(ratios)

        def by_an_object(left: Array) -> Array:
            """That is never below 0, since the object may have no power."""
            return (mask.power(left) @ shares / 2 - price).max(axis=1)

        contrast = likely_contrast(_products(seen, posed), _products(posed, posed))
        posed *= -contrast[:, None]
        posed += seen
        level = np.vecdot(seen.real, round_part) / np.vecdot(round_part, round_part).clip(1e-30)
        seen.real -= level[:, None] * round_part
        gains = (_products(seen, seen) - _products(posed, posed)) / 2 - by_an_object(seen)
        if len(rows := np.flatnonzero(gains < enough)):
            gains[rows] += by_an_object(posed[rows])
        return gains.astype(float)


def _products(first: Array, second: Array) -> Array:
    """Return (n,): Σ Re(first · second*) of (n, points)."""
    return np.vecdot(first.view(np.float32), second.view(np.float32))


def _parting(gains: Array, good: float) -> float:
    """Fit two Gaussians to the gains' roots, one of them at chance. Return where they cross."""
    roots, highest = np.sqrt(gains.clip(0)), max(_CHANCE, _LIKE_SHAPE * good) ** 0.5
    other = 0.01 + 0.98 * (roots < highest + _CHANCE_DEVIATION)
    for _ in range(_STEPS):
        ours = 1 - other
        low, high = min(roots @ other / other.sum(), highest), roots @ ours / ours.sum()
        spread = np.sqrt((roots - high) ** 2 @ ours / ours.sum() + 1e-6)
        odds = scipy.special.logit(other.mean()) + np.log(spread / _CHANCE_DEVIATION)
        odds += ((roots.clip(low) - high) / spread) ** 2 / 2
        odds -= ((roots.clip(low) - low) / _CHANCE_DEVIATION) ** 2 / 2
        other = scipy.special.expit(odds.clip(-30, 30))
    return float(np.nextafter(gains[(other > 0.5) & (roots < high)].max(initial=-np.inf), np.inf))
