"""One fault and seed, simulated: the truth, what the PMUs report, and the bound."""

from dataclasses import dataclass

import numpy as np

from filters import Problem
from filters.bound import posterior_bound
from models.dynamics import GridModel
from models.faults import FAULT_KINDS, Fault, FaultSite, splits_grid
from models.operating_point import Array
from models.pmu import PmuErrors
from models.simulation import loses_synchronism, process_variance, simulate
from models.stiffness import fault_step
from pipeline.config.schema import Experiment
from pipeline.seeds import random_for, seed_for
from pipeline.systems import System, Timing


@dataclass(frozen=True, eq=False)
class Scenario:
    truth: Array  # (frame, state)
    measurement: Array  # (frame, channel)
    process_variance: Array  # (state,), for one step of the simulation
    bound: Array  # (frame, state), a variance
    fault_kind: str
    islanded: bool
    lost_synchronism: bool


def simulate_scenario(system: System, experiment: Experiment, label: str, seed: int) -> Scenario:
    case, point, timing = system.case, system.point, Timing.of(system.case, experiment)
    branch, at_to_bus = case.find_branch(label, "fault")
    kind = experiment.fault.kind
    drawn = FAULT_KINDS[random_for("kind", system.name, label, seed).integers(len(FAULT_KINDS))]
    fault = Fault(
        branch=branch,
        at_to_bus=at_to_bus,
        kind=drawn if kind == "random" else kind,
        **experiment.fault.model_dump(exclude={"kind"}),
    )
    substeps = system.substeps("auto", timing.step)
    model = GridModel(
        point, point.admittance(branch), system.pmus, period=timing.step, substeps=substeps
    )
    start = FaultSite(point, branch, at_to_bus).cleared_state(
        model, fault, fault_step(case, timing.step / substeps)
    )

    shape = (timing.frames - 1) * timing.steps_per_frame, len(start)
    variance = process_variance(
        simulate(model, start, np.zeros(shape)), experiment.simulation.process_noise
    )
    noise = np.sqrt(variance) * random_for("process", system.name, label, seed).standard_normal(
        shape
    )
    states = simulate(model, start, noise)
    if not (abs(states) < 1e9).all():
        raise FloatingPointError("the simulation of the truth blew up; raise simulation.rate")
    truth = states[:: timing.steps_per_frame]

    errors = PmuErrors(**experiment.pmu.model_dump(exclude={"frame_rate"}))
    # A stream for each site, so that a PMU's errors do not depend on which others there are.
    seeds = [seed_for("pmu", system.name, label, seed, case.sites[pmu]) for pmu in system.pmus]
    drawn_errors = np.stack([errors.draw(timing.frames, site_seed) for site_seed in seeds], axis=2)
    measurement = model.measure(truth.T).T + drawn_errors.reshape(timing.frames, -1)

    # The start is taken as known, so that the bound holds whatever a filter's prior.
    least_noise = np.eye(measurement.shape[1]) / errors.information
    best_case = Problem(model, start, np.zeros((len(start),) * 2), np.diag(variance), least_noise)
    return Scenario(
        truth=truth,
        measurement=measurement,
        process_variance=variance,
        bound=posterior_bound(best_case, states, measurement),
        fault_kind=fault.kind,
        islanded=splits_grid(point, branch),
        lost_synchronism=loses_synchronism(model, states),
    )
