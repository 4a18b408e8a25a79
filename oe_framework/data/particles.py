"""Particle images with their optics, whatever file they came from."""

import hashlib
import zlib
from pathlib import Path
from typing import Literal, Protocol

import attrs
import numpy as np

from oe_framework.data.ctf import Ctf
from oe_framework.data.reading import Reading
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError

CtfState = Literal["raw", "phase-flipped", "premultiplied"]


def blanked(images: Array) -> Array:
    """Return (n, y, x) images with the flat ones at zero, or rounding would pass for contents."""
    corners, middle = images[:, 0, 0], images.shape[1] // 2
    is_flat = (images[:, middle, middle] == corners) & (corners != 0) & np.isfinite(corners)
    is_flat[is_flat] = (images[is_flat] == images[is_flat, :1, :1]).all(axis=(1, 2))
    return images * ~is_flat[:, None, None] if is_flat.any() else images


def image_ids(first_image: Array, indices: Array) -> Array:
    """Identify images by their indices in a stack, and the stack by its first image."""
    stack = zlib.crc32(np.asarray(first_image, "<f4").tobytes())
    return np.uint64(stack << 32) + indices.astype(np.uint64)


class ImageSource(Protocol):
    """Numbered images that are read on demand, from several threads at once."""

    def read(self, rows: Array) -> Array:
        """Return (rows, y, x) images of one size, as float32."""

    def storage_order(self, rows: Array) -> Array:
        """Return the permutation of `rows` that is quickest to read."""

    def describe(self, row: int) -> str:
        """Say where an image is, for an error message."""

    def subset(self, rows: Array) -> "ImageSource":
        """Return a source of only these images, numbered from 0."""

    def ids(self, rows: Array) -> Array:
        """Return a 64-bit number for each image, which no other image or listing of it changes."""

    def identity(self) -> bytes:
        """Return bytes that change whenever the images do."""


@attrs.frozen(eq=False)
class _InMemory:
    images: Array

    def read(self, rows: Array) -> Array:
        return self.images[rows].astype(np.float32, copy=False)

    def storage_order(self, rows: Array) -> Array:
        return np.argsort(rows)

    def describe(self, row: int) -> str:
        return f"image {row} of the array"

    def subset(self, rows: Array) -> "_InMemory":
        return _InMemory(self.images[rows])

    def ids(self, rows: Array) -> Array:
        return image_ids(self.images[0], rows)

    def identity(self) -> bytes:
        return hashlib.sha256(np.ascontiguousarray(self.images).data).digest()


