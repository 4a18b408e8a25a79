"""Picks that are off the particles' centres."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition, ConditionValues
from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array, single

_LEAST_EXPONENT = -30  # Subnormal float32 numbers are slow.


@attrs.frozen(eq=False)
class Centring(Condition):
    """An error of σ along each axis multiplies Σ by exp(−2π²σ²|k1 − k2|²). The unknown is σ²."""

    name: ClassVar[str] = "centring"
    lowest: ClassVar[float] = 0.0

    _exponent: Array

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Centring":
        return cls(single(forward.ctf_transfer.centring_exponent(forward.band)))

    @classmethod
    def error_angstrom(cls, imaging: ConditionValues) -> float:
        """Return σ, which is 0 in a model that does not fit it."""
        return float(np.sqrt(imaging[cls.name][0])) if cls.name in imaging else 0.0

    def prior(self, values: Array) -> Array:
        return np.zeros((0, 1))

    def on_images(self, effects: Effects, values: Array) -> Effects:
        exponent = np.maximum(float(values[0]) * self._exponent, _LEAST_EXPONENT)
        return attrs.evolve(effects, blur=np.exp(exponent))

    def columns(self, here: Linearisation) -> list[Array]:
        weights = here.forward.weights
        return [weights.observe((here.transfer * self._exponent).apply(here.clean, weights.orders))]
