"""The autocorrelation that a covariance of images gives, under fitted imaging conditions."""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.autocorrelation.conditions import fit_conditions, placed
from oe_framework.autocorrelation.imaging import Imaging
from oe_framework.autocorrelation.legendre import autocorrelation_matrices
from oe_framework.autocorrelation.likelihood import Likelihood
from oe_framework.basis.base import Coefficients, Expansion
from oe_framework.core.arrays import Array
from oe_framework.core.spectrum import Spectrum
from oe_framework.covariance.base import Covariance
from oe_framework.covariance.transfer import Transfer, deconvolve

_DAMPING = 0.1  # Centring errors erase part of Σ altogether; there the reference fills in.


@attrs.frozen(eq=False)
class ImageAutocorrelation(Autocorrelation):
    """Both `kam` and `fitted` give this. They differ in which conditions are free.

    Attributes:
        original: the homolog before it was moved and scaled.
    """

    expansion: Expansion
    likelihood: Likelihood = attrs.field(repr=False)
    original: Spectrum = attrs.field(repr=False)
    imaging: Imaging

    @classmethod
    def fit(
        cls,
        covariance: Covariance,
        homolog: Spectrum,
        expansion: Expansion,
        *,
        view_degree: int,
        fits_centring: bool,
    ) -> "ImageAutocorrelation":
        likelihood = Likelihood.build(
            covariance,
            expansion.harmonics,
            expansion.radius_angstrom,
            view_degree=view_degree,
            fits_centring=fits_centring,
        )
        return cls(expansion, likelihood, homolog, fit_conditions(likelihood, homolog))

    @property
    def envelope(self) -> Array:
        """(nodes,): the gain that takes the homolog to the images' scale and fall-off."""
        return self.likelihood.envelope(self.imaging)

    @cached_property
    def reference(self) -> Spectrum:
        moved = placed(self.original, self.imaging)
        return moved.with_values(moved.values * self.envelope)

    @cached_property
    def matrices(self) -> tuple[Array, ...]:
        model, imaging = self.likelihood, self.imaging
        covariance = model.covariance.with_noise(model.noise_spectrum(imaging))
        if imaging.centring_variance == 0 and not imaging.views.any():
            return autocorrelation_matrices(covariance.blocks, self.expansion)
        # Uneven views cannot be undone without a map, so correct only what the reference misses.
        unscaled = attrs.evolve(imaging, log_envelope=0 * imaging.log_envelope)
        unexplained = covariance.signal - model.signal(self.reference, unscaled)
        plain = covariance.transfer()
        blocks = deconvolve(unexplained, plain, covariance.functions, covariance.band)
        blur = np.exp(imaging.centring_variance * plain.centring_exponent(covariance.band))
        blocks = Transfer(blur * (1 + _DAMPING) / (blur**2 + _DAMPING)).apply(blocks, len(blocks))
        changes = autocorrelation_matrices(blocks, self.expansion)
        return tuple(b @ b.T + change for b, change in zip(self.homolog, changes, strict=True))

    def half(self, index: int) -> "ImageAutocorrelation":
        return attrs.evolve(self, likelihood=self.likelihood.half(index))

    def misfit(self, coefficients: Coefficients) -> tuple[float, Coefficients]:
        model = self.likelihood
        here = model.linearise(model.pack(self._unscaled(coefficients).values), self.imaging)
        gradient = -2 * model.pack_adjoint(here.adjoint(here.residual)) / self.envelope
        return float(here.residual @ here.residual), self.expansion.spectrum_adjoint(gradient)

    def refit(self, coefficients: Coefficients) -> "ImageAutocorrelation":
        here = attrs.evolve(
            self.imaging, offset_angstrom=np.zeros_like(self.imaging.offset_angstrom)
        )
        found = fit_conditions(self.likelihood, self._unscaled(coefficients), here)
        offset = self.imaging.offset_angstrom + found.offset_angstrom
        return attrs.evolve(self, imaging=attrs.evolve(found, offset_angstrom=offset))

    def _unscaled(self, coefficients: Coefficients) -> Spectrum:
        """Return the map before the envelope. What the basis cannot hold stays the homolog's."""
        change = self.expansion.spectrum(coefficients - self.homolog)
        return change.with_values((self.reference.values + change.values) / self.envelope)
