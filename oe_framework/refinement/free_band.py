"""Whether the homolog is really there.

Aligning noise to a reference reproduces the reference, but only at the frequencies that were used
to align it. So we look at the next ones, which no pose has seen (the free FSC of Shaikh et al.,
2003, doi:10.1016/S1047-8477(03)00029-7).
"""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy

from oe_framework.maths.arrays import Array, single
from oe_framework.model.background import Background
from oe_framework.projection import kernels
from oe_framework.projection.circular_mask import circular_mask
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import CHUNK, Images
from oe_framework.projection.pose import Poses
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.half_set import HalfSet

_GAP = 1.0  # Cycles. An object within the box ties frequencies together over about this much.
_WIDTH = 1.5  # Times the limit of the alignment. Further out, poses that rough show nothing.
LEAST_FREE_SNR = 1.0  # Of one pick in the free band. Real raw picks have 10 to 50.
_THIN = 0.1  # Cycles. Over so thin a shell, a round object's transform hardly changes.
_SIGNIFICANT = 5.0  # Standard errors.
_PLAIN = 20.0  # No other molecule has come near this, so the test needs no control.
# Right homologs give 0.55 (the ribosome of another kingdom) to 1, and other molecules under 0.2.
_LEAST_CORRELATION = 0.25
# A small molecule of high symmetry has few independent values in the band, so another one
# correlates with it by chance, however little the noise. This is in deviations of that chance.
_PAST_CHANCE = 2.0
# So that a control promises too little rather than too much, it has the B-factor of a poor set,
# in Å², and the homolog is only this share of the picks' signal. The rest may be detergent or junk.
_POOR_B_FACTOR, _OWN_SHARE = 800.0, 0.4


@attrs.frozen(kw_only=True)
class FreeBand:
    """What the images add up to, at frequencies that their poses have not seen.

    Attributes:
        homolog_z: their projection on the homolog, in standard errors.
        signal_z: how far the half sets agree on anything that is not round. What is round adds up
            under any poses, so it is no sign that the right ones were found.
        correlation: that of the homolog with what they agree on, free of noise.
        chance: the deviation of that for an unrelated molecule of the same size and symmetry.
        expected_z: the `homolog_z` that the right homolog would have given, in a simulated control.
        has_detail: whether the images have any signal there at all, unlike those in stain.
    """

    homolog_z: float
    signal_z: float
    correlation: float
    chance: float
    expected_z: float | None = None
    has_detail: bool = True

    @property
    def is_plain(self) -> bool:
        return self.homolog_z > _PLAIN and self.shows_homolog

    @property
    def shows_homolog(self) -> bool:
        """It must be significant, nearer to what is expected than to 0, and no mere likeness."""
        least_z = max(_SIGNIFICANT, min((self.expected_z or 0) / 2, _PLAIN))
        least = max(_LEAST_CORRELATION, _PAST_CHANCE * self.chance)
        return self.homolog_z > least_z and self.correlation > least

    @property
    def lacks_homolog(self) -> bool:
        """It falls significantly short of what the right homolog would have given."""
        return (
            not self.shows_homolog
            and (self.expected_z or 0) - max(self.homolog_z, 0) > _SIGNIFICANT
        )

    @property
    def shows_shape(self) -> bool:
        return self.signal_z > _SIGNIFICANT


def is_free(radii: Array, limit: float) -> Array:
    """Say which |k| the test looks at, after an alignment up to a limit."""
    return (radii > limit + _GAP) & (radii < _WIDTH * limit)


def look_past(halves: Sequence[HalfSet], limit: float, order: int) -> FreeBand:
    """The half sets are back-projected past the `limit` that they were aligned within."""
    backprojections, grid = (
        [half.backprojection for half in halves if half.backprojection],
        halves[0].model.grid,
    )
    free = is_free(grid.radii_3d, limit) & (grid.radii_3d < grid.limit)
    free &= np.all([backprojection.precision > 0 for backprojection in backprojections], axis=0)
    if not free.any():
        return FreeBand(homolog_z=0.0, signal_z=0.0, correlation=0.0, chance=1.0)
    data, shaped, expected = [], [], []
    for half, backprojection in zip(halves, backprojections, strict=True):
        weights = np.sqrt(backprojection.precision[free])
        data.append(backprojection.target[free] / weights)
        shaped.append(_without_round_part(data[-1], weights, backprojection.grid, free))
        expected.append(weights * scipy.fft.rfftn(half.model.homolog)[free] * half.model.gain[free])
    first, second = (np.asarray(values, complex) for values in data)
    homolog = np.asarray(expected[0] + expected[1], complex) / 2
    size = np.linalg.norm(homolog) + 1e-30
    projection = np.vdot(homolog, first + second).real / (2 * size)
    shared = np.vdot(first, second).real
    noise = np.mean(np.abs(first - second) ** 2) / 4  # Of one real number, in one half set.
    # The group's copies of a value repeat its noise.
    projection_error = np.sqrt(noise * order / 2) + 1e-30
    shared_error = noise * np.sqrt(2 * len(first) * order) + 1e-30
    filled = 4 / 3 * np.pi * halves[0].model.radius ** 3  # The molecule's share of the grid.
    independent = 2 * len(first) * filled / order
    return FreeBand(
        homolog_z=float(projection / projection_error),
        signal_z=float(np.vdot(*shaped).real / shared_error),
        correlation=float(projection / np.sqrt(max(shared, shared_error, projection**2))),
        chance=max(independent, 1) ** -0.5,
    )


