"""A ChimeraX script that opens the maps at sensible thresholds."""

import zlib
from collections.abc import Sequence

from oe_framework.analysis.sites import Site
from oe_framework.analysis.verdict import Verdict
from oe_framework.data.volume import Volume
from oe_framework.report.answer import describe, mask_file
from oe_framework.report.levels import contour_level, difference_level

_FIRST_MODEL = 1000  # Far past the numbers that ChimeraX has given to the user's own models.


def _both_signs(level: float) -> str:
    return f"level {level:.4g} color #1b9e5a level {-level:.4g} color #c8329b step 1 capFaces false"


def _site_lines(site: Site, number: int, run: str) -> str:
    """Open a site's mask as a hidden mesh, and keep a view of it that `view NAME` goes back to.

    `view` needs a number, since a name picks the map without its surface, which has the bounds.
    """
    name, model = f"site{number}_{run}", _FIRST_MODEL + int(run, 16) + number
    return f"""\
# Site {number}: {" ".join(describe(site).split())}
# To go there: view {name}
open {mask_file(number)} id {model} name {name}_mask
volume #{model} style mesh level 0.5 color #d99a00 step 1
view #{model} clip false pad 0.4
view name {name}
volume #{model} hide
"""


def chimerax_script(
    homolog: Volume, difference: Volume, verdict: Verdict, sites: Sequence[Site] = ()
) -> str:
    """The paths are relative, and ChimeraX follows them from the script's own folder.

    The maps are picked by names of their own, since other models, or another run's, may be open.
    """
    level, change = contour_level(homolog), difference_level(homolog, difference)
    surface = f"style surface level {level:.4g}"
    run = f"{zlib.crc32(homolog.data.tobytes() + difference.data.tobytes()):08x}"[:4]
    about_sites = "".join(_site_lines(site, n, run) for n, site in enumerate(sites, start=1))
    return f"""\
# {verdict.headline}
# Grey is the homolog. The particles have more density where it is green, and less where magenta.
# To overlay your own model or map, open overlay_map.mrc and overlay_difference.mrc with it.
open homolog.mrc name homolog_{run}
open map.mrc name map_{run}
open difference.mrc name difference_{run}
open confidence.mrc name confidence_{run}
volume ##name="homolog_{run}" {surface} color #b4b4b4 transparency 0.5 step 1
volume ##name="map_{run}" {surface} color #6fa3d6 step 1
volume ##name="difference_{run}" style surface {_both_signs(change)}
volume ##name="confidence_{run}" style surface {_both_signs(4)}
volume ##name="map_{run}" hide
volume ##name="confidence_{run}" hide
set bgColor white
lighting soft
{about_sites}view
"""
