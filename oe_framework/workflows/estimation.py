"""From the moments: the fit that the verdict rests on, and each estimator's own map and score."""

import time
from collections.abc import Callable
from functools import cache, cached_property

import attrs
import numpy as np

from oe_framework.analysis.evidence import MomentsEvidence, compactness
from oe_framework.analysis.moments_tests import as_ended, hold_out, measure_homolog
from oe_framework.analysis.presence import in_moments
from oe_framework.autocorrelation import Autocorrelation, AutocorrelationModel
from oe_framework.autocorrelation.conditions import Centring, Magnification, Offset, Shell
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.covariance import Moments
from oe_framework.data.homolog import Homolog, working_grid
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume
from oe_framework.estimators import CoefficientEstimator, Estimate
from oe_framework.maths.arrays import single, soft_edge
from oe_framework.maths.band import FADES_FROM
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.model.structure import Structure
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.parallel import side_by_side, threaded_map
from oe_framework.runtime.registry import describe
from oe_framework.workflows.plan import Plan
from oe_framework.workflows.support import Extent, in_one_basis

# With this much scatter, in units of the protein's density, a difference runs through the whole
# molecule, as between two conformations. A change of scale or a shell cannot be told from it.
_PERVASIVE = 0.1
_LEFT_BY_A_START = 0.25  # Of the signal. Right homologs leave a fifth of that of raw picks.
LARGE_DIFFERENCE = 0.4  # Past this share of the homolog, second moments may have other solutions.
NOTABLE_SCALE = 0.01  # A pixel size that is this far off is worth correcting.


@attrs.frozen(eq=False)
class Scored:
    """An estimate, its maps with their held-out test, and how long the estimator took."""

    estimate: Estimate
    reconstruction: Reconstruction
    seconds: float


@attrs.frozen(eq=False)
class MomentsFit:
    """What the built-in `local-fit` finds, whichever estimators were named.

    Attributes:
        fitted: the conditions, with the homolog alone.
        start_estimate: the answer in this band of the estimator that poses go on from, if any.
    """

    fitted: ImageAutocorrelation
    found: Scored
    evidence: MomentsEvidence
    start_estimate: Scored | None = None

    @cached_property
    def is_likely(self) -> bool:
        """Whether the moments are like the homolog's, so that the fit is a fair start."""
        return bool(in_moments(self.evidence, snr=0, most_left=_LEFT_BY_A_START).is_there)

    @property
    def magnification(self) -> float:
        """The fitted one, or 1 where the fit is not to be believed."""
        return self.evidence.magnification if self.is_likely else 1.0

    @property
    def start(self) -> Estimate | None:
        """The difference for poses to go on from, if held-out data bear one out."""
        start = self.start_estimate or self.found
        evidence = attrs.evolve(self.evidence, held_out=start.reconstruction.held_out)
        return start.estimate if self.is_likely and evidence.passes_cross_validation else None

    @cached_property
    def start_maps(self) -> list[Volume]:
        """That difference, then each half set's, in the homolog's place and units."""
        if (start := self.start) is None:
            return []
        fitted, envelope = as_ended(self.fitted, start.autocorrelation)
        back = -Offset.shift_angstrom(fitted.imaging, fitted.expansion.harmonics.symmetry)

        def as_volume(spectrum: Spectrum) -> Volume:
            bare = spectrum.with_values(spectrum.values / envelope)
            return bare.translated(back).to_volume(*working_grid(spectrum.band))

        return list(threaded_map(as_volume, (start.difference, *start.half_differences)))


def fit_moments(plan: Plan, moments: Moments, homolog: Homolog, extent: Extent) -> MomentsFit:
    """Fit the conditions, and then a compact difference."""
    with plan.log.timed("model"):
        fitted = plan.checking_model.fit(*in_one_basis(plan, moments, homolog, extent))
    with plan.log.timed("estimators"):
        fit = _local_fit(plan, homolog, fitted)
        is_pervasive = fit.evidence.compactness.scatter > _PERVASIVE
        # The homolog alone may have taken a piece of the difference for a change of size.
        if is_pervasive or (fit.start and abs(fit.magnification - 1) > NOTABLE_SCALE):
            rival = _local_fit(plan, homolog, fitted.without(Shell, Magnification))
            ours, theirs = fit.evidence, rival.evidence
            is_tighter = theirs.compactness.scatter < ours.compactness.scatter
            if is_pervasive or (is_tighter and theirs.held_out.map_chi2 < ours.held_out.map_chi2):
                fit = rival
        if plan.starter is None:
            return fit
        problem_of = problems(plan, moments, homolog, extent, fit)
        return attrs.evolve(fit, start_estimate=_scored(plan, plan.starter, problem_of, fit))


