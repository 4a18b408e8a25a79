"""What could have been missed: lumps of protein are planted, and put to the decision's own tests.

tests/benchmarks/detection.py checks the result with whole runs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import attrs
import numpy as np

from oe_framework.analysis.difference_map import SURFACE, Comparison
from oe_framework.analysis.evidence import LEAST_EXPLAINED, SIGNIFICANT, MomentsEvidence
from oe_framework.analysis.scan import Scan
from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.runtime.parallel import threaded_map

Withheld = Literal["cramped", "needs-poses"]
Barrier = Literal["misfit", "resolution", "sample"]

BINDERS_KDA = 15.0, 50.0  # A nanobody and a Fab.
_PLACES = 6
_REACHES = 4.0 ** np.arange(-4, 1)  # Of the largest squared distance. Few voxels then need sorting.
_FIRST_KDA, _STEPS, _SETTLED = 3.0, 8, 0.05  # The search ends this near to the bar.
_LEAST_POWER = 0.3  # A flatter slope would throw the search far off.
_LARGEST = 0.3  # Of the homolog's mass, for all copies. More is no longer a compact difference.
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


#: Takes one copy of a lump, as the kDa in each searched voxel.
Test = Callable[[Array], Reach]


def why_withheld(shells: float, order: int, *, has_poses: bool) -> Withheld | None:
    """Say why no limit would hold for a molecule with this many resolutions in its radius."""
    if 4 / 3 * math.pi * shells**3 / order < _FEWEST_CELLS:
        return "cramped"
    return None if has_poses or order >= _LEAST_ORDER_FOR_MOMENTS else "needs-poses"


def detection_limit(
    scan: Scan, particles: int, most_particles: float, more_tests: Sequence[Test] = ()
) -> DetectionLimit | None:
    """Return that of the worst of some places, or None if not even a large lump would show."""
    comparison, tests = scan.comparison, [standing_out(scan), *more_tests]
    voxel_kda = comparison.homolog.voxel_size_angstrom**3 * comparison.level
    filled = comparison.homolog.data[comparison.searched].clip(0, 1)

    def reaches(place: Array, mass_kda: float, room: Array = filled) -> list[Reach]:
        return [test(_lump(place, room * voxel_kda, mass_kda)) for test in tests]

    def now(place: Array, mass_kda: float, room: Array = filled) -> float:
        return min(each.now for each in reaches(place, mass_kda, room))

    # A piece of the molecule itself is the hardest to see, since the model errs most there.
    places = _places(comparison, (filled > 2 * SURFACE) & (filled < 3 * SURFACE))
    most = _LARGEST * float(filled.sum()) * voxel_kda / comparison.symmetry.order

    def least_kda(place: Array, start_kda: float) -> float:
        return _least_kda(lambda mass: now(place, mass), start_kda, most)

    # Places are much alike, so the first shows the others where to start.
    if not places or not math.isfinite(first := least_kda(places[0], _FIRST_KDA)):
        return None
    masses = [first, *threaded_map(lambda place: least_kda(place, first), places[1:])]
    if not math.isfinite(mass := max(masses)):
        return None

    def least_share(kda: float) -> float:
        places = _binding_places(comparison, kda)
        return 1 / min(threaded_map(lambda at: now(at, kda, 1 - filled), places))

    shares = [(kda, least_share(kda)) for kda in BINDERS_KDA]
    limit = DetectionLimit(mass_kda=mass, occupancies=tuple(s for s in shares if s[1] < 1))
    worst = places[masses.index(mass)]
    hardest = max(reaches(worst, mass / 2), key=Reach.growth)
    if not math.isfinite(count := particles * hardest.growth()):
        return attrs.evolve(limit, barrier=hardest.barrier)
    if count > most_particles:
        return attrs.evolve(limit, barrier="sample")
    return attrs.evolve(limit, particles_to_halve=round(count))


def standing_out(scan: Scan) -> Test:
    """The test of every region: its height in the window that suits it best."""
    comparison = scan.comparison
    points, per_kda = comparison.points_angstrom, comparison.fidelity.shown / comparison.level
    errors = [window.lasting_errors for window in scan.windows]

    def test(lump: Array) -> Reach:
        rows = np.flatnonzero(lump)
        reaches = []
        for window, lasting in zip(scan.windows, errors, strict=True):
            # It stands out most on the side where the map is best known.
            centre = np.average(points[rows], 0, lump[rows] / lasting[rows] ** 2)
            squares = ((points[rows] - centre) ** 2).sum(axis=1)
            middle, own = rows[squares.argmin()], window.on_model
            variance = window.width_angstrom**2
            weights = np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** 1.5
            height = per_kda * float(lump[rows] @ weights)
            # Noise, and a misfit that is real, may also lower the lump where it lies.
            misfit = min(own.misfit, lasting[middle])
            bar, lowest = (
                SIGNIFICANT * math.hypot(lasting[middle], n) + _MARGIN * math.hypot(misfit, n) + n
                for n in (window.noise, 0.0)
            )
            barrier: Barrier = "misfit" if own.misfit > own.least else "resolution"
            reaches.append(Reach(height / bar, height / lowest, barrier))
        return max(reaches, key=lambda each: each.now)

    return test


def borne_out(
    comparison: Comparison, fitted: ImageAutocorrelation, evidence: MomentsEvidence
) -> Test:
    """The moments' further test, `MomentsEvidence.bears_out`."""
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

    def test(lump: Array) -> Reach:
        data = np.zeros_like(comparison.homolog.data)
        data[comparison.searched] = lump
        coarse = Volume(data, voxel).resampled(box, width / box)
        spectrum = Spectrum.from_volume(coarse, band, fitted.reference.harmonics)
        packed = fitted.packed(spectrum.with_values(spectrum.values * gain)) / area
        change = trial.nuisances.remove(trial.model.apply(packed))
        chi2 = float(change @ change)  # Only what the imaging conditions cannot mimic.
        now, at_best = (math.sqrt(chi2 / bar) for bar in (max(over_noise, over_misfit), lasting))
        return Reach(now, at_best, "misfit")

    return test


