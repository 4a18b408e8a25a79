"""The held-out test: each half set's difference is put to the other half set's data."""

from collections.abc import Sequence

import attrs
import numpy as np

from oe_framework.maths.arrays import Array

#: The rule for the model's structure: a second level, a split or a merge is kept only if held-out
#: images gain this much log-likelihood by it. That is odds of 3,000 to 1.
MARGIN = 8.0


@attrs.frozen(kw_only=True)
class HeldOut:
    """How a map from one half set fares on the other. Both ways round are added.

    Attributes:
        homolog_chi2, map_chi2: their misfits, each with the imaging conditions fitted anew.
        noise_chi2: the misfit that a perfect map would have.
        z_score: the projection of the held-out data on what the difference predicts, in standard
            errors. It ignores the difference's size, which twicing overstates.
    """

    homolog_chi2: float
    map_chi2: float
    noise_chi2: float
    z_score: float

    @classmethod
    def of(
        cls,
        left_by_homolog: Sequence[Array],
        left_by_map: Sequence[Array],
        predicted: Sequence[Array],
        noise_chi2: float,
        variance: float = 1.0,
    ) -> "HeldOut":
        """The first three have a whitened vector for each half set, whose noise has `variance`.

        They are its residuals, and the change that the other half set's difference predicts.
        """
        projections = [
            change @ residual / (np.linalg.norm(change) + 1e-30)
            for change, residual in zip(predicted, left_by_homolog, strict=True)
        ]
        return cls(
            homolog_chi2=chi2_of(left_by_homolog),
            map_chi2=chi2_of(left_by_map),
            noise_chi2=noise_chi2,
            # The two are correlated, so their mean, not their sum, has about unit variance.
            z_score=float(np.mean(projections) / np.sqrt(variance + 1e-30)),
        )

    @property
    def gain(self) -> float:
        return self.homolog_chi2 - self.map_chi2

    def improvement(self, least_chi2: float) -> float:
        """Return the share of the homolog's misfit, above noise, that the map removes.

        A misfit under `least_chi2` may be noise, and counts as that much.
        """
        return self.gain / max(self.homolog_chi2 - self.noise_chi2, least_chi2)


def chi2_of(residuals: Sequence[Array]) -> float:
    return float(sum(np.square(residual, dtype=float).sum() for residual in residuals))
