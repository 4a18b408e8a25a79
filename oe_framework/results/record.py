"""run.json as a typed value, and the migration of its earlier formats."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.analysis.sites import Site, State
from oe_framework.analysis.verdict import Trust, Verdict
from oe_framework.covariance.crowding import DENSE
from oe_framework.covariance.extent import Polarity
from oe_framework.data.fsc import ShellCorrelation
from oe_framework.io.records import FORMAT_VERSION, plain
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Symmetry
from oe_framework.model.frame import Frame
from oe_framework.runtime.errors import InputError

_IF_ANY = {"only_if_any": True}


def migrate(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a run.json of any format, in today's. It loses no key."""
    document = plain(document)
    # Format 2 came with neighbours, poses and sites, and gained keys while it lasted.
    unknown = {"neighbour_distance_angstrom": None, "other_share": None}
    found = {
        "neighbours": 0.0,
        "magnification": 1.0,
        "poses": False,
        **unknown,
        **document["found"],
    }
    document = {"frame": None, "sites": [], "states": [], "files": [], **document, "found": found}
    # Format 3 gave each mass an interval.
    sites = [{"mass_interval_kda": None, **site} for site in document["sites"]]
    return {**document, "sites": sites, "format_version": FORMAT_VERSION}


@attrs.frozen(kw_only=True, eq=False)
class Found:
    """What was worked out from the data. docs/formats.md describes each key."""

    homolog_rotation_degrees: float
    homolog_symmetry_agreement: float
    particles: int
    resolution_angstrom: float
    images_used: int
    outliers: int
    normalised: bool
    radius_angstrom: float
    polarity: Polarity
    neighbours: float
    neighbour_distance_angstrom: float | None
    magnification: float
    max_degree: int
    centring_error_angstrom: float
    homolog_offset_angstrom: Array
    recentred: bool
    poses: bool
    other_share: float | None
    pose_prior_strength: float | None = attrs.field(default=None, metadata=_IF_ANY)
    pose_moments_weight: float | None = attrs.field(default=None, metadata=_IF_ANY)
    picks_dropped: int | None = attrs.field(default=None, metadata=_IF_ANY)
    recentring_shift_angstrom: float | None = attrs.field(default=None, metadata=_IF_ANY)

    @property
    def is_dense(self) -> bool:
        return self.neighbours >= DENSE

    def document(self) -> dict[str, Any]:
        return attrs.asdict(self, filter=lambda key, value: value is not None or not key.metadata)


@attrs.frozen(kw_only=True, eq=False)
class RunRecord:
    """All that later steps need of a run."""

    configuration: dict[str, Any]
    inputs: dict[str, Any]
    found: Found
    verdict: Verdict
    trust: Trust
    half_set_fsc: ShellCorrelation
    frame: Frame | None
    sites: tuple[Site, ...]
    states: tuple[State, ...]
    files: tuple[str, ...]

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(str(self.configuration.get("symmetry")))

    @classmethod
    def of(cls, document: Mapping[str, Any], name: Path | str) -> "RunRecord":
        """Take the contents of a run.json of any format."""
        import cattrs  # Only a run that has been made is read.

        converter = cattrs.Converter(detailed_validation=False)
        converter.register_structure_hook(float, lambda v, _: np.nan if v is None else float(v))
        converter.register_structure_hook_func(
            lambda t: t == Array, lambda v, _: np.array(v, float)
        )
        try:
            document = migrate(document)
            for site in document["sites"]:  # The file gives an unknown occupancy as 1.
                site["occupancy"] = site["occupancy"] if site["occupancy_is_measured"] else None
            return converter.structure(document, cls)
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(
                f"{name}: it is not the whole record of a run ({error}). Run again"
            ) from None
