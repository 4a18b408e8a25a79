"""The decision. It is the same whether the evidence is of single images or of second moments."""

from collections.abc import Callable, Sequence
from enum import StrEnum

import attrs

from oe_framework.analysis.presence import Presence
from oe_framework.analysis.regions import Region
from oe_framework.analysis.scan import Scan
from oe_framework.analysis.verdict import Verdict


class Rule(StrEnum):
    """The rules, in the order that they are tried. The values are those in run.json."""

    OTHER_SYMMETRY = "other-symmetry"
    HOMOLOG_ABSENT = "homolog-absent"
    HOMOLOG_UNSEEN = "homolog-unseen"
    REGION_STANDS_OUT = "region-stands-out"
    DIFFERS_ALL_OVER = "differs-all-over"
    SEARCH_BLIND = "search-blind"
    NOTHING_STANDS_OUT = "nothing-stands-out"


_VERDICTS = {
    Rule.HOMOLOG_ABSENT: Verdict.DOES_NOT_FIT,
    Rule.HOMOLOG_UNSEEN: Verdict.TOO_LITTLE_DATA,
    Rule.REGION_STANDS_OUT: Verdict.SUPPORTED,
    Rule.OTHER_SYMMETRY: Verdict.DOES_NOT_FIT,
    Rule.DIFFERS_ALL_OVER: Verdict.SUPPORTED,
    Rule.SEARCH_BLIND: Verdict.TOO_LITTLE_DATA,
    Rule.NOTHING_STANDS_OUT: Verdict.NO_DIFFERENCE,
}


@attrs.frozen(eq=False)
class Search:
    """The regions that stand out, and the scan of what they leave.

    Attributes:
        blindness: why finding none would mean nothing, if it would.
    """

    regions: Sequence[Region]
    rest: Scan
    blindness: str | None = None

    @property
    def fits_poorly(self) -> bool:
        """Whether more is left, besides the regions, than noise and a true model's error."""
        return self.rest.misfit > self.rest.comparison.fidelity.most_misfit

    @property
    def differs(self) -> bool:
        return bool(self.regions) or self.fits_poorly


@attrs.frozen(eq=False)
class Decision:
    """A rule, and its reason in words. `search` is None if the homolog was not found to be there.

    Attributes:
        is_confirmed: whether that was proved, and not only found likely.
    """

    rule: Rule
    reason: str
    is_confirmed: bool = False
    search: Search | None = None

    @property
    def verdict(self) -> Verdict:
        return _VERDICTS[self.rule]


def decide(
    presences: Sequence[Presence], look: Callable[[], Search], other_fold: int | None = None
) -> Decision:
    """`presences` come in order of their weight. The first that can tell is believed.

    `other_fold` is the particles' own symmetry about the axis, if it is not the one imposed.
    """
    if other_fold is not None:
        return Decision(
            Rule.OTHER_SYMMETRY,
            f"Seen along their axis, the particles have {other_fold}-fold symmetry. Give a homolog "
            f"that has it too, with --symmetry C{other_fold} or D{other_fold}.",
        )
    telling = next((each for each in presences if each.is_there is not None), None)
    if telling is None:
        return Decision(Rule.HOMOLOG_UNSEEN, " ".join(each.reason for each in presences))
    if not telling.is_there:
        return Decision(Rule.HOMOLOG_ABSENT, telling.reason)
    search = look()
    if search.regions:
        rule, reason = Rule.REGION_STANDS_OUT, telling.reason
    elif search.fits_poorly:
        rule, reason = Rule.DIFFERS_ALL_OVER, telling.reason
    elif search.blindness:
        rule, reason = Rule.SEARCH_BLIND, search.blindness
    else:
        rule, reason = Rule.NOTHING_STANDS_OUT, telling.reason
    return Decision(rule, reason, telling.is_proof, search)
