"""report.html: one page that needs no other file and no network."""

import re
from collections.abc import Mapping
from typing import Any

import attrs

from oe_framework.analysis.verdict import Trust, Verdict
from oe_framework.autocorrelation.diagnostics import Diagnostics
from oe_framework.data.fsc import ShellCorrelation
from oe_framework.data.volume import Volume
from oe_framework.maths.band import Band
from oe_framework.report import stills
from oe_framework.report.answer import Answer, advice, evidence
from oe_framework.report.charts import charts
from oe_framework.report.markup import data_address, page
from oe_framework.report.opening import opening, site_row
from oe_framework.report.viewer import Viewer
from oe_framework.runtime.parallel import side_by_side

_DETAILS = {"inputs": "Inputs", "found": "Worked out from the data", "configuration": "Settings"}
_SAID = "other_share", "picks_dropped", "outliers", "images_used", "resolution_angstrom"  # Above.
_COMMAND = re.compile(r"  (oe|mpirun|relion_\w+) ")


@attrs.frozen(kw_only=True, eq=False)
class Findings:
    """What the page shows. `record` is run.json's contents, and the maps are on any one grid."""

    record: Mapping[str, Any]
    trust: Trust
    answer: Answer
    homolog: Volume
    difference: Volume
    diagnostics: Diagnostics
    half_set_fsc: ShellCorrelation
    band: Band


def report_html(findings: Findings) -> str:
    """Return the page."""
    record, answer = findings.record, findings.answer
    maps, verdict = (findings.homolog, findings.difference), findings.trust.verdict
    radius = min(record["found"]["radius_angstrom"], findings.band.box_radius_angstrom)
    is_supported = verdict is Verdict.SUPPORTED
    views = None if answer.averages is None else answer.averages.view_density
    curve = findings.half_set_fsc if is_supported else None
    averages = answer.averages
    surfaces, slices, viewer, common_views, picks, plots = side_by_side(
        lambda: stills.surfaces(*maps, answer.sites, radius),
        lambda: stills.slices(*maps, answer.sites, radius),
        lambda: Viewer.of(*maps, answer, radius),
        lambda: averages and stills.common_views(averages, radius),
        lambda: averages and stills.picks(averages),
        lambda: charts(findings.diagnostics, curve, views),
    )
    return page(
        "run.html",
        record=record,
        is_supported=is_supported,
        opening=opening(record, answer),
        sites=answer.sites,
        site_rows=[site_row(site) for site in answer.sites],
        viewer=viewer,
        surfaces=surfaces,
        views=common_views,
        picks=picks,
        advice=advice(verdict, answer.sites),
        steps=[_step(line) for line in record.get("next_steps", ())],
        evidence=evidence(findings.trust),
        slices=slices,
        colour_bar=stills.colour_bar(),
        charts=[(data_address(svg, "svg+xml"), words) for svg, words in plots],
        details={title: _facts(record[key]) for key, title in _DETAILS.items()},
    )


def _step(line: str) -> tuple[str, bool]:
    """Return a line that the command printed, and whether it is itself a command."""
    if _COMMAND.match(line):
        return line.strip(), True
    return re.sub(r"^(To \w+)  +", r"\1, ", line).strip(), False


def _facts(values: Mapping[str, Any]) -> dict[str, str]:
    return {
        key.replace("_angstrom", " (Å)").replace("_", " "): _words(value) or "–"
        for key, value in values.items()
        if key not in _SAID
    }


def _words(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    if isinstance(value, dict):
        return "; ".join(f"{key} {_words(item)}" for key, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
