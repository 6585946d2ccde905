"""The paper's truth: the filters' own model, with process noise."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from models.dynamics import GridModel
from models.faults import FAULT_KINDS, Fault, FaultSite
from models.operating_point import Array, OperatingPoint, initialise
from models.pmu import to_phasors
from models.priors import load_factors, with_loads
from models.simulation import process_variance, simulate
from models.stiffness import fault_step
from pipeline.config.schema import AndesTruth, Experiment, ModelTruth
from pipeline.experiment.seeds import random_for
from pipeline.experiment.systems import System, Timing
from pipeline.experiment.truths.event import LEAD_IN, Event, NoTruth
from textfiles.errors import InputError


def chosen_fault(system: System, experiment: Experiment, label: str, seed: int) -> Fault:
    branch, at_to_bus = system.case.find_branch(label, "fault")
    kind = experiment.fault.kind
    drawn = FAULT_KINDS[random_for("kind", system.name, label, seed).integers(len(FAULT_KINDS))]
    return Fault(
        branch=branch,
        at_to_bus=at_to_bus,
        kind=drawn if kind == "random" else kind,
        **experiment.fault.model_dump(exclude={"kind"}),
    )


def true_loads(system: System, truth: ModelTruth | AndesTruth, label: str) -> dict[int, float]:
    """Each fault has a draw of its own, which all noise seeds share."""
    random = random_for("loads", system.name, label, truth.load_seed)
    return load_factors(system.case, truth.load_spread, random)


@lru_cache(maxsize=4)
def _true_point(system: System, truth: ModelTruth, label: str) -> OperatingPoint:
    if not truth.load_spread:
        return system.point
    try:
        return initialise(with_loads(system.case, true_loads(system, truth, label)))
    except InputError:
        raise NoTruth("the power flow has no solution with these loads") from None


@dataclass(frozen=True, eq=False)
class ModelRun:
    """One fault in the paper's model, from which a seed's trajectory is drawn."""

    model: GridModel  # after the trip, and for one step of the simulation
    site: FaultSite
    fault: Fault
    steps: int
    noise_share: float
    random: np.random.Generator

    @classmethod
    def of(cls, system: System, experiment: Experiment, label: str, seed: int) -> "ModelRun":
        assert isinstance(experiment.truth, ModelTruth)
        point, timing = (
            _true_point(system, experiment.truth, label),
            Timing.of(system.case, experiment),
        )
        fault, substeps = (
            chosen_fault(system, experiment, label, seed),
            system.substeps("auto", timing.step),
        )
        model = GridModel(
            point,
            point.admittance(fault.branch),
            system.pmus,
            period=timing.step,
            substeps=substeps,
        )
        return cls(
            model,
            FaultSite(point, fault.branch, fault.at_to_bus),
            fault,
            (timing.frames - 1) * timing.steps_per_frame,
            experiment.simulation.process_noise,
            random_for("process", system.name, label, seed),
        )

    def event(self, lead_in: bool) -> tuple[Event, Array]:
        """The event, whose phasors are those of the PMUs alone, and Q for one step."""
        model, fault = self.model, self.fault
        step = fault_step(model.point, model.period / model.substeps)
        start = self.site.cleared_state(model, fault, step)
        shape = self.steps, len(start)
        variance = process_variance(simulate(model, start, np.zeros(shape)), self.noise_share)
        states = simulate(model, start, np.sqrt(variance) * self.random.standard_normal(shape))
        if not (abs(states) < 1e9).all():
            raise FloatingPointError("the simulation of the truth blew up; raise simulation.rate")
        channels, lead = model.measure(states.T).T, 0
        if lead_in:
            lead = int((LEAD_IN + fault.far_clearing) / model.period + 1e-6)
            times = fault.far_clearing - model.period * np.arange(lead, 0, -1, dtype=np.float64)
            faulted = self.site.course(model, fault, times[times > -1e-9], step)
            intact = model.with_network(model.point.admittance(), model.period, 1)
            rest = np.tile(model.equilibrium, (lead - len(faulted[0]), 1))
            states = np.vstack([rest, faulted[0], states])
            channels = np.vstack([intact.measure(rest.T).T, faulted[1], channels])
        return Event(states, *to_phasors(channels), lead), variance
