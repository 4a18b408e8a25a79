"""Symmetry relaxation, for a difference that breaks a symmetry of the homolog.

The homolog looks the same in several symmetry-related orientations, so each image is compared in
them all (Ilca et al., 2019, doi:10.1038/s41586-019-1229-9). The difference first appears faintly
in every one, and stays so until the tie is broken on purpose.
"""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array, single
from oe_framework.projection import kernels
from oe_framework.projection.images import CHUNK
from oe_framework.projection.likelihood import log_likelihood
from oe_framework.projection.pose import PosePrior, Poses
from oe_framework.projection.posterior import Posterior
from oe_framework.projection.search import spread_rotations
from oe_framework.refinement.expectation import Sampler
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.half_set import HalfSet
from oe_framework.runtime.parallel import threaded_map

_TRIED, _CLIMBED = 6000, 500  # Rotations: one within 8° of each, and eight for each of 60 copies.
_COMPARED_AT = 4.0  # Resolutions within the radius. With more, 8° would be too far.
_ALIKE = 0.9  # The correlation of a homolog with itself, after one of its own symmetries.
_SAME_TURN = 2.9  # The trace of a rotation by 18°.
_MOST_COPIES = 60  # A molecule with more is a cylinder or a ball at this resolution.
_STEPS = 0.25, 0.5, 1.0  # Of the way from an even difference to one that is all on one side.
_SITE_EDGE = 0.2  # Of the highest.
_COMPARISONS = (
    2048  # Images times orientations, in each half set: enough to know the gain to about 0.05.
)
LEAST_SHOWN = 0.1  # Of the protein's density. Anything fainter has no states to tell.
MOST_DENSITY = 1.5  # Of the homolog's interior. No difference is denser, nucleic acid included.


def related_orientations(model: ForwardModel, group: Array) -> Array | None:
    """Return the (n, 3, 3) rotations that leave the homolog as it is, or None if `group` has all.

    Of those that differ by a member of the group, only one is given. The identity is first.
    """
    rng, grid, padded = np.random.default_rng(0), model.grid, model.padded_of(model.homolog)
    views = spread_rotations(4, rng)
    images = kernels.slices(padded, views, grid.k)
    # Every ring counts alike, or the outline alone would decide.
    power = grid.ring_means(np.mean(np.abs(images) ** 2, axis=0))
    weights = single(1 / np.interp(grid.radii, np.arange(len(power)), power + 1e-3 * power.max()))
    still = PosePrior(spread=1e-4, offset=np.zeros(3))

    def compared(view: int, turns: Array, limit: float) -> tuple[Posterior, Poses]:
        k = grid.k_within(limit)
        count, points = len(turns), k.shape[1]
        seen, weight = (
            np.tile(row[:points], (count, 1)) for row in (images[view] * weights, weights)
        )
        poses = Poses(single(views[view] @ turns), np.zeros((count, 2)))
        return Posterior(padded, seen, weight, k, still), poses

    def likeness(turns: Array, limit: float) -> Array:
        def overlaps(view: int) -> Array:
            posterior, poses = compared(view, turns, limit)
            return posterior.overlaps(poses)

        match, energy = np.sum(list(threaded_map(overlaps, range(len(views)))), axis=0)
        own = (np.abs(images) ** 2 * weights)[:, grid.radii < limit].sum()
        return match / np.sqrt(energy * own)

    turns, coarse = spread_rotations(_TRIED, rng), _COMPARED_AT / model.radius
    turns = turns[np.argsort(-likeness(turns, coarse))[:_CLIMBED]]
    for view, limit in ((0, coarse), (1, np.inf)):
        posterior, poses = compared(view, turns, limit)
        turns = views[view].T @ posterior.climb(poses, 3)[0].poses.rotations
    scores, found = likeness(turns, np.inf), [np.eye(3)]
    for turn in turns[np.argsort(-scores)][: (scores > _ALIKE).sum()]:
        if np.einsum("cij,gjk,ik->cg", found, group, turn).max() < _SAME_TURN:
            found.append(turn)
    return single(found) if 1 < len(found) <= _MOST_COPIES / len(group) else None


def facing_alike(halves: Sequence[HalfSet], orientations: Array) -> list[HalfSet]:
    """Turn the second half set's difference to the orientation that the first has chosen."""
    first, second = halves
    grid = first.model.grid
    target, volume = grid.smoothed(first.difference), grid.volume(second.difference)
    where = np.abs(target) > _SITE_EDGE * np.abs(target).max()
    points = grid.positions[where] * grid.width_angstrom
    best = int(np.argmax([target[where] @ volume.sample(points @ turn) for turn in orientations]))
    if best == 0:
        return [first, second]
    draws = attrs.evolve(second.draws, poses=second.draws.poses.related_by(orientations[best].T))
    turned = single(volume.rotated(orientations[best]).data)
    return [first, attrs.evolve(second, difference=turned, draws=draws)]


def made_one_sided(halves: Sequence[HalfSet], orientations: Array) -> tuple[list[HalfSet], float]:
    """Gather the differences onto one of the `orientations`, as far as the images are likelier so.

    Also return the gain in log-likelihood for each image.
    """
    grid = halves[0].model.grid
    height = np.abs(grid.smoothed(np.mean([half.difference for half in halves], axis=0)))
    if height.max() < LEAST_SHOWN / len(orientations):
        return list(halves), 0.0
    peak = grid.positions[np.unravel_index(height.argmax(), height.shape)]
    # Each voxel goes to the nearest copy of the peak, with an edge of about a resolution.
    nearness = (
        grid.positions @ single(orientations @ peak).T * grid.limit / (np.linalg.norm(peak) + 1e-6)
    )
    excess = len(orientations) * scipy.special.softmax(nearness, axis=-1)[..., 0] - 1
    steps = [0.0, *(s for s in _STEPS if (height * (1 + s * excess)).max() < MOST_DENSITY)]
    if len(steps) == 1:
        return list(halves), 0.0

    def gathered(step: float) -> list[HalfSet]:
        factor = single(1 + step * excess)
        return [attrs.evolve(half, difference=half.difference * factor) for half in halves]

    def score(step: float) -> float:
        return float(
            np.mean([_fit_in_any_orientation(half, orientations) for half in gathered(step)])
        )

    scores = list(threaded_map(score, steps))
    return gathered(steps[int(np.argmax(scores))]), max(scores) - scores[0]


def _fit_in_any_orientation(half: HalfSet, orientations: Array) -> float:
    rows = np.flatnonzero(half.kept)[: max(_COMPARISONS // len(orientations), CHUNK // 4)]
    sampler = Sampler.of(half.model, half.difference)
    images, poses = sampler.posterior(half.images[rows]), half.draws.poses[rows]
    heights = [log_likelihood(*images.overlaps(poses.related_by(turn))) for turn in orientations]
    return float(scipy.special.logsumexp(heights, axis=0).mean())
