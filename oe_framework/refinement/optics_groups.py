"""What each optics group has of its own: the sign of its contrast, its envelope and its noise."""

from collections.abc import Sequence

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import Array
from oe_framework.model.held_out import MARGIN
from oe_framework.model.imaging import OpticsGroup, at_radii
from oe_framework.projection.images import Images, Reader
from oe_framework.refinement.backprojection import Residuals
from oe_framework.refinement.expectation import Sampler
from oe_framework.runtime.parallel import threaded_map

_SIGN_IMAGES, _FEWEST_SIGN_IMAGES = 96, 24  # Shared among the groups, with at least this for each.
_FEWEST_IMAGES = 50  # With fewer, a group's rings would be noisier than its true departure.
_RING_DEVIATION = 0.2  # Of one ring's gain from that of the whole group, before the data.


def with_signs(reader: Reader, particles: Particles, sampler: Sampler) -> Reader:
    """Invert each optics group whose images match the map clearly better so.

    The mean image is a fair first guess, but it rests on the lowest frequencies, which a filter
    may have removed. The `particles` are in a random order, and the `sampler` has its templates.
    """
    numbers = np.unique(particles.optics_groups).tolist()
    count = max(_SIGN_IMAGES // len(numbers), _FEWEST_SIGN_IMAGES)
    rows = [np.flatnonzero(particles.optics_groups == number)[:count] for number in numbers]
    images = reader(particles[np.concatenate(rows)])

    def best_log_density(sign: int) -> Array:
        posterior = sampler.posterior(Images(sign * images.seen, images.ctf_squared))
        return sampler.peaks(posterior, np.random.default_rng(0))[0].log_density

    as_read, inverted = threaded_map(best_log_density, (1, -1))
    gains = np.split(inverted - as_read, np.cumsum([len(each) for each in rows]))
    # Junk gains either way, and by much. So each image has one vote, as in a sign test.
    is_inverted = [np.sign(each).sum() > np.sqrt(2 * MARGIN * len(each)) for each in gains[:-1]]
    if all(is_inverted):
        return attrs.evolve(reader, dark=not reader.dark)
    inverse = OpticsGroup(gain=-np.ones(1))
    groups = {number: inverse for number, flag in zip(numbers, is_inverted, strict=True) if flag}
    return attrs.evolve(reader, groups=groups)


def with_envelopes(
    reader: Reader, residuals: Sequence[Residuals], numbers: Sequence[Array], radius: float
) -> Reader:
    """Fit each group's gain and noise in every ring, relative to the model's.

    `numbers` has the optics group of each image in `residuals`, which were read by `reader`.
    """
    model, groups = residuals[0].model, dict(reader.groups)
    grid = model.grid
    found, counts = np.unique(np.concatenate(numbers), return_counts=True)
    for number, count in zip(found.tolist(), counts, strict=True):
        if count < _FEWEST_IMAGES:
            continue
        shared: Array = np.zeros(1)
        power = noise = shared
        for part, own in zip(residuals, numbers, strict=True):
            if (rows := own == number).any():
                slices = part.expected[rows] / part.ctf_squared[rows].clip(1e-12)
                shared = shared + np.sum(part.observed[rows] * slices.conj(), axis=0).real
                power = power + np.sum(part.expected[rows] * slices.conj(), axis=0).real
                noise = noise + part.noise(rows, radius) * rows.sum() / count
        rings = np.rint(grid.radii).astype(int)
        shared, power = (np.bincount(rings, each * model.inverse_noise) for each in (shared, power))
        overall = shared.sum() / power.sum()
        gain = (shared + overall * _RING_DEVIATION**-2) / (power + _RING_DEVIATION**-2)
        radii = np.arange(len(gain))
        sign = -1 if groups.get(number, OpticsGroup()).is_inverted else 1
        groups[number] = OpticsGroup(
            sign * gain.clip(0), noise / at_radii(model.imaging.noise, radii)
        )
    return attrs.evolve(reader, groups=groups)