def problems(
    plan: Plan, moments: Moments, homolog: Homolog, extent: Extent, fit: MomentsFit
) -> Callable[[AutocorrelationModel], Autocorrelation]:
    """Return what gives the autocorrelation under any model. Each is fitted only once."""
    # Most models fit no magnification, and without a difference none can fit it well.
    enlarged = attrs.evolve(homolog, magnification=fit.magnification)
    arguments = cache(lambda: in_one_basis(plan, moments, enlarged, extent))
    is_same_band = fit.fitted.expansion.band == moments.band
    known: list[tuple[AutocorrelationModel, Autocorrelation]] = []
    if is_same_band:
        known.append((plan.checking_model, fit.fitted))

    def problem_of(model: AutocorrelationModel) -> Autocorrelation:
        if all(model != other for other, _ in known):
            known.append((model, model.fit(*arguments())))
        return next(problem for other, problem in known if model == other)

    return problem_of


def estimate_all(
    plan: Plan, moments: Moments, homolog: Homolog, extent: Extent, fit: MomentsFit, *, posed: bool
) -> dict[str, Scored]:
    """Run every estimator, and warn of any that held-out data show to be worse than none.

    If the run is `posed`, the starter's estimate was only an outline for the poses to start from.
    """
    problem_of, estimates = problems(plan, moments, homolog, extent, fit), {}
    for estimator in plan.estimator:
        start_estimate = fit.start_estimate if estimator is plan.starter else None
        name = describe(estimator)
        estimates[name] = start_estimate or _scored(plan, estimator, problem_of, fit)
        is_worse = estimates[name].reconstruction.held_out.gain < -fit.evidence.homolog_fit.doubt
        if is_worse and not (posed and start_estimate):
            plan.log.warn(f"the map of {name} predicts held-out data worse than the homolog does")
    return estimates


def _local_fit(plan: Plan, homolog: Homolog, fitted: ImageAutocorrelation) -> MomentsFit:
    found = _run(plan.validation_estimator, fitted, fitted)
    maps, conditions = found.reconstruction, found.estimate.autocorrelation.conditions
    homolog_fit, shape = side_by_side(
        lambda: measure_homolog(fitted),
        lambda: compactness(maps.half_differences, maps.structure.homolog),
    )
    evidence = MomentsEvidence(
        homolog_fit=homolog_fit,
        held_out=maps.held_out,
        compactness=shape,
        relative_difference=found.estimate.relative_difference,
        off_centre=Centring.error_angstrom(conditions) / homolog.radius_angstrom,
        magnification=maps.magnification,
    )
    return MomentsFit(fitted, found, evidence)


def _scored(
    plan: Plan,
    estimator: CoefficientEstimator,
    problem_of: Callable[[AutocorrelationModel], Autocorrelation],
    fit: MomentsFit,
) -> Scored:
    problem = problem_of(plan.model_for(estimator))
    if problem is not fit.fitted:
        return _run(estimator, problem, fit.fitted, fit.magnification)
    return (
        fit.found
        if estimator == plan.validation_estimator
        else _run(estimator, problem, fit.fitted)
    )


def _run(
    estimator: CoefficientEstimator,
    problem: Autocorrelation,
    fitted: ImageAutocorrelation,
    magnification: float = 1.0,
) -> Scored:
    """Every estimate is tested under `fitted`. The problem's homolog has this `magnification`."""
    began = time.perf_counter()
    estimate = estimator.run(problem)
    seconds, used = time.perf_counter() - began, estimate.autocorrelation
    spectra = used.reference, estimate.difference, *estimate.half_differences
    if not all(np.isfinite(spectrum.values).all() for spectrum in spectra):
        raise InputError(f"the estimator {describe(estimator)} gave NaN. Try another")
    pixel_angstrom = fitted.covariance.moments.pixel_size_angstrom
    held_out, (homolog, difference, one, two) = side_by_side(
        lambda: hold_out(fitted, estimate),
        lambda: list(threaded_map(lambda each: _as_map(each, pixel_angstrom), spectra)),
    )
    symmetry = fitted.expansion.harmonics.symmetry
    reconstruction = Reconstruction(
        structure=Structure(homolog, difference),
        half_differences=(one, two),
        held_out=held_out,
        band=used.expansion.band,
        radius_angstrom=used.expansion.radius_angstrom,
        offset_angstrom=Offset.shift_angstrom(used.conditions or fitted.imaging, symmetry),
        magnification=magnification * Magnification.factor(used.conditions),
    )
    return Scored(estimate, reconstruction, seconds)


def _as_map(spectrum: Spectrum, pixel_angstrom: float) -> Volume:
    """Return the map on the working grid, scaled so that its projections match the images."""
    band = spectrum.band
    gain = soft_edge(band.nodes, FADES_FROM * band.limit, band.limit) * pixel_angstrom**2
    volume = spectrum.with_values(single(spectrum.values * gain)).to_volume(*working_grid(band))
    return volume.filtered(volume.frequencies() < band.limit)
