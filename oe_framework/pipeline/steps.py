"""From moments to a result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oe_framework._version import VERSION
from oe_framework.autocorrelation import Autocorrelation, AutocorrelationModel, Fitted
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.basis import Expansion
from oe_framework.core.errors import InputError
from oe_framework.core.homolog import Homolog
from oe_framework.core.journal import Journal
from oe_framework.core.parallel import thread_count, threaded_map
from oe_framework.core.particles import Particles
from oe_framework.core.registry import describe, resolve
from oe_framework.core.spectrum import Spectrum
from oe_framework.core.volume import Volume
from oe_framework.covariance import Covariance, Moments
from oe_framework.covariance.base import USABLE_BOX_FRACTION
from oe_framework.covariance.extent import polarity, signal_radius_angstrom
from oe_framework.covariance.survey import survey
from oe_framework.estimators import CoefficientEstimator, Estimate, WholeMapEstimator
from oe_framework.pipeline.inputs import Inputs
from oe_framework.recentring import Recentred, centring_error, recentre
from oe_framework.results import Result
from oe_framework.results.assemble import assemble
from oe_framework.results.record import FORMAT_VERSION
from oe_framework.validation.evidence import measure_homolog
from oe_framework.validation.ranking import Ranked, ranking

if TYPE_CHECKING:
    from oe_framework.reconstructor import Reconstructor

OFF_CENTRE = 0.6  # A centring error of this many resolutions calls for re-centring.
_RECENTRING_SHELLS = 7  # Resolutions within the molecule's radius: enough to find its centre.


@attrs.frozen(eq=False)
class _Problem:
    """A covariance and a homolog, in one basis."""

    covariance: Covariance
    homolog: Spectrum
    expansion: Expansion

    def fit(self, model: AutocorrelationModel) -> Autocorrelation:
        return model.fit(self.covariance, self.homolog, self.expansion)

    def fitted(self, model: AutocorrelationModel | None = None) -> ImageAutocorrelation:
        """Fit the model that every check uses: the user's own, if that is a `Fitted`."""
        model = model if isinstance(model, Fitted) else Fitted()
        return model.fit(self.covariance, self.homolog, self.expansion)


