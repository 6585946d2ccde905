"""A part of a grid as a case of its own, with a source of unknown voltage beyond each tie."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from models.case import Branch, Bus, Case
from models.network.admittances import Network
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channel, Channels
from numerics.arrays import Complex, Indices

# Any would do, since the source's voltage is free. This one keeps a short tie from being stiff.
SOURCE_ADMITTANCE = 1 / 0.01j


@dataclass(frozen=True, eq=False)
class Area:
    """The whole grid is the area that has no ties. The indices are the whole case's."""

    whole: Case
    point: OperatingPoint  # the sources are its last buses
    channels: Channels  # in the area's numbering
    machines: Indices
    branches: Indices
    ties: Indices
    source_voltages: Complex  # before any event

    @property
    def sources(self) -> Indices:
        """The sources' nodes."""
        count = len(self.point.case.buses)
        return np.arange(count - len(self.source_voltages), count)

    def branch_within(self, branch: int | None) -> int | None:
        """Return the area's index of one of the whole case's branches, if it is there."""
        found = np.flatnonzero(self.branches == branch)
        return int(found[0]) if len(found) else None


def ties_of(case: Case, buses: Collection[int]) -> list[int]:
    """Find the branches that have just one end among these buses."""
    return [k for k, b in enumerate(case.branches) if (b.from_bus in buses) != (b.to_bus in buses)]


def channels_within(case: Case, buses: Collection[int], channels: Channels) -> list[int]:
    """Find the channels inside an area, on its ties, and of the voltages at their far ends."""
    ties = set(ties_of(case, buses))
    far = {bus for k in ties for bus in (case.branches[k].from_bus, case.branches[k].to_bus)}
    return [
        k
        for k, c in enumerate(channels.members)
        if c.bus in buses or c.branch in ties or (c.quantity == "voltage" and c.bus in far)
    ]


def whole_grid(point: OperatingPoint, channels: Channels) -> Area:
    """Return the area that is all of the grid."""
    case = point.case
    return Area(
        whole=case,
        point=point,
        channels=channels,
        machines=np.arange(len(case.machines)),
        branches=np.arange(len(case.branches)),
        ties=np.zeros(0, np.int64),
        source_voltages=np.zeros(0, complex),
    )


def area_of(point: OperatingPoint, buses: Collection[int], channels: Channels) -> Area:
    """Cut these buses out of the grid, at the same rest.

    Each tie ends at a node with a source behind `SOURCE_ADMITTANCE`, whose voltage is E = V + I / y
    for the node's voltage V and the current I that it supplies. The `channels` must be those
    `channels_within` the area.
    """
    case = point.case
    ties = ties_of(case, buses)
    kept = [k for k, b in enumerate(case.branches) if b.from_bus in buses or b.to_bus in buses]
    machines = [k for k, machine in enumerate(case.machines) if machine.bus in buses]
    inside = [k for k, bus in enumerate(case.buses) if bus.number in buses]
    far_ends, far_buses = _far_ends(case, buses, ties, channels)

    numbers = {case.machines[k].number for k in machines}
    source_buses = [Bus(number=number, kind="slack") for number in far_buses]
    part = replace(
        case,
        buses=(*(case.buses[k] for k in inside), *source_buses),
        branches=tuple(_ending_at(case.branches[k], buses, far_ends.get(k)) for k in kept),
        machines=tuple(case.machines[k] for k in machines),
        inverters=tuple(unit for unit in case.inverters if unit.bus in buses),
        controllers=tuple(c for c in case.controllers if c.machine in numbers),
    )
    voltage = point.voltage[inside + [case.bus_index[bus] for bus in far_buses.values()]]
    network = Network.of(part)
    supplied = (network.matrix() @ voltage)[len(inside) :]
    shunts = np.r_[point.network.shunts[inside], np.full(len(far_buses), SOURCE_ADMITTANCE)]
    at_rest = OperatingPoint(
        case=part,
        voltage=voltage,
        network=replace(network, shunts=shunts),
        terminals=np.array([part.bus_index[machine.bus] for machine in part.machines]),
        machine_admittances=point.machine_admittances[machines],
        delta=point.delta[machines],
        eq_prime=point.eq_prime[machines],
        ed_prime=point.ed_prime[machines],
        mechanical_torque=point.mechanical_torque[machines],
        field_voltage=point.field_voltage[machines],
    )

    def renumbered(c: Channel) -> Channel:
        if c.branch is not None:
            bus = c.bus if c.bus in buses else far_ends[c.branch]
            return c._replace(bus=bus, branch=kept.index(c.branch))
        return c._replace(machine=machines.index(c.machine) if c.machine in machines else None)

    return Area(
        whole=case,
        point=at_rest,
        channels=Channels(tuple(map(renumbered, channels.members))),
        machines=np.array(machines, np.int64),
        branches=np.array(kept, np.int64),
        ties=np.array(ties, np.int64),
        source_voltages=voltage[len(inside) :] + supplied / SOURCE_ADMITTANCE,
    )


def _far_ends(
    case: Case, buses: Collection[int], ties: list[int], channels: Channels
) -> tuple[dict[int, int], dict[int, int]]:
    """Return the number of each tie's source node, and the bus that each such node stands for.

    Each tie has a node to itself, and so may trip unnoticed, unless its far bus is measured.
    """
    measured = {channel.bus for channel in channels.members if channel.quantity == "voltage"}
    far_ends, far_buses = {}, {}
    for unused_number, tie in enumerate(ties, max(case.bus_index) + 1):
        branch = case.branches[tie]
        far = branch.to_bus if branch.from_bus in buses else branch.from_bus
        far_ends[tie] = far if far in measured else unused_number
        far_buses[far_ends[tie]] = far
    return far_ends, far_buses


def _ending_at(branch: Branch, buses: Collection[int], far_end: int | None) -> Branch:
    if far_end is None:
        return branch
    if branch.from_bus in buses:
        return replace(branch, to_bus=far_end)
    return replace(branch, from_bus=far_end)
