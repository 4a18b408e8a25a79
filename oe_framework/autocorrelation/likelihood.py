"""How well a map explains the images' second moment, and the imaging conditions fitted with it.

    model_m = P_m [ W · g(k1) g(k2) · exp(−2π²σ²|k1 − k2|²) · Σ(map, views) ]_m P_mᵀ + noise_m

W is the CTF's transfer, g the envelope, σ the centring error, and P_m the steerable projector.
The measured S_m is close to Wishart, so χ² = Σ_m (n_m/2) ‖S_m^−½ (S_m − model_m) S_m^−½‖².
"""

from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.autocorrelation.coordinates import radial_packing, whitening
from oe_framework.autocorrelation.imaging import Imaging
from oe_framework.autocorrelation.views import Pairing, ViewModel, view_model
from oe_framework.core.arrays import TAU, Array, cubic_splines, single
from oe_framework.core.band import Band
from oe_framework.core.harmonics import Harmonics
from oe_framework.core.spectrum import Spectrum
from oe_framework.covariance.base import Covariance
from oe_framework.covariance.transfer import Transfer

ENVELOPE_TERMS = 8
NOISE_TERMS = 12
_ICE_TERMS = 4


@attrs.frozen(eq=False)
class Likelihood:
    """The whitened misfit to one covariance. Residuals are vectors with unit variance.

    Maps enter in *packed* form: `Spectrum.values` in the few radial directions that a molecule of
    the given radius can reach, as float32.
    """

    covariance: Covariance
    views: ViewModel
    fits_centring: bool
    radius_angstrom: float
    _whitener: Array
    _entries: Array
    _entry_weights: Array
    _packing: Array

    @classmethod
    def build(
        cls,
        covariance: Covariance,
        harmonics: Harmonics,
        radius_angstrom: float,
        *,
        view_degree: int,
        fits_centring: bool,
    ) -> "Likelihood":
        whitener, sizes = whitening(covariance)
        m, i, j = np.indices(whitener.shape)
        upper = (i <= j) & (j < sizes[m])
        return cls(
            covariance,
            view_model(harmonics, view_degree),
            fits_centring,
            radius_angstrom,
            whitener,
            np.flatnonzero(upper),
            single(np.where(i < j, np.sqrt(2), 1)[upper]),
            radial_packing(covariance.band, radius_angstrom + covariance.band.resolution_angstrom),
        )

    def half(self, index: int) -> "Likelihood":
        """Return the misfit to one half set, weighted in the same way."""
        half = self.covariance.half(index)
        share = half.sums.count / self.covariance.sums.count
        return attrs.evolve(self, covariance=half, whitener=self._whitener * share**0.25)

    @property
    def band(self) -> Band:
        return self.covariance.band

    @property
    def freedom(self) -> int:
        """The number of entries in a residual."""
        return len(self._entries)

    def pack(self, values: Array) -> Array:
        return single(values * np.sqrt(self.band.weights) @ self._packing.T)

    def pack_adjoint(self, packed: Array) -> Array:
        return packed @ self._packing * np.sqrt(self.band.weights)

    def envelope(self, imaging: Imaging) -> Array:
        """Return g at the band's nodes."""
        return np.exp(imaging.log_envelope @ self._envelope_terms)

    def noise_spectrum(self, imaging: Imaging) -> Array:
        """Return the noise's power at the band's nodes."""
        # Where the CTF passes next to nothing, the fit may wander below zero.
        return np.maximum(imaging.noise @ self._noise_terms, 0.1 * self.covariance.noise_spectrum)

    def transfer(self, imaging: Imaging) -> Transfer:
        """Return the joint effect of the CTF, the envelope and the centring error."""
        gain = self.envelope(imaging)
        blur = np.exp(np.maximum(imaging.centring_variance * self._centring_exponent, -30))
        return self._ctf_transfer * (blur * np.outer(gain, gain))

    def signal(self, spectrum: Spectrum, imaging: Imaging) -> Array:
        """Return (M, J, J): what a map adds to the covariance's `second_moment`."""
        projector = self.covariance.projector
        return (
            TAU
            * projector
            @ self.linearise(self.pack(spectrum.values), imaging).blocks
            @ projector.mT
        )

    def first_guess(self, spectrum: Spectrum) -> Imaging:
        """Return ideal conditions, with the map on about the scale of the images."""
        ideal = Imaging(
            log_envelope=np.zeros(ENVELOPE_TERMS),
            noise=np.eye(len(self._noise_terms))[0],
            centring_variance=0.0,
            views=np.zeros(len(self.views.term_degrees)),
            offset_angstrom=np.zeros(len(spectrum.harmonics.symmetry.free_axes)),
        )
        # Match the power in broad shells, so that any sharpening of the homolog starts undone.
        functions, projector = self.covariance.functions, self.covariance.projector
        seen, expected = (
            self._envelope_terms @ (functions * (blocks @ projector)).sum(axis=(0, 1))
            for blocks in (self.covariance.signal, self.signal(spectrum, ideal))
        )
        seen = np.maximum(
            seen, 1e-3 * np.abs(seen).max() + 1e-9 * self.covariance.second_moment.max()
        )
        ratios = seen / np.maximum(expected, 1e-12 * expected.max())
        # The first splines lie where the CTF passes too little to tell.
        return attrs.evolve(
            ideal, log_envelope=np.log(ratios[np.maximum(np.arange(len(ratios)), 2)]) / 2
        )

    def linearise(self, packed: Array, imaging: Imaging) -> "Linearisation":
        """Evaluate the model at a packed map, ready for its derivatives."""
        pairing = self.views.pairing(packed, imaging.views)
        return Linearisation(self, packed, imaging, pairing, self.transfer(imaging))

    def prior(self, imaging: Imaging) -> Array:
        """Return R, such that ‖R · imaging.vector()‖² is the χ² of our weak beliefs about it."""
        # Scale and sharpening are free. Anything else in the envelope should be small and smooth.
        free = np.linalg.lstsq(self._envelope_terms.T, self.band.nodes[:, None] ** [0, 2])[0]
        rest = np.eye(ENVELOPE_TERMS) - free @ np.linalg.pinv(free)
        # Views can mimic a difference in the map, so they count as even until shown otherwise.
        degrees = self.views.term_degrees
        seen = np.sqrt(np.bincount(degrees, imaging.views**2) / np.bincount(degrees).clip(1))
        return scipy.linalg.block_diag(
            np.vstack([rest / 0.4, np.diff(rest, 2, axis=0) / 0.15]),
            np.eye(len(imaging.noise))[1:] / 3,
            np.zeros((0, 1)),
            np.diag(1 / np.hypot(0.15 / degrees, seen[degrees])),
            np.eye(len(imaging.offset_angstrom)) / self.radius_angstrom,
        )

    def observe(self, blocks: Array) -> Array:
        """Whiten (orders, nodes, nodes) blocks that have been through the transfer."""
        return self._vector(self._observer @ blocks @ self._observer.mT)

    def observe_adjoint(self, residual: Array) -> Array:
        blocks = np.zeros(self._whitener.shape, np.float32)
        blocks.ravel()[self._entries] = residual * self._entry_weights
        return self._observer.mT @ blocks @ self._observer

    @cached_property
    def target(self) -> Array:
        """The measured moment, whitened."""
        return self._whiten(self.covariance.second_moment)

    @cached_property
    def noise_columns(self) -> Array:
        """(terms, freedom): each term of the noise, whitened."""
        return np.array([self._whiten(self.covariance.noise_blocks(t)) for t in self._noise_terms])

    @property
    def _orders(self) -> int:
        return len(self._whitener)

    def _on_nodes(self, blocks: Array) -> Array:
        return self._unpacking.T @ blocks @ self._unpacking

    def _whiten(self, blocks: Array) -> Array:
        return self._vector(self._whitener @ blocks @ self._whitener.mT)

    def _vector(self, blocks: Array) -> Array:
        return blocks.ravel()[self._entries] * self._entry_weights

    @cached_property
    def _unpacking(self) -> Array:
        return single(self._packing / np.sqrt(self.band.weights))

    @cached_property
    def _observer(self) -> Array:
        observer = np.sqrt(TAU) * self._whitener @ self.covariance.projector
        return single(np.where(np.abs(observer) > 1e-9 * np.abs(observer).max(), observer, 0))

    @cached_property
    def _ctf_transfer(self) -> Transfer:
        return Transfer(single(self.covariance.transfer(len(self.views.harmonics.ranks)).values))

    @cached_property
    def _centring_exponent(self) -> Array:
        return single(self._ctf_transfer.centring_exponent(self.band))

    @cached_property
    def _envelope_terms(self) -> Array:
        return cubic_splines((self.band.nodes / self.band.limit) ** 0.75, ENVELOPE_TERMS)

    @cached_property
    def _noise_terms(self) -> Array:
        """The corners' spectrum, a smooth correction, and ice, which is seen through the CTF."""
        x, sums = self.band.nodes / self.band.limit, self.covariance.sums
        through_ctf = np.einsum("jkk->k", sums.ctf_products) / np.maximum(sums.ctf_power, 1e-30)
        corners = self.covariance.noise_spectrum
        smooth = np.vstack(
            [cubic_splines(x**0.75, NOISE_TERMS), cubic_splines(x, _ICE_TERMS) * through_ctf]
        )
        return np.vstack([corners, smooth * corners.mean()])


