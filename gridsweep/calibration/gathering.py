"""Each plant's entries, put in their places among all events and parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridsweep.calibration.entries import Entries
from gridsweep.calibration.events import Event
from gridsweep.calibration.results import Results
from gridsweep.calibration.variables import AXES, SIGNALS, variables_of
from models.case import Case
from models.plants.finding import MeasuredPlant
from models.playback.parameters import PlantParameters
from models.playback.unit_parameters import PARTS


def gathered(
    case: Case,
    plants: Mapping[MeasuredPlant, PlantParameters],
    events: Sequence[Event],
    outcomes: Sequence[Entries],
    calibrates: bool,
) -> Results:
    """Gather the plants' `outcomes`."""
    parameters = [parameter for plant in plants.values() for parameter in plant.parameters]
    parameters.sort(key=lambda parameter: (parameter.unit, PARTS.index(parameter.part)))
    keys = [*dict.fromkeys(parameter.key for parameter in parameters)]
    means = [*dict.fromkeys(name for plant in plants.values() for name in plant.shared_names())]
    labels = {
        "machine": [plant.site for plant in plants],
        "member": [str(k + 1) for k in range(max(len(plant.units) for plant in plants))],
        "axis": [*AXES],
        "event": [event.label for event in events],
        "signal": [*SIGNALS],
    }
    if calibrates:
        labels |= {"parameter": keys, "parameter_2": keys, "mean": means}
    sizes = {dim: len(names) for dim, names in labels.items()}
    sizes["frame"] = max(len(event.time) for event in events)
    variables = variables_of(calibrates)
    arrays = {
        name: np.full([sizes[dim] for dim in ("machine", *v.dims)], v.fill, v.dtype)
        for name, v in variables.items()
    }

    for row, ((measured, plant), entries) in enumerate(zip(plants.items(), outcomes, strict=True)):
        key = measured.units
        had = [k for k, event in enumerate(events) if key in event.stretches]
        of_plant = [keys.index(parameter.key) for parameter in plant.parameters]
        places = {"event": had, "signal": range(len(SIGNALS))}
        places |= {"parameter": of_plant, "parameter_2": of_plant, "member": range(len(key))}
        places["mean"] = [means.index(name) for name in plant.shared_names()]
        for name, values in (_as_stated(case, measured, plant) | entries).items():
            if name not in variables:
                continue
            dims = variables[name].dims
            if "frame" in dims:
                for k, course in zip(had, values, strict=True):
                    first = events[k].stretches[key].first_frame
                    with np.errstate(over="ignore"):  # a playback that runs away becomes infinite
                        frames = slice(first, first + len(course))
                        within: Any = (row, k, frames, *map(slice, np.shape(course)[1:]))
                        arrays[name][within] = course
            else:
                at: Any = (row, *np.ix_(*(np.array(places[dim], int) for dim in dims)))
                arrays[name][at] = str(values) if isinstance(values, str) else values

    time = np.full((len(events), sizes["frame"]), np.nan)
    for course, event in zip(time, events, strict=True):
        course[: len(event.time)] = event.time
    return Results(arrays, labels, time)


def _as_stated(case: Case, measured: MeasuredPlant, plant: PlantParameters) -> Entries:
    """Return the entries that hold whatever becomes of the plant's job."""
    stated = [parameter.stated for parameter in plant.parameters]
    ids = [*map(case.unit_id, measured.units)]
    means = [*plant.stated_means().values()]
    return {
        "bus": measured.bus,
        "unit": "+".join(ids),
        "mva": plant.layout.mva,
        "member_bus": [unit.bus for unit in plant.layout.units],
        "member_unit": ids,
        "member_mva": [unit.mva for unit in plant.layout.units],
        "mean_stated": means,
        "mean_fitted": means,
        "model": [parameter.model for parameter in plant.parameters],
        "stated": stated,
        "fitted": stated,
        "in_file": [parameter.is_listed for parameter in plant.parameters],
    }
