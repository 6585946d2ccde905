"""One filter on one scenario's measurements. Nothing here is given the true states."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridsweep.estimators.base import Estimator
from gridsweep.estimators.grid import Grid
from gridsweep.estimators.inputs import SharedModel
from gridsweep.estimators.methods import Method
from gridsweep.estimators.seeds import random_for, seed_for
from models.dynamics.priors import misjudged
from models.pmus.channels import phasors_at_rest
from numerics.arrays import Array
from pipeline.config.schema import Experiment
from pipeline.experiment.filter_inputs import filter_inputs
from pipeline.experiment.systems import System, Timing, pmu_errors
from pipeline.experiment.truths.catalogue import truth_of
from textfiles.errors import InputError


@lru_cache(maxsize=4)
def _misjudged(system: System, error: float, fault: str, seed: int) -> Grid:
    random = random_for("parameters", system.name, fault, seed)
    return Grid(misjudged(system.case, error, random), nominal=system, area=system.area)


@dataclass(frozen=True, eq=False)
class Job:
    """One filter on one scenario. With no `fault`, it serves only to be checked and described."""

    system: System
    experiment: Experiment
    fault: str | None
    filter: str
    seed: int

    def estimator(self, method: Method, step_variance: Array | None = None) -> Estimator:
        """Build the estimator. `step_variance` is the truth's Q, where that is known."""
        system, experiment, fault = self.system, self.experiment, self.fault
        truth = truth_of(experiment)
        timing = Timing.of(system.case, experiment)
        shared = None
        if truth.is_filters_model:
            variance = (
                np.zeros(len(system.state_labels)) if step_variance is None else step_variance
            )
            share = experiment.simulation.process_noise
            shared = SharedModel(variance, timing.steps_per_frame, timing.step, timing.steps, share)
        elif experiment.estimator.noise_from == "truth":
            raise InputError("estimator.noise_from=truth needs truth=model")
        # A channel's noise is told at the size that its phasor has in the case.
        errors = pmu_errors(experiment)
        sizes = np.abs(phasors_at_rest(system.point, system.channels))
        # Nothing is told of an area's events, since most are outside it.
        withheld = truth.withholds(fault) or system.area is not None
        inputs = filter_inputs(
            self.filter,
            experiment,
            frame_rate=timing.frame_rate,
            noise_std=np.sqrt(errors.variance(sizes)),
            calibration_uncertainty=max(errors.gain_error, errors.phase_error),
            branch=truth.tripped_branch(system, fault) if fault and not withheld else None,
            finds_event=withheld,
            own_reference=truth.has_own_reference,
            shared_model=shared,
            seed=self.seed,
            filter_seed=int(
                seed_for("filter", system.name, fault or "", self.seed).generate_state(1)[0]
            ),
        )
        error = experiment.estimator.parameter_error
        grid = _misjudged(system, error, fault, self.seed) if error and fault else system
        return method.build(grid, system.channels, inputs)
