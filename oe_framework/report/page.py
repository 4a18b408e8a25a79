"""report.html: one page that needs no other file and no network."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from html import escape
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
from oe_framework.report.markup import asset, facts, image, note, paragraphs
from oe_framework.report.opening import histograms, opening, site_table
from oe_framework.report.viewer import viewer_html, viewer_script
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
    states: Sequence[Volume] = ()
    diagnostics: Diagnostics
    half_set_fsc: ShellCorrelation
    band: Band


def report_html(findings: Findings) -> str:
    """Return the page."""
    record, answer = findings.record, findings.answer
    maps, verdict = (findings.homolog, findings.difference), findings.trust.verdict
    radius = min(record["found"]["radius_angstrom"], findings.band.box_radius_angstrom)
    is_supported, has_tried_poses = verdict is Verdict.SUPPORTED, findings.trust.poses is not None
    views = None if answer.averages is None else answer.averages.view_density
    curve = findings.half_set_fsc if is_supported else None
    surfaces, slices, viewer, particles, plots = side_by_side(
        lambda: stills.surfaces(*maps, answer.sites, radius),
        lambda: stills.slices(*maps, answer.sites, radius),
        lambda: viewer_html(*maps, answer, findings.states, radius, shows_difference=is_supported),
        lambda: stills.particles(answer.averages, radius, tried=has_tried_poses),
        lambda: charts(findings.diagnostics, curve, views),
    )
    figures = "".join(
        f"<figure>{image(svg, 'svg+xml', 'A chart')}"
        f"<figcaption>{escape(words)}</figcaption></figure>"
        for svg, words in plots
    )
    details = (
        f"<details><summary>{title}</summary>{facts(_unsaid(record[key]))}</details>"
        for key, title in _DETAILS.items()
    )
    body = f"""{opening(record, answer)}
<div id="explore">{viewer}{site_table(answer.sites)}</div>{histograms(answer.sites)}
<div id="stills"><h2>Surfaces</h2>{surfaces}</div>
{note(_about_the_maps(verdict))}
<h2>The particles themselves</h2>{particles}
<h2>What to do next</h2>{paragraphs([advice(verdict, answer.sites)])}{_next_steps(record)}
<h2>The evidence</h2>{paragraphs(evidence(findings.trust))}
<h3>Slices</h3>{slices}
<h3>Diagnostics</h3><div class="charts">{figures}</div>
<h2>Details</h2>{"".join(details)}
{note(f"oe_framework {record['version']}. run.json holds every figure.")}"""
    return document(record["summary"][0], body)


def document(title: str, body: str) -> str:
    """Return a whole page, with our style and the script of the 3D view."""
    script = viewer_script()
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_policy(script)}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>oe: {escape(title)}</title><style>{asset("style.css")}</style></head><body>
{body}
<script>{script}</script>
</body></html>
""".encode(errors="replace").decode()


def _policy(script: str) -> str:
    """Have the browser itself refuse the network, and any script but ours."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    allowed = f"img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return f"default-src 'none'; {allowed}"


def _about_the_maps(verdict: Verdict) -> str:
    if verdict is Verdict.SUPPORTED:
        return "The map takes its orientation and its hand from the homolog."
    return "No difference is supported, so any that is drawn here or in the slices is no finding."


def _unsaid(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key not in _SAID}


def _next_steps(record: Mapping[str, Any]) -> str:
    """These are the lines that the command printed. Each command gets a block of its own."""
    parts, lines = [], record.get("next_steps", ())
    for line in lines:
        if _COMMAND.match(line):
            button = '<button class="copy">Copy</button>'
            parts.append(f'<div class="command"><pre>{escape(line.strip())}</pre>{button}</div>')
        else:
            parts.append(paragraphs([re.sub(r"^(To \w+)  +", r"\1, ", line).strip()]))
    if any(map(_COMMAND.match, lines)) and "next_steps_folder" in record:
        parts.append(note(f"The commands' paths start from {record['next_steps_folder']}"))
    return "".join(parts)
