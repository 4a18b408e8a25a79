"""The second moment that a map would give, and its derivatives.

    model_m = P_m [ W · g(k1) g(k2) · blur · (Σ(map, views) + surroundings) ]_m P_mᵀ + noise_m

W is the CTF's transfer and P_m the steerable projector. The rest are the `Effects` of the imaging
conditions.
"""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.autocorrelation.views import Pairing, ViewModel
from oe_framework.autocorrelation.weights import Weights
from oe_framework.covariance.base import Covariance
from oe_framework.covariance.transfer import Transfer
from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.maths.band import Band
from oe_framework.maths.products import congruent, product

_LEAST_SINGULAR_VALUE = 1e-3  # Of the largest. Weaker directions hold a millionth of a map's power.


@attrs.frozen(kw_only=True, eq=False)
class Effects:
    """What lies between a map and the images' moment. Each condition sets its own part.

    Attributes:
        views: the amounts of the harmonics in the density of views.
        gain: (nodes,) g, which multiplies the map's transform.
        blur: a factor on Σ(k1, k2, ψ): one number, or the shape of a `Transfer`.
        surroundings: (orders, nodes, nodes) the clean covariance of whatever else is in the box.
        noise: (nodes,) the noise's power.
    """

    views: Array
    gain: Array
    blur: Array | float = 1.0
    surroundings: Array | None = None
    noise: Array


@attrs.frozen(eq=False)
class Forward:
    """The way from a map to the whitened entries of one covariance.

    Maps enter in *packed* form: `Spectrum.values` in the few radial directions that a molecule of
    the given radius can reach, as float32.
    """

    covariance: Covariance
    weights: Weights
    views: ViewModel
    radius_angstrom: float

    @property
    def band(self) -> Band:
        return self.covariance.band

    @property
    def freedom(self) -> int:
        """The number of entries in a residual."""
        return len(self.weights.entries)

    @property
    def work(self) -> int:
        """About how many multiplications take a map to the residual."""
        degrees, columns = self.views.harmonics.filled.shape
        return degrees * self.band.size**2 * (columns + 3 * degrees)

    def half(self, index: int) -> "Forward":
        """Return the way to one half set, weighted in the same way."""
        half = self.covariance.half(index)
        share = half.sums.count / self.covariance.sums.count
        return attrs.evolve(self, covariance=half, weights=self.weights.for_share(share))

    def no_effects(self) -> Effects:
        """Return those of a perfect experiment: even views, and no noise."""
        views, size = np.zeros(len(self.views.term_degrees)), self.band.size
        return Effects(views=views, gain=np.ones(size), noise=np.zeros(size))

    def linearise(self, packed: Array, effects: Effects) -> "Linearisation":
        """Evaluate the model at a packed map, ready for its derivatives."""
        return Linearisation(self, packed, effects, self.views.pairing(packed, effects.views))

    def pack(self, values: Array) -> Array:
        packed = product(values.reshape(-1, self.band.size), self._packer.astype(values.dtype))
        return single(packed).reshape(*values.shape[:-1], -1)

    def pack_adjoint(self, packed: Array) -> Array:
        return packed @ self._packer.T

    def unpack_blocks(self, blocks: Array) -> Array:
        """Take blocks from packed coordinates to the band's nodes."""
        return congruent(blocks, self._unpacking)

    def unpack_blocks_adjoint(self, blocks: Array) -> Array:
        return congruent(blocks, self._unpacking.T)

    def whitened_noise(self, spectrum: Array) -> Array:
        """Return (freedom,): what noise of this (nodes,) spectrum adds to the model."""
        band, sums = self.band, self.covariance.sums
        power = spectrum * sums.ctf_power / sums.count
        return self.weights.observe_diagonal(power / (TAU * band.nodes * band.weights))

    @cached_property
    def target(self) -> Array:
        """The measured moment, whitened."""
        return self.weights.whiten(self.covariance.second_moment)

    @cached_property
    def ctf_transfer(self) -> Transfer:
        return Transfer(single(self.covariance.transfer(len(self.views.harmonics.ranks)).values))

    @cached_property
    def _packing(self) -> Array:
        return _radial_packing(self.band, self.radius_angstrom + self.band.resolution_angstrom)

    @cached_property
    def _packer(self) -> Array:
        return (self._packing * np.sqrt(self.band.weights)).T

    @cached_property
    def _unpacking(self) -> Array:
        return single(self._packing / np.sqrt(self.band.weights))


