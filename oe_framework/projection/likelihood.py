"""The likelihood of one image.

An image is y = h · (a · slice(map) · exp(2πi k·s) + surroundings) + noise, where a is its contrast.
With c = Σ 2 Re(h y slice*)/σ² and n = Σ 2 h² |slice|²/σ², the log-likelihood is a c − a² n/2.
"""

from typing import Any

import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.runtime.compiling import compilable

CONTRAST_PRECISION = 0.25**-2  # Ice thickness and normalisation vary a real set's by a quarter.
LEAST_CONTRAST = 0.3  # An amplitude is divided by no less.
LONGEST_TURN = 0.3  # Radians. The quadratic model of a faint image holds no further.


@compilable
def log_likelihood(match: Any, energy: Any) -> Any:
    """Return it for c and n, with the contrast integrated out."""
    precision = energy + CONTRAST_PRECISION
    return (likely_contrast(match, energy) ** 2 * precision - np.log(precision)) / 2


@compilable
def likely_contrast(match: Any, energy: Any) -> Any:
    return np.maximum(match + CONTRAST_PRECISION, 0) / (energy + CONTRAST_PRECISION)


def contrast_variance(energy: Array) -> Array:
    return 1 / (energy + CONTRAST_PRECISION)
