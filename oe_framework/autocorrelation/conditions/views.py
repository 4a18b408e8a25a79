"""Preferred views."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition
from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array
from oe_framework.runtime.parallel import shared_map

_DEVIATION = 0.15  # Of a harmonic's amount, times its degree, before the data have shown any.


@attrs.frozen(eq=False)
class Views(Condition):
    """The amounts of the even, invariant harmonics in the density of views.

    Attributes:
        degrees: (terms,) the degree of each.
    """

    name: ClassVar[str] = "views"
    is_dear: ClassVar[bool] = True

    degrees: Array

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Views":
        return cls(forward.views.term_degrees)

    def start(self) -> Array:
        return np.zeros(len(self.degrees))

    def prior(self, values: Array) -> Array:
        """Views can mimic a difference in the map, so they count as even until shown otherwise."""
        degrees = self.degrees
        shown = np.sqrt(np.bincount(degrees, values**2) / np.bincount(degrees).clip(1))
        return np.diag(1 / np.hypot(_DEVIATION / degrees, shown[degrees]))

    def on_images(self, effects: Effects, values: Array) -> Effects:
        return attrs.evolve(effects, views=values)

    def columns(self, here: Linearisation) -> list[Array]:
        forward, terms = here.forward, range(len(self.degrees))

        def column(term: int) -> Array:
            return here.observe(forward.unpack_blocks(forward.views.term_blocks(here.packed, term)))

        return shared_map(column, terms, len(terms) * forward.work)
