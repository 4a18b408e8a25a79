"""Densities that each particle has or lacks, copy by copy."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Cosets, Symmetry
from oe_framework.maths.voxels import positions_angstrom
from oe_framework.model.patterns import CopyLikelihoods, Patterns, binomial

_NEGLIGIBLE = 1e-3  # Of a density's highest value.
# Every pattern keeps this share, so that a particle with one that the sample lacked is still told.
LEAST_SHARE = 5e-3


@attrs.frozen(eq=False)
class Component:
    """A density that comes and goes as one. It is negative where a part of the homolog is missing.

    Attributes:
        density: one copy, where it is there. Pieces that always go together are one copy.
        copies: the rotations that take it to each copy.
        occupancy: the share of the copies that are there.
        stoichiometry: the shares of the particles with 0, 1, … copies.
    """

    density: Volume
    copies: Cosets
    occupancy: float = 1.0
    stoichiometry: Array = attrs.Factory(
        lambda self: binomial(len(self.copies), self.occupancy), takes_self=True
    )

    @cached_property
    def every_copy(self) -> Array:
        """(copies, z, y, x): the density of each."""
        data, voxel = self.density.data, self.density.voxel_size_angstrom
        if len(self.copies) == 1:
            return data[None]
        filled = scipy.ndimage.maximum_filter(np.abs(data) > _NEGLIGIBLE * np.abs(data).max(), 3)
        places, middle = positions_angstrom(filled, 1.0), len(data) // 2
        copies = np.zeros((len(self.copies), *data.shape), np.float32)
        for copy, rotation in zip(copies, self.copies.rotations, strict=True):
            reached = np.rint(places @ rotation.T).astype(int) + middle
            near = np.zeros(data.shape, bool)
            near[tuple(reached.clip(0, len(data) - 1).T[::-1])] = True
            near = scipy.ndimage.maximum_filter(near, 3)  # Splines are too slow for the whole box.
            copy[near] = self.density.sample(positions_angstrom(near, voxel) @ rotation, order=3)
        return copies


@attrs.frozen(eq=False)
class Composition:
    """How the particles differ from the homolog. A *pattern* has an entry for every copy of each
    component, in order, which is true where that copy is there.

    Attributes:
        rest: what differs in every particle besides, such as a belt, on the components' grid.
        noise_inflation: the variance of the copies' amplitudes in single images, over what the
            noise's spectrum explains. Neighbours raise it.
    """

    components: Sequence[Component]
    rest: Array
    noise_inflation: float = 1.0

    @classmethod
    def steady(cls, sites: Volume, rest: Array, symmetry: Symmetry) -> "Composition | None":
        """Make one component of sites that every particle has, so that a stray one is told."""
        return cls([Component(sites, Cosets.as_one(symmetry))], rest) if sites.data.any() else None

    @property
    def occupancies(self) -> Array:
        """(copies,): that of each entry of a pattern."""
        return np.concatenate([[each.occupancy] * len(each.copies) for each in self.components])

    @property
    def entries(self) -> list[Array]:
        """For each component, the indices of its copies in a pattern."""
        ends = np.cumsum([len(each.copies) for each in self.components])
        return np.split(np.arange(ends[-1]), ends[:-1])

    def drawn(self, likelihoods: CopyLikelihoods, rng: np.random.Generator) -> Array:
        """Return (n, copies): a pattern for each image, drawn from its posterior."""
        return self._posterior(likelihoods, rng).drawn(self._stoichiometries, rng)

    def likeliest(self, likelihoods: CopyLikelihoods, rng: np.random.Generator) -> Array:
        """Return (n, copies): each component's likeliest number of copies, and which they are."""
        patterns = self._posterior(likelihoods, rng)
        return np.hstack([patterns.likeliest(*each) for each in self._stoichiometries])

    @property
    def _stoichiometries(self) -> list[tuple[Array, Array]]:
        shares = (each.stoichiometry + LEAST_SHARE / len(each.copies) for each in self.components)
        return list(zip(self.entries, shares, strict=True))

    def _posterior(self, likelihoods: CopyLikelihoods, rng: np.random.Generator) -> Patterns:
        chances = self.occupancies.clip(LEAST_SHARE, 1 - LEAST_SHARE)
        return Patterns.of(likelihoods.tempered(self.noise_inflation), chances, rng)
