"""The E-step for patterns: what single images say of each copy of each component.

This gives the h and H of `model/patterns.py`. Once an image has a pattern z, its departure from the
mean map, Σ (z − occupancy) · copy, is taken out. Poses and the mean map are fitted to what is left.
"""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.maths.arrays import Array, single
from oe_framework.model.component import Composition
from oe_framework.model.patterns import CopyLikelihoods
from oe_framework.projection import kernels
from oe_framework.projection.images import Images, chunks
from oe_framework.projection.likelihood import CONTRAST_PRECISION, LEAST_CONTRAST, LONGEST_TURN
from oe_framework.projection.pose import Poses
from oe_framework.refinement.expectation import Sampler
from oe_framework.runtime.parallel import threaded_map

_REST_DEVIATION = 0.5  # Of the amplitude of what else differs, such as a belt, in one particle.
# The contrast, three turns, two shifts and the rest's amplitude each have a Gaussian prior.
_PRIOR_PRECISIONS = np.array([CONTRAST_PRECISION, *[LONGEST_TURN**-2] * 5, _REST_DEVIATION**-2])
_SLICES_AT_ONCE = 512  # They stay in the processor's cache.


@attrs.frozen(eq=False)
class OccupancyLikelihood:
    """The `sampler` has the mean map, which holds each copy at its occupancy."""

    sampler: Sampler
    composition: Composition

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The padded transforms of the rest and of each component; for the rest and then each copy,
        the index of its transform; and its rotation."""
        components = self.composition.components
        densities = [self.composition.rest, *(each.density.data for each in components)]
        sizes = [1, *(len(each.copies) for each in components)]
        rotations = np.concatenate([np.eye(3)[None], *(c.copies.rotations for c in components)])
        padded = np.array(list(threaded_map(self.sampler.model.padded_of, densities)))
        return padded, np.repeat(np.arange(len(sizes)), sizes), single(rotations)

    def measure(self, images: Images, poses: Poses) -> tuple[CopyLikelihoods, Array]:
        """Return the likelihood of the copies' amplitudes, and (n,) each image's contrast."""
        posterior, occupancies = self.sampler.posterior(images), self.composition.occupancies
        count, products = len(_PRIOR_PRECISIONS), []
        for rows in chunks(len(poses), _SLICES_AT_ONCE // (count + len(occupancies)) + 1):
            data = posterior.weighted[rows], posterior.weights[rows], posterior.k
            design = kernels.design_matrices(
                posterior.padded, *poses[rows].packed, *data, *self._parts
            )
            products.append(design @ design.mT)
        gram = np.concatenate(products, dtype=float)
        gram, gradient = gram[:, :-1, :-1], gram[:, :-1, -1:]

        gram[:, range(count), range(count)] += _PRIOR_PRECISIONS
        vague = np.diag([0] * count + [1] * len(occupancies))
        contrast = (1 + np.linalg.solve(gram + vague, gradient)[:, :1]).clip(LEAST_CONTRAST)
        through = np.linalg.solve(gram[:, :count, :count], gram[:, :count, count:]).mT
        precisions = contrast**2 * (gram[:, count:, count:] - through @ gram[:, :count, count:])
        gradient = contrast * (gradient[:, count:] - through @ gradient[:, :count])
        at_zero = gradient[..., 0] + precisions @ occupancies
        return CopyLikelihoods(at_zero, precisions), contrast.ravel()

    def as_if_mean(self, images: Images, poses: Poses, patterns: Array, contrasts: Array) -> Images:
        """Return the images that these particles would give with every copy at its occupancy."""
        (padded, owners, rotations), grid = self._parts, self.sampler.model.grid
        amounts = single((patterns - self.composition.occupancies) * contrasts[:, None])
        images, departure = (
            images.within(grid),
            np.zeros((len(poses), len(grid.radii)), "complex64"),
        )
        for owner, rotation, amount in zip(owners[1:], rotations[1:], amounts.T, strict=True):
            copy = kernels.slices(padded[owner], poses.rotations @ rotation, grid.k)
            departure += amount[:, None] * copy
        departure = kernels.centred(departure, -poses.shifts, grid.k)
        return Images(images.seen - images.ctf_squared * departure, images.ctf_squared)
