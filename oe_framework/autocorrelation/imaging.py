"""The imaging conditions."""

import attrs
import numpy as np

from oe_framework.core.arrays import Array
from oe_framework.core.symmetry import Symmetry


@attrs.frozen(kw_only=True, eq=False)
class Imaging:
    """The unknowns that lie between a map and the images' moment.

    Attributes:
        log_envelope: spline coefficients of log g(k).
        noise: the amounts of the terms in the noise spectrum.
        centring_variance: σ², in Å² along each axis.
        views: the amounts of the harmonics in the view density.
        offset_angstrom: how far the map has been moved along each of the group's free axes.
    """

    log_envelope: Array
    noise: Array
    centring_variance: float
    views: Array
    offset_angstrom: Array

    def shift_angstrom(self, symmetry: Symmetry) -> Array:
        """Return the offset as an (x, y, z) move."""
        return self.offset_angstrom @ symmetry.free_axes

    def vector(self) -> Array:
        return np.hstack(attrs.astuple(self))

    def stepped(self, step: Array) -> "Imaging":
        """Add a step in the order of `vector`."""
        ends = np.cumsum([np.size(part) for part in attrs.astuple(self)])
        envelope, noise, variance, views, offset = np.split(self.vector() + step, ends[:-1])
        return Imaging(
            log_envelope=envelope,
            noise=noise,
            centring_variance=max(0.0, float(variance[0])),
            views=views,
            offset_angstrom=offset,
        )
