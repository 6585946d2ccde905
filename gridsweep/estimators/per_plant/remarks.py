"""What a run shows of the units within plants."""

from collections.abc import Sequence

import numpy as np

from gridsweep.estimators.estimate import Estimate
from models.case import Case, Inverter
from models.plants.finding import MeasuredPlant
from numerics.arrays import Array
from textfiles.errors import first_few


def on_shared_pmus(case: Case, plants: Sequence[MeasuredPlant]) -> list[str]:
    """Say which estimates rest on a guess of the dispatch."""
    shared = [
        f"{plant.site} ({', '.join(str(case.units[k].number) for k in plant.units)})"
        for plant in plants
        if len(plant.units) > 1
    ]
    return [
        f"one PMU shows only the sum of several units at bus {first_few(shared)}. Their shares "
        "are a guess from the case, which the bands allow for: how a unit's states change is "
        "better known than their level"
    ] * bool(shared)


def on_limits(case: Case, time: Array, estimates: Estimate, labels: list[str]) -> list[str]:
    """Say when each inverter's current was at a limit."""
    columns = {label: k for k, label in enumerate(labels)}
    spans = []
    for unit, site in zip(case.units, case.unit_sites, strict=True):
        if isinstance(unit, Inverter) and (k := columns.get(f"limited_{unit.number}")) is not None:
            times = time[estimates.mean[:, k] > 0]
            if len(times) and len(time) > 1:
                seconds = len(times) * np.median(np.diff(time))
                spans.append(f"{site} ({seconds:.2g} s, first at {times[0]:.2f} s)")
    return [f"inverters at a current limit, by their models: bus {first_few(spans)}"] * bool(spans)
