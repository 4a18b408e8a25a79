"""Figure 3: a molecule of ellipsoids, with a nose that its homolog lacks, from clean images."""

import numpy as np
from scipy import optimize

from oe_framework.basis import SphericalBessel
from oe_framework.data.volume import Volume
from oe_framework.experiments.figures import Exhibit
from oe_framework.experiments.maps import Pair
from oe_framework.maths.arrays import Array, centred_axis
from oe_framework.maths.band import Band
from oe_framework.simulation import Microscope

_BOX, _VOXEL, _RESOLUTION = 40, 4.0, 14.4
PERTURBATION = 0.08


def ellipsoid(centre: tuple[float, ...], radii: tuple[float, ...]) -> Array:
    """1 inside and 0 outside, with an edge one voxel wide. The arguments are (x, y, z), in Å."""
    grid = np.ix_(*[centred_axis(_BOX) * _VOXEL] * 3)[::-1]
    distance = np.sqrt(sum(((g - c) / r) ** 2 for g, c, r in zip(grid, centre, radii, strict=True)))
    return np.clip(0.5 + (1 - distance) * min(radii) / _VOXEL, 0, 1)


def mouse(nose_angstrom: float) -> tuple[Volume, Volume]:
    """Return the head with a nose of this radius, and without it."""
    ears = ellipsoid((0, -29, 27), (9, 18, 18)), ellipsoid((3, 30, 25), (9, 17, 17))
    head = np.max([ellipsoid((0, 0, -8), (28, 33, 31)), *ears], axis=0)
    nose = ellipsoid(
        (26 + nose_angstrom, 4, -12), (1.2 * nose_angstrom, nose_angstrom, nose_angstrom)
    )
    return Volume(np.maximum(head, nose), _VOXEL), Volume(head, _VOXEL)


def run(count: int = 10_000) -> Exhibit:
    expansion = SphericalBessel().expansion(Band(_RESOLUTION / 1.2, _BOX * _VOXEL / 2), 70.0)

    def excess(nose_angstrom: float) -> float:
        whole, bare = map(expansion.expand, mouse(nose_angstrom))
        shares = [
            np.linalg.norm(whole[l] - bare[l]) / np.linalg.norm(whole[l]) for l in range(1, 11)
        ]
        return float(np.mean(shares)) - PERTURBATION

    nose = optimize.brentq(excess, 2.0, 14.0, xtol=0.02)  # The paper states only the perturbation.
    pair = Pair(*mouse(nose), "C1", _RESOLUTION)
    particles = (
        Microscope(snr=np.inf, defocus_angstrom=None).simulate(pair.truth, count).particles()
    )
    return pair.outcome(
        f"mickey: {count:,} clean images; the nose perturbs degrees 1 to 10 by "
        f"{excess(nose) + PERTURBATION:.1%}",
        particles,
        (0.59, 0.31, 0.19),
        "y",
        "The paper does not give its ellipsoids, so this mouse is our own. We also fit the "
        "homolog's scale and position, which the paper knew.",
    )
