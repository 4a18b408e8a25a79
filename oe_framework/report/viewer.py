"""The 3D view: what its controls start from, and the maps that the script in `assets` draws."""

import base64
import json
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from oe_framework.data.volume import Volume, interior_level, resampled_mask
from oe_framework.maths.arrays import Array, centred_axis, distances
from oe_framework.report import render
from oe_framework.report.answer import Answer, state_words
from oe_framework.report.levels import contour_level, difference_level

_FINER = 1.3  # Than the working grid, so that surfaces look smooth.
_LARGEST_BOX = 88  # Two maps of this size take 3.6 MB of the page.
_RIM = 3  # Voxels. The script draws nothing in them.
_WITHIN_MASK = 0.9
_FILL = 0.92  # Of the view, to begin with.
_FRAMED = 0.998  # Of the molecule. Specks far out need not be in view.
_TILT = 0.35  # Radians above the equator, to begin with.
_COLOURS = {
    "homolog": render.GREY,
    "map": render.BLUE,
    "extra": render.GREEN,
    "missing": render.MAGENTA,
}


@attrs.frozen(kw_only=True)
class Viewer:
    """Levels are those to begin with, in units of the homolog's interior density.

    Attributes:
        states: each one's words, for the menu.
        data: the JSON that the script reads.
    """

    surface_level: float
    difference_level: float
    states: Sequence[str]
    data: str
    colours: Mapping[str, Sequence[int]] = _COLOURS

    @classmethod
    def of(
        cls, homolog: Volume, difference: Volume, answer: Answer, radius_angstrom: float
    ) -> "Viewer":
        level = interior_level(homolog) or 1.0
        return cls(
            surface_level=contour_level(homolog) / level,
            difference_level=difference_level(homolog, difference) / level,
            states=[f"{state_words(s, answer.sites)}, {s.share:.0%}" for s in answer.states],
            data=_data(homolog, difference, answer, radius_angstrom),
        )


def _data(homolog: Volume, difference: Volume, answer: Answer, radius: float) -> str:
    """Return JSON that holds only numbers and base64, so it cannot end its element."""
    half = min(int(_FINER * radius / homolog.voxel_size_angstrom) + _RIM + 1, _LARGEST_BOX // 2)
    voxel, level = radius / (half - _RIM), interior_level(homolog) or 1.0
    known, change = (each.resampled(2 * half, voxel).data / level for each in (homolog, difference))
    unit = float(max(np.abs(known).max(), np.abs(change).max(), 1)) / np.iinfo(np.int16).max
    centres = np.array([site.centre_angstrom for site in answer.sites]).reshape(-1, 3)
    is_solid = np.maximum(known, known + change) > contour_level(homolog) / level
    reach = np.quantile([1, *distances(*[centred_axis(2 * half)] * 3)[is_solid]], _FRAMED)
    data = {
        "size": 2 * half,
        "unit": unit,
        "homolog": _packed(known / unit),
        "difference": _packed(change / unit),
        "states": _bits(
            [each.resampled(2 * half, voxel).data / level - known for each in answer.state_maps],
            change,
        ),
        "owners": _owners([resampled_mask(m, 2 * half, voxel) for m in answer.masks], centres),
        "sites": (centres / (half * voxel)).tolist(),
        "axes": _first_axes(centres).tolist(),
        "zoom": _FILL * half / reach,
        "colours": _COLOURS,
    }
    return json.dumps(data)


def _first_axes(centres: Array) -> Array:
    """Look from the side with z up, a little to one side of the first site."""
    x, y, z = centres[0] if len(centres) else (1.0, 0.0, 0.0)
    azimuth, tilt = np.arctan2(y, x) + _TILT, np.copysign(_TILT, z)
    eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(tilt)]) * np.cos(tilt)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.array([right, np.cross(eye, right), eye])


def _packed(values: Array) -> str:
    return base64.b64encode(np.rint(values).astype("<i2").tobytes()).decode()


def _bits(states: Sequence[Array], difference: Array) -> str:
    """Return a byte for each voxel, with a bit for each state that has the difference there."""
    has = [np.abs(each) > np.abs(difference) / 2 for each in states]
    return base64.b64encode(np.packbits(has, 0, "little").tobytes()).decode() if has else ""


def _owners(masks: Sequence[Volume], centres: Array) -> str:
    """Return a byte for each voxel: the number of the nearest site whose mask it is in, or 0."""
    if not masks:
        return ""
    owners, nearest = np.zeros(masks[0].data.shape, np.uint8), np.full(masks[0].data.shape, np.inf)
    for number, (mask, centre) in enumerate(zip(masks, centres, strict=True), start=1):
        gaps = distances(
            *(axis - at for axis, at in zip(mask.axes_angstrom(), centre[::-1], strict=True))
        )
        own = (mask.data > _WITHIN_MASK) & (gaps < nearest)
        owners[own], nearest[own] = number, gaps[own]
    return base64.b64encode(owners.tobytes()).decode()
