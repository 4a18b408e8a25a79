"""The front of the framework: it holds one of each part, and runs them in order."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

from oe_framework.autocorrelation import Autocorrelation, AutocorrelationModel
from oe_framework.basis import Basis, SphericalBessel
from oe_framework.configuration import format_configuration, read_configuration
from oe_framework.covariance import CovarianceEstimator, Moments, ShrinkageCovariance
from oe_framework.covariance.extent import Polarity
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.estimators import CoefficientEstimator
from oe_framework.maths.symmetry import Symmetry, as_symmetry
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike, writing
from oe_framework.runtime.parallel import Submitter, running
from oe_framework.runtime.registry import describe, resolve
from oe_framework.workflows.intake import take_data
from oe_framework.workflows.passing import pass_over
from oe_framework.workflows.plan import Plan

if TYPE_CHECKING:  # The pass alone needs none of the later stages.
    from oe_framework.analysis.ranking import Ranked
    from oe_framework.results.result import Result

_Estimators = CoefficientEstimator | str | Iterable[CoefficientEstimator | str]
_Length = float | None


def _estimators(value: _Estimators) -> tuple[CoefficientEstimator, ...]:
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    found = {describe(part): part for part in map(partial(resolve, "estimator"), items)}
    if not found:
        raise InputError("at least one estimator is needed")
    return tuple(found.values())


def _basis(value: Basis | str) -> Basis:
    return resolve("basis", value)


def _covariance(value: CovarianceEstimator | str) -> CovarianceEstimator:
    return resolve("covariance", value)


def _autocorrelation(value: AutocorrelationModel | str | None) -> AutocorrelationModel | None:
    return None if value is None else resolve("autocorrelation", value)


def _positive(_: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    kinds = int if field.name == "threads" else int | float
    if value is not None and not (isinstance(value, kinds) and 0 < value < 1e6):
        raise InputError(f"{field.name} must be a positive number; got {value!r}")


def _one_of(*options: Any) -> Any:
    def check(_: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
        if value not in options:
            raise InputError(f"{field.name} must be one of {options}; got {value!r}")

    return check


@attrs.frozen(kw_only=True)
class Reconstructor:
    """Makes a map from particles and a homolog. Each part is an object, or a name with settings.

    Attributes:
        estimator: one or several. Each gets its own map and score. Without poses, the first gives
            `Result.map`. The verdict is about the particles, and rests on none of them.
        autocorrelation: by default each estimator's own choice: `fitted` for `local-fit`, and
            `kam` for the paper's.
        resolution_angstrom, diameter_angstrom, polarity: worked out from the data if None.
        recentre: whether to centre and clean raw picks. If None, the centring error decides.
        poses: whether to finish the map with poses on a sample of the images. If None, that is
            done if any estimator goes on to them: `local-fit` does, and the paper's do not.
        resample_views: thin out common views, as the paper does. The particles need angles.
        threads: by default, every core that the process may use.
        progress: show bars on stderr.
    """

    symmetry: Symmetry = attrs.field(default=Symmetry("C1"), converter=as_symmetry)
    estimator: tuple[CoefficientEstimator, ...] = attrs.field(
        default="local-fit", converter=_estimators
    )
    basis: Basis = attrs.field(default=SphericalBessel(), converter=_basis)
    covariance: CovarianceEstimator = attrs.field(
        default=ShrinkageCovariance(), converter=_covariance
    )
    autocorrelation: AutocorrelationModel | None = attrs.field(
        default=None, converter=_autocorrelation
    )
    resolution_angstrom: _Length = attrs.field(default=None, validator=_positive)
    diameter_angstrom: _Length = attrs.field(default=None, validator=_positive)
    polarity: Polarity | None = attrs.field(default=None, validator=_one_of(None, "bright", "dark"))
    recentre: bool | None = attrs.field(default=None, validator=_one_of(None, True, False))
    poses: bool | None = attrs.field(default=None, validator=_one_of(None, True, False))
    reject_outliers: bool = attrs.field(default=True, validator=_one_of(True, False))
    resample_views: bool = attrs.field(default=False, validator=_one_of(True, False))
    threads: int | None = attrs.field(default=None, validator=_positive, eq=False)
    progress: bool = attrs.field(default=False, eq=False)

    def run(
        self,
        particles: Particles | Moments,
        homolog: Volume,
        *,
        mask: Volume | None = None,
        executor: Submitter | None = None,
        checkpoint: PathLike | None = None,
    ) -> "Result":
        """Make the map. Stored moments can stand in for the particles, and skip the pass.

        Args:
            mask: where a difference may be, from 0 to 1, overlaying the homolog's own file.
            executor: a Dask `Client` or any `concurrent.futures` executor, for the long steps.
            checkpoint: a file in which the long steps save their progress, and resume from.
        """
        from oe_framework.workflows.reconstruct import reconstruct

        with running(threads=self.threads, progress=self.progress):
            return reconstruct(self._plan(executor, checkpoint), particles, homolog, mask)

    def moments(
        self,
        particles: Particles,
        *,
        part: tuple[int, int] | None = None,
        executor: Submitter | None = None,
        checkpoint: PathLike | None = None,
    ) -> Moments:
        """Make the pass alone. `part` = (i, n) takes the i-th of n parts, from 1."""
        with running(threads=self.threads, progress=self.progress):
            plan = self._plan(executor, checkpoint)
            return pass_over(plan, take_data(plan, particles), part=part)

    def problem(self, particles: Particles | Moments, homolog: Volume) -> Autocorrelation:
        """Return what the first estimator would get in a run without poses."""
        from oe_framework.workflows.reconstruct import problem

        with running(threads=self.threads, progress=self.progress):
            return problem(self._plan(None, None), particles, homolog)

    def rank(
        self,
        particles: Particles | Moments,
        homologs: Sequence[Volume],
        *,
        executor: Submitter | None = None,
    ) -> list["Ranked"]:
        """Sort candidate structures by how well each explains the particles, in one pass."""
        from oe_framework.workflows.reconstruct import rank

        with running(threads=self.threads, progress=self.progress):
            return rank(self._plan(executor, None), particles, homologs)

    def configuration(self) -> dict[str, Any]:
        """Return every setting that affects the map, as plain values."""
        return self._settings() | {
            "symmetry": self.symmetry.name,
            "estimator": [describe(part) for part in self.estimator],
            "basis": describe(self.basis),
            "covariance": describe(self.covariance),
            "autocorrelation": self.autocorrelation and describe(self.autocorrelation),
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the configuration as TOML."""
        with writing(Path(path), overwrite=overwrite) as scratch:
            scratch.write_text(format_configuration(self.configuration()), encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Reconstructor":
        """Read a TOML configuration, or the one in a run.json."""
        settings, known = read_configuration(Path(path)), attrs.fields_dict(cls)
        for key in settings.keys() - known.keys():
            raise InputError(f"{path}: {key!r} is not a setting. Choose from {', '.join(known)}")
        try:
            return cls(**settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _settings(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False, filter=lambda field, _: bool(field.eq))

    def _plan(self, executor: Submitter | None, checkpoint: PathLike | None) -> Plan:
        return Plan(
            **self._settings(),
            configuration=self.configuration(),
            executor=executor,
            checkpoint=None if checkpoint is None else Path(checkpoint),
        )
