"""The images' scale and fall-off."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition
from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array, cubic_splines, single
from oe_framework.runtime.parallel import shared_map

_TERMS = 8
_CROWDING = 0.75  # The splines are even in k to this power: closer at low k, where the signal is.
_BLIND_TERMS = 2  # The first splines lie where the CTF passes too little to tell.
# In log g, what is neither a scale nor a B-factor should be about this small and this smooth.
_DEVIATION = 0.4
_CURVATURE = 0.15
_FAINTEST = 1e-3  # The first guess gives no shell less than this share of the strongest's power.


@attrs.frozen(eq=False)
class Envelope(Condition):
    """A gain g(k) that puts the homolog on the images' scale. The unknowns are a spline of log g.

    Attributes:
        splines: (terms, nodes).
    """

    name: ClassVar[str] = "envelope"
    is_of_its_band: ClassVar[bool] = True
    largest_step: ClassVar[float] = 1.25

    splines: Array
    _first_guess: Array
    _prior: Array

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Envelope":
        k = forward.band.nodes
        splines = cubic_splines((k / forward.band.limit) ** _CROWDING, _TERMS)
        free = np.linalg.lstsq(splines.T, k[:, None] ** [0, 2])[0]
        rest = np.eye(_TERMS) - free @ np.linalg.pinv(free)
        prior = np.vstack([rest / _DEVIATION, np.diff(rest, 2, axis=0) / _CURVATURE])
        return cls(splines, _matching_power(forward, homolog, splines), prior)

    def first_gain(self) -> Array:
        """Return (nodes,): g before any fit."""
        return np.exp(self._first_guess @ self.splines)

    def start(self) -> Array:
        return self._first_guess

    def prior(self, values: Array) -> Array:
        return self._prior

    def on_images(self, effects: Effects, values: Array) -> Effects:
        return attrs.evolve(effects, gain=np.exp(values @ self.splines))

    def columns(self, here: Linearisation) -> list[Array]:
        observe, blocks = here.forward.weights.observe, here.blocks
        factors = [term[:, None] + term for term in single(self.splines)]
        return shared_map(lambda factor: observe(blocks * factor), factors, here.forward.work)


def _matching_power(forward: Forward, homolog: Spectrum, splines: Array) -> Array:
    """Match the power in broad shells, so that any sharpening of the homolog starts undone."""
    covariance = forward.covariance

    def power(blocks: Array) -> Array:
        return splines @ (covariance.functions * (blocks @ covariance.projector)).sum(axis=(0, 1))

    ideal = forward.linearise(forward.pack(homolog.values), forward.no_effects())
    seen, expected = power(covariance.signal), power(ideal.signal)
    tiny = 1e-9 * covariance.second_moment.max()  # Pure noise may leave no signal at all.
    seen = np.maximum(seen, _FAINTEST * np.abs(seen).max() + tiny)
    ratios = seen / np.maximum(expected, 1e-12 * expected.max())
    ratios[:_BLIND_TERMS] = ratios[_BLIND_TERMS]
    return np.log(ratios) / 2
