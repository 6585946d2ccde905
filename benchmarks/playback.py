"""One playback beside ANDES's PLBVFU1, and NPCC's calibration beside ANDES's four simulations."""

import logging
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import Trial, andes_trials
from benchmarks.calibration import ERROR, NOISE, RANKS, prepare, run_quietly
from benchmarks.harness import experiment, show
from gridsweep.calibration.fitting.copies import Plant
from gridsweep.calibration.fitting.fit import Fit
from gridsweep.calibration.fitting.playback import play_back
from gridsweep.calibration.fitting.unknowns import Prior
from models.playback.model import PlantModel
from models.playback.parameters import PlantParameters
from models.playback.terminals import Signals, Terminals
from numerics.arrays import Array
from pipeline import cli
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.catalogue import truth_of

_GENROU = {
    "Td10": "td0_prime", "Td20": "td0_subtransient", "Tq10": "tq0_prime", "xd": "xd", "xq": "xq",
    "Tq20": "tq0_subtransient", "xd1": "xd_prime", "xq1": "xq_prime", "xd2": "xd_subtransient",
    "xq2": "xd_subtransient", "xl": "xl", "ra": "ra", "D": "d", "Sn": "mva",
}  # fmt: skip


def _ours(plant: PlantParameters, terminals: Terminals) -> tuple[list[float], Array]:
    """Seconds to find the event's start by a fit, and for a playback from it; and its P."""
    count = len(plant.parameters)
    for _ in range(3):  # the first loads the kernels
        times = [time.perf_counter()]
        model = PlantModel(plant, 60)
        signals = Signals(terminals, model.reactance, plays_field=False)
        prior = Prior(np.full(count, ERROR), 0.0, np.ones(count, bool))
        fit = Fit(Plant(model, [signals]), prior).take_in([0])
        times.append(time.perf_counter())
        (playback,) = play_back(fit, np.zeros(count), [0])
        times.append(time.perf_counter())
    return np.diff(times).tolist(), playback.simulated[:, 0]


def _andes(plant: PlantParameters, terminals: Terminals, folder: Path) -> tuple[float, Array]:
    """Its seconds once it is set up, and its P. PLBVFU1 takes a frequency in place of an angle."""
    import andes

    logging.getLogger("andes").setLevel(logging.CRITICAL)
    m, voltage = plant.layout.machines[0], terminals.voltage
    times = np.arange(len(voltage)) * terminals.period
    angle = np.unwrap(np.angle(voltage))
    frequency = 1 + np.diff(angle, append=angle[-1]) / terminals.period / (120 * np.pi)
    pd.DataFrame({"t": times, "v": abs(voltage), "f": frequency}).to_csv(
        folder / "played.csv", index=False
    )
    power = voltage[0] * terminals.current[0].conj() * m.mva / 100
    size = abs(voltage[0])
    system: Any = andes.System(default_config=True, no_output=True)
    system.add("Bus", idx=1, v0=size)
    system.add("Slack", idx="grid", bus=1, v0=size)
    system.add("PV", idx="unit", bus=2, p0=power.real, v0=size + 1e-4 * power.imag / size, Sn=m.mva)
    system.add("Bus", idx=2, v0=size)
    system.add("Line", bus1=1, bus2=2, r=0, x=1e-4)
    system.add(
        "GENROU",
        idx="machine",
        bus=2,
        gen="unit",
        M=2 * m.h,
        **{a: getattr(m, b) for a, b in _GENROU.items()},
    )
    for controller in plant.controllers:
        known = system.models[controller.model].params
        figures = {{"TF": "TF1"}.get(name, name): value for name, value in controller.figures}
        system.add(
            controller.model, syn="machine", **{k: v for k, v in figures.items() if k in known}
        )
    system.add(
        "PLBVFU1",
        idx="source",
        filename="played.csv",
        bus=1,
        gen="grid",
        ra=0,
        xs=1e-4,
        Vscale=1,
        fscale=1,
        Tv=0.001,
        Tf=0.001,
    )
    series = {
        "path": str(folder / "played.csv"),
        "fields": "v,f",
        "dests": "Vts,fts",
        "sheet": "none",
    }
    system.add("TimeSeries", mode=1, tkey="t", model="PLBVFU1", dev="source", **series)
    system.setup()
    system.PFlow.run()
    system.TDS.config.tf = times[-1]
    system.TDS.config.no_tqdm = 1
    started = time.perf_counter()
    if not system.TDS.run():
        raise SystemExit("ANDES's playback did not finish")
    seconds = time.perf_counter() - started
    found = system.dae.ts
    return seconds, np.interp(times, found.t, found.y[:, system.GENROU.Pe.a[0]]) * 100 / m.mva


def _one_playback(trial: Trial, folder: Path) -> list[list[str]]:
    case = trial.case
    event = trial.event
    machine = trial.case.machines[0]
    plant = PlantParameters.of_machine(machine, case.controllers)
    voltage = event.voltage[::2, 0]
    current = event.current[::2, 0] * case.base_mva / machine.mva
    terminals = Terminals(voltage, current, np.full(len(voltage), np.nan), 1 / 60, 55)
    (fitting, playing), ours = _ours(plant, terminals)
    seconds, theirs = _andes(plant, terminals, folder)
    errors = [
        f"{np.sqrt(np.nanmean((power - (voltage * current.conj()).real) ** 2)):.4f}"
        for power in (ours, theirs)
    ]
    return [
        ["A playback", f"{playing:.4f}", f"{seconds:.1f}", f"{seconds / playing:.0f}", *errors],
        [
            "With the fit of its start",
            f"{playing + fitting:.4f}",
            f"{seconds:.1f}",
            f"{seconds / (playing + fitting):.0f}",
            "",
            "",
        ],
    ]


def _whole_grid(name: str, trials: list[Trial], seconds: float, folder: Path) -> list[str]:
    """Each on one core; ours with its reading of the files."""
    setting = experiment(
        "+sweep=my_case",
        "truth=andes",
        f"simulation.duration={seconds}",
        f"systems.my_case.path={name}",
    )
    truth = truth_of(setting)
    system = truth.prepared(build_system("my_case", setting.systems["my_case"]))
    arguments = prepare(folder, trials, ERROR, NOISE)[0]
    times = [time.perf_counter()]
    run_quietly(cli.calibrate, folder, "fit", *arguments, "cluster.workers=0")
    times.append(time.perf_counter())
    for trial in trials[:-1]:
        truth.simulate(system, trial.branch, 0)
    ours, theirs = np.diff([*times, time.perf_counter()])
    return [
        "Calibrating all machines, and simulating the events",
        f"{ours:.0f}",
        f"{theirs:.0f}",
        f"{theirs / ours:.1f}",
        "",
        "",
    ]


def main(small: bool) -> None:
    name, ranks, seconds = ("kundur", [1, 2], 0.5) if small else ("npcc", RANKS, 10.0)
    trials = list(andes_trials(name, "null", ranks, seconds))
    with tempfile.TemporaryDirectory() as made:
        rows = [
            *_one_playback(trials[1], Path(made)),
            _whole_grid(name, trials, seconds, Path(made)),
        ]
    show(
        f"On {name}",
        ["", "Ours (s)", "ANDES (s)", "Times as fast", "Our error in P (pu)", "ANDES's"],
        rows,
    )
