"""What the shapes of a difference's pieces suggest: a belt, or a part that has moved."""

from collections.abc import Sequence

import numpy as np
import scipy

from oe_framework.maths.arrays import Array

_SECTORS = 24
# Of the sectors, each with this much of their mean. Noise may open a gap or two in a belt, but a
# ring of binders has one after each.
_LEAST_AROUND, _THINNEST = 0.9, 0.2
_LEAST_BELT_RADIUS_ANGSTROM = 20.0  # Even one helix in detergent makes a ring this wide.
_MOST_THICKNESS = 0.35  # The deviation along a belt's axis, over its radius. A shell has 0.7.
MOST_BELT_HEIGHT = 0.85  # Of the homolog's interior. A ring of protein that is as thick has over 1.
_LIKE_MASSES = 1.5  # The largest ratio between the two sides of one move.
_SIDE_BY_SIDE_ANGSTROM = 15.0  # The gap between them holds what the two places share.


def is_belt(points_angstrom: Array, height: float) -> bool:
    """Whether (n, 3) points make a wide, flat ring that is fainter than protein."""
    return height < MOST_BELT_HEIGHT and is_ring(points_angstrom)


def is_ring(points_angstrom: Array) -> bool:
    centred = points_angstrom - points_angstrom.mean(axis=0)
    along, *across = (centred @ np.linalg.eigh(centred.T @ centred)[1]).T
    radii = np.hypot(*across)
    radius = float(np.median(radii))
    counts = np.histogram(np.arctan2(*across), _SECTORS, (-np.pi, np.pi))[0]
    return bool(
        radius > _LEAST_BELT_RADIUS_ANGSTROM
        and along.std() < _MOST_THICKNESS * radius
        and radii.min() > radius / 3  # A disc is no ring.
        and np.mean(counts > _THINNEST * counts.mean()) >= _LEAST_AROUND
    )


def moved_pairs(points_angstrom: Sequence[Array], masses_kda: Sequence[float]) -> dict[int, int]:
    """Pair pieces of opposite sign and like mass that lie side by side, the closest first.

    Each piece is given with all its copies, and with a signed mass. A pair is entered both ways.
    """
    gaps = []
    for extra in (index for index, mass in enumerate(masses_kda) if mass > 0):
        for missing, mass in enumerate(masses_kda):
            if 1 / _LIKE_MASSES < -mass / masses_kda[extra] < _LIKE_MASSES:
                tree = scipy.spatial.KDTree(points_angstrom[extra])
                gaps.append((tree.query(points_angstrom[missing])[0].min(), extra, missing))
    pairs: dict[int, int] = {}
    for gap, extra, missing in sorted(gaps):
        if gap < _SIDE_BY_SIDE_ANGSTROM and not {extra, missing} & pairs.keys():
            pairs |= {extra: missing, missing: extra}
    return pairs
