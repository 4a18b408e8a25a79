"""How the copies of some parts are filled: each part's shares, their ties, and the common states.

The mean map gives a part's occupancy times its amplitude. Only the spread between images separates
the two, so a part is counted only where its amplitudes show two levels.
"""

import itertools
from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np

from oe_framework.data.sorting import Share
from oe_framework.maths.arrays import Array, block_diagonal
from oe_framework.maths.symmetry import Cosets
from oe_framework.model.amplitudes import Amplitudes, TwoLevels, fit_occupancy, fit_two_levels
from oe_framework.model.patterns import Copies, Patterns, binomial, fit_shares

Filling = Literal["independently", "together", "cooperatively", "apart"]
Tie = Literal["goes-with", "needs", "excludes"]

MOST_PARTS = 8  # Each more widens every image's matrices. The weakest pieces go uncounted.
MOST_STATES = 8
_LEAST_STATE = 0.01  # Of the particles.
_MOST_CODED = 52  # Copies. A pattern of more is not exact as one float64.
_NEARLY_ALL = 0.75  # A part with one level is on every copy only if the interval stays above this.
# Correlations between the copies of one particle. Under the first they are independent for any
# purpose, and over the second they go together.
_WEAK, _NEARLY_TIED = 0.12, 0.85
_ABSENT = 0.25  # Of what independent sites would give. A combination under this does not occur.
_SEPARATE = 0.4  # The same, for the parts that are there alone. Over this, they are two parts.
_95 = 1.96  # Deviations.


@attrs.frozen(kw_only=True, eq=False)
class Candidate:
    """A part to count. Its amplitude is at most `most_amplitude`, or else is known to be 1."""

    copies: Cosets
    centre: Array
    most_amplitude: float | None = None
    #: It was cut from a larger piece. Its shape is too rough to tell how its copies fill.
    is_cut: bool = False

    def levels(self, amplitudes: Amplitudes) -> TwoLevels:
        if self.most_amplitude is None:
            return fit_occupancy(amplitudes)
        return fit_two_levels(amplitudes, self.most_amplitude)


@attrs.frozen(kw_only=True)
class Count:
    """How one part is filled. All but the amplitude are None where single images cannot tell.

    Attributes:
        amplitude: that of a copy which is there, or else the mean.
        stoichiometry: the shares of the particles with 0, 1, … copies.
    """

    amplitude: float
    occupancy: Share | None = None
    stoichiometry: tuple[Share, ...] | None = None
    filling: Filling | None = None

    def fills_singly(self, block: int) -> bool:
        """Say whether the copies plainly do not come in whole blocks of this many."""
        if not (self.varies and self.occupancy and self.stoichiometry):
            return False
        left = np.arange(len(self.stoichiometry)) % block
        mixed = np.array([each.value for each in self.stoichiometry]) @ (left * (block - left))
        chance = self.occupancy.value
        return bool(mixed > _SEPARATE * block * (block - 1) * chance * (1 - chance))

    @property
    def is_usual(self) -> bool:
        return self.occupancy is None or self.occupancy.value > 0.5

    @property
    def varies(self) -> bool:
        return self.occupancy is not None and self.occupancy.value < 1


@attrs.frozen(eq=False)
class Mixture:
    """`ties` are (part, tie, other part). A state is a share, and each part's copies.

    Attributes:
        separate: the pairs of parts that plainly do not always go together.
    """

    counts: Sequence[Count]
    ties: Sequence[tuple[int, Tie, int]] = ()
    states: Sequence[tuple[Share, Sequence[Array]]] = ()
    separate: Sequence[tuple[int, int]] = ()


