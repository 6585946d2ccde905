"""One filter on one scenario's measurements. Nothing here is given the true states."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

import filters
from filters.catalogue import Factory
from models.case import Case
from models.detailed import terminal_phasors
from models.dynamics import GridModel
from models.operating_point import Array, OperatingPoint, initialise
from models.priors import misjudged
from pipeline.config.schema import EnsemblePrior, Experiment
from pipeline.experiment.ingredients import Ingredients
from pipeline.experiment.knowledge import drift_variance, foreign_knowledge
from pipeline.experiment.local.estimator import LocalEstimator
from pipeline.experiment.priors import Known, ensemble_variance, prior_moments
from pipeline.experiment.scenario import pmu_errors, tripped_branch
from pipeline.experiment.seeds import random_for, seed_for
from pipeline.experiment.systems import System, Timing


def _believed_case(system: System, error: float, fault: str, seed: int) -> Case:
    if not error:
        return system.case
    return misjudged(system.case, error, random_for("parameters", system.name, fault, seed))


@lru_cache(maxsize=4)
def _believed_point(system: System, error: float, fault: str, seed: int) -> OperatingPoint:
    return initialise(_believed_case(system, error, fault, seed)) if error else system.point


@dataclass(frozen=True, eq=False)
class Job:
    system: System
    experiment: Experiment
    fault: str
    filter: str
    seed: int

    @cached_property
    def ingredients(self) -> Ingredients:
        return Ingredients.of(self.system, self.experiment, self.filter)

    def model(self) -> GridModel:
        error = self.experiment.estimator.parameter_error
        point = _believed_point(self.system, error, self.fault, self.seed)
        return self.ingredients.model(point, self.system.pmus, self._branch)

    def local(self, step_variance: Array | None) -> LocalEstimator:
        """With the truth's own model, it gets that model's order and its process noise."""
        experiment, pmus, given = self.experiment, list(self.system.pmus), self.ingredients
        case = _believed_case(
            self.system, experiment.estimator.parameter_error, self.fault, self.seed
        )
        voltage, _, current, _ = np.sqrt(self._noise()).reshape(4, -1)
        estimator = LocalEstimator(
            [case.machines[pmu] for pmu in pmus],
            base_mva=case.base_mva,
            frequency=case.frequency,
            frame_rate=1 / given.period,
            noise_std=voltage,
            current_noise_std=current,
            parameter_uncertainty=given.parameter_uncertainty,
            angles=self.system.point.delta[pmus],
            simple=not given.detailed,
            **experiment.filters[self.filter].options,
        )
        if given.noise_from == "truth":
            assert step_variance is not None
            known = dict(zip(self.system.state_labels, step_variance, strict=True))
            steps = Timing.of(case, experiment).steps_per_frame
            estimator.add_process_noise(
                [steps * known.get(label, 0.0) for label in estimator.state_labels]
            )
        return estimator

    def _noise(self) -> Array:
        """Each channel's variance, at the size that its phasor has in the case."""
        voltage, current = (
            abs(p[list(self.system.pmus)]) for p in terminal_phasors(self.system.point)
        )
        return pmu_errors(self.experiment).variance(
            np.concatenate([voltage, voltage, current, current])
        )

    def known(self, model: GridModel, measurement: Array, step_variance: Array | None) -> Known:
        """`step_variance` is the truth's Q, which only the filters' own model has."""
        experiment, given, branch = self.experiment, self.ingredients, self._branch
        noise = self._noise()
        if experiment.truth.kind != "model":
            return foreign_knowledge(
                model,
                given.prior,
                experiment.drift,
                measurement,
                noise,
                branch=branch,
                own_reference=experiment.truth.kind == "files",
                seed=self.seed,
            ).known
        assert branch is not None and step_variance is not None
        timing = Timing.of(self.system.case, experiment)
        shared = np.isin(model.state_labels, self.system.state_labels)
        if given.noise_from == "ensemble":
            steps = timing.step, (timing.frames - 1) * timing.steps_per_frame
            share = experiment.simulation.process_noise
            step_variance = ensemble_variance(given.prior, model, branch, self.seed, steps, share)[
                shared
            ]
        variance = drift_variance(experiment.drift, model)
        variance[shared] = step_variance * (
            timing.steps_per_frame if given.process_noise == "frame" else 1
        )
        mean, covariance = prior_moments(given.prior, model, branch, self.seed)
        q = np.diag(variance)
        return {
            "mean": mean,
            "covariance": covariance + q if isinstance(given.prior, EnsemblePrior) else covariance,
            "process_noise": q,
            "measurement_noise": np.diag(noise),
        }

    def run(
        self,
        factory: Factory,
        measurement: Array,
        step_variance: Array | None,
        observer: Callable[[int, filters.Filter], None] | None = None,
    ) -> filters.Result:
        """The filter's result, whose `seconds` include making its prior."""
        model = self.model()
        started = time.perf_counter()
        known = self.known(model, measurement, step_variance)
        factory = self.ingredients.wrapped(factory, model, self._branch)
        setting_up = time.perf_counter() - started
        result = filters.estimate(
            factory,
            model,
            measurement,
            observer=observer,
            seed=int(
                seed_for("filter", self.system.name, self.fault, self.seed).generate_state(1)[0]
            ),
            divergence_limit=self.experiment.estimator.divergence_limit,
            **known,
            **self.experiment.filters[self.filter].options,
        )
        return replace(result, seconds=result.seconds + setting_up)

    @property
    def _branch(self) -> int | None:
        return tripped_branch(self.system, self.experiment, self.fault)
