"""The plants that a filter for each PMU can estimate, and their phasors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from gridsweep.estimators.grid import Grid
from gridsweep.estimators.inputs import FilterInputs
from models.case import Case
from models.plants.finding import MeasuredPlant, measured_plants
from models.pmus.channels import Channel, Channels
from numerics.arrays import Array, Complex
from textfiles.errors import InputError, first_few


def chosen_plants(
    grid: Grid, channels: Channels, inputs: FilterInputs, takes_any: bool
) -> tuple[list[MeasuredPlant], list[str]]:
    """Return the plants, and findings on those that are left out.

    Args:
        takes_any: the filter takes inverters and several units, and not only lone machines.
    """
    case, area, name = grid.case, grid.area, inputs.filter.name
    # A machine that lacks its own current may still lend its voltage to the plant at its bus.
    empty = np.flatnonzero(np.isin(channels.machines, [*inputs.incomplete]) & ~channels.is_voltage)
    plants = []
    left_out: dict[str, list[str]] = {}  # sites, by the reason
    measured = measured_plants(case, channels, empty.tolist())
    for plant in measured:
        if area and not all(unit.bus in area for unit in plant.layout.units):
            continue
        # A machine's remainders stand in for any controller of its own that has no model.
        reasons = [*plant.layout.lacking, *plant.layout.lacking_inverter_controls]
        if not (takes_any or plant.layout.is_lone_machine):
            reasons = [f"{name} takes only lone machines"]
        if reasons:
            left_out.setdefault(f"since {reasons[0]}", []).append(plant.site)
        elif inputs.own_controllers and inputs.fidelity.has_dampers:
            plants.append(plant)
        else:
            plants.append(replace(plant, layout=replace(plant.layout, controllers=())))
    within = {unit for plant in measured for unit in plant.units}
    for machine in channels.terminals():
        if machine not in within and (not area or case.machines[machine].bus in area):
            left_out.setdefault("for want of a voltage or a current", []).append(
                case.sites[machine]
            )
    findings = [f"not estimated, {why}: {first_few(sites)}" for why, sites in left_out.items()]
    if not plants:
        need = f"filter={name} needs a machine's voltage, and its current or its P and Q"
        raise InputError("; ".join([need, *(text for text in findings if "since" in text)]))
    # Those with a PMU at their own terminals keep the order of the channels.
    places = {machine: k for k, machine in enumerate(channels.terminals())}
    plants.sort(key=lambda plant: (places.get(plant.units[0], len(places)), plant.units[0]))
    return plants, findings


def plant_channels(case: Case, plants: Sequence[MeasuredPlant]) -> Channels:
    """Return the plants' voltages and then their currents, each under its first unit's number."""
    count = len(case.machines)
    voltages = [
        Channel("voltage", plant.bus, first)
        if (first := plant.units[0]) < count
        else Channel("voltage", plant.bus, inverter=first - count)
        for plant in plants
    ]
    return Channels((*voltages, *(channel._replace(quantity="current") for channel in voltages)))


class PlantPhasors:
    """Works out the plants' voltages and currents from the channels."""

    def __init__(self, plants: Sequence[MeasuredPlant], channels: int) -> None:
        sums = [plant.voltage for plant in plants] + [plant.current for plant in plants]
        entries = [(row, k, w) for row, terms in enumerate(sums) for k, w in terms.items()]
        rows, columns, weights = map(np.array, zip(*entries, strict=True))
        self._matrix = sparse.csr_array((weights + 0j, (rows, columns)), (len(sums), channels))
        is_direct = len(weights) == len(sums) and (weights == 1).all()
        self._picked = columns.reshape(2, -1) if is_direct else None

    def of(self, frames: Complex) -> Complex:
        """Turn (channel,) or (frame, channel) into (..., voltage or current, plant)."""
        if self._picked is not None:
            return frames[..., self._picked]
        return np.asarray((self._matrix @ frames.T).T.reshape(*frames.shape[:-1], 2, -1))

    def noise(self, of_channels: Array) -> Array:
        """Return the standard deviations, as (voltage or current, plant)."""
        if self._picked is not None:
            return of_channels[self._picked]
        return np.asarray(np.sqrt(abs(self._matrix).power(2) @ of_channels**2).reshape(2, -1))
