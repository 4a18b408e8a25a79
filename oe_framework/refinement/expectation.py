"""The E-step: a pose and a state for each image, drawn from their posterior under one map.

RELION sums over all poses (Scheres, 2012, doi:10.1016/j.jsb.2012.09.006). Stochastic EM (Celeux and
Diebolt, 1985) takes one draw in place of that sum:

    (pose, state) ~ p(image | pose, state, map) · p(pose) · p(state)
"""

from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows
from oe_framework.projection.images import Images
from oe_framework.projection.likelihood import log_likelihood
from oe_framework.projection.pose import Poses
from oe_framework.projection.posterior import Matches, Posterior
from oe_framework.projection.search import Templates
from oe_framework.refinement.forward import ForwardModel

_CLIMBS = 2  # From a grid point. The first step covers most of the way.
_WALKS = 3
# Shares of the images. One in a wrong view has a low contrast, as a rule.
_DOUBTFUL, _CHECKED = 0.35, 0.25


@attrs.frozen(eq=False)
class Draws(Rows):
    """For each of n images.

    Attributes:
        has: whether it is taken to have the difference.
        match, energy: c and n of `likelihood`, in that pose and state.
    """

    poses: Poses
    has: Array
    match: Array
    energy: Array

    @classmethod
    def none(cls) -> "Draws":
        return cls(Poses.unknown(0), np.zeros(0, bool), np.zeros(0), np.zeros(0))

    @property
    def contrasts(self) -> Array:
        return self.match / self.energy.clip(1e-30)


@attrs.frozen(kw_only=True, eq=False)
class Sampler:
    """A map, ready for images to be compared with it.

    Attributes:
        padded, lacking: the padded transforms with the difference, and without it if some lack it.
        occupancy: the share that has it.
        templates: given if every rotation is to be searched.
        is_thorough: whether that is done again for every image that has a pose.
        orientations: (n, 3, 3) the homolog's own symmetries, which the difference may break.
    """

    model: ForwardModel
    padded: Array
    lacking: Array | None = None
    occupancy: float = 1.0
    templates: Templates | None = None
    is_thorough: bool = False
    orientations: Array | None = None

    @classmethod
    def of(
        cls,
        model: ForwardModel,
        difference: Array | float,
        occupancy: float = 1.0,
        orientations: Array | None = None,
    ) -> "Sampler":
        return cls(
            model=model,
            padded=model.padded(difference),
            lacking=model.padded(0.0) if occupancy < 1 else None,
            occupancy=occupancy,
            orientations=orientations,
        )

    @cached_property
    def mean_padded(self) -> Array:
        """That of the mean over the states."""
        if self.lacking is None:
            return self.padded
        return self.lacking + np.float32(self.occupancy) * (self.padded - self.lacking)

    def posterior(self, images: Images) -> Posterior:
        model, images = self.model, images.within(self.model.grid)
        weighted = images.seen * model.inverse_noise.astype(np.complex64)
        weights = images.ctf_squared * model.inverse_noise
        return Posterior(self.padded, weighted, weights, model.grid.k, model.pose_prior)

    def draw(self, images: Posterior, last: Draws | None, rng: np.random.Generator) -> Draws:
        """Move each image on from its `last` pose, or from none."""
        if last is None:
            last = self._with_states(images, self.searched(images, rng), rng)
        elif self.templates is not None:
            last = self._challenged(images, last, rng)
        moved = Matches(last.poses, last.match, last.energy, np.zeros(len(last)))
        has = last.has | (self.lacking is None)
        for rows, padded in (
            (np.flatnonzero(has), self.padded),
            (np.flatnonzero(~has), self.lacking),
        ):
            if padded is not None and len(rows):
                these = attrs.evolve(
                    images if len(rows) == len(last) else images[rows], padded=padded
                )
                moved = moved.replaced(rows, these.walk(last.poses[rows], _WALKS, rng))
        if self.lacking is None and self.orientations is None:
            return Draws(moved.poses, has, moved.match, moved.energy)
        return self._with_states(images, moved.poses, rng)

    def peaks(
        self, images: Posterior, rng: np.random.Generator, *, hasty: bool = False
    ) -> tuple[Matches, Array]:
        """Draw each pose from among all, and climb in the templates' coarse band."""
        templates = self.templates
        assert templates is not None
        coarse = attrs.evolve(images, k=templates.k)
        return coarse.climb(templates.draw(coarse, rng, hasty=hasty), _CLIMBS)

    def searched(self, images: Posterior, rng: np.random.Generator) -> Poses:
        """Draw a pose near each of the `peaks`."""
        peaks, deviations = self.peaks(images, rng)
        return peaks.poses.scattered(deviations, rng)

    def _challenged(self, images: Posterior, last: Draws, rng: np.random.Generator) -> Draws:
        """Offer a pose from anywhere to the images that match worst, and to some of the others."""
        doubtful = self.is_thorough | (last.contrasts <= np.quantile(last.contrasts, _DOUBTFUL))
        rows = np.flatnonzero(doubtful | (rng.random(len(last)) < _CHECKED))
        images, old = images[rows], last[rows]
        peaks, deviations = images.climb(self.searched(images, rng), 1)
        new = self._with_states(images, peaks.poses.scattered(deviations, rng), rng)
        old = self._with_states(images, old.poses, rng)
        heights = [
            log_likelihood(d.match, d.energy) + images.prior.log_density(d.poses)
            for d in (new, old)
        ]
        wins = np.flatnonzero(heights[0] - heights[1] > rng.logistic(size=len(rows)))
        return last.replaced(rows[wins], new[wins])

    def _with_states(self, images: Posterior, poses: Poses, rng: np.random.Generator) -> Draws:
        """Draw the orientation that the difference has, and whether it is there at all."""
        related = (
            [poses]
            if self.orientations is None
            else [poses.related_by(turn) for turn in self.orientations]
        )
        overlaps = np.array([images.overlaps(each) for each in related])
        heights = log_likelihood(overlaps[:, 0], overlaps[:, 1])
        chosen, rows = (
            (heights + rng.gumbel(size=heights.shape)).argmax(axis=0),
            np.arange(len(poses)),
        )
        poses, found = Poses.picked(related, chosen), overlaps[chosen, :, rows].T
        if self.lacking is None:
            return Draws(poses, np.ones(len(rows), bool), *found)
        without = attrs.evolve(images, padded=self.lacking).overlaps(poses)
        odds = scipy.special.logsumexp(heights, axis=0, b=1 / len(related)) - log_likelihood(
            *without
        )
        has = odds + scipy.special.logit(self.occupancy) > rng.logistic(size=len(rows))
        return Draws(poses, has, *np.where(has, found, without))
