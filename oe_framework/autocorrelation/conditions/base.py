"""What every imaging condition offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array

#: The values of each condition's unknowns, under its name.
Imaging = Mapping[str, Array]


class Condition(ABC):
    """A few unknowns, a prior on them, and their effect on the model.

    One that acts on the images writes `on_images` and `columns`. One that acts on the homolog
    writes `on_homolog` and `slopes`, and is linear in the homolog unless it is the first to act.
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

    @classmethod
    @abstractmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> Self:
        """Set the condition up for one covariance and homolog."""

    @abstractmethod
    def start(self) -> Array:
        """Return (unknowns,): the values that a fit starts from."""

    @abstractmethod
    def prior(self, values: Array) -> Array:
        """Return (rows, unknowns) R, such that ‖R · values‖² is the χ² of our beliefs."""

    def on_images(self, effects: Effects, values: Array) -> Effects:
        return effects

    def columns(self, here: Linearisation) -> list[Array]:
        """Return the whitened model's derivative by each unknown."""
        return []

    def on_homolog(self, homolog: Spectrum, values: Array) -> Spectrum:
        return homolog

    def slopes(self, result: Spectrum, values: Array) -> list[Array]:
        """Return the derivative of `result.values`, which `on_homolog` gave, by each unknown."""
        return []
