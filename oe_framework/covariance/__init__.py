"""From images to their steerable, CTF-corrected covariance."""

from oe_framework.covariance.base import Covariance, CovarianceEstimator
from oe_framework.covariance.moments import Moments
from oe_framework.covariance.sample import SampleCovariance
from oe_framework.covariance.shrinkage import ShrinkageCovariance

__all__ = [
    "Covariance",
    "CovarianceEstimator",
    "Moments",
    "SampleCovariance",
    "ShrinkageCovariance",
]
