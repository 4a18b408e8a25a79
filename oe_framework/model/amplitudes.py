"""Two levels: the share of the particles or copies that has a density, and its amplitude there.

A map shows only their product. Single images tell them apart, since the difference's amplitude in
each is near 0 or near the full amplitude.
"""

import attrs
import numpy as np

from oe_framework.data.sorting import Share
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.rows import Rows
from oe_framework.model.held_out import MARGIN

_SHARES = np.r_[0.03:0.9:0.015, 0.9:1.001:0.01].round(3)
# The amplitudes may scatter by more than noise explains, as they do among neighbours. Unless that
# is allowed for, it passes for two states.
_INFLATIONS = np.geomspace(0.7, 4, 8)
SHAPE_ERROR = 0.12  # Of the amplitude: the difference's shape is itself only an estimate.
_AMPLITUDE_STEPS = 0.94, 1.0, 1.06  # Around the amplitude that gives the mean amplitude.
_KNOWN_TO = 0.08  # A shape from another sample has its amplitude to about this share.
_INTERVAL = 1.92  # The fall in log-likelihood at the ends of a 95% interval.
_SYSTEMATIC = 0.02  # Poses and shapes are not exact. Simulated mixtures are missed by about this.
# Where the levels overlap, a share rests on the scatter's shape, which errors of pose bend. It then
# errs by about this times their variance, over the square of their distance, up to the second.
_BLURRED, _MOST_BLUR = 0.3, 0.3
_MOST_VALUES = 6000  # With these the interval is already as narrow as `_SYSTEMATIC`.


@attrs.frozen(eq=False)
class Amplitudes(Rows):
    """(n,) how much of a difference each image shows, and the variance of that."""

    values: Array
    variances: Array

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=1 / (self.variances + SHAPE_ERROR**2)))

    @property
    def excess_variance(self) -> float:
        """How much more they scatter than their noise explains."""
        weights = (self.variances + np.median(self.variances)) ** -2.0
        return float(np.average((self.values - self.mean) ** 2 - self.variances, weights=weights))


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
        return self.gain > MARGIN


def fit_two_levels(amplitudes: Amplitudes, most_amplitude: float) -> TwoLevels:
    """Fit share and amplitude together. Apart, each would hold the other where it is."""
    amplitudes = amplitudes[:: len(amplitudes) // _MOST_VALUES + 1]
    mean = max(amplitudes.mean, 1e-3)
    shares = _SHARES[(mean / _SHARES <= most_amplitude) | (_SHARES[-1] == _SHARES)]
    heights = mean * np.outer(1 / shares, _AMPLITUDE_STEPS)
    fits = [_log_likelihoods(amplitudes, *pair) for pair in zip(shares, heights, strict=True)]
    table, inflations = np.swapaxes(fits, 0, 1)
    best, low, high = _profile(table, shares)
    noise = float(np.median(amplitudes.variances))
    # Two levels must show in the shape of the scatter. One level may have any width.
    widths = np.linspace(SHAPE_ERROR, 1, 12)
    gain = table.max() - max(
        _log_likelihoods(amplitudes, 1, heights[-1], w)[0].max() for w in widths
    )
    if gain <= MARGIN:  # Then one level is the answer, but any excess may be vacancies.
        excess = amplitudes.excess_variance / mean**2 - SHAPE_ERROR**2
        value, amplitude, high = 1.0, mean, 1.0
        low = min(low, round(1 / (1 + max(excess, 0)), 3))
    else:  # Given the amplitude, the share need not keep to the table's steps.
        amplitude, between = heights[best], np.linspace(low, high, 21).clip(*_SHARES[[0, -2]])
        finer = [_log_likelihoods(amplitudes, each, heights[best][None])[0] for each in between]
        value = round(float(between[np.argmax(finer)]), 3)
    blur = _BLURRED * min(noise / amplitude**2, _MOST_BLUR)
    low, high = np.clip([low - blur, high + blur], 0, 1).round(3).tolist()
    return TwoLevels(
        occupancy=Share(value=value, low=low, high=high),
        amplitude=float(amplitude),
        gain=float(gain),
        inflation=float(inflations[best]),
    )


def fit_occupancy(amplitudes: Amplitudes) -> TwoLevels:
    """Fit the share alone, where the upper level is known to be about 1. It may then be 0."""
    amplitudes = amplitudes[:: len(amplitudes) // _MOST_VALUES + 1]
    heights, low, high = 1 + _KNOWN_TO * np.arange(-2.5, 2.6, 0.5), 0.0, 1.0
    prior = -(((heights - 1) / _KNOWN_TO) ** 2) / 2
    for _ in range(2):  # Over all shares, and then more finely around the best.
        shares = np.unique(np.linspace(low - 0.03, high + 0.03, 23).clip(0, 1).round(3))
        fits = [_log_likelihoods(amplitudes, each, heights) for each in shares]
        table, inflations = np.swapaxes(fits, 0, 1)
        best, low, high = _profile(table + prior, shares)
    return TwoLevels(
        occupancy=Share(value=float(shares[best[0]]), low=low, high=high),
        amplitude=float(heights[best[1]]),
        gain=np.inf if low > 0 and high < 1 else 0.0,
        inflation=float(inflations[best]),
    )


def _profile(table: Array, shares: Array) -> tuple[tuple[int, ...], float, float]:
    """Return the best entry of a (shares, amplitudes) table, and its share's interval."""
    within = shares[table.max(axis=1) >= table.max() - _INTERVAL]
    low, high = np.clip([within[0] - _SYSTEMATIC, within[-1] + _SYSTEMATIC], 0, 1).round(3).tolist()
    return tuple(map(int, np.unravel_index(table.argmax(), table.shape))), low, high


def _log_likelihoods(
    amplitudes: Amplitudes, share: float, heights: Array, shape_error: float = SHAPE_ERROR
) -> Array:
    """Return (2, heights): it at the best inflation, and that inflation."""
    values, full = single(amplitudes.values), single(heights)[:, None, None]
    variances = (
        single(np.outer(_INFLATIONS, amplitudes.variances)) + (np.float32(shape_error) * full) ** 2
    )
    has, lacks = (np.exp(-((values - at) ** 2) / (2 * variances)) for at in (full, 0))
    # The floor keeps one wild image from deciding.
    density = (np.float32(share) * has + np.float32(1 - share) * lacks + 1e-4) / np.sqrt(variances)
    table = np.log(density).sum(axis=-1, dtype=float)
    # Between the table's steps it is a parabola. Two levels would gain by filling a step in.
    middle = table.argmax(axis=1).clip(1, len(_INFLATIONS) - 2)
    left, at, right = np.take_along_axis(table, middle[:, None] + [-1, 0, 1], axis=1).T
    slope, bend = (right - left) / 2, np.minimum(left + right - 2 * at, -1e-9)
    step = np.clip(-slope / bend, -1, 1)
    inflation = _INFLATIONS[middle] * (_INFLATIONS[1] / _INFLATIONS[0]) ** step
    return np.array(
        [np.maximum(at + slope * step + bend * step**2 / 2, table.max(axis=1)), inflation]
    )
