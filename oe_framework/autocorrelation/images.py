"""The autocorrelation that a covariance of images gives, under fitted imaging conditions."""

from collections.abc import Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from oe_framework.autocorrelation.base import Autocorrelation
from oe_framework.autocorrelation.conditions import Centring, Condition, ConditionValues, Envelope
from oe_framework.autocorrelation.conditions.neighbours import mean_projection, unmodelled_blocks
from oe_framework.autocorrelation.descent import Descent
from oe_framework.autocorrelation.forward import Effects, Forward
from oe_framework.autocorrelation.gauss_newton import GaussNewton
from oe_framework.autocorrelation.legendre import autocorrelation_matrices
from oe_framework.autocorrelation.likelihood import Likelihood
from oe_framework.autocorrelation.views import view_model
from oe_framework.autocorrelation.weights import Weights
from oe_framework.basis.base import Coefficients, Expansion
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.basis.spherical_bessel import SphericalBessel
from oe_framework.covariance.base import Covariance
from oe_framework.covariance.transfer import Transfer, deconvolve
from oe_framework.data.spectrum import Spectrum, in_band
from oe_framework.maths.arrays import Array
from oe_framework.runtime.parallel import side_by_side

_DAMPING = 0.1  # Centring errors erase part of Σ altogether; there the reference fills in.
# Of the corners' power. Where the CTF passes next to nothing, the fitted noise may go below zero.
_LEAST_NOISE = 0.1
# A fit to more harmonics than this starts in a band that is this much narrower, for a fifth of the
# cost. That band must still have enough resolutions within the molecule's radius to place a domain.
_MANY_HARMONICS, _NARROWER, _FEWEST_SHELLS = 2000, 0.6, 5.0


