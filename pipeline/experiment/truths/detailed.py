"""Our own simulation of the machines with their controllers, as a sweep's truth."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from models.case import Inverter
from models.controllers.notes import located
from models.dynamics.detailed_point import controllers_of, detailed_point
from models.dynamics.fidelity import DETAILED
from models.inverters import unit
from models.simulation import plant_kernel
from models.simulation.inverters import GridInverters
from models.simulation.plants import Course, NoSolution, PlantSimulation
from pipeline.config import schema
from pipeline.experiment.systems import System
from pipeline.experiment.truths.base import true_point
from pipeline.experiment.truths.event import LEAD_IN, Event, NoTruth, is_older_event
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
        notes += GridInverters(system.point).notes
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
        course = Course._make(
            np.concatenate([first.repeat(lead - faulted, axis=0), second[1:], third])
            for first, second, third in zip(at_rest, during, after, strict=True)
        )
        states = course.states
        order = np.array([machine.order for machine in case.machines])
        stored: list[Any] = [
            states[:, plant_kernel.DELTA],
            states[:, plant_kernel.SLIP] + 2 * np.pi * case.frequency,
            states[:, plant_kernel.EQ, order > 2],
            states[:, plant_kernel.ED, order > 3],
        ]
        notes = _inverter_notes(plants.inverters.units, course)
        return Event(
            np.hstack(stored), course.voltage, course.current, lead, notes, buses=course.buses
        )

    def event_path(self, system: System, label: str, seed: int, folder: Path) -> Path:
        """Return an older version's event if one is kept. Its name did not depend on inverters."""
        earlier = folder / self._file_name(
            system, label, super()._event_depends_on(system, label, seed)
        )
        if earlier.exists() and is_older_event(earlier):
            return earlier
        return super().event_path(system, label, seed, folder)

    def _event_depends_on(self, system: System, label: str, seed: int) -> list[Any]:
        of_inverters = [system.inverter_digest] if system.case.inverters else []
        return super()._event_depends_on(system, label, seed) + of_inverters


def _inverter_notes(inverters: list[Inverter], course: Course) -> tuple[str, ...]:
    notes = []
    if limited := np.flatnonzero(course.of_inverters(unit.LIMITED).any(axis=0)).tolist():
        notes.append(located("inverters reached a current limit", (inverters[k] for k in limited)))
    if course.phase_held.any():
        notes.append("the inverters kept their last phase while no other agreed with the network")
    return tuple(notes)
