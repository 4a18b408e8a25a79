"""The sums that one pass keeps. They add across batches and machines, and save and load."""

from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.covariance.steerable import steerable
from oe_framework.maths.arrays import Array, local_interpolation
from oe_framework.maths.band import Band
from oe_framework.runtime.archive import save_arrays, stored_arrays
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike

FORMAT_VERSION = 1
CTF_HARMONICS = 8
_CTF_NODES = 12  # Good to 0.01% at usual defocus, and fewer than the narrowest band has.
_CLEAR = 5  # Standard errors.
_SCALARS = {"box": int, "pixel_size_angstrom": float, "normalised": bool, "rejected": int}


@attrs.frozen(eq=False)
class Sums:
    """Sums over one set of images, in float64. M orders, J functions and K nodes.

    Attributes:
        count: the number of images.
        first: (J,) Σ a_0, where a_m are an image's CTF-weighted steerable coefficients.
        second: (M, J, J) Σ a_m a_mᵀ, averaged over the cosine and the sine.
        ctf_power: (K,) Σ h², averaged over angle.
        ctf_products: (CTF_HARMONICS, K, K) the coefficients of cos 2jψ in Σ h²(k1) h²(k2),
            where ψ is the angle between k1 and k2. Only astigmatism gives terms with j > 0.
        background: (K,) the summed power spectrum of the images' corners.
        background_gain: (K,) what unit noise would add up to there.
    """

    count: int
    first: Array
    second: Array
    ctf_power: Array
    ctf_products: Array
    background: Array
    background_gain: Array

    @classmethod
    def zeros(cls, band: Band) -> "Sums":
        (orders, rings), nodes = steerable(band).roots.shape, band.size
        shapes = rings, (orders, rings, rings), nodes, (CTF_HARMONICS, nodes, nodes), nodes, nodes
        return cls(0, *map(np.zeros, shapes))

    def __add__(self, other: "Sums") -> "Sums":
        pairs = zip(attrs.astuple(self), attrs.astuple(other), strict=True)
        return Sums(*(mine + theirs for mine, theirs in pairs))

    def narrowed(self, old: Band, new: Band) -> "Sums":
        """Express the sums in the functions of a narrower band."""
        narrow = steerable(new).at(new.nodes) * new.nodes * new.weights
        change = narrow @ steerable(old).at(new.nodes)[: len(narrow)].mT
        # At high defocus the CTF outruns the last nodes. One polynomial through all of them would
        # spread that error to the lowest frequencies, where h² is smallest.
        smooth = local_interpolation(old.nodes, new.nodes, _CTF_NODES)
        return Sums(
            self.count,
            change[0] @ self.first,
            change @ self.second[: len(change)] @ change.mT,
            smooth @ self.ctf_power,
            smooth @ self.ctf_products @ smooth.T,
            np.interp(new.nodes, old.nodes, self.background),
            np.interp(new.nodes, old.nodes, self.background_gain),
        )