@attrs.frozen(eq=False)
class Linearisation:
    """The model at one map and set of effects. Residuals are vectors with unit variance."""

    forward: Forward
    packed: Array
    effects: Effects
    _pairing: Pairing

    @cached_property
    def clean(self) -> Array:
        """(orders, nodes, nodes): the covariance of the map's projections and surroundings."""
        own = self.forward.unpack_blocks(self._pairing.apply(self.packed) / 2)
        if self.effects.surroundings is None:
            return own
        shorter, longer = sorted([own, self.effects.surroundings], key=len)
        total = longer.copy()
        total[: len(shorter)] += shorter
        return total

    @cached_property
    def transfer(self) -> Transfer:
        """The joint effect of the CTF, the gain and the blur."""
        gain = self.effects.gain
        return self.forward.ctf_transfer * (self.effects.blur * single(np.outer(gain, gain)))

    @cached_property
    def blocks(self) -> Array:
        """(M, nodes, nodes): that covariance, as the microscope passes it on."""
        return self.transfer.apply(self.clean, self.forward.weights.orders)

    @property
    def signal(self) -> Array:
        """(M, J, J): what it adds to the covariance's `second_moment`."""
        projector = self.forward.covariance.projector
        return TAU * projector @ self.blocks @ projector.mT

    @cached_property
    def observed(self) -> Array:
        """(freedom,): the same, whitened."""
        return self.forward.weights.observe(self.blocks)

    @cached_property
    def residual(self) -> Array:
        """(freedom,): the measured moment less the model, whitened."""
        forward = self.forward
        noise = forward.whitened_noise(self.effects.noise)
        return single(forward.target - noise - self.observed)

    @property
    def excess(self) -> float:
        """χ² per degree of freedom, but at least 1: how much worse the fit is than noise alone."""
        return max(1.0, float(self.residual @ self.residual) / len(self.residual))

    def against(self, forward: Forward) -> "Linearisation":
        """Return the same model against another half set, which has CTFs of its own."""
        return attrs.evolve(self, forward=forward)

    def observe(self, clean: Array) -> Array:
        """Return the change in the whitened model for a change in `clean`."""
        weights = self.forward.weights
        return weights.observe(self.transfer.apply(clean, weights.orders))

    def apply(self, change: Array) -> Array:
        """Return the change in the whitened model for a packed change in the map."""
        return self.observe(self.forward.unpack_blocks(self._pairing.apply(change)))

    def adjoint(self, residual: Array) -> Array:
        """Apply the transpose of `apply`."""
        blocks = self.forward.weights.observe_adjoint(residual)
        clean = self.transfer.adjoint(blocks, len(self.packed))
        return self._pairing.adjoint(self.forward.unpack_blocks_adjoint(clean))


def _radial_packing(band: Band, radius_angstrom: float) -> Array:
    """Return orthonormal rows that span √weights · A_lm(k) for every molecule of this radius."""
    phases = TAU * np.outer(np.linspace(0, radius_angstrom, 2 * band.size), band.nodes)
    waves = np.vstack([np.cos(phases), np.sin(phases)]) * np.sqrt(band.weights)
    _, values, vectors = np.linalg.svd(waves, full_matrices=False)
    return vectors[values > _LEAST_SINGULAR_VALUE * values[0]]


def fit_bytes(shells: float, *, fits_views: bool) -> float:
    """Estimate the peak memory of a fit, for a molecule whose radius is this many resolutions.

    The figures were measured without symmetry, from 13 to 26 shells. A fit of the views needs less
    with symmetry, but the poses that follow it need as much.
    """
    return 3e8 + (1.3e5 if fits_views else 8e4) * shells**3
