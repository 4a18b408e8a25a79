"""What comes and goes as one: the rule that splits sites and merges components.

Two densities are put to images that neither shape was made from. Either they are always there
together, or each is there by its own chance. Both accounts have about as many unknowns, so the
likelier one is taken, if it wins by the `MARGIN`. Otherwise things stay as they were proposed.
"""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Cosets, Symmetry
from oe_framework.model.amplitudes import SHAPE_ERROR, TwoLevels, fit_occupancy, fit_two_levels
from oe_framework.model.held_out import MARGIN
from oe_framework.model.patterns import CopyLikelihoods, GaussianAmplitudes
from oe_framework.runtime.parallel import threaded_map

_SHARES = np.r_[0.03, 0.06, 0.1:0.95:0.1, 0.95, 1.0]
_INFLATIONS = np.geomspace(0.8, 3.2, 7)  # Of the noise's variance.
_INFLATION_DEVIATION = 0.3  # Of its logarithm, before the data.
_MOST_PAIRS = 3000
_WILD = 1e-4  # The density of an image that neither account explains.


@attrs.frozen(kw_only=True, eq=False)
class Block:
    """Some of the measured densities, taken as one, with their symmetry copies.

    Attributes:
        owners: (densities,) the copy that each belongs to, or −1.
        centre_angstrom: a point of the first copy.
        most_amplitude: the most that a copy can have, over the mean. If None, it is known to be 1.
    """

    owners: Array
    copies: Cosets
    centre_angstrom: Array
    most_amplitude: float | None = None

    @property
    def matrix(self) -> Array:
        """(densities, copies): 1 where a density belongs to a copy."""
        return (self.owners[:, None] == np.arange(len(self.copies))).astype(float)

    def density_of(self, copy: int) -> int:
        """Return one of a copy's densities."""
        return int(np.argmax(self.owners == copy))

    def holds(self, other: "Block") -> bool:
        return bool(self.owners[other.density_of(0)] >= 0)

    def merged(self, other: "Block", copy: int, symmetry: Symmetry) -> "Block":
        """Join our first copy to one of another block's, or our own; and likewise by symmetry."""
        start = 0 if other is self else len(self.copies)
        labels, firsts = np.arange(start + len(other.copies)), self.copies.moves[:, 0]
        for ours, theirs in zip(firsts, start + other.copies.moves[:, copy], strict=True):
            labels[labels == labels[theirs]] = labels[ours]
        copies = Cosets.under(symmetry, np.flatnonzero(labels[firsts] == labels[0]))
        new = np.argmax(labels[:, None] == labels[firsts[copies.members]], axis=1)
        owners = np.where(other.owners >= 0, new[start + other.owners], -1)
        owners = np.where(self.owners >= 0, new[self.owners], owners)
        most = self.most_amplitude and min(self.most_amplitude, other.most_amplitude or np.inf)
        return attrs.evolve(self, owners=owners, copies=copies, most_amplitude=most)


