"""A plant's parameters as a vector: each is its stated value times the exponential of a change."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from models.case import Case, Controller, Inverter, Machine, Unit
from models.plants.layout import PlantLayout
from models.playback.unit_parameters import InverterParameters, MachineParameters
from models.readers.dynamics_file import DIGITS, Listing
from numerics.arrays import Array

UnitParameters = MachineParameters | InverterParameters
Changed = tuple[Unit, list[Controller]]  # a unit, and if it is a machine its controllers


class PlantParameters:
    """The `parameters` of one unit after another. Those of `units[k]` are at `places[k]`.

    `changes` are of their logarithms, (parameter,). `values` are as their files have them, and go
    by their places. Without `listings`, the case is their only file.
    """

    def __init__(self, layout: PlantLayout, listings: Mapping[str, Listing] | None = None) -> None:
        self.layout = layout
        self.machines = [
            MachineParameters(m, [c for c in layout.controllers if c.machine == m.number], listings)
            for m in layout.machines
        ]
        self.units: list[UnitParameters] = [*self.machines]
        self.units += map(InverterParameters, layout.inverters)
        ends = itertools.accumulate((len(unit.parameters) for unit in self.units), initial=0)
        self.places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.parameters = [
            replace(parameter, unit=k)
            for k, unit in enumerate(self.units)
            for parameter in unit.parameters
        ]
        self._stated = np.array([parameter.stated for parameter in self.parameters])

    @classmethod
    def of_machine(
        cls,
        machine: Machine,
        controllers: Sequence[Controller],
        listings: Mapping[str, Listing] | None = None,
    ) -> "PlantParameters":
        """Gather those of one machine. Other machines' controllers are passed over."""
        return cls(PlantLayout((machine,), tuple(controllers)), listings)

    @property
    def controllers(self) -> list[Controller]:
        """Those of its machines that can act."""
        return [controller for machine in self.machines for controller in machine.controllers]

    @property
    def has_field(self) -> bool:
        return any(machine.order > 2 for machine in self.layout.machines)

    def values(self, changes: Array) -> Array:
        """Return stated * exp(change)."""
        return np.asarray(self._stated * np.exp(changes))

    def rounded(self, changes: Array) -> Array:
        """Return the values as they would be written. One with no change stays as it is."""
        values = self.values(changes)
        return np.where(changes == 0, values, [float(f"{value:.{DIGITS}g}") for value in values])

    def as_written(self, changes: Array) -> Array:
        """Return the changes that the rounded values stand for."""
        return np.asarray(np.log(self.rounded(changes) / self._stated))

    def in_model(self, changes: Array) -> tuple[Array, Array]:
        """Return what the model takes, and the slopes of its logarithms by the changes."""
        pairs = [*zip(self.parameters, self.values(changes).tolist(), strict=True)]
        taken = np.array([self.units[p.unit].in_model(p, value) for p, value in pairs])
        doubled = np.array([self.units[p.unit].in_model(p, 2 * value) for p, value in pairs])
        return taken, doubled / taken - 1  # exact, since each is linear in its value

    def by_place(self, values: Mapping[int, float]) -> dict[tuple[str, str], float]:
        """Return some values by their records' places and their names there."""
        return {
            place: value
            for unit, of_unit in self._by_unit(values)
            for place, value in unit.by_place(of_unit).items()
        }

    def with_values(self, values: Mapping[int, float]) -> list[Changed]:
        """Return each unit with some new values."""
        return [unit.with_values(of_unit) for unit, of_unit in self._by_unit(values)]

    def changed(self, unit: int, changes: Array) -> Changed:
        """Return one unit, given the changes of its own parameters."""
        values = (self._stated[self.places[unit]] * np.exp(changes)).tolist()
        changed = {k: values[k] for k in np.flatnonzero(changes).tolist()}
        return self.units[unit].with_values(changed)

    def order(self) -> list[tuple[int, int, float]]:
        """List each ordered pair, with the least of the second's change less the first's."""
        return [
            (place.start + low, place.start + high, least)
            for unit, place in zip(self.units, self.places, strict=True)
            for low, high, least in unit.order()
        ]

    def shared_names(self) -> dict[str, list[int]]:
        """Return the places of each parameter that several units have, such as `machine.H`."""
        places: dict[str, list[int]] = {}
        for k, parameter in enumerate(self.parameters):
            if parameter.stated > 0:
                owner = "machine" if parameter.part == "machine" else parameter.model
                places.setdefault(f"{owner}.{parameter.label}", []).append(k)
        return {name: members for name, members in places.items() if len(members) > 1}

    def stated_means(self) -> dict[str, float]:
        """Return each of the `shared_names`' mean over its units, weighted by their ratings."""
        weights = self._weights()
        return {
            name: float(np.average(self._stated[members], weights=weights[members]))
            for name, members in self.shared_names().items()
        }

    def means(self) -> dict[str, Array]:
        """Return the slopes of the logarithm of each of those means by the changes."""
        slopes = {}
        for name, members in self.shared_names().items():
            terms = self._weights() * self._stated * np.isin(range(len(self._stated)), members)
            slopes[name] = terms / terms.sum()
        return slopes

    def _weights(self) -> Array:
        return self.layout.weights[[parameter.unit for parameter in self.parameters]]

    def _by_unit(
        self, values: Mapping[int, float]
    ) -> Iterator[tuple[UnitParameters, dict[int, float]]]:
        for unit, place in zip(self.units, self.places, strict=True):
            inside = range(place.start, place.stop)
            yield unit, {k - place.start: value for k, value in values.items() if k in inside}


def with_units(case: Case, changed: Iterable[Changed]) -> Case:
    """Return the case with some units and their controllers replaced, by their numbers."""
    machines = {machine.number: machine for machine in case.machines}
    inverters = {inverter.number: inverter for inverter in case.inverters}
    controllers = {(c.machine, c.kind): c for c in case.controllers}
    for unit, of_unit in changed:
        if isinstance(unit, Inverter):
            inverters[unit.number] = unit
        else:
            machines[unit.number] = unit
        controllers |= {(c.machine, c.kind): c for c in of_unit}
    return replace(
        case,
        machines=tuple(machines.values()),
        inverters=tuple(inverters.values()),
        controllers=tuple(controllers.values()),
    )
