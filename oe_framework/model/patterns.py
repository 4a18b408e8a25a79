"""Which copies a particle has: the likelihood of every pattern, and the patterns' shares.

An image is linear in the presence z of each copy. At its pose, with its contrast and small changes
of that pose integrated out, one vector h and one Gram matrix H give every pattern's likelihood:

    log p(image | z) = h·z − zᵀ H z / 2

Shares are fitted by maximum likelihood. Counting each particle's best pattern would draw them
towards even where images are faint (Evans et al., 2025, doi:10.1101/2025.03.27.644168).
"""

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array, single
from oe_framework.maths.rows import Rows
from oe_framework.model.amplitudes import Amplitudes

_MOST_ENUMERATED = 10  # Copies. The patterns of more are sampled.
_BURN_IN, _SAMPLES = 8, 96  # Gibbs sweeps.
_VARIANCE_STEPS = 6
_EM_STEPS, _RESAMPLINGS = 150, 32


@attrs.frozen(eq=False)
class Copies(Rows):
    """What n images say of the amplitudes of some copies: each one's h and H."""

    pulls: Array
    precisions: Array

    def of_variables(self, matrix: Array, fixed: Array | float = 0.0) -> "Copies":
        """Return what they say of z, where the amplitudes are `matrix` @ z + `fixed`."""
        held = self.precisions @ np.broadcast_to(fixed, len(matrix))
        return Copies((self.pulls - held) @ matrix, matrix.T @ self.precisions @ matrix)

    def means(self) -> Array:
        """Return (copies,): the amplitudes that fit all of the images best."""
        return np.linalg.lstsq(self.precisions.sum(axis=0), self.pulls.sum(axis=0))[0]

    def one_by_one(self, means: Array) -> list[Amplitudes]:
        """Return each copy's own amplitudes. The others count as Gaussian, of a fitted variance."""
        variances = means**2 / 2 + 1e-6
        for _ in range(_VARIANCE_STEPS):
            covariances = np.linalg.inv(self.precisions + np.diag(1 / variances))
            fitted = np.einsum("nij,nj->ni", covariances, self.pulls + means / variances)
            left, prior = np.einsum("nii->ni", covariances), variances
            variances = np.mean((fitted - means) ** 2 + left, axis=0)
        own = (1 / left - 1 / prior).clip(1e-9)
        return list(map(Amplitudes, ((fitted / left - means / prior) / own).T, 1 / own.T))


@attrs.frozen(eq=False)
class Patterns:
    """Each image's posterior, if every copy were there independently with its one of `chances`.

    Attributes:
        present: (n or 1, patterns, copies) the patterns that were tried.
        weights: (n, patterns) their probabilities.
    """

    present: Array
    weights: Array
    chances: Array

    @classmethod
    def of(cls, copies: Copies, chances: Array, rng: np.random.Generator) -> "Patterns":
        """An amplitude of 1 is a copy that is there."""
        pulls, count = copies.pulls + scipy.special.logit(chances), len(chances)
        if count > _MOST_ENUMERATED:
            present = _gibbs(pulls, copies.precisions, chances, rng)
            return cls(present, np.full(present.shape[:2], 1 / _SAMPLES), chances)
        present = np.arange(2**count)[:, None] >> np.arange(count) & 1 > 0
        pairs = single(present[:, :, None] & present[:, None]).reshape(len(present), -1)
        heights = (
            pulls @ present.T - single(copies.precisions).reshape(len(pulls), -1) @ pairs.T / 2
        )
        return cls(present[None], scipy.special.softmax(heights, axis=1), chances)

    def likelihoods(self, classes: Array, priors: Array) -> Array:
        """Return (n, classes), given each pattern's class and what `chances` give each class."""
        count = len(self.weights)
        cells = np.arange(count)[:, None] * len(priors) + classes
        totals = np.bincount(cells.ravel(), self.weights.ravel(), count * len(priors))
        return totals.reshape(count, -1) / priors.clip(1e-300)

    def likeliest(self, members: Array, shares: Array) -> Array:
        """Return (n, members) for some copies: their likeliest number, and then which they are.

        `shares` are those of the particles with 0, 1, … of them.
        """
        ours = self.present[..., members]
        counts, prior = ours.sum(axis=-1), binomial(len(members), self.chances[members[0]])
        best = np.argmax(self.likelihoods(counts, prior) * shares, axis=1)
        often = ((self.weights * (counts == best[:, None]))[:, None] @ ours)[:, 0]
        return np.argsort(np.argsort(-often, axis=1), axis=1) < best[:, None]


def binomial(copies: int, chance: float) -> Array:
    """Return the shares with 0, 1, … of some copies that fill independently."""
    filled = np.arange(copies + 1)
    return scipy.special.comb(copies, filled) * chance**filled * (1 - chance) ** filled[::-1]


def fit_shares(likelihoods: Array, start: Array) -> tuple[Array, Array]:
    """Return the classes' shares by EM, and (resamplings, classes) the same by the bootstrap."""
    likelihoods = single(likelihoods / likelihoods.max(axis=1, keepdims=True))
    counts = single(np.random.default_rng(0).exponential(size=(len(likelihoods), 1 + _RESAMPLINGS)))
    counts[:, 0] = 1
    counts /= counts.sum(axis=0)
    shares = single(np.tile(0.9 * start + 0.1 / len(start), (1 + _RESAMPLINGS, 1)).T)
    for _ in range(_EM_STEPS):
        shares = (shares * (likelihoods.T @ (counts / (likelihoods @ shares)))).clip(1e-9)
    return shares[:, 0].astype(float), shares[:, 1:].T.astype(float)


def _gibbs(pulls: Array, precisions: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Start from the best fit with no constraint. From elsewhere, a strong image may stick."""
    prior = np.diag(1 / (chances * (1 - chances)))
    free = (pulls - scipy.special.logit(chances) + prior @ chances)[..., None]
    state, kept = np.linalg.solve(precisions + prior, free)[..., 0] > 0.5, []
    by_copy = np.ascontiguousarray(single(precisions).swapaxes(0, 1))
    for _ in range(_BURN_IN + _SAMPLES):
        for copy, row in enumerate(by_copy):
            state[:, copy] = False
            odds = pulls[:, copy] - np.einsum("ni,ni->n", row, state) - row[:, copy] / 2
            state[:, copy] = odds > rng.logistic(size=len(odds))
        kept.append(state.copy())
    return np.stack(kept[_BURN_IN:], axis=1)
