"""Off-centre picks: after the poses, centre and clean them all; without poses, say so."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from oe_framework.analysis.decision import Decision
from oe_framework.analysis.moments_tests import as_ended
from oe_framework.analysis.verdict import Verdict
from oe_framework.autocorrelation.conditions import Centring
from oe_framework.covariance import Moments
from oe_framework.data.digest import signature
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.runtime.checkpoint import Checkpoint
from oe_framework.workflows.estimation import MomentsFit, Scored
from oe_framework.workflows.plan import Plan
from oe_framework.workflows.support import Extent

if TYPE_CHECKING:
    from oe_framework.workflows.posing import Posed

_OFF_CENTRE = 0.6  # A centring error of this many resolutions calls for re-centring.
# Off-centre images lose their fine detail, which makes the band narrow. So the resolution that
# they are judged by is at least this many to the molecule's radius.
_JUDGING_SHELLS = 8


@attrs.frozen(eq=False)
class Recentred:
    """The picks that were kept, with their likeliest origins and with drawn ones."""

    best: Particles
    drawn: Particles
    dropped: int
    shift_deviation_angstrom: float


def centre_picks(
    plan: Plan, data: Particles | Moments, homolog: Homolog, extent: Extent, posed: "Posed | None"
) -> Recentred | None:
    """Sort every pick, if the user asks for it or the sample was far off-centre."""
    if (
        posed is None
        or posed.reconstruction is None
        or posed.state is None
        or not isinstance(data, Particles)
    ):
        if plan.recentre:
            plan.log.warn(
                "the picks were left as they are: single images could not be aligned to the homolog"
            )
        return None
    is_needed = _is_off_centre(_centring_error_angstrom(posed), posed.reconstruction, extent)
    if not (is_needed if plan.recentre is None else plan.recentre):
        return None
    from oe_framework.refinement.sorter import Sorter
    from oe_framework.refinement.streaming import COLUMNS, sort_all

    inputs = signature(
        data, COLUMNS, plan.configuration, homolog.volume.data, plan.mask and plan.mask.data
    )
    checkpoint = Checkpoint(plan.checkpoint, "re-centring", inputs)
    placements = sort_all(data, Sorter.of(posed.state, data), plan.executor, checkpoint)
    kept = np.flatnonzero(placements.classes != ParticleClass.NEITHER)
    best, drawn = (
        attrs.evolve(data, origins_angstrom=data.origins_angstrom + moves)[kept]
        for moves in (placements.moves_angstrom, placements.drawn_moves_angstrom)
    )
    dropped, moved = len(data) - len(kept), float(placements.moves_angstrom[kept].std())
    plan.log.found("Re-centred", "every pick that holds the molecule, for recentred.star")
    return Recentred(best, drawn, dropped, moved)


def report_centring(
    plan: Plan,
    extent: Extent,
    decision: Decision,
    fit: MomentsFit,
    leading: Scored,
    posed: "Posed | None",
) -> float:
    """Return the centring error in Å, and warn if poses would have mended it."""
    if posed is not None and posed.reconstruction is not None:
        error = _centring_error_angstrom(posed)
    else:
        fitted, _ = as_ended(fit.fitted, leading.estimate.autocorrelation)
        error = Centring.error_angstrom(fitted.imaging)
    plan.log.found("Centring", f"{error:.1f} Å of error along each axis")
    fits = decision.verdict is not Verdict.DOES_NOT_FIT
    if posed is None and plan.poses:
        plan.log.warn("no poses were refined: the images are too few, or the band too narrow")
    elif posed is None and fits and _is_off_centre(error, leading.reconstruction, extent):
        plan.log.warn(
            f"the particles are about {error:.0f} Å off-centre. For a better map, give the "
            "particles themselves, with --poses or --recentre"
        )
    return error


def _is_off_centre(error_angstrom: float, found: Reconstruction, extent: Extent) -> bool:
    resolution = min(found.band.resolution_angstrom, extent.radius_angstrom / _JUDGING_SHELLS)
    return error_angstrom > _OFF_CENTRE * resolution


def _centring_error_angstrom(posed: "Posed") -> float:
    model = posed.final.model
    return model.imaging.centring_error * model.grid.width_angstrom
