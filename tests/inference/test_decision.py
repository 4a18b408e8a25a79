import pytest

from oe_framework import Verdict
from oe_framework.inference.decision import Rule, Search, decide
from oe_framework.inference.evidence import Compactness, HomologFit, MomentsEvidence
from oe_framework.inference.presence import Presence, why_blind
from oe_framework.model.held_out import HeldOut

PROVED, LIKELY = Presence(True, "proved", is_proof=True), Presence(True, "likely")
ABSENT, UNKNOWN = Presence(False, "absent"), Presence(None, "unknown")
FOUND, EMPTY, BLIND = Search(["a region"], None), Search([], None), Search([], None, "blind")


@pytest.mark.parametrize(
    ("presences", "search", "verdict", "reason"),
    [
        ([PROVED, ABSENT], FOUND, Verdict.SUPPORTED, "proved"),
        ([PROVED], EMPTY, Verdict.NO_DIFFERENCE, "proved"),
        ([PROVED], BLIND, Verdict.TOO_LITTLE_DATA, "blind"),
        ([ABSENT, LIKELY], FOUND, Verdict.DOES_NOT_FIT, "absent"),
        ([UNKNOWN, ABSENT], EMPTY, Verdict.DOES_NOT_FIT, "absent"),
        ([UNKNOWN], FOUND, Verdict.TOO_LITTLE_DATA, "unknown"),
    ],
)
def test_the_first_evidence_that_can_tell_is_believed(presences, search, verdict, reason):
    decision = decide(presences, lambda: search)
    assert (decision.verdict, decision.reason) == (verdict, reason)


def test_a_likeness_is_searched_but_confirms_nothing():
    decision = decide([UNKNOWN, LIKELY], lambda: FOUND)
    assert decision.rule is Rule.REGION_STANDS_OUT and not decision.is_confirmed
    assert decide([PROVED], lambda: FOUND).is_confirmed


@pytest.mark.parametrize(
    ("signal", "unexplained", "words"),
    [(1e4, 1e3, None), (1e4, 2e3, "20% of the particles' signal"), (400, 0, "too faint")],
)
def test_moments_are_blind_where_noise_or_misfit_could_hide_a_subunit(signal, unexplained, words):
    evidence = MomentsEvidence(
        homolog_fit=HomologFit(freedom=100, signal=signal, unexplained=unexplained, noise=1),
        held_out=HeldOut(homolog_chi2=300, map_chi2=300, noise_chi2=200, z_score=0),
        compactness=Compactness(height=0, scatter=0),
        relative_difference=0,
    )
    reason = why_blind(evidence)
    assert reason is None if words is None else words in reason
