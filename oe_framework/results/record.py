"""run.json as a typed value. Each format has only added keys, so the defaults here migrate it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.analysis.sites import Site, State
from oe_framework.analysis.verdict import Trust, Verdict
from oe_framework.covariance.extent import Polarity
from oe_framework.data.fsc import ShellCorrelation
from oe_framework.io.records import plain
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Symmetry
from oe_framework.model.frame import Frame
from oe_framework.runtime.errors import InputError

_IF_ANY = {"only_if_any": True}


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
    neighbours: float = 0.0
    neighbour_distance_angstrom: float | None = None
    magnification: float = 1.0
    max_degree: int
    centring_error_angstrom: float
    homolog_offset_angstrom: Array
    recentred: bool
    poses: bool = False
    other_share: float | None = None
    pose_prior_strength: float | None = attrs.field(default=None, metadata=_IF_ANY)
    pose_moments_weight: float | None = attrs.field(default=None, metadata=_IF_ANY)
    picks_dropped: int | None = attrs.field(default=None, metadata=_IF_ANY)
    recentring_shift_angstrom: float | None = attrs.field(default=None, metadata=_IF_ANY)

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
    frame: Frame | None = None
    sites: tuple[Site, ...] = ()
    states: tuple[State, ...] = ()
    files: tuple[str, ...] = ()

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
            document = plain(document)
            for site in document.get("sites", ()):  # The file gives an unknown occupancy as 1.
                site["occupancy"] = site["occupancy"] if site["occupancy_is_measured"] else None
            return converter.structure(document, cls)
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(
                f"{name}: it is not the whole record of a run ({error}). Run again"
            ) from None
