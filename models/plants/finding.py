"""The plants that some channels measure.

A plant is a unit with a PMU at its terminals, or a part of the network that has units and no load,
and that meets the rest only through branches whose currents are measured at one bus.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.case import Case
from models.network.admittances import Network
from models.plants.inner_network import Boundary, InnerNetwork
from models.plants.layout import PlantLayout
from models.pmus.channels import Channels
from models.readers.reduction import INFINITE_INERTIA
from numerics.arrays import Complex

MOST_UNITS = 12  # more are an area, and their filter would be slow
_MOST_BUSES = 60
_ROUNDING = 1e-3  # of a bus's generation

Terms = dict[int, complex]  # weights, by channel


@dataclass(frozen=True, eq=False)
class MeasuredPlant:
    """A plant, and how its voltage and current follow from the channels.

    Attributes:
        site: its name. That is a lone unit's site, or else its `bus`.
        units: their indices in the case's, with the largest machine first.
        voltage, current: on the system base. Where all units have one bus, they are that bus's.
    """

    site: str
    bus: int
    units: tuple[int, ...]
    layout: PlantLayout
    voltage: Terms
    current: Terms

    def terminals(self, phasors: Complex) -> tuple[Complex, Complex]:
        """Return the voltage and the current, from (..., channel)."""
        voltage, current = (
            phasors[..., [*terms]] @ np.array([*terms.values()])
            for terms in (self.voltage, self.current)
        )
        return voltage, current


def measured_plants(
    case: Case, channels: Channels, empty: Collection[int] = ()
) -> list[MeasuredPlant]:
    """Find the plants, in the order of the case's units. No unit is in two.

    Of two that share a unit the smaller is taken, and then the one whose PMU is nearer.

    Args:
        empty: the places of the channels that have no data.
    """
    finder = _Finder(case, channels, empty)
    plants = [*finder.at_terminals()]
    for boundary, current in sorted(finder.boundaries(), key=lambda pair: finder.size(pair[0])):
        if plant := finder.behind(boundary, current, plants):
            plants.append(plant)
    return sorted(plants, key=lambda plant: min(plant.units))


class _Finder:
    def __init__(self, case: Case, channels: Channels, empty: Collection[int]) -> None:
        self._case = case
        self._channels = channels
        self._empty = {*empty}
        members = [(k, c) for k, c in enumerate(channels.members) if k not in self._empty]
        self._voltages = {c.bus: k for k, c in reversed(members) if c.quantity == "voltage"}
        self._branch_currents = {(c.bus, c.branch): k for k, c in members if c.branch is not None}
        self._inverter_currents = {c.inverter or 0: k for k, c in members if c.is_inverters_current}
        self._units: dict[int, list[int]] = defaultdict(list)  # by bus
        for k, unit in enumerate(case.units):
            self._units[unit.bus].append(k)
        self._links: dict[int, list[tuple[int, int]]] = defaultdict(list)  # branches and far ends
        for k, branch in enumerate(case.branches if self._branch_currents else ()):
            self._links[branch.from_bus].append((k, branch.to_bus))
            self._links[branch.to_bus].append((k, branch.from_bus))

    @cached_property
    def _network(self) -> Network:
        return Network.of(self._case)

    def at_terminals(self) -> Iterator[MeasuredPlant]:
        case = self._case
        controllers = defaultdict(list)
        for controller in case.controllers:
            controllers[controller.machine].append(controller)
        for k, (voltage, current) in self._channels.terminals().items():
            if min(voltage, current) >= 0 and self._empty.isdisjoint((voltage, current)):
                machine = case.machines[k]
                layout = PlantLayout((machine,), tuple(controllers[machine.number]))
                yield MeasuredPlant(
                    case.sites[k], machine.bus, (k,), layout, {voltage: 1}, {current: 1}
                )
        for index, current in self._inverter_currents.items():
            k, bus = len(case.machines) + index, case.inverters[index].bus
            if bus in self._voltages:
                layout = self._at_one_bus((k,))
                terms = {self._voltages[bus]: 1 + 0j}, {current: 1 + 0j}
                yield MeasuredPlant(case.unit_sites[k], bus, (k,), layout, *terms)

    def boundaries(self) -> Iterator[tuple[Boundary, Terms]]:
        """Yield each place that has a plant behind it, with the current that leaves that."""
        for bus in sorted({bus for bus, _ in self._branch_currents} & self._voltages.keys()):
            sides: dict[frozenset[int] | None, list[int]] = defaultdict(list)  # None is the grid
            for branch, far_end in self._links[bus]:
                sides[self._free_of_load(far_end, bus)].append(branch)
            measured = {
                side: branches
                for side, branches in sides.items()
                if all((bus, branch) in self._branch_currents for branch in branches)
            }
            for side, branches in measured.items():
                if side:
                    yield Boundary(bus, side, tuple(branches)), self._sum(bus, branches, -1)
            others = sides.keys() - measured.keys()
            if measured and None not in others and not self._is_grid(bus):
                inside = frozenset([bus]).union(*filter(None, others))
                cut = [branch for branches in measured.values() for branch in branches]
                yield Boundary(bus, inside, tuple(cut)), self._sum(bus, cut, 1)

    def size(self, boundary: Boundary) -> tuple[int, int]:
        return len(self._units_in(boundary)), len(boundary.inside | {boundary.bus})

    def behind(
        self, boundary: Boundary, current: Terms, taken: list[MeasuredPlant]
    ) -> MeasuredPlant | None:
        """Return the plant behind a boundary, without any units that are `taken` at its one bus."""
        case = self._case
        every_unit = self._units_in(boundary)
        within = [plant for plant in taken if not {*plant.units}.isdisjoint(every_unit)]
        units = tuple(k for k in every_unit if not any(k in plant.units for plant in within))
        buses = [*dict.fromkeys(case.units[k].bus for k in every_unit)]
        if not 0 < len(units) <= MOST_UNITS or (within and len(buses) > 1):
            return None
        inner = InnerNetwork(case, self._network, boundary, buses)
        voltage: Terms = {self._voltages[boundary.bus]: 1}
        bus = self._first_bus(boundary)
        if len(buses) == 1:
            (bus,) = buses
            voltage, current = (_combined(row, voltage, current) for row in inner.to_units_bus())
        for plant in within:
            current = _combined(np.array([1, -1]), current, plant.current)
        layout = self._at_one_bus(units) if within else inner.joined(PlantLayout.of(case, units))
        unknown = filter(self._has_other_generation, sorted(boundary.inside))
        lacking = [f"a generator at bus {number} has no model here" for number in unknown]
        layout = replace(layout, lacking=(*lacking, *layout.lacking))
        return MeasuredPlant(self._site(bus, units, taken), bus, units, layout, voltage, current)

    def _at_one_bus(self, units: tuple[int, ...]) -> PlantLayout:
        """Lay out units of which only their bus's voltage and their own current is known."""
        bus = self._case.units[units[0]].bus
        alone = InnerNetwork(self._case, self._network, Boundary(bus, frozenset(), ()), [bus])
        return alone.joined(PlantLayout.of(self._case, units))

    def _site(self, bus: int, units: tuple[int, ...], taken: list[MeasuredPlant]) -> str:
        first = self._case.unit_sites[min(units)]
        is_free = all(plant.site != str(bus) for plant in taken)
        return str(bus) if len(units) > 1 and is_free else first

    def _first_bus(self, boundary: Boundary) -> int:
        if boundary.bus in boundary.inside:
            return boundary.bus
        return next(end for branch, end in self._links[boundary.bus] if branch in boundary.cut)

    def _units_in(self, boundary: Boundary) -> list[int]:
        count, units = len(self._case.machines), self._case.units
        found = [k for bus in boundary.inside for k in self._units.get(bus, ())]
        return sorted(found, key=lambda k: (k >= count, -units[k].mva, k))

    def _sum(self, bus: int, branches: list[int], sign: complex) -> Terms:
        return {self._branch_currents[bus, branch]: sign for branch in branches}

    def _free_of_load(self, start: int, without: int) -> frozenset[int] | None:
        """Return the buses that are joined to `start` but by way of one; None if any has load."""
        found = {start}
        waiting = [start]
        while waiting:
            bus = waiting.pop()
            if self._is_grid(bus) or len(found) > _MOST_BUSES:
                return None
            new = {end for _, end in self._links[bus]} - found - {without}
            found |= new
            waiting += new
        return frozenset(found)

    def _is_grid(self, number: int) -> bool:
        """Say whether a bus has load, or is an infinite bus."""
        case = self._case
        bus = case.buses[case.bus_index[number]]
        machines = (case.machines[k] for k in self._units.get(number, ()) if k < len(case.machines))
        has_load = any((bus.p_load, bus.q_load, bus.p_current, bus.q_current))
        return has_load or any(machine.h >= INFINITE_INERTIA for machine in machines)

    def _has_other_generation(self, number: int) -> bool:
        bus = self._case.buses[self._case.bus_index[number]]
        units = [self._case.units[k] for k in self._units.get(number, ())]
        rest = complex(bus.p_gen, bus.q_gen) - sum(complex(unit.p, unit.q) for unit in units)
        is_shared = bus.kind != "pq" and sum(unit.q_share for unit in units) < 1 - _ROUNDING
        return is_shared or abs(rest) > _ROUNDING * (1 + abs(bus.p_gen))


def _combined(weights: Complex, *parts: Terms) -> Terms:
    """Add up weighted parts. A channel that then counts for nothing may be missing in a frame."""
    total: Terms = defaultdict(complex)
    for weight, part in zip(weights, parts, strict=True):
        for channel, factor in part.items():
            total[channel] += complex(weight * factor)
    return {channel: factor for channel, factor in total.items() if factor}
