"""`pipeline.calibrate` on four faults that ANDES simulated, and its result on a fifth.

No default was chosen on these faults. WECC 240 needs GRIDSWEEP_REFERENCE_DATA.
"""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.accuracy import Trial, andes_trials, write_recording
from benchmarks.harness import experiment, show
from gridsweep.calibration.variables import Verdict
from models import Case, format_case
from models.dynamics.priors import UNCERTAIN_IN_CONTROLLERS, misjudged, scaled_controllers
from models.playback.parameters import PlantParameters
from models.playback.unit_parameters import NOT_MEASURES
from models.pmus.errors import PmuErrors
from numerics.arrays import Array
from pipeline import cli
from pipeline.experiment.systems import pmu_errors
from pipeline.store.reading import labels, open_results

RANKS = [5, 10, 15, 20, 25]  # of the faulted branches, by their flows
NOISE = 0.001  # pu
ERROR = 0.1  # of each stated parameter
_FREQUENCY_NOISE = 0.001  # Hz


def run_quietly(command: cli.Command, folder: Path, name: str, *arguments: str) -> xr.Dataset:
    with redirect_stdout(io.StringIO()):
        if cli.run(command, [*arguments, f"output={folder / name}", "report=false"]):
            raise SystemExit(f"{command.__name__} failed in {folder}")
    return open_results(folder / name).load()


def _all_wrong(case: Case, error: float) -> Case:
    """`misjudged` leaves the controllers' limits and saturation right, and this does not."""
    stated = misjudged(case, error, np.random.default_rng(0))
    random = np.random.default_rng(1)

    def is_still_right(name: str, value: float) -> bool:
        was_changed = value and UNCERTAIN_IN_CONTROLLERS.fullmatch(name)
        return not (was_changed or NOT_MEASURES.fullmatch(name))

    def factor() -> float:
        return float(np.exp(error * random.standard_normal()))

    return replace(stated, controllers=scaled_controllers(stated, factor, is_still_right))


def prepare(
    folder: Path, trials: list[Trial], error: float, noise: float | PmuErrors
) -> tuple[list[str], Array]:
    """The arguments for all events but the last, which is last.csv, and that one's true states."""
    case = trials[0].case
    names = [*(f"event_{k}" for k in range(len(trials) - 1)), "last"]
    stated = _all_wrong(case, error) if error else case
    (folder / "stated.case").write_text(format_case(stated))
    for seed, (name, trial) in enumerate(zip(names, trials, strict=True)):
        truth = write_recording(folder / f"{name}.csv", trial, noise, seed)
    return [f"system.path={folder}/stated.case", f"recordings={folder}/event_*.csv"], truth


def _replace_angles(folder: Path, trials: list[Trial]) -> None:
    """Rewrite the fit's events as V, f, P and Q. Each f is the true mean over the frame before."""
    for seed, trial in enumerate(trials[:-1]):
        path = folder / f"event_{seed}.csv"
        random = np.random.default_rng(seed)
        rows = pd.read_csv(path)
        write_recording(path, trial, 0.0, seed)
        exact = pd.read_csv(path)
        columns = {"time": rows["time"].to_numpy()}
        period = np.diff(columns["time"]).mean()
        for site in trial.case.sites:
            turns = np.unwrap(exact[f"{site}_va"], period=360) / 360
            hertz = trial.case.frequency + np.diff(turns, prepend=turns[0]) / period
            lead = np.radians(rows[f"{site}_va"] - rows[f"{site}_ia"])
            power = (rows[f"{site}_vm"] * rows[f"{site}_im"] * np.exp(1j * lead)).to_numpy()
            columns |= {
                f"{site}_vm": rows[f"{site}_vm"].to_numpy(),
                f"{site}_f": hertz + _FREQUENCY_NOISE * random.standard_normal(len(hertz)),
                f"{site}_p": power.real,
                f"{site}_q": power.imag,
            }
        pd.DataFrame(columns).to_csv(path, index=False, float_format="%.7f")


def _true_figures(case: Case, results: xr.Dataset) -> Array:
    names = labels(results, "parameter")
    true = np.full(results["stated"].shape, np.nan)
    for row, machine in zip(true, case.machines, strict=True):
        controllers = [
            controller for controller in case.controllers if controller.machine == machine.number
        ]
        for figure in PlantParameters.of_machine(machine, controllers).parameters:
            if (label := f"{figure.part}.{figure.label}") in names:
                row[names.index(label)] = figure.stated
    return true


