"""The pieces of a difference, each with its symmetry copies: find one, take it out, look again."""

import attrs
import numpy as np
import scipy

from oe_framework.analysis.difference_map import Comparison
from oe_framework.analysis.scan import Scan, Voxel
from oe_framework.analysis.shapes import MOST_BELT_HEIGHT, is_ring
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Symmetry
from oe_framework.maths.voxels import distance_angstrom, nearest_set, positions_angstrom

MOST_REGIONS = 12  # A difference in more pieces than this is better seen than listed.
_FOOT = 2.0  # Deviations of the blur. A piece is taken out to this far from its edge.
_MOST_LOOKS = 2 * MOST_REGIONS
_EDGE = 0.5  # A piece ends at this share of its own height, as a blurred solid does.
_STRAND = 0.1  # Of a piece's mass. Less that is joined to it is a loop or a tail of it.
_NECKS = (
    0.6,
    0.7,
    0.8,
    0.9,
)  # Of their height. Copies that part only above these are one piece.
_CLEARLY_PROTEIN = 1.1 * MOST_BELT_HEIGHT  # Lower peaks may be a belt's own lumps.
_TOUCHING = np.ones((3, 3, 3), bool)


@attrs.frozen(kw_only=True, eq=False)
class Region:
    """One piece of a difference, on the grid of that difference.

    Attributes:
        sign: +1 for extra density, and −1 for missing.
        height: that of its summit, over the homolog's interior.
        z_score: the same, over what noise and the model's own error give at that place.
        labels: 0 outside, and the number of the copy inside, from 1.
    """

    sign: int
    height: float
    z_score: float
    labels: Array

    @property
    def copies(self) -> int:
        return int(self.labels.max())

    @property
    def body(self) -> Array:
        return self.labels > 0


def find_regions(comparison: Comparison) -> tuple[list[Region], Scan]:
    """Return every piece that stands out, and the scan of what they leave."""
    difference, symmetry = comparison.difference, comparison.symmetry
    foot = _FOOT * comparison.scale.blur_angstrom
    regions: list[Region] = []
    scan, spent = Scan(comparison, 0 * difference.data), np.zeros(difference.data.shape, bool)
    for _ in range(_MOST_LOOKS):
        if len(regions) == MOST_REGIONS or (found := scan.summit(spent)) is None:
            break
        peak, seen, z_score = found
        sign, height = int(np.sign(seen.data[peak])), abs(float(seen.data[peak]))
        hill = _hills(peak, sign * seen.data > _EDGE * height, symmetry) > 0
        if height > _CLEARLY_PROTEIN:
            hill = _off_any_belt(hill, peak, seen, height, symmetry)
        clear = hill & (sign * scan.taken <= 0)
        clear[peak] = True
        own = _hills(peak, clear, symmetry) > 0
        labels = _copies_in(own, peak, np.abs(seen.data), symmetry)
        new = Region(sign=sign, height=height, z_score=z_score, labels=labels)
        regions = _with(new, hill, regions, difference.data)
        near = distance_angstrom(own, difference.voxel_size_angstrom, 2 * foot) <= foot
        taken = np.where(near & (sign * difference.data > 0), difference.data, scan.taken)
        scan, spent = Scan(comparison, taken), spent | own
    return regions, scan


def _with(new: Region, hill: Array, regions: list[Region], difference: Array) -> list[Region]:
    """Add a piece. If no valley parts its `hill` from an earlier one, it is a shoulder of that,
    unless it is far fainter and has mass of its own: a rarer binder, or detergent."""

    def is_shoulder(of: Region) -> bool:
        is_alike = new.height > _EDGE * of.height and new.body.sum() < 2 * of.body.sum()
        is_slight = difference[new.body].sum() / difference[of.body].sum() < _STRAND
        return bool(hill[of.body].any() and (is_alike or is_slight))

    joined = [index for index, each in enumerate(regions) if is_shoulder(each)]
    if not joined:
        return [*regions, new]
    bodies = np.any([each.body for each in regions], axis=0)
    return _shared_out(new.body & ~bodies, regions, joined)


def _grown(inside: Array) -> Array:
    """Add every voxel that touches one that is set. A dilation takes three times as long."""
    return scipy.ndimage.maximum_filter(inside, 3)


def _images(voxel: Voxel, box: int, symmetry: Symmetry) -> tuple[Array, ...]:
    """Return the indices of a voxel's copies under the group."""
    turned = symmetry.rotations @ (np.array(voxel[::-1]) - box // 2)
    return tuple(np.clip(np.rint(turned).astype(int) + box // 2, 0, box - 1).T[::-1])


def _hills(peak: Voxel, above: Array, symmetry: Symmetry) -> Array:
    """Number the connected parts that hold the peak and its copies. Parts that touch are one."""
    parts, count = scipy.ndimage.label(above, _TOUCHING)
    found = parts[_images(peak, len(above), symmetry)]
    numbers = np.zeros(count + 1, np.int16)
    ours = list(dict.fromkeys(found[found > 0]))
    numbers[ours] = np.arange(1, len(ours) + 1)
    return numbers[parts]


def _off_any_belt(
    hill: Array, peak: Voxel, difference: Volume, height: float, symmetry: Symmetry
) -> Array:
    """A piece of protein may stand on a belt over half as dense. Then it ends above that."""
    size = np.abs(difference.data)
    dense = hill & (size > size[peak] * max(_EDGE, MOST_BELT_HEIGHT / height))
    faint = hill & ~_grown(dense)
    points = positions_angstrom(faint, difference.voxel_size_angstrom)
    if faint.sum() > dense.sum() and is_ring(points):
        return _hills(peak, dense, symmetry) > 0
    return hill


def _copies_in(body: Array, peak: Voxel, size: Array, symmetry: Symmetry) -> Array:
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
            best = tops[nearest_set(tops > 0)] * body
    return best


def _shared_out(shoulder: Array, regions: list[Region], joined: list[int]) -> list[Region]:
    """Give each voxel of a shoulder to the nearest copy of the regions that it joins."""
    nearest = nearest_set(np.any([regions[index].body for index in joined], axis=0))
    return [
        attrs.evolve(region, labels=np.where(shoulder, region.labels[nearest], region.labels))
        if index in joined
        else region
        for index, region in enumerate(regions)
    ]
