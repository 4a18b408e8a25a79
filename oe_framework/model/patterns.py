"""Which copies a particle has: the likelihood of every pattern, and the patterns' shares.

An image is linear in the presence z of each copy. At its pose, with its contrast and small changes
of that pose integrated out, one vector h and one Gram matrix H give every pattern's likelihood:

    log p(image | z) = h·z − zᵀ H z / 2

Shares are fitted by maximum likelihood. Counting each particle's best pattern would draw them
towards even where images are faint (Evans et al., 2025, doi:10.1101/2025.03.27.644168).
"""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array, single
from oe_framework.maths.rows import Rows
from oe_framework.model.amplitudes import Amplitudes

_MOST_ENUMERATED = 10  # Copies. The patterns of more are sampled.
_BURN_IN, _SAMPLES = 8, 96  # Gibbs sweeps.
_VARIANCE_STEPS = 4
_EM_STEPS, _RESAMPLINGS = 150, 32
_LEAST_SHARE, _DAMPING = 1e-18, 0.05


@attrs.frozen(eq=False)
class CopyLikelihoods(Rows):
    """What n images say of the amplitudes of some copies: each one's h and H."""

    pulls: Array
    precisions: Array

    def of_variables(self, matrix: Array, fixed: Array | float = 0.0) -> "CopyLikelihoods":
        """Return what they say of z, where the amplitudes are `matrix` @ z + `fixed`."""
        held = self.precisions @ np.broadcast_to(fixed, len(matrix))
        return CopyLikelihoods((self.pulls - held) @ matrix, matrix.T @ self.precisions @ matrix)

    def tempered(self, inflation: float) -> "CopyLikelihoods":
        """Return what they say if the noise has this many times its variance."""
        return CopyLikelihoods(self.pulls / inflation, self.precisions / inflation)

    def means(self) -> Array:
        """Return (copies,): the amplitudes that fit all of the images best."""
        return np.linalg.lstsq(self.precisions.sum(axis=0), self.pulls.sum(axis=0))[0]

    def gaussian(self, means: Array) -> "GaussianAmplitudes":
        """Take every copy's amplitude as Gaussian about its mean, and fit its variance."""
        variances = means**2 / 2 + 1e-6
        for _ in range(_VARIANCE_STEPS):
            covariances = np.linalg.inv(self.precisions + np.diag(1 / variances))
            fitted = np.einsum("nij,nj->ni", covariances, self.pulls + means / variances)
            prior, left = variances, np.einsum("nii->ni", covariances)
            variances = np.mean((fitted - means) ** 2 + left, axis=0)
        return GaussianAmplitudes(means, prior, fitted, covariances)


@attrs.frozen(eq=False)
class GaussianAmplitudes:
    """Each image's posterior under a Gaussian prior. It lets a few copies be studied alone.

    Attributes:
        means, variances: (copies,) the prior.
        fitted, covariances: (n, copies) and (n, copies, copies) the posterior.
    """

    means: Array
    variances: Array
    fitted: Array
    covariances: Array

    @cached_property
    def covariance(self) -> Array:
        """(copies, copies): that of the amplitudes between particles, as one EM step has it."""
        departures = self.fitted - self.means
        return departures.T @ departures / len(departures) + self.covariances.mean(axis=0)

    def every(self, step: int) -> "GaussianAmplitudes":
        """Keep only every so many of the images."""
        return attrs.evolve(self, fitted=self.fitted[::step], covariances=self.covariances[::step])

    def alone(self, sets: Array) -> CopyLikelihoods:
        """Pool (sets, size) indices of like copies. The others are integrated out, and their own
        prior is divided out, as in the cavity method (Opper and Winther, 2001)."""
        precisions = np.linalg.inv(self.covariances[:, sets[:, :, None], sets[:, None]])
        pulls = (precisions @ self.fitted[:, sets, None])[..., 0]
        pulls -= (self.means / self.variances)[sets]
        size = sets.shape[1]
        precisions -= np.eye(size) * (1 / self.variances[sets, None] - 1e-6)
        return CopyLikelihoods(pulls.reshape(-1, size), precisions.reshape(-1, size, size))

    def amplitudes(self, copies: Array) -> Amplitudes:
        """Return the amplitudes of these like copies, pooled."""
        left = np.einsum("nii->ni", self.covariances)[:, copies].T
        means, variances = self.means[copies, None], self.variances[copies, None]
        own = (1 / left - 1 / variances).clip(1e-9)
        values = (self.fitted[:, copies].T / left - means / variances) / own
        return Amplitudes(values.ravel(), 1 / own.ravel())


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
    def of(cls, copies: CopyLikelihoods, chances: Array, rng: np.random.Generator) -> "Patterns":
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

    def drawn(
        self, stoichiometries: Sequence[tuple[Array, Array]], rng: np.random.Generator
    ) -> Array:
        """Return (n, copies): one pattern for each image. See `likeliest` for each pair."""
        weights = self.weights
        for members, shares in stoichiometries:
            prior = binomial(len(members), self.chances[members[0]]).clip(1e-30)
            weights = weights * (shares / prior)[self.present[..., members].sum(axis=-1)]
        totals = np.cumsum(weights, axis=1)
        chosen = np.argmax(totals >= rng.random((len(totals), 1)) * totals[:, -1:], axis=1)
        return np.take_along_axis(self.present, chosen[:, None, None], axis=1)[:, 0]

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


def fit_shares(
    likelihoods: Array, start: Array, features: Array | None = None
) -> tuple[Array, Array]:
    """Return the classes' shares by EM, and (resamplings, classes) the same by the bootstrap.

    With (classes, few) `features` f, the shares are kept to the form start · exp(θ·f).
    """
    likelihoods = single(likelihoods / likelihoods.max(axis=1, keepdims=True))
    counts = single(np.random.default_rng(0).exponential(size=(len(likelihoods), 1 + _RESAMPLINGS)))
    counts[:, 0] = 1
    counts /= counts.sum(axis=0)
    start = start if features is not None else 0.9 * start + 0.1 / len(start)
    shares = np.tile(start, (1 + _RESAMPLINGS, 1)).clip(_LEAST_SHARE)
    for _ in range(_EM_STEPS):
        expected = shares * (likelihoods.T @ (counts / (likelihoods @ single(shares.T)))).T
        shares = expected if features is None else _tilted(shares, expected, features)
        shares = shares.clip(_LEAST_SHARE)
    return shares[0], shares[1:]


def _tilted(shares: Array, target: Array, features: Array) -> Array:
    """Take a damped Newton step in θ, towards the features' means under the `target` shares."""
    centred = features - (shares @ features)[:, None]
    covariances = centred.mT @ (shares[..., None] * centred) + np.eye(features.shape[1]) * _DAMPING
    steps = np.linalg.solve(covariances, ((target - shares) @ features)[..., None])
    logs = (features @ steps)[..., 0]
    logs /= np.abs(logs * (shares > _DAMPING**2)).max(axis=1, keepdims=True).clip(1)
    return scipy.special.softmax(np.log(shares) + logs, axis=1)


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
