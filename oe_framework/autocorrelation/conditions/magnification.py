"""A pixel size that is a little off."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition, ConditionValues
from oe_framework.autocorrelation.forward import Forward
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array
from oe_framework.maths.band import Band
from oe_framework.maths.products import product

#: The fit stays within this much of 1. Past it, a local search cannot be trusted.
MOST_MAGNIFICATION = 0.07
_NUDGE = 1e-4  # For the derivative.
_RIDGE = 1e-6  # Keeps the few frequencies that come from past the band's edge bounded.


@attrs.frozen(eq=False)
class Magnification(Condition):
    """Particles that look m times larger have the transform A(mk). The unknown is m − 1."""

    name: ClassVar[str] = "magnification"
    lowest: ClassVar[float] = -MOST_MAGNIFICATION
    highest: ClassVar[float] = MOST_MAGNIFICATION
    largest_step: ClassVar[float] = 0.02
    deviation: ClassVar[float] = 0.004  # A well-calibrated microscope's error.

    _nodes: Array
    _width_angstrom: float
    _inverse: Array

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Magnification":
        return cls.for_band(forward.band)

    @classmethod
    def for_band(cls, band: Band) -> "Magnification":
        k, width = band.nodes, 2 * band.box_radius_angstrom
        # A(k) of anything that fits in the box is a sum of these kernels.
        kernel = np.sinc(width * (k[:, None] - k))
        return cls(k, width, np.linalg.inv(kernel + _RIDGE * np.eye(len(k))))

    @classmethod
    def factor(cls, imaging: ConditionValues) -> float:
        """Return m, which is 1 in a model that does not fit it."""
        return 1 + float(imaging[cls.name][0]) if cls.name in imaging else 1.0

    def on_homolog(self, homolog: Spectrum, values: Array) -> Spectrum:
        return homolog.with_values(homolog.values + self._change(homolog.values, values[0]))

    def slopes(self, result: Spectrum, values: Array) -> list[Array]:
        return [self._change(result.values, _NUDGE) / float(_NUDGE * (1 + values[0]))]

    def _change(self, values: Array, excess: float) -> Array:
        """Return A((1 + excess) k) − A(k)."""
        k = self._nodes
        there, here = (
            np.sinc(self._width_angstrom * (k[:, None] - m * k)) for m in (1 + excess, 1)
        )
        matrix = (self._inverse @ (there - here)).astype(values.dtype)
        return product(values.reshape(-1, len(k)), matrix).reshape(values.shape)
