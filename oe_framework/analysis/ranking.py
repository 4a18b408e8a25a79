"""Ranking candidate structures by how well each explains the particles."""

from collections.abc import Sequence

import attrs

from oe_framework.analysis.evidence import HomologFit


@attrs.frozen(kw_only=True)
class Ranked:
    """One candidate's standing.

    Attributes:
        index: its place in the list that was given.
        explained_share: the share of the particles' signal that it explains.
        behind: how far it trails the best, in standard errors.
    """

    index: int
    name: str
    explained_share: float
    chi2_per_freedom: float
    behind: float


def ranking(names: Sequence[str], fits: Sequence[HomologFit]) -> list[Ranked]:
    """Sort candidates that were fitted to one covariance, the best first."""
    best = min(fits, key=lambda fit: fit.unexplained)
    ranked = []
    for index, (name, fit) in enumerate(zip(names, fits, strict=True)):
        gap = fit.unexplained - best.unexplained
        # The gap scatters by twice the distance between the two models, which is at most this.
        distance = max(fit.unexplained, 0) ** 0.5 + max(best.unexplained, 0) ** 0.5
        ranked.append(
            Ranked(
                index=index,
                name=name,
                explained_share=fit.explained_share,
                chi2_per_freedom=fit.noise + fit.unexplained / fit.freedom,
                behind=gap / (2 * fit.noise**0.5 * max(distance, fit.standard_error**0.5) + 1e-30),
            )
        )
    return sorted(ranked, key=lambda entry: fits[entry.index].unexplained)
