"""What the truths with full models share: one kind of fault, and events that are kept."""

from typing import Any, TypeVar

from models.simulation.faults import Fault, FaultSite
from pipeline.config import schema
from pipeline.experiment.systems import System
from pipeline.experiment.truths.base import Truth, describe_loads

Settings = TypeVar("Settings", bound=schema.FullModels)


class SimulatedTruth(Truth[Settings]):
    def describe_faults(self) -> str:
        return (
            "Its faults differ from truth=model's: each stays on the bus until both ends of "
            f"the line open together, a bolted one has {self.settings.bolted_reactance:g} pu of "
            f"reactance, and there is no process noise.{describe_loads(self.settings)}"
        )

    def fault_shunt(self, system: System, fault: Fault) -> tuple[int, complex | None]:
        """Return a fault's bus and impedance; the second is None for the mere loss of a line."""
        branch = system.case.branches[fault.branch]
        bus = branch.to_bus if fault.at_to_bus else branch.from_bus
        if fault.kind == "loss_of_line":
            return bus, None
        thevenin = FaultSite(system.point, fault.branch, fault.at_to_bus).thevenin()
        return bus, fault.impedance(thevenin) or 1j * self.settings.bolted_reactance

    def _event_depends_on(self, system: System, label: str, seed: int) -> list[Any]:
        # Without its defaults, so that a new key leaves the names of kept events as they are.
        changed = self.settings.model_dump(
            exclude={"description", "time_limit"}, exclude_defaults=True
        )
        fault = self.fault(system, label, seed)
        timing = self.timing(system)
        return [system.digests, fault, changed, round(timing.step, 12), round(timing.times[-1], 9)]
