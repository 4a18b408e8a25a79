"""The homolog's position."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition, ConditionValues
from oe_framework.autocorrelation.forward import Forward
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Symmetry


@attrs.frozen(eq=False)
class Offset(Condition):
    """How far the homolog lies from the picks' centre, in Å along each of the group's free axes."""

    name: ClassVar[str] = "offset"

    symmetry: Symmetry
    radius_angstrom: float

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Offset":
        return cls(homolog.harmonics.symmetry, forward.radius_angstrom)

    @classmethod
    def shift_angstrom(cls, imaging: ConditionValues, symmetry: Symmetry) -> Array:
        """Return the (x, y, z) move, which is 0 in a model that does not fit it."""
        return imaging[cls.name] @ symmetry.free_axes if cls.name in imaging else np.zeros(3)

    def start(self) -> Array:
        return np.zeros(len(self.symmetry.free_axes))

    def prior(self, values: Array) -> Array:
        return np.eye(len(values)) / self.radius_angstrom

    def on_homolog(self, homolog: Spectrum, values: Array) -> Spectrum:
        return homolog.translated(values @ self.symmetry.free_axes)

    def slopes(self, result: Spectrum, values: Array) -> list[Array]:
        return result.slopes()
