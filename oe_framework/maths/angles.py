"""RELION's Euler angles, and cryoSPARC's rotation vectors."""

import numpy as np

from oe_framework.maths.arrays import Array

_CROSS = np.cross(np.eye(3), np.eye(3)[:, None])  # For each axis, the matrix that crosses with it.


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
    x, y, z, w = quaternions_of(vectors).T
    total, gap = np.arctan2(z, w), np.arctan2(-x, y)  # Half of rot + psi and of rot − psi.
    tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(z, w))
    return np.degrees(np.column_stack([total + gap, tilt, total - gap]))


def quaternion_matrices(quaternions: Array) -> Array:
    """Turn (n, 4) unit quaternions (x, y, z, w) into (n, 3, 3) rotations.

    SciPy has this too, in a package whose import takes as long as a round of poses.
    """
    cross = np.tensordot(quaternions[:, :3], _CROSS, 1)
    return np.eye(3) + 2 * (quaternions[:, 3, None, None] * cross + cross @ cross)


def quaternions_of(vectors: Array) -> Array:
    """Return the (n, 4) quaternions of (n, 3) rotation vectors, in radians."""
    half = np.linalg.norm(vectors.astype(float), axis=1, keepdims=True) / 2
    return np.hstack([vectors * np.sinc(half / np.pi) / 2, np.cos(half)])


def euler_angles(matrices: Array) -> Array:
    """Return the (n, 3) angles in degrees that `euler_matrices` takes to these rotations."""
    (a, b, _), (c, d, _), (x, y, z) = np.moveaxis(matrices.astype(float), 0, -1)
    rot = np.arctan2(y, x)
    # Near a pole only one of these is defined, and psi makes up for whatever rot came to.
    total, gap = np.arctan2(b - c, a + d), np.arctan2(-b - c, d - a)
    psi = (np.where(z > 0, total - rot, rot - gap) + np.pi) % (2 * np.pi) - np.pi
    return np.degrees(np.column_stack([rot, np.arctan2(np.hypot(x, y), z), psi]))


def view_directions() -> Array:
    """Return (tilts, rots, 3): unit vectors on an even grid of 0 to 90° by −180 to 180°."""
    tilt, rot = np.radians(np.mgrid[0:91:5, -180:181:5])
    return np.stack([np.sin(tilt) * np.cos(rot), np.sin(tilt) * np.sin(rot), np.cos(tilt)], -1)
