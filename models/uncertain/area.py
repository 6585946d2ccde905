"""A part of a grid as a case of its own, with a source of unknown voltage beyond each tie."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from models.case import Bus, Case
from models.channels import Channel, Channels
from models.network import Complex, Network
from models.operating_point import OperatingPoint

Indices = NDArray[np.int64]

# Any would do, since the source's voltage is free. This one keeps a short tie from being stiff.
SOURCE_ADMITTANCE = 1 / 0.01j


@dataclass(frozen=True, eq=False)
class Area:
    """The whole grid is the area that has no ties. The indices are the whole case's."""

    whole: Case
    point: OperatingPoint  # the sources are its last buses
    channels: Channels  # in its own numbering
    machines: Indices
    branches: Indices
    ties: Indices
    source_voltages: Complex  # before any event

    @property
    def sources(self) -> Indices:
        """Their nodes."""
        count = len(self.point.case.buses)
        return np.arange(count - len(self.source_voltages), count)

    def own_branch(self, branch: int | None) -> int | None:
        """Its index in the area, if it is there."""
        found = np.flatnonzero(self.branches == branch)
        return int(found[0]) if len(found) else None


def ties_of(case: Case, buses: Collection[int]) -> list[int]:
    return [k for k, b in enumerate(case.branches) if (b.from_bus in buses) != (b.to_bus in buses)]


def channels_within(case: Case, buses: Collection[int], channels: Channels) -> list[int]:
    """Those that the area's model can use: inside it, on a tie, or a voltage at a tie's far end."""
    ties = set(ties_of(case, buses))
    far = {bus for k in ties for bus in (case.branches[k].from_bus, case.branches[k].to_bus)}
    return [
        k
        for k, c in enumerate(channels.members)
        if c.bus in buses or c.branch in ties or (c.quantity == "voltage" and c.bus in far)
    ]


def whole_grid(point: OperatingPoint, channels: Channels) -> Area:
    case, none = point.case, np.zeros(0, np.int64)
    every = np.arange(len(case.machines)), np.arange(len(case.branches))
    return Area(case, point, channels, *every, none, np.zeros(0, complex))


def area_of(point: OperatingPoint, buses: Collection[int], channels: Channels) -> Area:
    """Each tie has its own source, and so may trip unnoticed, unless its far bus is measured.

    The `channels` must be those `channels_within` it.
    """
    case, ties = point.case, ties_of(point.case, buses)
    measured = {channel.bus for channel in channels.members if channel.quantity == "voltage"}
    kept = [k for k, b in enumerate(case.branches) if b.from_bus in buses or b.to_bus in buses]
    machines = [k for k, machine in enumerate(case.machines) if machine.bus in buses]
    beyond: dict[int, int] = {}  # each source's number, and the bus that it is behind
    far_ends: dict[int, int] = {}  # each tie's source
    branches = {k: case.branches[k] for k in kept}
    for number, k in enumerate(ties, max(case.bus_index) + 1):
        end = "to_bus" if branches[k].from_bus in buses else "from_bus"
        far = getattr(branches[k], end)
        far_ends[k] = far if far in measured else number
        beyond[far_ends[k]] = far
        branches[k] = replace(branches[k], **{end: far_ends[k]})  # type: ignore[arg-type]

    inside = [k for k, bus in enumerate(case.buses) if bus.number in buses]
    numbers = {case.machines[k].number for k in machines}
    own = replace(
        case,
        buses=(*(case.buses[k] for k in inside), *(Bus(number=n, kind="slack") for n in beyond)),
        branches=tuple(branches.values()),
        machines=tuple(case.machines[k] for k in machines),
        controllers=tuple(c for c in case.controllers if c.machine in numbers),
    )
    voltage = point.voltage[inside + [case.bus_index[bus] for bus in beyond.values()]]
    bare = Network.of(own)
    shunts = np.r_[point.network.shunts[inside], np.full(len(beyond), SOURCE_ADMITTANCE)]
    supplied = (bare.matrix() @ voltage)[len(inside) :]
    by_machine = ("machine_admittances", "delta", "eq_prime", "ed_prime", "mechanical_torque")
    part = OperatingPoint(
        case=own,
        voltage=voltage,
        network=replace(bare, shunts=shunts),
        terminals=np.array([own.bus_index[machine.bus] for machine in own.machines]),
        **{name: getattr(point, name)[machines] for name in (*by_machine, "field_voltage")},
    )

    def renumbered(c: Channel) -> Channel:
        if c.branch is not None:
            bus = c.bus if c.bus in buses else far_ends[c.branch]
            return c._replace(bus=bus, branch=kept.index(c.branch))
        return c._replace(machine=machines.index(c.machine) if c.machine in machines else None)

    return Area(
        case,
        part,
        Channels(tuple(map(renumbered, channels.members))),
        np.array(machines, np.int64),
        np.array(kept, np.int64),
        np.array(ties, np.int64),
        voltage[len(inside) :] + supplied / SOURCE_ADMITTANCE,
    )
