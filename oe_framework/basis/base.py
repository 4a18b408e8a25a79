"""The abstract basis, and what it becomes once the band, radius and symmetry are known."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property

import attrs
import numpy as np

from oe_framework.data.homolog import Homolog
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume, magnified
from oe_framework.maths.arrays import TAU, Array
from oe_framework.maths.band import Band
from oe_framework.maths.harmonics import Harmonics
from oe_framework.maths.symmetry import Symmetry, as_symmetry
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.registry import Part


class Basis(Part, ABC):
    """A family of radial functions. With the spherical harmonics, they span volumes."""

    __slots__ = ()
    kind = "basis"

    @abstractmethod
    def radial_functions(self, degree: int, band: Band, radius_angstrom: float) -> Array:
        """Return (S_l, band.size): one degree's functions, at `band.nodes`.

        They must be orthonormal under ∫ k² dk over the band. The expansion ends before the
        first degree that has none.
        """

    def expansion(
        self, band: Band, radius_angstrom: float, symmetry: Symmetry | str = "C1"
    ) -> "Expansion":
        """Build the transforms for molecules of this radius and symmetry."""
        # A ball's transform has next to nothing in higher degrees.
        harmonics = Harmonics(as_symmetry(symmetry), int(TAU * band.limit * radius_angstrom) + 1)
        degrees = range(harmonics.max_degree + 1)
        functions = (self.radial_functions(l, band, radius_angstrom) for l in degrees)
        radial = tuple(itertools.takewhile(len, functions))
        if not radial:
            raise InputError(
                f"a molecule {2 * radius_angstrom:.0f} Å across has no detail at "
                f"{band.resolution_angstrom:g} Å. Give a finer --resolution or a larger --diameter"
            )
        return Expansion(band, radius_angstrom, harmonics, radial)


@attrs.frozen(eq=False)
class Expansion:
    """Transforms between volumes and coefficients: the paper's equations 4 and 5."""

    band: Band
    radius_angstrom: float
    harmonics: Harmonics
    radial: tuple[Array, ...] = attrs.field(repr=False)
    #: In a run, the known map that it was built around.
    homolog: Homolog | None = attrs.field(default=None, kw_only=True, repr=False)

    @property
    def max_degree(self) -> int:
        """The paper's L."""
        return len(self.radial) - 1

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Each degree's (S_l, D_l). Without symmetry D_l is 2l + 1; with it, D_l may be 0."""
        ranks = self.harmonics.ranks
        return [(len(functions), int(ranks[l])) for l, functions in enumerate(self.radial)]

    @cached_property
    def projectors(self) -> tuple[Array, ...]:
        """For each degree, the (S_l, nodes) matrix that takes A_lm(k) to its coefficients."""
        return tuple(f * self.band.weights * self.band.nodes**2 for f in self.radial)

    def spectrum_of(self, homolog: Homolog) -> Spectrum:
        """Transform a known map: centred, on the axes, and at its magnification."""
        volume = magnified(homolog.on_grid(self.band), homolog.magnification)
        return Spectrum.from_volume(volume, self.band, self.harmonics)

    def expand(self, volume: Volume) -> "Coefficients":
        """Project a map onto the basis."""
        return self.project(Spectrum.from_volume(volume, self.band, self.harmonics))

    def synthesise(self, coefficients: "Coefficients", box: int, voxel_angstrom: float) -> Volume:
        """Return the map on a cubic grid."""
        return self.spectrum(coefficients).to_volume(box, voxel_angstrom)

    def adjoint(self, volume: Volume) -> "Coefficients":
        """Apply the transpose of `synthesise`, taken as a matrix that gives voxel values."""
        return self.expand(volume) * volume.voxel_size_angstrom**-3

    def project(self, spectrum: Spectrum) -> "Coefficients":
        """Project A_lm(k) onto the radial functions."""
        return self._apply(self.projectors, spectrum.values)

    def spectrum(self, coefficients: "Coefficients") -> Spectrum:
        """Evaluate A_lm(k) at the band's nodes."""
        values = np.zeros((*self.harmonics.filled.shape, self.band.size))
        for l, (functions, matrix) in enumerate(zip(self.radial, coefficients, strict=True)):
            values[l, : matrix.shape[1]] = matrix.T @ functions
        return Spectrum(values, self.band, self.harmonics)

    def spectrum_adjoint(self, values: Array) -> "Coefficients":
        """Turn a gradient with respect to `Spectrum.values` into one for the coefficients."""
        return self._apply(self.radial, values)

    def _apply(self, operators: tuple[Array, ...], values: Array) -> "Coefficients":
        ranks = self.harmonics.ranks
        return Coefficients(matrix @ values[l, : ranks[l]].T for l, matrix in enumerate(operators))


def _matrices(matrices: Iterable[Array]) -> tuple[Array, ...]:
    return tuple(matrices)


@attrs.frozen(eq=False)
class Coefficients:
    """The matrices A_l, each (S_l, D_l), by degree. They add, scale and index like a vector."""

    matrices: tuple[Array, ...] = attrs.field(converter=_matrices, repr=False)

    def __len__(self) -> int:
        return len(self.matrices)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.matrices)

    def __getitem__(self, degree: int) -> Array:
        return self.matrices[degree]

    def __add__(self, other: "Coefficients") -> "Coefficients":
        return Coefficients(a + b for a, b in zip(self, other, strict=True))

    def __sub__(self, other: "Coefficients") -> "Coefficients":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Coefficients":
        return Coefficients(matrix * factor for matrix in self)

    def dot(self, other: "Coefficients") -> float:
        """Return the inner product, which equals ∫ f g over the two maps."""
        return float(sum(np.vdot(a, b) for a, b in zip(self, other, strict=True)))

    def norm(self) -> float:
        return self.dot(self) ** 0.5
