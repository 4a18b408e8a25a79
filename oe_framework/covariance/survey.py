"""Settings for the pass, worked out from a fixed sample so that every part finds the same."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from oe_framework.covariance.accumulate import (
    SAMPLE_BATCH,
    PassSettings,
    crop_for,
    low_frequency_energy,
)
from oe_framework.covariance.base import MIN_PARTICLES, Covariance
from oe_framework.covariance.passes import pass_bytes, run_pass
from oe_framework.covariance.sample import SampleCovariance
from oe_framework.covariance.shrinkage import whitened_modes
from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import Array
from oe_framework.maths.band import Band
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.memory import require_memory
from oe_framework.runtime.parallel import threaded_map

STARTING_MAP_ANGSTROM = 10.0  # Refinement low-passes its reference well before this.
MIN_SHELLS = 4
_MOST_DEFAULT_SHELLS = 48  # The cost of the fit grows as the fourth power of this.
_OUTLIER_SAMPLE = 512
_OUTLYING = 5  # Robust deviations.
_LEAST_MARGIN = np.log(2)  # Views and ice alone can change an image's power twofold.
_LARGEST_LOG = 88.0  # Of a float32.
_BAND_SAMPLE = 2048


def survey(
    particles: Particles,
    *,
    resolution_angstrom: float | None = None,
    finest_angstrom: float = 0.0,
    reject_outliers: bool = True,
) -> PassSettings:
    """Choose the normalisation, the outlier limit and, unless given, the resolution.

    The resolution will not be finer than `finest_angstrom`.
    """
    settings = PassSettings(
        band=widest_band(particles, resolution_angstrom, finest_angstrom),
        box=particles.box,
        pixel_size_angstrom=particles.pixel_size_angstrom,
    )
    width, default = _width(particles), _default_resolution(particles)
    resolution = settings.band.resolution_angstrom
    settings = _with_image_statistics(settings, particles.sample(_OUTLIER_SAMPLE))
    if not reject_outliers:
        settings = attrs.evolve(settings, energy_limit=np.inf)
    if resolution_angstrom is not None:
        return settings
    moments = run_pass(particles.sample(_BAND_SAMPLE), settings)
    if min(half.count for half in moments.halves) < MIN_PARTICLES:
        return settings
    reach = signal_reach(SampleCovariance().estimate(moments), len(particles))
    if reach >= settings.band.limit:
        return settings
    # However faint the signal, keep enough of the band to see a domain.
    resolution = min(_tidy(1 / reach), max(resolution, min(2 * default, width / 8)))
    settings = attrs.evolve(settings, band=Band(resolution, settings.band.box_radius_angstrom))
    if not reject_outliers:
        return settings
    return _with_image_statistics(settings, particles.sample(_OUTLIER_SAMPLE))


def widest_band(
    particles: Particles,
    resolution_angstrom: float | None,
    finest_angstrom: float,
    check: Callable[[Band], None] = lambda band: None,
) -> Band:
    """Return the most that a pass may keep, without reading any image. `check` may refuse it."""
    if not len(particles):
        raise InputError(f"{particles.name}: there are no particles")
    if particles.boxes.min() < 4 * MIN_SHELLS:
        raise InputError(f"{particles.name}: the images must be at least {4 * MIN_SHELLS} px wide")
    width, asked = _width(particles), resolution_angstrom or _default_resolution(particles)
    check_resolution(particles.name, asked, _nyquist(particles), width)
    band = Band(max(asked, finest_angstrom), round(width / 2, 3))
    check(band)  # First, since the fit needs more memory than the pass.
    require_memory(
        lambda angstrom: pass_bytes(width / angstrom),
        band.resolution_angstrom,
        f"{particles.name}: the pass",
    )
    return band


def check_resolution(name: str, resolution: float, nyquist: float, width: float) -> None:
    """Refuse a resolution in Å that images of this Nyquist limit and width cannot give."""
    if not nyquist * (1 - 1e-6) <= resolution <= width / MIN_SHELLS:
        raise InputError(
            f"{name}: a resolution of {resolution:g} Å is out of range for these images. Give a "
            f"--resolution from {nyquist:g} Å (two pixels) to {width / MIN_SHELLS:g} Å"
        )


def signal_reach(covariance: Covariance, population: int) -> float:
    """Return the frequency, in 1/Å, up to which `population` images would show their signal.

    We take the modes that stand well above the noise edge, and ask at which frequencies the two
    half sets agree on them.
    """
    band, noise = covariance.band, covariance.noise_blocks(covariance.noise_spectrum)
    halves = [covariance.half(index).second_moment - noise for index in (0, 1)]
    shared: Array = np.zeros(band.size)
    scatter: Array = np.zeros(band.size)
    for m, size in enumerate(covariance.used.sum(axis=1)):
        block = m, slice(size), slice(size)
        values, vectors, _ = whitened_modes(covariance.second_moment[block], noise[block])
        strong = values > (1 + 3 * np.sqrt(size / covariance.samples[m])) ** 2
        modes = vectors[:, strong] * np.sqrt(1 - 1 / values[strong]) / np.sqrt(values[strong])
        first, second = (covariance.functions[m, :size].T @ half[block] @ modes for half in halves)
        shared += (first * second).sum(axis=1)
        scatter += ((first - second) ** 2).sum(axis=1) / 4
    shells = np.minimum(band.nodes / band.limit * 10, 9).astype(int)
    shared, scatter = (np.bincount(shells, x * band.weights, 10) for x in (shared, scatter))
    # The scatter falls in step with the number of images.
    lost = shared * population <= scatter * covariance.sums.count
    # One shell may be lost to a zero of the CTF, and a lone one further out may show by chance.
    ends = np.flatnonzero(lost[:-1] & lost[1:])
    return band.limit * float(ends.min(initial=9) + 1) / 10


def outlier_margin(logs: Array) -> float:
    """Return how far past the median the logarithm of an image's power is outlying."""
    spread = 1.4826 * np.median(np.abs(logs - np.median(logs)))
    return float(max(_OUTLYING * spread, _LEAST_MARGIN))


