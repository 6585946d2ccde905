"""ANDES as a sweep's truth: each fault as ANDES is asked for it."""

from dataclasses import replace

from models.faults import FaultSite
from pipeline.config import schema
from pipeline.experiment.systems import System, Timing
from pipeline.experiment.truths.andes_inputs import AndesRun, read_andes_inputs
from pipeline.experiment.truths.andes_run import simulate_with_andes
from pipeline.experiment.truths.event import Event
from pipeline.experiment.truths.own_model import chosen_fault, true_loads


def with_andes_inputs(system: System, settings: schema.System) -> System:
    return replace(
        system, for_andes=read_andes_inputs(system.case, settings, f"systems.{system.name}")
    )


def andes_event(system: System, experiment: schema.Experiment, label: str, seed: int) -> Event:
    truth, case = experiment.truth, system.case
    assert isinstance(truth, schema.AndesTruth) and system.for_andes
    fault, timing = chosen_fault(system, experiment, label, seed), Timing.of(case, experiment)
    branch, shunt = case.branches[fault.branch], None
    if fault.kind != "loss_of_line":
        thevenin = FaultSite(system.point, fault.branch, fault.at_to_bus).thevenin()
        shunt = fault.impedance(thevenin) or 1j * truth.bolted_reactance
    run = AndesRun(
        inputs=system.for_andes,
        bus=branch.to_bus if fault.at_to_bus else branch.from_bus,
        branch=fault.branch,
        shunt=shunt,
        clearing=fault.far_clearing,
        duration=timing.times[-1],
        rate=1 / timing.step,
        step=1 / (truth.steps_per_cycle * case.frequency),
        load_factors=true_loads(system, truth, label),
        load_kind=truth.load_kind,
        must_rest=truth.must_rest,
        time_limit=truth.time_limit,
    )
    return simulate_with_andes(run, system.point)
