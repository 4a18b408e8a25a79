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
from oe_framework.model.component import Component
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
class Residuals:
    """Images with poses, beside the slices of a map.

    Attributes:
        observed, expected, ctf_squared: (n, points) h y once it is centred, h² slice, and h².
        contrast, contrast_squared: (n, 1) the posterior means of a and a².
    """

    model: ForwardModel
    rotations: Array
    observed: Array
    expected: Array
    ctf_squared: Array
    contrast: Array
    contrast_squared: Array

    @classmethod
    def of(cls, model: ForwardModel, padded: Array, images: Images, draws: Draws) -> "Residuals":
        images, poses, k = images.within(model.grid), draws.poses, model.grid.k
        contrast = single(likely_contrast(draws.match, draws.energy))[:, None]
        squared = contrast**2 + single(contrast_variance(draws.energy))[:, None]
        expected, observed = side_by_side(
            lambda: kernels.slices(padded, poses.rotations, k) * images.ctf_squared,
            lambda: kernels.centred(np.ascontiguousarray(images.seen), poses.shifts, k),
        )
        return cls(
            model, poses.rotations, observed, expected, images.ctf_squared, contrast, squared
        )

    def gradients(self) -> Array:
        """Return (n, points): the log-likelihood's, by each value of the slice."""
        left = self.contrast * self.observed - self.contrast_squared * self.expected
        return left * self.model.inverse_noise

    def weights(self) -> Array:
        return self.contrast_squared * self.ctf_squared * self.model.inverse_noise

    def noise(self, rows: Array | slice, radius: float) -> Array:
        """Return the power that some of the images leave within a radius, at each whole |k|."""
        left = self.observed[rows] - self.contrast[rows] * self.expected[rows]
        return power_within(self.model.grid, Images(left, self.ctf_squared[rows]).flipped(), radius)

    def of_component(self, component: Component, present: Array) -> Backprojection:
        """Add up the copies that are (n, copies) `present`, each turned onto the first."""
        grid, gradients, weights = self.model.grid, self.gradients(), self.weights()
        summed = weighed = None
        for rotation, rows in zip(single(component.copies.rotations), present.T, strict=True):
            rotations = self.rotations[rows] @ rotation
            summed = grid.inserted(rotations, gradients[rows], OVERSAMPLING, summed)
            weighed = grid.inserted(rotations, weights[rows], 1, weighed)
        assert summed is not None and weighed is not None
        known = scipy.fft.rfftn(component.density.data) * self.model.gain
        symmetry = component.copies.group[component.copies.stabiliser]
        return _backprojection(grid, summed, weighed, known, symmetry)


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
    def of(cls, residuals: Residuals, radius: float) -> "Inserted":
        """The noise is taken within `radius`."""
        grid, rotations, count = residuals.model.grid, residuals.rotations, len(residuals.rotations)
        few = min(count, _NOISE_IMAGES)
        pulls, weights, noise = side_by_side(
            lambda: grid.inserted(rotations, residuals.gradients(), OVERSAMPLING),
            lambda: grid.inserted(rotations, residuals.weights(), 1),
            lambda: few * residuals.noise(slice(few), radius),
        )
        return cls(pulls, weights, noise, few, float(residuals.contrast.sum()), count)

    def backprojection(
        self, model: ForwardModel, difference: Array, group: Array
    ) -> Backprojection:
        """The images' mean contrast is taken to be 1, so that the map has it instead."""
        mean, known = self.contrast / self.count, model.transform(difference)
        sums = _backprojection(model.grid, self.pulls, self.weights, known, group)
        return Backprojection(model.grid, sums.target / mean, sums.precision / mean**2)


def _backprojection(
    grid: Grid, gradients: Array, weights: Array, known: Array, group: Array
) -> Backprojection:
    """The inserted `gradients` are those at a map whose transform is `known`."""
    target, precision = side_by_side(
        lambda: scipy.fft.rfftn(grid.back_projection(gradients, group)),
        lambda: grid.precision(weights, group),
    )
    sampled = well_sampled(grid, precision)
    return Backprojection(grid, sampled * (target + precision * known), sampled * precision)
