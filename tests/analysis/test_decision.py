from types import SimpleNamespace

import pytest

from oe_framework import Verdict
from oe_framework.analysis.decision import Rule, Search, decide
from oe_framework.analysis.difference_map import POSED
from oe_framework.analysis.evidence import Compactness, HomologFit, MomentsEvidence
from oe_framework.analysis.presence import Presence, in_moments, why_blind
from oe_framework.model.held_out import HeldOut

PROVED, LIKELY = Presence(True, "proved", is_proof=True), Presence(True, "likely")
ABSENT, UNKNOWN = Presence(False, "absent"), Presence(None, "unknown")
GOOD, POOR = (
    SimpleNamespace(misfit=misfit, comparison=SimpleNamespace(fidelity=POSED))
    for misfit in (0.1, 0.3)
)
FOUND, EMPTY, BLIND = Search(["a region"], GOOD), Search([], GOOD), Search([], GOOD, "blind")


@pytest.mark.parametrize(
    ("presences", "search", "verdict", "reason"),
    [
        ([PROVED, ABSENT], FOUND, Verdict.SUPPORTED, "proved"),
        ([PROVED], EMPTY, Verdict.NO_DIFFERENCE, "proved"),
        ([PROVED], Search([], POOR), Verdict.SUPPORTED, "proved"),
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


@pytest.mark.parametrize(("left", "is_there"), [(0.1, True), (0.2, None), (0.5, False)])
def test_a_misfit_as_large_as_a_subunit_is_no_likeness(left, is_there):
    evidence = MomentsEvidence(
        homolog_fit=HomologFit(freedom=100, signal=1e4, unexplained=1e4 * left, noise=1),
        held_out=HeldOut(homolog_chi2=300, map_chi2=300, noise_chi2=200, z_score=0),
        compactness=Compactness(height=0, scatter=0),
        relative_difference=0,
    )
    assert in_moments(evidence, snr=100).is_there is is_there


def test_moments_are_blind_where_noise_could_hide_a_subunit():
    strong, faint = (HomologFit(freedom=100, signal=s, unexplained=0, noise=1) for s in (1e4, 400))
    assert why_blind(strong) is None and "too faint" in why_blind(faint)