@attrs.frozen(kw_only=True, eq=False)
class Moments:
    """All that the method needs of a set of particles, kept for two half sets.

    Attributes:
        box, pixel_size_angstrom: the particles' grid, which the map takes.
        normalised: whether each image was divided by the deviation of its background.
        rejected: how many images were left out as outliers.
        fingerprints: one uint64 for each image used, to notice parts that overlap.
    """

    band: Band
    box: int
    pixel_size_angstrom: float
    normalised: bool
    halves: tuple[Sums, Sums] = attrs.field(repr=False)
    rejected: int
    fingerprints: Array = attrs.field(repr=False)
    path: Path | None = None

    @property
    def count(self) -> int:
        """The number of images used."""
        return self.halves[0].count + self.halves[1].count

    @property
    def name(self) -> str:
        """What to call these moments in a message."""
        return str(self.path or "the particles")

    def __add__(self, other: "Moments") -> "Moments":
        """Merge the moments of two separate sets of particles."""
        names = f"{self.name} and {other.name}"
        one, two = self.band, other.band
        for what, mine, theirs, remedy in (
            ("resolution", one.resolution_angstrom, two.resolution_angstrom, "one --resolution"),
            ("box radius", one.box_radius_angstrom, two.box_radius_angstrom, "boxes of one width"),
            ("normalisation", self.normalised, other.normalised, "images of one kind"),
        ):
            if not np.isclose(mine, theirs, rtol=1e-9):
                raise InputError(
                    f"{names} cannot be merged: they differ in {what} ({mine:g} and {theirs:g}). "
                    f"Run `oe moments` again with {remedy}"
                )
        # Left to choose, NumPy 2.0 may take a way that overflows on large unsigned numbers.
        if shared := np.isin(other.fingerprints, self.fingerprints, kind="sort").sum():
            raise InputError(
                f"{names} cannot be merged: {shared} images are in both. Merge each part once"
            )
        if _are_opposite(*(each.halves[0] + each.halves[1] for each in (self, other))):
            raise InputError(
                f"{names} cannot be merged: the particles are bright in one and dark in the other. "
                "Invert one set's images"
            )
        return self.extended(other)

    def extended(self, other: "Moments") -> "Moments":
        """Add the next stretch of the same pass, with no checks."""
        return attrs.evolve(
            self,
            halves=(self.halves[0] + other.halves[0], self.halves[1] + other.halves[1]),
            rejected=self.rejected + other.rejected,
            fingerprints=np.concatenate([self.fingerprints, other.fingerprints]),
        )

    def narrowed(self, resolution_angstrom: float) -> "Moments":
        """Return the moments at a coarser resolution, without another pass."""
        if np.isclose(resolution_angstrom, self.band.resolution_angstrom):
            return self
        if resolution_angstrom < self.band.resolution_angstrom:
            raise InputError(
                f"{self.name}: these moments stop at {self.band.resolution_angstrom:g} Å. "
                f"For {resolution_angstrom:g} Å, start again from the particles"
            )
        band = attrs.evolve(self.band, resolution_angstrom=resolution_angstrom)
        first, second = (half.narrowed(self.band, band) for half in self.halves)
        return attrs.evolve(self, band=band, halves=(first, second))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a `moments.npz`. docs/formats.md lists its arrays."""
        save_arrays(Path(path), self.arrays(), overwrite=overwrite)

    def arrays(self) -> dict[str, Any]:
        """Return the contents of a `moments.npz`."""
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, **attrs.asdict(self.band)}
        arrays |= {name: getattr(self, name) for name in (*_SCALARS, "fingerprints")}
        for name in attrs.fields_dict(Sums):
            arrays[name] = np.stack([getattr(half, name) for half in self.halves])
        return arrays

    @classmethod
    def load(cls, path: PathLike) -> "Moments":
        """Read a `moments.npz` of this or any earlier release."""
        with stored_arrays(Path(path), "moments file", "Make it again with `oe moments`") as arrays:
            return moments_from(arrays, Path(path))


def _are_opposite(one: Sums, two: Sums) -> bool:
    """Say whether their mean images clearly have opposite signs."""
    variance = one.first**2 @ two.second[0].diagonal() + two.first**2 @ one.second[0].diagonal()
    return bool(one.first @ two.first < -_CLEAR * np.sqrt(variance))


def moments_from(arrays: Any, path: Path | None) -> Moments:
    """Undo `Moments.arrays`."""
    if (version := int(arrays["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: it has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade oe_framework"
        )
    band = Band(arrays["resolution_angstrom"], arrays["box_radius_angstrom"])
    stored = {name: arrays[name] for name in attrs.fields_dict(Sums)}
    if stored["ctf_power"].shape != (2, band.size):
        raise ValueError("its arrays do not match its resolution")
    for name, expected in attrs.asdict(Sums.zeros(band)).items():
        if stored[name].shape != (2, *np.shape(expected)) or not np.isfinite(stored[name]).all():
            raise ValueError(f"its array {name!r} is damaged")
    counts = stored.pop("count")
    first, second = (Sums(int(counts[i]), *(a[i] for a in stored.values())) for i in (0, 1))
    return Moments(
        band=band,
        halves=(first, second),
        fingerprints=arrays["fingerprints"],
        path=path,
        **{name: convert(arrays[name]) for name, convert in _SCALARS.items()},
    )
