"""Patterns by a direct sum over atoms. On purpose, it shares no code with the reconstruction."""

import os
from typing import Any

import attrs
import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import constants
from scipy.spatial.transform import Rotation


@attrs.frozen(kw_only=True)
class Beamline:
    """A flat, square detector with a beam stop, a gap between its halves, and dead pixels.

    Attributes:
        edge_angstrom: the resolution at the middle of the detector's edge.
        photons: the mean count in a frame, outside the beam stop.
        pulse_spread: the deviation of the logarithm of the pulses' strength.
        atom_angstrom: the deviation of each Gaussian atom.
    """

    wavelength_angstrom: float = 6.0
    pixels: int = 64
    edge_angstrom: float = 14.0
    distance_m: float = 0.2
    beam_stop_pixels: float = 2.0
    photons: float = 20_000.0
    pulse_spread: float = 0.4
    atom_angstrom: float = 2.0

    def simulate(
        self, path: str | os.PathLike[str], atoms_angstrom: NDArray[Any], count: int, seed: int = 0
    ) -> None:
        """Write a new CXI file of `count` patterns of (atoms, 3) positions, turned at random."""
        rng = np.random.default_rng(seed)
        half_width = self.distance_m * np.tan(
            2 * np.arcsin(self.wavelength_angstrom / self.edge_angstrom / 2)
        )
        pitch = 2 * half_width / self.pixels
        y, x = (np.indices((self.pixels,) * 2) + 0.5) * pitch - half_width
        rays = np.stack([x, y, np.full_like(x, self.distance_m)], axis=-1).reshape(-1, 3)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        q = (rays - [0, 0, 1]) / self.wavelength_angstrom
        response = np.exp(-4 * np.pi**2 * self.atom_angstrom**2 * (q**2).sum(axis=1))
        response *= rays[:, 2] ** 3 * (1 + rays[:, 2] ** 2) / 2
        mask = np.where(np.hypot(x, y) < self.beam_stop_pixels * pitch, 0x1, 0)
        mask[self.pixels // 3] |= 0x1
        mask[rng.random(mask.shape) < 0.005] |= 0x8
        turns, scale = Rotation.random(count, rng).as_matrix(), None
        with h5py.File(path, "x") as file:
            data = file.create_dataset("entry_1/data_1/data", (count, *mask.shape), np.float32)
            for start in range(0, count, 16):
                positions = (2 * np.pi * atoms_angstrom @ turns[start : start + 16].mT).astype(
                    np.float32
                )
                phases = positions @ q.T.astype(np.float32)
                frames = (
                    np.cos(phases).sum(axis=1) ** 2 + np.sin(phases).sum(axis=1) ** 2
                ) * response
                frames = frames.reshape(-1, *mask.shape)
                scale = scale or self.photons / frames[:, mask == 0].sum(axis=1).mean()
                pulses = rng.lognormal(0, self.pulse_spread, (len(frames), 1, 1))
                data[start : start + 16] = np.where(mask, 1e6, rng.poisson(frames * scale * pulses))
            file["cxi_version"] = 160
            instrument = file.create_group("entry_1/instrument_1")
            instrument["source_1/energy"] = (
                constants.h * constants.c / (self.wavelength_angstrom * 1e-10)
            )
            instrument["detector_1/distance"] = self.distance_m
            instrument["detector_1/x_pixel_size"] = instrument["detector_1/y_pixel_size"] = pitch
            instrument["detector_1/corner_position"] = half_width, half_width, self.distance_m
            instrument["detector_1/mask"] = mask.astype(np.uint32)
