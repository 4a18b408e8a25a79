"""How the sites' copies are filled: each one's shares, their ties, and the common states.

The mean map gives a site's occupancy times its amplitude. Only the spread between images separates
the two, so a site is counted only where its amplitudes show two levels.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Literal

import attrs
import numpy as np

from oe_framework.analysis.grouping import Block
from oe_framework.data.sorting import Share
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.model.amplitudes import TwoLevels
from oe_framework.model.component import Component, Composition
from oe_framework.model.held_out import MARGIN
from oe_framework.model.patterns import CopyLikelihoods, Patterns, binomial, fit_shares

Filling = Literal["independently", "together", "cooperatively", "apart"]
Tie = Literal["goes-with", "needs", "excludes"]

MOST_SITES = 8  # Each more widens every image's matrices. The weakest ones go uncounted.
MOST_STATES = 8
_LEAST_STATE = 0.01  # Of the particles.
_MOST_CODED = 52  # Copies. A pattern of more is not exact as one float64.
_NEARLY_ALL = 0.75  # A site with one level is on every copy only if the interval stays above this.
_WEAK = 0.12  # Copies with a lower correlation are independent for any purpose.
_ABSENT = 0.25  # Of what independent sites would give. A combination under this does not occur.
_FEW_COPIES = 4
_UNSEEN = 3  # Particles: the 95% bound on a count of none.
_95 = 1.96  # Deviations.
_NEVER = Share(value=0.0, low=0.0, high=0.0)


@attrs.frozen(kw_only=True)
class Count:
    """How a site or a component is filled. All are None where single images cannot tell.

    Attributes:
        stoichiometry: the shares of the particles with 0, 1, … copies.
    """

    occupancy: Share | None = None
    stoichiometry: tuple[Share, ...] | None = None
    filling: Filling | None = None

    def in_blocks(self, size: int) -> "Count":
        """Return that of a site which has this many copies in each of ours."""
        if self.stoichiometry is None or size == 1:
            return self
        shares = [_NEVER] * (size * (len(self.stoichiometry) - 1) + 1)
        shares[::size] = self.stoichiometry
        filling: Filling = "together" if len(self.stoichiometry) == 2 else "cooperatively"
        return attrs.evolve(self, stoichiometry=tuple(shares), filling=filling)


@attrs.frozen(kw_only=True, eq=False)
class Mixture:
    """A *pattern* has an entry for each copy of each component that comes and goes.

    Attributes:
        counts: one for each site.
        components: those that come and go, with their own counts.
        site_entries: for each of their sites, by its index, its copies' entries in a pattern.
        ties: (site, tie, other site).
        states: the commonest patterns, with their shares.
    """

    counts: Sequence[Count] = ()
    components: Sequence[tuple[Block, Count]] = ()
    site_entries: Mapping[int, Array] = attrs.Factory(dict)
    ties: Sequence[tuple[int, Tie, int]] = ()
    states: Sequence[tuple[Share, Array]] = ()
    noise_inflation: float = 1.0

    def composition(self, sites: Sequence[Component], rest: Array) -> Composition:
        """Put together the model's components, from one copy of each site where it is there."""
        components, first = [], 0
        for block, count in self.components:
            assert count.occupancy is not None and count.stoichiometry is not None
            pieces = [
                sites[index].every_copy[copy] if copy else sites[index].density.data
                for index, entries in self.site_entries.items()
                for copy in np.flatnonzero(entries == first)
            ]
            density = Volume(np.sum(pieces, axis=0), sites[0].density.voxel_size_angstrom)
            shares = np.array([each.value for each in count.stoichiometry])
            components.append(Component(density, block.copies, count.occupancy.value, shares))
            first += len(block.copies)
        return Composition(components, rest, self.noise_inflation)


