"""Orthogonal extension, and the estimators that step past it to undo its pull to the homolog.

Bhamre, Zhang and Singer (2017, arXiv:1704.07969). With C = F Fᵀ and Bᵀ F = U Σ Vᵀ:

    A_LS = F V Uᵀ,  twicing = 2 A_LS − B,  anisotropic twicing = B + U_C (1 − T)⁻¹ U_Cᵀ (A_LS − B)
"""

import attrs
from attrs.validators import ge

from oe_framework.estimators import formulas
from oe_framework.estimators.base import CoefficientEstimator
from oe_framework.maths.arrays import Array
from oe_framework.runtime.registry import register


@register("least-squares")
@attrs.frozen(kw_only=True)
class LeastSquares(CoefficientEstimator):
    """The matrix closest to the homolog that has the measured C: shows about half a difference."""

    def estimate(self, factor: Array, homolog: Array) -> Array:
        return formulas.least_squares(factor, homolog)


@register("twicing")
@attrs.frozen(kw_only=True)
class Twicing(CoefficientEstimator):
    """Twice the least-squares estimate, less the homolog, as in crystallography's 2Fo − Fc."""

    def estimate(self, factor: Array, homolog: Array) -> Array:
        return 2 * formulas.least_squares(factor, homolog) - homolog


@register("anisotropic-twicing")
@attrs.frozen(kw_only=True)
class AnisotropicTwicing(CoefficientEstimator):
    """The paper's unbiased estimator, with its own gain along each eigenvector of C.

    Attributes:
        pad: for N < D, remove the bias that the paper's heuristic leaves. It costs much variance.
    """

    pad: bool = False

    def estimate(self, factor: Array, homolog: Array) -> Array:
        return formulas.corrected(factor, homolog, terms=None, pad=self.pad)


@register("truncated-twicing")
@attrs.frozen(kw_only=True)
class TruncatedTwicing(CoefficientEstimator):
    """The family from least squares (t = 0) to anisotropic twicing (large t).

    Attributes:
        t: the highest power of T that is kept.
        pad: as for `AnisotropicTwicing`.
    """

    t: int = attrs.field(default=1, validator=ge(0))
    pad: bool = False

    def estimate(self, factor: Array, homolog: Array) -> Array:
        return formulas.corrected(factor, homolog, terms=self.t, pad=self.pad)
