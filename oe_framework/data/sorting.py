"""Particles that have been given poses and classes."""

from enum import IntEnum

import attrs

from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import Array


class ParticleClass(IntEnum):
    """What a pick shows. The values are those of `rlnClassNumber`."""

    LIKE_HOMOLOG = 1
    DIFFERENT = 2
    NEITHER = 3


@attrs.frozen(kw_only=True)
class Share:
    """The share of the particles or copies that have something, and its 95% interval."""

    value: float
    low: float
    high: float


@attrs.frozen(kw_only=True, eq=False)
class Sorted:
    """Particles in the frame of a run's map, in RELION's conventions.

    Attributes:
        particles: with the origins that centre the map on each image.
        angles_degrees: (n, 3) rot, tilt and psi.
        classes: (n,) each one's `ParticleClass`.
        patterns: (n, copies) which copies differ, of any parts that were counted.
    """

    particles: Particles
    angles_degrees: Array
    classes: Array
    patterns: Array | None = None
