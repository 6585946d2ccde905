"""The paper's truth: the filters' own model, with process noise."""

from pathlib import Path
from typing import Any

import numpy as np

from filters import Problem
from filters.bound import posterior_bound
from gridsweep.estimators.seeds import random_for
from models.dynamics.fidelity import PAPER
from models.dynamics.paper import GridModel
from models.dynamics.stiffness import fault_step
from models.simulation.faults import FaultSite
from models.simulation.trajectories import process_variance, simulate
from numerics.arrays import Array
from pipeline.config import schema
from pipeline.experiment.systems import System, pmu_errors
from pipeline.experiment.truths.base import Truth, describe_loads, true_point
from pipeline.experiment.truths.event import LEAD_IN, Event


class ModelTruth(Truth[schema.ModelTruth]):
    is_filters_model = True

    @property
    def has_bound(self) -> bool:
        adds_noise = (
            self.experiment.pmu.window == "none" and pmu_errors(self.experiment).is_additive
        )
        return adds_noise and not self.settings.load_spread

    def describe(self) -> str:
        return (
            "The truth is the filters' own model, which flatters them all; truth=andes or "
            f"truth=files gives an independent one.{describe_loads(self.settings)}"
        )

    def prepared(self, system: System) -> System:
        system.step_limit()  # here, once, and not on every worker
        return system

    def notes(self, system: System) -> list[str]:
        notes = PAPER.notes(system.case.machines)
        count = len(system.case.controllers)
        unused = f"in the paper's model, exciters, governors and stabilisers are ignored ({count})"
        return [*notes, unused] if count else notes

    def event(self, system: System, label: str, seed: int, folder: Path, lead_in: bool) -> Event:
        model = self._model(system, label)
        fault = self.fault(system, label, seed)
        timing = self.timing(system)
        site = FaultSite(model.point, fault.branch, fault.at_to_bus)
        step = fault_step(model.point, model.period / model.substeps)
        start = site.cleared_state(model, fault, step)
        shape = (timing.steps, len(start))
        share = self.experiment.simulation.process_noise
        variance = process_variance(simulate(model, start, np.zeros(shape)), share)
        noise = random_for("process", system.name, label, seed).standard_normal(shape)
        states = simulate(model, start, np.sqrt(variance) * noise)
        if not (abs(states) < 1e9).all():
            raise FloatingPointError("the simulation of the truth blew up; raise simulation.rate")
        rows = model.measure(states.T).T
        lead = 0
        others = model.channels.to_phasors(rows)[:, 2 * len(system.pmus) :]
        if lead_in:
            lead = int((LEAD_IN + fault.far_clearing) / model.period + 1e-6)
            times = fault.far_clearing - model.period * np.arange(lead, 0, -1, dtype=np.float64)
            faulted = site.course(model, fault, times[times > -1e-9], step)
            intact = model.with_network(model.point.admittance(), model.period, 1)
            rest = np.tile(model.equilibrium, (lead - len(faulted[0]), 1))
            states = np.vstack([rest, faulted[0], states])
            rows = np.vstack([intact.measure(rest.T).T, faulted[1], rows])
            before = site.network_phasors(model, fault, times, states[:lead], system.bus_channels)
            others = np.vstack([before, others])
        at_machines = model.channels.to_phasors(rows)[:, : 2 * len(system.pmus)]
        voltage, current = np.split(at_machines, 2, axis=1)
        return Event(states, voltage, current, lead, step_variance=variance, others=others)

    def bound(self, system: System, label: str, event: Event, measurement: Array) -> Array:
        """The start is taken as known, so that the bound holds whatever a filter's prior."""
        assert event.step_variance is not None
        states = event.states[event.lead :]
        q = np.diag(event.step_variance)
        least_noise = np.eye(measurement.shape[1]) / pmu_errors(self.experiment).information
        best_case = Problem(self._model(system, label), states[0], 0 * q, q, least_noise)
        return posterior_bound(best_case, states, measurement)

    def _model(self, system: System, label: str) -> GridModel:
        """Build the model of the grid after the trip, for one step of the simulation."""
        point = true_point(system, self.settings, label)
        step = self.timing(system).step
        branch = self.tripped_branch(system, label)
        substeps = system.substeps("auto", step)
        given: dict[str, Any] = {"period": step, "substeps": substeps, "tripped": branch}
        return GridModel(point, point.admittance(branch), system.channels, **given)
