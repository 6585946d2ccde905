"""ANDES as a sweep's truth: each fault as ANDES is asked for it."""

from dataclasses import replace

from pipeline.config import schema
from pipeline.experiment.systems import System
from pipeline.experiment.truths.andes.code import generated_code
from pipeline.experiment.truths.andes.inputs import AndesRun, read_andes_inputs
from pipeline.experiment.truths.andes.run import simulate_with_andes
from pipeline.experiment.truths.base import true_loads
from pipeline.experiment.truths.event import Event
from pipeline.experiment.truths.simulated import SimulatedTruth


class AndesTruth(SimulatedTruth[schema.AndesTruth]):
    simulator = "ANDES"

    def describe(self) -> str:
        return (
            "The truth is ANDES's simulation with the case's full models, which the filters do not "
            f"have. {self.describe_faults()}"
        )

    def prepared(self, system: System) -> System:
        of_system = self.experiment.systems[system.name]
        place = f"systems.{system.name}"
        return replace(system, for_truth=read_andes_inputs(system.point, of_system, place))

    def prepare_simulator(self) -> None:
        generated_code()

    def simulate(self, system: System, label: str, seed: int) -> Event:
        settings = self.settings
        fault = self.fault(system, label, seed)
        timing = self.timing(system)
        bus, shunt = self.fault_shunt(system, fault)
        run = AndesRun(
            inputs=system.for_truth,
            bus=bus,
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