@attrs.frozen(kw_only=True, eq=False)
class Particles:
    """A set of particles. It holds their metadata, and reads the images only when asked.

    Make one with `read_particles` or `Particles.from_array`, and take a subset by indexing.

    Attributes:
        rows: (n,) each particle's place in the source.
        numbers: (n,) its row in the file, from 0.
        half_sets: (n,) its half set, 0 or 1. By default, the parity of its number.
        optics_groups: (n,) the number of its optics group.
        halved: how the half sets were made, in words.
        boxes, pixel_sizes_angstrom: (n,) the size of each image and of its pixels.
        origins_angstrom: (n, 2) the (x, y) move that centres each image, as in RELION.
        ctf: the optics, or None for images that have no CTF.
        ctf_state: what has been done to the images about their CTF already.
        ctf_state_is_certain: a run need not test that on the images.
        angles_degrees: (n, 3) RELION's rot, tilt and psi, if known. Only view resampling uses them.
        path, reading: the file that lists them, if any, and how it was read.
        relion_reads_file: RELION would get just these particles from that file as it stands.
        warnings: what looked odd in it.
    """

    source: ImageSource
    rows: Array
    numbers: Array
    boxes: Array
    pixel_sizes_angstrom: Array
    origins_angstrom: Array
    ctf: Ctf | None
    ctf_state: CtfState = "raw"
    ctf_state_is_certain: bool = False
    angles_degrees: Array | None = None
    half_sets: Array = attrs.Factory(lambda self: self.numbers % 2, takes_self=True)
    optics_groups: Array = attrs.Factory(lambda self: np.ones_like(self.numbers), takes_self=True)
    halved: str = "by row"
    path: Path | None = None
    reading: Reading | None = None
    relion_reads_file: bool = False
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_array(
        cls,
        images: Array,
        *,
        pixel_size_angstrom: float,
        ctf: Ctf | None = None,
        origins_angstrom: Array | None = None,
    ) -> "Particles":
        """Wrap an (n, y, x) array or memory map of square images."""
        if images.ndim != 3 or images.shape[1] != images.shape[2]:
            raise InputError(f"images must have shape (n, box, box); got {images.shape}")
        if not 0 < pixel_size_angstrom < np.inf:
            raise InputError(f"pixel_size_angstrom must be positive; got {pixel_size_angstrom}")
        count = len(images)
        origins = np.zeros((count, 2)) if origins_angstrom is None else np.asarray(origins_angstrom)
        if origins.shape != (count, 2):
            raise InputError(f"origins_angstrom must have shape ({count}, 2); got {origins.shape}")
        for name, value in attrs.asdict(ctf).items() if ctf else ():
            if value.shape not in ((), (count,)):
                raise InputError(f"ctf.{name} must be a number or ({count},); got {value.shape}")
        return cls(
            source=_InMemory(images),
            rows=np.arange(count),
            numbers=np.arange(count),
            boxes=np.full(count, images.shape[-1]),
            pixel_sizes_angstrom=np.full(count, float(pixel_size_angstrom)),
            origins_angstrom=origins,
            ctf=ctf,
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, selection: Array | slice | int) -> "Particles":
        selection = selection if isinstance(selection, slice) else np.atleast_1d(selection)
        return attrs.evolve(
            self,
            rows=self.rows[selection],
            numbers=self.numbers[selection],
            half_sets=self.half_sets[selection],
            optics_groups=self.optics_groups[selection],
            relion_reads_file=False,
            angles_degrees=None if self.angles_degrees is None else self.angles_degrees[selection],
            boxes=self.boxes[selection],
            pixel_sizes_angstrom=self.pixel_sizes_angstrom[selection],
            origins_angstrom=self.origins_angstrom[selection],
            ctf=None if self.ctf is None else self.ctf[selection],
        )

    @property
    def name(self) -> str:
        """What to call the set in a message."""
        return str(self.path or "the particles")

    @property
    def box(self) -> int:
        """The first image's size, which the map takes too."""
        return int(self.boxes[0])

    @property
    def pixel_size_angstrom(self) -> float:
        """The first image's pixel size, which the map takes too."""
        return float(self.pixel_sizes_angstrom[0])

    def ids(self) -> Array:
        """Return (n,) numbers that stay the same when rows are added, removed or reordered."""
        return self.source.ids(self.rows)

    def detached(self) -> "Particles":
        """Return the same particles with no trace of any larger set, to send to a worker."""
        return attrs.evolve(self, source=self.source.subset(self.rows), rows=np.arange(len(self)))

    def sample(self, size: int) -> "Particles":
        """Take at most `size`: as many from each half set as can be, evenly spaced in the file."""
        if len(self) <= size:
            return self
        smaller, larger = sorted(
            (np.flatnonzero(self.half_sets == half) for half in (0, 1)), key=len
        )
        few = min(len(smaller), size // 2)
        chosen = [
            rows[np.linspace(0, len(rows) - 1, count).astype(int)]
            for rows, count in ((smaller, few), (larger, size - few))
        ]
        return self[np.sort(np.concatenate(chosen))]

    def images(self) -> Array:
        """Read every image into an (n, y, x) float32 array. Meant for a batch."""
        return self.source.read(self.rows)

    def batches(self, size: int) -> list[Array]:
        """Split into index arrays, each of one box and pixel size, in the order of storage."""
        order = self.source.storage_order(self.rows)
        _, kinds = np.unique(self.boxes + 1j * self.pixel_sizes_angstrom, return_inverse=True)
        groups = (order[kinds[order] == kind] for kind in range(kinds.max(initial=-1) + 1))
        return [group[at : at + size] for group in groups for at in range(0, len(group), size)]
