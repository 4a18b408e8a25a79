"""The answer to the user's question, and the plain words for it."""

import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from oe_framework.analysis.averages import Averages
from oe_framework.analysis.detection import DetectionLimit, Withheld
from oe_framework.analysis.sites import Site, State
from oe_framework.analysis.verdict import Trust, Verdict
from oe_framework.data.volume import Volume

_STRETCHES_SAID = 4  # run.json has them all.
_STATES_SAID = 4
_SHARES_SAID = 9  # With more copies, the likeliest numbers are given.
_FILLINGS = {
    "independently": "The copies fill independently.",
    "together": "The copies fill together.",
    "cooperatively": "The copies fill together more often than by chance.",
    "apart": "The copies fill together less often than by chance.",
}
_MOSTLY_LISTED = 0.6  # Of the difference's power. Below this, the list alone would mislead.
_FEW_OTHERS = 0.05  # Of the picks. Even a clean set has a few that match badly.
_WITHHELD = {
    "cramped": "with so small an asymmetric unit at this resolution, a run",
    "needs-poses": "with so little symmetry, a run without poses",
}
_BARRIERS = {
    "misfit": "the homolog's misfit, spread over the molecule, would hide a smaller piece",
    "resolution": "a smaller piece is too faint at this resolution",
    "sample": "poses are refined on a sample, which would not grow enough",
}


