"""Telling from the images alone whether they were phase-flipped.

Take two rings of the transform. Where the defocus varies, they lie on one side of a zero of the
CTF in some images, and on either side in others. The former show how the molecule correlates the
rings, whatever was done to the images. In the latter that correlation keeps its sign if they were
flipped, and changes it if not. No homolog enters, so a wrong one cannot mislead the test.
"""

from functools import lru_cache

import attrs
import numpy as np

from oe_framework.covariance.accumulate import SAMPLE_BATCH, crop_for
from oe_framework.covariance.crop import Crop
from oe_framework.covariance.transform import corrected, half_plane
from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import Array, centred_axis, distances, single
from oe_framework.maths.band import Band
from oe_framework.runtime.parallel import threaded_map

DECISIVE = 5.0  # Standard errors. Noise alone gets there a few times in a million.
_SAMPLES = 512, 2048, 8192  # Good data need only the first.
_LEAST_IMAGES = 100  # With fewer, a standard error means little.
_ORDERS = 12  # Higher angular orders hold little signal near the first zero.
_LEAST_RINGS, _MOST_RINGS = 4, 32  # Enough to correlate, and few enough to be quick.
_OF_NYQUIST = 0.92  # A little past the finest band that a run chooses.
_PAST_FIRST_ZERO = 1.5  # The second zero is at √2, and little signal lies past it.
_LEAST_SPREAD_RINGS = 0.75  # If the first zero moves less, no two rings are seen both ways.
_LEAST_SIGNIFICANCE = 1.5  # Weaker correlations would add more noise than signal.
_LEAST_CORNER_NOISE = 0.5  # Of that near the middle. A mask correlates rings, as flipping does.
_MASK_SAMPLE = 16


def flipping_evidence(particles: Particles) -> float:
    """Return standard errors: positive for flipped images, negative for raw, 0 with no ground."""
    if particles.ctf is None or np.bincount(particles.half_sets, minlength=2).min() < _LEAST_IMAGES:
        return 0.0
    band = _telling_band(particles.sample(_SAMPLES[0]))
    if band is None or _is_masked(particles.sample(_MASK_SAMPLE)):
        return 0.0
    for size in _SAMPLES:
        evidence = _evidence(particles.sample(size), band)
        if abs(evidence) >= DECISIVE or size >= len(particles):
            break
    return evidence


def first_zeros(particles: Particles) -> Array:
    """Return where each CTF first turns negative, in 1/Å, or else where the images' detail ends."""
    assert particles.ctf is not None
    k = np.linspace(0, _finest(particles), 256)
    mean = (particles.ctf.defocus_u_angstrom + particles.ctf.defocus_v_angstrom) / 2
    ctf = attrs.evolve(particles.ctf, defocus_u_angstrom=mean, defocus_v_angstrom=mean)
    is_past = ctf.evaluate(k, 0 * k) < 0
    return np.where(is_past.any(axis=1), k[is_past.argmax(axis=1)], k[-1])


def _finest(particles: Particles) -> float:
    return _OF_NYQUIST / (2 * float(particles.pixel_sizes_angstrom.max()))


def _telling_band(sample: Particles) -> Band | None:
    """Return a band that passes the first zeros, or None if they are all alike or out of reach."""
    width = float((sample.boxes * sample.pixel_sizes_angstrom).min())
    finest = min(_finest(sample), _MOST_RINGS / width)
    low, high = np.quantile(first_zeros(sample).clip(max=finest), [0.1, 0.9])
    if (high - low) * width < _LEAST_SPREAD_RINGS or high * width < _LEAST_RINGS:
        return None
    return Band(1 / min(finest, _PAST_FIRST_ZERO * high), width / 2)


def _is_masked(sample: Particles) -> bool:
    ratios = []
    for rows in sample.batches(SAMPLE_BATCH):
        with np.errstate(all="ignore"):  # The pass reports NaN, and leaves out blank images.
            steps = np.diff(sample[rows].images().astype(float), axis=2) ** 2
            radii = distances(*[centred_axis(steps.shape[1])] * 2)[:, :-1] / steps.shape[1]
            corners, middle = (steps[:, part].mean(axis=1) for part in (radii > 0.5, radii < 0.3))
            ratios.append(np.nan_to_num(corners / middle, nan=1.0, posinf=1.0))
    return bool(np.median(np.concatenate(ratios)) < _LEAST_CORNER_NOISE**2)


