"""A network as it is switched at one time, solved for what its sources and injections do."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from models.network import Complex, Network
from models.operating_point import OperatingPoint
from models.uncertain.area import SOURCE_ADMITTANCE, Area

_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class Topology:
    """How an area differs from its case, by its own indices."""

    open_branches: frozenset[int] = frozenset()
    tripped_machines: frozenset[int] = frozenset()
    shunts: tuple[tuple[int, complex], ...] = ()  # added at a node


class NetworkState(NamedTuple):
    """Each is (..., point)."""

    sources: Complex
    injected: Complex  # the currents into the `nodes`, beyond what their admittances take
    voltages: Complex  # there
    feeds_back: bool = False  # much, from one of those currents to the others


class Transfers:
    """The outputs are the machines' currents, then the channels, then the voltages at `nodes`.

    The sources are the machines' internal voltages, and then the area's own. `point` is the area's,
    with the machines' admittances that the model has.
    """

    def __init__(
        self, area: Area, point: OperatingPoint, nodes: NDArray[np.int64], topology: Topology
    ) -> None:
        self.topology, count = topology, len(point.terminals)
        self.in_service = ~np.isin(np.arange(count), [*topology.tripped_machines])
        self.stators = point.machine_admittances * self.in_service
        self.network = _switched(point, topology, self.stators)
        self.machines = slice(0, count)
        self.channels = slice(count, count + len(area.channels))
        self.nodes = slice(self.channels.stop, None)
        self._feeding, self._injected = np.r_[point.terminals, area.sources], nodes
        self._feeders = np.r_[self.stators, np.full(len(area.sources), SOURCE_ADMITTANCE)]

        closed = ~np.isin(np.arange(len(self.network.ends)), [*topology.open_branches])
        linked = Network(
            self.network.ends[closed], self.network.two_ports[closed], self.network.shunts
        )
        self._live = linked.reached_from(self._feeding[self._feeders != 0])
        keep = sparse.diags_array(self._live.astype(float))
        self._factors = splu(
            (keep @ self.network.matrix() @ keep + sparse.diags_array(1.0 - self._live)).tocsc()
        )
        readout, direct = self._readout(area, point, nodes)
        # (output, node): what a unit of current into each node does.
        self.from_nodes: Complex = self._factors.solve(readout.T, trans="T").T * self._live
        self.from_sources = np.ascontiguousarray(self.from_nodes[:, self._feeding] * self._feeders)
        self.from_sources[:, :count] += direct
        self.from_injections = np.ascontiguousarray(self.from_nodes[:, nodes])

    def _readout(
        self, area: Area, point: OperatingPoint, nodes: NDArray[np.int64]
    ) -> tuple[Complex, Complex]:
        """The outputs from the nodes' voltages, and from the machines' internal ones."""
        count, network = len(point.terminals), self.network
        readout = np.zeros((self.channels.stop + len(nodes), len(network.shunts)), complex)
        direct = np.zeros((len(readout), count), complex)
        readout[np.arange(count), point.terminals] = -self.stators
        direct[self.machines] = np.diag(self.stators)
        for row, channel in enumerate(area.channels.members, count):
            node = point.case.bus_index[channel.bus]
            if channel.quantity == "voltage":
                readout[row, node] = 1
            elif channel.branch is not None:
                ends = network.ends[channel.branch]
                readout[row, ends] = network.two_ports[channel.branch, int(ends[1] == node)]
            else:
                readout[row], direct[row] = readout[channel.machine], direct[channel.machine]
        readout[self.nodes][np.arange(len(nodes)), nodes] = 1
        return readout, direct

    def outputs(self, at: NetworkState, which: slice) -> Complex:
        return self.from_sources[which] @ at.sources + self.from_injections[which] @ at.injected

    def voltages(self, at: NetworkState) -> Complex:
        """At every node, for the first point."""
        injected = np.zeros(len(self._live), complex)
        np.add.at(injected, self._feeding, self._feeders * at.sources[:, 0])
        np.add.at(injected, self._injected, at.injected[:, 0])
        return np.asarray(self._factors.solve(injected * self._live))

    @cached_property
    def impedances(self) -> tuple[Complex, Complex]:
        """Thevenin's at each node, and those among the ends of each branch, (branch, 2, 2)."""
        count, ends = len(self._live), self.network.ends
        at_nodes, at_branches = np.empty(count, complex), np.empty((len(ends), 2, 2), complex)
        for first in range(0, count, _COLUMNS_AT_ONCE):
            chosen = np.arange(first, min(first + _COLUMNS_AT_ONCE, count))
            columns = self._factors.solve((np.arange(count)[:, None] == chosen) + 0j)
            columns *= self._live[chosen]
            at_nodes[chosen] = columns[chosen, chosen - first]
            branch, end = np.nonzero(np.isin(ends, chosen))
            at_branches[branch, :, end] = columns[ends[branch], ends[branch, end, None] - first]
        return at_nodes, at_branches


def _switched(point: OperatingPoint, topology: Topology, stators: Complex) -> Network:
    """An open branch keeps its place, with no admittance."""
    two_ports, shunts = point.network.two_ports.copy(), point.network.shunts.copy()
    two_ports[[*topology.open_branches]] = 0
    np.add.at(shunts, point.terminals, stators - point.machine_admittances)
    for node, admittance in topology.shunts:
        shunts[node] += admittance
    return replace(point.network, two_ports=two_ports, shunts=shunts)
