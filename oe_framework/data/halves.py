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
    count: int,
    *,
    recorded: Array | None = None,
    micrographs: Array | None = None,
    defocus_angstrom: Array | None = None,
) -> Halves:
    """Keep a `recorded` split into 1 and 2; or else go by the micrographs' names; or by row."""
    aside = ""
    if recorded is not None:
        if np.isin(recorded, (1, 2)).all() and _smaller(recorded == 2) >= _LEAST_RECORDED_SHARE:
            return Halves((recorded == 2).astype(int), "as the file records them")
        aside = "; the file's own split does not give two halves"
    by_row = np.arange(count) % 2
    if micrographs is None:
        return Halves(by_row, f"by row, since no micrographs are named{aside}")
    owners = numbered(micrographs)
    sizes = np.bincount(owners)
    if len(sizes) >= LEAST_MICROGRAPHS:
        defocus = np.zeros(count) if defocus_angstrom is None else defocus_angstrom
        sets = _deal(sizes, np.bincount(owners, defocus) / sizes)[owners]
        if _smaller(sets) >= _LEAST_SHARE:
            return Halves(sets, f"by micrograph, of which there are {len(sizes):,}{aside}")
    return Halves(by_row, f"by row, since too few micrographs hold the particles{aside}")


def numbered(names: Array) -> Array:
    """Return a number for each name, from 0 in the order in which they first appear."""
    items = names.tolist()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(numbers.__getitem__, items), int, len(items))


def _smaller(sets: Array) -> float:
    share = float(sets.mean())
    return min(share, 1 - share)


def _deal(sizes: Array, defocus: Array) -> Array:
    """Give each half one of every two micrographs that are neighbours in defocus."""
    order = np.argsort(defocus, kind="stable")
    pairs = [order[at : at + 2] for at in range(0, len(order), 2)]
    signs = np.array([1, -1])

    def gaps(pair: Array) -> Array:
        return signs[: len(pair)] @ np.column_stack([sizes[pair], defocus[pair] - middle])

    middle, lead = defocus.mean(), np.zeros(2)
    sets = np.zeros(len(sizes), int)
    # The most unequal pairs go first, so that the rest can make up for them.
    for pair in sorted(pairs, key=lambda pair: -abs(gaps(pair)[0])):
        gap = gaps(pair)
        swap = tuple(np.abs(lead - gap)) < tuple(np.abs(lead + gap))  # Counts first, then defocus.
        lead += -gap if swap else gap
        sets[pair] = (np.arange(len(pair)) + swap) % 2
    return sets
