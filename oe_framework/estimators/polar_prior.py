"""The prior of `model/prior.py`, on the concentric spheres of `local-fit`."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Symmetry
from oe_framework.model.prior import BLUR, CELL, LocalPrior, covered
from oe_framework.runtime.errors import InputError

_LEAST_MASK = 0.1  # A mask that is nowhere above this has only its soft edge in reach.


@attrs.frozen(eq=False)
class PolarPrior(LocalPrior):
    """`level` is the density of the `homolog`'s interior."""

    least: ClassVar[float] = 0.003  # It keeps the problem well posed where nothing differs.

    grid: PolarGrid
    homolog: Array
    level: float
    symmetry: Symmetry
    mask: Volume | None
    _kernel: Array
    _allowed: Array

    @classmethod
    def build(
        cls, grid: PolarGrid, homolog_values: Array, symmetry: Symmetry, mask: Volume | None
    ) -> "PolarPrior":
        homolog, allowed = grid.smooth_density(homolog_values), np.ones(grid.shape, np.float32)
        if mask is not None:
            allowed = single(covered(mask, grid.positions_angstrom(), symmetry.rotations))
            if allowed.max() < _LEAST_MASK:
                raise InputError(
                    f"{mask.path or 'the mask'}: it covers nothing within "
                    f"{grid.radii_angstrom[-1]:.0f} Å of the homolog's centre. It must overlay "
                    "the homolog's file in a viewer"
                )
        kernel = grid.blur_kernel(BLUR * grid.band.resolution_angstrom)
        return cls(grid, homolog, grid.interior_level(homolog), symmetry, mask, kernel, allowed)

    @property
    def per_cell(self) -> Array:
        """A grid point stands for `volumes`, shared among the group's copies."""
        cell = (CELL * self.grid.band.resolution_angstrom) ** 3
        return self.level * np.sqrt(cell * self.symmetry.order / self.grid.volumes)

    def local_power(self, difference: Array) -> Array:
        return self.grid.blur((difference / self.level) ** 2, self._kernel)

    def allowed_beside(self, difference: Array | float) -> Array:
        return self._allowed

    def feasible(self, difference: Array) -> Array:
        """Clip a difference so that it removes no more density than the homolog has."""
        return np.maximum(difference, -np.maximum(self.homolog, 0))
