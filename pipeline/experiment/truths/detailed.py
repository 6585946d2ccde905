"""Our own simulation of the machines with their controllers, as a sweep's truth."""

from dataclasses import replace
from typing import Any

import numpy as np

from models.dynamics.detailed_point import controllers_of, detailed_point
from models.dynamics.fidelity import DETAILED
from models.simulation import plant_kernel
from models.simulation.plants import NoSolution, PlantSimulation
from pipeline.config import schema
from pipeline.experiment.systems import System
from pipeline.experiment.truths.base import true_point
from pipeline.experiment.truths.event import LEAD_IN, Event, NoTruth
from pipeline.experiment.truths.simulated import SimulatedTruth


class DetailedTruth(SimulatedTruth[schema.DetailedTruth]):
    simulator = "the detailed model"

    def describe(self) -> str:
        return (
            "The truth is gridsweep's own simulation with the case's controllers. It is not "
            "independent, since the filters share its machines and its network. "
            + self.describe_faults()
        )

    def prepared(self, system: System) -> System:
        notes = controllers_of(detailed_point(system.point), with_generic=True).notes
        if not system.case.controllers:
            notes = ["the case has no controllers, so E_fd and T_m stay as they start"]
        return replace(system, for_truth=system.plant_digest, truth_notes=tuple(notes))

    def notes(self, system: System) -> list[str]:
        of_truth = [f"in the truth, {note}" for note in system.truth_notes]
        return of_truth + DETAILED.notes(system.case.machines)

    def simulate(self, system: System, label: str, seed: int) -> Event:
        settings = self.settings
        case = system.case
        timing = self.timing(system)
        fault = self.fault(system, label, seed)
        step = 1 / (settings.steps_per_cycle * case.frequency)
        plants = PlantSimulation(true_point(system, settings, label), step, settings.load_kind)
        intact = plants.point.network
        (bus, shunt) = self.fault_shunt(system, fault)
        # Samples are counted back from the clearing, so the fault may begin between two.
        lead = int((LEAD_IN + fault.far_clearing) / timing.step + 1e-6)
        faulted = int(fault.far_clearing / timing.step + 1e-6)
        spans = np.r_[fault.far_clearing - faulted * timing.step, np.full(faulted, timing.step)]
        try:
            at_rest = plants.advance(intact, np.zeros(1))
            during = plants.advance(
                intact if shunt is None else plants.with_shunt(bus, shunt), spans
            )
            after = plants.advance(
                intact.without(fault.branch), np.full(timing.steps + 1, timing.step)
            )
        except NoSolution as cause:
            raise NoTruth(str(cause)) from None
        states, voltage, current, buses = (
            np.concatenate([first.repeat(lead - faulted, axis=0), second[1:], third])
            for first, second, third in zip(at_rest, during, after, strict=True)
        )
        order = np.array([machine.order for machine in case.machines])
        stored: list[Any] = [
            states[:, plant_kernel.DELTA],
            states[:, plant_kernel.SLIP] + 2 * np.pi * case.frequency,
            states[:, plant_kernel.EQ, order > 2],
            states[:, plant_kernel.ED, order > 3],
        ]
        return Event(np.hstack(stored), voltage, current, lead, buses=buses)
