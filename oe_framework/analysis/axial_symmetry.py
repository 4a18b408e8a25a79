"""The particles' own symmetry about the axis, from the images that look along it.

Such a view of an n-fold molecule has angular harmonics only in multiples of n (the rotational
power spectrum of Crowther and Amos, 1971, doi:10.1016/0022-2836(71)90452-9). That needs each
image's axis, which even the wrong ring finds, and not its turn about the axis.
"""

from collections.abc import Sequence

import numpy as np

from oe_framework.analysis.evidence import SIGNIFICANT
from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.maths.symmetry import Symmetry
from oe_framework.projection import kernels
from oe_framework.refinement.half_set import HalfSet

_MOST_TILT_DEGREES = 20.0
_FEWEST_IMAGES = 30
_ORDERS = np.arange(1, 18)
_LOW_RINGS = 2  # The lowest have too few points for the higher orders.
_MOVES = 0.04 * (np.indices((11, 11)).reshape(2, -1).T - 5)  # In radii of the homolog.
# A fold has this many times the power of any order that it does not divide. A tilt moves up to half
# as much into the orders beside it.
_DOMINANT = 1.5


def other_fold(halves: Sequence[HalfSet], symmetry: Symmetry) -> int | None:
    """Return the fold that the particles plainly have, if the imposed group does not allow it."""
    if symmetry.name[0] not in "CD" or symmetry.z_fold == 1:
        return None
    powers = np.concatenate([_rotational_powers(half) for half in halves])
    if len(powers) < _FEWEST_IMAGES:
        return None
    powers -= np.median(powers, axis=1, keepdims=True)  # Noise, and whatever has no symmetry.
    means, errors = powers.mean(axis=0), powers.std(axis=0) / np.sqrt(len(powers))
    best = 2 + int(means[2:].argmax())  # Orders 1 and 2 come of a shift and a tilt.
    fold = int(_ORDERS[best])
    rival = np.where((_ORDERS % fold > 0) & (_ORDERS > 1), means, -np.inf).argmax()
    # Were the two as strong, each would have the rival's error: it grows with the signal.
    least = means[rival] + SIGNIFICANT * np.sqrt(2) * errors[rival]
    is_plain = means[best] > max(least, _DOMINANT * means[rival])
    # Two rings of different folds may be stacked. Then the imposed one has a peak of its own.
    below, own, above = np.interp(symmetry.z_fold + np.arange(-1, 2), _ORDERS, means)
    has_imposed = own - (below + above) / 2 > SIGNIFICANT * errors[best]
    return fold if is_plain and fold % symmetry.z_fold and not has_imposed else None


def _rotational_powers(half: HalfSet) -> Array:
    """Return (images, orders): the whitened power of the kept images that look along z."""
    model, poses = half.model, half.draws.poses
    is_axial = np.abs(poses.rotations[:, 2, 2]) > np.cos(np.radians(_MOST_TILT_DEGREES))
    rows, grid = np.flatnonzero(half.kept & is_axial), model.grid
    if not len(rows):
        return np.empty((0, len(_ORDERS)))
    images = half.images[rows].within(grid)
    rings = np.rint(grid.radii)
    members = single(rings[:, None] == np.arange(rings.min(), rings.max()))
    members /= np.sqrt(members.sum(axis=0))

    # A ring of another fold matches best off its centre. So take the centre that is roundest.
    posed = kernels.centred(
        images.flipped(np.sqrt(model.inverse_noise)), poses.shifts[rows], grid.k
    )
    moves = _MOVES * model.radius
    phases = np.exp(-1j * TAU * moves @ grid.k).astype(np.complex64)
    round_powers = [np.square((posed * phase).real @ members).sum(axis=1) for phase in phases]
    values = posed * phases[np.argmax(round_powers, axis=0)]
    # A square grid would turn the round part into fourfold harmonics.
    transfer = np.sqrt(images.ctf_squared)
    values -= transfer * (transfer * values.real).sum(axis=0) / (transfer**2).sum(axis=0).clip(1e-6)
    members = members[:, _LOW_RINGS:]
    angles, powers = np.arctan2(grid.k[1], grid.k[0]), []
    for order in _ORDERS:  # Half of a real image's transform holds even orders in its real part.
        part = values.imag if order % 2 else values.real
        harmonics = part @ (members * np.exp(-1j * order * angles)[:, None])
        powers.append(np.sum(np.abs(harmonics) ** 2, axis=1))
    return np.transpose(powers)
