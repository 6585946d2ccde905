"""One filter on one scenario's measurements. Nothing here is given the truth."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

import filters
from filters.catalogue import Factory
from models.dynamics import GridModel
from models.operating_point import Array, OperatingPoint, initialise
from models.priors import misjudged
from pipeline.config.schema import DiagonalPrior, EnsemblePrior, Experiment
from pipeline.priors import Known, prior_moments
from pipeline.seeds import random_for, seed_for
from pipeline.systems import System, Timing


@dataclass(frozen=True)
class Ingredients:
    """What a filter is given, apart from its recursion."""

    prior: DiagonalPrior | EnsemblePrior
    substeps: int
    process_noise: str

    @classmethod
    def of(cls, system: System, experiment: Experiment, name: str) -> "Ingredients":
        own, shared = experiment.filters[name], experiment.estimator
        period = 1 / Timing.of(system.case, experiment).frame_rate
        substeps = system.substeps(own.substeps or shared.substeps, period)
        return cls(
            own.prior or experiment.prior, substeps, own.process_noise or shared.process_noise
        )


@lru_cache(maxsize=4)
def _believed_point(system: System, error: float, fault: str, seed: int) -> OperatingPoint:
    if not error:
        return system.point
    return initialise(
        misjudged(system.case, error, random_for("parameters", system.name, fault, seed))
    )


@dataclass(frozen=True, eq=False)
class Job:
    system: System
    experiment: Experiment
    fault: str
    filter: str
    seed: int

    def model(self) -> GridModel:
        system, experiment = self.system, self.experiment
        point = _believed_point(system, experiment.estimator.parameter_error, self.fault, self.seed)
        return GridModel(
            point,
            _admittance(point, self._branch),
            system.pmus,
            period=1 / Timing.of(system.case, experiment).frame_rate,
            substeps=Ingredients.of(system, experiment, self.filter).substeps,
        )

    def known(self, model: GridModel, step_variance: Array) -> Known:
        ingredients = Ingredients.of(self.system, self.experiment, self.filter)
        timing = Timing.of(self.system.case, self.experiment)
        q = np.diag(step_variance) * (
            timing.steps_per_frame if ingredients.process_noise == "frame" else 1
        )
        mean, covariance = prior_moments(ingredients.prior, model, self._branch, q, self.seed)
        r = self.experiment.pmu.noise_std**2 * np.eye(4 * len(self.system.pmus))
        return {"mean": mean, "covariance": covariance, "process_noise": q, "measurement_noise": r}

    def run(
        self,
        factory: Factory,
        measurement: Array,
        step_variance: Array,
        observer: Callable[[int, filters.Filter], None] | None = None,
    ) -> filters.Result:
        """The filter's result, whose `seconds` include making its prior."""
        model = self.model()
        started = time.perf_counter()
        known = self.known(model, step_variance)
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
    def _branch(self) -> int:
        return self.system.case.find_branch(self.fault, "fault")[0]


_admittance = lru_cache(maxsize=4)(OperatingPoint.admittance)
