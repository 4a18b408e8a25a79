"""What could have been missed: the lightest ball of protein that would pass the decision's tests.

A ball's height in a Gaussian window is a formula, so the limit follows from the map's noise and
error alone, and falls with them. tests/benchmarks/detection.py checks it with whole runs.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Literal

import attrs
import numpy as np

from oe_framework.analysis.difference_map import Comparison
from oe_framework.analysis.evidence import LEAST_EXPLAINED, SIGNIFICANT, MomentsEvidence
from oe_framework.analysis.scan import Scan
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.model.mask import SURFACE
from oe_framework.runtime.parallel import threaded_map

Withheld = Literal["cramped", "needs-poses"]
Barrier = Literal["misfit", "resolution", "sample"]

BINDERS_KDA = 15.0, 50.0  # A nanobody and a Fab.
_MASSES_KDA = np.geomspace(0.05, 500, 400)  # The limits that can be given.
_PLACES = 6  # Where the moments are tried with a lump.
_AS_A_BALL = (
    1 / 3
)  # A helix, or a flat patch, is only as high as a ball with this share of its mass.
_LARGEST = 1 / 3  # Of the homolog's mass, for all copies. More is no longer a compact difference.
_MARGIN = 1.5  # Standard errors. A lump this far past the bar fails 7 times in 100.
# Resolution cells in an asymmetric unit. With fewer, a lump's copies crowd the molecule: they pass
# for a change of its size or scale, and about half of those at the limit are missed.
_FEWEST_CELLS = 40
# In C1 and C2 the fit to the moments has false minima: it missed about half of the lumps that were
# planted at one to three times the limit. There, only poses can vouch for a limit.
_LEAST_ORDER_FOR_MOMENTS = 3
# That fit has to find a lump before the other half set can confirm it. Near the limit it explains
# this share of the lump's χ², and takes this many times the χ² that would confirm a known one.
_EXPLAINED, _SEARCH = 0.55, 4.0
_REAL_MISFIT = 3.0  # Standard errors. Less may be noise, which more particles would outgrow.


@attrs.frozen(kw_only=True)
class DetectionLimit:
    """The mass of one symmetry copy of a compact difference that all the particles have.

    Attributes:
        occupancies: for a binder of each mass in kDa, the least share of copies that would show.
        particles_to_halve: how many particles would show half that mass, if any number would.
        barrier: if no number would, what is in the way: the homolog's own misfit, that so small a
            lump is too low at this resolution, or that poses are refined on only so many.
    """

    mass_kda: float
    occupancies: tuple[tuple[float, float], ...] = ()
    particles_to_halve: int | None = None
    barrier: Barrier | None = None


@attrs.frozen
class Reach:
    """A lump's density over what a test asks for: `now`, and with no end of particles.

    Attributes:
        barrier: what is left in the way then.
    """

    now: float
    at_best: float
    barrier: Barrier

    def growth(self) -> float:
        """Return the factor by which the particles must grow for the lump to pass."""
        room = 1 - self.at_best**-2
        return (self.now**-2 - self.at_best**-2) / room if room > 0 else math.inf


#: Takes the kDa of one copy of a lump at the surface.
Test = Callable[[float], Reach]


def why_withheld(shells: float, order: int, *, has_poses: bool) -> Withheld | None:
    """Say why no limit would hold for a molecule with this many resolutions in its radius."""
    if 4 / 3 * math.pi * shells**3 / order < _FEWEST_CELLS:
        return "cramped"
    return None if has_poses or order >= _LEAST_ORDER_FOR_MOMENTS else "needs-poses"


def detection_limit(
    scan: Scan, particles: int, most_particles: float, more_tests: Sequence[Test] = ()
) -> DetectionLimit | None:
    """Return the limit, or None if not even a large lump would show."""
    comparison = scan.comparison
    tests = [lambda kda: standing_out(scan, kda), *more_tests]
    voxel_kda = comparison.homolog.voxel_size_angstrom**3 * comparison.level
    homolog_kda = float(comparison.homolog.data[comparison.searched].clip(0, 1).sum()) * voxel_kda
    masses = _MASSES_KDA[_MASSES_KDA * comparison.symmetry.order <= _LARGEST * homolog_kda].tolist()
    first = bisect.bisect(masses, False, key=lambda kda: all(test(kda).now > 1 for test in tests))
    if first == len(masses):
        return None
    shares = [(kda, 1 / standing_out(scan, kda, is_bound=True).now) for kda in BINDERS_KDA]
    limit = DetectionLimit(mass_kda=masses[first], occupancies=tuple(s for s in shares if s[1] < 1))
    hardest = max((test(limit.mass_kda / 2) for test in tests), key=Reach.growth)
    if not math.isfinite(count := particles * hardest.growth()):
        return attrs.evolve(limit, barrier=hardest.barrier)
    if count > most_particles:
        return attrs.evolve(limit, barrier="sample")
    return attrs.evolve(limit, particles_to_halve=round(count))


def standing_out(scan: Scan, mass_kda: float, *, is_bound: bool = False) -> Reach:
    """The test of every region: its height in the window that suits it best.

    A piece of the molecule has the model's whole error. A ball that `is_bound` only touches it.
    """
    comparison, reaches = scan.comparison, []
    radius = (_AS_A_BALL * mass_kda / comparison.level / (4 / 3 * math.pi)) ** (1 / 3)
    for window in scan.windows:
        x = radius / window.width_angstrom
        height = math.erf(x / 2**0.5) - (2 / math.pi) ** 0.5 * x * math.exp(-(x**2) / 2)
        height *= comparison.fidelity.shown
        lasting = window.lasting_error(window.exposure_at(radius) if is_bound else 1.0)
        # Noise, and a misfit that is real, may also lower the lump where it lies.
        own = window.on_model
        bar, lowest = (
            scan.threshold * math.hypot(lasting, n)
            + _MARGIN * math.hypot(min(own.misfit, lasting), n)
            + n
            for n in (window.noise, 0.0)
        )
        barrier: Barrier = "misfit" if own.misfit > own.least else "resolution"
        reaches.append(Reach(height / bar, height / lowest, barrier))
    return max(reaches, key=lambda each: each.now)


def cross_validation_test(
    comparison: Comparison, fitted: ImageAutocorrelation, evidence: MomentsEvidence
) -> Test:
    """The moments' further test, `MomentsEvidence.passes_cross_validation`."""
    fit, band = evidence.homolog_fit, fitted.expansion.band
    trial = fitted.likelihood.at(fitted.imaging)
    area, order = fitted.covariance.moments.pixel_size_angstrom**2, comparison.symmetry.order
    voxel = comparison.homolog.voxel_size_angstrom
    width = len(comparison.homolog.data) * voxel
    box = 2 * math.ceil(band.limit * width) + 2  # The least that holds the band is the quickest.
    gain = order / voxel**3 / comparison.scale.gain(band.nodes)
    over_noise = fit.noise * _SEARCH * 2 * SIGNIFICANT**2 / _EXPLAINED
    # What the fit misses of the lump counts as misfit too.
    net_share = _EXPLAINED - LEAST_EXPLAINED * (1 - _EXPLAINED)
    over_misfit = LEAST_EXPLAINED * evidence.left / net_share
    lasting = over_misfit if evidence.left > _REAL_MISFIT * fit.standard_error else 1e-9

    filled = comparison.homolog.data[comparison.searched].clip(0, 1)
    points, room_kda = comparison.points_angstrom, filled * voxel**3 * comparison.level
    surface = points[(filled > 2 * SURFACE) & (filled < 3 * SURFACE)]
    places = np.random.default_rng(0).permutation(surface)[:_PLACES]
    outwards = [np.argsort(np.linalg.norm(points - place, axis=1)) for place in places]

    def chi2(rows: Array, mass_kda: float) -> float:
        """Fill each voxel's room in this order, and see what no imaging condition can mimic."""
        room, lump = room_kda[rows], np.zeros(len(rows), np.float32)
        lump[rows] = np.clip(mass_kda - (np.cumsum(room, dtype=float) - room), 0, room)
        data = np.zeros_like(comparison.homolog.data)
        data[comparison.searched] = lump
        coarse = Volume(data, voxel).resampled(box, width / box)
        spectrum = Spectrum.from_volume(coarse, band, fitted.reference.harmonics)
        packed = fitted.packed(spectrum.with_values(spectrum.values * gain)) / area
        change = trial.nuisances.remove(trial.model.apply(packed))
        return float(change @ change)

    def test(mass_kda: float) -> Reach:
        least = min(threaded_map(lambda rows: chi2(rows, mass_kda), outwards), default=0.0) + 1e-30
        now, at_best = (math.sqrt(least / bar) for bar in (max(over_noise, over_misfit), lasting))
        return Reach(now, at_best, "misfit")

    return test
