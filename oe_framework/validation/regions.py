"""Splitting a difference into separate pieces, each with its symmetry copies."""

import attrs
import numpy as np
import scipy

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Symmetry
from oe_framework.validation.shapes import MOST_BELT_HEIGHT, is_ring

_EDGE = 0.5  # A piece ends at this share of its own height, as a blurred solid does.
_NECKS = 0.6, 0.7, 0.8, 0.9  # Of their height. Copies that part only above these are one piece.
_CLEARLY_PROTEIN = 1.1 * MOST_BELT_HEIGHT  # Lower peaks may be a belt's own lumps.
_TOUCHING = np.ones((3, 3, 3), bool)


@attrs.frozen(kw_only=True, eq=False)
class Region:
    """One piece of a difference, on the grid of that difference.

    Attributes:
        sign: +1 for extra density, and −1 for missing.
        height: the most that both half sets show in it.
        labels: 0 outside, and the number of the copy inside, from 1.
    """

    sign: int
    height: float
    labels: Array

    @property
    def copies(self) -> int:
        return int(self.labels.max())

    @property
    def body(self) -> Array:
        return self.labels > 0


def find_regions(
    difference: Volume, agreed: Array, symmetry: Symmetry, least_height: float, most: int
) -> list[Region]:
    """Return the highest piece, and others down to `least_height`: at most `most` in all.

    `agreed` is how high both half sets are. A lesser peak that no valley parts from a piece is its
    shoulder, unless it is far fainter or wider, as detergent is beside protein.
    """
    regions: list[Region] = []
    size = np.abs(difference.data)
    is_peak = (size == scipy.ndimage.maximum_filter(size, 3)) & (size * agreed > 0)
    is_peak &= agreed >= min(least_height, agreed[is_peak].max(initial=0))
    taken = np.zeros(size.shape, bool)
    for peak in map(tuple, np.argwhere(is_peak)[np.argsort(-agreed[is_peak])]):
        if taken[peak]:
            continue
        sign, height = int(np.sign(difference.data[peak])), float(agreed[peak])
        hill = _hills(peak, sign * difference.data > _EDGE * size[peak], symmetry) > 0
        if height > _CLEARLY_PROTEIN:
            hill = _off_any_belt(hill, peak, difference, height, symmetry)
        clear = hill & ~_grown(taken)
        joined = [
            index
            for index, each in enumerate(regions)
            if hill[each.body].any()
            and height > _EDGE * each.height
            and clear.sum() < each.body.sum()
        ]
        if joined:
            regions = _shared_out(hill & ~taken, regions, joined)
        elif len(regions) == most:
            break
        elif clear[peak]:
            labels = _copies_in(_hills(peak, clear, symmetry) > 0, peak, size, symmetry)
            regions.append(Region(sign=sign, height=height, labels=labels))
        taken |= hill
    return regions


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


def _grown(inside: Array) -> Array:
    """Add every voxel that touches one that is set. A dilation takes three times as long."""
    return scipy.ndimage.maximum_filter(inside, 3)


def _images(voxel: tuple[int, ...], box: int, symmetry: Symmetry) -> tuple[Array, ...]:
    """Return the indices of a voxel's copies under the group."""
    turned = symmetry.rotations @ (np.array(voxel[::-1]) - box // 2)
    return tuple(np.clip(np.rint(turned).astype(int) + box // 2, 0, box - 1).T[::-1])


def _hills(peak: tuple[int, ...], above: Array, symmetry: Symmetry) -> Array:
    """Number the connected parts that hold the peak and its copies. Parts that touch are one."""
    parts, count = scipy.ndimage.label(above, _TOUCHING)
    found = parts[_images(peak, len(above), symmetry)]
    numbers = np.zeros(count + 1, np.int16)
    ours = list(dict.fromkeys(found[found > 0]))
    numbers[ours] = np.arange(1, len(ours) + 1)
    return numbers[parts]


def _off_any_belt(
    hill: Array, peak: tuple[int, ...], difference: Volume, height: float, symmetry: Symmetry
) -> Array:
    """A piece of protein may stand on a belt over half as dense. Then it ends above that."""
    size = np.abs(difference.data)
    dense = hill & (size > size[peak] * max(_EDGE, MOST_BELT_HEIGHT / height))
    faint = hill & ~_grown(dense)
    points = positions_angstrom(faint, difference.voxel_size_angstrom)
    if faint.sum() > dense.sum() and is_ring(points):
        return _hills(peak, dense, symmetry) > 0
    return hill


def _copies_in(body: Array, peak: tuple[int, ...], size: Array, symmetry: Symmetry) -> Array:
    """Number the copies in a body. Those that touch are told apart if there is a neck."""
    best = _hills(peak, body, symmetry)
    for level in _NECKS:
        if best.max() == symmetry.order:
            break
        tops = _hills(peak, body & (size > level * size[peak]), symmetry)
        peaks_in_each = np.bincount(tops[_images(peak, len(body), symmetry)])
        # On a grid, a neck may part some copies and not their like.
        is_even = peaks_in_each[0] == 0 and np.ptp(peaks_in_each[1:]) == 0
        if is_even and tops.max() > best.max():
            best = tops[_nearest(tops > 0)] * body
    return best


def _nearest(inside: Array) -> tuple[Array, ...]:
    """Return, for every voxel, the indices of the nearest one that is set."""
    edt = scipy.ndimage.distance_transform_edt
    return tuple(edt(~inside, return_distances=False, return_indices=True))


def _shared_out(shoulder: Array, regions: list[Region], joined: list[int]) -> list[Region]:
    """Give each voxel of a shoulder to the nearest copy of the regions that it joins."""
    nearest = _nearest(np.any([regions[index].body for index in joined], axis=0))
    return [
        attrs.evolve(region, labels=np.where(shoulder, region.labels[nearest], region.labels))
        if index in joined
        else region
        for index, region in enumerate(regions)
    ]
