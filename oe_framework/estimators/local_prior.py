"""The belief behind `local-fit`: related molecules differ in a few compact places."""

import attrs
import numpy as np

from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Symmetry
from oe_framework.runtime.errors import InputError

# In units of the protein's density. The first lets a domain appear anywhere, and the least keeps
# the problem well posed where nothing differs.
_FIRST_SPREAD = 0.25
_LEAST_SPREAD = 0.003
_REOPENED_SPREAD = 0.1
_BLUR = 0.45  # In resolutions: a cell's variance is learnt from the cells that touch it.
_LEAST_MASK = 0.1  # A mask that is nowhere above this has only its soft edge in reach.


@attrs.frozen(eq=False)
class LocalPrior:
    """Each half-resolution cell of the difference is Gaussian, with a variance that we learn."""

    grid: PolarGrid
    level: float
    _symmetry: Symmetry
    _mask: Volume | None
    _kernel: Array
    _scale: Array
    _allowed: Array
    _lowest: Array

    @classmethod
    def build(
        cls, grid: PolarGrid, homolog_values: Array, symmetry: Symmetry, mask: Volume | None
    ) -> "LocalPrior":
        band = grid.band
        homolog = grid.smooth_density(homolog_values)
        level = grid.interior_level(homolog)
        allowed = np.ones(grid.shape, np.float32)
        if mask is not None:  # The fit is symmetric, so a mask on one copy stands for them all.
            points = grid.positions_angstrom()
            allowed = np.max([mask.sample(points @ turn.T) for turn in symmetry.rotations], axis=0)
            if allowed.max() < _LEAST_MASK:
                raise InputError(
                    f"{mask.path or 'the mask'}: it covers nothing within "
                    f"{grid.radii_angstrom[-1]:.0f} Å of the homolog's centre. It must overlay "
                    "the homolog's file in a viewer"
                )
        # A grid point stands for `volumes`, shared among the group's copies.
        scale = np.sqrt((band.resolution_angstrom / 2) ** 3 * symmetry.order / grid.volumes)
        kernel = grid.blur_kernel(_BLUR * band.resolution_angstrom)
        return cls(
            grid,
            level,
            symmetry,
            mask,
            kernel,
            single(scale),
            single(np.clip(allowed, 0, 1)),
            -np.maximum(homolog, 0),
        )

    def on(self, grid: PolarGrid, homolog_values: Array) -> "LocalPrior":
        """Return the same belief in another band."""
        return self.build(grid, homolog_values, self._symmetry, self._mask)

    def feasible(self, density: Array) -> Array:
        """Clip a difference so that it removes no more density than the homolog has."""
        return np.maximum(density, self._lowest)

    def first_spread(self) -> Array:
        """Return each grid value's deviation before anything is known: the same everywhere."""
        return self._spread(_FIRST_SPREAD**2)

    def spread(self, density: Array, strength: float) -> Array:
        """Return the deviations for a variance of `strength` times the smoothed density²."""
        return self._spread(strength * self._nearby(density))

    def reopened_spread(self, density: Array, strength: float) -> Array:
        """Do the same, but leave room anywhere for what a coarser band could not show."""
        return self._spread(strength * self._nearby(density) + _REOPENED_SPREAD**2)

    def _nearby(self, density: Array) -> Array:
        return self.grid.blur((density / self.level) ** 2, self._kernel)

    def _spread(self, variance: Array | float) -> Array:
        deviation = np.sqrt(np.clip(variance * self._allowed, _LEAST_SPREAD**2, 1))
        return single(deviation * self.level * self._scale)
