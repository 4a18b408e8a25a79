"""The top of the report: the answer in plain words, and the table of sites."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import attrs

from oe_framework.analysis.sites import Site
from oe_framework.report.answer import (
    Answer,
    describe,
    mass_range,
    point_words,
    reading_of,
    residue_words,
    rounded,
)

_SITES_SAID = 3  # The table has them all.
_STRETCHES_LISTED = 10  # run.json has them all.


@attrs.frozen
class Opening:
    """What was compared, the answer, and what must be said of it."""

    compared: str
    findings: Sequence[str]
    caveats: Sequence[str]


def opening(record: Mapping[str, Any], answer: Answer) -> Opening:
    sites = answer.sites
    said = [
        f"{number}. {describe(site)}" if len(sites) > 1 else describe(site)
        for number, site in enumerate(sites[:_SITES_SAID], start=1)
    ]
    rest = [f"The table has {len(sites) - len(said)} more."] if len(sites) > len(said) else []
    caveats = [*answer.about_the_states(), *answer.caveats()]
    if not sites:  # Then the cause or the limit is the answer.
        said, caveats = [*filter(None, [record["trust"].get("cause")]), *caveats], []
    return Opening(_what_was_compared(record), said, [*rest, *caveats])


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


def site_row(site: Site) -> dict[str, str]:
    """Return a site's cells in the table, by their headings."""
    share = "unknown"
    if site.occupancy is not None and site.occupancy_interval is not None:
        low, high = (100 * end for end in site.occupancy_interval)
        share = f"{site.occupancy:.0%} ({low:.0f} to {high:.0f})"
    where = [f"{point_words(site.centre_in_homolog_angstrom)} Å in the homolog's file."]
    if site.residues:
        verb = "Touches" if site.kind == "extra" else "Covers"
        where.append(f"{verb} {residue_words(site.residues, _STRETCHES_LISTED)}.")
    return {
        "Kind": site.kind,
        "Mass": f"{rounded(site.mass_kda)} kDa{mass_range(site)}",
        "Copies": str(site.copies),
        "Occupancy": share,
        "Significance": f"{site.significance:.0f} σ",
        "Where": " ".join([*where, *reading_of(site)]),
    }
