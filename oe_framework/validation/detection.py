"""The smallest difference that the verdict would have supported.

Each of the verdict's tests is solved for what a lump must add to χ², and how high it must be.
tests/benchmarks/detection.py checks the result with whole runs.
"""

from typing import Literal

import attrs
import numpy as np

from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.data.particles import Particles
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.band import Band
from oe_framework.validation import verdict
from oe_framework.validation.evidence import MomentsEvidence
from oe_framework.validation.lumps import Effect, Planter
from oe_framework.validation.masses import MassScale
from oe_framework.validation.pose_evidence import PoseEvidence

Withheld = Literal["cramped", "needs-poses"]

# In C1 and C2 the fit to the moments has false minima: it missed about half of the lumps that were
# planted at one to three times the limit. There, only poses can vouch for a limit.
_LEAST_ORDER_FOR_MOMENTS = 3
# A fit has to find the lump before the other half set can confirm it. Near the limit it explains
# about this share of the lump's χ², and the lower half set shows this share of its height.
_EXPLAINED, _SHOWN = 0.55, 0.45
# Poses show this share of a lump's height, and less of a faint one, which their prior shrinks.
_SHOWN_BY_POSES, _SHOWN_IF_FAINT = 0.55, 0.35
_SCATTER_GROWTH = 3.0  # A lump's own fringes raise the scatter that it is held against.
_SEARCH = 4.0  # The χ² that it takes to find a lump anywhere, over that to confirm a known one.
_SIGNIFICANT_CHI2 = _SEARCH * 2 * verdict.SIGNIFICANT**2 / _EXPLAINED
_REAL_MISFIT = 3.0  # Standard errors. Less may be noise, which more particles would outgrow.


@attrs.frozen(kw_only=True)
class DetectionLimit:
    """The mass of one symmetry copy of a compact difference that all the particles have.

    Attributes:
        particles_to_halve: how many particles would show half that mass, if any number would.
        barrier: if no number would, what is in the way: the homolog's own misfit, that so small a
            lump is too low at this resolution, or that poses are refined on only so many.
    """

    mass_kda: float
    particles_to_halve: int | None = None
    barrier: Literal["misfit", "resolution", "sample"] | None = None


def why_withheld(
    band: Band, radius_angstrom: float, order: int, *, has_poses: bool
) -> Withheld | None:
    """Say why a limit for a molecule of this size and symmetry would not hold, if it would not."""
    if verdict.is_cramped(radius_angstrom * band.limit, order):
        return "cramped"
    return None if has_poses or order >= _LEAST_ORDER_FOR_MOMENTS else "needs-poses"


def limit_of_moments(
    fitted: ImageAutocorrelation, evidence: MomentsEvidence, scale: MassScale
) -> DetectionLimit | None:
    """Follow `judge_moments`. Return None if not even a large lump is sure to have shown."""
    fit, moments = evidence.homolog_fit, fitted.covariance.moments
    trial, area = fitted.likelihood.at(fitted.imaging), moments.pixel_size_angstrom**2
    model, nuisances = trial.model, trial.nuisances

    def chi2_of(lump: Spectrum) -> float:
        """Count only what the imaging conditions cannot mimic."""
        change = nuisances.remove(model.apply(fitted.packed(lump) / area))
        return float(change @ change)

    # What the fit misses of the lump counts as misfit too.
    net_share = _EXPLAINED - verdict.LEAST_EXPLAINED * (1 - _EXPLAINED)
    over_misfit = verdict.LEAST_EXPLAINED * evidence.left / net_share
    height = max(verdict.LEAST_HEIGHT, verdict.LEAST_PROMINENCE * evidence.compactness.scatter)
    wanted = Effect(chi2=max(fit.noise * _SIGNIFICANT_CHI2, over_misfit), height=height / _SHOWN)
    homolog = fitted.reference.with_values(fitted.reference.values * area)
    planter = Planter.build(homolog, fitted.expansion.radius_angstrom, scale, chi2_of)
    if (least := planter.least_to_reach(wanted)) is None:
        return None
    mass, half = least
    if evidence.left > _REAL_MISFIT * fit.standard_error and half.chi2 < over_misfit:
        return DetectionLimit(mass_kda=mass, barrier="misfit")
    if half.height < verdict.LEAST_HEIGHT / _SHOWN:
        return DetectionLimit(mass_kda=mass, barrier="resolution")
    count = moments.count * wanted.chi2 / half.chi2
    return DetectionLimit(mass_kda=mass, particles_to_halve=round(count))


def limit_of_poses(
    homolog: Spectrum,
    radius_angstrom: float,
    evidence: PoseEvidence,
    sample: Particles,
    scale: MassScale,
    most_images: int,
) -> DetectionLimit | None:
    """Follow `judge_poses`. `homolog` is on the scale of the run's maps, and `most_images` is how
    large more particles could make the sample."""
    k = homolog.band.nodes
    passed = 1.0 if sample.ctf is None else np.mean(sample.ctf.evaluate(k, 0 * k) ** 2, axis=0)

    def power(spectrum: Spectrum) -> float:
        """That of its images, over all views."""
        return float((spectrum.values**2).sum(axis=(0, 1)) @ (passed * k * homolog.band.weights))

    chi2_per_power = evidence.images * evidence.kept * evidence.strength / power(homolog)
    prominent = verdict.LEAST_POSED_PROMINENCE * _SCATTER_GROWTH * evidence.compactness.scatter
    lowest = verdict.LEAST_POSED_HEIGHT / _SHOWN_IF_FAINT
    height = max(lowest, min(verdict.SURE_HEIGHT, prominent) / _SHOWN_BY_POSES)
    wanted = Effect(chi2=_SIGNIFICANT_CHI2, height=height)
    planter = Planter.build(homolog, radius_angstrom, scale, lambda s: chi2_per_power * power(s))
    if (least := planter.least_to_reach(wanted)) is None:
        return None
    mass, half = least
    if half.height < lowest:
        return DetectionLimit(mass_kda=mass, barrier="resolution")
    # The scatter is misfit if both half sets show it. Otherwise it is noise, and would shrink.
    if half.height < wanted.height and evidence.held_out.z_score > verdict.SIGNIFICANT:
        return DetectionLimit(mass_kda=mass, barrier="misfit")
    count = evidence.images * max(wanted.chi2 / half.chi2, (wanted.height / half.height) ** 2)
    if count > most_images:
        return DetectionLimit(mass_kda=mass, barrier="sample")
    return DetectionLimit(mass_kda=mass, particles_to_halve=round(count))
