"""Where each particle is and how it lies, and the prior on that."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.maths.rows import Rows
from oe_framework.runtime.compiling import compiled, compiled_step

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

    @property
    def packed(self) -> tuple[Array, Array]:
        """As the compiled loops take them."""
        rotations = np.ascontiguousarray(self.rotations, np.float32)
        return rotations, np.ascontiguousarray(self.shifts, float)

    def scattered(self, deviations: Array, rng: np.random.Generator) -> "Poses":
        """Draw from a Gaussian around each. (n, 5, 5) `deviations` take white noise to steps."""
        return self.stepped((deviations @ rng.standard_normal((len(self), 5, 1)))[..., 0])

    def stepped(self, steps: Array) -> "Poses":
        """`steps` is (n, 5): turns of the slice about the image's x, y and z, then the shift's."""
        return Poses(*_all_moved(*self.packed, steps))

    def related_by(self, operation: Array) -> "Poses":
        """Return the poses that show the same as these, if the map has this (3, 3) symmetry."""
        return Poses(single(self.rotations @ operation), self.shifts)


@attrs.frozen(kw_only=True, eq=False)
class PosePrior:
    """Picks are near a point of the molecule, and some views are commoner than others.

    Attributes:
        spread: the deviation of the shifts along each axis.
        offset: (x, y, z) of the homolog's centre from that point.
        log_views: (heights, azimuths) the log of the density of viewing directions, if known.
    """

    spread: float
    offset: Array
    log_views: Array | None = None

    def expected_shifts(self, rotations: Array) -> Array:
        return -rotations[:, :2] @ self.offset

    @property
    def packed(self) -> tuple[float, Array, Array]:
        """As the compiled loops take it."""
        log_views = np.zeros((_HEIGHTS, _AZIMUTHS)) if self.log_views is None else self.log_views
        return float(self.spread), np.array(self.offset, float), single(log_views)

    def of_views(self, rotations: Array) -> Array:
        return self.log_density(Poses(rotations, self.expected_shifts(rotations)))

    def log_density(self, poses: Poses) -> Array:
        return _all_log_priors(self.packed, *poses.packed)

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


@compiled_step
def moved(pose: Any, step: Array) -> tuple[Array, Array]:
    """Return one (rotation, shift) after a step, by its quaternion. See `Poses.stepped`."""
    rotation, shift = np.empty((3, 3), np.float32), np.empty(2)
    angle = math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2) + 1e-12
    w, scale = math.cos(angle / 2), -math.sin(angle / 2) / angle
    x, y, z = scale * step[0], scale * step[1], scale * step[2]
    for column in range(3):
        a, b, c = pose[0][0, column], pose[0][1, column], pose[0][2, column]
        d, e, f = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
        rotation[0, column] = a + w * d + y * f - z * e
        rotation[1, column] = b + w * e + z * d - x * f
        rotation[2, column] = c + w * f + x * e - y * d
    shift[0], shift[1] = pose[1][0] + step[3], pose[1][1] + step[4]
    return rotation, shift


@compiled_step
def put(pose: Any, poses: Any, index: int) -> None:
    """Write one pose into its row. Whole rows at once would take seconds more to compile."""
    for row in range(3):
        for column in range(3):
            poses[0][index, row, column] = pose[0][row, column]
    poses[1][index, 0], poses[1][index, 1] = pose[1][0], pose[1][1]


@compiled_step
def centring_error(prior: Any, pose: Any) -> tuple[float, float]:
    """Return the move that would put a pick on the prior's point."""
    offset, (rotation, shift) = prior[1], pose
    x, y = shift[0], shift[1]
    for axis in range(3):
        x, y = x + rotation[0, axis] * offset[axis], y + rotation[1, axis] * offset[axis]
    return x, y


@compiled_step
def log_prior(prior: Any, pose: Any) -> float:
    (spread, _, log_views), view, (x, y) = prior, pose[0][2], centring_error(prior, pose)
    height = min(max(int((view[2] + 1) * _HEIGHTS / 2), 0), _HEIGHTS - 1)
    azimuth = int((math.atan2(view[1], view[0]) / TAU + 1) * _AZIMUTHS) % _AZIMUTHS
    return log_views[height, azimuth] - (x**2 + y**2) / (2 * spread**2)


@compiled
def _all_moved(rotations: Array, shifts: Array, steps: Array) -> tuple[Array, Array]:
    poses = np.empty_like(rotations), np.empty_like(shifts)
    for i in range(len(steps)):
        put(moved((rotations[i], shifts[i]), steps[i]), poses, i)
    return poses


@compiled
def _all_log_priors(prior: Any, rotations: Array, shifts: Array) -> Array:
    out = np.empty(len(rotations))
    for i in range(len(out)):
        out[i] = log_prior(prior, (rotations[i], shifts[i]))
    return out
