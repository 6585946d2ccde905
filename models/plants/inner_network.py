"""The branches between a PMU and its plant's units, as linear relations among their phasors."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.case import Case
from models.controllers.blocks import Unsupported
from models.inverters.remote import remote_places
from models.network.admittances import Network
from models.plants.layout import PlantLayout
from models.pmus.channels import Channel
from numerics.arrays import Complex


class Boundary(NamedTuple):
    """Where a plant is measured: at `bus`, whose voltage is V, and which the current I leaves.

    Attributes:
        inside: the numbers of the plant's buses. `bus` is one of them unless it is the grid's.
        cut: the branches from `bus` that carry I.
    """

    bus: int
    inside: frozenset[int]
    cut: tuple[int, ...]


class InnerNetwork:
    """Each bus's voltage, and I, as rows of weights on [V; the current into each bus with units].

    With Y the admittances of the plant's branches and shunts, b the PMU's bus and r the rest:

        V_r = Y_rr^-1 (I_r - Y_rb V),        I = I_b - Y_bb V - Y_br V_r
    """

    def __init__(
        self, case: Case, network: Network, boundary: Boundary, unit_buses: Sequence[int]
    ) -> None:
        self._case = case
        self._network = network
        self._unit_buses = [*dict.fromkeys(unit_buses)]
        buses = [boundary.bus, *sorted(boundary.inside - {boundary.bus})]
        self._branches = _branches_among(case, buses)
        admittances = self._admittances(buses, boundary.inside)
        injections = np.equal.outer(buses, [0, *self._unit_buses]).astype(complex)
        at_pmu = np.eye(1, 1 + len(self._unit_buses))
        rest = np.linalg.solve(admittances[1:, 1:], injections[1:] - admittances[1:, :1] * at_pmu)
        voltages = np.vstack([at_pmu, rest])
        self._current: Complex = injections[0] - admittances[0] @ voltages
        self._voltages: dict[int, Complex] = dict(zip(buses, voltages, strict=True))
        if boundary.bus in boundary.inside:
            self._reach_across(boundary)

    def to_units_bus(self) -> Complex:
        """Return the matrix from [V; I] to the voltage and the current of units at one bus.

        From then on, the rows take that voltage in the place of V, and I is that current.
        """
        (bus,) = self._unit_buses
        at_units = np.array([self._voltages[bus], [0, 1]])
        from_pmu = at_units @ np.linalg.inv(np.array([[1, 0], self._current]))
        back = np.linalg.inv(at_units)
        self._voltages = {number: row @ back for number, row in self._voltages.items()}
        self._current = np.array([0, 1], complex)
        return np.asarray(from_pmu)

    def joined(self, layout: PlantLayout) -> PlantLayout:
        """Return the layout with its `transfers`, if it needs any, or with why it can have none."""
        sizes = np.array([unit.mva for unit in layout.units]) / self._case.base_mva
        at_bus = np.equal.outer(self._unit_buses, [unit.bus for unit in layout.units])
        to_buses = np.block([[1, np.zeros((1, len(sizes)))], [0 * at_bus[:, :1], at_bus * sizes]])
        rows = [self._voltages[unit.bus] @ to_buses for unit in layout.units]
        rows.append(self._current @ to_buses / sizes.sum())
        senses_remote = False
        for k, inverter in enumerate(layout.inverters, len(layout.machines)):
            of_unit = [rows[k], rows[k], np.eye(1 + len(sizes))[1 + k]]
            try:
                places = remote_places(self._case, inverter) or ()
                for j, channel in enumerate(filter(None, places)):
                    of_unit[j] = self._row(channel) @ to_buses / (1, 1, sizes[k])[j]
            except Unsupported as cause:
                why = f"its plant control at bus {inverter.bus} cannot be modelled: {cause}"
                return replace(layout, lacking=(*layout.lacking, why))
            senses_remote |= bool(places)
            rows += of_unit
        if len(self._unit_buses) == 1 and not senses_remote:
            return layout
        return replace(layout, transfers=np.array(rows, complex))

    def _row(self, channel: Channel) -> Complex:
        nodes, weights = channel.in_voltages(self._case, self._network)
        numbers = [self._case.buses[node].number for node in nodes]
        if not {*numbers} <= self._voltages.keys():
            place = channel.site(self._case)
            what = "regulates bus" if channel.branch is None else "monitors branch"
            raise Unsupported(f"it {what} {place}, which this PMU does not show")
        return np.asarray(weights @ np.array([self._voltages[number] for number in numbers]))

    def _admittances(self, buses: list[int], with_shunts: Collection[int]) -> Complex:
        case, network = self._case, self._network
        shunts = [network.shunts[case.bus_index[bus]] * (bus in with_shunts) for bus in buses]
        admittances = np.diag(np.array(shunts, complex))
        for k in self._branches:
            ends = [buses.index(case.branches[k].from_bus), buses.index(case.branches[k].to_bus)]
            admittances[np.ix_(ends, ends)] += network.two_ports[k]
        return admittances

    def _reach_across(self, boundary: Boundary) -> None:
        """Add the voltage at the far end of the measured branches, if they all have the same."""
        case, network = self._case, self._network
        near = case.bus_index[boundary.bus]
        ends = np.array([network.end_at(k, near) for k in boundary.cut])
        far = {*network.ends[boundary.cut, 1 - ends].tolist()}
        if len(far) == 1:
            by_near = network.two_ports[boundary.cut, ends, ends].sum()
            by_far = network.two_ports[boundary.cut, ends, 1 - ends].sum()
            row = (self._current - by_near * self._voltages[boundary.bus]) / by_far
            self._voltages[case.buses[far.pop()].number] = row


def _branches_among(case: Case, buses: Collection[int]) -> list[int]:
    among = {*buses}
    return [k for k, b in enumerate(case.branches) if b.from_bus in among and b.to_bus in among]