def _with_image_statistics(settings: PassSettings, sample: Particles) -> PassSettings:
    def measure(rows: Array) -> Array:
        cropping = crop_for(sample[rows], settings.band)
        cropped = cropping.read(sample[rows], normalise=False)
        quadrants = cropping.quadrants(cropped.sums)
        # By Parseval, this is the variance of the image within the band.
        variance = np.square(quadrants).sum(axis=(1, 2)) * 4 / cropping.box**2
        return np.stack(
            [cropped.deviations**2, variance, low_frequency_energy(cropping, quadrants)]
        )

    background, variance, energy = np.hstack(
        list(threaded_map(measure, sample.batches(SAMPLE_BATCH)))
    )
    if not (energy > 0).any():
        raise InputError(f"{sample.name}: the images are blank. Check the stacks")
    # In nearly noise-free images the corners hold signal, or nothing, and set no scale.
    normalise = bool(np.median(background[energy > 0]) > 0.1 * np.median(variance[energy > 0]))
    if normalise:
        energy = energy / np.where(background > 0, background, np.inf)
    logs = np.log(energy[energy > 0])
    limit = float(np.exp(min(np.median(logs) + outlier_margin(logs), _LARGEST_LOG)))
    return attrs.evolve(settings, normalise=normalise, energy_limit=limit)


def _width(particles: Particles) -> float:
    return float((particles.boxes * particles.pixel_sizes_angstrom).min())


def _nyquist(particles: Particles) -> float:
    return 2 * float(particles.pixel_sizes_angstrom.max())


def _default_resolution(particles: Particles) -> float:
    width = _width(particles)
    finest = max(STARTING_MAP_ANGSTROM, 1.1 * _nyquist(particles), width / _MOST_DEFAULT_SHELLS)
    return min(_tidy(finest), width / MIN_SHELLS)


def _tidy(resolution: float) -> float:
    """Round up to half an ångström."""
    return math.ceil(2 * resolution - 1e-9) / 2
