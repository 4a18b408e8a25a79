"""A map beside its homolog, in the one form that is searched, whichever likelihood gave it."""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.analysis.contrast import contrast_error
from oe_framework.analysis.masses import MassScale
from oe_framework.data.volume import Volume, interior_level
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Symmetry
from oe_framework.maths.voxels import distance_angstrom, positions_angstrom
from oe_framework.model.mask import SURFACE

WIDTHS = 2 ** (np.arange(4) / 2)  # Of the windows, over the blur: from a helix to a Fab.


@attrs.frozen(kw_only=True)
class Fidelity:
    """How truly a kind of map shows a difference, in units of the interior's density.

    Attributes:
        least_error, least_solvent_error: what it gets wrong in a window of 4 Å, on the
            molecule and off it, even with a perfect model and no noise.
        tails: how much larger its largest errors are than a Gaussian's would be.
        most_misfit: the most `Scan.misfit` that a true model leaves.
        shown: the share of a small lump's height that it shows, at the least.
    """

    least_error: float
    least_solvent_error: float
    tails: float
    most_misfit: float
    shown: float


#: Poses give a plain reconstruction. The moments' map has a prior, which empties it where nothing
#: differs, so its error cannot be read off it. tests/benchmarks/detection.py checks both.
#: On real particles, true models and maps leave a misfit of 0.11 to 0.15.
POSED = Fidelity(
    least_error=0.02, least_solvent_error=0.006, tails=1.35, most_misfit=0.19, shown=0.7
)
FROM_MOMENTS = Fidelity(
    least_error=0.05, least_solvent_error=0.05, tails=1.0, most_misfit=np.inf, shown=0.45
)


@attrs.frozen(kw_only=True, eq=False)
class Comparison:
    """A map beside its homolog, blurred alike, with the homolog's interior at 1.

    Attributes:
        noise: half of what the two half sets' maps differ by.
        searched: true where a difference is looked for.
        scale, level: a value times `level` is in the `scale`'s kDa/Å³.
        contrast_error: what has been taken out of the difference.
    """

    homolog: Volume
    difference: Volume
    noise: Volume
    searched: Array
    symmetry: Symmetry
    fidelity: Fidelity
    scale: MassScale
    level: float
    contrast_error: Array | float = 0.0

    @classmethod
    def of(
        cls,
        maps: tuple[Volume, Volume, Volume, Volume],
        searched: Array,
        scale: MassScale,
        symmetry: Symmetry,
        fidelity: Fidelity,
    ) -> "Comparison":
        """`maps` are the homolog, the difference and each half set's, as the run has them."""
        densities = scale.densities(*maps)
        level, voxel = interior_level(densities[0]), maps[0].voxel_size_angstrom
        homolog, difference, one, two = (single(each.data / level) for each in densities)
        return cls(
            homolog=Volume(homolog, voxel),
            difference=Volume(difference, voxel),
            noise=Volume((one - two) / 2, voxel),
            searched=searched,
            symmetry=symmetry,
            fidelity=fidelity,
            scale=scale,
            level=level,
        )

    def with_contrast_fitted(self, deviation: float) -> "Comparison":
        """Take the model's contrast error out of the difference, so that it passes for no site."""
        error = contrast_error(self.homolog, self.difference, self.searched, self.cells, deviation)
        difference = attrs.evolve(self.difference, data=self.difference.data - error)
        return attrs.evolve(self, difference=difference, contrast_error=error)

    @property
    def mass_density(self) -> Volume:
        """The whole difference, in kDa/Å³. A site that is spread out has some of its mass in the
        contrast error, while that error weighs next to nothing beside a site's surroundings."""
        whole = (self.difference.data + self.contrast_error) * self.level
        return attrs.evolve(self.difference, data=whole)

    def with_added(self, one: Volume, two: Volume) -> "Comparison":
        """Add a map to each half set's difference. They are as the run has them."""
        first, second = (single(each.data / self.level) for each in self.scale.densities(one, two))
        voxel = self.homolog.voxel_size_angstrom
        return attrs.evolve(
            self,
            difference=Volume(self.difference.data + (first + second) / 2, voxel),
            noise=Volume(self.noise.data + (first - second) / 2, voxel),
        )

    @property
    def cells(self) -> float:
        """How many values of the blurred map are independent, in the searched asymmetric unit."""
        volume = self.searched.sum() * self.homolog.voxel_size_angstrom**3 / self.symmetry.order
        return float(volume / (4 * np.pi * self.scale.blur_angstrom**2) ** 1.5)

    @cached_property
    def points_angstrom(self) -> Array:
        """(searched, 3): their (x, y, z)."""
        return single(positions_angstrom(self.searched, self.homolog.voxel_size_angstrom))

    @cached_property
    def gaps_angstrom(self) -> Array:
        """Each voxel's distance from the homolog."""
        voxel, solid = self.homolog.voxel_size_angstrom, self.homolog.data > SURFACE
        return distance_angstrom(solid, voxel, len(solid) * voxel)

    @cached_property
    def folds(self) -> Array:
        """(widths, searched): how much louder errors are near an axis, where copies add up."""
        points, widest = self.points_angstrom, self.scale.blur_angstrom * WIDTHS[-1]
        total = np.zeros((len(WIDTHS), len(points)), np.float32)
        for turn in single(self.symmetry.rotations):
            gaps = points - points @ turn.T
            overlap = np.exp(np.einsum("ij,ij->i", gaps, gaps) / np.float32(-4 * widest**2))
            for row in total[::-1]:
                row += overlap
                overlap = np.square(overlap.clip(1e-15))
        return np.sqrt(total)
