"""The machines' results as one dataset, and the user's file with the fitted figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from models.case import Case
from models.playback.figures import PARTS, Figure, PlantFigures
from models.readers.dynamics_file import DynamicsFile
from models.readers.native import format_case
from pipeline.calibration.events import Event
from pipeline.calibration.job import Entries
from pipeline.estimators.calibrated import unit_of
from pipeline.store.metadata import coordinate
from pipeline.store.plants import PLANT_VARIABLES, SIGNALS

_MEANINGS = {
    "machine": "its bus, and its place among that bus's machines",
    "event": "recording, and the time of the disturbance if it has several",
    "signal": "what is compared",
    "parameter": "part of the plant, and figure",
}


def _label(figure: Figure) -> str:
    return f"{figure.part}.{figure.label}"


def dataset_of(
    case: Case,
    plants: Mapping[int, PlantFigures],
    events: Sequence[Event],
    results: Sequence[Entries],
    calibrates: bool,
) -> xr.Dataset:
    """`plants` go by their places in the case, and `results` are in their order."""
    figures = sorted(
        (f for own in plants.values() for f in own.figures), key=lambda f: PARTS.index(f.part)
    )
    names = [*dict.fromkeys(map(_label, figures))]
    labels = {
        "machine": [case.sites[machine] for machine in plants],
        "event": [event.label for event in events],
        "signal": [*SIGNALS],
    } | ({"parameter": names, "parameter_2": names} if calibrates else {})
    sizes = {dim: len(own) for dim, own in labels.items()} | {
        "frame": max(len(e.time) for e in events)
    }
    variables = {name: v for name, v in PLANT_VARIABLES.items() if calibrates or not v.is_of_fit}
    arrays = {
        name: np.full([sizes[dim] for dim in ("machine", *v.dims)], v.fill, v.dtype)
        for name, v in variables.items()
    }
    for row, ((index, plant), entries) in enumerate(zip(plants.items(), results, strict=True)):
        had = {k: e.terminals[index][0] for k, e in enumerate(events) if index in e.terminals}
        places = {"event": [*had], "signal": range(len(SIGNALS))}
        places["parameter"] = places["parameter_2"] = [
            names.index(_label(f)) for f in plant.figures
        ]
        for name, values in (_about(plant, case.sites[index]) | entries).items():
            if name not in variables:
                continue
            if "frame" in (dims := variables[name].dims):
                for (k, first), course in zip(had.items(), values, strict=True):
                    arrays[name][row, k, first : first + len(course)] = course
            else:
                at: Any = (row, *np.ix_(*(np.array(places[dim], int) for dim in dims)))
                arrays[name][at] = str(values) if isinstance(values, str) else values

    time = np.full((len(events), sizes["frame"]), np.nan)
    for course, event in zip(time, events, strict=True):
        course[: len(event.time)] = event.time
    group = xr.Dataset(
        {n: (("machine", *v.dims), arrays[n], v.attributes) for n, v in variables.items()}
    )
    for dim, own in labels.items():
        group.coords[dim] = (
            dim,
            coordinate(own),
            {"units": "1", "long_name": _MEANINGS[dim.removesuffix("_2")]},
        )
    group.coords["time"] = (
        ("event", "frame"),
        time,
        {"units": "s", "long_name": "time in its recording"},
    )
    for variable in group.data_vars.values():  # so that one machine's courses are read alone
        if variable.ndim > 2:
            variable.encoding["chunks"] = (1, *variable.shape[1:])
    return group


def _about(plant: PlantFigures, site: str) -> Entries:
    machine, figures = plant.machine, plant.figures
    stated = [figure.stated for figure in figures]
    return {
        "bus": machine.bus,
        "unit": unit_of(machine, site),
        "mva": machine.mva,
        "model": [figure.model for figure in figures],
        "stated": stated,
        "fitted": stated,
        "in_file": [figure.is_listed for figure in figures],
    }


def calibrated_name(file: DynamicsFile | None) -> str:
    return f"calibrated.{'case' if file is None else 'dyr' if file.is_dyr else 'csv'}"


def calibrated_text(
    case: Case,
    file: DynamicsFile | None,
    plants: Mapping[int, PlantFigures],
    results: Sequence[Entries],
) -> bytes:
    """The dynamics file with the determined figures; or if there is none, the whole case."""
    changes, machines = dict[tuple[str, str], float](), [*case.machines]
    controllers = {(own.machine, own.kind): own for own in case.controllers}
    for (index, plant), entries in zip(plants.items(), results, strict=True):
        determined = np.flatnonzero(entries.get("determined", []))
        values = {int(k): float(entries["fitted"][k]) for k in determined}
        changes |= plant.by_place(values)
        machines[index], own = plant.with_values(values)
        controllers |= {(controller.machine, controller.kind): controller for controller in own}
    if file:
        return file.rewritten({key: own for key, own in changes.items() if file.has(*key)})
    fitted = replace(case, machines=(*machines,), controllers=(*controllers.values(),))
    return format_case(fitted).encode()