def fit_mixture(copies: Copies, parts: Sequence[Candidate]) -> Mixture:
    """`copies` has every copy of each part, in order."""
    sizes = [len(part.copies) for part in parts]
    summing = block_diagonal([np.ones((size, 1)) for size in sizes])
    wholes = copies.of_variables(summing)
    means = wholes.means().clip(1e-3)
    singles, owners = copies.one_by_one(summing @ means), summing.argmax(axis=1)
    together, alone = [], []
    for index, whole in enumerate(wholes.one_by_one(means)):
        together.append(parts[index].levels(whole))
        own = Amplitudes.joined([singles[copy] for copy in np.flatnonzero(owners == index)])
        alone.append(together[-1] if sizes[index] == 1 else parts[index].levels(own))
        if parts[index].most_amplitude is None and not alone[-1].is_shown:
            together[-1] = alone[-1]  # Two fixed levels would fit any sum that lies between them.

    # Were the copies independent, they would show two levels more plainly than their sum does. So
    # a part whose sum alone shows them is one variable.
    levels = [one if one.is_shown else all_ for one, all_ in zip(alone, together, strict=True)]
    blocks = [
        np.eye(size) if one.is_shown else np.ones((size, int(all_.is_shown)))
        for size, one, all_ in zip(sizes, alone, together, strict=True)
    ]
    counts = list(map(_one_level, parts, means, alone))
    varying = [index for index, each in enumerate(levels) if each.is_shown]
    if not varying:
        return Mixture(counts)
    to_copies = block_diagonal(blocks)
    amplitudes, occupancies = np.array([(e.amplitude, e.occupancy.value) for e in levels])[owners].T
    scaled = copies.of_variables(
        to_copies * amplitudes[:, None], means[owners] * ~to_copies.any(axis=1)
    )
    noise = max(1.0, float(np.median([levels[index].inflation for index in varying])))
    tempered = Copies(scaled.pulls / noise, scaled.precisions / noise)
    patterns = Patterns.of(
        tempered, occupancies[to_copies.argmax(axis=0)], np.random.default_rng(0)
    )

    # For each part, the variable of each of its copies.
    variables = {index: to_copies[owners == index].argmax(axis=1) for index in varying}
    for index, own in variables.items():
        counts[index] = _two_levels(patterns, own, means[index], alone[index], together[index])
        if parts[index].is_cut and counts[index].filling != "together":
            counts[index] = attrs.evolve(counts[index], filling=None)
    tables = {
        pair: _beside(patterns, variables, parts, *pair)
        for pair in itertools.combinations(varying, 2)
    }
    return Mixture(
        counts,
        [tie for pair, table in tables.items() if (tie := _tie(table, *pair))],
        _states(patterns, variables, parts, counts),
        [pair for pair, (low, _) in tables.items() if low[1:3].max() > _SEPARATE],
    )


def _one_level(part: Candidate, mean: float, alone: TwoLevels) -> Count:
    """Every copy has it, or it is too faint to say. One of a known amplitude may also be absent."""
    size = len(part.copies)
    if part.most_amplitude is None and size > 1 and 0 < alone.occupancy.value < 1:
        return Count(amplitude=1.0, occupancy=alone.occupancy)
    if part.most_amplitude is None:
        return _all_or_none(mean, size, alone.occupancy, None)
    low = alone.occupancy.low
    if low < _NEARLY_ALL:
        return Count(amplitude=mean)
    return _all_or_none(mean, size, Share(value=1.0, low=low, high=1.0), None)


def _all_or_none(mean: float, size: int, share: Share, filling: Filling | None) -> Count:
    none = _share(1 - share.value, 1 - share.high, 1 - share.low)
    between = [Share(value=0.0, low=0.0, high=0.0)] * (size - 1)
    return Count(
        amplitude=mean / (share.value or 1),
        occupancy=share,
        stoichiometry=(none, *between, share),
        filling=filling,
    )


def _two_levels(
    patterns: Patterns, variables: Array, mean: float, alone: TwoLevels, together: TwoLevels
) -> Count:
    size = len(variables)
    if size == 1 or not alone.is_shown:
        return _all_or_none(mean, size, together.occupancy, "together" if size > 1 else None)
    prior = binomial(size, patterns.chances[variables[0]])
    filled = np.arange(size + 1) / size
    shares, resampled = fit_shares(
        patterns.likelihoods(patterns.present[..., variables].sum(axis=-1), prior), prior
    )
    both = np.vstack([shares, resampled])
    occupancies = both @ filled
    variances = both @ filled**2 - occupancies**2
    correlations = (size * variances / (occupancies * (1 - occupancies)) - 1) / (size - 1)
    correlation, doubt = correlations[0], _95 * correlations[1:].std()
    if correlation > _NEARLY_TIED and together.is_shown:
        return _all_or_none(mean, size, together.occupancy, "together")
    filling: Filling | None = None
    if abs(correlation) + doubt < _WEAK:
        filling = "independently"
    elif abs(correlation) - doubt > _WEAK / 2:
        filling = "cooperatively" if correlation > 0 else "apart"

    # The patterns took the amplitude as known. Its own doubt tilts all the shares together.
    tilt, occupancy = (alone.occupancy.high - alone.occupancy.low) / 2, occupancies[0]
    tilted = (
        tilt * shares * (filled - occupancy) / variances[0].clip(occupancy * (1 - occupancy) / size)
    )
    margins = np.hypot(_95 * resampled.std(axis=0), tilted)
    return Count(
        amplitude=mean / occupancy,
        occupancy=_around(occupancy, max(tilt, _95 * occupancies[1:].std())),
        stoichiometry=tuple(map(_around, shares, margins)),
        filling=filling,
    )


