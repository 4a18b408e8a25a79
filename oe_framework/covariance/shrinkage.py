"""Eigenvalue shrinkage under the spiked covariance model."""

import attrs
import numpy as np

from oe_framework.covariance.base import CovarianceEstimator
from oe_framework.maths.arrays import Array
from oe_framework.runtime.registry import register


def shrink(eigenvalues: Array, aspect: float) -> Array:
    """Return the signal's eigenvalues, given those of a sample with unit noise.

    With aspect γ = rows/samples, noise alone stays below (1 + √γ)². Past that edge, a signal s
    shows as (1 + s)(1 + γ/s). We invert this, and multiply by the squared cosine between the
    true and the sample eigenvector, which is best in the Frobenius norm.
    """
    spikes = eigenvalues > (1 + np.sqrt(aspect)) ** 2
    excess = eigenvalues[spikes] - 1 - aspect
    strength = (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2
    shrunk = np.zeros_like(eigenvalues)
    shrunk[spikes] = (strength**2 - aspect) / (strength + aspect)
    return shrunk


def whitened_modes(second_moment: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Solve S v = λ N v. Returns λ, the vectors V with Vᵀ N V = 1, and the patterns N V."""
    # Noise-free images have a singular noise term.
    floor = np.eye(len(noise)) * (1e-9 * np.trace(second_moment + noise) + 1e-300)
    root = np.linalg.cholesky(noise + floor)
    whitener = np.linalg.inv(root)
    eigenvalues, vectors = np.linalg.eigh(whitener @ (second_moment + floor) @ whitener.T)
    return eigenvalues, whitener.T @ vectors, root @ vectors


@register("shrinkage")
@attrs.frozen(kw_only=True)
class ShrinkageCovariance(CovarianceEstimator):
    """Whiten each block, drop what noise alone could give, and undo the bias of the rest."""

    def denoise(self, second_moment: Array, noise: Array, samples: int) -> Array:
        eigenvalues, _, patterns = whitened_modes(second_moment, noise)
        return (patterns * shrink(eigenvalues, len(noise) / samples)) @ patterns.T
