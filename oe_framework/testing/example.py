"""A small simulated problem, with its truth."""

from functools import cache
from typing import Any

import attrs

from oe_framework.basis import Expansion, SphericalBessel
from oe_framework.covariance import ShrinkageCovariance
from oe_framework.covariance.accumulate import accumulate
from oe_framework.covariance.survey import survey
from oe_framework.data.homolog import working_grid
from oe_framework.data.particles import Particles
from oe_framework.data.spectrum import Spectrum, radial_gain
from oe_framework.simulation import Microscope, phantom


@attrs.frozen(kw_only=True, eq=False)
class Example:
    """The arguments of `AutocorrelationModel.fit`, and the truth, in the data's own frame."""

    covariance: Any
    homolog: Spectrum
    truth: Spectrum
    expansion: Expansion
    particles: Particles | None = None


@cache
def example() -> Example:
    """Return 3,000 particles of a C3 phantom, whose homolog lacks a domain."""
    truth, homolog = phantom("C3", box=24, voxel_size_angstrom=6.0, seed=2)
    particles = (
        Microscope(snr=0.5, defocus_angstrom=(10_000, 20_000)).simulate(truth, 3000).particles()
    )
    settings = survey(particles, resolution_angstrom=16.0)
    expansion = SphericalBessel().expansion(settings.band, 64.0, "C3")
    known, true = (
        Spectrum.from_volume(
            volume.resampled(*working_grid(settings.band)), settings.band, expansion.harmonics
        )
        for volume in (homolog, truth)
    )
    covariance = ShrinkageCovariance().estimate(accumulate(particles, settings))
    return Example(
        covariance=covariance, homolog=known, truth=true, expansion=expansion, particles=particles
    )


def on_scale_of(spectrum: Spectrum, original: Spectrum, scaled: Spectrum) -> Spectrum:
    """Give a spectrum the radial gain that turned `original` into `scaled`."""
    return spectrum.with_values(spectrum.values * radial_gain(original, scaled))