def _without_round_part(values: Array, weights: Array, grid: Grid, within: Array) -> Array:
    """Take out of whitened values the best fit of a centred object that is the same all round.

    `within` says where on the grid of a density's `rfftn` they are, and `weights` whitened them.
    """
    pattern = weights * grid.centring_signs[within].astype(float)
    _, shells = np.unique(np.rint(grid.radii_3d[within] / _THIN), return_inverse=True)
    heights = np.bincount(shells, pattern * values.real) / np.bincount(shells, pattern**2)
    return values - heights[shells] * pattern


def shown_snr(half: HalfSet, fine: Grid, free: Array) -> float:
    """Return the signal-to-noise ratio that a pick surely has in the free band, whatever it holds.

    It is the power that the middle of the box has over its rim, less two standard errors.
    """
    rows = np.flatnonzero(half.kept)
    values = half.images[rows].flipped() * free
    mask = circular_mask(fine, half.model.radius)
    inside, total = mask.power(values).sum(axis=1), np.vecdot(values, values).real
    share = mask.power_share(free)
    noise = (total.mean() - inside.mean()) / (1 - share) + 1e-30  # As if the whole box were rim.
    excess = 2 * free.sum() * (inside / noise - share * (total - inside) / ((1 - share) * noise))
    return float(max(excess.mean() - 2 * excess.std() / np.sqrt(len(rows)), 0))


def control_z(
    half: HalfSet, fine: Grid, free: Array, group: Array, snr: float, most_free_snr: float
) -> float:
    """Return the projection on the homolog that this half set would have, in standard errors.

    Images are made from the homolog, with the sample's own views, centring, CTFs and noise, and are
    aligned as the sample was. Their `snr` is measured on the picks, without the homolog: fitted to
    another molecule, an envelope only shrinks.

    `free` is true for the points of the `fine` grid that the test looks at. There the images get
    no more than `most_free_snr`, since missing detail must not be taken for other detail.
    """
    rng, rows = np.random.default_rng(0), np.flatnonzero(half.kept)[:CHUNK]
    poses, power = half.draws.poses[rows], half.images.ctf_squared[rows]
    model = _with_snr(half.model, poses, power, _OWN_SHARE * snr, fine)
    wide = attrs.evolve(model, grid=fine)

    def shown(poses: Poses) -> Array:
        slices = kernels.slices(wide.padded(0.0), poses.rotations, fine.k)
        return kernels.centred(slices, -poses.shifts, fine.k)

    truth, noise = shown(poses), single(rng.standard_normal((len(rows), 2 * power.shape[1])))
    seen = power * truth + np.sqrt(power / wide.inverse_noise) * noise.view(np.complex64)
    made = attrs.evolve(half, model=model, difference=0 * half.difference)
    sampler = made.sampler().searching(half.images, made.radius, group, rng)
    found = shown(sampler.draw(sampler.posterior(Images(seen, power)), None, rng).poses)
    weights = power * wide.inverse_noise * free
    projection, energy = (np.sum(weights * (each * found.conj()).real) for each in (truth, found))
    faded = min(most_free_snr * len(rows) / (energy + 1e-30), 1)
    return float(
        projection / np.sqrt(energy + 1e-30) * np.sqrt(faded * half.kept.sum() / len(rows))
    )


def _with_snr(
    model: ForwardModel, poses: Poses, power: Array, snr: float, fine: Grid
) -> ForwardModel:
    """Return the homolog alone, under a poor envelope that reaches across the `fine` band."""
    k = np.arange(int(fine.limit) + 2) / fine.width_angstrom
    envelope = np.exp(-_POOR_B_FACTOR * k**2 / 4)
    model = attrs.evolve(model.with_imaging(envelope=envelope), background=Background())
    slices = kernels.slices(model.padded(0.0), poses.rotations, model.grid.k)
    weights = power[:, : slices.shape[1]] * model.inverse_noise
    energy = np.mean(np.sum(weights * np.square(np.abs(slices), dtype=float), axis=1))
    return model.with_imaging(envelope=envelope * np.sqrt(snr / energy))
