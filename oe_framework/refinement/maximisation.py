"""The M-step: the difference e and the conditions θ that fit a back-projection best.

    minimise ‖data − model(θ) − envelope · e‖² + Σ e(r)²/v(r)

v is the variance of `model/prior.py`. The conditions are linearised and projected out (variable
projection: Golub and Pereyra, 1973, doi:10.1137/0710036), and conjugate gradients find e.
"""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions import Condition, Magnification, Shell
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.solvers import conjugate_gradients
from oe_framework.refinement.backprojection import Backprojection
from oe_framework.refinement.forward import ForwardModel
from oe_framework.runtime.parallel import threaded_map

# The envelope's logarithm has this many even powers of |k|: a scale, a B-factor, and a filter's
# edge. An odd one would trade a round molecule's lowest frequencies against the neighbours' mean.
_TERMS = 3
_GAIN_DEVIATION = 0.5  # Of one step's change. It holds the envelope where the images say nothing.
_GAIN_STEP = 0.3, 3.0
_STEPS = 8  # Of conjugate gradients. The next reweighting goes on from there.
_LEAST_GAIN = 0.5  # In χ². A step that gains less has moved the map by less than its error.
_ALIKE = 1e-4  # Damps the discs, of which neighbouring ones are nearly the same.
# Draws the discs within the molecule towards 0. Free, they would stand in for a round molecule, and
# the envelope would sink until whatever is wrong with the homolog no longer showed.
_INNER = 0.01
_LEAST_DEVIATION = 1e-4  # A voxel with less is held at 0.
_BOUNDED: tuple[type[Condition], ...] = Magnification, Shell  # With the moments' prior and bounds.


@attrs.frozen(eq=False)
class Linearised:
    """The misfit of a model, with whatever a small change of it can explain taken out.

    Attributes:
        gain: (values,) the envelope.
        misfit: (values,) the whitened data, less the model with no difference.
        directions: (unknowns, values) what the envelope, magnification, shell and discs can
            explain, made about orthonormal, since float32 could not cancel the slopes themselves.
        pull, to_changes: values v are fitted best by to_changes @ (directions @ v + pull).
    """

    model: ForwardModel
    backprojection: Backprojection
    gain: Array
    misfit: Array
    directions: Array
    pull: Array
    to_changes: Array

    @classmethod
    def at(
        cls, model: ForwardModel, backprojection: Backprojection, difference: Array
    ) -> "Linearised":
        gain = model.gain.ravel()[backprojection.seen].repeat(2)
        columns = _slopes(model, backprojection, gain)
        misfit = backprojection.data - backprojection.whitened(model.transform(0.0))
        gram, projection = (
            columns @ columns.T,
            columns @ (misfit - gain * backprojection.of_density(difference)),
        )
        precisions, pull = _prior_precisions(model, gram, projection)
        root = np.linalg.inv(np.linalg.cholesky(gram + np.diag(precisions)))
        return cls(
            model, backprojection, gain, misfit, single(root @ columns), single(root @ pull), root.T
        )

    def seen(self, density: Array) -> Array:
        """Return the whitened values that a difference adds."""
        return self.gain * self.backprojection.of_density(density)

    def beyond_conditions(self, values: Array) -> Array:
        """Take out of whitened values what the conditions would."""
        return values - (self.directions @ values) @ self.directions

    def left_by(self, difference: Array) -> Array:
        """Return the whitened residual, with the conditions refitted."""
        misfit = self.misfit - self.seen(difference)
        return misfit - (self.directions @ misfit + self.pull) @ self.directions

    def reweighted(
        self, difference: Array, deviations: Callable[[Array], Array], times: int
    ) -> Array:
        """Fit the difference and update its prior `deviations`, in turn."""
        for _ in range(times):
            difference = self._improved(difference, deviations(difference))
        return difference

    def _improved(self, difference: Array, deviations: Array) -> Array:
        """Lower the misfit plus Σ (difference/deviations)², by conjugate gradients."""

        def back(values: Array) -> Array:
            return deviations * self.backprojection.adjoint(self.gain * values)

        def normal(x: Array) -> Array:
            return back(self.beyond_conditions(self.seen(deviations * x))) + x

        diagonal = 1 + self._of_one_voxel * deviations**2
        x = np.divide(
            difference, deviations, np.zeros_like(deviations), where=deviations > _LEAST_DEVIATION
        )
        target = back(self.left_by(deviations * x)) - x
        x += conjugate_gradients(
            normal,
            target,
            steps=_STEPS,
            least_gain=_LEAST_GAIN,
            precondition=lambda r: r / diagonal,
        )
        return deviations * x

    @cached_property
    def _of_one_voxel(self) -> Array:
        """What the data say of one voxel, if all the others were known."""
        everywhere = np.ones(self.backprojection.target.shape, np.complex64)
        values = self.gain * self.backprojection.whitened(everywhere)
        return values @ values

    def unshrunk(self, difference: Array) -> Array:
        """Return a difference with all that it leaves of the images added back, under no prior.

        It stays as it is only where the images say next to nothing.
        """
        backprojection = self.backprojection
        precision = backprojection.precision * self.model.gain**2
        pulled = backprojection.adjoint(self.gain * self.left_by(difference))
        return difference + self.model.grid.filtered(pulled, 1 / backprojection.damped(precision))

    def refitted(self, difference: Array) -> ForwardModel:
        """Return the model that goes best with a difference."""
        model, changes = self.model, self._changes(self.misfit - self.seen(difference))
        rings = np.arange(int(model.grid.limit) + 2)
        powers = _powers(rings / model.grid.limit)
        envelope = np.interp(rings, np.arange(len(model.envelope)), model.envelope)
        envelope *= np.clip(1 + changes[:_TERMS] @ powers, *_GAIN_STEP)
        smooth = np.linalg.lstsq(powers.T, np.log(envelope))[0] @ powers
        scale, shell, *discs = changes[_TERMS:]
        scale = np.clip(scale, -Magnification.largest_step, Magnification.largest_step)
        excess = np.clip(
            model.magnification - 1 + scale, Magnification.lowest, Magnification.highest
        )
        return attrs.evolve(
            model,
            envelope=np.exp(smooth),
            magnification=1 + float(excess),
            shell=float(np.clip(model.shell + shell, Shell.lowest, Shell.highest)),
            discs=np.array(discs) + (0 if model.discs is None else model.discs),
        )

    def _changes(self, misfit: Array) -> Array:
        return self.to_changes @ (self.directions @ misfit + self.pull)