@attrs.frozen(kw_only=True, eq=False)
class Answer:
    """Where the particles differ from the homolog.

    Attributes:
        masks: for each site, a soft one around the copy at its centre, on the working grid.
        densities, state_maps: one copy of each of the first sites, and each state's whole map.
        listed_share: how much of the difference's power the sites hold, if one is supported.
        limit_withheld: why no limit was sought, if none would hold.
        is_confirmed: single images have shown that the homolog is this molecule.
        other_share: the share of the picks that hold something else, if they were given poses.
        differs_all_over: besides any sites, more is left than a true model would leave.
        is_masked: the user's mask confined the search.
        averages: pictures of the particles, if they were given poses.
    """

    verdict: Verdict | None = None
    sites: tuple[Site, ...] = ()
    masks: tuple[Volume, ...] = ()
    densities: tuple[Volume, ...] = ()
    states: tuple[State, ...] = ()
    state_maps: tuple[Volume, ...] = ()
    listed_share: float | None = None
    limit: DetectionLimit | None = None
    limit_withheld: Withheld | None = None
    is_confirmed: bool = True
    other_share: float | None = None
    differs_all_over: bool = False
    is_masked: bool = False
    averages: Averages | None = None

    def record(self) -> dict[str, Any]:
        """Return our keys of run.json."""
        return {
            "answer": self.sentences(),
            "sites": [
                attrs.asdict(site) | _occupancy(site) | {"mask": mask_file(number)}
                for number, site in enumerate(self.sites, start=1)
            ],
            "states": [
                attrs.asdict(state) | {"copies": state.copies, "map": state_file(number)}
                for number, state in enumerate(self.states, start=1)
            ],
            "detection_limit_kda": self.limit and self.limit.mass_kda,
            "detection_limit_occupancies": [
                {"mass_kda": mass, "occupancy": share}
                for mass, share in (self.limit.occupancies if self.limit else ())
            ],
            "particles_to_halve_limit": self.limit and self.limit.particles_to_halve,
        }

    def sentences(self) -> list[str]:
        """Return one for each site, and then what must be said of them all."""
        return [*map(describe, self.sites), *self.about_the_states(), *self.caveats()]

    def about_the_states(self) -> list[str]:
        """One site's stoichiometry says as much as its states would."""
        if sum(site.varies for site in self.sites) < 2 or not self.states:
            return []
        said = (f"{state_words(each, self.sites)} ({each.share:.0%})" for each in self.states)
        return [f"The commonest states are: {'; '.join(list(said)[:_STATES_SAID])}."]

    def caveats(self) -> list[str]:
        caveats = []
        if self.differs_all_over:
            caveats.append(
                f"The molecule {'also ' * bool(self.sites)}differs from the homolog all over, by "
                "more than a true model does. It may be a related protein, or another conformer."
            )
        if self.listed_share is not None and self.listed_share < _MOSTLY_LISTED:
            caveats.append(
                f"What is listed is {self.listed_share:.0%} of the difference. The rest is spread "
                "out, or in lesser pieces."
            )
        if self.other_share is None and any(site.occupancy is None for site in self.sites):
            caveats.append(
                "How many of the particles differ is unknown without poses. Masses are means over "
                "all of them, so a piece that only some have is heavier."
            )
        elif any(site.occupancy is None and not site.is_belt for site in self.sites):
            caveats.append(
                "Where no share is given, occupancy and mass could not be separated in single "
                "images. The mass is then a mean over all copies: a piece on only some is heavier."
            )
        return caveats + self._about_the_limit() + self._about_the_picks()

    def _about_the_picks(self) -> list[str]:
        if self.verdict is None or not self.verdict.is_believed:
            return []
        if not self.is_confirmed:
            return [
                "The molecule's identity is unconfirmed: only poses can show it. Another molecule "
                "of like shape, or a contaminant, can give such moments too."
            ]
        if (other := self.other_share or 0) < _FEW_OTHERS:
            return []
        return [f"Of the picks, {1 - other:.0%} are this molecule; {other:.0%} are something else."]

    def _about_the_limit(self) -> list[str]:
        limit, is_null = self.limit, self.verdict is Verdict.NO_DIFFERENCE
        if self.limit_withheld is not None:
            return [
                f"There is no detection limit: {_WITHHELD[self.limit_withheld]} can miss "
                f"{'even a' if is_null else 'another'} large piece."
            ]
        if limit is None:
            return ["No detection limit can be given: a large piece could be missed."] * is_null
        mass, inside = rounded(limit.mass_kda), " inside the mask" * self.is_masked
        binders = ", and ".join(
            f"a {rounded(kda)} kDa binder at {rounded(100 * share)}% occupancy or more"
            for kda, share in limit.occupancies
        )
        partial = [
            f"The run would {'have' if is_null else 'also have'} detected {binders}."
        ] * bool(binders)
        if not is_null:
            outside = ", or outside the mask," * self.is_masked
            # It holds for the worst place, so a lighter site may have shown in a better one.
            is_above = any(site.mass_kda < limit.mass_kda for site in self.sites)
            start = "Where the map is least sure, other" if is_above else "Other"
            return [
                f"{start} differences under about {mass} kDa{outside} could have been missed.",
                *partial,
            ]
        sentences = [
            f"Anything compact over about {mass} kDa at the surface{inside} would have shown, if "
            "all the particles and all symmetry copies had it.",
            *partial,
        ]
        if limit.particles_to_halve is not None:
            sentences.append(
                f"About {rounded(limit.particles_to_halve)} particles would halve that."
            )
        if limit.barrier is not None:
            sentences.append(f"More particles would not halve that: {_BARRIERS[limit.barrier]}.")
        return sentences


def evidence(trust: Trust) -> list[str]:
    """Return the figures behind the verdict, in words."""
    said_elsewhere = trust.verdict.headline, trust.cause, trust.verdict.advice
    return [sentence for sentence in trust.sentences() if sentence not in said_elsewhere]


def advice(verdict: Verdict, sites: Sequence[Site]) -> str:
    if not sites:
        return verdict.advice
    masks = mask_file(1) + (" and the others are masks" if len(sites) > 1 else " is a mask")
    expand = ", after symmetry expansion" if any(site.copies > 1 for site in sites) else ""
    return f"Confirm it by refinement. {masks} for focused classification{expand}."


def state_file(number: int) -> str:
    return f"state_{number}.mrc"


def density_file(number: int) -> str:
    return f"site_{number}.mrc"


