"""What single images say of each copy of each part: the h and H of `model/patterns.py`."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.model.patterns import Copies, Patterns
from oe_framework.model.structure import Component
from oe_framework.projection import kernels
from oe_framework.projection.images import Images, chunks
from oe_framework.projection.likelihood import CONTRAST_PRECISION, LEAST_CONTRAST, LONGEST_TURN
from oe_framework.projection.pose import Poses
from oe_framework.refinement.forward import ForwardModel

_TURN = 0.02  # Radians, for the derivatives by the pose.
_OTHER_DEVIATION = 0.5  # Of the amplitude of what else differs, such as a belt.
_COLUMNS_AT_ONCE = 1024  # Images times densities. They stay near the processor's cache.
_LEAST_SHARE = 1e-3  # So that a particle with a pattern that the sample lacked is still told.


@attrs.frozen(eq=False)
class Gauge:
    """Measures the copies of some components, whose densities are on the model's grid.

    Attributes:
        difference: holds each copy at its occupancy, and the `other` density too.
        other: what differs besides the copies.
    """

    model: ForwardModel
    difference: Array
    other: Array
    components: Sequence[Component]

    @cached_property
    def _padded(self) -> list[Array]:
        """The transforms of the mean map, the other density, and one copy of each component."""
        densities = self.other, *(each.density.data for each in self.components)
        return [self.model.padded(self.difference), *map(self.model.padded_of, densities)]

    @property
    def levels(self) -> Array:
        """(copies,): the amplitudes that are expected."""
        return np.concatenate([[each.occupancy] * len(each.copies) for each in self.components])

    def __call__(self, images: Images, poses: Poses) -> Copies:
        images, size = images.within(self.model.grid), _COLUMNS_AT_ONCE // (7 + len(self.levels))
        return Copies.joined(
            [self._of(images[at], poses[at]) for at in chunks(len(poses), size + 1)]
        )

    def _of(self, images: Images, poses: Poses) -> Copies:
        model, levels, (whole, besides, *parts) = self.model, self.levels, self._padded
        k, whitening = model.grid.k, np.sqrt(images.ctf_squared * model.inverse_noise)

        def mean_at(step: Array) -> Array:
            moved = poses.stepped(np.tile(step, (len(poses), 1)))
            return kernels.slices(whole, moved.rotations, k)

        copies = [
            kernels.slices(padded, single(poses.rotations @ turn), k)
            for padded, component in zip(parts, self.components, strict=True)
            for turn in component.copies
        ]
        mean = mean_at(np.zeros(5))
        turns = [(mean_at(step) - mean) / _TURN for step in _TURN * np.eye(3, 5)]
        shifts = [np.complex64(1j * TAU) * axis * mean for axis in k]
        other = kernels.slices(besides, poses.rotations, k)
        columns = np.stack([mean, other, *turns, *shifts, *copies], axis=1)
        columns = (columns * whitening[:, None]).view(np.float32)
        seen = kernels.centred(np.ascontiguousarray(images.seen), poses.shifts, k)
        left = seen * model.inverse_noise / whitening.clip(1e-12) - mean * whitening
        gram, pull = (
            (columns @ columns.mT).astype(float),
            columns @ left.view(np.float32)[..., None],
        )

        # The contrast, the other density, the turns and the shifts each have a Gaussian prior.
        deviations = [CONTRAST_PRECISION**-0.5, _OTHER_DEVIATION, *[LONGEST_TURN] * 5]
        count = len(deviations)
        gram[:, range(count), range(count)] += np.array(deviations) ** -2
        vague = np.diag([0] * count + [1] * len(levels))
        contrast = (1 + np.linalg.solve(gram + vague, pull)[:, :1]).clip(LEAST_CONTRAST)
        through = np.linalg.solve(gram[:, :count, :count], gram[:, :count, count:]).mT
        precisions = contrast**2 * (gram[:, count:, count:] - through @ gram[:, :count, count:])
        pulls = contrast * (pull[:, count:] - through @ pull[:, :count])
        return Copies(pulls[..., 0] + precisions @ levels, precisions)


@attrs.frozen(eq=False)
class Counter:
    """Tells which copies each particle has. `stoichiometries` has that of each component."""

    gauge: Gauge
    stoichiometries: Sequence[Array]

    def __call__(self, images: Images, poses: Poses, rng: np.random.Generator) -> Array:
        """Return (n, copies): true where one is there."""
        chances = self.gauge.levels.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        patterns = Patterns.of(self.gauge(images, poses), chances, rng)
        ends = np.cumsum([len(shares) - 1 for shares in self.stoichiometries])
        pairs = zip(np.split(np.arange(ends[-1]), ends[:-1]), self.stoichiometries, strict=True)
        return np.hstack([patterns.likeliest(own, shares + _LEAST_SHARE) for own, shares in pairs])
