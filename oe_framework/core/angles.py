"""RELION's Euler angles, and evening out the views of particles that have them."""

import numpy as np
import scipy

from oe_framework.core.arrays import Array
from oe_framework.core.errors import InputError
from oe_framework.core.particles import Particles
from oe_framework.core.symmetry import Symmetry


def euler_matrices(angles_degrees: Array) -> Array:
    """Turn (n, 3) RELION angles (rot, tilt, psi) into matrices from map to image coordinates."""
    matrices = np.eye(3)
    for angle, (i, j) in zip(np.radians(angles_degrees).T, ((0, 1), (2, 0), (0, 1)), strict=True):
        turn = np.tile(np.eye(3), (len(angle), 1, 1))
        turn[:, i, i] = turn[:, j, j] = np.cos(angle)
        turn[:, i, j], turn[:, j, i] = np.sin(angle), -np.sin(angle)
        matrices = turn @ matrices
    return matrices


def angles_of_rotation_vectors(vectors: Array) -> Array:
    """Turn cryoSPARC's (n, 3) poses, in radians, into RELION's angles in degrees."""
    half = np.linalg.norm(vectors.astype(float), axis=1) / 2
    (x, y, z), w = vectors.T * np.sinc(half / np.pi) / 2, np.cos(half)
    total, gap = np.arctan2(z, w), np.arctan2(-x, y)  # Half of rot + psi and of rot − psi.
    tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(z, w))
    return np.degrees(np.column_stack([total + gap, tilt, total - gap]))


def with_even_views(
    particles: Particles, symmetry: Symmetry, bins: int = 10_000, most: int = 3
) -> Particles:
    """The paper's resampling: put each view in the nearest of `bins` random directions, and keep
    at most `most` particles in each."""
    if particles.angles_degrees is None:
        raise InputError(
            f"{particles.name}: it has no angles to resample the views by. Give refined "
            "particles, or leave out --resample-views: the default model fits uneven views itself"
        )
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((bins, 3))
    views = euler_matrices(particles.angles_degrees)[:, 2]
    # Refinement reports views within one asymmetric unit, so spread them over its copies.
    views = np.einsum(
        "nij,nj->ni", symmetry.rotations[rng.integers(symmetry.order, size=len(views))], views
    )
    nearest = scipy.spatial.KDTree(centres / np.linalg.norm(centres, axis=1, keepdims=True)).query(
        views
    )[1]
    order = np.lexsort((rng.random(len(views)), nearest))
    place = np.arange(len(order)) - np.searchsorted(nearest[order], nearest[order])
    return particles[np.sort(order[place < most])]
