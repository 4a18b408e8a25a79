"""Diffraction patterns in CXI files, which use SI units and have z down the beam."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs
import h5py
import numpy as np
from numpy.typing import NDArray

from oe_framework import InputError

Array = NDArray[Any]

_DATA = "entry_1/data_1/data"
_SOURCE, _DETECTOR = "entry_1/instrument_1/source_1/", "entry_1/instrument_1/detector_1/"
_HC_JOULE_ANGSTROM = 1.98644586e-15
_NOT_FAULTS = 0x1000 | 0x10000  # "Signal" and "inside the support".


@attrs.frozen(kw_only=True, eq=False)
class Patterns:
    """A run of frames of photon counts, which are read in batches.

    Attributes:
        pixel_size_m, corner_m: (x, y), the latter of the first pixel's outer corner, from the beam.
        good: (y, x), false for masked pixels and the beam stop.
    """

    path: Path
    count: int
    wavelength_angstrom: float
    distance_m: float
    pixel_size_m: Array
    corner_m: Array
    good: Array

    def batches(self, size: int = 128) -> Iterator[Array]:
        """Yield (n, y, x) float32 frames, with zero in the masked pixels."""
        with _opened(self.path) as file:
            data = file[_DATA]
            for start in range(0, self.count, size):
                frames = data[start : start + size] if data.ndim == 3 else data[()][None]
                frames = np.where(self.good, frames, 0).astype(np.float32)
                for bad in np.flatnonzero(~np.isfinite(frames).all(axis=(1, 2)))[:1]:
                    raise InputError(
                        f"{self.path}, frame {start + bad + 1}: it holds NaN. Mask those pixels"
                    )
                yield frames


def read_cxi(path: str | os.PathLike[str]) -> Patterns:
    """Read the geometry and the mask of a run. One flat detector and one wavelength are assumed."""
    path = Path(path)
    with _opened(path) as file:
        needed = [
            _DATA,
            _SOURCE + "energy",
            *(_DETECTOR + n for n in ("distance", "x_pixel_size", "y_pixel_size")),
        ]
        if missing := [name for name in needed if name not in file]:
            raise InputError(
                f"{path}: it lacks {', '.join(missing)}. Add the geometry, in metres and joules"
            )
        shape = file[_DATA].shape
        energy, distance, *pixel = (float(np.mean(file[name][()])) for name in needed[1:])
        if len(shape) not in (2, 3) or not 1e-17 < energy < 1e-13 or not min(distance, *pixel) > 0:
            raise InputError(
                f"{path}: frames of shape {shape}, energy {energy:g} and distance {distance:g} "
                "make no sense. The frames must be assembled into 2D, and the units metres and "
                "joules"
            )
        detector = file[_DETECTOR]
        corner = -np.array(shape[:-3:-1]) / 2 * pixel
        if "corner_position" in detector:
            corner = np.ravel(detector["corner_position"][()])[:2]
        # CXI's default axes run along −x and −y, a half turn that changes no correlation.
        corner = -np.abs(corner)
        mask = (
            detector["mask"][()].astype(np.int64)
            if "mask" in detector
            else np.zeros(shape[-2:], int)
        )
    if mask.shape[-2:] != shape[-2:]:
        raise InputError(
            f"{path}: the mask has shape {mask.shape}, and the frames {shape[-2:]}. Mend it"
        )
    return Patterns(
        path=path,
        count=shape[0] if len(shape) == 3 else 1,
        wavelength_angstrom=_HC_JOULE_ANGSTROM / energy,
        distance_m=distance,
        pixel_size_m=np.array(pixel),
        corner_m=corner,
        good=((mask & ~_NOT_FAULTS) == 0).reshape(-1, *shape[-2:]).all(axis=0),
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise InputError(
            f"{path}: this is not a readable CXI file ({error}). Check the path"
        ) from None
