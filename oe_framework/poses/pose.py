"""Where each particle is and how it lies, and the prior on that."""

from collections.abc import Sequence

import attrs
import numpy as np

from oe_framework.maths.angles import quaternion_matrices, quaternions_of
from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.maths.rows import Rows

_HEIGHTS, _AZIMUTHS = 12, 24  # Cells of equal area, about 12° wide, in the table of views.
_VIEW_BLUR = 0.2  # Radians. Preferred views are rarely sharper than this.
_EVEN_SHARE = 0.2  # Of the views' prior, so that no view is ever ruled out.
_VIEWS_SAMPLED = 6000


@attrs.frozen(eq=False)
class Poses(Rows):
    """One for each of n images.

    Attributes:
        rotations: (n, 3, 3) float32, from map to image coordinates.
        shifts: (n, 2) the (x, y) move that centres the homolog, in widths of the box.
    """

    rotations: Array
    shifts: Array

    @classmethod
    def unknown(cls, count: int) -> "Poses":
        return cls(single(np.tile(np.eye(3), (count, 1, 1))), np.zeros((count, 2)))

    @classmethod
    def picked(cls, options: Sequence["Poses"], chosen: Array) -> "Poses":
        """Take for each image the option whose index is `chosen`."""
        return cls.joined(options)[chosen * len(chosen) + np.arange(len(chosen))]

    def stepped(self, steps: Array) -> "Poses":
        """`steps` is (n, 5): turns of the slice about the image's x, y and z, then the shift's."""
        turns = single(quaternion_matrices(quaternions_of(-steps[:, :3])))
        return Poses(turns @ self.rotations, self.shifts + steps[:, 3:])

    def related_by(self, operation: Array) -> "Poses":
        """Return the poses that show the same as these, if the map has this (3, 3) symmetry."""
        return Poses(single(self.rotations @ operation), self.shifts)


@attrs.frozen(kw_only=True, eq=False)
class PosePrior:
    """Picks are near a point of the molecule, and some views are commoner than others.

    Attributes:
        spread: the deviation of the shifts along each axis.
        offset: (x, y, z) of the homolog's centre from that point.
        log_views: (heights, azimuths) the log of the density of viewing directions.
    """

    spread: float
    offset: Array
    log_views: Array = attrs.Factory(lambda: np.zeros((_HEIGHTS, _AZIMUTHS), np.float32))

    def expected_shifts(self, rotations: Array) -> Array:
        return -rotations[:, :2] @ self.offset

    def errors(self, poses: Poses) -> Array:
        """Return (n, 2): the moves that would put each pick on that point."""
        return poses.shifts - self.expected_shifts(poses.rotations)

    def of_views(self, rotations: Array) -> Array:
        x, y, z = rotations[:, 2].T
        heights = ((z + 1) * _HEIGHTS / 2).astype(int).clip(0, _HEIGHTS - 1)
        azimuths = (np.arctan2(y, x) % TAU * _AZIMUTHS / TAU).astype(int) % _AZIMUTHS
        return self.log_views[heights, azimuths]

    def log_density(self, poses: Poses) -> Array:
        squares = (self.errors(poses) ** 2).sum(axis=1)
        return self.of_views(poses.rotations) - squares / (2 * self.spread**2)

    @classmethod
    def fit(cls, poses: Poses, group: Array, least_spread: float) -> "PosePrior":
        """Learn from drawn poses. `group` is (order, 3, 3): the map's symmetry."""
        planes = poses.rotations[:, :2].reshape(-1, 3).astype(float)
        offset = group.mean(axis=0) @ np.linalg.lstsq(-planes, poses.shifts.ravel())[0]
        spread = float(np.sqrt(np.mean((poses.shifts.ravel() + planes @ offset) ** 2)))
        views = single(poses.rotations[: _VIEWS_SAMPLED // len(group), 2] @ group).reshape(-1, 3)
        density = np.exp((_cells() @ views.T - 1) / _VIEW_BLUR**2).sum(axis=-1)
        density = _EVEN_SHARE + (1 - _EVEN_SHARE) * density / density.mean()
        return cls(spread=max(spread, least_spread), offset=offset, log_views=np.log(density))


def _cells() -> Array:
    """Return (heights, azimuths, 3): the direction at the middle of each cell."""
    z = ((np.arange(_HEIGHTS) + 0.5) * 2 / _HEIGHTS - 1)[:, None]
    azimuths, across = (np.arange(_AZIMUTHS) + 0.5) * TAU / _AZIMUTHS, np.sqrt(1 - z**2)
    xyz = np.broadcast_arrays(across * np.cos(azimuths), across * np.sin(azimuths), z)
    return single(np.stack(xyz, axis=-1))
