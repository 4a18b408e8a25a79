"""The prior of `model/prior.py`, on the Cartesian grid."""

import attrs
import numpy as np

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.model.mask import SURFACE, WIDEST
from oe_framework.model.prior import CELL, LocalPrior, covered
from oe_framework.projection.grid import Grid

# In a round, a difference can grow to where the solid, blurred by this many resolutions, has
# fallen to this: about one and a half resolutions.
_GROWTH, _EDGE = 0.9, 0.04


@attrs.frozen(eq=False)
class CartesianPrior(LocalPrior):
    """`allowed` says where a difference may be, and `order` is that of the symmetry.

    Attributes:
        anchor: among close neighbours, the homolog. A difference must then grow out from it, or
            the poses would learn to line the neighbours up.
    """

    grid: Grid
    allowed: Array
    order: int
    anchor: Array | None = None

    @classmethod
    def build(
        cls, grid: Grid, group: Array, mask: Volume | None, homolog: Array, *, is_dense: bool
    ) -> "CartesianPrior":
        """Any part of the `homolog` may be missing, however far out it lies."""
        allowed = single((grid.distances < WIDEST) | (grid.smoothed(homolog) > _EDGE))
        if mask is not None:
            allowed *= covered(mask, grid.positions * grid.width_angstrom, group)
        return cls(grid, allowed, len(group), homolog if is_dense else None)

    @property
    def per_cell(self) -> float:
        return float((CELL * self.grid.size / self.grid.limit) ** 3 * self.order) ** 0.5

    def deviations(self, difference: Array, scale: float, floor: float = 0.0) -> Array:
        """The grid holds more than the band, and no image has a say in the rest."""
        within = self.grid.filtered(difference, self.grid.radii_3d < self.grid.limit)
        return super().deviations(within, scale, floor)

    def local_power(self, difference: Array) -> Array:
        return self.grid.smoothed(difference**2).clip(0)

    def allowed_beside(self, difference: Array | float) -> Array:
        if self.anchor is None:
            return self.allowed
        grown = np.maximum(self.anchor + difference, self.anchor)
        solid = single(self.grid.smoothed(grown) > SURFACE)  # Lined-up neighbours stay below it.
        return self.allowed * (self.grid.blurred(solid, _GROWTH) / _EDGE - 1).clip(0, 1)