@attrs.frozen(eq=False)
class BlockAmplitudes:
    """What single images say of each copy of some blocks."""

    blocks: Sequence[Block]
    gaussian: GaussianAmplitudes

    @classmethod
    def of(cls, likelihoods: CopyLikelihoods, blocks: Sequence[Block]) -> "BlockAmplitudes":
        wholes = np.column_stack([block.owners >= 0 for block in blocks]).astype(float)
        means = likelihoods.of_variables(wholes).means().clip(1e-3)
        copies = likelihoods.of_variables(np.hstack([block.matrix for block in blocks]))
        return cls(blocks, copies.gaussian(np.repeat(means, [len(b.copies) for b in blocks])))

    def _entries(self, block: Block) -> Array:
        before = self.blocks[: self.blocks.index(block)]
        return sum(len(each.copies) for each in before) + np.arange(len(block.copies))

    def _pairs(self, one: Block, other: Block, copy: int) -> Array:
        """Return (pairs, 2): our first copy beside that one, and each symmetry image of the two."""
        ours, theirs = self._entries(one), self._entries(other)
        pairs = ours[one.copies.moves[:, 0]], theirs[other.copies.moves[:, copy]]
        return np.unique(np.column_stack(pairs), axis=0)

    def levels(self, block: Block) -> TwoLevels:
        amplitudes = self.gaussian.amplitudes(self._entries(block))
        if block.most_amplitude is None:
            return fit_occupancy(amplitudes)
        return fit_two_levels(amplitudes, block.most_amplitude)

    def gain_together(self, one: Block, other: Block, copy: int) -> float:
        """Return the log-likelihood that two copies gain as one, over being independent."""
        pairs = self._pairs(one, other, copy)
        means, step = self.gaussian.means[pairs[0]], len(self.gaussian.fitted) * len(pairs)
        pooled = self.gaussian.every(step // _MOST_PAIRS + 1).alone(pairs)
        most = [
            each.most_amplitude or 1 / mean for each, mean in zip((one, other), means, strict=True)
        ]
        return _gain_together(pooled.of_variables(np.diag(means)), most)

    def stands_apart(self, one: Block, other: Block, copy: int) -> bool:
        """Say whether two copies are independent, and one of them comes and goes."""
        if self.gain_together(one, other, copy) >= -MARGIN:
            return False
        return any(self.levels(block).is_shown for block in dict.fromkeys((one, other)))

    def likeliest_partner(self, one: Block, other: Block) -> int | None:
        """Return the copy of `other` that varies most with our first, if any does."""
        covariance, copies = self.gaussian.covariance, range(one is other, len(other.copies))
        shared = {copy: covariance[*self._pairs(one, other, copy).T].mean() for copy in copies}
        return max((c for c in copies if shared[c] > 0), key=shared.__getitem__, default=None)


def as_components(
    likelihoods: CopyLikelihoods, sites: Sequence[Block], symmetry: Symmetry
) -> list[tuple[Block, TwoLevels]]:
    """Merge the sites, and the copies of a site, that go together. Also fit each one's levels."""
    amplitudes = first = BlockAmplitudes.of(likelihoods, sites)
    while merges := _supported_merges(amplitudes):
        blocks = list(amplitudes.blocks)
        for ours, theirs in merges:
            blocks = with_merge(blocks, ours, theirs, symmetry)
        amplitudes = BlockAmplitudes.of(likelihoods, blocks)
    components = []
    fits = threaded_map(amplitudes.levels, amplitudes.blocks)
    for block, levels in zip(amplitudes.blocks, fits, strict=True):
        if levels.is_shown or block in sites:
            components.append((block, levels))
        else:  # Noise that two densities share is no pattern.
            components += [(site, first.levels(site)) for site in sites if block.holds(site)]
    return components


def with_merge(blocks: Sequence[Block], ours: int, theirs: int, symmetry: Symmetry) -> list[Block]:
    """Return the blocks with two densities in one copy, and likewise by symmetry."""
    one, other = (next(b for b in blocks if b.owners[at] >= 0) for at in (ours, theirs))
    if blocks.index(other) < blocks.index(one):
        return with_merge(blocks, theirs, ours, symmetry)
    to_first = np.argmax(one.copies.moves[:, one.owners[ours]] == 0)
    both = one.merged(other, other.copies.moves[to_first, other.owners[theirs]], symmetry)
    return [
        both if block is one else block for block in blocks if block is one or block is not other
    ]


def _supported_merges(amplitudes: BlockAmplitudes) -> list[tuple[int, int]]:
    """Return pairs of densities."""

    def tried(pair: tuple[Block, Block]) -> tuple[int, int] | None:
        one, other = pair
        copy = amplitudes.likeliest_partner(one, other)
        if copy is None or amplitudes.gain_together(one, other, copy) <= MARGIN:
            return None
        return one.density_of(0), other.density_of(copy)

    pairs = list(itertools.combinations_with_replacement(amplitudes.blocks, 2))
    return [merge for merge in threaded_map(tried, pairs) if merge is not None]


def _gain_together(pairs: CopyLikelihoods, most_amplitudes: Sequence[float]) -> float:
    """Each amplitude has a mean of 1. A copy that is there by a chance p then has 1/p."""
    noise = np.linalg.inv(pairs.precisions)
    values, noise = single((noise @ pairs.pulls[..., None])[..., 0]), single(noise)
    shares = [_SHARES[(_SHARES * most >= 1) | (_SHARES == 1)] for most in most_amplitudes]

    # Each one's own scatter sets the noise and its chance, so that only their tie is in question.
    alone = [_one_copy(values[:, at], noise[:, at, at], shares[at]) for at in (0, 1)]
    prior = -((np.log(_INFLATIONS) / _INFLATION_DEVIATION) ** 2) / 2
    best = np.argmax(prior + sum(table.max(axis=1) for table in alone))
    p, q = (shares[at][alone[at][best].argmax()] for at in (0, 1))
    noise = noise * np.float32(_INFLATIONS[best])
    apart = _two_copies(values, noise, (p, q), np.outer([1 - p, p], [1 - q, q]))
    both = min(shares, key=len)
    return max(_two_copies(values, noise, (s, s), np.diag([1 - s, s])) for s in both) - apart


def _one_copy(values: Array, noise: Array, shares: Array) -> Array:
    """Return the (inflations, shares) log-likelihood of (n,) amplitudes."""
    p = single(shares)[:, None]
    variances = single(_INFLATIONS)[:, None, None] * noise + (np.float32(SHAPE_ERROR) / p) ** 2
    has, lacks = (np.exp(-((values - level) ** 2) / (2 * variances)) for level in (1 / p, 0))
    return np.log((p * has + (1 - p) * lacks + _WILD) / np.sqrt(variances)).sum(-1, dtype=float)


def _two_copies(values: Array, noise: Array, shares: tuple[float, float], table: Array) -> float:
    """Return the log-likelihood of (n, 2) amplitudes. `table` has the four patterns' shares."""
    a, b = (noise[:, at, at] + (SHAPE_ERROR / shares[at]) ** 2 for at in (0, 1))
    shared, density = noise[:, 0, 1], np.full(len(values), _WILD)
    determinant = (a * b - shared**2).clip(1e-30)
    for pattern in np.argwhere(table):
        x, y = (values - pattern / np.array(shares)).T
        distance = (b * x**2 - 2 * shared * x * y + a * y**2) / determinant
        density += table[*pattern] * np.exp(-distance.clip(0) / 2)
    return float(np.log(density / np.sqrt(determinant)).sum())
