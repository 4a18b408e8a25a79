"""What every imaging condition offers."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array

#: The values of each condition's unknowns, under its name.
ConditionValues = Mapping[str, Array]


class Condition:
    """A few unknowns, a prior on them, and their effect on the model.

    A subclass has a `name`, and writes `on_homolog` or `on_images`. By default it has one unknown,
    which is 0 until the data show otherwise. `on_homolog` must be linear in the homolog, unless it
    is the first to act. Derivatives are by differences, unless `columns` or `slopes` gives them.
    """

    __slots__ = ()
    name: ClassVar[str]
    #: Whether the delivered map shows what `on_homolog` does.
    is_delivered: ClassVar[bool] = True
    #: Whether its unknowns would mean something else in another band.
    is_of_its_band: ClassVar[bool] = False
    #: Whether it has so many columns that rough ones are better than fresh ones.
    is_dear: ClassVar[bool] = False
    #: No unknown goes past these.
    lowest: ClassVar[float] = -np.inf
    highest: ClassVar[float] = np.inf
    #: How far an unknown may move before the model is too far from linear in it.
    largest_step: ClassVar[float] = np.inf
    #: How large an unknown is likely to be, before the data have shown any.
    deviation: ClassVar[float] = 1.0

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> Self:
        """Set the condition up for one covariance and homolog."""
        return cls()

    def start(self) -> Array:
        """Return (unknowns,): the values that a fit starts from."""
        return np.zeros(1)

    def prior(self, values: Array) -> Array:
        """Return (rows, unknowns) R, such that ‖R · values‖² is the prior's χ²."""
        return np.diag(1 / np.hypot(self.deviation, values))

    def on_images(self, effects: Effects, values: Array) -> Effects:
        """Return the effects with ours: `gain`, `noise`, `blur`, `surroundings` or `views`."""
        return effects

    def columns(self, here: Linearisation) -> list[Array]:
        """Return the whitened model's derivative by each unknown."""
        return []

    def on_homolog(self, homolog: Spectrum, values: Array) -> Spectrum:
        """Return the homolog as the images show it."""
        return homolog

    def slopes(self, result: Spectrum, values: Array) -> list[Array]:
        """Return the derivative of `result.values`, which `on_homolog` gave, by each unknown."""
        return []
