"""Places and distances of the voxels that are set in a mask."""

import numpy as np
import scipy

from oe_framework.maths.arrays import Array


def positions_angstrom(inside: Array, voxel_angstrom: float) -> Array:
    """Return the (n, 3) places (x, y, z) of the voxels that are set, from the middle."""
    return (np.argwhere(inside) - np.array(inside.shape) // 2)[:, ::-1] * voxel_angstrom


def distance_angstrom(inside: Array, voxel_angstrom: float, most_angstrom: float) -> Array:
    """Return every voxel's distance from the nearest one that is set, up to a most."""
    margin = int(most_angstrom / voxel_angstrom) + 1
    window = tuple(
        slice(max(each.min() - margin, 0), each.max() + margin + 1) for each in np.nonzero(inside)
    )
    distance = np.full(inside.shape, most_angstrom, np.float32)
    near = scipy.ndimage.distance_transform_edt(~inside[window]) * voxel_angstrom
    distance[window] = np.minimum(near, most_angstrom)
    return distance


def nearest_set(inside: Array) -> tuple[Array, ...]:
    """Return, for every voxel, the indices of the nearest one that is set."""
    edt = scipy.ndimage.distance_transform_edt
    return tuple(edt(~inside, return_distances=False, return_indices=True))
