"""state.npz: the fitted model, as named arrays. docs/formats.md describes them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.data.volume import Volume
from oe_framework.maths.band import Band
from oe_framework.maths.symmetry import Cosets, Symmetry
from oe_framework.model.background import Background
from oe_framework.model.body import Body
from oe_framework.model.component import Component, Composition
from oe_framework.model.imaging import Imaging, OpticsGroup
from oe_framework.model.state import ModelState, OutlierLimits, PosedSample
from oe_framework.runtime.archive import save_arrays, stored_arrays
from oe_framework.runtime.errors import InputError

STATE_FILE = "state.npz"
FORMAT_VERSION = 1
_TABLES = {
    "band": Band,
    "background": Background,
    "imaging": Imaging,
    "outliers": OutlierLimits,
    "sample": PosedSample,
}
_VALUES = (
    *("orientations", "difference", "radius", "is_normalised", "is_dark", "doubtful_contrast"),
    *("offset_angstrom", "ids", "half_sets", "sums", "weights"),
)


def state_arrays(state: ModelState) -> dict[str, Any]:
    """Return the contents of the file. What is None is left out."""
    arrays = {"format_version": FORMAT_VERSION, "symmetry": state.symmetry.name}
    arrays |= {name: getattr(state, name) for name in _VALUES}
    for table in _TABLES:
        arrays |= _named(table, attrs.asdict(getattr(state, table)))
    arrays |= {
        "body.density": state.body.density.data,
        "body.voxel_size_angstrom": state.body.density.voxel_size_angstrom,
        "body.radius_angstrom": state.body.radius_angstrom,
    }
    for number, group in state.optics_groups.items():
        arrays |= _named(f"optics_group.{number}", attrs.asdict(group))
    for index, entries in state.site_entries.items():
        arrays[f"site.{index + 1}.entries"] = entries
    if (composition := state.composition) is not None:
        arrays |= {"rest": composition.rest, "noise_inflation": composition.noise_inflation}
        for number, component in enumerate(composition.components, start=1):
            values = {
                "density": component.density.data,
                "stabiliser": component.copies.stabiliser,
                "occupancy": component.occupancy,
                "stoichiometry": component.stoichiometry,
            }
            arrays |= _named(f"component.{number}", values)
    return {name: value for name, value in arrays.items() if value is not None}


def save_state(path: Path, state: ModelState) -> None:
    save_arrays(path, state_arrays(state), overwrite=True)


def load_state(path: Path) -> ModelState:
    with stored_arrays(path, "fitted model", "Run `oe reconstruct` again") as stored:
        if (version := int(stored["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path}: it has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade oe_framework"
            )
        arrays = {name: value if value.ndim else value.item() for name, value in stored.items()}
        symmetry, body = Symmetry(arrays["symmetry"]), _under("body", arrays)
        tables: dict[str, Any] = {n: kind(**_under(n, arrays)) for n, kind in _TABLES.items()}
        values: dict[str, Any] = {"orientations": None}
        values |= {name: arrays[name] for name in _VALUES if name in arrays}
        groups, sites = _numbered("optics_group", arrays), _numbered("site", arrays)
        return ModelState(
            **tables,
            **values,
            symmetry=symmetry,
            body=Body(
                Volume(body["density"], body["voxel_size_angstrom"]), body["radius_angstrom"]
            ),
            composition=_composition(arrays, symmetry, 2 * tables["band"].box_radius_angstrom),
            site_entries={number - 1: site["entries"] for number, site in sites.items()},
            optics_groups={number: OpticsGroup(**group) for number, group in groups.items()},
        )


def _composition(
    arrays: Mapping[str, Any], symmetry: Symmetry, width_angstrom: float
) -> Composition | None:
    components = [
        Component(
            Volume(each["density"], width_angstrom / len(each["density"])),
            Cosets.under(symmetry, np.asarray(each["stabiliser"])),
            each["occupancy"],
            each["stoichiometry"],
        )
        for each in _numbered("component", arrays).values()
    ]
    if not components:
        return None
    return Composition(components, arrays["rest"], arrays["noise_inflation"])


def _named(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def _under(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    start = f"{prefix}."
    return {name.removeprefix(start): v for name, v in arrays.items() if name.startswith(start)}


def _numbered(prefix: str, arrays: Mapping[str, Any]) -> dict[int, dict[str, Any]]:
    numbers = sorted({int(name.partition(".")[0]) for name in _under(prefix, arrays)})
    return {number: _under(f"{prefix}.{number}", arrays) for number in numbers}
