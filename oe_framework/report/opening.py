"""The top of the report: the answer in plain words, the warnings, and the table of sites."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import PurePath
from typing import Any

from oe_framework.analysis.sites import Site
from oe_framework.report.answer import (
    Answer,
    describe,
    point_words,
    reading_of,
    residue_words,
    rounded,
)
from oe_framework.report.markup import note, paragraphs

_SITES_SAID = 3  # The table has them all.
_HEADS = "Kind", "Mass", "Copies", "Occupancy", "Significance", "Where"
_COLUMNS = (
    "A mass is that of one copy. The occupancy is the share of the copies that differ, and the "
    "truth lies within its brackets 19 times in 20. σ is the site's height over the noise and the "
    "model's own error at that place: chance reaches about 4."
)
_BAR_REM, _BARS_LABELLED = 5.0, 13
_STRETCHES_LISTED = 10  # run.json has them all.


def opening(record: Mapping[str, Any], answer: Answer) -> str:
    sites = answer.sites
    said = [
        f"{number}. {describe(site)}" if len(sites) > 1 else describe(site)
        for number, site in enumerate(sites[:_SITES_SAID], start=1)
    ]
    rest = [f"The table has {len(sites) - len(said)} more."] if len(sites) > len(said) else []
    caveats = [*answer.about_the_states(), *answer.caveats()]
    if not sites:  # Then the cause or the limit is the answer.
        said, caveats = [*filter(None, [record["trust"].get("cause")]), *caveats], []
    warnings = "".join(f"<li><b>Warning:</b> {escape(text)}.</li>" for text in record["warnings"])
    return f"""{note(_what_was_compared(record))}
<section id="verdict" class="{escape(record["verdict"])}"><h1>{escape(record["summary"][0])}</h1>
{paragraphs(said, "finding")}{paragraphs([*rest, *caveats], "note")}</section>
{f'<ul id="warnings">{warnings}</ul>' if warnings else ""}"""


def _what_was_compared(record: Mapping[str, Any]) -> str:
    inputs, found = record["inputs"], record["found"]
    source = f" of {PurePath(inputs['particles']).name}" if inputs["particles"] else ""
    homolog = PurePath(inputs["homolog"]).name if inputs["homolog"] else "a homolog"
    omitted = inputs.get("homolog_options", {}).get("omit")
    return (
        f"{found['particles']:,} particles{source} against {homolog}"
        f"{' without ' + ', '.join(omitted) if omitted else ''}, "
        f"in {record['configuration']['symmetry']}, to {found['resolution_angstrom']:.3g} Å"
    )


def site_table(sites: Sequence[Site]) -> str:
    rows = "".join(
        f'<tr data-site="{number}"><td><button class="number {site.kind}">{number}</button></td>'
        + "".join(
            f'<td data-head="{head}">{escape(cell)}</td>'
            for head, cell in zip(_HEADS, _cells(site), strict=True)
        )
        + "</tr>"
        for number, site in enumerate(sites, start=1)
    )
    head = "".join(f"<th>{text}</th>" for text in ("Site", *_HEADS))
    body = f"<thead><tr>{head}</tr></thead><tbody>{rows}</tbody>"
    table = f'<table id="sites" class="rows">{body}</table>'
    return table + note(_COLUMNS) if sites else ""


def histograms(sites: Sequence[Site]) -> str:
    figures = [
        f'<figure><div class="bars">{_bars(site)}</div>'
        f"<figcaption>Site {number}: particles with 0 to {site.copies} copies</figcaption></figure>"
        for number, site in enumerate(sites, start=1)
        if site.varies and site.copies > 1
    ]
    return f'<div class="histograms">{"".join(figures)}</div>' if figures else ""


def _bars(site: Site) -> str:
    shares, bars = site.stoichiometry or (), []
    every = site.copies // _BARS_LABELLED + 1
    for copies, (low, high) in enumerate(site.stoichiometry_intervals or ()):
        share, height = f"{shares[copies]:.0%}", _BAR_REM * shares[copies] / max(shares)
        bars.append(
            f'<div title="{copies}: {share} ({low:.0%} to {high:.0%})">{share * (every == 1)}'
            f'<span class="{site.kind}" style="height: {height:.2f}rem"></span>'
            f"{'&nbsp;' if copies % every else copies}</div>"
        )
    return "".join(bars)


def _cells(site: Site) -> list[str]:
    share = "unknown"
    if site.occupancy is not None and site.occupancy_interval is not None:
        low, high = (100 * end for end in site.occupancy_interval)
        share = f"{site.occupancy:.0%} ({low:.0f} to {high:.0f})"
    where = [f"{point_words(site.centre_in_homolog_angstrom)} Å in the homolog's file."]
    if site.residues:
        verb = "Touches" if site.kind == "extra" else "Covers"
        where.append(f"{verb} {residue_words(site.residues, _STRETCHES_LISTED)}.")
    return [
        site.kind,
        f"{rounded(site.mass_kda)} kDa",
        str(site.copies),
        share,
        f"{site.significance:.0f} σ",
        " ".join([*where, *reading_of(site)]),
    ]
