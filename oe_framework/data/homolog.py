"""Bringing a deposited map to a standard form: zero solvent, positive density, centred."""

import attrs
import numpy as np
import scipy

from oe_framework.data.axes import find_axes
from oe_framework.data.volume import Volume, interior_level
from oe_framework.maths.arrays import Array, centred_axis, distances, soft_edge
from oe_framework.maths.band import Band
from oe_framework.maths.symmetry import Symmetry
from oe_framework.runtime.errors import InputError

OVERSAMPLING = 1.3  # Room past the band limit, for a filter that does not ring.
LEAST_SYMMETRY_AGREEMENT = 0.7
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
        gain: what the file's values were multiplied by. It is negative if its density was.
        rotation: (3, 3), which turns it about its centre onto the symmetry's axes.
        symmetry_agreement: how well it has that symmetry, as a correlation.
        magnification: how much larger it is in the images.
    """

    volume: Volume
    centre_angstrom: Array
    radius_angstrom: float
    resolution_angstrom: float
    gain: float
    rotation: Array
    symmetry_agreement: float
    magnification: float = 1.0

    @property
    def name(self) -> str:
        return str(self.volume.path or "the homolog")

    @classmethod
    def measure(cls, volume: Volume, symmetry: Symmetry, *, insist: bool = True) -> "Homolog":
        """Measure a map. If we `insist`, refuse one that lacks the symmetry."""
        name = volume.path or "the homolog"
        data = _less_solvent(volume)
        if not (np.isfinite(data).all() and data.any()):
            raise InputError(f"{name}: the map is flat, or holds NaN. Give a map of the molecule")
        peak = float(np.abs(data).max())
        data /= peak
        width = max(data.shape) * volume.voxel_size_angstrom
        box = 2 * int(min(max(data.shape), width / _SURVEY_VOXEL_ANGSTROM, _SURVEY_BOX) / 2 + 0.5)
        coarse = attrs.evolve(volume, data=data).resampled(max(box, 4), width / max(box, 4))
        # Blur away atoms, noise and sharpening, so that one threshold suits every map.
        smooth = coarse.blurred(1.2 * coarse.voxel_size_angstrom)
        sign = 1.0 if np.sum(np.square(smooth.data) * smooth.data) >= 0 else -1.0
        level, centre, radius = _extent(attrs.evolve(smooth, data=smooth.data * sign))
        standard = attrs.evolve(volume, data=data * np.float32(sign / level))
        voxel = max(volume.voxel_size_angstrom, 2.0, radius / 32)
        centred = standard.resampled(2 * int(1.25 * radius / voxel) + 6, voxel, centre)
        rotation, agreement = find_axes(centred, radius, symmetry)
        if insist and agreement < LEAST_SYMMETRY_AGREEMENT:
            raise InputError(
                f"{name}: it does not have {symmetry} symmetry. About the best axes, its agreement "
                f"with itself is {agreement:.2f}, and at least {LEAST_SYMMETRY_AGREEMENT} is "
                "needed. Check --symmetry, and that the file holds the whole assembly"
            )
        resolution = max(_resolution(coarse), 2 * volume.voxel_size_angstrom)
        return cls(standard, centre, radius, resolution, sign / (level * peak), rotation, agreement)

    @property
    def inverted(self) -> bool:
        return self.gain < 0

    @property
    def rotation_degrees(self) -> float:
        return float(np.degrees(np.arccos(np.clip((np.trace(self.rotation) - 1) / 2, -1, 1))))

    def with_map(self, volume: Volume) -> "Homolog":
        """Put a map that overlays the homolog's file in its place, on the same grey scale."""
        middle = self.volume.middle() + self.centre_angstrom - volume.middle()
        standard = attrs.evolve(volume, data=_less_solvent(volume) * np.float32(self.gain))
        return attrs.evolve(self, volume=standard, centre_angstrom=middle)

    def share_beyond(self, radius_angstrom: float) -> float:
        """Return the share of the molecule's volume that lies further from its centre than this."""
        voxel = max(self.volume.voxel_size_angstrom, self.radius_angstrom / 24)
        box = 2 * int(self.radius_angstrom / voxel) + 4
        smooth = self.volume.resampled(box, voxel, self.centre_angstrom).blurred(voxel)
        solid = smooth.data > interior_level(smooth) / 2
        return float(np.mean(distances(*smooth.axes_angstrom())[solid] > radius_angstrom))

    def on_grid(self, band: Band) -> Volume:
        """Return the map, centred and on the axes, on a coarse grid that holds the band."""
        box, voxel = working_grid(band)
        volume = self.volume.resampled(box, voxel, self.centre_angstrom)
        volume = volume.filtered(soft_edge(volume.frequencies(), band.limit, 0.5 / voxel))
        return volume.rotated(self.rotation)

    def mask_on_axes(self, mask: Volume) -> Volume:
        """Take a mask that overlays the user's file to where `on_grid` puts the homolog."""
        voxel = max(mask.voxel_size_angstrom, self.radius_angstrom / 32)
        axis = centred_axis(2 * int(2 * self.radius_angstrom / voxel)) * voxel
        points = (
            np.stack(np.meshgrid(axis, axis, axis, indexing="ij")[::-1], axis=-1) @ self.rotation
        )
        data = mask.sample(points + self.centre_angstrom + self.volume.middle() - mask.middle())
        if not data.max() > 0:
            raise InputError(
                f"{mask.path or 'the mask'}: it covers nothing near {self.name}. "
                "Make it so that it overlays that file in a viewer"
            )
        return Volume(data / data.max(), voxel, path=mask.path)


