"""How the microscope, the picker and any filter have shaped the images.

A *ring* is a whole number of cycles across the box. Lengths are in widths of the box.
"""

import attrs
import numpy as np

from oe_framework.maths.arrays import Array, single


@attrs.frozen(kw_only=True, eq=False)
class Imaging:
    """What all optics groups share.

    Attributes:
        envelope: (rings,) the scale and smooth fall-off of the signal. The run's maps have it.
        ring_gains: a further factor from 0 to 1 for each of the rings that a high-pass filter has
            touched, and then a 1 for all the others. The run's maps do not have it.
        noise: (rings,) the noise's power under the molecule.
        centring_error: the deviation of the picks from a point of the molecule, along each axis.
        offset: (x, y, z) of the homolog's centre from that point.
        log_views: the log of the density of viewing directions, or None if it is even.
    """

    envelope: Array
    ring_gains: Array = attrs.Factory(lambda: np.ones(1))
    noise: Array
    magnification: float = 1.0
    centring_error: float
    offset: Array = attrs.Factory(lambda: np.zeros(3))
    log_views: Array | None = None


@attrs.frozen(eq=False)
class OpticsGroup:
    """How one optics group's images depart from what all share.

    Attributes:
        gain: (rings,) a factor on its signal. It is negative if the group's contrast is inverted.
        noise: (rings,) a factor on its noise's power.
    """

    gain: Array = attrs.Factory(lambda: np.ones(1))
    noise: Array = attrs.Factory(lambda: np.ones(1))

    @property
    def is_inverted(self) -> bool:
        return bool(self.gain.sum() < 0)


def at_radii(by_ring: Array, radii: Array) -> Array:
    """Interpolate between rings. The last value holds beyond them."""
    return single(np.interp(radii, np.arange(len(by_ring)), by_ring))
