"""Dividing particles into two half sets whose noise is independent."""

import attrs
import numpy as np

from oe_framework.maths.arrays import Array

# With fewer micrographs, one of bad ice would make the halves differ in more than their noise.
LEAST_MICROGRAPHS = 6
# A smaller half, from one micrograph that holds most picks, would weaken every check.
_LEAST_SHARE = 0.35
# The file's own split is worth more than balance, since its shifts were fitted within it.
_LEAST_RECORDED_SHARE = 0.1


@attrs.frozen(eq=False)
class Halves:
    """(n,) half sets, 0 or 1, and how they were made, in words for the user."""

    sets: Array
    method: str


def split(
    places: Array, *, recorded: Array | None = None, micrographs: Array | None = None
) -> Halves:
    """Keep a `recorded` split into 1 and 2; or else deal whole micrographs; or single images.

    `places` is (n,): each image's place in the stacks. Dealing goes by that and by name, so the
    order of the rows does not matter, and what is collected later moves nothing.
    """
    aside = ""
    if recorded is not None:
        if np.isin(recorded, (1, 2)).all() and _smaller(recorded == 2) >= _LEAST_RECORDED_SHARE:
            return Halves((recorded == 2).astype(int), "as the file records them")
        aside = "; the file's own split does not give two halves"
    by_row = places % 2
    if micrographs is None:
        return Halves(by_row, f"by row, since no micrographs are named{aside}")
    owners = name_ranks(micrographs)
    sizes = np.bincount(owners)
    if len(sizes) >= LEAST_MICROGRAPHS:
        sets = _deal(sizes)[owners]
        if _smaller(sets) >= _LEAST_SHARE:
            return Halves(sets, f"by micrograph, of which there are {len(sizes):,}{aside}")
    return Halves(by_row, f"by row, since too few micrographs hold the particles{aside}")


def numbered(names: Array) -> Array:
    """Return a number for each name, from 0 in the order in which they first appear."""
    items = names.tolist()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(numbers.__getitem__, items), int, len(items))


def name_ranks(names: Array) -> Array:
    """Return a number for each name, from 0 in sorted order, where "a_9" comes before "a_10"."""
    numbers = numbered(names)
    distinct = names[np.unique(numbers, return_index=True)[1]].astype(str)
    return np.argsort(np.lexsort((distinct, np.char.str_len(distinct))))[numbers]


def _smaller(sets: Array) -> float:
    share = float(sets.mean())
    return min(share, 1 - share)


def _deal(sizes: Array) -> Array:
    """Give each micrograph in turn to the half that has fewer particles so far."""
    sets, totals = np.zeros(len(sizes), int), [0, 0]
    for index, size in enumerate(sizes.tolist()):
        sets[index] = half = int(totals[1] < totals[0])
        totals[half] += size
    return sets
