"""What the images show that is not the molecule: the neighbours' mean, and bound water."""

import attrs

from oe_framework.maths.arrays import Array


@attrs.frozen(kw_only=True, eq=False)
class Background:
    """Both parts are fitted with the molecule, and left out of its map.

    Attributes:
        is_dense: whether the neighbours are close. The CTF then spreads their mean over the
            molecule too, so that nothing round can be told from it.
        discs: how much the neighbours add, on average, within each of some circles.
        shell: the height of the water shell, over the protein's density.
    """

    is_dense: bool = False
    discs: Array | None = None
    shell: float = 0.0
