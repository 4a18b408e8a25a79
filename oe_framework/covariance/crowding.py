"""How crowded the micrographs are."""

import attrs
import numpy as np

from oe_framework.maths.arrays import Array

_CLOSE_PACKED = 0.9  # The share of a plane that equal discs can cover.

#: With this many neighbours in a box, the signal no longer fades at the molecule's edge.
DENSE = 1.0


@attrs.frozen(kw_only=True)
class Crowding:
    """The particles around a pick.

    Attributes:
        count: how many reach into its box, on average.
        nearest_angstrom: no neighbour's centre is closer to the pick's than this.
        typical_angstrom: half of them are closer than this.
        reach_angstrom: the radius of one particle.
    """

    count: float
    nearest_angstrom: float
    typical_angstrom: float
    reach_angstrom: float

    @property
    def per_square_angstrom(self) -> float:
        """The density of the layer. Six neighbours at the typical distance would close-pack it."""
        coverage = _CLOSE_PACKED * min(self.count / 6, 1)
        return coverage / (np.pi * (self.typical_angstrom / 2) ** 2)

    def distances_angstrom(self, radius_angstrom: float, spacing_angstrom: float) -> Array:
        """Return evenly spaced distances at which a neighbour can reach into a circle."""
        farthest = max(radius_angstrom + self.reach_angstrom, self.nearest_angstrom)
        return np.arange(self.nearest_angstrom, farthest + spacing_angstrom, spacing_angstrom)
