"""The linear problem in the imaging conditions, whose prior counts as extra residuals."""

from collections.abc import Iterator

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import ConditionValues
from oe_framework.maths.arrays import Array, single

_DISTINCT = 1e-8  # Below this eigenvalue, float32 cannot tell a mix of unit columns from zero.
_ENTRIES_AT_ONCE = 1024


@attrs.frozen(eq=False)
class Nuisances:
    """What a change of conditions can explain, and the change that does it.

    Attributes:
        imaging: where the problem was set up. Its values, end to end, are the unknowns.
        prior: (priors, unknowns).
        basis: (rank, freedom) what the unknowns can explain. With their effects on the prior's
            residuals, these rows are orthonormal.
        steps: (rank, unknowns) the step that moves the model along each of those rows.
    """

    imaging: ConditionValues
    prior: Array
    basis: Array
    steps: Array

    @classmethod
    def build(
        cls,
        imaging: ConditionValues,
        columns: Array,
        prior: Array,
        residual: Array,
        at_bound: Array,
    ) -> "Nuisances":
        """`columns` is (unknowns, freedom). `at_bound` is −1, 0 or +1 for each unknown, and one
        that would go further that way is held."""
        gram = prior.T @ prior
        pull = -gram @ _vector(imaging)
        for entries, part in _in_double(columns):
            gram += part @ part.T
            pull += part @ residual[entries]
        steps = _whitening(gram)
        if (held := at_bound * (steps @ pull @ steps) > 0).any():
            steps = _whitening(gram * np.outer(~held, ~held))
        basis = np.empty((len(steps), len(residual)), np.float32)
        for entries, part in _in_double(columns):
            basis[:, entries] = steps @ part
        return cls(imaging, prior, basis, steps)

    def cost(self, residual: Array, imaging: ConditionValues) -> float:
        """Return χ², with that of the conditions' prior."""
        pulls = self.prior @ np.concatenate([imaging[name] for name in self.imaging])
        return float(residual @ residual + pulls @ pulls)

    def step(self, residual: Array) -> ConditionValues:
        """Return the change in each condition that best explains a residual."""
        ends = np.cumsum([len(values) for values in self.imaging.values()])
        parts = np.split(self._explained(residual) @ self.steps, ends[:-1])
        return dict(zip(self.imaging, parts, strict=True))

    def remove(self, change: Array) -> Array:
        """Return the part of a change in the model that the conditions cannot mimic."""
        return change - self.basis @ change @ self.basis

    def remainder(self, residual: Array) -> Array:
        """Return the residual as it would be after `step`."""
        return residual - single(self._explained(residual)) @ self.basis

    def _explained(self, residual: Array) -> Array:
        pulls = self.prior @ _vector(self.imaging)
        return self.basis @ residual - self.steps @ (self.prior.T @ pulls)


def _vector(imaging: ConditionValues) -> Array:
    return np.concatenate(list(imaging.values()))


def _in_double(columns: Array) -> Iterator[tuple[slice, Array]]:
    """Yield stretches that fit the cache. Nearly equal columns need the precision."""
    for start in range(0, columns.shape[1], _ENTRIES_AT_ONCE):
        entries = slice(start, start + _ENTRIES_AT_ONCE)
        yield entries, columns[:, entries].astype(float)


def _whitening(gram: Array) -> Array:
    """Return (rank, unknowns): the steps whose effects are orthonormal."""
    sizes = np.sqrt(gram.diagonal())
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    distinct = values > _DISTINCT
    return (vectors[:, distinct] / np.sqrt(values[distinct])).T * scales
