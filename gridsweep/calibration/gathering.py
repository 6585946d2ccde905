"""Each machine's entries, put in their places among all events and parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridsweep.calibration.events import Event
from gridsweep.calibration.job import Entries
from gridsweep.calibration.results import Results
from gridsweep.calibration.variables import SIGNALS, variables_of
from models.case import Case
from models.playback.parameters import PARTS, PlantParameters


def gathered(
    case: Case,
    plants: Mapping[int, PlantParameters],
    events: Sequence[Event],
    outcomes: Sequence[Entries],
    calibrates: bool,
) -> Results:
    """Gather the plants' `outcomes`. `plants` go by their machines' places in the case."""
    parameters = [parameter for plant in plants.values() for parameter in plant.parameters]
    parameters.sort(key=lambda parameter: PARTS.index(parameter.part))
    keys = [*dict.fromkeys(parameter.key for parameter in parameters)]
    labels = {
        "machine": [case.sites[machine] for machine in plants],
        "event": [event.label for event in events],
        "signal": [*SIGNALS],
    }
    if calibrates:
        labels |= {"parameter": keys, "parameter_2": keys}
    sizes = {dim: len(names) for dim, names in labels.items()}
    sizes["frame"] = max(len(event.time) for event in events)
    variables = variables_of(calibrates)
    arrays = {
        name: np.full([sizes[dim] for dim in ("machine", *v.dims)], v.fill, v.dtype)
        for name, v in variables.items()
    }

    for row, ((index, plant), entries) in enumerate(zip(plants.items(), outcomes, strict=True)):
        had = [k for k, event in enumerate(events) if index in event.stretches]
        of_plant = [keys.index(parameter.key) for parameter in plant.parameters]
        places = {"event": had, "signal": range(len(SIGNALS))}
        places |= {"parameter": of_plant, "parameter_2": of_plant}
        for name, values in (_as_stated(plant, case.unit_id(index)) | entries).items():
            if name not in variables:
                continue
            dims = variables[name].dims
            if "frame" in dims:
                for k, course in zip(had, values, strict=True):
                    first = events[k].stretches[index].first_frame
                    with np.errstate(over="ignore"):  # a playback that runs away becomes infinite
                        arrays[name][row, k, first : first + len(course)] = course
            else:
                at: Any = (row, *np.ix_(*(np.array(places[dim], int) for dim in dims)))
                arrays[name][at] = str(values) if isinstance(values, str) else values

    time = np.full((len(events), sizes["frame"]), np.nan)
    for course, event in zip(time, events, strict=True):
        course[: len(event.time)] = event.time
    return Results(arrays, labels, time)


def _as_stated(plant: PlantParameters, unit: str) -> Entries:
    """Return the entries that hold whatever becomes of the plant's job."""
    stated = [parameter.stated for parameter in plant.parameters]
    return {
        "bus": plant.machine.bus,
        "unit": unit,
        "mva": plant.machine.mva,
        "model": [parameter.model for parameter in plant.parameters],
        "stated": stated,
        "fitted": stated,
        "in_file": [parameter.is_listed for parameter in plant.parameters],
    }
