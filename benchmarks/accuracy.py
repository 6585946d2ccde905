"""`pipeline.estimate` with its defaults, on events that ANDES and PSS/E simulated.

No default was chosen on these events. WECC 240 and PSS/E's need GRIDSWEEP_REFERENCE_DATA. ANDES's
are kept in the cache, since they take ten minutes to make.
"""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import experiment, show
from models import Case, format_case
from models.dynamics.priors import misjudged
from models.pmus.errors import PmuErrors, p_class_window
from models.simulation.faults import rank_branches
from numerics.arrays import Array
from numerics.kernel_cache import cache_folder
from pipeline import cli
from pipeline.config.schema import FilesTruth
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.catalogue import truth_of
from pipeline.experiment.truths.event import Event, load_event
from pipeline.experiment.truths.file_truth import read_events
from pipeline.store.manifest import read_attributes
from pipeline.store.reading import open_results
from pipeline.store.variables import FORMAT_VERSION


@dataclass(frozen=True)
class Trial:
    case: Case
    event: Event
    rate: float  # of its samples
    branch: str


def andes_trials(path: str, dynamics: str, ranks: list[int], seconds: float) -> Iterator[Trial]:
    files = f"systems.my_case.path={path}", f"systems.my_case.dynamics={dynamics}"
    setting = experiment("+sweep=my_case", "truth=andes", f"simulation.duration={seconds}", *files)
    truth = truth_of(setting)
    system = truth.prepared(build_system("my_case", setting.systems["my_case"]))
    for rank in ranks:
        label = system.case.branch_label(rank_branches(system.point)[rank])
        kept = cache_folder(f"benchmark-events-{FORMAT_VERSION}") / truth.event_file(
            system, label, 0
        )
        if not kept.exists():
            kept.write_bytes(truth.simulate(system, label, 0).to_bytes())
        yield Trial(system.case, load_event(kept), 120, label)


def _groups(small: bool) -> Iterator[tuple[str, list[Trial]]]:
    yield (
        "Kundur",
        list(andes_trials("kundur", "null", [1] if small else [1, 2, 3], 0.5 if small else 10)),
    )
    if small:
        return
    yield "NPCC", list(andes_trials("npcc", "null", [0, 1, 2, 3], 10))
    yield "WECC 179", list(andes_trials("wecc179", "null", [0, 1, 2], 10))
    if not (setting := os.environ.get("GRIDSWEEP_REFERENCE_DATA")):
        return
    stem, folder = Path(setting, "cases/psse/wecc240"), Path(setting, "recordings/psse")
    yield "WECC 240", list(andes_trials(f"{stem}.raw", f"{stem}.dyr", [0, 2], 10))
    yield "WECC 240, two units run away", list(andes_trials(f"{stem}.raw", f"{stem}.dyr", [1], 10))
    files = (
        f"systems.my_case.path={folder}/FourBusMulti.raw",
        f"systems.my_case.dynamics={folder}/FourBus_multigen.dyr",
    )
    system = build_system("my_case", experiment("+sweep=my_case", *files).systems["my_case"])
    found = read_events(
        system, FilesTruth(kind="files", path=str(folder), channels=None, events={})
    )
    for name, branch in (("line_trip", "101-103"), ("gen_trip", "auto")):
        yield f"PSS/E, {name}", [Trial(system.case, found.events[name], found.rate, branch)]


def write_recording(path: Path, trial: Trial, noise: float | PmuErrors, seed: int) -> Array:
    """With a PMU at every machine, at about 60 frames a second. Returns the true states.

    A PMU with more errors than a level of noise has a P-class window too.
    """
    event = trial.event
    every = max(round(trial.rate / 60), 1)
    samples = np.arange(event.lead % every, len(event.states), every)
    random = np.random.default_rng(seed)
    columns = {"time": (samples - event.lead) / trial.rate}
    for k, site in enumerate(trial.case.sites):
        true = np.column_stack([event.voltage[:, k], event.current[:, k]])
        if isinstance(noise, PmuErrors):
            added = noise.draw(len(samples), np.random.SeedSequence([seed, k])).view(complex)
            windowed = p_class_window(true, trial.rate / trial.case.frequency)[samples]
            measured = (windowed * noise.factors(len(samples), random, random) + added).T
        else:
            measured = true[samples].T + noise * random.standard_normal((2, len(samples), 2)) @ [
                1,
                1j,
            ]
        for name, phasor in zip("vi", measured, strict=True):
            columns |= {
                f"{site}_{name}m": abs(phasor),
                f"{site}_{name}a": np.angle(phasor, deg=True),
            }
    pd.DataFrame(columns).to_csv(path, index=False, float_format="%.7f")
    return event.states[samples[samples >= event.lead]]


