"""An image as four parts, each even or odd under the mirrors in x and in y.

Whatever treats an image and its mirror images alike acts on each part alone, at a quarter of the
cost: a round mask, or a search of all rotations.
"""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.maths.arrays import Array, single
from oe_framework.projection import kernels

#: For each part, whether it is odd in (x, y).
ODD = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)
#: Each of these half turns mirrors a projection: in nothing, in x, in y, and in both.
HALF_TURNS = single([np.diag([x, y, x * y]) for x, y in np.where(ODD, -1, 1)])


@attrs.frozen(eq=False)
class Quadrant:
    """The frequencies with kx ≥ 0 and ky ≥ 0, which are enough for each part.

    Attributes:
        k: (2, points) the images' frequencies, on half a disc.
        cells: (2, cells) the quadrant's. They may include some that the images lack.
    """

    k: Array
    cells: Array

    @classmethod
    def of(cls, k: Array) -> "Quadrant":
        return cls(k, k[:, k[1] >= 0].astype(int))

    @classmethod
    def square(cls, k: Array) -> "Quadrant":
        """Its cells are a (ky, kx) square."""
        side = int(k.max()) + 1
        return cls(k, np.indices((side, side))[::-1].reshape(2, -1))

    def parts(self, values: Array) -> Array:
        """Turn (n, points) transforms into (4, n, cells) real numbers, with the same products."""
        return kernels.folded(np.ascontiguousarray(values, np.complex64), *self._sources)

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """Return each cell's (2, cells) two points, and its (2, cells) factors for `folded`."""
        reach, (x, y) = int(self.k.max()), self.cells
        numbers = np.full((2 * reach + 1, reach + 1), -1)
        numbers[self.k[1].astype(int), self.k[0].astype(int)] = np.arange(self.k.shape[1])
        own = numbers[y, x]
        # On the axis of y, the mirror image is the point's own conjugate.
        mirrored, signs = np.where(x > 0, numbers[-y, x], own), np.where(x > 0, 1, -1)
        weights = np.where((x > 0) & (y > 0), 0.5**0.5, 0.5) * (own >= 0)
        return np.array([own, mirrored]).clip(0).astype(np.uint32), single([weights, signs])
