"""The one pass over the images."""

from collections.abc import Sequence

import numpy as np

from oe_framework.autocorrelation import Kam
from oe_framework.autocorrelation.forward import fit_bytes
from oe_framework.covariance import Moments
from oe_framework.covariance.passes import part_of, run_pass
from oe_framework.covariance.survey import MIN_SHELLS, check_resolution, survey, widest_band
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.maths.band import Band
from oe_framework.runtime.checkpoint import Checkpoint
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.memory import require_memory
from oe_framework.workflows.plan import Plan

_MOST_OUTSIDE = 0.25  # Of the mass. Less may be a part of the homolog that the particles lack.
_MOST_OVERHANG = 1.25  # A homolog this much wider than the box is no error of a pixel size's.
_LIKELY_SUPPORT = 1.15  # The radius that a fit will take, over the homolog's own.
_CTF_SAMPLE = 64
_HARMLESS_COPIES = 0.001  # Of the images. So few change no verdict.


def pass_over(
    plan: Plan,
    data: Particles | Moments,
    homologs: Sequence[Homolog] = (),
    part: tuple[int, int] | None = None,
    step: str = "pass",
) -> Moments:
    """Return moments no finer than the homologs, which makes L_A = min(L, L_B)."""
    finest = _finest(homologs)
    if isinstance(data, Particles):
        check_request(plan, data, homologs)
        settings = survey(
            data,
            resolution_angstrom=plan.resolution_angstrom,
            finest_angstrom=finest,
            reject_outliers=plan.reject_outliers,
        )
        moments = run_pass(
            part_of(data, *part) if part else data,
            settings,
            plan.covariance.accumulate,
            executor=plan.executor,
            checkpoint=Checkpoint(plan.checkpoint, step),
        )
        plan.log.found("Outliers", f"{moments.rejected:,} left out")
        plan.log.warn(*_copies(moments), *_losses(moments))
    else:
        width = 2 * data.band.box_radius_angstrom
        _check_shapes(homologs, width)
        asked = max(plan.resolution_angstrom or data.band.resolution_angstrom, finest)
        check_resolution(data.name, asked, 2 * data.pixel_size_angstrom, width)
        moments = data.narrowed(asked)
        _check_memory(plan, homologs, moments.band)
    resolution = moments.band.resolution_angstrom
    per_pixel = moments.pixel_size_angstrom / resolution
    plan.log.found("Resolution", f"{resolution:.3g} Å (band limit {per_pixel:.3f} per pixel)")
    for homolog in homologs:
        if homolog.resolution_angstrom >= resolution:
            plan.log.warn(
                f"{homolog.name}: its detail ends at {finest:.1f} Å, so the map's does too"
            )
    return moments


def check_request(plan: Plan, particles: Particles, homologs: Sequence[Homolog]) -> None:
    """Refuse, before any image is read, a pass that could not be made or not be fitted."""
    _check_ctf(particles)
    _check_shapes(homologs, float((particles.boxes * particles.pixel_sizes_angstrom).min()))
    widest_band(
        particles,
        plan.resolution_angstrom,
        _finest(homologs),
        check=lambda band: _check_memory(plan, homologs, band),
    )


def _finest(homologs: Sequence[Homolog]) -> float:
    return max((homolog.resolution_angstrom for homolog in homologs), default=0.0)


def _check_ctf(particles: Particles) -> None:
    ctf = particles.sample(_CTF_SAMPLE).ctf
    k = np.linspace(0, 0.5 / particles.pixel_size_angstrom, 16)
    if ctf is not None and not ctf.evaluate(k, k).any():
        raise InputError(
            f"{particles.name}: the CTF is zero at every frequency. Check its settings, or give "
            "--no-ctf if the images have none"
        )


def _copies(moments: Moments) -> list[str]:
    """Notice the copies that no name or coordinate gave away."""
    repeats = len(moments.fingerprints) - len(np.unique(moments.fingerprints))
    if repeats <= _HARMLESS_COPIES * moments.count:
        return []
    return [
        f"{moments.name}: {repeats:,} images are exact copies of others, under other names. They "
        "count as fresh evidence, so noise may pass for a difference. Remove the duplicates"
    ]


def _losses(moments: Moments) -> list[str]:
    if moments.rejected <= moments.count:
        return []
    return [f"{moments.name}: most of the images are blank, and were left out. Check the stacks"]


def _check_shapes(homologs: Sequence[Homolog], width_angstrom: float) -> None:
    """The size comes first, since a model that is far too large is also drawn coarsely."""
    for homolog in homologs:
        overhangs = homolog.radius_angstrom > _MOST_OVERHANG * width_angstrom / 2
        if overhangs and homolog.share_beyond(width_angstrom / 2) > _MOST_OUTSIDE:
            hint = "; see --assembly" if homolog.volume.model else ""
            raise InputError(
                f"{homolog.name}: it is {2 * homolog.radius_angstrom:.0f} Å across, and the "
                f"particles' box only {width_angstrom:.0f} Å. Check both pixel sizes, and that it "
                f"is one molecule{hint}"
            )
        if homolog.resolution_angstrom > width_angstrom / MIN_SHELLS:
            raise InputError(
                f"{homolog.name}: it has no detail finer than {homolog.resolution_angstrom:.0f} Å, "
                f"in a box of {width_angstrom:.0f} Å. Give a sharper map, or check its voxel size"
            )


def _check_memory(plan: Plan, homologs: Sequence[Homolog], band: Band) -> None:
    """Refuse before the pass what could not be fitted after it."""
    if not homologs:
        return
    largest = max(homologs, key=lambda homolog: homolog.radius_angstrom)
    diameter = plan.diameter_angstrom or 2 * _LIKELY_SUPPORT * largest.radius_angstrom
    radius = min(diameter / 2, band.box_radius_angstrom)
    fits_views = any(plan.model_for(each) != Kam() for each in plan.estimator)
    require_memory(
        lambda angstrom: fit_bytes(radius / angstrom, fits_views=fits_views),
        band.resolution_angstrom,
        f"{largest.name}: fitting it",
    )
