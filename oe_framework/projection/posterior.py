"""The posterior of some images' poses under one map."""

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows
from oe_framework.projection import kernels, moves
from oe_framework.projection.likelihood import (
    log_likelihood,
)
from oe_framework.projection.pose import PosePrior, Poses

_LOWEST = -1e30  # The loops take every number to be finite.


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
        return kernels.overlaps(self.padded, *self._in(poses))

    def log_density(self, poses: Poses) -> Array:
        return log_likelihood(*self.overlaps(poses)) + self.prior.log_density(poses)

    def climb(
        self, poses: Poses, steps: int, to_beat: Array | float = _LOWEST
    ) -> tuple[Matches, Array]:
        """Go towards the nearest peaks. Also return their deviations, for `Poses.scattered`."""
        to_beat = np.maximum(to_beat, np.full(len(poses), _LOWEST))
        given = self.padded, *self._in(poses), self.prior.packed
        peaks, values, deviations = moves.climb(*given, steps, to_beat)
        return Matches(Poses(*peaks), *values), deviations

    def walk(self, poses: Poses, steps: int, rng: np.random.Generator) -> Matches:
        """Move at random, in a way that leaves the posterior as it is."""
        noise, luck = rng.standard_normal((len(poses), steps, 5)), rng.random((len(poses), steps))
        drawn, values = moves.walk(self.padded, *self._in(poses), self.prior.packed, noise, luck)
        return Matches(Poses(*drawn), *values)

    def _in(self, poses: Poses) -> tuple[Array, Array, Array, Array, Array]:
        """Return what each of the loops takes after the map."""
        return *poses.packed, self.weighted, self.weights, self.k
