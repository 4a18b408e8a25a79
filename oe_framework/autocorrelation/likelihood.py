"""How well a homolog, with any difference, explains the images under a list of conditions."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from oe_framework.autocorrelation.conditions.base import Condition, ConditionValues
from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.autocorrelation.nuisances import Nuisances
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import Array, block_diagonal, single
from oe_framework.runtime.parallel import progress_bar, shared_map

_STEP_LENGTHS = 1, 0.4, 0.15, 0.05  # Tried in turn, until one lowers the cost.
_SETTLED = 1e-3  # A gain of this share of the cost is not worth another step.
# The slopes by the conditions cost more than all the rest of a step. They only steer it, so they
# serve until the map or the model has changed by this share. The worse the model fits, the less
# they may drift, unless they are dear.
_DRIFT = 0.2
_NUDGE = 0.05  # Of a condition's deviation. In float32, a smaller step would be lost.


@attrs.frozen(eq=False)
class Origin:
    """Where some slopes were taken: the packed map, and the whitened model for one image."""

    packed: Array
    observed: Array

    @classmethod
    def of(cls, here: Linearisation) -> "Origin":
        return cls(here.packed, here.observed / here.forward.covariance.sums.count**0.5)

    def drift(self, now: "Origin") -> float:
        """Return by what share the map or the model has changed since, whichever is more."""
        pairs, norm = ((self.packed, now.packed), (self.observed, now.observed)), np.linalg.norm
        return max(float(norm(new - old) / (norm(old) + 1e-30)) for old, new in pairs)


@attrs.frozen(eq=False)
class Slopes:
    """The model's (unknowns, freedom) derivatives by one condition."""

    columns: Array
    origin: Origin

    def for_share(self, share: float) -> "Slopes":
        """Return those for this many times the images."""
        return Slopes(self.columns * share**0.5, self.origin)


@attrs.frozen(eq=False)
class Likelihood:
    """One covariance, one homolog, and the conditions that are free. It knows none by name.

    Attributes:
        slopes: any that were taken earlier, by the names of their conditions.
    """

    forward: Forward
    homolog: Spectrum
    conditions: tuple[Condition, ...]
    slopes: Mapping[str, Slopes] = attrs.Factory(dict)

    @classmethod
    def build(
        cls, forward: Forward, homolog: Spectrum, kinds: Sequence[type[Condition]]
    ) -> "Likelihood":
        return cls(forward, homolog, tuple(kind.build(forward, homolog) for kind in kinds))

    def half(self, index: int) -> "Likelihood":
        """Return the misfit to one half set, weighted in the same way."""
        return attrs.evolve(self, forward=self.forward.half(index)).with_slopes_of(self)

    def with_slopes_of(self, other: "Likelihood") -> "Likelihood":
        """Borrow those of a half set for the whole, or the other way round."""
        share = self.forward.covariance.sums.count / other.forward.covariance.sums.count
        slopes = {name: each.for_share(share) for name, each in other.slopes.items()}
        return attrs.evolve(self, slopes=slopes)

    def start(self) -> ConditionValues:
        return {condition.name: condition.start() for condition in self.conditions}

    def carried(self, ours: ConditionValues, theirs: ConditionValues) -> ConditionValues:
        """Take from a fit in another band the conditions that mean the same in any."""
        return {c.name: (ours if c.is_of_its_band else theirs)[c.name] for c in self.conditions}

    def placed(self, imaging: ConditionValues, *, as_delivered: bool = False) -> Spectrum:
        """Return the homolog as the conditions have it, but still on its own scale."""
        homolog = self.homolog if as_delivered else self.homolog.in_single
        for condition in self.conditions:
            if condition.is_delivered or not as_delivered:
                homolog = condition.on_homolog(homolog, imaging[condition.name])
        return homolog

    def columns(
        self, imaging: ConditionValues, here: Linearisation, wanted: Sequence[Condition]
    ) -> dict[str, Array]:
        """Return the derivatives of the model `here`: (unknowns, freedom) for each one wanted."""
        homolog, found = self.homolog.in_single, {}
        for index, condition in enumerate(self.conditions):
            values, later = imaging[condition.name], self.conditions[index + 1 :]
            homolog = condition.on_homolog(homolog, values)
            if condition in wanted:
                changes = list(map(homolog.with_values, condition.slopes(homolog, values)))
                through = partial(self._through, later, imaging, here)
                columns = condition.columns(here)
                columns += shared_map(through, changes, len(changes) * self.forward.work)
                columns = columns or self._by_differences(condition, imaging, here)
                found[condition.name] = single(columns).reshape(-1, self.forward.freedom)
        return found

    def _by_differences(
        self, condition: Condition, imaging: ConditionValues, here: Linearisation
    ) -> list[Array]:
        """Return the columns of a condition that gives none itself."""
        values, nudge = imaging[condition.name], _NUDGE * condition.deviation

        def residual(step: Array) -> Array:
            difference = here.packed - self.forward.pack(self.placed(imaging).values)
            return self.at({**imaging, condition.name: values + step}, difference).residual

        steps = nudge * np.eye(len(values))
        return [(residual(-step) - residual(step)) / (2 * nudge) for step in steps]

    def _through(
        self,
        later: Sequence[Condition],
        imaging: ConditionValues,
        here: Linearisation,
        change: Spectrum,
    ) -> Array:
        """Return the change in the model for a change in the homolog, before the `later` act."""
        for condition in later:
            change = condition.on_homolog(change, imaging[condition.name])
        return here.apply(self.forward.pack(change.values))

    def effects(self, imaging: ConditionValues) -> Effects:
        effects = self.forward.no_effects()
        for condition in self.conditions:
            effects = condition.on_images(effects, imaging[condition.name])
        return effects

    def at(self, imaging: ConditionValues, difference: Array | float = 0.0) -> "Trial":
        """Evaluate the model. `difference` is packed, and on the homolog's own scale."""
        return Trial(self, imaging, difference)

    def stepped(
        self, imaging: ConditionValues, step: ConditionValues, length: float = 1.0
    ) -> ConditionValues:
        """Take a share of a step, shortened to what every condition can bear."""
        strain = max(np.abs(step[c.name]).max(initial=0) / c.largest_step for c in self.conditions)
        length /= max(1.0, strain)
        return {
            c.name: np.clip(imaging[c.name] + length * step[c.name], c.lowest, c.highest)
            for c in self.conditions
        }

    def fit(
        self, imaging: ConditionValues, difference: Array | float = 0.0, steps: int = 20
    ) -> "Trial":
        """Minimise χ² over the conditions by Gauss-Newton, while the difference stays fixed."""
        now = self.at(imaging, difference)
        with progress_bar("Fitting the conditions", steps, "step") as bar:
            for _ in range(steps):
                nuisances = now.nuisances
                step, before = (
                    nuisances.step(now.residual),
                    nuisances.cost(now.residual, now.imaging),
                )
                for length in _STEP_LENGTHS:
                    trial = now.moved(self.stepped(now.imaging, step, length), difference)
                    gain = before - nuisances.cost(trial.residual, trial.imaging)
                    if gain > 0:
                        now = trial
                        break
                bar.update()
                if gain < _SETTLED * before:
                    break
        return now


