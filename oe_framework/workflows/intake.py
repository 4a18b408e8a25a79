"""Before the pass: take stock of the homolog and the particles, and settle their CTF state."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from oe_framework.covariance import Moments, SampleCovariance
from oe_framework.covariance.extent import polarity
from oe_framework.covariance.flipping import DECISIVE, first_zeros, flipping_evidence
from oe_framework.covariance.passes import run_pass
from oe_framework.covariance.survey import MIN_SHELLS, survey, widest_band
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.data.resampling import with_even_views
from oe_framework.data.volume import Volume
from oe_framework.runtime.errors import InputError
from oe_framework.workflows.passing import check_request
from oe_framework.workflows.plan import Plan

_NEARLY_SYMMETRIC = 0.9  # Below this agreement, averaging over the group blurs a map visibly.
_AGREEMENT = 3.0  # Standard errors. Less will do to confirm the user's word than to overrule it.
_SAMPLE = 512
_EARLY = 0.1  # The share of the images whose first zero may lie within the band of the alignment.
_PAST_FIRST_ZERO = 1.45  # The second zero is at √2 times the first.
_WORDS = {"raw": "not phase-flipped", "phase-flipped": "phase-flipped"}


def take_homolog(plan: Plan, volume: Volume, *, insist: bool = True) -> Homolog:
    """Centre it and find its axes. If we `insist`, refuse one that lacks the symmetry."""
    try:
        homolog = Homolog.measure(volume, plan.symmetry, insist=insist)
    except InputError as error:  # What was odd in the file may be the cause.
        raise InputError("\n  ".join([str(error), *volume.warnings])) from None
    degrees = homolog.rotation_degrees
    turn = f", turned {degrees:.1f}° onto the axes" if degrees else ""
    plan.log.found(
        "Homolog",
        f"{homolog.name}: {2 * homolog.radius_angstrom:.0f} Å across, centred and resampled "
        f"from {volume.voxel_size_angstrom:.3g} Å voxels{turn}",
    )
    plan.log.warn(*volume.warnings)
    if homolog.inverted:
        plan.log.warn(f"{homolog.name}: its density is negative, so it was inverted")
    if homolog.symmetry_agreement < _NEARLY_SYMMETRIC:
        plan.log.warn(
            f"{homolog.name}: it agrees with {plan.symmetry} only to "
            f"{homolog.symmetry_agreement:.2f}, and was averaged over that group"
        )
    return homolog


def take_data(
    plan: Plan, data: Particles | Moments, homologs: Sequence[Homolog] = ()
) -> Particles | Moments:
    """Choose the particles to use, and settle their CTF state. Stored moments can stand in."""
    if isinstance(data, Moments):
        if plan.recentre or plan.poses:
            asked = "re-centring needs" if plan.recentre else "poses need"
            raise InputError(f"{data.name}: {asked} the images. Give the particles")
        plan.log.found("Moments", f"{data.name}: {data.count:,} images")
        return data
    if plan.resample_views:
        data = with_even_views(data, plan.symmetry)
    if not len(data):
        raise InputError(f"{data.name}: there are no particles")
    grid, second = f"{data.box} px at {data.pixel_size_angstrom:g} Å", int(data.half_sets.sum())
    plan.log.found("Particles", f"{data.name}: {len(data):,} images of {grid}")
    plan.log.found("Half sets", f"{len(data) - second:,} and {second:,}, {data.halved}")
    plan.log.warn(*data.warnings)
    return settle_flipping(plan, data, homologs)


def settle_flipping(plan: Plan, data: Particles, homologs: Sequence[Homolog]) -> Particles:
    """Test the stated CTF state on a sample, and correct it if the images leave no doubt.

    Few files say whether images were phase-flipped, and users forget. Taken the wrong way, the
    signal past the first zero of the CTF passes for a difference.
    """
    if data.ctf is None or data.ctf_state == "premultiplied" or data.ctf_state_is_certain:
        return data
    check_request(plan, data, homologs)
    # The images alone can tell if their defocus varies and they are about centred.
    support = flipping_evidence(data) * (1 if data.ctf_state == "phase-flipped" else -1)
    witness = "their signal"
    if -DECISIVE < support < _AGREEMENT and len(homologs) == 1:  # Of several, most are wrong.
        second = _by_homolog(plan, data, homologs[0])
        if abs(second) >= _AGREEMENT:
            support, witness = second, "comparing them with the homolog"

    other: Any = "phase-flipped" if data.ctf_state == "raw" else "raw"
    stated, opposite = _WORDS[data.ctf_state], _WORDS[other]
    if support >= _AGREEMENT:
        plan.log.found("CTF", f"{stated}, as the images confirm")
        return attrs.evolve(data, ctf_state_is_certain=True)
    if support <= -DECISIVE:
        plan.log.found("CTF", f"{opposite}, as the images show")
        plan.log.warn(
            f"{data.name}: the images were given as {stated}, but are {opposite}: {witness} shows "
            f"it, by {-support:.0f} σ. They are used so, unless you add --trust-ctf-state"
        )
        return attrs.evolve(data, ctf_state=other, ctf_state_is_certain=True)
    plan.log.found("CTF", f"taken as {stated}; the images cannot tell")
    if support <= -_AGREEMENT:
        plan.log.warn(
            f"{data.name}: the images may be {opposite}: {witness} suggests it, by "
            f"{-support:.1f} σ. Check --phase-flipped, since a mistake there gives a false "
            "difference"
        )
    return data


def _by_homolog(plan: Plan, data: Particles, homolog: Homolog) -> float:
    """Return the support for the stated state past the first zero, in standard errors."""
    sample = data.sample(_SAMPLE)
    widest = widest_band(data, plan.resolution_angstrom, homolog.resolution_angstrom)
    width = 2 * widest.box_radius_angstrom
    early, usual = np.quantile(first_zeros(sample), [_EARLY, 0.5])
    if early >= widest.limit or early * width < MIN_SHELLS:  # No sign matters, or none can be told.
        return 0.0
    from oe_framework.projection.grid import Grid
    from oe_framework.projection.images import Reader
    from oe_framework.refinement.ctf_signs import z_past_first_zero

    resolution = max(widest.resolution_angstrom, 1 / (_PAST_FIRST_ZERO * usual))
    band = attrs.evolve(widest, resolution_angstrom=resolution)
    try:
        settings = survey(sample, resolution_angstrom=resolution)
        covariance = SampleCovariance().estimate(run_pass(sample, settings))
    except InputError:  # The run itself meets the same fault, and says it with its own settings.
        return 0.0
    dark = (plan.polarity or polarity(covariance, homolog.radius_angstrom)) == "dark"
    reader = Reader(grid=Grid(band), normalise=settings.normalise, dark=dark)
    shape = homolog.on_grid(band), homolog.radius_angstrom, plan.symmetry.rotations
    return z_past_first_zero(sample, reader, early * width, *shape)