def _slopes(model: ForwardModel, backprojection: Backprojection, gain: Array) -> Array:
    """Return (unknowns, values): those by the envelope, magnification, shell and discs."""
    # The homolog alone sets the envelope. A difference would raise it, to escape its prior.
    densities = model.homolog, model.growth, model.layer
    homolog, growth, layer = (gain * c for c in threaded_map(backprojection.of_density, densities))
    molecule = homolog + np.float32(model.shell) * layer
    slopes = [
        *(_powers(backprojection.radii / model.grid.limit) * molecule),
        growth,
        layer,
        *map(backprojection.whitened, model.disc_transforms()),
    ]
    return np.array(slopes, float)


def _prior_precisions(model: ForwardModel, gram: Array, projection: Array) -> tuple[Array, Array]:
    """Return the prior's precision for each change, and its pull. `projection` is the data's."""
    bounded, now = slice(_TERMS, _TERMS + 2), np.zeros(len(gram))
    now[bounded] = model.magnification - 1, model.shell
    precisions = _ALIKE * np.diag(gram) + 1e-30
    precisions[:_TERMS] = _GAIN_DEVIATION**-2
    precisions[bounded] = np.hypot([kind.deviation for kind in _BOUNDED], now[bounded]) ** -2
    inner = bounded.stop + np.arange(model.inner_discs)
    precisions[inner] = _INNER * np.diag(gram)[inner]
    now[inner] = 0 if model.discs is None else model.discs[: len(inner)]
    pull = -precisions * now
    trial = np.linalg.solve(gram + np.diag(precisions), projection + pull)
    for index, kind in enumerate(_BOUNDED, _TERMS):
        allowed = np.clip(now[index] + trial[index], kind.lowest, kind.highest) - now[index]
        if not np.isclose(allowed, trial[index]):  # Hold it at its bound.
            precisions[index] += 1e6 * gram[index, index]
            pull[index] = precisions[index] * allowed
    return precisions, pull


def _powers(x: Array) -> Array:
    return np.array([x ** (2 * power) for power in range(_TERMS)])
