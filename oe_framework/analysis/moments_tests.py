"""What the half sets' moments say about a homolog, and about a map made from it.

The noise in the two half sets is independent, so the product of their residuals measures what a
model really misses, free of noise.
"""

import numpy as np

from oe_framework.analysis.evidence import HomologFit
from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.autocorrelation.conditions import Noise
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.autocorrelation.likelihood import Likelihood, Trial
from oe_framework.data.spectrum import radial_gain
from oe_framework.estimators.base import Estimate
from oe_framework.maths.arrays import Array
from oe_framework.model.held_out import HeldOut
from oe_framework.runtime.parallel import threaded_map


def measure_homolog(fitted: ImageAutocorrelation) -> HomologFit:
    """Compare the homolog with both half sets, and with the best that noise alone can do."""
    halves = [fitted.likelihood.half(index) for index in (0, 1)]
    first, second = _residuals(halves, halves[0].at(fitted.imaging))
    bare = [_left_by_noise(half) for half in halves]
    return HomologFit(
        freedom=len(first),
        signal=float(2 * bare[0] @ bare[1]),
        unexplained=float(2 * first @ second),
        noise=float(np.mean((first - second) ** 2) / 2),
    )


def hold_out(fitted: ImageAutocorrelation, estimate: Estimate) -> HeldOut:
    """Test each half set's difference on the other half set, in the band of `fitted`."""
    halves = [fitted.likelihood.half(index) for index in (0, 1)]
    before = _residuals(halves, halves[0].at(fitted.imaging))
    start, envelope = as_ended(fitted, estimate.autocorrelation)
    nearest = fitted.with_slopes_near(estimate.autocorrelation)

    def test(index: int) -> list[Array]:
        half = halves[index].with_slopes_of(nearest.likelihood)
        packed = half.forward.pack(fitted.seen(estimate.half_differences[index]).values / envelope)
        return _residuals(halves, half.fit(start.imaging, packed, steps=2))

    (own_first, other_second), (other_first, own_second) = threaded_map(test, (0, 1))
    noise = float(np.mean((before[0] - before[1]) ** 2) / 2)
    # Each half's predicted change is independent of the other half's noise.
    predicted = before[1] - own_second, before[0] - own_first
    noise_chi2 = 2 * noise * len(before[0])
    return HeldOut.of(before, (other_first, other_second), predicted, noise_chi2, noise)


def as_ended(
    fitted: ImageAutocorrelation, used: Autocorrelation
) -> tuple[ImageAutocorrelation, Array]:
    """Give `fitted` the conditions that an estimator ended with, if it had the same unknowns.

    Also return (nodes,): the envelope of its reference, whatever model it had.
    """
    theirs, ours = ({name: len(v) for name, v in a.conditions.items()} for a in (used, fitted))
    if theirs == ours and used.expansion.band == fitted.expansion.band:
        fitted = fitted.under(used.conditions)
    elif theirs == ours:
        fitted = fitted.under(fitted.likelihood.carried(fitted.imaging, used.conditions))
    placed = fitted.likelihood.placed(fitted.imaging, as_delivered=True)
    return fitted, radial_gain(placed, fitted.seen(used.reference))


def _residuals(halves: list[Likelihood], trial: Trial) -> list[Array]:
    return [trial.left_by(half.forward).astype(float) for half in halves]


def _left_by_noise(half: Likelihood) -> Array:
    forward = half.forward
    spectra = Noise.build(forward, half.homolog).spectra
    columns = np.array([forward.whitened_noise(spectrum) for spectrum in spectra])
    return forward.target - np.linalg.lstsq(columns.T, forward.target)[0] @ columns
