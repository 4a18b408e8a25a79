"""What a true model gets wrong everywhere alike, which is no difference.

A homolog's map has a sharpening of its own, which a smooth envelope does not undo. And an atomic
model is in a vacuum, while the images show how a molecule differs from the water that it displaces
(Fraser et al., 1978, doi:10.1107/S0021889878014296). So, with a gain for every band of frequencies,

    difference = Σ gain · band(homolog) + Σ gain · band(the volume that it fills) + what differs

The gains are fitted where nothing else differs, and only once the poses are final. Within the
rounds, so free a model would fit a round molecule to any images.
"""

import numpy as np
import scipy

from oe_framework.data.fsc import band_limit
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.model.mask import SURFACE
from oe_framework.runtime.parallel import threaded_map

_HOMOLOG_BANDS, _VOLUME_BANDS = 8, 3
_FILLED = 0.6  # Of the interior's density. From there on, a voxel holds no water.
#: The deviation of the homolog's gains, before the data. A map may have been sharpened at will.
MODEL_GAINS, MAP_GAINS = 0.1, 1.0
_WATER_GAINS = 0.3  # The same, for the volume that it fills.
_NEIGHBOURHOOD_ANGSTROM = 5.0
_UNCHANGED = 0.25  # A quantile: at least this much of the molecule is as in the homolog.
_OUTLYING = 2.5  # A neighbourhood with this many times its residual has half the weight.
_REWEIGHTINGS = 4


def contrast_error(
    homolog: Volume, difference: Volume, searched: Array, cells: float, deviation: float
) -> Array:
    """Return the part of a difference that the gains explain.

    Both maps have the homolog's interior at 1. The `searched` voxels hold this many independent
    `cells`. The gains' prior `deviation` keeps them from fitting a site where those are few.
    """
    solid = homolog.data > SURFACE
    filled = np.sin(np.pi / 2 * np.clip(homolog.data / _FILLED, 0, 1)) ** 2
    k = single(homolog.frequencies() / band_limit(homolog))
    terms = np.array([*_bands(homolog.data, k, _HOMOLOG_BANDS), *_bands(filled, k, _VOLUME_BANDS)])
    deviations = np.repeat([deviation, _WATER_GAINS], [_HOMOLOG_BANDS + 1, _VOLUME_BANDS + 1])
    design, values, error = terms[:, searched], difference.data[searched], 0 * difference.data
    for _ in range(_REWEIGHTINGS):
        squares = Volume((difference.data - error) ** 2, homolog.voxel_size_angstrom)
        local = squares.blurred(_NEIGHBOURHOOD_ANGSTROM).data.clip(0)
        typical = float(np.quantile(local[solid], _UNCHANGED)) + 1e-12
        weighted = design / (1 + (local[searched] / (_OUTLYING**2 * typical)) ** 2)
        prior = typical / deviations**2 * len(values) / cells
        normal = (weighted @ design.T).astype(float) + np.diag(prior)
        error = np.tensordot(single(np.linalg.solve(normal, weighted @ values)), terms, 1)
    return error


def _bands(density: Array, k: Array, count: int) -> list[Array]:
    """Split a density into overlapping bands that add up to it. `k` is 1 at the band limit."""
    transform = scipy.fft.rfftn(density) * (k < 1)

    def band(middle: int) -> Array:
        return scipy.fft.irfftn(transform * np.maximum(1 - np.abs(k * count - middle), 0))

    return list(threaded_map(band, range(count + 1)))
