"""What the particles are taken to be: the homolog, and components that come and go."""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array


@attrs.frozen(eq=False)
class Component:
    """A density that a particle has or lacks as one. It is negative for a part that is missing.

    Attributes:
        density: one copy at full strength, on the homolog's grid.
        copies: (n, 3, 3) the rotations that give each copy. A density that has the symmetry
            itself, so that its copies go together, has only the identity.
        occupancy: the share of the copies that are there.
    """

    density: Volume
    copies: Array = attrs.Factory(lambda: np.eye(3)[None])
    occupancy: float = 1.0

    def every_copy(self) -> Array:
        """Return (n, z, y, x): the density of each."""
        return np.array([self.density.rotated(turn).data for turn in self.copies])


@attrs.frozen(eq=False)
class Structure:
    """A homolog as the images show it, and how the particles differ from it."""

    homolog: Volume
    components: tuple[Component, ...] = ()

    @classmethod
    def of(cls, homolog: Volume, difference: Volume, occupancy: float = 1.0) -> "Structure":
        """Return one whose particles have the whole of a difference, or none of it."""
        return cls(homolog, (Component(difference, occupancy=occupancy),))

    @cached_property
    def difference(self) -> Volume:
        """Every copy of every component, at full strength."""
        parts = (component.every_copy().sum(axis=0) for component in self.components)
        return attrs.evolve(self.homolog, data=sum(parts, np.zeros_like(self.homolog.data)))

    @property
    def whole(self) -> Volume:
        """The homolog with that difference."""
        return attrs.evolve(self.homolog, data=self.homolog.data + self.difference.data)