def _evidence(sample: Particles, band: Band) -> float:
    """Score each half set with the mean and the correlations that the other one shows."""
    batches = sample.batches(SAMPLE_BATCH)
    sides = np.concatenate(list(threaded_map(lambda rows: _sides(sample[rows], band), batches)), 2)
    halves = sample.half_sets[np.concatenate(batches)]
    by_pairs, by_mean = [], []
    for half in (0, 1):
        others, (positive, negative) = sides[:, :, halves != half], sides[:, :, halves == half]
        correlations = _same_side_correlations(others)
        by_pairs.append(((positive @ correlations[:, None]) * negative).sum(axis=(0, 2, 3)))
        by_mean.append(negative[0, :, 0] @ _positive_mean(others))
    errors = np.array([_standard_errors(np.concatenate(each)) for each in (by_pairs, by_mean)])
    total = np.sum(errors * np.abs(errors))  # The clearer of the two counts for more.
    return float(np.sign(total) * np.sqrt(abs(total)))


def _standard_errors(scores: Array) -> float:
    return float(scores.sum() / np.linalg.norm(scores)) if scores.any() else 0.0


def _positive_mean(sides: Array) -> Array:
    """Return (rings,): weights for the rings whose mean is clear where the CTF is positive."""
    rings = sides[0, 0, :, 0].astype(float)
    return _weights(
        rings.sum(axis=0), np.linalg.norm(rings, axis=0), np.sum(sides[:, 0] ** 2, (0, 1, 2))
    )


def _weights(sums: Array, errors: Array, powers: Array) -> Array:
    """Shrink the sums by their errors, and weigh each by the noise of what it will multiply."""
    excess = np.sign(sums) * np.maximum(np.abs(sums) - _LEAST_SIGNIFICANCE * errors, 0)
    return np.divide(excess, powers, out=np.zeros_like(sums), where=powers > 0)


def _sides(batch: Particles, band: Band) -> Array:
    """Return (2, orders, n, 2, rings): the rings' cosine and sine series, weighted by |CTF|.

    The first axis has the part where an image's CTF is positive, and the part where it is not.
    """
    assert batch.ctf is not None
    cropping = crop_for(batch, band)
    quadrants = cropping.quadrants(cropping.read(batch, normalise=False).sums)
    quadrants[..., 0] = 0  # The mean was taken from the corners, which ties it to every ring.
    sizes = np.linalg.norm(quadrants, axis=(1, 2), keepdims=True)
    quadrants /= np.where(sizes > 0, sizes, 1)  # So that no bright piece of junk decides.
    even, odd = corrected(cropping, quadrants, attrs.evolve(batch, ctf=None))
    ctf = batch.ctf.evaluate(*half_plane(cropping))
    series = _ring_series(cropping)
    sides = np.empty((2, _ORDERS, len(batch), series.shape[2]), np.float32)
    for side, weights in zip(sides, (np.maximum(ctf, 0), np.maximum(-ctf, 0)), strict=True):
        for parity, part in enumerate((even, odd)):
            side[parity::2] = (part.reshape(len(batch), -1) * weights) @ series[parity::2]
    return sides.reshape(2, _ORDERS, len(batch), 2, -1)


@lru_cache(maxsize=2)
def _ring_series(cropping: Crop) -> Array:
    """Return (orders, points, 2 · rings): cos mθ and sin mθ on each ring of the half plane."""
    kx, ky = half_plane(cropping)
    step = 1 / (2 * cropping.band.box_radius_angstrom)
    rings = np.rint(np.hypot(kx, ky) / step)[:, None] == np.arange(1, cropping.band.limit / step)
    shares = np.where((kx == 0) | (ky == 0), 0.5, 1)[:, None]  # These are listed twice.
    angles = np.outer(np.arange(_ORDERS), np.arctan2(ky, kx))[..., None]
    weights = single(rings * shares)
    return np.concatenate([single(wave(angles)) * weights for wave in (np.cos, np.sin)], 2)


def _same_side_correlations(sides: Array) -> Array:
    """Return (orders, rings, rings): weights for the pairs of rings that clearly go together."""
    vectors = sides.swapaxes(0, 1).reshape(_ORDERS, -1, sides.shape[-1]).astype(float)
    sums, errors = vectors.mT @ vectors, np.sqrt((vectors**2).mT @ vectors**2)
    powers = np.diagonal(sums, axis1=1, axis2=2)
    weights = _weights(sums, errors, powers[:, :, None] * powers[:, None])
    return weights * (1 - np.eye(sums.shape[1]))  # A ring with itself is mostly noise.
