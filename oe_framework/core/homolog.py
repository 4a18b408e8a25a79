"""Bringing a deposited map to a standard form: zero solvent, positive density, centred."""

import attrs
import numpy as np
from scipy import fft

from oe_framework.core.arrays import Array, distances, soft_edge
from oe_framework.core.band import Band
from oe_framework.core.errors import InputError
from oe_framework.core.volume import Volume

OVERSAMPLING = 1.3  # Room past the band limit, for a filter that does not ring.
_SURVEY_VOXEL_ANGSTROM = 3.5
_SURVEY_BOX = 96


@attrs.frozen(eq=False)
class Homolog:
    """A known map, with what we measured of it.

    Attributes:
        volume: the map, less its solvent level, with its densest part at about +1.
        centre_angstrom: (x, y, z) of its centre of mass, from the middle of its own box.
        radius_angstrom: how far it reaches from there.
        resolution_angstrom: the finest detail that it holds.
        inverted: whether its density was negative.
    """

    volume: Volume
    centre_angstrom: Array
    radius_angstrom: float
    resolution_angstrom: float
    inverted: bool

    @property
    def name(self) -> str:
        return str(self.volume.path or "the homolog")

    @classmethod
    def measure(cls, volume: Volume) -> "Homolog":
        data = np.asarray(volume.data, np.float32)
        faces = [data.take([0, -1], axis).ravel() for axis in range(3)]
        data = data - np.median(np.concatenate(faces))
        if not (np.isfinite(data).all() and data.any()):
            raise InputError(
                f"{volume.path or 'the homolog'}: the map is flat, or holds NaN. "
                "Give a map of the molecule"
            )
        data /= np.abs(data).max()
        width = max(data.shape) * volume.voxel_size_angstrom
        box = 2 * int(min(max(data.shape), width / _SURVEY_VOXEL_ANGSTROM, _SURVEY_BOX) / 2 + 0.5)
        coarse = attrs.evolve(volume, data=data).resampled(max(box, 4), width / max(box, 4))
        # Blur away atoms, noise and sharpening, so that one threshold suits every map.
        blur = 1.2 * coarse.voxel_size_angstrom
        smooth = coarse.filtered(np.exp(-2 * (np.pi * blur * coarse.frequencies()) ** 2)).data
        sign = 1.0 if np.sum(smooth**3) >= 0 else -1.0
        smooth = smooth * sign
        level = float(np.sqrt(np.sum(np.maximum(smooth, 0) ** 4) / np.sum(np.maximum(smooth, 0) ** 2)))
        mass = np.maximum(smooth - 0.15 * level, 0)
        axes = coarse.axes_angstrom()
        centre = np.array([np.sum(mass * axis) for axis in np.ix_(*axes)]) / mass.sum()
        reach = distances(*(axis - at for axis, at in zip(axes, centre, strict=True)))
        radius = np.quantile(reach, 0.9995, weights=mass, method="inverted_cdf")
        resolution = max(_resolution(coarse), 2 * volume.voxel_size_angstrom)
        standard = attrs.evolve(volume, data=data * np.float32(sign / level))
        return cls(standard, centre[::-1], float(radius), resolution, sign < 0)

    def on_grid(self, band: Band) -> Volume:
        """Return the map, centred, on the coarsest grid that holds the band unchanged."""
        box, voxel = working_grid(band)
        volume = self.volume.resampled(box, voxel, self.centre_angstrom)
        return volume.filtered(soft_edge(volume.frequencies(), band.limit, 0.5 / voxel))


def working_grid(band: Band) -> tuple[int, float]:
    """Return a coarse box, and its voxel size in Å, that span the particles' box."""
    width = 2 * band.box_radius_angstrom
    box = 2 * fft.next_fast_len(int(OVERSAMPLING * band.limit * width) + 1, real=True)
    return box, width / box


def _resolution(volume: Volume) -> float:
    """Find where a low-pass filter has cut the map off. Returns 0 if none has."""
    box = len(volume.data)
    shells = np.rint(volume.frequencies() * box * volume.voxel_size_angstrom).astype(int).ravel()
    power = np.bincount(shells, np.abs(fft.rfftn(volume.data)).ravel() ** 2) / np.bincount(shells)
    # A molecule's power falls about as k⁻⁴ (Porod). A filter takes it far below that.
    excess = (power * np.arange(len(power)) ** 4)[: box // 2]
    last = np.flatnonzero(excess >= 2e-3 * np.quantile(excess[: max(2, box // 4)], 0.75)).max()
    return 0.0 if last >= box // 2 - 1 else box * volume.voxel_size_angstrom / max(last, 1)
