"""What was measured: of a difference, from the moments, and from single images. Sums are in χ²."""

import attrs
import numpy as np
import scipy

from oe_framework.data.volume import Volume, interior_level
from oe_framework.model.held_out import HeldOut
from oe_framework.model.mask import inside

SMOOTHING_ANGSTROM = 4.0  # About the radius of the smallest piece worth the name: a helix.
_SITE_EDGE = 0.4  # A site ends at this share of the highest one's height.
SIGNIFICANT = 5.0  # Standard errors. Among a map's 10,000 windows, chance reaches about 4.
# Of what it leaves. A fit can bend a misfit that is spread out into a lump, but takes little of it.
LEAST_EXPLAINED = 0.4


@attrs.frozen(kw_only=True)
class Compactness:
    """Both are in units of the homolog's interior density, after smoothing.

    Attributes:
        height: the most that both half sets show in one place, with one sign.
        scatter: the root mean square of the difference over the rest of the molecule.
    """

    height: float
    scatter: float


def compactness(halves: tuple[Volume, Volume], homolog: Volume) -> Compactness:
    """Measure two half sets' differences from a homolog, all on one grid."""
    first, second = (half.blurred(SMOOTHING_ANGSTROM).data for half in halves)
    smooth = homolog.blurred(SMOOTHING_ANGSTROM)
    level = interior_level(smooth) or 1.0
    both = np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)
    sites = scipy.ndimage.binary_dilation(both > _SITE_EDGE * both.max())
    rest = inside(smooth) & ~sites
    scatter = np.sqrt(np.sum(((first + second) / 2)[rest] ** 2) / max(rest.sum(), 1))
    return Compactness(height=float(both.max() / level), scatter=float(scatter / level))


@attrs.frozen(kw_only=True)
class HomologFit:
    """How well a homolog explains the particles.

    Attributes:
        freedom: the number of measured values.
        signal: what noise alone does not explain.
        unexplained: what noise and the homolog do not explain.
        noise: the χ² per degree of freedom of the half sets' scatter. It should be near 1.
    """

    freedom: int
    signal: float
    unexplained: float
    noise: float

    @property
    def standard_error(self) -> float:
        """The scatter in `signal` or `unexplained` when there is really nothing."""
        return 2 * self.noise * self.freedom**0.5

    @property
    def doubt(self) -> float:
        """The most that noise could add to either."""
        return SIGNIFICANT * self.standard_error

    @property
    def has_signal(self) -> bool:
        return self.signal >= self.doubt

    @property
    def explained_share(self) -> float:
        """The share of the signal that the homolog explains."""
        return 1 - max(self.unexplained, 0) / max(
            self.signal, self.unexplained, self.standard_error
        )


@attrs.frozen(kw_only=True)
class MomentsEvidence:
    """How a homolog fares, and a compact difference from it. A closed form would not serve as
    that: it can match any C_l, which proves nothing.

    Attributes:
        relative_difference: the norm of the difference over that of the homolog.
        off_centre, magnification: as fitted. The centring error is over the homolog's radius.
    """

    homolog_fit: HomologFit
    held_out: HeldOut
    compactness: Compactness
    relative_difference: float
    off_centre: float = 0.0
    magnification: float = 1.0

    @property
    def explained(self) -> float:
        """What the difference explains on held-out data, at its best size."""
        at_best = 2 * self.homolog_fit.noise * max(self.held_out.z_score, 0) ** 2
        return max(at_best, self.held_out.gain)

    @property
    def left(self) -> float:
        """What neither the homolog nor the difference explains."""
        return self.homolog_fit.unexplained - self.explained

    @property
    def passes_cross_validation(self) -> bool:
        """Whether held-out data show the difference, and by more than a misfit would lend it."""
        return self.held_out.z_score > SIGNIFICANT and self.explained > LEAST_EXPLAINED * self.left


@attrs.frozen(kw_only=True)
class PoseEvidence:
    """What the sample shows. Nothing in one half set has seen the other's noise.

    Attributes:
        strength: a typical image's signal-to-noise ratio, in power and as a whole.
        kept: the share of the picks that hold a particle.
        homolog_z, homolog_correlation: how well the images match the homolog, at frequencies that
            were not used to align them.
        is_homolog, is_something: whether they show the homolog there, and any non-round shape.
        is_absent: whether they do not show it, though they would have shown the right one.
        expected_z: the `homolog_z` that the right one would have given. None if it showed plainly.
        has_detail: whether the images have any signal at those frequencies.
        coverage: the share of all directions in which the views give detail.
        roundness: the share of the homolog's signal that is the same in every view.
        is_alignable: whether they are stronger than noise that was aligned would be.
        one_sidedness: the log-likelihood that an image gains if the difference is on one of the
            imposed symmetry's sides, and not on all alike.
        core: in a dense layer, the density of anything round in the middle, over the protein's.
    """

    images: int
    rounds: int
    strength: float
    kept: float
    homolog_z: float
    homolog_correlation: float
    is_homolog: bool
    is_absent: bool = False
    is_something: bool
    is_alignable: bool
    one_sidedness: float
    core: float
    expected_z: float | None = None
    has_detail: bool = True
    coverage: float = 1.0
    roundness: float = 0.0

    @property
    def is_conclusive(self) -> bool:
        """Whether the poses can be trusted to show a difference, and the lack of one."""
        return self.is_homolog and self.is_alignable
