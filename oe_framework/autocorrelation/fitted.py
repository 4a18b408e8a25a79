"""The model for real data sets: Kam's relation, under the conditions of `forward.py`."""

from collections.abc import Iterable

import attrs
from attrs.validators import ge, le

from oe_framework.autocorrelation.base import AutocorrelationModel
from oe_framework.autocorrelation.conditions import (
    Centring,
    Condition,
    Envelope,
    Magnification,
    Neighbours,
    Noise,
    Offset,
    Shell,
    Views,
)
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.basis.base import Expansion
from oe_framework.covariance.base import Covariance
from oe_framework.data.spectrum import Spectrum
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.registry import register

_BUILT_IN = Envelope, Noise, Centring, Views, Neighbours, Shell, Magnification, Offset


def _conditions(given: Iterable[type[Condition]]) -> tuple[type[Condition], ...]:
    kinds, names = tuple(given), {kind.name for kind in _BUILT_IN}
    for kind in kinds:
        if not (isinstance(kind, type) and issubclass(kind, Condition) and hasattr(kind, "name")):
            raise InputError(
                f"conditions must be subclasses of Condition, with names; got {kind!r}"
            )
        if kind.name in names:
            raise InputError(f"there is already a condition named {kind.name!r}")
        names.add(kind.name)
    return kinds


@register("fitted")
@attrs.frozen(kw_only=True)
class Fitted(AutocorrelationModel):
    """Also fits the views, the centring error, the magnification and the water shell.

    Attributes:
        view_degree: the highest harmonic in the view density. 8 resolves about 22°.
        conditions: subclasses of `Condition` to fit as well.
    """

    view_degree: int = attrs.field(default=8, validator=[ge(0), le(24)])
    conditions: tuple[type[Condition], ...] = attrs.field(default=(), converter=_conditions)

    def fit(
        self, covariance: Covariance, homolog: Spectrum, expansion: Expansion
    ) -> ImageAutocorrelation:
        conditions = *_BUILT_IN, *self.conditions
        return ImageAutocorrelation.fit(
            covariance, homolog, expansion, conditions, self.view_degree
        )