def _places(comparison: Comparison, where: Array) -> list[Array]:
    """Return, for some of these searched voxels, the square of each one's distance from it."""
    points = comparison.points_angstrom
    chosen = np.random.default_rng(0).permutation(points[where])[:_PLACES]
    squares = np.einsum("ij,ij->i", points, points)
    return [squares - points @ (2 * at) + at @ at for at in chosen]


def _binding_places(comparison: Comparison, mass_kda: float) -> list[Array]:
    """A binder is a ball that touches the molecule."""
    radius = (mass_kda / comparison.level / (4 / 3 * math.pi)) ** (1 / 3)
    voxel = comparison.homolog.voxel_size_angstrom
    misses = np.abs(comparison.gaps_angstrom[comparison.searched] - radius)
    return _places(comparison, misses <= misses.min() + voxel / 2)


def _lump(place: Array, room_kda: Array, mass_kda: float) -> Array:
    """Fill each voxel's room, from a place outwards."""
    for reach in _REACHES * place.max():
        near = np.flatnonzero(place <= reach)
        if room_kda[near].sum() > mass_kda:
            break
    near = near[np.argsort(place[near])]
    room, lump = room_kda[near], np.zeros(len(place), np.float32)
    lump[near] = np.clip(mass_kda - (np.cumsum(room, dtype=float) - room), 0, room)
    return lump


def _least_kda(reach: Callable[[float], float], start_kda: float, most_kda: float) -> float:
    """Find where the reach is just over 1. It grows as a power of the mass, of at most 1."""
    mass, power, before = min(start_kda, most_kda), 1.0, None
    for _ in range(_STEPS):
        if 1 <= (now := reach(mass)) < 1 + _SETTLED:
            return mass
        if mass == most_kda and now < 1:
            return math.inf
        if before is not None:
            slope = math.log(now / before[1]) / math.log(mass / before[0])
            power = float(np.clip(slope, _LEAST_POWER, 1))
        before = mass, now
        mass = min(mass * ((1 + _SETTLED / 2) / now) ** (1 / power), most_kda)
    return mass if now > 1 - 4 * _SETTLED else math.inf
