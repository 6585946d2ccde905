"""What may be searched for one filter, and Optuna's choices within that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import optuna
from optuna import distributions
from optuna.trial import FrozenTrial, TrialState, create_trial

from gridsweep.estimators.seeds import seed_for
from pipeline.config import schema
from pipeline.config.tune import TuneRequest
from pipeline.config.validation import validate, with_named_priors
from pipeline.experiment.job import Job
from pipeline.sweep.system_plan import Plan
from textfiles.errors import InputError

Values = dict[str, Any]
# A trial's values, its loss at each stage that it reached, and whether that was the last.
Evidence = tuple[Values, list[float], bool]

_SHARED = ("prior", "substeps", "process_noise", "outlier_threshold")  # which a filter may lack
_ROUNDING = 1e-8  # of a step; Optuna allows as much
_BEFORE_MODELLING = 4  # trials; Optuna's ten would leave little of a budget of twenty

optuna.logging.set_verbosity(optuna.logging.ERROR)


@dataclass(frozen=True)
class Space:
    name: str  # of the filter
    ranges: dict[str, list[Any] | schema.Range]
    request: TuneRequest

    @classmethod
    def of(cls, name: str, request: TuneRequest, plan: Plan) -> "Space":
        """Gather a filter's own keys to search, and the shared ones as far as it takes them."""
        trying = cls(name, {}, request)
        stated = request.sweep.settings.filters[name].search_space
        ranges: dict[str, list[Any] | schema.Range] = {}
        for key, offered in (request.tune.search_space | stated).items():
            place = f"{f'filters.{name}' if key in stated else 'tune'}.search_space.{key}"
            ends = offered if isinstance(offered, list) else [offered.low, offered.high]
            try:
                variants = [trying.settings({key: value}) for value in ends]
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            refusals = [trying._refusal(variant, plan) for variant in variants]
            if any(refusals) and (key in stated or key not in _SHARED):
                raise InputError(f"{place}: {next(filter(None, refusals))}")
            if not any(refusals):
                ranges[key] = offered
            elif isinstance(offered, list) and not all(refusals):
                ranges[key] = [v for v, why in zip(offered, refusals, strict=True) if not why]
        if not ranges:
            raise InputError(f"filters.{name}: there is nothing to tune; give it a search_space")
        return cls(name, ranges, request)

    def entry(self, values: Values) -> Values:
        """The filter as a YAML file would have it."""
        return dict(self.request.sweep.variations.base["filters"][self.name] | values)

    def settings(self, values: Values) -> schema.Filter:
        variations = self.request.sweep.variations
        named = variations.base | {"filters": {self.name: self.entry(values)}}
        resolved = with_named_priors(named, variations.priors)
        return validate(schema.Experiment, resolved, {}).filters[self.name]

    def within(self, values: Values) -> Values:
        """Keep the values that the search could have chosen."""
        return {k: v for k, v in values.items() if k in self.ranges and _holds(self.ranges[k], v)}

    def changed(self, values: Values) -> list[str]:
        """The keys whose values are not the filter's own."""
        untuned = self.entry({})
        return [key for key, value in values.items() if key not in untuned or untuned[key] != value]

    def suggest(
        self, number: int, earlier: Sequence[Evidence], running: Sequence[Values]
    ) -> Values:
        """Suggest values by the tree-structured Parzen estimator, from the arguments alone.

        The `running` trials count as poor ones, so that the next is unlike them.
        """
        if number == 1 and (given := self.within(self.request.tune.second_trial)):
            return given
        seed = seed_for("tune", self.name, self.request.tune.seed, number).generate_state(1)[0]
        sampler = optuna.samplers.TPESampler(
            seed=int(seed),
            n_startup_trials=_BEFORE_MODELLING,
            multivariate=False,
            constant_liar=True,
        )
        study = optuna.create_study(sampler=sampler)
        study.add_trials(self._as_optunas(*evidence) for evidence in earlier)
        study.add_trials(self._as_optunas(values, [], False) for values in running)
        chosen = study.ask(self._distributions()).params
        return {key: _on_its_step(self.ranges[key], value) for key, value in chosen.items()}

    def _distributions(self) -> dict[str, Any]:
        return {key: _distribution(offered) for key, offered in self.ranges.items()}

    def _as_optunas(self, values: Values, losses: list[float], is_whole: bool) -> FrozenTrial:
        params = self.within(self.entry(values))
        unfinished = TrialState.PRUNED if losses else TrialState.RUNNING
        return create_trial(
            state=TrialState.COMPLETE if is_whole else unfinished,
            value=losses[-1] if losses else None,
            intermediate_values=dict(enumerate(losses)),
            params=params,
            distributions={key: _distribution(self.ranges[key]) for key in params},
        )

    def _refusal(self, chosen: schema.Filter, plan: Plan) -> str | None:
        system = self.request.sweep.settings.sweep.systems[0]
        experiment = plan.variations.at(next(plan.variations.points()))
        try:
            trial = experiment.model_copy(update={"filters": {self.name: chosen}})
            job = Job(plan.system(system, experiment), trial, None, self.name, 0)
            job.estimator(plan.methods[chosen.method]).check()
        except InputError as error:
            return str(error)
        return None


def _holds(offered: list[Any] | schema.Range, value: Any) -> bool:
    if isinstance(offered, list):
        return value in offered
    if not isinstance(value, int | float) or not offered.low <= value <= offered.high:
        return False
    steps = (value - offered.low) / offered.step if offered.step else 0
    return abs(steps - round(steps)) < _ROUNDING


def _on_its_step(offered: list[Any] | schema.Range, value: Any) -> Any:
    """Return 0.3 for 0.1 plus two steps of 0.1, so that it equals a value that a user wrote."""
    is_stepped = isinstance(offered, schema.Range) and offered.step and isinstance(value, float)
    return float(f"{value:.12g}") if is_stepped else value


def _distribution(offered: list[Any] | schema.Range) -> Any:
    if isinstance(offered, list):
        return distributions.CategoricalDistribution(offered)
    low, high, step = offered.low, offered.high, offered.step
    if step:  # Optuna would warn of a range that is no whole number of steps
        high = _on_its_step(offered, low + step * int((high - low) / step + _ROUNDING))
    if isinstance(low, int) and isinstance(step, int):
        return distributions.IntDistribution(low, int(high), offered.log, step)
    return distributions.FloatDistribution(low, high, offered.log, step)
