"""The noise's spectrum."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition
from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array, cubic_splines

_SMOOTH_TERMS = 12
_ICE_TERMS = 4
_CROWDING = 0.75  # The splines are even in k to this power: closer at low k, where noise varies.
_DEVIATION = 3.0  # Of each correction, in units of the corners' mean power: next to no prior.


@attrs.frozen(eq=False)
class Noise(Condition):
    """The corners' spectrum, a smooth correction, and ice, which is seen through the CTF.

    Attributes:
        spectra: (terms, nodes). The unknowns are their amounts.
    """

    name: ClassVar[str] = "noise"
    is_of_its_band: ClassVar[bool] = True

    spectra: Array

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Noise":
        x, sums = forward.band.nodes / forward.band.limit, forward.covariance.sums
        through_ctf = np.einsum("jkk->k", sums.ctf_products) / np.maximum(sums.ctf_power, 1e-30)
        corners = forward.covariance.noise_spectrum
        smooth = cubic_splines(x**_CROWDING, _SMOOTH_TERMS) * corners.mean()
        ice = cubic_splines(x, _ICE_TERMS) * through_ctf * corners.mean()
        return cls(np.vstack([corners, smooth, ice]))

    def start(self) -> Array:
        return np.eye(len(self.spectra))[0]

    def prior(self, values: Array) -> Array:
        return np.eye(len(values))[1:] / _DEVIATION

    def on_images(self, effects: Effects, values: Array) -> Effects:
        return attrs.evolve(effects, noise=values @ self.spectra)

    def columns(self, here: Linearisation) -> list[Array]:
        return [here.forward.whitened_noise(spectrum) for spectrum in self.spectra]
