"""A network as it is switched at one time, solved for what its sources and injections do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from models.network.admittances import Network
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channel
from models.uncertain.area import SOURCE_ADMITTANCE, Area
from numerics.arrays import Complex, Indices

_COLUMNS_AT_ONCE = 256  # of the inverse, which bounds the memory on a large grid


@dataclass(frozen=True)
class Topology:
    """How an area differs from its case, by the area's indices."""

    open_branches: frozenset[int] = frozenset()
    tripped_machines: frozenset[int] = frozenset()
    shunts: tuple[tuple[int, complex], ...] = ()  # added at a node


class NetworkState(NamedTuple):
    """A solution of the network. The arrays are (..., point)."""

    sources: Complex
    injected: Complex  # the currents into the injections' nodes, beyond their admittances'
    voltages: Complex  # there
    feeds_back: bool = False  # much, from one of those currents to the others


class Transfers:
    """The linear maps from the sources e, and from currents c into `nodes`, to the outputs.

    The sources are the machines' internal voltages, and then the area's own. Each feeds its node
    through an admittance y. With the nodes' voltages v:

        Y v = y e + c,        outputs = C v + D e

    The outputs are the slices `machines` (their currents), `channels`, `nodes` (the voltages
    there), and `sensed` (the phasors that inverters sense). `point` is the area's, with the
    machines' admittances that the model has.

    Attributes:
        from_nodes: C Y^-1, (output, node): what a unit of current into any node does.
        from_sources: (output, source).
        from_injections: (output, injection).
    """

    def __init__(
        self,
        area: Area,
        point: OperatingPoint,
        nodes: Indices,
        topology: Topology,
        sensed: Sequence[Channel] = (),
    ) -> None:
        count = len(point.terminals)
        self.topology = topology
        self.in_service = ~np.isin(np.arange(count), [*topology.tripped_machines])
        self.stators = point.machine_admittances * self.in_service
        self.network = _switched(point, topology, self.stators)
        self.machines = slice(0, count)
        self.channels = slice(count, count + len(area.channels))
        self.nodes = slice(self.channels.stop, self.channels.stop + len(nodes))
        self.sensed = slice(self.nodes.stop, self.nodes.stop + len(sensed))
        self._injection_nodes = nodes
        self._source_nodes = np.r_[point.terminals, area.sources]
        self._feeders = np.r_[self.stators, np.full(len(area.sources), SOURCE_ADMITTANCE)]

        closed = self.network.without([*topology.open_branches])
        self._live = closed.reached_from(self._source_nodes[self._feeders != 0])
        self._factors = splu(self.network.live_matrix(self._live))
        readout, direct = self._readout(area, point, sensed)
        self.from_nodes: Complex = self._factors.solve(readout.T, trans="T").T * self._live
        through_feeders = self.from_nodes[:, self._source_nodes] * self._feeders
        self.from_sources = np.ascontiguousarray(through_feeders)
        self.from_sources[:, :count] += direct
        self.from_injections = np.ascontiguousarray(self.from_nodes[:, nodes])

    def _readout(
        self, area: Area, point: OperatingPoint, sensed: Sequence[Channel]
    ) -> tuple[Complex, Complex]:
        """Return C, (output, node), and the machines' columns of D."""
        count = len(point.terminals)
        nodes = self._injection_nodes
        readout = np.zeros((self.sensed.stop, len(self.network.shunts)), complex)
        direct = np.zeros((len(readout), count), complex)
        readout[np.arange(count), point.terminals] = -self.stators
        direct[self.machines] = np.diag(self.stators)
        for row, channel in [
            *enumerate(area.channels.members, count),
            *enumerate(sensed, self.sensed.start),
        ]:
            if channel.quantity == "current" and channel.branch is None:
                readout[row] = readout[channel.machine]
                direct[row] = direct[channel.machine]
            else:
                columns, weights = channel.in_voltages(point.case, self.network)
                readout[row, columns] = weights
        readout[self.nodes][np.arange(len(nodes)), nodes] = 1
        return readout, direct

    def outputs(self, at: NetworkState, which: slice) -> Complex:
        """Return some of the outputs, as (output, point)."""
        return self.from_sources[which] @ at.sources + self.from_injections[which] @ at.injected

    def voltages(self, at: NetworkState) -> Complex:
        """Return every node's voltage, for the first point."""
        injected = np.zeros(len(self._live), complex)
        np.add.at(injected, self._source_nodes, self._feeders * at.sources[:, 0])
        np.add.at(injected, self._injection_nodes, at.injected[:, 0])
        return np.asarray(self._factors.solve(injected * self._live))

    @cached_property
    def impedances(self) -> tuple[Complex, Complex]:
        """Entries of Y^-1: Thevenin's at each node, and those among each branch's two ends."""
        count = len(self._live)
        ends = self.network.ends
        at_nodes = np.empty(count, complex)
        at_branches = np.empty((len(ends), 2, 2), complex)
        for first in range(0, count, _COLUMNS_AT_ONCE):
            chosen = np.arange(first, min(first + _COLUMNS_AT_ONCE, count))
            columns = self._factors.solve((np.arange(count)[:, None] == chosen) + 0j)
            columns *= self._live[chosen]
            at_nodes[chosen] = columns[chosen, chosen - first]
            branch, end = np.nonzero(np.isin(ends, chosen))
            at_branches[branch, :, end] = columns[ends[branch], ends[branch, end, None] - first]
        return at_nodes, at_branches


def _switched(point: OperatingPoint, topology: Topology, stators: Complex) -> Network:
    """Return the network in that topology. An open branch keeps its place, with no admittance."""
    two_ports = point.network.two_ports.copy()
    two_ports[[*topology.open_branches]] = 0
    shunts = point.network.shunts.copy()
    np.add.at(shunts, point.terminals, stators - point.machine_admittances)
    for node, admittance in topology.shunts:
        shunts[node] += admittance
    return replace(point.network, two_ports=two_ports, shunts=shunts)
