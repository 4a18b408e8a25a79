"""What the particles are taken to be: the homolog, and components that come and go."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from oe_framework.data.volume import Volume, added
from oe_framework.maths.arrays import Array
from oe_framework.maths.voxels import positions_angstrom


@attrs.frozen(eq=False)
class Component:
    """A density that a particle has or lacks as one. It is negative for a part that is missing.

    Attributes:
        density: one copy at full strength, on the homolog's grid.
        copies: (n, 3, 3) the rotations that take it to each copy. The identity is first.
        occupancy: the share of the copies that are there.
    """

    density: Volume
    copies: Array
    occupancy: float = 1.0

    @cached_property
    def every_copy(self) -> Array:
        """(n, z, y, x): the density of each."""
        data, voxel = self.density.data, self.density.voxel_size_angstrom
        points = positions_angstrom(np.ones(data.shape, bool), voxel)
        where = attrs.evolve(self.density, data=np.abs(data) > 1e-3 * np.abs(data).max())
        copies = np.zeros((len(self.copies), data.size), np.float32)
        for copy, turn in zip(copies, self.copies, strict=True):
            near = np.flatnonzero(where.sample(points @ turn, order=0))  # Splines are slow.
            copy[near] = self.density.sample(points[near] @ turn, order=3)
        return copies.reshape(-1, *data.shape)


@attrs.frozen(eq=False)
class Structure:
    """A homolog as the images show it, and how the particles differ from it.

    Attributes:
        difference: every copy of every component at full strength, and whatever else differs.
    """

    homolog: Volume
    difference: Volume
    components: tuple[Component, ...] = ()

    @property
    def whole(self) -> Volume:
        return added(self.homolog, self.difference)

    def difference_with(self, amounts: Sequence[ArrayLike]) -> Volume:
        """Return the difference with this much of each copy, from 0 to 1, for each component."""
        data = self.difference.data.copy()
        for component, amount in zip(self.components, amounts, strict=False):
            if (lacking := np.resize(1.0 - np.asarray(amount), len(component.copies))).any():
                data -= np.tensordot(lacking, component.every_copy, 1)
        return attrs.evolve(self.difference, data=data)
