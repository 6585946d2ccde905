"""ANDES as a sweep's truth: each fault as ANDES is asked for it."""

from dataclasses import replace
from typing import Any

from models.faults import FaultSite
from pipeline.config import schema
from pipeline.experiment.systems import System
from pipeline.experiment.truths.andes.code import generated_code
from pipeline.experiment.truths.andes.inputs import AndesRun, read_andes_inputs
from pipeline.experiment.truths.andes.run import simulate_with_andes
from pipeline.experiment.truths.base import Truth, describe_loads, true_loads
from pipeline.experiment.truths.event import Event


class AndesTruth(Truth[schema.AndesTruth]):
    simulator = "ANDES"

    def describe(self) -> str:
        return (
            "The truth is ANDES's simulation with the case's full models, which the filters do not "
            "have. Its faults differ from truth=model's: each stays on the bus until both ends of "
            f"the line open together, a bolted one has {self.settings.bolted_reactance:g} pu of "
            f"reactance, and there is no process noise.{describe_loads(self.settings)}"
        )

    def prepared(self, system: System) -> System:
        own, place = self.experiment.systems[system.name], f"systems.{system.name}"
        return replace(system, for_truth=read_andes_inputs(system.case, own, place))

    def prepare_simulator(self) -> None:
        generated_code()

    def simulate(self, system: System, label: str, seed: int) -> Event:
        settings, fault, timing = (
            self.settings,
            self.fault(system, label, seed),
            self.timing(system),
        )
        branch, shunt = system.case.branches[fault.branch], None
        if fault.kind != "loss_of_line":
            thevenin = FaultSite(system.point, fault.branch, fault.at_to_bus).thevenin()
            shunt = fault.impedance(thevenin) or 1j * settings.bolted_reactance
        run = AndesRun(
            inputs=system.for_truth,
            bus=branch.to_bus if fault.at_to_bus else branch.from_bus,
            branch=fault.branch,
            shunt=shunt,
            clearing=fault.far_clearing,
            duration=timing.times[-1],
            rate=1 / timing.step,
            step=1 / (settings.steps_per_cycle * system.case.frequency),
            load_factors=true_loads(system, settings, label),
            load_kind=settings.load_kind,
            must_rest=settings.must_rest,
            time_limit=settings.time_limit,
        )
        return simulate_with_andes(run, system.point)

    def _event_depends_on(self, system: System, label: str, seed: int) -> list[Any]:
        # Without its defaults, so that a new key leaves the names of kept events as they are.
        own = self.settings.model_dump(exclude={"description", "time_limit"}, exclude_defaults=True)
        fault, timing = self.fault(system, label, seed), self.timing(system)
        return [system.digests, fault, own, round(timing.step, 12), round(timing.times[-1], 9)]
