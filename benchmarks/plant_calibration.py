"""`calibrate` and `validate` on inverters and on plants of several units.

ANDES simulates ren14 and WECC 240, which need GRIDSWEEP_REFERENCE_DATA. ren14's inverters oscillate
by themselves, and the allowance for that was made on its first draw.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import plant_grid
from benchmarks.accuracy import Trial, andes_trials
from benchmarks.calibration import ERROR, NOISE
from benchmarks.harness import show
from benchmarks.plant_grid import Record
from gridsweep import calibration, recordings
from models import Case
from models.network.operating_point import initialise
from models.network.power_flow import unscheduled_power
from models.plants.layout import PlantLayout
from models.playback.parameters import PlantParameters, with_units
from models.pmus.channels import Channel, network_phasors
from numerics.arrays import Complex


class System(NamedTuple):
    name: str
    stated: Case  # with the true parameters, but perhaps another day's dispatch
    records: list[Record]
    draws: int


def _record(trial: Trial, phasors: dict[str, Complex]) -> Record:
    """Take every other sample, for 60 frames a second."""
    samples = np.arange(trial.event.lead % 2, len(trial.event.states), 2)
    chosen = {name: values[samples] for name, values in phasors.items()}
    return Record((samples - trial.event.lead) / trial.rate, chosen, {})


def _at_high_sides(trial: Trial, high_sides: dict[int, int]) -> Record:
    names = [f"{high}_v" for high in dict.fromkeys(high_sides.values())]
    names += [f"{high}-{low}_i" for low, high in high_sides.items()]
    channels = [Channel.named(trial.case, name) for name in names]
    assert trial.event.buses is not None
    phasors = network_phasors(
        trial.case, initialise(trial.case).network, channels, trial.event.buses
    )
    return _record(trial, dict(zip(names, phasors.T, strict=True)))


def _at_inverters(trial: Trial) -> Record:
    """Find each one's current from its bus's balance; none at an end of the faulted branch."""
    case, event = trial.case, trial.event
    point = initialise(case)
    assert event.buses is not None
    drawn = (point.network.matrix() @ event.buses.T).T
    np.subtract.at(
        drawn.T, point.terminals, (event.current + event.voltage * point.machine_admittances).T
    )
    extra = unscheduled_power(case, point.voltage)
    faulted = case.branches[case.find_branch(trial.branch, "the fault")[0]]
    phasors = {}
    for inverter, site in zip(case.inverters, case.unit_sites[len(case.machines) :], strict=True):
        if inverter.bus not in (faulted.from_bus, faulted.to_bus):
            node = case.bus_index[inverter.bus]
            output = complex(inverter.p, inverter.q)
            output += complex(
                inverter.p_share * extra[node].real, inverter.q_share * extra[node].imag
            )
            admittance = output.conjugate() / abs(point.voltage[node]) ** 2
            phasors[f"{site}_v"] = event.buses[:, node]
            phasors[f"{site}_i"] = drawn[:, node] + admittance * event.buses[:, node]
    return _record(trial, phasors)


def _step_ups(case: Case) -> dict[int, int]:
    """Return the high side of each bus that has two or three units, no load and one branch."""
    found = {}
    for bus in case.buses:
        ends = [
            (b.from_bus, b.to_bus) for b in case.branches if bus.number in (b.from_bus, b.to_bus)
        ]
        units = sum(unit.bus == bus.number for unit in case.units)
        if len(ends) == 1 and units in (2, 3) and not (bus.p_load or bus.q_load):
            found[bus.number] = sum(ends[0]) - bus.number
    return found


def _systems(small: bool) -> Iterator[System]:
    case = plant_grid.plant_case()
    day = plant_grid.another_day(case, np.random.default_rng(100))
    faults, seconds = ([(8, 0.03)], 3) if small else ([(5, 0.03), (8, 0.03), (10, 0.06)], 12)
    records = [plant_grid.simulate(day, seconds, fault, rate=60) for fault in faults]
    names = ["9_v", "9-3_i"] if small else [name for name in records[0].phasors if "5" not in name]
    records = [r._replace(phasors={name: r.phasors[name] for name in names}) for r in records]
    yield System("Our own simulator, on another day", case, records, 1 if small else 5)
    if small or not (setting := os.environ.get("GRIDSWEEP_REFERENCE_DATA")):
        return
    stem = Path(setting, "cases/dynamic/ren14")
    listed = [*andes_trials(f"{stem}.raw", f"{stem}.dyr", [2, 5, 8], 10)]
    yield System("ren14's inverters", listed[0].case, [*map(_at_inverters, listed)], 5)
    stem = Path(setting, "cases/psse/wecc240")
    listed = [*andes_trials(f"{stem}.raw", f"{stem}.dyr", [5, 10], 10)]
    records = [_at_high_sides(trial, _step_ups(trial.case)) for trial in listed]
    yield System("WECC 240's plants of 2 or 3", listed[0].case, records, 1)


def _units(case: Case) -> list[PlantParameters]:
    return [PlantParameters(PlantLayout.of(case, (k,))) for k in range(len(case.units))]


def all_wrong(case: Case, error: float, random: np.random.Generator) -> Case:
    """Put every parameter of every unit off by so much, and keep those in order that must be."""
    changed = []
    for unit in _units(case):
        while True:
            changes = error * random.standard_normal(len(unit.parameters))
            if all(changes[high] - changes[low] >= least for low, high, least in unit.order()):
                break
        changed.append(unit.changed(0, changes))
    return with_units(case, changed)


def with_truth(case: Case, parameters: pd.DataFrame) -> pd.DataFrame:
    """Add to a table like parameters.csv whether each interval `holds` the case's value."""
    true = {
        (case.units[k].bus, case.unit_id(k), parameter.model, parameter.label): parameter.stated
        for k, unit in enumerate(_units(case))
        for parameter in unit.parameters
    }
    keys = parameters[["bus", "unit", "model", "parameter"]].itertuples(index=False, name=None)
    values = np.array([true[key] for key in keys])
    return parameters.assign(
        true=values, holds=parameters["low"].le(values) & parameters["high"].ge(values)
    )


def _row(system: System, folder: Path) -> list[str]:
    fits, verdicts, vouched = [], [], []
    for seed in range(system.draws):
        random = np.random.default_rng(seed)
        paths = [
            plant_grid.write_record(
                folder / f"{k}.csv", plant_grid.with_noise(record, NOISE, random)
            )
            for k, record in enumerate(system.records)
        ]
        events = [recordings.read_recording(path, system.stated) for path in paths]
        rows = calibration.validate(system.stated, events)
        verdicts += [*rows.groupby(["bus", "unit"])["verdict"].agg(set)]
        found = calibration.calibrate(all_wrong(system.stated, ERROR, random), events)
        fits.append(with_truth(system.stated, found.parameters))
        vouched += [*(found.to_dataset()["doubts"].values == "")]
    fit = pd.concat(fits)
    passes = ["passes" in each and each <= {"passes", "too mild"} for each in verdicts]
    shares = fit["determined"], fit["holds"], fit["holds"][fit["determined"]], vouched, passes
    return [system.name, str(len(verdicts)), *(f"{np.mean(flags):.0%}" for flags in shares)]


def main(small: bool) -> None:
    header = ["System", "Plants tried", "Determined", "Intervals that hold", "Of the determined"]
    header += ["Vouched for", "Right models that pass"]
    with tempfile.TemporaryDirectory() as made:
        for system in _systems(small):
            show("Calibration of plants", header, [_row(system, Path(made))])
