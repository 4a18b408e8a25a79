"""The way back from a run's maps to the frame of the homolog's own file."""

import attrs

from oe_framework.data.homolog import Homolog
from oe_framework.data.volume import Volume, magnified
from oe_framework.maths.arrays import Array


@attrs.frozen(eq=False)
class Frame:
    """The homolog was turned by `rotation` about `centre_angstrom` in its file, then magnified.

    Each method also takes the (x, y, z) move that then put it on the particles' centre.
    """

    rotation: Array
    centre_angstrom: Array
    magnification: float

    @classmethod
    def of(cls, homolog: Homolog, magnification: float) -> "Frame":
        return cls(
            homolog.rotation, homolog.volume.middle() + homolog.centre_angstrom, magnification
        )

    def points(self, points_angstrom: Array, offset_angstrom: Array) -> Array:
        """Take (..., 3) points (x, y, z) there, from the middle of one of our maps."""
        turned = (points_angstrom - offset_angstrom) @ self.rotation / self.magnification
        return turned + self.centre_angstrom

    def volume(self, volume: Volume, offset_angstrom: Array) -> Volume:
        """Return one of our maps as it overlays the file."""
        turned = magnified(volume.rotated(self.rotation.T), 1 / self.magnification)
        middle = self.points(0 * offset_angstrom, offset_angstrom)
        return attrs.evolve(turned, middle_angstrom=middle)
