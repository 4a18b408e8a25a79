"""Measuring how crowded the picks are, from the whole box in a coarse band."""

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions import (
    Centring,
    ConditionValues,
    Envelope,
    Neighbours,
    Noise,
    Offset,
    Views,
)
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.autocorrelation.likelihood import Likelihood
from oe_framework.basis.base import Expansion
from oe_framework.covariance.base import Covariance
from oe_framework.covariance.crowding import Crowding
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array
from oe_framework.maths.solvers import non_negative_fit

# In radii of the homolog. Flat or long molecules can come as close as the first. Within the
# second, a part that the homolog lacks passes for neighbours, so those prove nothing.
_NEAREST = 1.2
_CLEAR = 1.45
_FEWEST = 0.15  # Neighbours in a box. Sparse sets with a large missing part give up to 0.05.
_LEAST_GAIN = 40.0  # In χ², over the misfit per entry. Noise gives about one for each ring.
_STRAGGLERS = 0.1  # This share of the neighbours may be the fit's own errors.
_VIEW_DEGREE = 4
_MOST = 8.0  # Neighbours in a box. More cannot fit, so a count past this is the fit's own error.


def measure_crowding(
    whole_box: Covariance,
    homolog: Spectrum,
    expansion: Expansion,
    reach_angstrom: float,
    *,
    is_filled: bool,
) -> Crowding | None:
    """Return the crowding of particles as large as the homolog, or None if there is none to see.

    Far rings look like ice, so the counts mean something only if none may be negative.
    `is_filled` says that the images' signal reaches the edge of the box.
    """
    conditions = Envelope, Noise, Centring, Views, Offset
    alone = ImageAutocorrelation.fit(whole_box, homolog, expansion, conditions, _VIEW_DEGREE)
    nearest = _NEAREST * reach_angstrom
    anywhere = Crowding(
        count=0, nearest_angstrom=nearest, typical_angstrom=nearest, reach_angstrom=reach_angstrom
    )
    forward = alone.likelihood.forward
    forward = attrs.evolve(forward, covariance=attrs.evolve(whole_box, crowding=anywhere))
    rings = Neighbours.build(forward, homolog)
    counts, gain = _counts(alone.likelihood, alone.imaging, rings)
    clear = rings.distances_angstrom > _CLEAR * reach_angstrom
    # Rings also fit a molecule that is larger than the homolog, but that leaves the rim empty.
    if counts[clear].sum() < _FEWEST or (gain < _LEAST_GAIN and not is_filled):
        return None
    # Dense neighbours have misled the envelope, on which the counts and their gain depend.
    joint = Likelihood(forward, homolog, (*alone.likelihood.conditions, rings))
    better, better_gain = _counts(alone.likelihood, joint.fit(joint.start()).imaging, rings)
    if better[clear].sum() >= _FEWEST:
        counts, gain = better, max(gain, better_gain)
    if gain < _LEAST_GAIN:
        return None
    first, typical = np.quantile(
        rings.distances_angstrom, [_STRAGGLERS, 0.5], weights=counts, method="inverted_cdf"
    )
    return Crowding(
        count=min(float(counts.sum()), _MOST),
        nearest_angstrom=max(nearest, float(first) - whole_box.band.resolution_angstrom),
        typical_angstrom=float(typical),
        reach_angstrom=reach_angstrom,
    )


def _counts(alone: Likelihood, imaging: ConditionValues, rings: Neighbours) -> tuple[Array, float]:
    """Fit the rings to what the homolog alone leaves. Also return the gain in χ² that they make."""
    trial = alone.at(imaging)
    columns = np.array([trial.nuisances.remove(column) for column in rings.columns(trial.model)])
    left = trial.left_by(alone.forward)
    counts = non_negative_fit(columns, left)
    misfit = float(np.linalg.norm(left - counts @ columns))
    return counts, float(left @ left - misfit**2) / max(1.0, misfit**2 / len(left))
