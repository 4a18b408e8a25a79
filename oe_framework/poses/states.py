"""Two states: the share of the particles that has a difference, and its amplitude in them.

A map shows only their product. Single images tell them apart, since the difference's amplitude in
each is near 0 or near the full amplitude.
"""

import attrs
import numpy as np

from oe_framework.data.sorting import Share
from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows
from oe_framework.poses.likelihood import Posterior, contrast_variance, likely_contrast
from oe_framework.poses.pose import Poses

_SHARES = np.r_[0.03:0.9:0.015, 0.9:1.001:0.01].round(3)
# The amplitudes may scatter by more than noise explains, as they do among neighbours. Unless that
# is allowed for, it passes for two states.
_INFLATIONS = np.geomspace(0.7, 4, 8)
_SHAPE_ERROR = 0.12  # Of the amplitude: the difference's shape is itself only an estimate.
_AMPLITUDE_STEPS = 0.94, 1.0, 1.06  # Around the amplitude that gives the mean amplitude.
_INTERVAL = 1.92  # The fall in log-likelihood at the ends of a 95% interval.
_SYSTEMATIC = 0.02  # Poses and shapes are not exact. Simulated mixtures are missed by about this.
_WORTH_TWO_STATES = 8.0  # In log-likelihood: odds of 3,000 to 1.
_LEAST_CONTRAST = 0.3
_MOST_IMAGES = 3000  # With these the interval is already as narrow as `_SYSTEMATIC`.


@attrs.frozen(eq=False)
class Amplitudes(Rows):
    """(n,) how much of a difference each image shows, and the variance of that."""

    values: Array
    variances: Array

    @classmethod
    def of(cls, images: Posterior, poses: Poses, piece: Array) -> "Amplitudes":
        """Measure a `piece` beside the images' own map, with each one's contrast free."""
        rest = images.padded
        (rest_match, rest_energy), (match, energy), (_, both_energy) = (
            attrs.evolve(images, padded=table).overlaps(poses)
            for table in (rest, piece, rest + piece)
        )
        shared = (both_energy - rest_energy - energy) / 2
        precision = (energy - shared**2 * contrast_variance(rest_energy)).clip(1e-12)
        scaled = (match - shared * likely_contrast(rest_match, rest_energy)) / precision
        believed = (precision * scaled + 1) / (precision + 1)  # Near 1, where the image is silent.
        contrast = likely_contrast(rest_match - shared * believed, rest_energy).clip(
            _LEAST_CONTRAST
        )
        return cls(scaled / contrast, 1 / (precision * contrast**2))

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=1 / (self.variances + _SHAPE_ERROR**2)))


@attrs.frozen(kw_only=True)
class Mixture:
    """`occupancy` of the particles have the difference, at `amplitude` times its present size.

    Attributes:
        gain: the log-likelihood that this has over one state.
    """

    occupancy: Share
    amplitude: float
    gain: float

    @property
    def is_shown(self) -> bool:
        return self.gain > _WORTH_TWO_STATES


def fit_mixture(amplitudes: Amplitudes, most_amplitude: float) -> Mixture:
    """Fit share and amplitude together. Apart, each would hold the other where it is."""
    amplitudes = amplitudes[:: len(amplitudes.values) // _MOST_IMAGES + 1]
    mean = max(amplitudes.mean, 1e-3)
    shares = _SHARES[(mean / _SHARES <= most_amplitude) | (_SHARES[-1] == _SHARES)]
    heights = mean * np.outer(1 / shares, _AMPLITUDE_STEPS)
    table = np.array(
        [_log_likelihoods(amplitudes, *pair) for pair in zip(shares, heights, strict=True)]
    )
    profile, best = table.max(axis=1), np.unravel_index(table.argmax(), table.shape)
    gain = float(profile.max() - profile[-1])
    within = shares[profile >= profile.max() - _INTERVAL]
    low, high = np.clip([within[0] - _SYSTEMATIC, within[-1] + _SYSTEMATIC], 0, 1).round(3)
    if gain <= _WORTH_TWO_STATES:  # Then one state is the answer, and must lie in the interval.
        return Mixture(
            occupancy=Share(value=1.0, low=float(low), high=1.0), amplitude=mean, gain=gain
        )
    occupancy = Share(value=float(shares[best[0]]), low=float(low), high=float(high))
    return Mixture(occupancy=occupancy, amplitude=float(heights[best]), gain=gain)


def _log_likelihoods(amplitudes: Amplitudes, occupancy: float, heights: Array) -> Array:
    """Return it for each amplitude, at the best of the inflations."""
    values, full = amplitudes.values.astype(np.float32), heights[:, None, None].astype(np.float32)
    variances = (
        np.outer(_INFLATIONS, amplitudes.variances).astype(np.float32) + (_SHAPE_ERROR * full) ** 2
    )
    has, lacks = (np.exp(-((values - at) ** 2) / (2 * variances)) for at in (full, 0))
    # The floor keeps one wild image from deciding.
    density = (np.float32(occupancy) * has + np.float32(1 - occupancy) * lacks + 1e-4) / np.sqrt(
        variances
    )
    return np.log(density).sum(axis=-1, dtype=float).max(axis=-1)