def _score(
    trial: Trial, name: str, noise: float, error: float, seed: int, skip: float
) -> list[float]:
    """Errors, coverage and band over error, each of angles and speeds; and the page's warnings."""
    case = trial.case
    count = len(trial.case.machines)
    with tempfile.TemporaryDirectory() as made:
        folder = Path(made)
        truth = write_recording(folder / "event.csv", trial, noise, seed)
        (folder / "grid.case").write_text(
            format_case(misjudged(case, error, np.random.default_rng(seed)) if error else case)
        )
        arguments = [
            f"filter={name}",
            f"system.path={folder}/grid.case",
            f"recording.path={folder}/event.csv",
        ]
        arguments += [
            f"estimator.parameter_uncertainty={error}",
            f"output={folder}/out",
            "report=false",
        ]
        with redirect_stdout(io.StringIO()):
            if cli.run(
                cli.estimate,
                arguments + ([f"event.branch={trial.branch}"] if name != "local" else []),
            ):
                raise SystemExit(f"{name} failed on {trial.branch}")
        results = open_results(folder / "out").sel(time=slice(skip - 1e-6, None)).load()
        warnings = len(read_attributes(folder / "out/results.zarr")["warnings"])
    # Classical machines' angles are all but measured, and would flatter `local`.
    scored = [machine.order > 2 or name != "local" for machine in case.machines]
    errors, variances = (
        values[:, : 2 * count].reshape(-1, 2, count)[..., scored]
        for values in (
            results["estimate"].values[:, : 2 * count]
            - truth[-results.sizes["time"] :, : 2 * count],
            results["variance"].values,
        )
    )
    rms = np.sqrt(np.mean(errors**2, axis=(0, 2)))
    covered = np.mean(errors**2 < 1.96**2 * variances, axis=(0, 2))
    return [*rms, *covered, *np.sqrt(variances.mean(axis=(0, 2))) / rms, warnings]


def main(small: bool) -> None:
    rows = []
    for group, trials in _groups(small):
        runs = [("local", 0.001, 0.0, 0.0), ("local", 0.01, 0.0, 0.0)]
        runs += [("local", noise, 0.0, 2.0) for noise in (0.001, 0.01) if not trials[0].event.lead]
        runs += [
            ("local", 0.001, 0.1, 0.0),
            ("recommended", 0.01, 0.0, 0.0),
            ("recommended", 0.01, 0.1, 0.0),
        ]
        for name, noise, error, skip in runs:
            # With wrong figures a machine is in or out of its band throughout, so it takes many
            # draws.
            draws = max(
                len(trials), 150 // len(trials[0].case.machines) * (error > 0 and not small)
            )
            scores = [
                _score(trials[k % len(trials)], name, noise, error, k, skip) for k in range(draws)
            ]
            a, b, c, d, e, f, warned = np.mean(scores, axis=0)
            label = [
                f"{group}, from {skip:g} s" if skip else group,
                name,
                f"{noise:g}",
                f"{error:.0%}",
            ]
            rows.append(
                [
                    *label,
                    f"{a:.4f}",
                    f"{b:.3f}",
                    f"{c:.0%}",
                    f"{d:.0%}",
                    f"{e:.1f}",
                    f"{f:.1f}",
                    f"{warned:.1f}",
                ]
            )
    header = [
        "Events",
        "Filter",
        "Noise",
        "Figures off",
        "Angle (rad)",
        "Speed (rad/s)",
        "Angles covered",
    ]
    header += ["Speeds covered", "Angle band/error", "Speed band/error", "Warnings"]
    show("Means over the events, from the clearing on", header, rows)
