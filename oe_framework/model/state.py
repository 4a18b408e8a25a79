"""The model that a run fits and saves. Sorting, comparing and re-centring read it.

An image is a slice of it, at the particle's own pose and contrast, and with its own pattern z:

    y = CTF · contrast · gain · slice(body + rest + Σ z · component's copy + background) + noise
"""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.maths.band import Band
from oe_framework.maths.rows import Rows
from oe_framework.maths.symmetry import Symmetry
from oe_framework.model.background import Background
from oe_framework.model.body import Body
from oe_framework.model.component import Composition
from oe_framework.model.imaging import Imaging, OpticsGroup


@attrs.frozen(kw_only=True)
class OutlierLimits:
    """A pick outside these holds something else: another molecule, junk, or nothing.

    Attributes:
        least_log_power, most_log_power: the range of its image's power.
        least_gain: the log-likelihood that it must gain by the map's detail.
    """

    least_log_power: float
    most_log_power: float
    least_contrast: float
    least_gain: float


@attrs.frozen(eq=False)
class PosedSample(Rows):
    """The particles that the model was fitted to, as the last round left them.

    Attributes:
        rows: (n,) each one's place in the state's `ids`.
        rotations, shifts: (n, 3, 3) and (n, 2), the pose. Shifts are in widths of the box.
        is_inlier: (n,) whether it holds the molecule.
    """

    rows: Array
    rotations: Array
    shifts: Array
    is_inlier: Array


@attrs.frozen(kw_only=True, eq=False)
class ModelState:
    """Densities are on the band's small grid, around the homolog's centre and in its units.

    Attributes:
        orientations: (n, 3, 3) the homolog's own symmetries, if it has more than are imposed.
        difference: the mean over the particles: the rest, and each copy at its occupancy.
        composition: the same difference as components, or None if no site was found.
        site_entries: for each site that comes and goes, by its index, its copies' pattern entries.
        offset_angstrom: where the homolog's centre lies in the run's maps.
        radius: that of the molecule with its difference, in widths of the box.
        is_normalised, is_dark: how the images are read.
        optics_groups: by their numbers. One that is not listed does not depart from `imaging`.
        doubtful_contrast: a pick with less may be in a wrong view, and is searched twice.
        ids, half_sets: of all the run's particles.
        sums, weights: (2, …) each half set's back-projection, on the grid of a density's `rfftn`.
    """

    band: Band
    symmetry: Symmetry
    orientations: Array | None
    body: Body
    difference: Array
    composition: Composition | None = None
    site_entries: Mapping[int, Array] = attrs.Factory(dict)
    offset_angstrom: Array
    radius: float
    background: Background
    imaging: Imaging
    is_normalised: bool
    is_dark: bool
    optics_groups: Mapping[int, OpticsGroup]
    outliers: OutlierLimits
    doubtful_contrast: float
    ids: Array
    half_sets: Array
    sample: PosedSample
    sums: Array
    weights: Array

    def rows_of(self, ids: Sequence[int] | Array) -> Array:
        """Return the place of each of these particles among the run's, or −1 for a new one."""
        order = np.argsort(self.ids)
        rows = order[np.searchsorted(self.ids, ids, sorter=order).clip(max=len(order) - 1)]
        return np.where(self.ids[rows] == ids, rows, -1)
