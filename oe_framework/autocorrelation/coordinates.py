"""The coordinates that the fit works in: whitened for the data, and packed for the map."""

import numpy as np
import scipy

from oe_framework.core.arrays import TAU, Array
from oe_framework.core.band import Band
from oe_framework.covariance.base import Covariance
from oe_framework.covariance.steerable import steerable


def whitening(covariance: Covariance) -> tuple[Array, Array]:
    """Return (M, J, J) matrices (n_m/2)^¼ S_m^−½, and how many rows of each are in use."""
    second, sizes = covariance.second_moment, covariance.used.sum(axis=1)
    unit = covariance.noise_blocks(np.ones(covariance.band.size))
    # The model is not exact, so even noise-free images do not get unbounded weights.
    level = np.einsum("mii->", second) / np.einsum("mii->", unit)
    noise = covariance.noise_blocks(covariance.noise_spectrum)
    whitener = np.zeros_like(second)
    for m, size in enumerate(sizes):
        # With few images, the sample's smallest eigenvalues are too small.
        doubt = min(1.0, size / covariance.samples[m])
        scatter = ((1 - doubt) * second[m] + doubt * noise[m] + 1e-3 * level * unit[m])[
            :size, :size
        ]
        keep = np.eye(size)
        if m == 0:  # An image's mean level is not trusted: every normalisation changes it.
            keep = scipy.linalg.null_space(steerable(covariance.band).at(np.zeros(1))[0, :size].T).T
        values, vectors = np.linalg.eigh(keep @ scatter @ keep.T)
        whitener[m, : len(keep), :size] = (vectors / np.sqrt(values)).T @ keep
    sizes[0] -= 1
    return whitener * (covariance.samples[:, None, None] / 2) ** 0.25, sizes


def radial_packing(band: Band, radius_angstrom: float) -> Array:
    """Return orthonormal rows that span √weights · A_lm(k) for every molecule of this radius."""
    phases = TAU * np.outer(np.linspace(0, radius_angstrom, 2 * band.size), band.nodes)
    waves = np.vstack([np.cos(phases), np.sin(phases)]) * np.sqrt(band.weights)
    _, values, vectors = np.linalg.svd(waves, full_matrices=False)
    return vectors[values > 1e-3 * values[0]]