@attrs.frozen(eq=False)
class Pipeline:
    """One run of a reconstructor."""

    inputs: Inputs

    @property
    def parts(self) -> "Reconstructor":
        return self.inputs.parts

    @property
    def journal(self) -> Journal:
        return self.inputs.journal

    def reconstruct(self, data: Particles | Moments, volume: Volume, mask: Volume | None) -> Result:
        parts, journal = self.parts, self.journal
        if parts.recentre and isinstance(data, Moments):
            raise InputError(f"{data.name}: re-centring needs the images. Give the particles")
        homolog = self.inputs.measure(volume)
        estimators = self._masked(homolog, mask)
        data = self.inputs.chosen(data)
        moments = self.inputs.moments_for(data, [homolog])
        with journal.timing("model"):
            problem = self._problem(moments, homolog, self._radius(moments, [homolog]))
            fitted = problem.fitted(parts.autocorrelation)
        recentred = self._recentre(data, homolog, fitted)
        if recentred is not None:
            moments = self.inputs.moments_for(recentred.drawn, [homolog])
            with journal.timing("model"):
                problem = self._problem(moments, homolog, self._radius(moments, [homolog]))
                fitted = problem.fitted(parts.autocorrelation)
        with journal.timing("estimators"):
            estimates = self._estimate(problem, fitted, estimators)
        with journal.timing("checks"):
            return assemble(
                estimates,
                fitted,
                homolog,
                self._record(data, volume, mask),
                journal,
                constrained=isinstance(estimators[0], WholeMapEstimator),
                recentred=None if recentred is None else recentred.best,
            )

    def rank(self, data: Particles | Moments, volumes: Sequence[Volume]) -> list[Ranked]:
        if not volumes:
            raise InputError("at least one candidate is needed")
        homologs = [self.inputs.measure(volume, candidate=True) for volume in volumes]
        moments = self.inputs.moments_for(self.inputs.chosen(data), homologs)
        radius = self._radius(moments, homologs)
        fits = threaded_map(
            lambda homolog: measure_homolog(self._problem(moments, homolog, radius).fitted()),
            homologs,
        )
        return ranking([homolog.name for homolog in homologs], list(fits))

    def _masked(self, homolog: Homolog, mask: Volume | None) -> Sequence[CoefficientEstimator]:
        if mask is None:
            return self.parts.estimator
        moved = homolog.mask_on_axes(mask)
        return [estimator.within(moved) for estimator in self.parts.estimator]

    def _radius(self, moments: Moments, homologs: Sequence[Homolog]) -> float:
        band, whole_box = moments.band, self.parts.covariance.estimate(moments)
        reach = max(homolog.radius_angstrom for homolog in homologs)
        radius = max(signal_radius_angstrom(whole_box), reach + band.resolution_angstrom)
        if self.parts.diameter_angstrom is not None:
            radius = self.parts.diameter_angstrom / 2
        radius = min(radius, USABLE_BOX_FRACTION * band.box_radius_angstrom)
        if reach > radius:
            self.journal.warn(
                f"the homolog is {2 * reach:.0f} Å across, but the box or --diameter allows only "
                f"{2 * radius:.0f} Å, so its tips are not fitted"
            )
        seen = polarity(whole_box, min(radius, reach))
        if self.parts.polarity not in (None, seen):
            self.journal.warn(f"the particles look {seen}, not {self.parts.polarity} as was given")
        contrast = self.parts.polarity or seen
        self.journal.note(
            "Diameter",
            f"{2 * radius:.0f} Å (support radius {radius:.0f} Å)",
            radius_angstrom=radius,
        )
        self.journal.note("Polarity", f"{contrast} particles", polarity=contrast)
        return radius

    def _problem(self, moments: Moments, homolog: Homolog, radius_angstrom: float) -> _Problem:
        band = moments.band
        expansion = self.parts.basis.expansion(band, radius_angstrom, self.parts.symmetry)
        # Centring errors and the CTF spread the signal a little past the molecule.
        covariance = self.parts.covariance.estimate(
            moments, radius_angstrom + band.resolution_angstrom
        )
        spectrum = Spectrum.from_volume(homolog.on_grid(band), band, expansion.harmonics)
        return _Problem(covariance, spectrum, expansion)

    def _recentre(
        self, data: Particles | Moments, homolog: Homolog, fitted: ImageAutocorrelation
    ) -> Recentred | None:
        """Re-centre the particles if they need it, or if the user asks."""
        moments, radius = fitted.likelihood.covariance.moments, fitted.expansion.radius_angstrom
        resolution, error = moments.band.resolution_angstrom, fitted.imaging.centring_variance**0.5
        self.journal.found["recentred"] = False
        # Off-centre images lose their fine detail, which makes the band narrow: so cap it here.
        limit = OFF_CENTRE * min(resolution, radius / 8)
        if not self.parts.recentre and error < limit:
            return None
        with self.journal.timing("recentring"):
            coarse = moments.narrowed(
                max(
                    resolution,
                    min(radius / _RECENTRING_SHELLS, moments.band.box_radius_angstrom / 4),
                )
            )
            problem = self._problem(coarse, homolog, radius)
            error = centring_error(problem.fitted())
            if not self.parts.recentre and error < limit:
                return None
            if self.parts.recentre is False or isinstance(data, Moments):
                self.journal.warn(
                    f"the particles are about {error:.0f} Å off-centre. For a better map, give "
                    "the particles themselves and allow re-centring"
                )
                return None
            settings = survey(
                data,
                resolution_angstrom=coarse.band.resolution_angstrom,
                reject_outliers=self.parts.reject_outliers,
            )
            result = recentre(data, settings, problem.homolog, problem.expansion, error)
        self.journal.note(
            "Re-centred",
            f"moved by {result.shift_deviation_angstrom:.1f} Å along each axis; {result.dropped:,} "
            "picks dropped as empty or junk",
            recentred=True,
            picks_dropped=result.dropped,
            recentring_shift_angstrom=result.shift_deviation_angstrom,
        )
        return result

    def _estimate(
        self,
        problem: _Problem,
        fitted: ImageAutocorrelation,
        estimators: Sequence[CoefficientEstimator],
    ) -> dict[str, Estimate]:
        given = self.parts.autocorrelation
        known: dict[str, Autocorrelation] = {
            describe(given if isinstance(given, Fitted) else Fitted()): fitted
        }
        estimates = {}
        for estimator in estimators:
            model = given or resolve("autocorrelation", estimator.preferred_autocorrelation)
            if describe(model) not in known:
                known[describe(model)] = problem.fit(model)
            estimate = estimator.run(known[describe(model)])
            if not np.isfinite(estimate.difference.values).all():
                raise InputError(f"the estimator {describe(estimator)} gave NaN. Try another")
            details = {"autocorrelation": describe(model), **estimate.details}
            estimates[describe(estimator)] = attrs.evolve(estimate, details=details)
        self.journal.found["max_degree"] = problem.expansion.max_degree
        return estimates

    def _record(
        self, data: Particles | Moments, volume: Volume, mask: Volume | None
    ) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "version": VERSION,
            "configuration": self.parts.configuration(),
            "inputs": {"particles": data.path, "homolog": volume.path, "mask": mask and mask.path},
            "found": self.journal.found,
            "warnings": self.journal.warnings,
            "seconds": self.journal.seconds,
            "threads": thread_count(),
        }
