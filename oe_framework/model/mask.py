"""Where a molecule ends."""

from oe_framework.data.volume import Volume, interior_level
from oe_framework.maths.arrays import Array

#: Of the interior's density, in a map that is blurred past its atoms. It encloses them all.
SURFACE = 0.3
#: Of the box's width. Past this radius a grid's corners would wrap around in some views.
WIDEST = 0.47


def inside(smooth: Volume) -> Array:
    """Return true for the voxels within the surface of a map in any units."""
    return smooth.data > SURFACE * interior_level(smooth)