@attrs.frozen(eq=False)
class Linearisation:
    """The model at one map and set of conditions, with its derivatives."""

    likelihood: Likelihood
    packed: Array
    imaging: Imaging
    _pairing: Pairing
    _transfer: Transfer

    @cached_property
    def residual(self) -> Array:
        """(freedom,): the measured moment less the model, whitened."""
        model = self.likelihood
        noise = self.imaging.noise @ model.noise_columns
        return single(model.target - noise - model.observe(self.blocks))

    @property
    def excess(self) -> float:
        """χ² per degree of freedom, but at least 1: how much worse the fit is than noise alone."""
        return max(1.0, float(self.residual @ self.residual) / len(self.residual))

    def against(self, likelihood: Likelihood) -> "Linearisation":
        """Return the same model against another half set, which has CTFs of its own."""
        return attrs.evolve(self, likelihood=likelihood, transfer=likelihood.transfer(self.imaging))

    def apply(self, change: Array) -> Array:
        """Return the change in the whitened model for a packed change in the map."""
        return self._through(self._pairing.apply(change))

    def adjoint(self, residual: Array) -> Array:
        """Apply the transpose of `apply`."""
        model = self.likelihood
        blocks = self._transfer.adjoint(model.observe_adjoint(residual), len(self.packed))
        return self._pairing.adjoint(model._unpacking @ blocks @ model._unpacking.T)

    def imaging_columns(self, slopes: list[Array]) -> Array:
        """Return (unknowns, freedom): the derivatives in the order of `Imaging.vector`.

        `slopes` are the packed changes in the map per Å along each free axis.
        """
        model = self.likelihood
        terms = single(model._envelope_terms)
        envelope = [model.observe(self.blocks * (term[:, None] + term)) for term in terms]
        sharper = self._transfer * (model._centring_exponent * model.fits_centring)
        centring = model.observe(sharper.apply(self._clean, model._orders))
        views = [self._through(blocks) for blocks in model.views.term_blocks(self.packed)]
        offsets = [self.apply(slope) for slope in slopes]
        return np.array([*envelope, *model.noise_columns, centring, *views, *offsets])

    def _through(self, packed_blocks: Array) -> Array:
        model = self.likelihood
        return model.observe(self._transfer.apply(model._on_nodes(packed_blocks), model._orders))

    @cached_property
    def _clean(self) -> Array:
        return self.likelihood._on_nodes(self._pairing.apply(self.packed) / 2)

    @cached_property
    def blocks(self) -> Array:
        """(orders, nodes, nodes): the map's covariance, as the microscope passes it on."""
        return self._transfer.apply(self._clean, self.likelihood._orders)


def fit_bytes(shells: float, group_order: int) -> float:
    """Estimate the peak memory of a fit, for a molecule whose radius is this many resolutions."""
    degrees, radial, nodes = TAU * shells, 2 * shells + 10, 4 * shells + 8
    pairings = 2 * degrees**3 * radial / group_order  # Bytes; about ten are alive at once.
    return 3e8 + 10 * pairings + 8e4 * degrees**2 / group_order**2 + 200 * degrees * nodes**2