def _beside(
    patterns: Patterns,
    variables: dict[int, Array],
    parts: Sequence[Candidate],
    one: int,
    other: int,
) -> Array:
    """Set each copy of one part beside the nearest copy of the other.

    Return (2, 4): the ends of the intervals for neither, the other alone, the one alone and both,
    over what independent parts would give.
    """
    ours, theirs = (parts[index].copies.rotations @ parts[index].centre for index in (one, other))
    nearest = np.linalg.norm(ours[:, None] - theirs, axis=-1).argmin(axis=1)
    pairs = sorted(set(zip(variables[one], variables[other][nearest], strict=True)))
    prior = np.outer(*(binomial(1, patterns.chances[each]) for each in pairs[0])).ravel()
    present = patterns.present
    tables = [patterns.likelihoods(2 * present[..., a] + present[..., b], prior) for a, b in pairs]
    shares, resampled = fit_shares(np.concatenate(tables)[:: len(pairs) // 4 + 1], prior)
    table = shares.reshape(2, 2)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)).ravel()
    return (shares + np.outer([-_95, _95], resampled.std(axis=0))) / expected


def _tie(table: Array, one: int, other: int) -> tuple[int, Tie, int] | None:
    _, lone_other, lone_one, both = table[1] > _ABSENT
    if not lone_one:
        return one, "needs" if lone_other else "goes-with", other
    if not lone_other:
        return other, "needs", one
    return None if both else (one, "excludes", other)


def _states(
    patterns: Patterns,
    variables: dict[int, Array],
    parts: Sequence[Candidate],
    counts: Sequence[Count],
) -> list[tuple[Share, Sequence[Array]]]:
    """Return the commonest patterns, of which no two differ by a symmetry."""
    size = len(patterns.chances)
    if size > _MOST_CODED:
        return []
    moves = np.empty((len(parts[0].copies.moves), size), int)
    for index, own in variables.items():
        moves[:, own] = own[parts[index].copies.moves]
    digits = 2.0 ** np.unique(moves, axis=0).T  # A pattern's code after each of the group's moves.
    codes = np.array([(present @ digits).min(axis=-1) for present in patterns.present])
    names, classes = np.unique(codes, return_inverse=True)
    classes = np.broadcast_to(classes.reshape(codes.shape), patterns.weights.shape)
    common = np.argsort(-np.bincount(classes.ravel(), patterns.weights.ravel()))[: 4 * MOST_STATES]
    ranks = np.full(len(names), len(common))  # The rest are one class.
    ranks[common] = np.arange(len(common))
    present = names[common].astype(int)[:, None] >> np.arange(size) & 1 > 0
    orbits = [len(np.unique(codes)) for codes in present @ digits]
    priors = np.where(present, patterns.chances, 1 - patterns.chances).prod(axis=1) * orbits
    priors = np.append(priors, max(1 - priors.sum(), 1e-9))
    shares, resampled = fit_shares(patterns.likelihoods(ranks[classes], priors), priors)

    def copies_in(pattern: Array) -> list[Array]:
        """A part with one level is in every state, or in none."""
        always = [np.full(len(p.copies), c.is_usual) for p, c in zip(parts, counts, strict=True)]
        return [pattern[variables[i]] if i in variables else each for i, each in enumerate(always)]

    doubt = max(c.occupancy.high - c.occupancy.value for c in counts if c.varies and c.occupancy)
    margins = np.hypot(_95 * resampled.std(axis=0), doubt * np.sqrt(shares))
    listed = [at for at in np.argsort(-shares[:-1])[:MOST_STATES] if shares[at] > _LEAST_STATE]
    return [(_around(shares[at], margins[at]), copies_in(present[at])) for at in listed]


def _around(value: float, margin: float) -> Share:
    return _share(value, value - margin, value + margin)


def _share(*values: float) -> Share:
    value, low, high = np.clip(values, 0, 1).round(3).tolist()
    return Share(value=value, low=low, high=high)
