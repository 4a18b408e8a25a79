"""The sums of a batch of images."""

from functools import lru_cache

import attrs
import numpy as np

from oe_framework.covariance.crop import Crop, Cropped, crop
from oe_framework.covariance.moments import CTF_HARMONICS, Moments, Sums
from oe_framework.covariance.transform import corrected, projection
from oe_framework.data.ctf import Ctf
from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.band import Band

BATCH = 512  # Each costs a few hundred NumPy calls, whatever its size.
SAMPLE_BATCH = 256  # For steps that see few images, and must share them among threads too.
_ALL_CORNERS = 4096
_LEAST_ENERGY = 1e-22  # Below this, the corners' power may vanish in float32: the image is blank.
_BUFFER = 256  # NumPy first copies rows that are much shorter than its buffer. Ours are not.


@attrs.frozen(kw_only=True)
class PassSettings:
    """What every part of a data set must agree on. `survey` works it out.

    Attributes:
        box, pixel_size_angstrom: the grid of the map to come.
        normalise: divide each image by the deviation of its background.
        energy_limit: images with more low-frequency power than this are outliers.
    """

    band: Band
    box: int
    pixel_size_angstrom: float
    normalise: bool = True
    energy_limit: float = np.inf


def accumulate(particles: Particles, settings: PassSettings) -> Moments:
    """Add up the moments of some particles, a batch at a time, on this thread."""
    halves = [Sums.zeros(settings.band)] * 2
    fingerprints = [np.empty(0, np.uint64)]
    for batch in particles.batches(BATCH):
        with np.errstate():  # It also restores the size of the buffer.
            np.setbufsize(_BUFFER)
            sums, prints = _batch_sums(particles[batch], settings)
        halves = [total + part for total, part in zip(halves, sums, strict=True)]
        fingerprints.append(prints)
    return Moments(
        band=settings.band,
        box=settings.box,
        pixel_size_angstrom=settings.pixel_size_angstrom,
        normalised=settings.normalise,
        halves=(halves[0], halves[1]),
        rejected=len(particles) - halves[0].count - halves[1].count,
        fingerprints=np.concatenate(fingerprints),
        path=particles.path,
    )


def crop_for(batch: Particles, band: Band) -> Crop:
    """Return the cropping for a batch, whose images all have one geometry."""
    return crop(band, batch.box, batch.pixel_size_angstrom)


def low_frequency_energy(cropping: Crop, quadrants: Array) -> Array:
    """Return (n,): mean power in the lower half of the band, where ice and carbon show."""
    k = np.hypot(cropping.kx, cropping.ky)
    low = ((k > 0) & (k < max(cropping.band.limit / 2, 1.5 * cropping.step))).astype(np.float32)
    energy = (np.square(quadrants) @ low).sum(axis=1) / low.sum()
    return np.where(energy > _LEAST_ENERGY, energy, 0)


def _batch_sums(batch: Particles, settings: PassSettings) -> tuple[list[Sums], Array]:
    cropping = crop_for(batch, settings.band)
    cropped = cropping.read(batch, normalise=settings.normalise)
    quadrants = cropping.quadrants(cropped.sums)
    energy = low_frequency_energy(cropping, quadrants)
    kept = (energy > 0) & (energy <= settings.energy_limit)
    halves = []
    for half in (0, 1):
        rows = np.flatnonzero(kept & (batch.half_sets == half))
        sums = (
            _sums(cropping, cropped, quadrants, batch, rows)
            if len(rows)
            else Sums.zeros(settings.band)
        )
        halves.append(sums)
    return halves, cropped.fingerprints[kept]


def _sums(
    cropping: Crop, cropped: Cropped, quadrants: Array, batch: Particles, rows: Array
) -> Sums:
    """Add up some rows of a batch."""
    count, ours = len(rows), batch[rows]
    runs = projection(cropping)(*corrected(cropping, quadrants[rows], ours))
    power, products = _ctf_sums(ours.ctf, cropping.band, count)
    # The corners give only a first guess at the noise, which a share of a large set does as well.
    sampled = rows[(ours.numbers < _ALL_CORNERS) | (ours.numbers // 2 % 8 == 0)]
    gain = power / count if batch.ctf_state == "premultiplied" else np.ones_like(power)
    return Sums(
        count,
        runs[0][0, :, 0].sum(axis=1, dtype=float),
        _second_moments(runs),
        power,
        products,
        cropping.background_power(cropped.sums[sampled]),
        gain * len(sampled),
    )


def _second_moments(runs: list[Array]) -> Array:
    """Return `Sums.second` for a `Projection`'s coefficients."""
    most, start = runs[0].shape[1], 0
    second = np.zeros((sum(map(len, runs)), most, most))
    for run in runs:
        orders, rings = run.shape[:2]
        samples = run.reshape(orders, rings, -1)
        second[start : start + orders, :rings, :rings] = samples @ samples.mT
        start += orders
    second[1:] /= 2
    return second


def _ctf_sums(ctf: Ctf | None, band: Band, count: int) -> tuple[Array, Array]:
    """Sum h², and the products of its angular harmonics.

    A particle is as likely in any rotation, so the direction of its astigmatism drops out.
    """
    is_round = ctf is None or (ctf.defocus_u_angstrom == ctf.defocus_v_angstrom).all()
    kx, ky, waves = _ctf_grid(band, 1 if is_round else CTF_HARMONICS)
    values = np.ones((1, kx.size), np.float32)
    if ctf is not None:
        values = attrs.evolve(ctf, defocus_angle_degrees=0.0).evaluate(kx.ravel(), ky.ravel())
    series = (waves @ np.square(values).reshape(-1, *kx.shape)).swapaxes(0, 1)
    copies = count / len(values)
    products = np.zeros((CTF_HARMONICS, band.size, band.size))
    products[: len(series)] = series.mT @ series
    products *= copies
    products[1:] *= 2
    return series[0].sum(axis=0, dtype=float) * copies, products


@lru_cache(maxsize=4)
def _ctf_grid(band: Band, count: int) -> tuple[Array, Array, Array]:
    """Return (count, nodes) kx and ky over a quadrant, and what takes it to `count` harmonics."""
    angles = (np.arange(count) + 0.5) * np.pi / (2 * count)
    kx, ky = (single(np.outer(wave(angles), band.nodes)) for wave in (np.cos, np.sin))
    return kx, ky, single(np.cos(2 * np.outer(np.arange(count), angles)) / count)