def state_words(state: State, sites: Sequence[Site]) -> str:
    """Say it as in "2 of site 1 and site 3". What every particle has goes unsaid."""
    counted = enumerate(zip(sites, state.copies, strict=True), start=1)
    words = [
        f"{copies} of " * (site.copies > 1) + f"site {number}"
        for number, (site, copies) in counted
        if site.varies and copies
    ]
    return " and ".join(words) or "none"


def mask_file(number: int) -> str:
    return f"site_{number}_mask.mrc"


def describe(site: Site) -> str:
    """Say it as in "Extra density, about 12 kDa each, 4 copies, touching chain A 620"."""
    parts = [
        f"{site.kind.capitalize()} density",
        f"about {rounded(site.mass_kda)} kDa" + " each" * (site.copies > 1) + mass_range(site),
    ]
    if site.occupancy is not None and site.occupancy_interval is not None:
        low, high = (100 * end for end in site.occupancy_interval)
        whose = f"its {site.copies} copies" if site.copies > 1 else "the particles"
        parts.append(f"on {site.occupancy:.0%} of {whose} ({low:.0f} to {high:.0f})")
    elif site.copies > 1:
        parts.append(f"{site.copies} copies")
    if site.residues:
        verb = "touching" if site.kind == "extra" else "covering"
        parts.append(f"{verb} {residue_words(site.residues, _STRETCHES_SAID)}")
    else:
        parts.append(f"at {point_words(site.centre_in_homolog_angstrom)} Å in the homolog's file")
    return " ".join([", ".join(parts) + ".", *_shares(site), *reading_of(site)])


def mass_range(site: Site) -> str:
    """Return " (10 to 14)", or nothing for a run of a release that gave no interval."""
    ends = site.mass_interval_kda
    return "" if ends is None else f" ({' to '.join(map(rounded, ends))})"


def _shares(site: Site) -> list[str]:
    if not (site.varies and site.copies > 1 and site.stoichiometry):
        return []
    shown = sorted(np.argsort(site.stoichiometry)[-_SHARES_SAID:])
    shares = ", ".join(f"{site.stoichiometry[copies]:.0%}" for copies in shown)
    return [f"Particles with {', '.join(map(str, shown))}: {shares}."]


def reading_of(site: Site) -> list[str]:
    """Return what the site's filling, its ties and its shape suggest, if anything."""
    said = [_FILLINGS[site.filling]] if site.filling else []
    said += [f"It {tie.replace('-', ' ')} site {other}." for tie, other in site.ties]
    if site.is_belt:
        said.append("It is a wide belt: probably detergent or lipid.")
    elif site.moved_with is not None:
        far = f" by about {site.moved_angstrom:.0f} Å" if site.moved_angstrom else ""
        said.append(
            f"With site {site.moved_with} beside it, it is probably one part that has moved{far}."
        )
    elif site.fused > 1:
        said.append(f"It lies on a symmetry axis, so it may be {site.fused} pieces that touch.")
    return said


def residue_words(stretches: Sequence[tuple[str, int, int]], most: int) -> str:
    """Name the first few, and count the rest."""
    chains, more = [], len(stretches) - most
    for chain, group in itertools.groupby(sorted(stretches[:most]), key=lambda each: each[0]):
        *others, final = (str(a) if a == b else f"{a}–{b}" for _, a, b in group)
        numbers = f"{', '.join(others)} and {final}" if others else final
        chains.append(f"chain {chain} {numbers}" if chain else f"residues {numbers}")
    return "; ".join(chains) + (f" (and {more} more)" if more > 0 else "")


def point_words(point: Sequence[float]) -> str:
    return f"({', '.join(str(round(value)) for value in point)})"


def rounded(value: float) -> str:
    """Keep two figures, which is more than a mass or a count is known to."""
    return f"{float(f'{value:.2g}'):,.10g}"


def _occupancy(site: Site) -> dict[str, Any]:
    """In run.json it is always a number. An unknown one is the 1 that the mass then assumes."""
    is_known = site.occupancy is not None
    return {"occupancy": site.occupancy if is_known else 1.0, "occupancy_is_measured": is_known}
