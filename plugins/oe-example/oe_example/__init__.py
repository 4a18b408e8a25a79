"""Twicing with a Wiener filter on the eigenvectors of C."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from oe_framework import CoefficientEstimator, Twicing


@attrs.frozen(kw_only=True)
class WienerTwicing(CoefficientEstimator):
    """Twicing that keeps the homolog along the weak eigenvectors of C.

    Attributes:
        damping: the eigenvalue, as a share of the mean one, at which the step is halved.
    """

    damping: float = attrs.field(default=0.05, validator=attrs.validators.gt(0))

    def estimate(self, factor: NDArray[Any], homolog: NDArray[Any]) -> NDArray[Any]:
        step = Twicing().estimate(factor, homolog) - homolog
        values, vectors = np.linalg.eigh(factor @ factor.conj().T)
        gains = values / (values + self.damping * values.mean() + 1e-300)
        return homolog + (vectors * gains) @ vectors.conj().T @ step
