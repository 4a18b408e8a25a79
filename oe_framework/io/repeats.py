"""Rows that show one image again, as after a symmetry expansion or a join of selections."""

import numpy as np

from oe_framework.data.halves import numbered
from oe_framework.io.labels import COORDINATE_LABELS
from oe_framework.io.listing import Listing
from oe_framework.io.stacks import StackImages
from oe_framework.maths.arrays import Array

_PAIRS_COMPARED = 9
# Copies share their noise. Separate images of one molecule correlate far less than this.
_LEAST_CORRELATION = 0.8
_LEAST_SHIFTED_CORRELATION = 0.6  # A shift costs the strip that the boxes do not share.
_SAME_PARTICLE = 1 / 8  # Of the box. A neighbour is further off than this.
_NOTABLE_SHARE = 0.1  # Of the picks. Any picker takes a few particles twice.
_ROWS_SEARCHED = 20_000


def distinct_images(listing: Listing) -> Listing:
    """Keep the first of the rows that name one image."""
    is_first = first_alike(listing.owners, listing.indices) == np.arange(len(listing))
    return listing if is_first.all() else listing[is_first]


def distinct_picks(listing: Listing, source: StackImages) -> Listing:
    """Keep the first of the rows cut from one spot of a micrograph into separate images.

    Converters also fill in coordinates that mean nothing, so the images have the last word.
    """
    columns = listing.columns
    if not {"rlnMicrographName", *COORDINATE_LABELS} <= columns.keys():
        return listing
    micrographs = numbered(columns["rlnMicrographName"])
    first = first_alike(micrographs, *(columns[label] for label in COORDINATE_LABELS))
    later = np.flatnonzero(first != np.arange(len(first)))
    if len(later) and all(_are_copies(source, row, first[row]) for row in _spread(later)):
        kept = np.flatnonzero(first == np.arange(len(first)))
        listing, source, micrographs = listing[kept], source.subset(kept), micrographs[kept]
    return listing.warning(*_near_copies(listing, source, micrographs))


def _near_copies(listing: Listing, source: StackImages, micrographs: Array) -> list[str]:
    """Notice a particle that was picked again a pixel or two away, in some of the micrographs."""
    rows = np.flatnonzero(micrographs % (len(listing) // _ROWS_SEARCHED + 1) == 0)
    cells = (
        listing.columns[label][rows] / (source.stacks[0].box / 2) for label in COORDINATE_LABELS
    )
    first = rows[first_alike(micrographs[rows], *map(np.floor, cells))]
    later = np.flatnonzero(first != rows)
    share = len(later) / len(rows)
    if share > _NOTABLE_SHARE:
        share *= np.mean([_are_shifted(source, rows[at], first[at]) for at in _spread(later)])
    if share <= _NOTABLE_SHARE:
        return []
    return [
        f"{listing.path}: about {share:.0%} of the picks are duplicates: the same particle, a few "
        "pixels away. They count as fresh evidence, so noise may pass for a difference. Remove "
        "them, as with relion_star_handler --remove_duplicates"
    ]


def _spread(rows: Array) -> Array:
    return rows[np.linspace(0, len(rows) - 1, _PAIRS_COMPARED).astype(int)]


def first_alike(*keys: Array) -> Array:
    """Return, for each row, the first row that has the same value of every key."""
    order = np.lexsort(keys)
    is_new = np.ones(len(order), bool)
    is_new[1:] = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    first = np.empty(len(order), int)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


def _are_shifted(source: StackImages, *rows: int) -> bool:
    """Compare the steps between pixels, which are noise even where the particles are strong."""
    with np.errstate(all="ignore"):
        one, two = (np.diff(source.read(np.array([row]))[0].astype(float)) for row in rows)
        if one.shape != two.shape:
            return False
        products = np.fft.irfft2(np.fft.rfft2(one) * np.fft.rfft2(two).conj(), one.shape)
        reach = int(_SAME_PARTICLE * len(one))
        shifts = np.arange(-reach, reach + 1)
        peak = products[shifts[:, None], shifts].max() / np.linalg.norm(one) / np.linalg.norm(two)
    return bool(peak > _LEAST_SHIFTED_CORRELATION)


def _are_copies(source: StackImages, *rows: int) -> bool:
    one, two = (source.read(np.array([row])).ravel().astype(float) for row in rows)
    if one.shape != two.shape:
        return False
    with np.errstate(all="ignore"):  # The pass reports NaN, and leaves out blank images.
        return bool(np.corrcoef(one, two)[0, 1] > _LEAST_CORRELATION)
