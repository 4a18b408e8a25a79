"""Back-projection: all that images with poses say of the map, as a quadratic in its transform.

With slices P, CTFs h, contrasts a and noise σ², these are the numerator and denominator of
Scheres (2012, doi:10.1016/j.jsb.2012.09.006), without the prior:

    target = Σ Pᵀ a h y / σ²,  precision = Σ Pᵀ a² h² / σ²
"""

from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array, single
from oe_framework.projection import kernels
from oe_framework.projection.circular_mask import power_within
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Images
from oe_framework.projection.kernels import OVERSAMPLING
from oe_framework.projection.likelihood import contrast_variance, likely_contrast
from oe_framework.refinement.expectation import Draws
from oe_framework.refinement.forward import ForwardModel
from oe_framework.runtime.parallel import side_by_side

_UNSEEN = 1e-7  # Of the largest precision. Below this, no slice has passed near a frequency.
# Of its shell's mean precision. Below this, as beside a missing cone, a value is mostly what has
# leaked in from its neighbours, and a fit to it diverges.
_SAMPLED = 0.05
_DAMPING = 0.03  # Of the typical precision.
_NOISE_IMAGES = 300  # Of each call. They give each ring to a few percent.


def well_sampled(grid: Grid, precision: Array) -> Array:
    """Say which frequencies of a density's `rfftn` the slices have passed close enough to."""
    shells = np.rint(grid.radii_3d).astype(int)
    means = np.bincount(shells.ravel(), precision.ravel()) / np.bincount(shells.ravel()).clip(1)
    return precision > _SAMPLED * means[shells]


@attrs.frozen(eq=False)
class Backprojection:
    """A map with transform V has the log-likelihood Σ Re(target V*) − precision |V|²/2.

    Both are on the grid of a density's `rfftn`. In whitened form, which keeps only the frequencies
    that were seen, that is −|data − whitened(V)|²/2.
    """

    grid: Grid
    target: Array
    precision: Array

    def __add__(self, other: "Backprojection") -> "Backprojection":
        return Backprojection(
            self.grid, self.target + other.target, self.precision + other.precision
        )

    def __mul__(self, weight: float) -> "Backprojection":
        return Backprojection(self.grid, self.target * weight, self.precision * weight)

    @cached_property
    def seen(self) -> Array:
        """The flat indices of those frequencies."""
        inside = self.grid.radii_3d < self.grid.limit
        return np.flatnonzero(inside & (self.precision > _UNSEEN * self.precision.max()))

    @cached_property
    def radii(self) -> Array:
        """|k| of each whitened value."""
        return np.repeat(self.grid.radii_3d.ravel()[self.seen], 2)

    @cached_property
    def data(self) -> Array:
        return self.whitened(self.target / self.precision.clip(1e-30, None, dtype=float))

    def damped(self, precision: Array) -> Array:
        """Return a precision that can be divided by, and keeps a missing cone free of noise."""
        return precision + _DAMPING * np.median(precision.ravel()[self.seen])

    @cached_property
    def coverage(self) -> float:
        """The share of directions that the views sample well, in the band's upper half."""
        radii = self.grid.radii_3d
        return float(
            np.mean(self.precision[(radii > self.grid.limit / 2) & (radii < self.grid.limit)] > 0)
        )

    def density(self) -> Array:
        """Return the density that fits the images best by itself: no prior, and no homolog."""
        inside = self.grid.radii_3d < self.grid.limit
        return scipy.fft.irfftn(inside * self.target / self.damped(self.precision))

    def whitened(self, transform: Array) -> Array:
        """Return real numbers in which the noise has unit variance."""
        values = transform.ravel()[self.seen] * self._scale
        return values.astype(np.complex64, copy=False).view(np.float32)

    def of_density(self, density: Array) -> Array:
        return self.whitened(scipy.fft.rfftn(density))

    def adjoint(self, values: Array) -> Array:
        """Return the density that is `of_density`, transposed, of some whitened values."""
        transform = np.zeros(self.target.shape, np.complex64)
        transform.ravel()[self.seen] = values.view(np.complex64) * self._adjoint_scale
        return scipy.fft.irfftn(transform, overwrite_x=True)

    @cached_property
    def _scale(self) -> Array:
        # Off the plane x = 0, each stored value stands for its mirror image too.
        orientations = 1 + (self.seen % self.target.shape[2] > 0)
        return single(np.sqrt(orientations * self.precision.ravel()[self.seen] / self.grid.size**3))

    @cached_property
    def _adjoint_scale(self) -> Array:
        return self.precision.ravel()[self.seen] / self._scale


@attrs.frozen(eq=False)
class Inserted:
    """What some images with poses add up to.

    Attributes:
        pulls, weights: padded transforms of their weighted residuals, and of the weights.
        noise: their residuals' power at each whole |k|, added up.
    """

    pulls: Array
    weights: Array
    noise: Array
    noise_count: int
    contrast: float
    count: int

    def __add__(self, other: "Inserted") -> "Inserted":
        pairs = zip(
            attrs.astuple(self, recurse=False), attrs.astuple(other, recurse=False), strict=True
        )
        return Inserted(*(ours + theirs for ours, theirs in pairs))

    @classmethod
    def of(
        cls, model: ForwardModel, padded: Array, images: Images, draws: Draws, radius: float
    ) -> "Inserted":
        """The images are on the model's grid, and in the state of `padded`.

        Their noise is taken within `radius`.
        """
        grid, poses = model.grid, draws.poses
        contrast = single(likely_contrast(draws.match, draws.energy))[:, None]
        squared = contrast**2 + single(contrast_variance(draws.energy))[:, None]
        expected, seen = side_by_side(
            lambda: kernels.slices(padded, poses.rotations, grid.k) * images.ctf_squared,
            lambda: kernels.centred(np.ascontiguousarray(images.seen), poses.shifts, grid.k),
        )
        few = slice(_NOISE_IMAGES)

        def pulls() -> Array:
            values = (contrast * seen - squared * expected) * model.inverse_noise
            return grid.inserted(poses.rotations, values, OVERSAMPLING)

        def weights() -> Array:
            values = squared * images.ctf_squared * model.inverse_noise
            return grid.inserted(poses.rotations, values, 1)

        def noise() -> Array:
            left = Images(seen[few] - contrast[few] * expected[few], images.ctf_squared[few])
            return len(left) * power_within(grid, left.flipped(), radius)

        pulled, weighed, power = side_by_side(pulls, weights, noise)
        return cls(pulled, weighed, power, len(seen[few]), float(contrast.sum()), len(contrast))

    def backprojection(
        self, model: ForwardModel, difference: Array, group: Array
    ) -> Backprojection:
        """The images' mean contrast is taken to be 1, so that the map has it instead."""
        grid, mean = model.grid, self.contrast / self.count
        target, precision, known = side_by_side(
            lambda: scipy.fft.rfftn(grid.back_projection(self.pulls, group)),
            lambda: grid.precision(self.weights, group),
            lambda: model.transform(difference),
        )
        target += precision * known
        sampled = well_sampled(grid, precision)
        return Backprojection(grid, sampled * target / mean, sampled * precision / mean**2)
