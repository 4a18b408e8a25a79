"""A rigid piece of the homolog."""

import attrs

from oe_framework.data.volume import Volume


@attrs.frozen(eq=False)
class Body:
    """The whole homolog is one body.

    Attributes:
        density: centred and on the symmetry's axes, with its interior at 1.
        radius_angstrom: how far it reaches from that centre.
    """

    density: Volume
    radius_angstrom: float
