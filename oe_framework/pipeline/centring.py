"""After the poses, for raw picks only: centre and clean them all."""

import attrs
import numpy as np

from oe_framework.covariance import Moments
from oe_framework.data.digest import signature
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import Kind
from oe_framework.pipeline.finished import Finished
from oe_framework.pipeline.outcome import Outcome
from oe_framework.pipeline.plan import Plan
from oe_framework.runtime.checkpoint import Checkpoint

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


def is_off_centre(
    error_angstrom: float, resolution_angstrom: float, radius_angstrom: float
) -> bool:
    return error_angstrom > _OFF_CENTRE * min(
        resolution_angstrom, radius_angstrom / _JUDGING_SHELLS
    )


def centre_picks(
    plan: Plan,
    data: Particles | Moments,
    homolog: Homolog,
    finished: Finished | None,
    radius_angstrom: float,
) -> Outcome[Recentred | None]:
    """Sort every pick, if the user asks for it or the sample was far off-centre."""
    found = None if finished is None else finished.found
    if found is None or not isinstance(data, Particles):
        unable = (
            "the picks were left as they are: single images could not be aligned to the homolog"
        )
        return Outcome(None, warnings=[unable] if plan.recentre else [])
    error, resolution = found.centring_error_angstrom, found.band.resolution_angstrom
    if not (
        is_off_centre(error, resolution, radius_angstrom)
        if plan.recentre is None
        else plan.recentre
    ):
        return Outcome(None)
    from oe_framework.poses.streaming import sort_all

    inputs = signature(data, plan.configuration, homolog.volume.data, plan.mask and plan.mask.data)
    checkpoint = Checkpoint(plan.checkpoint, "re-centring", inputs)
    placings = sort_all(data, found.sorter(), plan.executor, checkpoint)
    kept = np.flatnonzero(placings.kinds != Kind.NEITHER)
    best, drawn = (
        attrs.evolve(data, origins_angstrom=data.origins_angstrom + moves)[kept]
        for moves in (placings.moves_angstrom, placings.drawn_moves_angstrom)
    )
    result = Recentred(
        best, drawn, len(data) - len(kept), float(placings.moves_angstrom[kept].std())
    )
    finding = (
        f"moved by {result.shift_deviation_angstrom:.1f} Å along each axis; {result.dropped:,} "
        "picks dropped as empty or junk"
    )
    return Outcome(result, {"Re-centred": finding})
