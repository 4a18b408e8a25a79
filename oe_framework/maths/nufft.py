"""The non-uniform FFT and its adjoint. FINUFFT is imported on first use: the pass needs none."""

import numpy as np

from oe_framework.maths.arrays import Array

_LARGE_BOX = 32  # Past this, a wider kernel costs less than a grid that is four times as large.


def fourier_samples(data: Array, points: list[Array]) -> Array:
    """Return Σ data(r) exp(−i k·r), at float32 (z, y, x) frequencies in radians per voxel."""
    import finufft

    cube = np.ascontiguousarray(data, np.complex64)
    return finufft.nufft3d2(*points, cube, isign=-1, **_options(len(data)))


def sum_of_waves(strengths: Array, points: list[Array], box: int) -> Array:
    """Return the cube Σ strength(k) exp(i k·r), or the square if the points are (y, x)."""
    import finufft

    transform = finufft.nufft3d1 if len(points) == 3 else finufft.nufft2d1
    return transform(*points, strengths, (box,) * len(points), isign=1, **_options(box))


def _options(box: int) -> dict[str, float]:
    """Callers run whole transforms side by side, so each takes one thread."""
    return {"eps": 1e-4, "nthreads": 1, "upsampfac": 1.25 if box > _LARGE_BOX else 2.0}
