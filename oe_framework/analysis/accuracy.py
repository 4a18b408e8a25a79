"""A map's error against a known truth. No run reads one."""

import attrs
import numpy as np
import scipy

from oe_framework.data.fsc import shell_numbers, shell_power
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import TAU, Array, soft_edge
from oe_framework.runtime.errors import InputError

_FADED = 0.02  # Of the power that its lowest shells have, over the truth's.
_USUAL_ANGSTROM = 12.0  # A domain's shape shows, and any run's band reaches about this far.


@attrs.frozen
class MapError:
    """Errors as a share of the homolog's own: over the whole map, and where the two differ most."""

    whole: float
    subunit: float


def map_error(
    found: Volume, /, *, truth: Volume, homolog: Volume, resolution_angstrom: float | None = None
) -> MapError:
    """Return ‖map − truth‖ / ‖homolog − truth‖, forgiving a move, a scale and any sharpening.

    The truth is a cube, and the homolog and the map are centred on it. They are compared at 12 Å
    by default, or as far as the map's band goes if that is less.
    """
    grid = len(truth.data), truth.voxel_size_angstrom
    if truth.data.shape != (grid[0],) * 3:
        raise InputError(f"the truth must be a cube; got shape {truth.data.shape}")
    found, homolog = found.resampled(*grid), homolog.resampled(*grid)
    resolution_angstrom = resolution_angstrom or max(_USUAL_ANGSTROM, _fades_angstrom(found, truth))
    result, start, target = (
        comparable(v, truth, resolution_angstrom, move=v is found).data
        for v in (found, homolog, truth)
    )
    error, missing = result - target, target - start
    region = subunit_region(missing)
    return MapError(
        *(float(np.linalg.norm(error[at]) / np.linalg.norm(missing[at])) for at in (..., region))
    )


def _fades_angstrom(found: Volume, truth: Volume) -> float:
    """Return the resolution of the last shell before a map fades out, beside the truth."""
    box = len(truth.data)
    ratios = (shell_power(found) / (shell_power(truth) + 1e-300))[1 : box // 2]
    kept = np.cumprod(ratios >= _FADED * np.median(ratios[:4])).sum()
    return float(box * truth.voxel_size_angstrom / max(kept, 2))


def subunit_region(missing: Array) -> Array:
    """Return where a difference is at least 40% of its peak, widened by a voxel."""
    return scipy.ndimage.binary_dilation(np.abs(missing) > 0.4 * np.abs(missing).max())


def comparable(
    volume: Volume, truth: Volume, resolution_angstrom: float, *, move: bool = True
) -> Volume:
    """Low-pass a map, and give it the truth's position and radial power, which no method knows."""
    k = truth.frequencies()
    window = soft_edge(k * resolution_angstrom, 0.8, 1.0)
    ours, theirs = (
        scipy.fft.rfftn(volume.data.astype(float)),
        scipy.fft.rfftn(truth.data.astype(float)),
    )
    shells = shell_numbers(truth)
    have, want = (np.bincount(shells.ravel(), np.abs(x).ravel() ** 2) for x in (ours, theirs))
    ours *= np.sqrt(want / (have + 1e-12 * have.max()))[shells] * window
    ours[0, 0, 0] = theirs[0, 0, 0]
    if move:
        ours *= _best_shift(ours * theirs.conj() * k**2, len(truth.data))
    return attrs.evolve(truth, data=scipy.fft.irfftn(ours, truth.data.shape))


def _best_shift(cross: Array, box: int) -> Array:
    """Return the phase ramp that maximises a correlation: its peak, then Newton's method."""
    k = TAU * np.stack(
        np.meshgrid(
            scipy.fft.fftfreq(box), scipy.fft.fftfreq(box), scipy.fft.rfftfreq(box), indexing="ij"
        ),
        -1,
    )
    shift = np.array(
        np.unravel_index(scipy.fft.irfftn(cross, (box,) * 3).argmax(), (box,) * 3), float
    )
    cross, flat = (cross * np.where(k[..., 2] > 0, 2, 1)).ravel(), k.reshape(-1, 3)
    for _ in range(4):
        moved = cross * np.exp(1j * (flat @ shift))
        shift -= np.clip(
            np.linalg.lstsq((flat.T * moved.real) @ flat, moved.imag @ flat)[0], -0.5, 0.5
        )
    return np.exp(1j * (k @ shift))
