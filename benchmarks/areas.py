"""The grid-wide filter where the case is not exact: NPCC, and an area of a large grid."""

import os
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.harness import experiment, one_core, peak_megabytes, show
from models import Case, load_case
from models.simulation.faults import rank_branches
from models.uncertain.area import ties_of
from pipeline.experiment.job import Job
from pipeline.experiment.methods import find_method
from pipeline.experiment.scenario import lead_in, simulate_scenario
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.catalogue import truth_of

_ZONE = range(4000, 5000)
_AREA_MACHINES = 30
_SUBSTATIONS = 6


def _recorded(folder: Path, arguments: list[str], fault: str | None) -> tuple[str, np.ndarray]:
    """A fault's frames from `truth=detailed`, since the truth does not bear on a frame's cost."""
    setting = experiment(*arguments, "truth=detailed", "sweep.filters=[recommended]")
    ((name, of_system),) = setting.systems.items()
    truth = truth_of(setting)
    system = truth.prepared(build_system(name, of_system))
    fault = fault or system.case.branch_label(rank_branches(system.point)[0])
    file = folder / truth.event_file(system, fault, 0)
    file.write_bytes(truth.simulate(system, fault, 0).to_bytes())
    rows = simulate_scenario(system, setting, fault, 0, folder).measurement
    if system.area:
        rows = np.vstack([lead_in(system, setting, fault, 0, folder), rows])
    return fault, system.channels.to_phasors(rows)


def _timed(arguments: list[str], fault: str, phasors: np.ndarray) -> tuple[float, int, float]:
    """Milliseconds for a frame with the prior's share, the states, and this process's memory."""
    setting = experiment(*arguments, "truth=detailed", "sweep.filters=[recommended]")
    ((name, of_system),) = setting.systems.items()
    job = Job(build_system(name, of_system), setting, fault, "recommended", 0)
    method = find_method("recommended", setting.filters["recommended"])
    times = []
    sizes = []
    job.estimator(method).run(phasors[:5])
    for _ in range(2):
        estimator = job.estimator(method)
        started = time.process_time()
        if (run := estimator.run(phasors)).status != "ok":
            raise SystemExit(f"recommended failed on {name}: {run.message}")
        times.append(time.process_time() - started)
        sizes.append(estimator.state_count)  # type: ignore[attr-defined]
    return 1e3 * min(times) / len(phasors), sizes[0], peak_megabytes()


def _area(case: Case) -> list[int]:
    """Grown within one of the case's zones, each time by the bus that adds the fewest ties."""
    neighbours = defaultdict(list)
    for branch in case.branches:
        neighbours[branch.from_bus].append(branch.to_bus)
        neighbours[branch.to_bus].append(branch.from_bus)
    buses = {next(machine.bus for machine in case.machines if machine.bus in _ZONE)}
    while sum(machine.bus in buses for machine in case.machines) < _AREA_MACHINES:
        beside = sorted(
            {other for bus in buses for other in neighbours[bus] if other in _ZONE} - buses
        )
        buses.add(min(beside, key=lambda b: sum(-1 if o in buses else 1 for o in neighbours[b])))
    return sorted(buses)


def _large_area(shared: Path) -> tuple[str, list[str], str]:
    """With PMUs on its ties and at a few substations, and a fault just outside."""
    stem = shared / "cases/psse/activsg2000"
    case = load_case(f"{stem}.raw", f"{stem}.dyr")
    buses = _area(case)
    ties = {k: case.branches[k] for k in ties_of(case, buses)}
    ends = [case.branch_label(k, tie.to_bus in buses) for k, tie in ties.items()]
    given = [f"path={stem}.raw", f"dynamics={stem}.dyr", f"area={buses}", "pmus=[]"]
    # Loads of constant current would take the simulation many minutes, and a frame no longer.
    common = [
        "+sweep=my_case",
        "world=realistic",
        "truth.load_kind=impedance",
        *(f"systems.my_case.{key}" for key in given),
    ]
    chosen = experiment(*common, f"systems.my_case.bus_pmus={_SUBSTATIONS}").systems["my_case"]
    substations = {channel.bus for channel in build_system("my_case", chosen).bus_channels}
    far = {end for tie in ties.values() for end in (tie.from_bus, tie.to_bus)} - {*buses}
    outside = next(
        k for k, b in enumerate(case.branches) if b.from_bus in far and b.to_bus not in buses
    )
    sites = ",".join([*ends, *map(str, sorted(substations))])
    title = f"activsg2000, an area of {len(buses)} buses and {len(ties)} ties"
    return title, [*common, f"systems.my_case.bus_pmus=[{sites}]"], case.branch_label(outside)


def main(small: bool) -> None:
    duration = f"simulation.duration={0.2 if small else 10}"
    trials: list[tuple[str, list[str], str | None]] = [
        ("npcc_detailed", ["+sweep=npcc_detailed"], None),
        ("npcc_realistic", ["+sweep=npcc_realistic"], None),
    ]
    if not small and (shared := os.environ.get("GRIDSWEEP_REFERENCE_DATA")):
        title, arguments, outside = _large_area(Path(shared))
        calibrated = "pmu.gain_error=0", "pmu.phase_error=0"
        trials.append((title, arguments, outside))
        trials.append(
            ("The same, with PMUs that are calibrated", [*arguments, *calibrated], outside)
        )
    rows = []
    for title, arguments, fault in trials:
        with tempfile.TemporaryDirectory() as folder:
            frames = _recorded(Path(folder), [*arguments, duration], fault)
        with one_core() as pool:
            cost, states, memory = pool.submit(_timed, [*arguments, duration], *frames).result()
        rows.append([title, f"{states:,}", f"{cost:.1f}", f"{1e3 / cost:.0f}", f"{memory:,.0f}"])
    header = ["Grid", "States", "ms a frame", "Frames a second", "Memory (MB)"]
    show("recommended on one core", header, rows)
