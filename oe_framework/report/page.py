"""report.html: one page that needs no other file and no network."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import attrs

from oe_framework.autocorrelation.diagnostics import Diagnostics
from oe_framework.data.volume import Volume
from oe_framework.inference.verdict import Trust, Verdict
from oe_framework.maths.band import Band
from oe_framework.report import stills
from oe_framework.report.charts import diagnostics_svg
from oe_framework.report.markup import asset, facts, image, note, paragraphs
from oe_framework.report.opening import opening
from oe_framework.report.viewer import viewer_html, viewer_script
from oe_framework.runtime.parallel import side_by_side
from oe_framework.sites.answer import Answer, advice, evidence
from oe_framework.validation.fsc import ShellCorrelation

_DETAILS = {"inputs": "Inputs", "found": "Worked out from the data", "configuration": "Settings"}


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
    surfaces, slices, viewer, particles, plots = side_by_side(
        lambda: stills.surfaces(*maps, radius),
        lambda: stills.slices(*maps, radius),
        lambda: viewer_html(*maps, answer, findings.states, radius, shows_difference=is_supported),
        lambda: stills.particles(answer.averages, radius, tried=has_tried_poses),
        lambda: diagnostics_svg(findings.diagnostics, findings.half_set_fsc, findings.band.limit),
    )
    body = f"""{opening(record, answer)}
{viewer}
<div id="stills"><h2>Surfaces</h2>{surfaces}</div>
{note(_about_the_maps(verdict))}
<h2>The particles themselves</h2>{particles}
<h2>What to do next</h2>{paragraphs([advice(verdict, answer.sites)])}{_next_steps(record)}
<h2>The evidence</h2>{paragraphs(evidence(findings.trust))}
<h3>Slices</h3>{slices}
<h3>Diagnostics</h3>
{image(plots, "svg+xml", "The fit, the half-set curve, the noise spectrum and the view density")}
{"".join(f"<h2>{title}</h2>{facts(record[key])}" for key, title in _DETAILS.items())}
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


def _next_steps(record: Mapping[str, Any]) -> str:
    """These are the lines that the command printed."""
    lines = record.get("next_steps")
    return f"<pre>{escape(chr(10).join(lines))}</pre>" if lines else ""
