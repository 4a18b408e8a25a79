"""The likelihood of one image, and moving through it: to the nearest peak, or at random.

An image is y = h · (a · slice(map) · exp(2πi k·s) + surroundings) + noise, where a is its contrast.
With c = Σ 2 Re(h y slice*)/σ² and n = Σ 2 h² |slice|²/σ², the log-likelihood is a c − a² n/2.
"""

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows
from oe_framework.model.amplitudes import Amplitudes
from oe_framework.poses import kernels
from oe_framework.poses.pose import PosePrior, Poses

CONTRAST_PRECISION = 0.25**-2  # Ice thickness and normalisation vary a real set's by a quarter.
LEAST_CONTRAST = 0.3  # An amplitude is divided by no less.
LONGEST_TURN = 0.3  # Radians. The quadratic model of a faint image holds no further.
# A random walk in five dimensions mixes best with steps of this many deviations.
_STRIDE = 0.9
_TYPICAL_SURPRISE = 5.5  # 95% of a five-dimensional Gaussian is this near its peak.
_ARRIVED = 0.3  # A step that promises less is well within the pose's own uncertainty.
_HOPE = 3.0  # No step gains this many times what it promised.


def log_likelihood(match: Array, energy: Array) -> Array:
    """Return it for c and n, with the contrast integrated out."""
    return (
        (match + CONTRAST_PRECISION).clip(0) ** 2 / (energy + CONTRAST_PRECISION)
        - np.log(energy + CONTRAST_PRECISION)
    ) / 2


def likely_contrast(match: Array, energy: Array) -> Array:
    return (match + CONTRAST_PRECISION).clip(0) / (energy + CONTRAST_PRECISION)


def contrast_variance(energy: Array) -> Array:
    return 1 / (energy + CONTRAST_PRECISION)


@attrs.frozen(eq=False)
class Matches(Rows):
    """Images in some poses: their c and n, and the log of the posterior there."""

    poses: Poses
    match: Array
    energy: Array
    log_density: Array


