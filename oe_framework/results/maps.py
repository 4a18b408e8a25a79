"""Turning spectra into maps on the particles' grid."""

import attrs
import numpy as np

from oe_framework.core.arrays import soft_edge
from oe_framework.core.homolog import working_grid
from oe_framework.core.spectrum import Spectrum
from oe_framework.core.volume import Volume

_EDGE = 0.85  # A sharp band edge would make the map ring.


def coarse_map(spectrum: Spectrum, pixel_size_angstrom: float) -> Volume:
    """Return the map on the working grid, scaled so that its projections match the images."""
    band = spectrum.band
    gain = soft_edge(band.nodes, _EDGE * band.limit, band.limit) * pixel_size_angstrom**2
    volume = spectrum.with_values(spectrum.values * gain).to_volume(*working_grid(band))
    return volume.filtered(volume.frequencies() < band.limit)


def added(first: Volume, second: Volume) -> Volume:
    return attrs.evolve(first, data=np.add(first.data, second.data))


def contour_level(volume: Volume) -> float:
    """Return a threshold that shows a map's surface: a third of its interior density."""
    data = np.abs(volume.data, dtype=float)
    return float(np.sqrt(np.sum(data**4) / (np.sum(data**2) + 1e-300))) / 3
