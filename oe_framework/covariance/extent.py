"""The particles' size and contrast, read off their moments."""

from typing import Literal

import numpy as np

from oe_framework.covariance.base import Covariance
from oe_framework.covariance.moments import Moments
from oe_framework.covariance.sample import SampleCovariance
from oe_framework.covariance.steerable import steerable
from oe_framework.covariance.survey import MIN_SHELLS
from oe_framework.covariance.transfer import multiplicities
from oe_framework.maths.arrays import Array

Polarity = Literal["bright", "dark"]

_RIM = 0.85  # Of the radius. Past it lie only ice and neighbours.


def signal_radius_angstrom(covariance: Covariance) -> float:
    """Return the radius within which the images vary by more than their noise.

    A molecule's tips point sideways in few views, so its signal fades a little inside them.
    """
    band, radii = covariance.band, _radii_angstrom(covariance)
    unit = _diagonal(covariance, covariance.noise_blocks(np.ones(band.size)))
    noise = _diagonal(covariance, covariance.noise_blocks(covariance.noise_spectrum))
    excess = (_diagonal(covariance, covariance.second_moment) - noise) / unit
    grid = np.linspace(0, covariance.radius_angstrom, 100)
    weights = np.exp(-(((grid[:, None] - radii) / (0.5 * band.resolution_angstrom)) ** 2))
    profile = weights @ excess / weights.sum(axis=1)
    profile -= profile[70:].min()  # The noise is known only roughly as yet.
    peak = int(np.argmax(profile * grid))
    level = np.average(profile[: peak + 1], weights=grid[: peak + 1] + 1e-9)
    faded = np.flatnonzero(profile[peak:] <= 0.03 * level)
    edge = grid[peak + faded[0]] if len(faded) else grid[-1]
    return float(1.1 * edge + band.resolution_angstrom / 2)


def coarsened(moments: Moments, resolution_angstrom: float) -> Moments:
    """Narrow the band towards a resolution, if it is finer, but leave enough of it for a fit."""
    coarsest = 2 * moments.band.box_radius_angstrom / MIN_SHELLS
    finest = moments.band.resolution_angstrom
    return moments.narrowed(max(finest, min(resolution_angstrom, coarsest)))


def picks_snr(moments: Moments, resolution_angstrom: float) -> float:
    """Return a typical pick's signal-to-noise ratio as a whole, whatever molecule it holds.

    It is the power that the box's middle has over its rim, up to a resolution.
    """
    covariance = SampleCovariance().estimate(coarsened(moments, resolution_angstrom))
    used, radii = covariance.used, _radii_angstrom(covariance)
    power = _diagonal(covariance, covariance.second_moment)
    noise = _diagonal(covariance, covariance.noise_blocks(covariance.noise_spectrum))
    counts, ratios = (multiplicities(len(used))[:, None] * used)[used], power / noise.clip(1e-30)
    rim = radii >= _RIM * radii.max()
    excess = counts * (ratios / np.average(ratios[rim], weights=counts[rim]) - 1)
    return float(np.nan_to_num(np.cumsum(excess[np.argsort(radii)]).max()).clip(0))


def polarity(covariance: Covariance, radius_angstrom: float) -> Polarity:
    """Say whether the middle of the mean image is brighter or darker than its rim."""
    band = covariance.band
    # The transform of a Gaussian spot that covers the molecule's core.
    spot = np.exp(-2 * (np.pi * band.nodes * radius_angstrom / 2.5) ** 2)
    overlap = covariance.projector[0] @ spot
    return "bright" if overlap @ covariance.sums.first[: len(overlap)] >= 0 else "dark"


def _radii_angstrom(covariance: Covariance) -> Array:
    """Return where each steerable function in use lies."""
    used = covariance.used
    return steerable(covariance.band).radii_angstrom[: len(used), : used.shape[1]][used]


def _diagonal(covariance: Covariance, blocks: Array) -> Array:
    return np.einsum("mii->mi", blocks)[covariance.used]
