"""The 3D view: its controls, its maps, and the script in `assets` that draws them."""

import base64
import json
from collections.abc import Sequence

import numpy as np

from oe_framework.data.volume import Volume, interior_level, resampled_mask
from oe_framework.maths.arrays import Array, centred_axis, distances
from oe_framework.report import render
from oe_framework.report.answer import Answer, state_words
from oe_framework.report.levels import contour_level, difference_level
from oe_framework.report.markup import asset

_FINER = 1.3  # Than the working grid, so that surfaces look smooth.
_LARGEST_BOX = 88  # Two maps of this size take 3.6 MB of the page.
_RIM = 3  # Voxels. The script draws nothing in them.
_LEVELS = 0.05, 1.5  # The sliders' ends, in units of the homolog's interior density.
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


def viewer_script() -> str:
    return '"use strict";\n' + "".join(map(asset, ("surface.js", "scene.js", "viewer.js")))


def viewer_html(
    homolog: Volume,
    difference: Volume,
    answer: Answer,
    states: Sequence[Volume],
    radius_angstrom: float,
    *,
    shows_difference: bool,
) -> str:
    """It stays hidden until the script has drawn it. `states` are the maps of the answer's."""
    level, sites = interior_level(homolog) or 1.0, answer.sites
    pins = "".join(
        f'<button class="pin number {site.kind}" data-site="{number}" '
        f'aria-label="Go to site {number}">{number}</button>'
        for number, site in enumerate(sites, start=1)
    )
    both_signs = f"Difference<br>{_swatch('extra')} extra {_swatch('missing')} missing"
    data = _data(homolog, difference, answer, states, radius_angstrom)
    return f"""<div id="viewer"><div id="stage">
<canvas id="view" tabindex="0" role="img" aria-label="The maps in 3D"></canvas>{pins}</div>
<form id="controls" autocomplete="off">
{_switch("homolog", f"{_swatch('homolog')} Homolog", is_on=True)}
{_switch("map", f"{_swatch('map')} Map", is_on=False)}
{_switch("difference", both_signs, is_on=shows_difference)}{_chooser(answer)}
<p>{_slider("surface-level", "Surface level", contour_level(homolog) / level)}
{_slider("difference-level", "Difference level", difference_level(homolog, difference) / level)}</p>
<p><button type="button" id="zoom-in" aria-label="Zoom in">+</button>
<button type="button" id="zoom-out" aria-label="Zoom out">−</button>
<button type="button" id="home">Reset</button></p>
<p class="note">Drag to turn, and then scroll to zoom.
{"Click a site to see it alone." * bool(sites)}
At level 1, density is that of the homolog's interior.</p></form></div>
<script type="application/json" id="maps">{data}</script>"""


def _data(
    homolog: Volume,
    difference: Volume,
    answer: Answer,
    states: Sequence[Volume],
    radius: float,
) -> str:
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
            [each.resampled(2 * half, voxel).data / level - known for each in states], change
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


def _chooser(answer: Answer) -> str:
    options = "".join(
        f'<option value="{index}">{index + 1}: '
        f"{state_words(state, answer.sites)}, {state.share:.0%}</option>"
        for index, state in enumerate(answer.states)
    )
    whole = '<option value="">Every site, in full</option>'
    return f'<label>State <select id="state">{whole}{options}</select></label>' if options else ""


def _swatch(layer: str) -> str:
    return f'<span class="swatch" style="background: rgb{_COLOURS[layer]}"></span>'


def _switch(name: str, label: str, *, is_on: bool) -> str:
    return f'<label><input type="checkbox" id="show-{name}"{" checked" * is_on}> {label}</label>'


def _slider(name: str, label: str, value: float) -> str:
    return (
        f'<label for="{name}">{label} <output for="{name}"></output><input type="range" '
        f'id="{name}" min="{_LEVELS[0]}" max="{_LEVELS[1]}" step="0.01" value="{value:.2f}">'
        "</label>"
    )