def fit_mixture(
    likelihoods: CopyLikelihoods,
    components: Sequence[tuple[Block, TwoLevels]],
    sites: Sequence[Block],
) -> Mixture:
    """Each site lies within one of the `components`, as `grouping.as_components` gives them."""
    counts = {block: _one_level(block, levels) for block, levels in components}
    varying = {block: levels for block, levels in components if levels.is_shown}
    homes = [next(block for block in counts if block.holds(site)) for site in sites]
    if not varying:
        return Mixture(counts=[counts[home] for home in homes])

    sizes = [len(block.copies) for block in varying]
    entries = dict(zip(varying, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False))
    inflation = max(1.0, float(np.median([levels.inflation for levels in varying.values()])))
    steady = sum(
        (block.owners >= 0) * levels.amplitude * levels.occupancy.value
        for block, levels in components
        if block not in varying
    )
    scales = np.hstack([block.matrix * levels.amplitude for block, levels in varying.items()])
    scaled = likelihoods.of_variables(scales, steady).tempered(inflation)
    chances = np.repeat([levels.occupancy.value for levels in varying.values()], sizes)
    patterns = Patterns.of(scaled, chances, np.random.default_rng(0))
    for block, levels in varying.items():
        counts[block] = _two_levels(patterns, entries[block], levels.occupancy)

    ties: list[tuple[int, Tie, int]] = [
        (homes.index(home), "goes-with", index)
        for index, home in enumerate(homes)
        if homes.index(home) < index
    ]
    for one, other in itertools.combinations(varying, 2):
        table = _beside(patterns, entries, one, other)
        ties += filter(None, [_tie(table, homes.index(one), homes.index(other))])
    return Mixture(
        counts=[
            counts[home].in_blocks(len(site.copies) // len(home.copies))
            for site, home in zip(sites, homes, strict=True)
        ],
        components=[(block, counts[block]) for block in varying],
        site_entries={
            index: entries[home][home.owners[site.matrix.argmax(axis=0)]]
            for index, (site, home) in enumerate(zip(sites, homes, strict=True))
            if home in varying
        },
        ties=ties,
        states=_states(patterns, entries, counts),
        noise_inflation=inflation,
    )


def _one_level(block: Block, levels: TwoLevels) -> Count:
    """Every copy has it, or it is too faint to say. One of a known amplitude may also be absent."""
    share, size = levels.occupancy, len(block.copies)
    if block.most_amplitude is not None and share.low < _NEARLY_ALL:
        return Count()
    if size > 1 and 0 < share.value < 1:
        return Count(occupancy=share)
    none = _share(1 - share.value, 1 - share.high, 1 - share.low)
    return Count(occupancy=share, stoichiometry=(none, *[_NEVER] * (size - 1), share))


def _two_levels(patterns: Patterns, entries: Array, share: Share) -> Count:
    """`share` is the occupancy that single copies gave, each by itself."""
    size = len(entries)
    if size == 1:
        none = _share(1 - share.value, 1 - share.high, 1 - share.low)
        return Count(occupancy=share, stoichiometry=(none, share))
    prior, filled = binomial(size, share.value), np.arange(size + 1) / size
    numbers = patterns.present[..., entries].sum(axis=-1)
    shares, resampled = _stoichiometry(patterns.likelihoods(numbers, prior), prior)
    both = np.vstack([shares, resampled])
    occupancies = both @ filled
    variances = both @ filled**2 - occupancies**2
    correlations = (size * variances / (occupancies * (1 - occupancies)) - 1) / (size - 1)
    correlation, half_width = correlations[0], _95 * correlations[1:].std()
    filling: Filling | None = None
    if abs(correlation) + half_width < _WEAK:
        filling = "independently"
    elif abs(correlation) - half_width > _WEAK / 2:
        filling = "cooperatively" if correlation > 0 else "apart"

    # The patterns took the amplitude as known. Its own error tilts all the shares together.
    tilt, occupancy = (share.high - share.low) / 2, occupancies[0]
    if correlation > 0:
        tilted = tilt * shares * (filled - occupancy) / variances[0]
    else:  # A narrow distribution cannot tilt so far. Its particles move to the next count.
        steps = np.abs(np.diff(shares, prepend=0, append=0))
        tilted = tilt * size * np.maximum(steps[:-1], steps[1:])
    # A share near 0 does not scatter, though a few particles may have gone unseen.
    unseen = _UNSEEN / len(patterns.weights)
    margins = np.hypot(_95 * resampled.std(axis=0), tilted) + unseen
    return Count(
        occupancy=_around(occupancy, max(tilt, _95 * occupancies[1:].std())),
        stoichiometry=tuple(map(_around, shares, margins)),
        filling=filling,
    )


def _stoichiometry(likelihoods: Array, independent: Array) -> tuple[Array, Array]:
    """Return the shares with 0, 1, … copies, and their bootstrap.

    Images cannot tell 20 copies from 21, so with many the free shares are mostly noise. They are
    then a binomial with its mean and its width set free, unless the images ask for more.
    """
    free, size = fit_shares(likelihoods, independent), len(independent) - 1
    if size <= _FEW_COPIES:
        return free
    x = np.arange(size + 1) - independent @ np.arange(size + 1)
    x /= np.sqrt(independent @ x**2)
    smooth = fit_shares(likelihoods, independent, np.column_stack([x, x**2]))
    gain = np.sum(np.log((likelihoods @ free[0]) / (likelihoods @ smooth[0])))
    # On the very images that they were fitted to, more unknowns gain a half each by chance.
    return free if gain - (size - 2) / 2 > MARGIN else smooth


def _beside(patterns: Patterns, entries: Mapping[Block, Array], one: Block, other: Block) -> Array:
    """Set each copy of one component beside the nearest copy of the other.

    Return (4,): the upper ends of the intervals for neither, the other alone, the one alone and
    both, over what independent components would give.
    """
    ours, theirs = (block.copies.rotations @ block.centre_angstrom for block in (one, other))
    nearest = np.linalg.norm(ours[:, None] - theirs, axis=-1).argmin(axis=1)
    pairs = list(zip(entries[one], entries[other][nearest], strict=True))
    prior = np.outer(*(binomial(1, patterns.chances[each]) for each in pairs[0])).ravel()
    present = patterns.present
    tables = [patterns.likelihoods(2 * present[..., a] + present[..., b], prior) for a, b in pairs]
    shares, resampled = fit_shares(np.concatenate(tables)[:: len(pairs) // 4 + 1], prior)
    table = shares.reshape(2, 2)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)).ravel()
    return (shares + _95 * resampled.std(axis=0)) / expected


def _tie(table: Array, one: int, other: int) -> tuple[int, Tie, int] | None:
    _, lone_other, lone_one, both = table > _ABSENT
    if not lone_one:
        return one, "needs" if lone_other else "goes-with", other
    if not lone_other:
        return other, "needs", one
    return None if both else (one, "excludes", other)


def _states(
    patterns: Patterns, entries: Mapping[Block, Array], counts: Mapping[Block, Count]
) -> list[tuple[Share, Array]]:
    """Return the commonest patterns, of which no two differ by a symmetry.

    One is listed only if its share is more than its own error, and sorting puts particles in it.
    """
    size = len(patterns.chances)
    if size > _MOST_CODED:
        return []
    moves = np.hstack([own[block.copies.moves] for block, own in entries.items()])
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

    sorted_patterns, half_width = [], 0.0
    for block, own in entries.items():
        count = counts[block]
        assert count.occupancy is not None and count.stoichiometry is not None
        stoichiometry = np.array([each.value for each in count.stoichiometry])
        sorted_patterns.append(patterns.likeliest(own, stoichiometry))
        half_width = max(half_width, count.occupancy.high - count.occupancy.value)
    is_used = np.isin(names[common], (np.hstack(sorted_patterns) @ digits).min(axis=-1))
    errors = _95 * resampled.std(axis=0)
    is_listed = is_used & (shares > np.maximum(_LEAST_STATE, errors))[:-1]
    margins = np.hypot(errors, half_width * np.sqrt(shares))
    listed = [at for at in np.argsort(-shares[:-1]) if is_listed[at]][:MOST_STATES]
    return [(_around(shares[at], margins[at]), present[at]) for at in listed]


def _around(value: float, margin: float) -> Share:
    return _share(value, value - margin, value + margin)


def _share(*values: float) -> Share:
    value, low, high = np.clip(values, 0, 1).round(3).tolist()
    return Share(value=value, low=low, high=high)
