"""Searching every rotation at once, by matrix products on compressed templates."""

import attrs
import numpy as np
from scipy.spatial.transform import Rotation

from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.poses import kernels
from oe_framework.poses.grid import Grid
from oe_framework.poses.likelihood import Posterior
from oe_framework.poses.pose import PosePrior, Poses

# Times the cube of the resolutions in the molecule's radius: enough rotations that one of them is
# within reach of each peak.
_DENSITY = 50
_FEWEST = 300
_VIEWS = 100  # Enough for a mean over all views.
_MOST_POSES = 50_000  # Rotations times shifts. The band is narrowed until these will do.
_LOWEST_LIMIT = 5.0  # A narrower band has too few frequencies to tell views apart.
_SEARCHED = 2.3  # Deviations of the centring error: the disc that holds 93% of the picks.
_LOST = 0.03  # The share of the templates' power that compression may drop.
_COMPRESSED_FROM = 1000  # Templates. More would find the same few directions.
_SHIFT_STEP = 0.35  # In resolutions.
_SCORES_AT_ONCE = 1 << 19  # They stay in the processor's cache.


@attrs.frozen(eq=False)
class Templates:
    """Slices in many rotations, as the picks would show them if they were centred.

    Attributes:
        basis: (2 · points, rank) takes an image's real and imaginary parts to few numbers.
        packed: (rank, templates) the slices in those.
        rings: (points, rings) adds up each ring.
        ring_powers: (rings, templates) half the slices' mean power there.
    """

    poses: Poses
    k: Array
    basis: Array
    packed: Array
    rings: Array
    ring_powers: Array
    log_views: Array

    @classmethod
    def build(
        cls,
        padded: Array,
        grid: Grid,
        weights: Array,
        prior: PosePrior,
        radius: float,
        group: Array,
        rng: np.random.Generator,
    ) -> "Templates":
        """`weights` is (points,): the images' mean 2 h²/σ². `group` is the map's symmetry."""
        k = grid.k_within(affordable_limit(radius, prior, len(group)))
        radii = np.hypot(*k)
        count = max(_FEWEST, int(_DENSITY * (radii[-1] * radius) ** 3 / len(group)))
        rotations = spread_rotations(count, group, rng)
        poses = Poses(rotations, prior.expected_shifts(rotations))
        values = kernels.centred(kernels.slices(padded, rotations, k), -poses.shifts, k)
        scale = single(np.sqrt(weights[: len(radii)] + 1e-6 * weights.max()))
        flat = (values * scale).view(np.float32)
        vectors = main_directions(flat[rng.permutation(len(flat))[:_COMPRESSED_FROM]])
        rings = single(np.rint(radii)[:, None] == np.unique(np.rint(radii)))
        ring_powers = (rings / (2 * rings.sum(axis=0))).T @ np.square(np.abs(values)).T
        basis, packed = (
            vectors / np.repeat(scale, 2)[:, None],
            np.ascontiguousarray((flat @ vectors).T),
        )
        return cls(poses, k, basis, packed, rings, ring_powers, single(prior.of_views(rotations)))

    def draw(self, images: Posterior, rng: np.random.Generator) -> Poses:
        """Draw a pose for each image, from a grid of rotations and shifts."""
        moves = _disc_of_shifts(
            _SEARCHED * images.prior.spread, _SHIFT_STEP / float(np.hypot(*self.k[:, -1])), rng
        )
        by_shift = single(-(moves**2).sum(axis=-1) / (2 * images.prior.spread**2))
        moved = images.weighted[:, : self.k.shape[1]]
        phases = np.exp(-1j * TAU * moves @ self.k).astype(np.complex64)
        ring_weights = images.weights[:, : self.k.shape[1]] @ self.rings
        luck, chosen = rng.random(len(moved)), []
        size = max(4, _SCORES_AT_ONCE // (len(moves) * len(self.log_views)))
        for rows in (slice(at, at + size) for at in range(0, len(moved), size)):
            trials = (moved[rows, None] * phases).view(np.float32).reshape(-1, len(self.basis))
            scores = (trials @ self.basis @ self.packed).reshape(
                -1, len(moves), len(self.log_views)
            )
            by_view = self.log_views - ring_weights[rows] @ self.ring_powers
            chosen.append(kernels.draw_columns(scores, by_shift, by_view, luck[rows]))
        shift, view = np.concatenate(chosen).T
        found = self.poses[view]
        return Poses(found.rotations, found.shifts + moves[shift])


def main_directions(rows: Array) -> Array:
    """Return (columns, rank): the fewest orthonormal vectors that hold most of the rows' power."""
    is_wide = len(rows) < rows.shape[1]  # As at high symmetry. The smaller Gram matrix will do.
    powers, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    kept = np.cumsum(powers) >= _LOST * powers.sum()
    return rows.T @ vectors[:, kept] / np.sqrt(powers[kept]) if is_wide else vectors[:, kept]


def affordable_limit(radius: float, prior: PosePrior, order: int) -> float:
    """Return the band limit up to which every rotation and likely shift can be searched."""
    limits, shift = np.geomspace(_LOWEST_LIMIT, 100, 100), _SEARCHED * prior.spread
    shifts = np.maximum(7, np.pi * (shift * limits / _SHIFT_STEP) ** 2 / np.sin(np.pi / 3))
    rotations = _DENSITY * (limits * radius) ** 3 / order
    return float(limits[rotations * shifts <= _MOST_POSES].max(initial=_LOWEST_LIMIT))


def spread_rotations(count: int, group: Array, rng: np.random.Generator) -> Array:
    """Return about `count` rotations, evenly spread, of which no two differ by a symmetry."""
    # A spiral on the sphere of quaternions, with two angles that never fall into step.
    total = count * len(group)
    s = np.arange(total) + 0.5
    near, far = np.sqrt(s / total), np.sqrt(1 - s / total)
    one, two = TAU * s / np.sqrt(2), TAU * s / 1.533751168755204
    spiral = np.column_stack(
        [near * np.sin(one), near * np.cos(one), far * np.sin(two), far * np.cos(two)]
    )
    rotations = single(
        Rotation.from_quat(spiral).as_matrix() @ Rotation.random(rng=rng).as_matrix()
    )
    # Of a view's copies, keep the one that is nearest to a direction on no axis.
    nearness = rotations[:, 2] @ single(group @ np.array([0.13, 0.29, 0.95])).T
    return rotations[nearness.argmax(axis=1) == 0]


def slices_all_round(padded: Array, grid: Grid) -> Array:
    """Return (views, points): a map's slices in rotations that are evenly spread."""
    rotations = spread_rotations(_VIEWS, np.eye(3)[None], np.random.default_rng(0))
    return kernels.slices(padded, rotations, grid.k)


def _disc_of_shifts(radius: float, step: float, rng: np.random.Generator) -> Array:
    """Return (shifts, 2): a hexagonal grid, turned at random, with at least its first ring."""
    count = int(1.2 * radius / step) + 1
    a, b = np.mgrid[-count : count + 1, -count : count + 1].reshape(2, -1)
    points = step * (a + b * np.exp(1j * np.pi / 3)) * np.exp(1j * TAU * rng.random())
    points = points[np.abs(points) <= max(radius, 1.01 * step)]
    return np.column_stack([points.real, points.imag])
