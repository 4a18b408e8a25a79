"""Stage 1: take stock of the homolog and the particles."""

from oe_framework.covariance import Moments
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.data.resampling import with_even_views
from oe_framework.data.volume import Volume
from oe_framework.maths.symmetry import Symmetry
from oe_framework.pipeline.outcome import Outcome
from oe_framework.pipeline.plan import Plan
from oe_framework.runtime.errors import InputError

_NEARLY_SYMMETRIC = 0.9  # Below this agreement, averaging over the group blurs a map visibly.


def take_homolog(volume: Volume, symmetry: Symmetry, *, insist: bool = True) -> Outcome[Homolog]:
    """Centre it and find its axes. If we `insist`, refuse one that lacks the symmetry."""
    try:
        homolog = Homolog.measure(volume, symmetry, insist=insist)
    except InputError as error:  # What was odd in the file may be the cause.
        raise InputError("\n  ".join([str(error), *volume.warnings])) from None
    degrees = homolog.rotation_degrees
    turn = f", turned {degrees:.1f}° onto the axes" if degrees else ""
    finding = (
        f"{homolog.name}: {2 * homolog.radius_angstrom:.0f} Å across, centred and resampled "
        f"from {volume.voxel_size_angstrom:.3g} Å voxels{turn}"
    )
    warnings = list(volume.warnings)
    if homolog.inverted:
        warnings.append(f"{homolog.name}: its density is negative, so it was inverted")
    if homolog.symmetry_agreement < _NEARLY_SYMMETRIC:
        warnings.append(
            f"{homolog.name}: it agrees with {symmetry} only to "
            f"{homolog.symmetry_agreement:.2f}, and was averaged over that group"
        )
    return Outcome(homolog, {"Homolog": finding}, warnings)


def take_data(plan: Plan, data: Particles | Moments) -> Outcome[Particles | Moments]:
    """Stored moments can stand in for the particles."""
    if isinstance(data, Particles):
        return take_particles(plan, data)
    if plan.recentre or plan.poses:
        asked = "re-centring needs" if plan.recentre else "poses need"
        raise InputError(f"{data.name}: {asked} the images. Give the particles")
    return Outcome(data, {"Moments": f"{data.name}: {data.count:,} images"})


def take_particles(plan: Plan, particles: Particles) -> Outcome[Particles]:
    """Choose the particles to use."""
    if plan.resample_views:
        particles = with_even_views(particles, plan.symmetry)
    if not len(particles):
        raise InputError(f"{particles.name}: there are no particles")
    warnings = list(particles.warnings)
    if particles.path is not None and not particles.origins_angstrom.any():
        warnings.append(
            f"{particles.name}: no shifts are recorded, so the particles may be off-centre. "
            "The fitted centring error will tell"
        )
    finding = (
        f"{particles.name}: {len(particles):,} images of {particles.box} px at "
        f"{particles.pixel_size_angstrom:g} Å"
    )
    second = int(particles.half_sets.sum())
    halves = f"{len(particles) - second:,} and {second:,}, {particles.halved}"
    return Outcome(particles, {"Particles": finding, "Half sets": halves}, warnings)
