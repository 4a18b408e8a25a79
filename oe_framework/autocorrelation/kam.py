"""The paper's model: Kam (1980, doi:10.1016/0022-5193(80)90088-0).

C_l(k1, k2) = Σ_m A_lm(k1) A_lm(k2) = 2π (2l + 1) ∫ Σ(k1, k2, ψ) P_l(cos ψ) sin ψ dψ
"""

import attrs

from oe_framework.autocorrelation.base import AutocorrelationModel
from oe_framework.autocorrelation.conditions import (
    Envelope,
    Neighbours,
    Noise,
    Offset,
)
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.basis.base import Expansion
from oe_framework.covariance.base import Covariance
from oe_framework.data.spectrum import Spectrum
from oe_framework.runtime.registry import register


@register("kam")
@attrs.frozen(kw_only=True)
class Kam(AutocorrelationModel):
    """Uniform views and centred particles: C_l is a Legendre integral of the covariance.

    Only the noise, any neighbours, and the homolog's envelope and position, are fitted.
    """

    def fit(
        self, covariance: Covariance, homolog: Spectrum, expansion: Expansion
    ) -> ImageAutocorrelation:
        return ImageAutocorrelation.fit(
            covariance, homolog, expansion, (Envelope, Noise, Neighbours, Offset)
        )