@attrs.frozen(eq=False)
class ImageAutocorrelation(Autocorrelation):
    """Both `kam` and `fitted` give this. They differ in which conditions are free.

    Attributes:
        coarser: the same fit in a coarser band, from which this one started, if it is dear.
    """

    expansion: Expansion
    likelihood: Likelihood = attrs.field(repr=False)
    imaging: ConditionValues
    coarser: "ImageAutocorrelation | None" = attrs.field(default=None, repr=False)
    _known_reference: Spectrum | None = attrs.field(default=None, repr=False)

    @classmethod
    def fit(
        cls,
        covariance: Covariance,
        homolog: Spectrum,
        expansion: Expansion,
        conditions: Sequence[type[Condition]],
        view_degree: int = 0,
    ) -> "ImageAutocorrelation":
        build = partial(_likelihood, covariance, homolog, expansion, conditions, view_degree)
        if not (view_degree and (narrowed := _narrowed(covariance, homolog, expansion))):
            return cls._fitted(expansion, build(), None)
        fit_coarser = partial(cls.fit, *narrowed, conditions, view_degree)
        return cls._fitted(expansion, *side_by_side(build, fit_coarser))

    @classmethod
    def _fitted(
        cls, expansion: Expansion, likelihood: Likelihood, coarser: "ImageAutocorrelation | None"
    ) -> "ImageAutocorrelation":
        start = likelihood.start()
        best = likelihood.fit(likelihood.carried(start, coarser.imaging) if coarser else start)
        return cls(expansion, best.informed, best.imaging, coarser)

    def without(self, *kinds: type[Condition]) -> "ImageAutocorrelation":
        """Fit again with some conditions left out."""
        kept = tuple(c for c in self.likelihood.conditions if type(c) not in kinds)
        likelihood = Likelihood(self.likelihood.forward, self.likelihood.homolog, kept)
        return self._fitted(
            self.expansion, likelihood, self.coarser and self.coarser.without(*kinds)
        )

    def for_homolog(self, homolog: Spectrum) -> "ImageAutocorrelation":
        """Fit another homolog to the same entries, so that the two misfits can be compared."""
        kinds = [type(condition) for condition in self.likelihood.conditions]
        likelihood, coarser = (
            Likelihood.build(self.likelihood.forward, homolog, kinds),
            self.coarser,
        )
        if coarser is not None:
            narrow = coarser.expansion
            coarser = coarser.for_homolog(in_band(homolog, narrow.band, narrow.harmonics))
        return self._fitted(self.expansion, likelihood, coarser)

    def _matched(self, other: Spectrum, homolog: Spectrum) -> Spectrum:
        """The homolog's envelope has taken up some of what it lacks, so it will not do."""
        return self.for_homolog(other).reference

    @property
    def conditions(self) -> ConditionValues:
        return self.imaging

    def under(self, conditions: ConditionValues) -> "ImageAutocorrelation":
        return attrs.evolve(self, imaging=conditions, known_reference=None)

    def after(self, descent: Descent) -> "ImageAutocorrelation":
        assert isinstance(descent, GaussNewton)
        likelihood = self.likelihood.with_slopes_of(descent.likelihood)
        return attrs.evolve(self.under(descent.conditions), likelihood=likelihood)

    def with_slopes_near(self, other: Autocorrelation) -> "ImageAutocorrelation":
        """Borrow the slopes that a fit of our own data ended with. They hold near its map."""
        if isinstance(other, type(self)) and other.likelihood.forward is self.likelihood.forward:
            return attrs.evolve(self, likelihood=self.likelihood.with_slopes_of(other.likelihood))
        return self

    @cached_property
    def effects(self) -> Effects:
        return self.likelihood.effects(self.imaging)

    @property
    def envelope(self) -> Array:
        """(nodes,): the gain that takes the homolog to the images' scale and fall-off."""
        return self.effects.gain

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance, with the fitted noise in place of the corners'."""
        measured = self.likelihood.forward.covariance
        least = _LEAST_NOISE * measured.noise_spectrum
        return measured.with_noise(np.maximum(self.effects.noise, least))

    @cached_property
    def reference(self) -> Spectrum:
        if self._known_reference is not None:
            return self._known_reference
        placed = self.likelihood.placed(self.imaging, as_delivered=True)
        return placed.with_values(placed.values * self.envelope)

    @cached_property
    def matrices(self) -> tuple[Array, ...]:
        covariance, error = self.covariance, Centring.error_angstrom(self.imaging)
        if error == 0 and not self.effects.views.any() and covariance.crowding is None:
            return tuple(autocorrelation_matrices(covariance.blocks, self.expansion))
        # Uneven views cannot be undone without a map, so correct only what the reference misses.
        unexplained = covariance.signal - self.signal()
        if covariance.crowding is not None:
            unexplained = self.likelihood.forward.weights.trusted_part(unexplained)
        plain = covariance.transfer()
        blocks = deconvolve(unexplained, plain, covariance.functions, covariance.band)
        blur = np.exp(error**2 * plain.centring_exponent(covariance.band))
        blocks = Transfer(blur * (1 + _DAMPING) / (blur**2 + _DAMPING)).apply(blocks, len(blocks))
        changes = autocorrelation_matrices(blocks, self.expansion)
        return tuple(b @ b.T + change for b, change in zip(self.homolog, changes, strict=True))

    def signal(self, difference: Spectrum | None = None) -> Array:
        """Return (M, J, J): what the reference, any difference and any neighbours give."""
        packed = 0.0 if difference is None else self.packed(difference)
        return self.likelihood.at(self.imaging, packed).model.signal

    def seen(self, spectrum: Spectrum) -> Spectrum:
        """Return what our band shows of a spectrum in it, or in a finer one."""
        band, harmonics = self.expansion.band, self.expansion.harmonics
        if (spectrum.band, spectrum.harmonics) == (band, harmonics):
            return spectrum
        return in_band(spectrum, band, harmonics)

    def packed(self, difference: Spectrum) -> Array:
        """Take a difference from the reference's scale to the form that the likelihood takes."""
        return self.likelihood.forward.pack(difference.values / self.envelope)

    def half(self, index: int) -> "ImageAutocorrelation":
        return attrs.evolve(
            self, likelihood=self.likelihood.half(index), known_reference=self.reference
        )

    def misfit(self, coefficients: Coefficients) -> tuple[float, Coefficients]:
        here = self.likelihood.at(self.imaging, self._difference(coefficients)).model
        gradient = -2 * here.forward.pack_adjoint(here.adjoint(here.residual)) / self.envelope
        return float(here.residual @ here.residual), self.expansion.spectrum_adjoint(gradient)

    def refit(self, coefficients: Coefficients) -> "ImageAutocorrelation":
        return self.under(self.likelihood.fit(self.imaging, self._difference(coefficients)).imaging)

    def descent(self, grid: PolarGrid) -> GaussNewton:
        coarser = None
        if self.coarser is not None:
            coarser = self.coarser.descent(PolarGrid.of(self.coarser.expansion))
        return GaussNewton.start(self.likelihood, self.imaging, grid, coarser)

    def _difference(self, coefficients: Coefficients) -> Array:
        """What the basis cannot hold stays the homolog's."""
        return self.packed(self.expansion.spectrum(coefficients - self.homolog))


def _likelihood(
    covariance: Covariance,
    homolog: Spectrum,
    expansion: Expansion,
    conditions: Sequence[type[Condition]],
    view_degree: int,
) -> Likelihood:
    views = view_model(expansion.harmonics, view_degree)
    forward = Forward(covariance, Weights.of(covariance), views, expansion.radius_angstrom)
    if covariance.crowding is not None:
        mean = mean_projection(homolog) * Envelope.build(forward, homolog).first_gain()
        doubt = unmodelled_blocks(covariance, covariance.crowding, mean)
        forward = attrs.evolve(forward, weights=forward.weights.without(doubt))
    return Likelihood.build(forward, homolog, conditions)


def _narrowed(
    covariance: Covariance, homolog: Spectrum, expansion: Expansion
) -> tuple[Covariance, Spectrum, Expansion] | None:
    """Return the problem in a coarser band, if that is worth solving first."""
    resolution, radius = expansion.band.resolution_angstrom / _NARROWER, expansion.radius_angstrom
    if expansion.harmonics.ranks.sum() < _MANY_HARMONICS or radius / resolution < _FEWEST_SHELLS:
        return None
    moments = covariance.moments.narrowed(resolution)
    coarse = covariance.estimator.estimate(moments, covariance.radius_angstrom)
    expansion = SphericalBessel().expansion(moments.band, radius, expansion.harmonics.symmetry)
    homolog = in_band(homolog, moments.band, expansion.harmonics)
    return attrs.evolve(coarse, crowding=covariance.crowding), homolog, expansion
