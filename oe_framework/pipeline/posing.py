"""Stage 5: poses on a sample of the images, which confirm the moments' answer and finish it."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions import Offset
from oe_framework.covariance import Moments
from oe_framework.covariance.survey import widest_band
from oe_framework.data.homolog import Homolog, working_grid
from oe_framework.data.particles import Particles
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume
from oe_framework.maths.band import Band
from oe_framework.pipeline.estimating import FirstAnswer
from oe_framework.pipeline.fitting import Extent, Problem
from oe_framework.pipeline.outcome import Outcome
from oe_framework.pipeline.plan import Plan
from oe_framework.runtime.parallel import threaded_map
from oe_framework.validation.evidence import measure_homolog
from oe_framework.validation.verdict import LARGE_DIFFERENCE, SIGNIFICANT, Verdict

if TYPE_CHECKING:  # The compiled loops take half a second to load, which a one-pass run is spared.
    from oe_framework.poses.refinement import Refinement

# If the homolog surely explains all but this share of the signal, no site of note is left to find.
_NO_DOUBT = 0.004
_FEWEST_IMAGES = 50  # In a half set.
# Cycles across the box. With fewer, no band is left to test the homolog in. More would be slow,
# and are used only if the moments have them.
_FEWEST_CYCLES, _MOST_CYCLES = 8, 30
_FAINT = 60.0  # Below this strength, the moments of many more images may know more than the sample.
_MANY_MORE = 3


def can_pose(plan: Plan, data: Particles, homolog: Homolog) -> bool:
    """Say whether poses are allowed, and there are images to refine them on."""
    if not (plan.delivers_poses or plan.recentre):
        return False
    finest = max(
        plan.resolution_angstrom or 2 * data.pixel_size_angstrom, homolog.resolution_angstrom
    )
    is_fine_enough = data.box * data.pixel_size_angstrom / finest >= _FEWEST_CYCLES
    return is_fine_enough and np.bincount(data.half_sets, minlength=2).min() >= _FEWEST_IMAGES


def calls_for_poses(plan: Plan, problem: Problem) -> bool:
    """Say whether the user asks for them, or the homolog alone leaves a doubt."""
    if plan.poses or plan.recentre:
        return True
    fit = measure_homolog(problem.fitted)
    doubt = SIGNIFICANT * fit.standard_error
    return fit.signal > doubt and fit.unexplained + doubt > _NO_DOUBT * fit.signal


def refine_poses(
    plan: Plan,
    data: Particles,
    homolog: Homolog,
    extent: Extent,
    moments: Moments,
    first: FirstAnswer,
) -> Outcome["Refinement"]:
    """Start from the moments' difference if that is to be believed, and else from the homolog."""
    from oe_framework.poses.grid import Grid
    from oe_framework.poses.refinement import Task
    from oe_framework.poses.refining import refine
    from oe_framework.poses.sampling import Reader

    band = _band(plan, data, homolog, moments)
    is_small = first.evidence.relative_difference < LARGE_DIFFERENCE
    is_start, dark = is_small and first.verdict is Verdict.SUPPORTED, extent.polarity == "dark"
    task = Task(
        particles=data,
        reader=Reader(grid=Grid(band), normalise=moments.normalised, dark=dark),
        homolog=homolog.on_grid(band),
        radius_angstrom=homolog.radius_angstrom,
        group=plan.symmetry.rotations,
        mask=plan.mask,
        starts=differences_of(plan, first)[1:] if is_start else (),
        magnification=first.magnification,
        reject_outliers=plan.reject_outliers,
        is_dense=extent.is_dense,
    )
    state = refine(task)
    images = sum(len(chain.images) for chain in state.chains)
    finding = f"{images:,} images, {state.rounds} rounds, to {band.resolution_angstrom:.3g} Å"
    if state.copies is not None:
        finding += f"; the homolog has {len(state.copies)} sides that look alike"
    return Outcome(state, {"Poses": finding})


def needs_all_moments(plan: Plan, posed: "Refinement") -> bool:
    """Say whether the moments' map must be fitted in their whole band, and not only as a start."""
    if not (plan.delivers_poses and posed.is_conclusive):
        return True
    sample = sum(len(chain.images) for chain in posed.chains)
    return posed.strength < _FAINT and len(posed.task.particles) > _MANY_MORE * sample


def differences_of(plan: Plan, first: FirstAnswer) -> list[Volume]:
    """Return the moments' difference, then each half set's, in the homolog's place and units."""
    found = first.estimate
    fitted = first.fitted.under(found.autocorrelation.conditions)
    back = -Offset.shift_angstrom(fitted.imaging, plan.symmetry)

    def as_volume(spectrum: Spectrum) -> Volume:
        bare = spectrum.with_values(spectrum.values / fitted.envelope)
        return bare.translated(back).to_volume(*working_grid(spectrum.band))

    return list(threaded_map(as_volume, (found.difference, *found.half_differences)))


def _band(plan: Plan, particles: Particles, homolog: Homolog, moments: Moments) -> Band:
    """Off-centre picks narrow the moments' band, but lose nothing once they have poses."""
    widest = widest_band(particles, plan.resolution_angstrom, homolog.resolution_angstrom)
    affordable = max(
        widest.resolution_angstrom, np.ceil(2 * widest.box_radius_angstrom / _MOST_CYCLES)
    )
    resolution = min(moments.band.resolution_angstrom, affordable)
    return attrs.evolve(widest, resolution_angstrom=resolution)
