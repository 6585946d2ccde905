"""How a frame's time and memory grow, on copies of NPCC that are joined in a chain."""

from dataclasses import replace

import numpy as np

import filters
from benchmarks.harness import TIMED_FILTERS, experiment, one_core, peak_megabytes, show
from models import Case, GridModel, initialise, load_case
from models.case import Branch
from models.simulation.trajectories import simulate

_FRAME_PERIOD = 1e3 / 60  # ms


def joined(case: Case, copies: int) -> Case:
    """Each copy keeps its slack bus, so that the ties carry nothing at rest."""
    offsets = range(0, 1000 * copies, 1000)
    count = len(case.machines)
    ties = [
        Branch(from_bus=bus + at - 1000, to_bus=bus + at, x=0.02)
        for at in offsets[1:]
        for bus in (1, 127)
    ]
    lines = [
        replace(b, from_bus=b.from_bus + at, to_bus=b.to_bus + at)
        for at in offsets
        for b in case.branches
    ]
    return replace(
        case,
        buses=tuple(replace(bus, number=bus.number + at) for at in offsets for bus in case.buses),
        branches=(*lines, *ties),
        machines=tuple(
            replace(m, number=m.number + at // 1000 * count, bus=m.bus + at)
            for at in offsets
            for m in case.machines
        ),
    )


def _measure(name: str, copies: int) -> tuple[float, float]:
    """Milliseconds for a frame, and the megabytes that the filter adds to the process's peak."""
    case = load_case("npcc")
    random = np.random.default_rng(0)
    sites = experiment("+sweep=npcc_faults").systems["npcc"].pmus
    assert isinstance(sites, list)
    for size in (1, copies):  # the first pass loads the kernels
        pmus = [case.find_machine(site, "") + 48 * copy for copy in range(size) for site in sites]
        point = initialise(joined(case, size))
        model = GridModel(
            point, point.admittance(10), pmus, substeps=2 if name == "recommended" else 1
        )
        states = len(model.equilibrium)
        frames = max(300 // size**2, 8)
        truth = simulate(model, model.equilibrium, 1e-4 * random.standard_normal((frames, states)))
        y = model.measure(truth.T).T + 0.01 * random.standard_normal((frames + 1, 4 * len(pmus)))
        before = peak_megabytes()
        result = filters.estimate(
            name,
            model,
            y,
            mean=model.equilibrium,
            covariance=1e-6 * np.eye(states),
            process_noise=1e-8 * np.eye(states),
            measurement_noise=1e-4 * np.eye(4 * len(pmus)),
        )
        if result.status != "ok":
            raise RuntimeError(f"{name} {result.status} at {states} states")
    return 1e3 * result.seconds / frames, peak_megabytes() - before


def _exponent(sizes: list[int], values: list[float]) -> str:
    """The power of n that fits best."""
    return f"{np.polyfit(np.log(sizes), np.log(np.maximum(values, 1e-3)), 1)[0]:.1f}"


def main(small: bool) -> None:
    copies = [1, 2] if small else [1, 2, 3, 4, 7, 10]
    rows = []
    sizes = [150 * count for count in copies]
    for name in TIMED_FILTERS[: 1 if small else None]:
        with one_core() as process:
            # Growing sizes in one process, so each peak is counted from the first.
            measured = [process.submit(_measure, name, count).result() for count in copies]
        times = [m[0] for m in measured]
        memory = np.cumsum([m[1] for m in measured]).tolist()
        keeps_up = max(
            (size for size, ms in zip(sizes, times, strict=True) if ms < _FRAME_PERIOD), default=0
        )
        growth = [_exponent(sizes, times), f"{memory[-1]:.0f}", _exponent(sizes[-3:], memory[-3:])]
        rows.append([name, *(f"{ms:.3g}" for ms in times), *growth, str(keeps_up)])
    header = [
        "Filter",
        *map(str, sizes),
        "Time as n^",
        "MB at the largest",
        "Memory as n^",
        "60 frames/s up to",
    ]
    show("Milliseconds for a frame, by number of states", header, rows)
