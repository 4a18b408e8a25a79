"""Weighting the entries of a second moment, so that each has unit variance.

The measured S_m is close to Wishart, so χ² = Σ_m (n_m/2) ‖S_m^−½ (S_m − model_m) S_m^−½‖².
"""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.covariance.base import Covariance
from oe_framework.covariance.steerable import steerable
from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.maths.products import product

# Of the mean power. The model is not exact, so even noise-free images get bounded weights.
_LEAST_SCATTER = 1e-3
_NEGLIGIBLE = 1e-9  # Of the largest entry. Subnormal float32 numbers are slow.


@attrs.frozen(eq=False)
class Weights:
    """Turns (M, J, J) blocks into one vector of their distinct, whitened entries.

    Attributes:
        whitener: (M, J, J) the matrices (n_m/2)^¼ S_m^−½.
        projector: (M, J, nodes) the covariance's own.
        entries: (freedom,) the flat indices of the whitened entries in use.
        entry_weights: (freedom,) √2 off the diagonal, where one entry stands for two.
    """

    whitener: Array
    projector: Array
    entries: Array
    entry_weights: Array

    @classmethod
    def of(cls, covariance: Covariance) -> "Weights":
        whitener, sizes = _whitening(covariance)
        m, i, j = np.indices(whitener.shape)
        upper = (i <= j) & (j < sizes[m])
        entry_weights = single(np.where(i < j, np.sqrt(2), 1)[upper])
        return cls(whitener, covariance.projector, np.flatnonzero(upper), entry_weights)

    def without(self, doubt: Array) -> "Weights":
        """Drop the entries in which a term of unknown form would outweigh the noise.

        `doubt` is (M, J, J): positive blocks that give the term's span and its likely size.
        """
        whitened = self.whitener @ doubt @ self.whitener.mT
        whitener, sizes = np.zeros_like(self.whitener), np.zeros(self.whitener.shape[:2])
        for m, count in enumerate(self.whitener.any(axis=2).sum(axis=1)):
            sizes[m, :count], vectors = np.linalg.eigh(whitened[m, :count, :count])
            whitener[m, :count] = vectors.T @ self.whitener[m, :count]
        kept = (sizes[:, :, None] * sizes[:, None]).ravel()[self.entries] < 1
        return Weights(whitener, self.projector, self.entries[kept], self.entry_weights[kept])

    def for_share(self, share: float) -> "Weights":
        """Return the weights for this share of the images."""
        return attrs.evolve(self, whitener=self.whitener * share**0.25)

    @property
    def orders(self) -> int:
        return len(self.whitener)

    def whiten(self, blocks: Array) -> Array:
        """Whiten (M, J, J) blocks."""
        return self._vector(self.whitener @ blocks @ self.whitener.mT)

    def trusted_part(self, blocks: Array) -> Array:
        """Return (M, J, J) blocks without what lies in the entries that are not in use."""
        kept = np.zeros(self.whitener.shape)
        kept.ravel()[self.entries] = 1
        whitened = self.whitener @ blocks @ self.whitener.mT * np.maximum(kept, kept.mT)
        inverse = np.linalg.pinv(self.whitener)
        return inverse @ whitened @ inverse.mT

    def observe(self, blocks: Array) -> Array:
        """Project and whiten (M, nodes, nodes) blocks."""
        return self._vector(product(product(self._observer, blocks), self._observer_transposed))

    def observe_diagonal(self, values: Array) -> Array:
        """Do the same for blocks that all have these (nodes,) values on their diagonal."""
        return self._vector(product(self._observer * single(values), self._observer_transposed))

    def observe_adjoint(self, vector: Array) -> Array:
        """Apply the transpose of `observe`."""
        blocks = np.zeros(self.whitener.shape, np.float32)
        blocks.ravel()[self.entries] = vector * self.entry_weights
        return product(self._observer_transposed, product(blocks, self._observer))

    def _vector(self, blocks: Array) -> Array:
        return blocks.take(self.entries) * self.entry_weights

    @cached_property
    def _observer(self) -> Array:
        observer = np.sqrt(TAU) * self.whitener @ self.projector
        matters = np.abs(observer) > _NEGLIGIBLE * np.abs(observer).max()
        return single(np.where(matters, observer, 0))

    @cached_property
    def _observer_transposed(self) -> Array:
        return np.ascontiguousarray(self._observer.mT)


def _whitening(covariance: Covariance) -> tuple[Array, Array]:
    """Return the (M, J, J) whitener, and how many rows of each of its blocks are in use."""
    second, sizes = covariance.second_moment, covariance.used.sum(axis=1)
    unit = covariance.noise_blocks(np.ones(covariance.band.size))
    floor = _LEAST_SCATTER * np.einsum("mii->", second) / np.einsum("mii->", unit) * unit
    noise = covariance.noise_blocks(covariance.noise_spectrum)
    whitener = np.zeros_like(second)
    for m, size in enumerate(sizes):
        # With few images, the sample's smallest eigenvalues are too small.
        doubt = min(1.0, size / covariance.samples[m])
        scatter = (1 - doubt) * second[m] + doubt * noise[m] + floor[m]
        keep = np.eye(size)
        if m == 0:  # An image's mean level is not trusted: every normalisation changes it.
            level = steerable(covariance.band).at(np.zeros(1))[0, :size]
            keep = np.linalg.svd(level.T)[2][1:]
        values, vectors = np.linalg.eigh(keep @ scatter[:size, :size] @ keep.T)
        whitener[m, : len(keep), :size] = (vectors / np.sqrt(values)).T @ keep
    sizes[0] -= 1
    return whitener * (covariance.samples[:, None, None] / 2) ** 0.25, sizes
