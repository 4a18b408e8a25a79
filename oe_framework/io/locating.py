"""Finding the stacks that a file of particles names."""

import os
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

from oe_framework.data.reading import Reading
from oe_framework.io.listing import Listing
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import identity


@attrs.frozen
class _Search:
    """The folders that a stack's path may start from, and one that it may have been moved to."""

    listing: Path
    roots: list[Path]
    moved_to: Path | None

    def places(self, name: str) -> list[Path]:
        places = [root / name for root in self.roots]
        if self.moved_to is not None:
            places.append(self.moved_to / Path(name).name)
        return list(dict.fromkeys(places))

    def candidates(self, name: str) -> Iterator[Path]:
        # Unlike Path.is_file, this is false for a closed folder or a name that no file can have.
        return (place for place in self.places(name) if os.path.isfile(place))  # noqa: PTH113

    def find(self, name: str) -> Path:
        if found := next(self.candidates(name), None):
            return found
        raise InputError(
            f"{self.listing}: the stack {name} was not found. Give the folder that this path "
            "starts from with --data-root. Tried:\n"
            + "\n".join(f"  {place}" for place in self.places(name))
        )

    def is_guess(self, name: str, found: Path) -> bool:
        """Say whether only the last part of the name led to the file."""
        return all(found != root / name for root in self.roots)


def located(listing: Listing, reading: Reading) -> Listing:
    """Replace the stacks' names by absolute paths: one for each file, however it was named."""
    search = _search(listing.path, reading)
    needed, owners = np.unique(listing.owners, return_inverse=True)
    names = [_plain(listing.files[owner]) for owner in needed]
    paths = [search.find(name) for name in names]
    firsts: dict[object, int] = {}
    same = [firsts.setdefault(identity(path), at) for at, path in enumerate(paths)]
    for at, first in enumerate(same):
        guessed = any(search.is_guess(names[each], paths[each]) for each in (at, first))
        if guessed and os.path.normpath(names[at]) != os.path.normpath(names[first]):
            raise InputError(
                f"{listing.path}: the stacks {names[first]} and {names[at]} would both be read "
                f"from {paths[at]}. Give the folder that their paths start from with --data-root"
            )
    kept, renumbered = np.unique(same, return_inverse=True)
    found = attrs.evolve(listing, files=[str(paths[at]) for at in kept], owners=renumbered[owners])
    return found.warning(*_rivals(search, names[owners[0]]))


def _search(listing: Path, reading: Reading) -> _Search:
    start = reading.working_directory
    if reading.data_root is not None:
        return _Search(listing, [start / reading.data_root], start / reading.data_root)
    folders = start, *(start / listing).parents, *(start / listing).resolve().parents
    return _Search(listing, list(dict.fromkeys(folders)), None)


def _plain(name: str) -> str:
    """Drop the mark of a cryoSPARC export, and RELION's word on the format."""
    return name.removeprefix(">").removesuffix(":mrcs").removesuffix(":mrc")


def _rivals(search: _Search, name: str) -> list[str]:
    used, *others = search.candidates(name)
    return [
        f"{search.listing}: both {used} and {other} match its first stack. Using the former; "
        "--data-root chooses"
        for other in others
        if not other.samefile(used)
    ][:1]
