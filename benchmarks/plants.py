"""With a plant's own controllers: `truth=detailed` beside ANDES, and `local` on a mix of models."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.harness import experiment, show
from models import initialise, load_case
from models.simulation.faults import rank_branches
from pipeline.estimate import LocalEstimator
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.catalogue import truth_of


def _beside_andes(name: str, seconds: float) -> list[str]:
    times, angles = [], []
    for kind in ("detailed", "andes"):
        chosen = f"sweep.systems=[{name}]", f"truth={kind}", f"simulation.duration={seconds}"
        setting = experiment("+sweep=my_case", *chosen)
        truth = truth_of(setting)
        system = truth.prepared(build_system(name, setting.systems[name]))
        fault = system.case.branch_label(rank_branches(system.point)[0])
        truth.prepare_simulator()
        for _ in range(2 if kind == "detailed" else 1):  # the first loads the kernel
            started = time.process_time()
            event = truth.simulate(system, fault, 0)
        times.append(time.process_time() - started)
        simulated = event.states[event.lead :, : len(system.case.machines)]
        angles.append(simulated - simulated.mean(axis=1, keepdims=True))
    gap = np.sqrt(np.mean(np.subtract(*angles) ** 2))
    return [name, f"{times[0]:.3f}", f"{times[1]:.1f}", f"{times[1] / times[0]:.0f}", f"{gap:.4f}"]


def _local(name: str, count: int, uncertainty: float) -> float:
    """Microseconds for a machine's frame, on copies of the case's machines that have a field."""
    point = initialise(load_case(name))
    random = np.random.default_rng(0)
    case = point.case
    chosen = np.resize([k for k, machine in enumerate(case.machines) if machine.order > 2], count)
    machines = [replace(case.machines[k], number=n) for n, k in enumerate(chosen.tolist(), 1)]
    controllers = [
        replace(controller, machine=number)
        for number, k in enumerate(chosen.tolist(), 1)
        for controller in case.controllers
        if controller.machine == case.machines[k].number
    ]
    local = LocalEstimator(machines, controllers=controllers, parameter_uncertainty=uncertainty)
    at_rest = np.array(point.terminal_phasors())[:, chosen]
    times = []
    for _ in range(120):
        voltage, current = at_rest + 0.001 * random.standard_normal((2, count, 2)) @ [1, 1j]
        started = time.process_time()
        local.step(voltage, current)
        times.append(time.process_time() - started)
    assert not local.failures.any()
    return 1e6 * float(np.median(times[60:])) / count


def main(small: bool) -> None:
    systems, count = (["kundur"], 8) if small else (["kundur", "npcc", "wecc179"], 3000)
    rows = []
    for name in systems:
        plain, uncertain = (_local(name, count, spread) for spread in (0.0, 0.05))
        rows.append([name, f"{plain:.1f}", f"{uncertain:.1f}", f"{1e6 / 60 / plain:,.0f}"])
    header = ["Machines of", "us a frame", "With uncertain figures", "At 60 frames a second"]
    show(f"local with controllers, on {count:,} machines and one core", header, rows)
    header = ["System", "Ours (s)", "ANDES (s)", "Times as fast", "Relative angles apart (rad RMS)"]
    rows = [_beside_andes(name, 0.5 if small else 10) for name in systems]
    show("One fault with truth=detailed", header, rows)
