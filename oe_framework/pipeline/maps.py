"""Turning estimates into maps on the working grid."""

from collections.abc import Mapping

import numpy as np

from oe_framework.data.homolog import working_grid
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume, added
from oe_framework.estimators import Estimate
from oe_framework.maths.arrays import single, soft_edge
from oe_framework.maths.band import FADES_FROM
from oe_framework.results.result import CoarseMaps
from oe_framework.runtime.parallel import threaded_map
from oe_framework.validation.confidence import confidence_map


def coarse_map(spectrum: Spectrum, pixel_size_angstrom: float) -> Volume:
    """Return the map on the working grid, scaled so that its projections match the images."""
    band = spectrum.band
    if not spectrum.values.any():
        box, voxel = working_grid(band)
        return Volume(np.zeros((box,) * 3, np.float32), voxel)
    gain = soft_edge(band.nodes, FADES_FROM * band.limit, band.limit) * pixel_size_angstrom**2
    volume = spectrum.with_values(single(spectrum.values * gain)).to_volume(*working_grid(band))
    return volume.filtered(volume.frequencies() < band.limit)


def coarse_maps(
    estimates: Mapping[str, Estimate],
    pixel_size_angstrom: float,
    made: Mapping[Spectrum, Volume] | None = None,
) -> CoarseMaps:
    """Return every estimator's map, and the first one's parts. Some may have been `made`."""
    first, *others = estimates.values()
    expansion, spectra = first.autocorrelation.expansion, parts_of(first)
    spectra += [other.autocorrelation.reference + other.difference for other in others]
    homolog, difference, one, two, *rest = threaded_map(
        lambda each: (made or {}).get(each) or coarse_map(each, pixel_size_angstrom), spectra
    )
    resolution, radius = expansion.band.resolution_angstrom, expansion.radius_angstrom
    return CoarseMaps(
        by_estimator=dict(zip(estimates, [added(homolog, difference), *rest], strict=True)),
        homolog=homolog,
        difference=difference,
        half_differences=(one, two),
        confidence=confidence_map(difference, (one, two), homolog, resolution, radius),
    )


def parts_of(estimate: Estimate) -> list[Spectrum]:
    return [estimate.autocorrelation.reference, estimate.difference, *estimate.half_differences]