def _intervals(case: Case, results: xr.Dataset) -> list[str]:
    true = _true_figures(case, results)
    determined = results["determined"].values
    holds = (results["low"].values <= true) & (true <= results["high"].values)
    known = np.isfinite(true)
    inertia = labels(results, "parameter").index("machine.H")
    written = np.where(determined, results["fitted"], results["stated"])
    return [
        f"{np.median(abs(written / true - 1)[:, inertia]):.2%}",
        *(f"{flags.mean():.0%}" for flags in (determined[known], holds[known], holds[determined])),
        f"{np.mean(results['doubts'].values == ''):.0%}",
        f"{np.mean(results['verdict'].values == Verdict.passes):.0%}",
    ]


def _playbacks(folder: Path) -> list[str]:
    """Errors of P and Q together in pu, and what the noise alone gives."""
    found = []
    for name, case in (("before", "stated.case"), ("after", "fit/calibrated.case")):
        arguments = f"system.path={folder / case}", f"recordings={folder}/last.csv"
        results = run_quietly(cli.validate, folder, name, *arguments).isel(event=0)
        found += [np.hypot(*results[variable].values[:, :2].T) for variable in ("error", "noise")]
    before, _, after, noise = found
    # From one draw of the noise to another, a playback's error varies by a tenth or two.
    is_met = (after < before / 3) | (after < 1.25 * noise)
    means = (np.sqrt(np.nanmean(values**2)) for values in (before, after, noise))
    return [*(f"{mean:.4f}" for mean in means), f"{is_met.mean():.0%}"]


def _angles(folder: Path, case: Case, truth: Array) -> list[str]:
    """`local`'s error and coverage. Classical machines' angles are all but measured."""
    stated = f"system.path={folder}/stated.case"
    cells = []
    runs = {
        "stated": [stated, f"estimator.parameter_uncertainty={ERROR}"],
        "written": [f"system.path={folder}/fit/calibrated.case"],
        "covariance": [stated, f"estimator.calibration={folder}/fit"],
    }
    scored = np.flatnonzero([machine.order > 2 for machine in case.machines])
    for name, arguments in runs.items():
        recording = f"recording.path={folder}/last.csv"
        results = run_quietly(cli.estimate, folder, name, "filter=local", recording, *arguments)
        mean, variance = (
            results[variable].values[-len(truth) :, scored] for variable in ("estimate", "variance")
        )
        squares = (mean - truth[:, scored]) ** 2
        cells.append(
            f"{np.sqrt(np.nanmean(squares)):.4f}, {np.mean(squares < 1.96**2 * variance):.0%}"
        )
    return cells


def _systems(small: bool) -> Iterator[tuple[str, list[Trial]]]:
    if small:
        yield "Kundur", list(andes_trials("kundur", "null", [1, 2], 0.5))
        return
    yield "NPCC", list(andes_trials("npcc", "null", RANKS, 10))
    yield "WECC 179", list(andes_trials("wecc179", "null", RANKS, 10))
    if setting := os.environ.get("GRIDSWEEP_REFERENCE_DATA"):
        stem = Path(setting, "cases/psse/wecc240")
        yield "WECC 240", list(andes_trials(f"{stem}.raw", f"{stem}.dyr", RANKS, 10))


def main(small: bool) -> None:
    field = pmu_errors(experiment("+sweep=npcc_realistic"))
    worlds = {"10% off": (ERROR, NOISE), "with field PMUs": (ERROR, field), "right": (0.0, NOISE)}
    no_angles = {"10% off, no angles": (ERROR, NOISE), "right, no angles": (0.0, NOISE)}
    fits, fifths = [], []
    for system, trials in _systems(small):
        chosen = worlds if system == "WECC 240" else worlds | no_angles  # which is slow
        for world, (error, noise) in [*chosen.items()][: 1 if small else None]:
            with tempfile.TemporaryDirectory() as made:
                folder = Path(made)
                case = trials[0].case
                arguments, truth = prepare(folder, trials, error, noise)  # type: ignore[arg-type]
                if world.endswith("no angles"):
                    _replace_angles(folder, trials)
                results = run_quietly(cli.calibrate, folder, "fit", *arguments)
                fits.append([system, world, *_intervals(case, results)])
                if world == "10% off":
                    fifths.append([system, *_playbacks(folder), *_angles(folder, case, truth)])
    header = ["System", "Figures", "Median error of H", "Determined", "Intervals that hold"]
    show(
        "Calibration",
        [*header, "Of the determined", "Vouched for", "Stated models that pass"],
        fits,
    )
    header = ["System", "Playback before (pu)", "After", "Noise", "At a third or the noise"]
    show(
        "On a fifth event",
        [*header, "local, stated", "Written file", "With the covariance"],
        fifths,
    )
