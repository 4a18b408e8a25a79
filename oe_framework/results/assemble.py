"""From estimates to a result: the maps, the checks on them, and the record."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.core.homolog import Homolog
from oe_framework.core.journal import Journal
from oe_framework.core.parallel import threaded_map
from oe_framework.core.particles import Particles
from oe_framework.estimators.base import Estimate
from oe_framework.estimators.local_fit import LocalFit
from oe_framework.results.diagnostics import Diagnostics
from oe_framework.results.maps import added, coarse_map
from oe_framework.results.result import CoarseMaps, Result
from oe_framework.validation.confidence import confidence_map
from oe_framework.validation.evidence import hold_out, measure_homolog
from oe_framework.validation.fsc import fsc
from oe_framework.validation.verdict import LARGE_DIFFERENCE, Trust, Verdict, is_doubtful, judge


def assemble(
    estimates: Mapping[str, Estimate],
    fitted: ImageAutocorrelation,
    homolog: Homolog,
    record: dict[str, Any],
    journal: Journal,
    *,
    constrained: bool,
    recentred: Particles | None,
) -> Result:
    """Check the first estimate against the `fitted` model of the homolog, and complete `record`."""
    estimate = next(iter(estimates.values()))
    used, moments = estimate.autocorrelation, fitted.likelihood.covariance.moments
    fit, test = measure_homolog(fitted), hold_out(fitted, estimate)
    size = estimate.relative_difference
    verdict = judge(fit, test, size, constrained=constrained)
    if not constrained and is_doubtful(fit):  # Only a constrained fit can tell if it is related.
        referee = LocalFit().run(fitted)
        verdict = judge(
            fit, hold_out(fitted, referee), referee.relative_difference, constrained=True
        )
    if verdict is Verdict.TOO_LITTLE_DATA:  # The honest answer is then the homolog itself.
        estimates = {name: _emptied(each) for name, each in estimates.items()}
        estimate, size = next(iter(estimates.values())), 0.0
    maps = _maps(estimates, moments.pixel_size_angstrom)
    curve = fsc(*maps.half_differences)
    within_band = curve.frequencies < moments.band.limit
    curve = attrs.evolve(
        curve, frequencies=curve.frequencies[within_band], values=curve.values[within_band]
    )
    trust = Trust(
        verdict=verdict,
        homolog_fit=fit,
        held_out=test,
        difference_resolution_angstrom=curve.resolution_angstrom()
        if verdict is Verdict.SUPPORTED
        else None,
        relative_difference=size,
    )
    placement = used if isinstance(used, ImageAutocorrelation) else fitted
    offset = placement.imaging.shift_angstrom(used.expansion.harmonics.symmetry)
    conditions = placement if placement.likelihood is fitted.likelihood else fitted
    diagnostics = Diagnostics.of(conditions, used.reference, used.reference + estimate.difference)
    journal.note(
        "Centring",
        f"{diagnostics.centring_error_angstrom:.1f} Å of error along each axis",
        centring_error_angstrom=diagnostics.centring_error_angstrom,
        homolog_offset_angstrom=np.round(offset, 2) + 0.0,
    )
    if verdict is Verdict.SUPPORTED and trust.relative_difference > LARGE_DIFFERENCE:
        journal.warn(
            f"the difference is {trust.relative_difference:.0%} of the homolog. One this large is "
            "real, but other shapes may fit the particles as well. A closer homolog would tell"
        )
    record |= {
        "verdict": verdict,
        "trust": attrs.asdict(trust) | {"held_out_improvement": trust.held_out_improvement},
        "summary": trust.sentences(),
        "estimators": {name: dict(each.details) for name, each in estimates.items()},
        "half_set_fsc": attrs.asdict(curve),
    }
    return Result(
        trust=trust,
        moments=moments,
        record=record,
        recentred=recentred,
        diagnostics=diagnostics,
        half_set_fsc=curve,
        coarse=maps,
        source=homolog,
        offset_angstrom=offset,
    )


def _emptied(estimate: Estimate) -> Estimate:
    nothing = estimate.difference.with_values(0 * estimate.difference.values)
    return attrs.evolve(estimate, difference=nothing, half_differences=(nothing, nothing))


def _maps(estimates: Mapping[str, Estimate], pixel_size_angstrom: float) -> CoarseMaps:
    first, *others = estimates.values()
    reference, expansion = first.autocorrelation.reference, first.autocorrelation.expansion
    spectra = [reference, first.difference, *first.half_differences]
    spectra += [other.autocorrelation.reference + other.difference for other in others]
    homolog, difference, one, two, *rest = threaded_map(
        lambda s: coarse_map(s, pixel_size_angstrom), spectra
    )
    return CoarseMaps(
        by_estimator=dict(zip(estimates, [added(homolog, difference), *rest], strict=True)),
        homolog=homolog,
        difference=difference,
        half_differences=(one, two),
        confidence=confidence_map(
            difference,
            (one, two),
            homolog,
            expansion.band.resolution_angstrom,
            expansion.radius_angstrom,
        ),
    )
