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
from oe_framework.poses import kernels
from oe_framework.poses.forward import ForwardModel
from oe_framework.poses.images import CircularMask, Images
from oe_framework.poses.likelihood import likely_contrast
from oe_framework.poses.pose import Poses
from oe_framework.poses.search import slices_all_round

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


def gains_by_map(
    model: ForwardModel, padded: Array, images: Images, poses: Poses, radius: float
) -> Array:
    """Return (n,): the log-likelihood that each image gains by what is not round in the map."""
    grid, images = model.grid, images.within(model.grid)
    whitening = np.sqrt(model.inverse_noise)
    transfer = np.sqrt(images.ctf_squared) * whitening
    seen = kernels.centred(images.flipped() * whitening, poses.shifts, grid.k)
    posed = transfer * kernels.slices(padded, poses.rotations, grid.k)
    round_part = transfer * slices_all_round(padded, grid).real.mean(axis=0)
    mask = CircularMask(grid, radius)
    # Within the mask, each ring's signal-to-noise ratio for an object of each power.
    spectrum = grid.ring_means(np.mean(np.abs(posed) ** 2, axis=0)) / (2 * mask.area)
    ratios = np.outer(_POWERS, np.interp(grid.radii, np.arange(len(spectrum)), spectrum))

    def log_likelihood(left: Array) -> Array:
        explained = np.square(np.abs(mask(left))) @ single(ratios / (1 + ratios)).T / 2
        best = (explained - mask.area * np.log1p(ratios).sum(axis=1)).max(axis=1)
        return best - np.square(np.abs(left)).sum(axis=1) / 2

    def overlaps(sampler: Array) -> tuple[Array, Array]:
        return (seen * sampler.conj()).real.sum(axis=1), np.square(np.abs(sampler)).sum(axis=1)

    match, energy = overlaps(round_part)
    as_round = single(match / energy.clip(1e-30))[:, None] * round_part
    as_posed = single(likely_contrast(*overlaps(posed)))[:, None] * posed
    return log_likelihood(seen - as_posed) - log_likelihood(seen - as_round)


def _parting(gains: Array, good: float) -> float:
    """Fit two Gaussians to the gains' roots, one of them at chance. Return where they cross."""
    roots, highest = np.sqrt(gains.clip(0)), max(_CHANCE, _LIKE_SHAPE * good) ** 0.5
    other = 0.01 + 0.98 * (roots < highest + _CHANCE_DEVIATION)
    for _ in range(_STEPS):
        low = min(np.average(roots, weights=other), highest)
        high = np.average(roots, weights=1 - other)
        spread = np.sqrt(np.average((roots - high) ** 2, weights=1 - other) + 1e-6)
        odds = scipy.special.logit(other.mean()) + np.log(spread / _CHANCE_DEVIATION)
        odds += ((roots.clip(low) - high) / spread) ** 2 / 2
        odds -= ((roots.clip(low) - low) / _CHANCE_DEVIATION) ** 2 / 2
        other = scipy.special.expit(odds.clip(-30, 30))
    return float(np.nextafter(gains[(other > 0.5) & (roots < high)].max(initial=-np.inf), np.inf))
