"""Searching every rotation at once, by matrix products on compressed templates."""

import attrs
import numpy as np

from oe_framework.maths.angles import quaternion_matrices
from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.projection import kernels
from oe_framework.projection.grid import Grid
from oe_framework.projection.mirrors import HALF_TURNS, Quadrant
from oe_framework.projection.pose import PosePrior, Poses
from oe_framework.projection.posterior import Posterior

# Times the cube of the resolutions in the molecule's radius: enough rotations that one of them is
# within reach of each peak.
_DENSITY = 50
_FEWEST = 300
_VIEWS = 100  # Enough for a mean over all views.
_MOST_POSES = 50_000  # Rotations times shifts. The band is narrowed until these will do.
_LOWEST_LIMIT = 5.0  # A narrower band has too few frequencies to tell views apart.
_SEARCHED = 2.3  # Deviations of the centring error: the disc that holds 93% of the picks.
_LOST = 0.03  # The share of the templates' power that compression may drop.
_COMPRESSED_FROM = 500  # Templates. More would find the same few directions.
_SHIFT_STEP = 0.35  # In resolutions.
_SCORES_AT_ONCE = 1 << 18  # They stay in the processor's cache.


@attrs.frozen(eq=False)
class Templates:
    """Slices in many rotations, as the picks would show them if they were centred.

    Each stands for its three mirror images too, which are the slices half a turn away.

    Attributes:
        basis: (4, cells, rank) takes each of an image's parts to few numbers.
        packed: (4, rank, templates) the slices' parts in those.
        rings: (points, rings) adds up each ring.
        ring_powers: (rings, templates) half the slices' mean power there.
        log_views: (2, templates) the prior of each view, and of its opposite.
    """

    rotations: Array
    quadrant: Quadrant
    basis: Array
    packed: Array
    rings: Array
    ring_powers: Array
    log_views: Array

    @property
    def k(self) -> Array:
        return self.quadrant.k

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
        radii, quadrant = np.hypot(*k), Quadrant.of(k)
        count = max(_FEWEST, int(_DENSITY * (radii[-1] * radius) ** 3 / len(group)))
        rotations = unrelated(spread_rotations(count * len(group), rng), group)
        shifts = prior.expected_shifts(rotations).astype(float)
        values = kernels.centred(kernels.slices(padded, rotations, k), -shifts, k)
        by_cell = np.interp(np.hypot(*quadrant.cells), radii, weights[: len(radii)])
        scale = single(np.sqrt(by_cell + 1e-6 * weights.max()))
        parts = quadrant.parts(values) * scale
        vectors = main_directions(parts[:, rng.permutation(len(values))[:_COMPRESSED_FROM]])
        rings = single(np.rint(radii)[:, None] == np.unique(np.rint(radii)))
        return cls(
            rotations=rotations,
            quadrant=quadrant,
            basis=vectors / scale[:, None],
            packed=vectors.mT @ parts.mT,
            rings=rings,
            ring_powers=(rings / (2 * rings.sum(axis=0))).T @ np.square(np.abs(values)).T,
            log_views=single([prior.of_views(side * rotations) for side in (1, -1)]),
        )

    def draw(
        self, images: Posterior, rng: np.random.Generator, *, reduced_shifts: bool = False
    ) -> Poses:
        """Draw a pose for each image, from a grid of rotations and shifts.

        A `reduced_shifts` search leaves the outermost shifts to the climb that follows it.
        """
        step, radius = (
            _SHIFT_STEP / float(np.hypot(*self.k[:, -1])),
            _SEARCHED * images.prior.spread,
        )
        radius = max(radius - step / 2, 0) if reduced_shifts else max(radius, 1.01 * step)
        moves = _disc_of_shifts(radius, step, rng)
        by_shift = single(-(moves**2).sum(axis=-1) / (2 * images.prior.spread**2))
        moved = images.weighted[:, : self.k.shape[1]]
        phases = np.exp(-1j * TAU * moves @ self.k).astype(np.complex64)
        by_view = -(images.weights[:, : self.k.shape[1]] @ self.rings) @ self.ring_powers
        luck, chosen = rng.random(len(moved)), []
        size = max(1, _SCORES_AT_ONCE // (4 * len(moves) * len(self.rotations)))
        for rows in (slice(at, at + size) for at in range(0, len(moved), size)):
            trials = self.quadrant.parts((moved[rows, None] * phases).reshape(-1, phases.shape[1]))
            scores = (trials @ self.basis @ self.packed).reshape(
                4, -1, len(moves), len(self.rotations)
            )
            priors = by_shift, by_view[rows], self.log_views
            chosen.append(kernels.draw_columns(scores, *priors, luck[rows]))
        shift, view, turn = np.concatenate(chosen).T
        rotations = HALF_TURNS[turn] @ self.rotations[view]
        return Poses(rotations, images.prior.expected_shifts(rotations) + moves[shift])


def main_directions(rows: Array) -> Array:
    """Return (parts, columns, rank): the fewest orthonormal vectors that hold most of the power
    of (parts, rows, columns)."""
    powers, vectors = np.linalg.eigh(rows.mT @ rows)
    totals = powers.sum(axis=0)
    return np.ascontiguousarray(vectors[..., np.cumsum(totals) >= _LOST * totals.sum()])


def affordable_limit(radius: float, prior: PosePrior, order: int) -> float:
    """Return the band limit up to which every rotation and likely shift can be searched."""
    limits, shift = np.geomspace(_LOWEST_LIMIT, 100, 100), _SEARCHED * prior.spread
    shifts = np.maximum(7, np.pi * (shift * limits / _SHIFT_STEP) ** 2 / np.sin(np.pi / 3))
    rotations = _DENSITY * (limits * radius) ** 3 / order
    return float(limits[rotations * shifts <= _MOST_POSES].max(initial=_LOWEST_LIMIT))


def spread_rotations(count: int, rng: np.random.Generator) -> Array:
    """Return (count, 3, 3) rotations that are evenly spread."""
    # A spiral on the sphere of quaternions, with two angles that never fall into step.
    s = np.arange(count) + 0.5
    near, far = np.sqrt(s / count), np.sqrt(1 - s / count)
    one, two = TAU * s / np.sqrt(2), TAU * s / 1.533751168755204
    spiral = np.column_stack(
        [near * np.sin(one), near * np.cos(one), far * np.sin(two), far * np.cos(two)]
    )
    rotations, anywhere = quaternion_matrices(spiral).reshape(-1, 3), rng.normal(size=(1, 4))
    turn = quaternion_matrices(anywhere / np.linalg.norm(anywhere))[0]
    return single(rotations @ turn).reshape(-1, 3, 3)


def unrelated(rotations: Array, group: Array) -> Array:
    """Keep one of any rotations that differ by the map's symmetry, or by `HALF_TURNS`."""
    # Of a view's copies and their opposites, keep the nearest to a direction on no axis.
    nearness = rotations[:, 2] @ single(group @ np.array([0.13, 0.29, 0.95])).T
    is_nearest = nearness[:, 0] >= np.abs(nearness).max(axis=1)
    return rotations[is_nearest & (rotations[:, 0, 0] > 0)]


def slices_all_round(padded: Array, grid: Grid) -> Array:
    """Return (views, points): a map's slices in rotations that are evenly spread."""
    return kernels.slices(padded, spread_rotations(_VIEWS, np.random.default_rng(0)), grid.k)


def _disc_of_shifts(radius: float, step: float, rng: np.random.Generator) -> Array:
    """Return (shifts, 2): a hexagonal grid, turned at random."""
    count = int(1.2 * radius / step) + 1
    a, b = np.mgrid[-count : count + 1, -count : count + 1].reshape(2, -1)
    points = step * (a + b * np.exp(1j * np.pi / 3)) * np.exp(1j * TAU * rng.random())
    points = points[np.abs(points) <= radius]
    return np.column_stack([points.real, points.imag])
