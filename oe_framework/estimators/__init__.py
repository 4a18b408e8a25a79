"""From the autocorrelation and the homolog to the molecule's coefficients."""

from oe_framework.estimators.base import CoefficientEstimator, Estimate, WholeMapEstimator
from oe_framework.estimators.local_fit import LocalFit
from oe_framework.estimators.regularised import Regularised
from oe_framework.estimators.twicing import (
    AnisotropicTwicing,
    LeastSquares,
    TruncatedTwicing,
    Twicing,
)

__all__ = [
    "AnisotropicTwicing",
    "CoefficientEstimator",
    "Estimate",
    "LeastSquares",
    "LocalFit",
    "Regularised",
    "TruncatedTwicing",
    "Twicing",
    "WholeMapEstimator",
]
