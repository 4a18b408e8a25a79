"""The shell of water that an atomic model lacks."""

from typing import ClassVar

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition
from oe_framework.autocorrelation.forward import Forward
from oe_framework.basis.polar_grid import PolarGrid
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array, single

# Of the interior's density. The layer peaks where the band-limited homolog has fallen to this,
# which is just outside its atoms. Of 0.12 and 0.25, this fits real β-galactosidase much better.
_SURFACE = 0.25


@attrs.frozen(eq=False)
class Shell(Condition):
    """A thin layer over the homolog's surface. The unknown is its height, over the interior's.

    It is no part of the molecule, so it is fitted and then left out of the map.
    """

    name: ClassVar[str] = "shell"
    is_delivered: ClassVar[bool] = False
    lowest: ClassVar[float] = 0.0
    highest: ClassVar[float] = 0.7  # Real sets give about 0.55. A thicker coat is not water.
    deviation: ClassVar[float] = 0.02  # An experimental map has its shell already.

    layer: Spectrum

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Shell":
        grid = PolarGrid.build(forward.band, homolog.harmonics, forward.radius_angstrom)
        density = grid.smooth_density(homolog.values)
        layer = surface_layer(density, grid.interior_level(density))
        return cls(homolog.with_values(single(grid.transform(layer))))

    def on_homolog(self, homolog: Spectrum, values: Array) -> Spectrum:
        return homolog.with_values(homolog.values + float(values[0]) * self.layer.values)

    def slopes(self, result: Spectrum, values: Array) -> list[Array]:
        return [self.layer.values]


def surface_layer(density: Array, level: float) -> Array:
    """Return a layer of height `level` over a smooth density whose interior is at that level."""
    depth = np.clip(density / (2 * _SURFACE * level), 0, 1)
    return level * np.sin(np.pi * depth) ** 2
