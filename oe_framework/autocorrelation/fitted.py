"""The model for real data sets."""

import attrs
from attrs.validators import ge, le

from oe_framework.autocorrelation.base import AutocorrelationModel
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.basis.base import Expansion
from oe_framework.core.registry import register
from oe_framework.core.spectrum import Spectrum
from oe_framework.covariance.base import Covariance


@register("fitted")
@attrs.frozen(kw_only=True)
class Fitted(AutocorrelationModel):
    """Also fits the density of views and the centring error, without poses.

    Attributes:
        view_degree: the highest harmonic in the view density. 8 resolves about 22°.
    """

    view_degree: int = attrs.field(default=8, validator=[ge(0), le(24)])

    def fit(
        self, covariance: Covariance, homolog: Spectrum, expansion: Expansion
    ) -> ImageAutocorrelation:
        return ImageAutocorrelation.fit(
            covariance, homolog, expansion, view_degree=self.view_degree, fits_centring=True
        )
