"""Images spread over MRC stacks, read a batch at a time."""

import os
from collections.abc import Sequence
from io import BufferedReader
from itertools import pairwise
from pathlib import Path

import attrs
import numpy as np

from oe_framework.data.particles import image_ids
from oe_framework.io.mrc import Header, byte_type, read_header, truncated
from oe_framework.io.star import Deferred, unusable_characters
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import opened, reading


@attrs.frozen
class Stack:
    """One file of square images whose header has been checked against its length."""

    path: Path
    header: Header

    @classmethod
    def open(cls, path: Path) -> "Stack":
        with reading(path) as stream:
            if not isinstance(stream, BufferedReader):
                raise InputError(f"{path}: a compressed stack cannot be streamed. Unpack it first")
            header = read_header(stream, path)
            _check_length(path, header)
            if header.dtype == np.int8:
                stream.seek(header.data_offset)
                first = np.frombuffer(stream.read(header.data_bytes // header.shape[0]), np.int8)
                header = attrs.evolve(header, dtype=byte_type(first.reshape(header.shape[1:])))
        if header.shape[1] != header.shape[2]:
            raise InputError(
                f"{path}: its images are {header.shape[2]} × {header.shape[1]} pixels. "
                "Extract the particles in square boxes"
            )
        return cls(path.absolute(), header)

    def __len__(self) -> int:
        return self.header.shape[0]

    @property
    def box(self) -> int:
        return self.header.shape[2]

    @property
    def pixel_size_angstrom(self) -> float:
        """What the header says, which is often 0 or a meaningless 1."""
        fields = self.header.fields
        return float(fields["cella"]["x"]) / (int(fields["mx"]) or self.box)

    def read_into(self, out: Array, indices: Array) -> None:
        """Fill `out`, a contiguous (n, y, x) float32 array, with the images at `indices`."""
        header = self.header
        raw = out if header.dtype == out.dtype else np.empty(out.shape, header.dtype)
        breaks = np.flatnonzero(indices[1:] - indices[:-1] != 1) + 1
        offsets = (header.data_offset + indices.astype(np.int64) * raw[0].nbytes).tolist()
        with opened(self.path) as stream:
            for start, end in pairwise([0, *breaks.tolist(), len(indices)]):
                stream.seek(offsets[start])
                if stream.readinto(raw[start:end].data) < raw[start:end].nbytes:
                    found = self.path.stat().st_size - header.data_offset
                    raise truncated(self.path, header, found)
        if raw is not out:
            out[:] = raw


def _check_length(path: Path, header: Header) -> None:
    if (found := path.stat().st_size - header.data_offset) < header.data_bytes:
        raise truncated(path, header, found)


@attrs.frozen(eq=False)
class StackImages:
    """An `ImageSource`: row i is image `indices[i]`, from 0, of `stacks[owners[i]]`."""

    stacks: Sequence[Stack]
    owners: Array
    indices: Array

    def read(self, rows: Array) -> Array:
        owners, indices = self.owners[rows], self.indices[rows]
        box = self.stacks[owners[0]].box
        images = np.empty((len(rows), box, box), np.float32)
        changes = np.flatnonzero(owners[1:] != owners[:-1]) + 1
        for start, end in pairwise([0, *changes, len(rows)]):
            self.stacks[owners[start]].read_into(images[start:end], indices[start:end])
        return images

    def storage_order(self, rows: Array) -> Array:
        return np.lexsort((self.indices[rows], self.owners[rows]))

    def describe(self, row: int) -> str:
        return f"{self.stacks[self.owners[row]].path}, image {self.indices[row] + 1}"

    def subset(self, rows: Array) -> "StackImages":
        needed, owners = np.unique(self.owners[rows], return_inverse=True)
        return StackImages([self.stacks[owner] for owner in needed], owners, self.indices[rows])

    def ids(self, rows: Array) -> Array:
        owners, stack_ids = self.owners[rows], np.zeros(len(self.stacks), np.uint64)
        first = np.zeros(1, int)
        for owner in np.unique(owners):
            stack = self.stacks[owner]
            image = np.empty((1, stack.box, stack.box), np.float32)
            stack.read_into(image, first)
            (stack_ids[owner],) = image_ids(image[0], first)
        return stack_ids[owners] + self.indices[rows].astype(np.uint64)

    def identity(self) -> bytes:
        files = [(s.path, (info := s.path.stat()).st_size, info.st_mtime_ns) for s in self.stacks]
        return repr(files).encode(errors="replace") + self.owners.tobytes() + self.indices.tobytes()

    def relion_stacks(self) -> list[str]:
        """Return the stacks' names: from the root of a RELION project, or else absolute.

        They start from the working directory too if RELION could not take the absolute ones.
        """
        root, files = Path.cwd(), []
        in_project = (root / "default_pipeline.star").exists()
        for path in (stack.path for stack in self.stacks):
            name = str(path.relative_to(root) if in_project and path.is_relative_to(root) else path)
            if unusable_characters(name):
                name = os.path.relpath(path.parent.resolve() / path.name)
            # RELION takes what follows the last colon for the format.
            files.append(name if path.suffix == ".mrcs" and ":" not in name else f"{name}:mrcs")
        return files

    def relion_names(self, rows: Array) -> Deferred:
        """Return `NUMBER@STACK` for each row."""
        files = self.relion_stacks()

        def names(start: int, stop: int) -> list[str]:
            some = rows[start:stop]
            pairs = zip(self.indices[some].tolist(), self.owners[some].tolist(), strict=True)
            return [f"{index + 1:06}@{files[owner]}" for index, owner in pairs]

        return Deferred(len(rows), names)
