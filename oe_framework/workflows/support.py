"""After the pass: what the whole box shows, and the basis that suits it."""

from collections.abc import Sequence

import attrs

from oe_framework.autocorrelation.neighbourhood import measure_crowding
from oe_framework.basis import Expansion, SphericalBessel
from oe_framework.covariance import Covariance, Moments, SampleCovariance
from oe_framework.covariance.base import USABLE_BOX_FRACTION
from oe_framework.covariance.crowding import DENSE, Crowding
from oe_framework.covariance.extent import Polarity, coarsened, polarity, signal_radius_angstrom
from oe_framework.data.homolog import Homolog
from oe_framework.data.spectrum import Spectrum
from oe_framework.workflows.plan import Plan

_CROWDING_SHELLS = 5  # Resolutions within the homolog's radius: enough to see a neighbour.
_TIGHT_MARGIN = 0.4  # In resolutions, past the homolog, among such neighbours.


@attrs.frozen
class Extent:
    """What the whole box shows.

    Attributes:
        radius_angstrom: how far from the centre the molecule may reach.
        seen_radius_angstrom: how far the signal does, or None if neighbours hide that.
    """

    radius_angstrom: float
    seen_radius_angstrom: float | None
    polarity: Polarity
    crowding: Crowding | None

    @property
    def is_dense(self) -> bool:
        return self.seen_radius_angstrom is None


def find_extent(plan: Plan, moments: Moments, homologs: Sequence[Homolog]) -> Extent:
    """The radius holds both the images' signal and the homologs."""
    band, whole_box, log = moments.band, plan.covariance.estimate(moments), plan.log
    reach = max(homolog.radius_angstrom for homolog in homologs)
    signal = signal_radius_angstrom(whole_box)
    crowding = _crowding(plan, moments, homologs, is_filled=signal > band.box_radius_angstrom)
    if crowding is not None and crowding.count >= DENSE:
        seen_radius, radius = None, reach + _TIGHT_MARGIN * band.resolution_angstrom
    else:
        seen_radius, radius = signal, max(signal, reach + band.resolution_angstrom)
    if plan.diameter_angstrom is not None:
        radius = plan.diameter_angstrom / 2
    radius = min(radius, USABLE_BOX_FRACTION * band.box_radius_angstrom)
    seen = polarity(whole_box, min(radius, reach))

    looks = f"{plan.polarity or seen} particles, within a sphere {2 * radius:.0f} Å across"
    log.found("Picks", f"{looks}; {_in_words(crowding)}")
    if reach > radius:
        log.warn(
            f"the homolog is {2 * reach:.0f} Å across, but the box or --diameter allows only "
            f"{2 * radius:.0f} Å, so its tips are not fitted"
        )
    if plan.polarity not in (None, seen):
        log.warn(f"the particles look {seen}, not {plan.polarity} as was given")
    return Extent(radius, seen_radius, plan.polarity or seen, crowding)


def in_one_basis(
    plan: Plan, moments: Moments, homolog: Homolog, extent: Extent
) -> tuple[Covariance, Spectrum, Expansion]:
    """Return the arguments of `AutocorrelationModel.fit`."""
    band, radius = moments.band, extent.radius_angstrom
    expansion = attrs.evolve(plan.basis.expansion(band, radius, plan.symmetry), homolog=homolog)
    # Centring errors and the CTF spread the signal a little past the molecule. In a dense layer,
    # that is where the neighbours are.
    margin = 0 if extent.is_dense else band.resolution_angstrom
    covariance = plan.covariance.estimate(moments, radius + margin)
    covariance = attrs.evolve(covariance, crowding=extent.crowding)
    return covariance, expansion.spectrum_of(homolog), expansion


def _crowding(
    plan: Plan, moments: Moments, homologs: Sequence[Homolog], *, is_filled: bool
) -> Crowding | None:
    """Any homolog of about the right size shows the neighbours, so take the middle one."""
    homolog = sorted(homologs, key=lambda each: each.radius_angstrom)[len(homologs) // 2]
    reach = homolog.radius_angstrom
    whole_box = SampleCovariance().estimate(coarsened(moments, reach / _CROWDING_SHELLS))
    radius = min(reach + whole_box.band.resolution_angstrom, whole_box.radius_angstrom)
    expansion = SphericalBessel().expansion(whole_box.band, radius, plan.symmetry)
    return measure_crowding(
        whole_box, expansion.spectrum_of(homolog), expansion, reach, is_filled=is_filled
    )


def _in_words(crowding: Crowding | None) -> str:
    if crowding is None:
        return "no neighbours show in the boxes"
    return (
        f"about {crowding.count:.1f} neighbours in a box, "
        f"{crowding.typical_angstrom:.0f} Å from the pick"
    )
