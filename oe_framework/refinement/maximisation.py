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
from oe_framework.model.imaging import at_radii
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
        gain: (values,) the model's.
        misfit: (values,) the whitened data, less the model with no difference.
        directions: (unknowns, values) what a change of the conditions can explain,
            made about orthonormal, since float32 could not cancel the slopes themselves.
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

    @classmethod
    def with_conditions_fixed(cls, model: ForwardModel, sums: Backprojection) -> "Linearised":
        """The `sums` are those of one density alone, with no homolog and no background."""
        gain, nothing = model.gain.ravel()[sums.seen].repeat(2), np.zeros(0, np.float32)
        no_directions = nothing.reshape(0, len(gain))
        return cls(model, sums, gain, sums.data, no_directions, nothing, nothing.reshape(0, 0))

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

    def refitted(self, difference: Array) -> tuple[ForwardModel, Array]:
        """Return the model that goes best with a difference, and that difference in its units."""
        old, changes = self.model, self._changes(self.misfit - self.seen(difference))
        rings, ends = np.arange(int(old.grid.limit) + 2), len(changes) - len(_filtered_rings(old))
        smooth, (scale, shell), discs, by_ring = np.split(changes, [_TERMS, _TERMS + 2, ends])
        powers = _powers(rings / old.grid.limit)
        envelope = at_radii(old.imaging.envelope, rings) * np.clip(1 + smooth @ powers, *_GAIN_STEP)
        scale = np.clip(scale, -Magnification.largest_step, Magnification.largest_step)
        excess = old.imaging.magnification - 1 + scale
        imaging = attrs.evolve(
            old.imaging,
            envelope=np.exp(np.linalg.lstsq(powers.T, np.log(envelope))[0] @ powers),
            ring_gains=(old.imaging.ring_gains + np.append(by_ring, 0)).clip(0, 1),
            magnification=1 + float(np.clip(excess, Magnification.lowest, Magnification.highest)),
        )
        background = attrs.evolve(
            old.background,
            shell=float(np.clip(old.background.shell + shell, Shell.lowest, Shell.highest)),
            discs=discs + (0 if old.background.discs is None else old.background.discs),
        )
        new = attrs.evolve(old, imaging=imaging, background=background)
        return new, old.grid.filtered(difference, old.envelope / new.envelope)

    def _changes(self, misfit: Array) -> Array:
        return self.to_changes @ (self.directions @ misfit + self.pull)


def _filtered_rings(model: ForwardModel) -> Array:
    return np.arange(len(model.imaging.ring_gains) - 1)


def _slopes(model: ForwardModel, backprojection: Backprojection, gain: Array) -> Array:
    """Return (unknowns, values): those by the envelope, magnification, shell, discs and rings."""
    # The homolog alone sets the envelope. A difference would raise it, to escape its prior.
    densities, radii = (model.homolog, model.growth, model.layer), backprojection.radii
    homolog, growth, layer = threaded_map(backprojection.of_density, densities)
    molecule = homolog + np.float32(model.background.shell) * layer
    unfiltered = molecule * model.envelope.ravel()[backprojection.seen].repeat(2)
    slopes = [
        *(_powers(radii / model.grid.limit) * (gain * molecule)),
        gain * growth,
        gain * layer,
        *map(backprojection.whitened, model.disc_transforms()),
        *(
            np.maximum(1 - np.abs(radii - np.float32(ring)), 0) * unfiltered
            for ring in _filtered_rings(model)
        ),
    ]
    return np.array(slopes, float)


def _prior_precisions(model: ForwardModel, gram: Array, projection: Array) -> tuple[Array, Array]:
    """Return the prior's precision for each change, and its pull. `projection` is the data's."""
    imaging, background = model.imaging, model.background
    bounded, now = slice(_TERMS, _TERMS + 2), np.zeros(len(gram))
    now[bounded] = imaging.magnification - 1, background.shell
    precisions = _ALIKE * np.diag(gram) + 1e-30
    precisions[:_TERMS] = _GAIN_DEVIATION**-2
    precisions[bounded] = np.hypot([kind.deviation for kind in _BOUNDED], now[bounded]) ** -2
    rings = slice(len(gram) - len(_filtered_rings(model)), None)
    discs, inner = slice(bounded.stop, rings.start), bounded.stop + np.arange(model.inner_discs)
    precisions[inner] = _INNER * np.diag(gram)[inner]
    now[discs] = 0 if background.discs is None else background.discs
    now[rings], precisions[rings] = imaging.ring_gains[:-1] - 1, _GAIN_DEVIATION**-2
    lowest, highest = np.full((2, len(gram)), [[-np.inf], [np.inf]])
    lowest[bounded], highest[bounded] = np.transpose([(k.lowest, k.highest) for k in _BOUNDED])
    lowest[rings], highest[rings] = -1, 0  # A filter only removes.
    # Sparse neighbours only grow commoner further out. A ring that fades again is the molecule's.
    highest[discs] = np.inf if background.is_dense else 0
    pull, is_held = -precisions * now, np.zeros(len(gram), bool)
    pull[bounded.stop + model.inner_discs :] = 0  # The outer discs and the rings are only damped.
    while True:  # Hold at its bound whatever would pass it.
        trial = np.linalg.solve(gram + np.diag(precisions), projection + pull)
        allowed = np.clip(now + trial, lowest, highest) - now
        passes = ~np.isclose(allowed, trial) & ~is_held
        if not passes.any():
            return precisions, pull
        precisions[passes] += 1e6 * np.diag(gram)[passes]
        pull[passes], is_held = (precisions * allowed)[passes], is_held | passes


def _powers(x: Array) -> Array:
    return np.array([x ** (2 * power) for power in range(_TERMS)])