def _less_solvent(volume: Volume) -> Array:
    data = np.asarray(volume.data, np.float32)
    return data - np.median(np.concatenate([data.take([0, -1], axis).ravel() for axis in range(3)]))


def _extent(smooth: Volume) -> tuple[float, Array, float]:
    """Return the density of the molecule's interior, its (x, y, z) centre and its radius."""
    positive = np.maximum(smooth.data, 0)
    level = interior_level(attrs.evolve(smooth, data=positive))
    # An experimental map has a noisy background, whose level the box's faces show.
    noise = np.concatenate([smooth.data.take(0, axis).ravel() for axis in range(3)]).std()
    mass = np.maximum(positive - np.clip(5 * noise, 0.15 * level, 0.6 * level), 0)
    axes = smooth.axes_angstrom()
    centre = np.array([np.sum(mass * axis) for axis in np.ix_(*axes)]) / mass.sum()
    reach = distances(*(axis - at for axis, at in zip(axes, centre, strict=True)))
    inside = mass > 0
    radius = np.quantile(reach[inside], 0.9995, weights=mass[inside], method="inverted_cdf")
    return level, centre[::-1], max(float(radius), smooth.voxel_size_angstrom)


def working_grid(band: Band) -> tuple[int, float]:
    """Return a coarse box, and its voxel size in Å, that span the particles' box."""
    width = 2 * band.box_radius_angstrom
    box = 2 * scipy.fft.next_fast_len(int(OVERSAMPLING * band.limit * width) + 1, real=True)
    return box, width / box


def _resolution(volume: Volume) -> float:
    """Find where a low-pass filter has cut the map off. Returns 0 if none has."""
    box = len(volume.data)
    shells = np.rint(volume.frequencies() * box * volume.voxel_size_angstrom).astype(int).ravel()
    power = np.bincount(shells, np.abs(scipy.fft.rfftn(volume.data)).ravel() ** 2) / np.bincount(
        shells
    )
    # A molecule's power falls about as k⁻⁴ (Porod). A filter takes it far below that.
    excess = (power * np.arange(len(power)) ** 4)[: box // 2]
    last = np.flatnonzero(excess >= 2e-3 * np.quantile(excess[: max(2, box // 4)], 0.75)).max()
    return 0.0 if last >= box // 2 - 1 else box * volume.voxel_size_angstrom / max(last, 1)
