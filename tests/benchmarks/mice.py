"""Why `oe reproduce mickey` differs from the paper: the closed forms on other mice and regions.

    python tests/benchmarks/mice.py

C_l, the scale and the position are exact here, so nothing but the estimators is at work.
"""

import numpy as np
from scipy import ndimage

import oe_framework as oe
from oe_framework.experiments.mickey import ellipsoid

ESTIMATORS = oe.LeastSquares(), oe.Twicing(), oe.AnisotropicTwicing()
BOX, VOXEL_ANGSTROM = 40, 4.0


def mouse(depth_angstrom):
    """Return a head that reaches this far towards its nose, with the nose and without."""
    ears = ellipsoid((0, -29, 27), (9, 18, 18)), ellipsoid((3, 30, 25), (9, 17, 17))
    head = np.max([ellipsoid((0, 0, -8), (depth_angstrom, 33, 31)), *ears], axis=0)
    return np.maximum(head, ellipsoid((depth_angstrom + 3, 4, -6), (6, 5, 5))), head


def errors(expansion, depth_angstrom):
    """Return each estimator's error around the nose, and then in its core."""
    whole, bare = (expansion.expand(oe.Volume(m, VOXEL_ANGSTROM)) for m in mouse(depth_angstrom))

    def as_map(matrices):
        return expansion.synthesise(oe.Coefficients(tuple(matrices)), BOX, VOXEL_ANGSTROM).data

    truth, norm = as_map(whole), np.linalg.norm
    nose = truth - as_map(bare)
    around = ndimage.binary_dilation(np.abs(nose) > 0.4 * nose.max())
    core = np.abs(nose) > 0.5 * nose.max()
    factors = [u * s for u, s, _ in (np.linalg.svd(a, full_matrices=False) for a in whole)]
    misses = [as_map(map(each.estimate, factors, bare)) - truth for each in ESTIMATORS]
    return (
        [norm(miss[around]) / norm(nose[around]) for miss in misses],
        [norm(miss[core]) / norm(truth[core]) for miss in misses],
    )


if __name__ == "__main__":
    expansion = oe.SphericalBessel().expansion(oe.Band(12, 80), 70)
    print("depth, then least squares, twicing and anisotropic twicing: around the nose; its core")
    for depth in (28, 20, 14):
        around, core = (" ".join(f"{e:4.0%}" for e in row) for row in errors(expansion, depth))
        print(f"{depth} Å   {around};  {core}")
