"""Whether the CTF's signs are as stated, by aligning a few images where the signs cannot matter.

Past the first zero, images that are taken the wrong way show the homolog inverted.
"""

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.projection import kernels
from oe_framework.projection.images import PowerRange, Reader
from oe_framework.refinement.forward import body_of, initial_model
from oe_framework.refinement.half_set import HalfSet, redrawn

_ROUNDS = 2  # One to find the images' scale and centring, and one for their poses.


def z_past_first_zero(
    sample: Particles,
    reader: Reader,
    limit: float,
    homolog: Volume,
    radius_angstrom: float,
    group: Array,
) -> float:
    """Return the images' projection on the homolog where the CTF is negative, in standard
    errors. They are aligned below `limit`, in cycles across the box."""
    assert sample.ctf is not None
    grid, images = reader.grid, reader(sample)
    power_range = PowerRange.typical(images)
    inliers = images[power_range.admits(images)]
    if not len(inliers):
        return 0.0
    model = initial_model(inliers, grid, grid.narrowed(limit), body_of(homolog, radius_angstrom))
    half = HalfSet(
        images=images, power_range=power_range, model=model, difference=0 * model.homolog
    )
    for number in range(_ROUNDS):
        (half,) = redrawn([half], group, None, search=True, seed=number)
        half = half.backprojected(group).refitted(None)

    poses, noise = half.draws.poses, attrs.evolve(model, grid=grid).inverse_noise
    wide = half.on(grid).model
    expected = kernels.slices(wide.padded_of(wide.homolog), poses.rotations, grid.k)
    matches = (kernels.centred(images.seen, poses.shifts, grid.k) * expected.conj()).real * noise
    is_negative = sample.ctf.evaluate(*grid.k / np.float32(grid.width_angstrom)) < 0
    projections = np.sum(matches * (is_negative & (grid.radii > limit)), axis=1)[half.kept]
    return float(projections.sum() / (np.linalg.norm(projections) + 1e-30))
