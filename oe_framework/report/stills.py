"""The report's still pictures: of the maps, and of the particles."""

from collections.abc import Sequence

import numpy as np

from oe_framework.analysis.averages import Averages
from oe_framework.analysis.sites import Site
from oe_framework.data.volume import Volume, added
from oe_framework.maths.arrays import Array
from oe_framework.report import render
from oe_framework.report.levels import contour_level, difference_level
from oe_framework.report.markup import Pictures, png
from oe_framework.runtime.parallel import threaded_map

_TITLES = "Homolog", "Map", "Difference"
_AROUND = 1.15  # Images are this much wider than the molecule, to show some of its surroundings.
_VIEW_PIXELS, _PICK_PIXELS = 168, 84


def surfaces(
    homolog: Volume, difference: Volume, sites: Sequence[Site], radius_angstrom: float
) -> Pictures:
    centres = [np.array(site.centre_angstrom) for site in sites]
    level, change = contour_level(homolog), difference_level(homolog, difference)

    def row(view: str) -> list[Array]:
        known, changed = (render.field(v, view, radius_angstrom) for v in (homolog, difference))
        grey = render.surface(known, level), render.GREY
        missing, extra = (render.surface(changed, sign * change) for sign in (-1, 1))
        both = render.painted(grey, (missing, render.MAGENTA), (extra, render.GREEN))
        return [
            render.annotated(render.painted(grey), view, radius_angstrom),
            render.painted((render.surface(known + changed, level), render.BLUE)),
            render.annotated(both, view, radius_angstrom, centres),
        ]

    rows = dict(zip(("along x", "along z"), threaded_map(row, "xz"), strict=True))
    return Pictures.of(_TITLES, rows)


def slices(
    homolog: Volume, difference: Volume, sites: Sequence[Site], radius_angstrom: float
) -> Pictures:
    whole = added(homolog, difference)
    x, _, z = sites[0].centre_angstrom if sites else (0, 0, 0)
    peak = float(max(homolog.data.max(), whole.data.max()))

    def section(volume: Volume, view: str, depth: float) -> Array:
        pixels = render.section(volume, view, depth, radius_angstrom, peak)
        return render.annotated(pixels, view, radius_angstrom)

    rows = {
        f"{view} = {depth:.0f} Å": [
            section(each, view, depth) for each in (homolog, whole, difference)
        ]
        for view, depth in (("x", x), ("z", z))
    }
    return Pictures.of(_TITLES, rows)


def colour_bar() -> str:
    return png(render.signed_colours(np.tile(np.linspace(-1, 1, 96), (12, 1))))


def common_views(averages: Averages, radius_angstrom: float) -> Pictures | None:
    views, step = averages.views, averages.pixel_size_angstrom
    if not views:
        return None
    rows = {
        "Homolog": [view.homolog for view in views],
        "Particles": [view.particles for view in views],
        "Map": [view.map for view in views],
    }
    drawn = {
        label: render.greys(np.array(images), step, _AROUND * radius_angstrom, _VIEW_PIXELS)
        for label, images in rows.items()
    }
    return Pictures.of([f"{view.count} picks" for view in views], drawn)


def picks(averages: Averages) -> Pictures:
    images, step = np.concatenate([averages.kept, averages.dropped]), averages.pixel_size_angstrom
    if len(averages.kept):  # Ice is far stronger than a particle, and would leave the rest black.
        images = np.clip(images, averages.kept.min(), averages.kept.max())
    drawn = render.greys(images, step, np.inf, _PICK_PIXELS)
    rows = {"Kept": drawn[: len(averages.kept)], "Dropped": drawn[len(averages.kept) :]}
    return Pictures.of([""] * max(map(len, rows.values())), {k: v for k, v in rows.items() if v})