@attrs.frozen(eq=False)
class Trial:
    """The model at one difference and one set of conditions. Each part is computed on demand."""

    likelihood: Likelihood
    imaging: ConditionValues
    difference: Array | float

    @cached_property
    def model(self) -> Linearisation:
        forward = self.likelihood.forward
        packed = forward.pack(self.likelihood.placed(self.imaging).values) + self.difference
        return forward.linearise(packed, self.likelihood.effects(self.imaging))

    @property
    def residual(self) -> Array:
        return self.model.residual

    @cached_property
    def informed(self) -> Likelihood:
        """The likelihood, with slopes that hold here."""
        likelihood, model = self.likelihood, self.model
        now, excess = Origin.of(model), model.excess
        drifts = {old: old.drift(now) for old in {s.origin for s in likelihood.slopes.values()}}

        def holds(condition: Condition) -> bool:
            old = likelihood.slopes.get(condition.name)
            most = _DRIFT if condition.is_dear else _DRIFT / excess
            return old is not None and drifts[old.origin] < most

        if not (stale := [each for each in likelihood.conditions if not holds(each)]):
            return likelihood
        columns = likelihood.columns(self.imaging, model, stale)
        fresh = {name: Slopes(each, now) for name, each in columns.items()}
        return attrs.evolve(likelihood, slopes={**likelihood.slopes, **fresh})

    def moved(self, imaging: ConditionValues, difference: Array | float) -> "Trial":
        return self.informed.at(imaging, difference)

    @cached_property
    def nuisances(self) -> Nuisances:
        """The linear problem in the conditions."""
        imaging, priors, at_bound = {}, [], []
        for condition in self.likelihood.conditions:
            values = imaging[condition.name] = self.imaging[condition.name]
            priors.append(condition.prior(values))
            at_bound.append(1.0 * (values >= condition.highest) - (values <= condition.lowest))
        # The worse the model fits, the less the data may overrule the prior.
        prior = block_diagonal(priors) * np.sqrt(self.model.excess)
        columns = np.concatenate([self.informed.slopes[name].columns for name in imaging])
        return Nuisances.build(imaging, columns, prior, self.residual, np.concatenate(at_bound))

    def left_by(self, forward: Forward) -> Array:
        """Return the residual on any half set, less what the conditions could still explain."""
        return self.nuisances.remainder(self.model.against(forward).residual)
