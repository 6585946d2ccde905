"""`local` on plants that share a PMU, and `recommended` on grids with inverters.

The defaults were chosen on the seeds below 12 of the plants' grid, and on `kundur_inverters`.
ren14 and WECC 240 need GRIDSWEEP_REFERENCE_DATA.
"""

import io
import os
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import plant_grid
from benchmarks.harness import show
from benchmarks.plant_calibration import all_wrong
from gridsweep.estimators import build_estimator
from models import Case, format_case, load_case
from pipeline import cli

_NOISE = 0.001  # pu
_FAULTS = [(bus, reactance) for bus in (5, 7, 8, 10) for reactance in (0.01, 0.03, 0.1)]
_FIRST_SCORED = 30  # frame, which is a second from the start
# The units' numbers, by what they are.
_KINDS = {
    "A lone machine": [1],
    "Two machines": [3, 8],
    "A machine beside wind": [4, 6],
    "Two machines and solar, on two buses": [2, 9, 10],
    "Solar alone": [5],
    "A battery that forms the grid": [7],
}


def _local_errors(seed: int, error: float, seconds: float) -> tuple[pd.DataFrame, float]:
    """Return a row for each state, and the seconds for a frame."""
    case, random = plant_grid.plant_case(), np.random.default_rng(seed)
    day = plant_grid.another_day(case, random)
    record = plant_grid.simulate(day, seconds, _FAULTS[seed % len(_FAULTS)])
    phasors = plant_grid.with_noise(record, _NOISE, random).phasors
    stated = all_wrong(case, error, random)
    setting = f"estimator.parameter_uncertainty={error}"
    estimator = build_estimator(stated, [*phasors], "local", setting, frame_rate=30)
    started = time.perf_counter()
    found = estimator.run(np.column_stack([*phasors.values()])).estimates
    spent = (time.perf_counter() - started) / len(record.time)
    rows = []
    for k, label in enumerate(estimator.state_labels):
        kind, _, number = label.rpartition("_")
        if kind in ("delta", "omega", "ip", "iq"):
            squares = (found.mean[:, k] - record.states[label])[_FIRST_SCORED:] ** 2
            covered = squares <= 1.96**2 * found.variance[_FIRST_SCORED:, k]
            rows.append((kind, int(number), squares.mean(), covered.mean()))
    return pd.DataFrame(rows, columns=["kind", "unit", "square", "covered"]), spent


def _local(small: bool) -> None:
    for error in (0.0,) if small else (0.0, 0.1):
        seeds = range(12, 13 if small else 24)
        runs = [_local_errors(seed, error, 3 if small else 12) for seed in seeds]
        errors = pd.concat([rows for rows, _ in runs])
        table = []
        for name, units in _KINDS.items():
            means = errors[errors["unit"].isin(units)].groupby("kind").mean()
            cells = {k: f"{r.square**0.5:.2g}, {r.covered:.0%}" for k, r in means.iterrows()}
            table.append([name, *(cells.get(kind, "") for kind in ("delta", "omega", "ip", "iq"))])
        spent = np.median([seconds for _, seconds in runs])
        title = f"local, with figures {error:.0%} off; {1e3 * spent:.1f} ms for a frame of all six"
        show(title, ["Plant", "Angle (rad)", "Speed (rad/s)", "I_p (pu)", "I_q (pu)"], table)


def _recommended(case: Case, folder: Path, *settings: str) -> str:
    (folder / "grid.case").write_text(format_case(case))
    arguments = [
        *(
            "+sweep=my_case",
            "world=realistic",
            *settings,
            "truth=detailed",
            "sweep.filters=[recommended]",
        ),
        *(f"systems.my_case.path={folder}/grid.case", f"output={folder}/out"),
        *("overwrite=true", "report=false", "cluster.workers=0"),
    ]
    with redirect_stdout(io.StringIO()):
        if cli.run(cli.sweep, arguments):
            raise SystemExit(f"the sweep failed: {' '.join(settings)}")
    angles = pd.read_csv(folder / "out/summary.csv").set_index("state_type").loc["delta"]
    failed = f", {angles['failed']} failed" if angles["failed"] else ""
    return f"{angles['mean']:.2g}, {angles['coverage']:.0%}{failed}"


def _grid_wide(small: bool, folder: Path) -> None:
    cases = {"kundur_inverters": load_case("kundur_inverters")}
    size = ["sweep.faults.count=8", "sweep.seeds=2", "simulation.duration=6"]
    two = "systems.my_case.pmus=2"
    worlds = {"At every machine": size, "Two": [*size, two]}
    runs = [("kundur_inverters", pmus, settings) for pmus, settings in worlds.items()]
    if small:
        runs = [("kundur_inverters", "Two", [two, "sweep.faults.count=1", "simulation.duration=1"])]
    elif setting := os.environ.get("GRIDSWEEP_REFERENCE_DATA"):
        for stem in (Path(setting, "cases/dynamic/ren14"), Path(setting, "cases/psse/wecc240")):
            cases[stem.name] = load_case(f"{stem}.raw", f"{stem}.dyr")
        runs += [("ren14", pmus, settings) for pmus, settings in worlds.items()]
        thirty = ["systems.my_case.pmus=30", "pmu.frame_rate=30", "simulation.duration=4"]
        runs.append(("wecc240", "Thirty", thirty))
    ways = "estimator.inverters=model", "estimator.inverters=injection"
    rows = [
        [name, pmus, *(_recommended(cases[name], folder, *settings, way) for way in ways)]
        for name, pmus, settings in runs
    ]
    header = ["Grid", "PMUs", "Their models", "Unknown injections"]
    show("recommended: the angles' error (rad), and how many are covered", header, rows)


def main(small: bool) -> None:
    _local(small)
    with tempfile.TemporaryDirectory() as made:
        _grid_wide(small, Path(made))
