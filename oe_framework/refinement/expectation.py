"""The E-step for poses: one for each image, drawn from its posterior under the mean map.

RELION sums over all poses (Scheres, 2012, doi:10.1016/j.jsb.2012.09.006). Stochastic EM (Celeux and
Diebolt, 1985) takes one draw in place of that sum:

    pose ~ p(image | pose, map) · p(pose)

An image's own pattern is drawn in `occupancy.py`, which takes its departure from the mean map out.
"""

import attrs
import numpy as np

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
        match, energy: c and n of `likelihood`, in that pose.
    """

    poses: Poses
    match: Array
    energy: Array

    @classmethod
    def none(cls) -> "Draws":
        return cls(Poses.unknown(0), np.zeros(0), np.zeros(0))

    @property
    def contrasts(self) -> Array:
        return self.match / self.energy.clip(1e-30)


@attrs.frozen(kw_only=True, eq=False)
class Sampler:
    """A map, ready for images to be compared with it.

    Attributes:
        padded: its padded transform.
        templates: given if every rotation is to be searched.
        is_thorough: whether that is done again for every image that has a pose.
        orientations: (n, 3, 3) the homolog's own symmetries, which the difference may break.
    """

    model: ForwardModel
    padded: Array
    templates: Templates | None = None
    is_thorough: bool = False
    orientations: Array | None = None

    @classmethod
    def of(
        cls, model: ForwardModel, difference: Array | float, orientations: Array | None = None
    ) -> "Sampler":
        return cls(model=model, padded=model.padded(difference), orientations=orientations)

    def searching(
        self, images: Images, radius: float, group: Array, rng: np.random.Generator
    ) -> "Sampler":
        """Add the templates for images like these, of a map with this radius and symmetry."""
        model = self.model
        weights = model.mean_weights(images)
        given = self.padded, model.grid, weights, model.pose_prior, radius, group, rng
        return attrs.evolve(self, templates=Templates.build(*given))

    def posterior(self, images: Images) -> Posterior:
        model, images = self.model, images.within(self.model.grid)
        weighted = images.seen * model.inverse_noise.astype(np.complex64)
        weights = images.ctf_squared * model.inverse_noise
        return Posterior(self.padded, weighted, weights, model.grid.k, model.pose_prior)

    def draw(self, images: Posterior, last: Draws | None, rng: np.random.Generator) -> Draws:
        """Move each image on from its `last` pose, or from none."""
        if last is None:
            last = self._oriented(images, self.searched(images, rng), rng)
        elif self.templates is not None:
            last = self._searched_again(images, last, rng)
        moved = images.walk(last.poses, _WALKS, rng)
        if self.orientations is None:
            return Draws(moved.poses, moved.match, moved.energy)
        return self._oriented(images, moved.poses, rng)

    def peaks(
        self, images: Posterior, rng: np.random.Generator, *, reduced_shifts: bool = False
    ) -> tuple[Matches, Array]:
        """Draw each pose from among all, and climb in the templates' coarse band."""
        templates = self.templates
        assert templates is not None
        coarse = attrs.evolve(images, k=templates.k)
        return coarse.climb(templates.draw(coarse, rng, reduced_shifts=reduced_shifts), _CLIMBS)

    def searched(self, images: Posterior, rng: np.random.Generator) -> Poses:
        """Draw a pose near each of the `peaks`."""
        peaks, deviations = self.peaks(images, rng)
        return peaks.poses.scattered(deviations, rng)

    def _searched_again(self, images: Posterior, last: Draws, rng: np.random.Generator) -> Draws:
        """Offer a pose from anywhere to the images that match worst, and to some of the others."""
        doubtful = self.is_thorough | (last.contrasts <= np.quantile(last.contrasts, _DOUBTFUL))
        rows = np.flatnonzero(doubtful | (rng.random(len(last)) < _CHECKED))
        images, old = images[rows], last[rows]
        peaks, deviations = images.climb(self.searched(images, rng), 1)
        new = self._oriented(images, peaks.poses.scattered(deviations, rng), rng)
        old = self._oriented(images, old.poses, rng)
        heights = [
            log_likelihood(d.match, d.energy) + images.prior.log_density(d.poses)
            for d in (new, old)
        ]
        wins = np.flatnonzero(heights[0] - heights[1] > rng.logistic(size=len(rows)))
        return last.replaced(rows[wins], new[wins])

    def _oriented(self, images: Posterior, poses: Poses, rng: np.random.Generator) -> Draws:
        """Draw which of the related orientations the difference has."""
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
        return Draws(poses, *found)
