"""What the stages are asked to do, and where they say what they find."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs

from oe_framework.autocorrelation import AutocorrelationModel, Fitted
from oe_framework.basis import Basis
from oe_framework.covariance import CovarianceEstimator
from oe_framework.covariance.extent import Polarity
from oe_framework.data.volume import Volume
from oe_framework.estimators import CoefficientEstimator, LocalFit
from oe_framework.maths.symmetry import Symmetry
from oe_framework.runtime.parallel import Submitter
from oe_framework.runtime.registry import resolve

MANY_MORE = 3  # With this many times the poses' sample, the moments may know more than it does.

_log = logging.getLogger("oe_framework")


@attrs.frozen
class Log:
    """Passes findings and warnings on to the user, and keeps what run.json wants of them."""

    warnings: list[str] = attrs.Factory(list)
    seconds: dict[str, float] = attrs.Factory(dict)

    def found(self, label: str, text: str) -> None:
        _log.info("%-12s %s", label, text, extra={"is_finding": True})

    def warn(self, *texts: str) -> None:
        for text in texts:
            if text not in self.warnings:
                self.warnings.append(text)
                _log.warning("%s", text)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - began


@attrs.frozen(kw_only=True, eq=False)
class Plan:
    """A `Reconstructor`'s settings, already checked, and where the pass is to run.

    Attributes:
        configuration: the same settings as plain values, for run.json.
        mask: where a difference may be, around the homolog's own centre.
    """

    symmetry: Symmetry
    estimator: tuple[CoefficientEstimator, ...]
    basis: Basis
    covariance: CovarianceEstimator
    autocorrelation: AutocorrelationModel | None
    resolution_angstrom: float | None
    diameter_angstrom: float | None
    polarity: Polarity | None
    recentre: bool | None
    poses: bool | None
    reject_outliers: bool
    resample_views: bool
    configuration: Mapping[str, Any]
    executor: Submitter | None
    checkpoint: Path | None
    mask: Volume | None = None
    log: Log = attrs.Factory(Log)

    @property
    def checking_model(self) -> Fitted:
        """The model that every check uses: the user's own, if that is a `Fitted`."""
        return self.autocorrelation if isinstance(self.autocorrelation, Fitted) else Fitted()

    def model_for(self, estimator: CoefficientEstimator) -> AutocorrelationModel:
        return self.autocorrelation or resolve(
            "autocorrelation", estimator.preferred_autocorrelation
        )

    def within(self, mask: Volume) -> "Plan":
        """Give every estimator the user's mask, or refuse now if one cannot take it."""
        estimators = tuple(each.within(mask) for each in self.estimator)
        return attrs.evolve(self, estimator=estimators, mask=mask)

    @property
    def validation_estimator(self) -> CoefficientEstimator:
        """The estimator that the moments' verdict rests on, whichever ones were named."""
        return LocalFit() if self.mask is None else LocalFit().within(self.mask)

    @property
    def starter(self) -> CoefficientEstimator | None:
        """The first estimator whose map poses go on from, wherever it stands in the list."""
        return next((each for each in self.estimator if each.goes_on_with_poses()), None)

    @property
    def delivers_poses(self) -> bool:
        """Whether poses may finish the map: if asked, or if any estimator goes on to them."""
        return self.starter is not None if self.poses is None else self.poses

    @property
    def wants_centred_moments(self) -> bool:
        """Whether re-centred picks are worth a second pass. A map from poses needs none."""
        return bool(self.recentre) or self.estimator != (self.starter,)
