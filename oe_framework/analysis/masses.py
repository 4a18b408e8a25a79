"""Reading a map as mass.

A run's maps have the images' scale and envelope, so their values mean nothing by themselves. The
homolog went through the same envelope and its mass is known, so it serves as the weight.
"""

import math

import attrs
import numpy as np
import scipy

from oe_framework.analysis.evidence import SIGNIFICANT, SMOOTHING_ANGSTROM
from oe_framework.data.fsc import band_limit, shell_power
from oe_framework.data.homolog import Homolog
from oe_framework.data.sorting import Share
from oe_framework.data.volume import Volume, interior_level, magnified
from oe_framework.maths.arrays import Array, single

PROTEIN_KDA_PER_ANGSTROM3 = 0.81e-3
# The `interior_level` of 13 deposited models at this blur is 0.65 ± 0.03 Da/Å³: surfaces dilute it.
_GAUGE_BLUR_ANGSTROM = 3.0
_GAUGE_KDA_PER_ANGSTROM3 = 0.65e-3
_BLUR = 0.35  # In resolutions: enough that the band's edge does not ring.
_TRUSTED_BAND = 0.8  # Of the band limit. Past it, the maps fade out.
_SOLVENT = 0.02  # Of the interior's density. Below this, a homolog has only noise or a dark halo.
_95 = 1.96  # Deviations.
_UNSEEN = math.log(4)  # A site at the threshold may have this many times the mass that shows.
_SCALE_ERROR = 0.08  # Of a mass, however strong the site: where its edge lies, and the map's scale.
_MOST_RESTORED = 3.0  # Where images have next to nothing, a larger gain would restore only noise.


@attrs.frozen(kw_only=True, eq=False)
class MassScale:
    """Takes a run's maps to kDa/Å³, blurred by a Gaussian of deviation `blur_angstrom`.

    Attributes:
        frequencies, log_gains: what undoes the maps' scale and envelope, shell by shell.
    """

    frequencies: Array
    log_gains: Array
    blur_angstrom: float

    @classmethod
    def measure(cls, homolog: Homolog, as_imaged: Volume) -> "MassScale":
        """`as_imaged` is the homolog as a run delivers it: on the axes, in any place."""
        box, voxel = len(as_imaged.data), as_imaged.voxel_size_angstrom
        limit, magnification = band_limit(as_imaged), homolog.magnification
        blur = max(SMOOTHING_ANGSTROM, _BLUR / limit)
        # A box samples the transform so coarsely that a shell's power changes with the turn.
        known = _as_mass(homolog, box, voxel / magnification, blur).rotated(homolog.rotation)
        known = magnified(attrs.evolve(known, data=known.data / magnification**3), magnification)
        shells = int(_TRUSTED_BAND * limit * box * voxel) + 1
        wanted, seen = (shell_power(v)[:shells] for v in (known, as_imaged.blurred(blur)))
        log_gains = np.log(wanted / (seen + np.finfo(float).tiny + 1e-12 * seen.max())) / 2
        log_gains = np.minimum(log_gains, np.median(log_gains) + np.log(_MOST_RESTORED))
        return cls(
            frequencies=np.arange(shells) / (box * voxel),
            # One shell may lie in a zero of a round molecule's transform.
            log_gains=scipy.ndimage.gaussian_filter1d(log_gains, 1.0, mode="nearest"),
            blur_angstrom=blur,
        )

    def gain(self, frequencies: Array) -> Array:
        return np.exp(np.interp(frequencies, self.frequencies, self.log_gains))

    def densities(self, *volumes: Volume) -> list[Volume]:
        """Convert maps that share a grid."""
        k = volumes[0].frequencies()
        gain = self.gain(k) * np.exp(-2 * (np.pi * self.blur_angstrom * k) ** 2)
        return [volume.filtered(gain) for volume in volumes]


def mass_within(density: Array, region: Array, surroundings: Array, voxel_angstrom: float) -> float:
    """Add up a density in kDa/Å³ over a region, from the level around it.

    Images lack the lowest frequencies, which moves a piece and its surroundings alike.
    """
    level = np.median(density[surroundings]) if surroundings.any() else 0.0
    return float(np.sum(density[region] - level) * voxel_angstrom**3)


def weighing_error(residual: Array, region: Array, surroundings: Array, places: Array) -> float:
    """Return the deviation of `mass_within`, in voxels, with the region moved to other `places`.

    `residual` is the `rfftn` of a map with no site in it, so this has its noise and model error.
    """
    if not (places.any() and region.any()):
        return 0.0
    weights = single(region - surroundings * region.sum() / max(surroundings.sum(), 1))
    centre = np.rint(np.argwhere(region).mean(axis=0)).astype(int)
    kernel = scipy.fft.rfftn(np.roll(weights, -centre, axis=(0, 1, 2)))
    return float(np.sqrt(np.mean(scipy.fft.irfftn(residual * kernel.conj())[places] ** 2)))


def mass_interval(
    mass_kda: float, error_kda: float, z_score: float, occupancy: Share | None
) -> tuple[float, float]:
    """Return the 95% interval of a copy's mass, which is its mean mass over its `occupancy`.

    A site that only just stands out may be the summit of something larger.
    """
    below = _95 * math.hypot(math.asinh(error_kda / mass_kda), _SCALE_ERROR)
    above = math.hypot(below, _UNSEEN * (SIGNIFICANT / max(z_score, SIGNIFICANT)) ** 2)
    if occupancy is not None and 0 < occupancy.low < occupancy.value < 1:
        below = math.hypot(below, math.log(occupancy.high / occupancy.value))
        above = math.hypot(above, math.log(occupancy.value / occupancy.low))
    return mass_kda * math.exp(-below), mass_kda * math.exp(above)


def _as_mass(homolog: Homolog, box: int, voxel_angstrom: float, blur_angstrom: float) -> Volume:
    """Return the homolog in kDa/Å³, with empty solvent."""
    smooth = homolog.volume.resampled(box, voxel_angstrom, homolog.centre_angstrom)
    smooth = smooth.blurred(blur_angstrom)
    solid = np.where(smooth.data > _SOLVENT * interior_level(smooth), smooth.data, 0.0)
    return attrs.evolve(smooth, data=solid * _kda_per_unit(homolog))


def _kda_per_unit(homolog: Homolog) -> float:
    """Return the kDa/Å³ that a value of 1 stands for in the homolog's own map."""
    volume = homolog.volume
    if volume.model is not None:
        total = volume.data.sum(dtype=float) * volume.voxel_size_angstrom**3
        return float(volume.model.mass_kda / total)
    voxel = max(volume.voxel_size_angstrom, _GAUGE_BLUR_ANGSTROM, homolog.radius_angstrom / 64)
    box = 2 * scipy.fft.next_fast_len(int(homolog.radius_angstrom / voxel) + 4, real=True)
    gauge = volume.resampled(box, voxel, homolog.centre_angstrom).blurred(_GAUGE_BLUR_ANGSTROM)
    solid = attrs.evolve(gauge, data=np.maximum(gauge.data, 0))
    return _GAUGE_KDA_PER_ANGSTROM3 / interior_level(solid)
