"""Two levels: the share of the particles or copies that has a density, and its amplitude there.

A map shows only their product. Single images tell them apart, since the difference's amplitude in
each is near 0 or near the full amplitude.
"""

import attrs
import numpy as np

from oe_framework.data.sorting import Share
from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows

_SHARES = np.r_[0.03:0.9:0.015, 0.9:1.001:0.01].round(3)
# The amplitudes may scatter by more than noise explains, as they do among neighbours. Unless that
# is allowed for, it passes for two states.
_INFLATIONS = np.geomspace(0.7, 4, 8)
_SHAPE_ERROR = 0.12  # Of the amplitude: the difference's shape is itself only an estimate.
_AMPLITUDE_STEPS = 0.94, 1.0, 1.06  # Around the amplitude that gives the mean amplitude.
_KNOWN_TO = 0.08  # A shape from another sample has its amplitude to about this share.
_INTERVAL = 1.92  # The fall in log-likelihood at the ends of a 95% interval.
_SYSTEMATIC = 0.02  # Poses and shapes are not exact. Simulated mixtures are missed by about this.
_WORTH_TWO_STATES = 8.0  # In log-likelihood: odds of 3,000 to 1.
_MOST_VALUES = 6000  # With these the interval is already as narrow as `_SYSTEMATIC`.


@attrs.frozen(eq=False)
class Amplitudes(Rows):
    """(n,) how much of a difference each image shows, and the variance of that."""

    values: Array
    variances: Array

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=1 / (self.variances + _SHAPE_ERROR**2)))


@attrs.frozen(kw_only=True)
class TwoLevels:
    """`occupancy` of them have the density, at `amplitude` times its present size.

    Attributes:
        gain: the log-likelihood that this has over one level.
        inflation: the amplitudes' variance about their levels, over what noise would give.
    """

    occupancy: Share
    amplitude: float
    gain: float
    inflation: float

    @property
    def is_shown(self) -> bool:
        return self.gain > _WORTH_TWO_STATES


def fit_two_levels(amplitudes: Amplitudes, most_amplitude: float) -> TwoLevels:
    """Fit share and amplitude together. Apart, each would hold the other where it is."""
    amplitudes = amplitudes[:: len(amplitudes.values) // _MOST_VALUES + 1]
    mean = max(amplitudes.mean, 1e-3)
    shares = _SHARES[(mean / _SHARES <= most_amplitude) | (_SHARES[-1] == _SHARES)]
    heights = mean * np.outer(1 / shares, _AMPLITUDE_STEPS)
    table = np.array(
        [_log_likelihoods(amplitudes, *pair) for pair in zip(shares, heights, strict=True)]
    )
    profile, best = table.max(axis=(1, 2)), np.unravel_index(table.argmax(), table.shape)
    gain, inflation = float(profile.max() - profile[-1]), float(_INFLATIONS[best[2]])
    within = shares[profile >= profile.max() - _INTERVAL]
    low, high = np.clip([within[0] - _SYSTEMATIC, within[-1] + _SYSTEMATIC], 0, 1).round(3)
    amplitude = heights[best[:2]]  # Given that, the share need not keep to the table's steps.
    between = np.linspace(low, high, 21).clip(_SHARES[0], 1)
    fits = [_log_likelihoods(amplitudes, each, np.array([amplitude])).max() for each in between]
    value = between[np.argmax(fits)].clip(None, _SHARES[-2]).round(3)
    if gain <= _WORTH_TWO_STATES:  # Then one level is the answer, and must lie in the interval.
        value, high, amplitude = 1.0, 1.0, mean
    occupancy = Share(value=float(value), low=float(low), high=float(high))
    return TwoLevels(
        occupancy=occupancy, amplitude=float(amplitude), gain=gain, inflation=inflation
    )


def fit_occupancy(amplitudes: Amplitudes) -> TwoLevels:
    """Fit the share alone, where the upper level is known to be about 1. It may then be 0."""
    amplitudes = amplitudes[:: len(amplitudes.values) // _MOST_VALUES + 1]
    heights = 1 + _KNOWN_TO * np.arange(-2.5, 2.6, 0.5)
    prior = -(((heights[:, None] - 1) / _KNOWN_TO) ** 2) / 2

    def fitted(shares: Array) -> tuple[Array, Array]:
        table = np.array([_log_likelihoods(amplitudes, each, heights) + prior for each in shares])
        profile = table.max(axis=(1, 2))
        return table, shares[profile >= profile.max() - _INTERVAL]

    _, within = fitted(np.linspace(0, 1, 21))
    shares = np.unique(np.linspace(within[0] - 0.05, within[-1] + 0.05, 21).clip(0, 1).round(3))
    table, within = fitted(shares)
    share, height, inflation = np.unravel_index(table.argmax(), table.shape)
    low, high = np.clip([within[0] - _SYSTEMATIC, within[-1] + _SYSTEMATIC], 0, 1).round(3).tolist()
    return TwoLevels(
        occupancy=Share(value=float(shares[share]), low=low, high=high),
        amplitude=float(heights[height]),
        gain=np.inf if low > 0 and high < 1 else 0.0,
        inflation=float(_INFLATIONS[inflation]),
    )


def _log_likelihoods(amplitudes: Amplitudes, occupancy: float, heights: Array) -> Array:
    """Return (amplitudes, inflations)."""
    values, full = amplitudes.values.astype(np.float32), heights[:, None, None].astype(np.float32)
    variances = (
        np.outer(_INFLATIONS, amplitudes.variances).astype(np.float32) + (_SHAPE_ERROR * full) ** 2
    )
    has, lacks = (np.exp(-((values - at) ** 2) / (2 * variances)) for at in (full, 0))
    # The floor keeps one wild image from deciding.
    density = (np.float32(occupancy) * has + np.float32(1 - occupancy) * lacks + 1e-4) / np.sqrt(
        variances
    )
    return np.log(density).sum(axis=-1, dtype=float)