@attrs.frozen(eq=False)
class Posterior:
    """The poses of some images under one map.

    Attributes:
        padded: the map's transform.
        weighted: (n, points) 2 h y/σ², without the surroundings.
        weights: (n, points) 2 h²/σ².
        k: (2, at most points) the frequencies in use.
    """

    padded: Array
    weighted: Array
    weights: Array
    k: Array
    prior: PosePrior

    def __getitem__(self, rows: Array) -> "Posterior":
        return attrs.evolve(self, weighted=self.weighted[rows], weights=self.weights[rows])

    def overlaps(self, poses: Poses) -> Array:
        """Return (2, n): c and n."""
        images = self.weighted, self.weights, self.k
        return kernels.overlaps(self.padded, poses.rotations, poses.shifts, *images)

    def amplitudes(self, poses: Poses, piece: Array) -> Amplitudes:
        """Measure a `piece` beside our own map, with each one's contrast free."""
        images = self.weighted, self.weights, self.k
        pulls, grams = kernels.products(
            (self.padded, piece), poses.rotations, poses.shifts, *images
        )
        (rest_match, match), ((rest_energy, shared), (_, energy)) = (
            pulls.T,
            grams.transpose(1, 2, 0),
        )
        precision = (energy - shared**2 * contrast_variance(rest_energy)).clip(1e-12)
        scaled = (match - shared * likely_contrast(rest_match, rest_energy)) / precision
        believed = (precision * scaled + 1) / (precision + 1)  # Near 1, where the image is silent.
        contrast = likely_contrast(rest_match - shared * believed, rest_energy).clip(LEAST_CONTRAST)
        return Amplitudes(scaled / contrast, 1 / (precision * contrast**2))

    def at(self, poses: Poses, overlaps: Array | None = None) -> Matches:
        match, energy = self.overlaps(poses) if overlaps is None else overlaps
        height = log_likelihood(match, energy) + self.prior.log_density(poses)
        return Matches(poses, match, energy, height)

    def log_density(self, poses: Poses) -> Array:
        return self.at(poses).log_density

    def quadratic(self, poses: Poses) -> tuple[Matches, Array, Array]:
        """Also return the log density's (n, 5) gradient and (n, 5, 5) Gauss-Newton curvature."""
        images = self.weighted, self.weights, self.k
        pulls, grams = kernels.pose_derivatives(self.padded, poses.rotations, poses.shifts, *images)
        here = self.at(poses, np.array([pulls[:, 0], grams[:, 0, 0]]))
        contrast = likely_contrast(here.match, here.energy)[:, None]
        gradient = contrast * (pulls[:, 1:] - contrast * grams[:, 0, 1:])
        gradient[:, 3:] -= self.prior.errors(poses) / self.prior.spread**2
        precisions = np.diag([LONGEST_TURN**-2] * 3 + [self.prior.spread**-2] * 2)
        return here, gradient, contrast[..., None] ** 2 * grams[:, 1:, 1:] + precisions

    def climb(
        self, poses: Poses, steps: int, to_beat: Array | float = -np.inf
    ) -> tuple[Matches, Array]:
        """Take Gauss-Newton steps, each only where it gains. Also return the curvature.

        An image stops once it has arrived, or if it has no hope of the log density `to_beat`.
        """
        here, gradient, curvature = self.quadratic(poses)
        lengths = np.ones((len(here), 1))
        for left in reversed(range(steps)):
            moves = lengths * np.linalg.solve(curvature, gradient[..., None])[..., 0]
            promise = np.vecdot(moves, gradient) / 2
            has_hope = here.log_density + _HOPE * promise > to_beat
            if not len(rows := np.flatnonzero((promise > _ARRIVED) & has_hope)):
                break
            these = self if len(rows) == len(here) else self[rows]
            trial = here.poses[rows].stepped(moves[rows])
            there, *slopes = these.quadratic(trial) if left else (these.at(trial),)
            better = there.log_density > here.log_density[rows]
            here = here.replaced(rows[better], there[better])
            lengths[rows] = np.where(better[:, None], 1, lengths[rows] / 3)
            for ours, theirs in zip((gradient, curvature), slopes, strict=False):
                ours[rows[better]] = theirs[better]
        return here, curvature

    def step(self, poses: Poses, steps: int, rng: np.random.Generator) -> Matches:
        """Take Metropolis steps. The first is drawn around the peak that the slope points to."""
        here, gradient, curvature = self.quadratic(poses)
        covariance = np.linalg.inv(curvature)
        deviations = np.linalg.cholesky(covariance)
        peaks = (covariance @ gradient[..., None])[..., 0]
        place = np.zeros_like(peaks)

        def surprise(place: Array) -> Array:
            return np.einsum("ni,nij,nj->n", place - peaks, curvature, place - peaks) / 2

        for number in range(steps):
            noise = (deviations @ rng.standard_normal((len(here), 5, 1)))[..., 0]
            there = peaks + noise if number == 0 else place + _STRIDE * noise
            trial = self.at(poses.stepped(there))
            odds = trial.log_density - here.log_density
            if number == 0:  # A pose far from its peak must be let go, though it could not return.
                odds += surprise(there) - surprise(place).clip(None, _TYPICAL_SURPRISE)
            taken = np.flatnonzero(odds > np.log(rng.random(len(here))))
            here, place[taken] = here.replaced(taken, trial[taken]), there[taken]
        return here

    def draw_near(self, peaks: Poses, curvature: Array, rng: np.random.Generator) -> Poses:
        """Draw from the Gaussian that fits each peak."""
        deviations = np.linalg.cholesky(np.linalg.inv(curvature))
        return peaks.stepped((deviations @ rng.standard_normal((len(curvature), 5, 1)))[..., 0])
