"""Admittance matrices, and their reduction to the machines' internal nodes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from models.case import Case
from numerics.arrays import Complex, Mask


@dataclass(frozen=True)
class Network:
    """Branches as two-ports, and a shunt at each node; admittances are on the system base."""

    ends: NDArray[np.int64]  # (branch, 2): from and to nodes
    two_ports: Complex  # (branch, 2, 2)
    shunts: Complex  # (node,)

    @classmethod
    def of(cls, case: Case) -> "Network":
        """The case's branches and bus shunts, without loads or machines."""
        ends = [(case.bus_index[b.from_bus], case.bus_index[b.to_bus]) for b in case.branches]
        two_ports = np.empty((len(ends), 2, 2), complex)
        for ports, branch in zip(two_ports, case.branches, strict=True):
            series = 1 / complex(branch.r, branch.x)
            ratio = branch.tap * np.exp(1j * np.radians(branch.shift))
            at_an_end = series + 0.5j * branch.b
            ports[0] = (
                at_an_end / branch.tap**2 + complex(branch.g_from, branch.b_from),
                -series / ratio.conjugate(),
            )
            ports[1] = -series / ratio, at_an_end + complex(branch.g_to, branch.b_to)
        shunts = np.array([complex(bus.g_shunt, bus.b_shunt) for bus in case.buses])
        return cls(np.array(ends, np.int64).reshape(-1, 2), two_ports, shunts)

    def matrix(self) -> sparse.csc_array:
        nodes = np.arange(len(self.shunts))
        rows = np.concatenate([self.ends[:, [0, 0, 1, 1]].ravel(), nodes])
        columns = np.concatenate([self.ends[:, [0, 1, 0, 1]].ravel(), nodes])
        return sparse.csc_array(
            (np.concatenate([self.two_ports.ravel(), self.shunts]), (rows, columns))
        )

    def islands(self) -> NDArray[np.int32]:
        """Number the connected parts, and return each node's."""
        shape = (len(self.shunts),) * 2
        links = sparse.coo_array((np.ones(len(self.ends)), tuple(self.ends.T)), shape=shape)
        return connected_components(links, directed=False)[1]

    def reached_from(self, nodes: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Say for each node whether it has a path to one of these."""
        islands = self.islands()
        return np.isin(islands, islands[nodes])

    def live_matrix(self, live: Mask) -> sparse.csc_array:
        """Return the matrix with a unit row for each dead node, so that it can be factored."""
        keep = sparse.diags_array(live.astype(float))
        return (keep @ self.matrix() @ keep + sparse.diags_array(1.0 - live)).tocsc()

    def end_at(self, branch: int, node: int) -> int:
        """Return 0 if the node is the branch's from end, and 1 if it is its to end."""
        return int(self.ends[branch, 1] == node)

    def without(self, branch: int | list[int]) -> "Network":
        ends, two_ports = np.delete(self.ends, branch, 0), np.delete(self.two_ports, branch, 0)
        return Network(ends, two_ports, self.shunts)

    def opened(self, branch: int, end: int) -> "Network":
        """One end of a branch moved to a new last node, as when its breaker opens."""
        ends = self.ends.copy()
        ends[branch, end] = len(self.shunts)
        return replace(self, ends=ends, shunts=np.append(self.shunts, 0))

    def flows(self, voltage: Complex) -> Complex:
        """The complex power into each end of each branch, (branch, 2)."""
        at_ends = voltage[self.ends]
        return at_ends * np.einsum("bij,bj->bi", self.two_ports, at_ends).conj()

    def impedances(self, sources: NDArray[np.int64], nodes: NDArray[np.int64]) -> Complex:
        """The impedance matrix among `nodes`; zero for those cut off from all `sources`."""
        return self.transfer_impedances(sources, nodes)[nodes]

    def transfer_impedances(self, sources: NDArray[np.int64], nodes: NDArray[np.int64]) -> Complex:
        """Return the impedances from `nodes` to every node; zero if cut off from all `sources`."""
        live = self.reached_from(sources)
        matrix = self.matrix() if live.all() else self.live_matrix(live)
        injections = np.zeros((len(live), len(nodes)), complex, order="F")
        injections[nodes, np.arange(len(nodes))] = live[nodes]
        return np.asarray(splu(matrix).solve(injections))


def kron_reduce(machine_admittances: Complex, terminal_impedances: Complex) -> Complex:
    """The admittance among the internal nodes, from the impedance among the terminals.

    The impedances are those of the network with each machine's admittance as a shunt.
    """
    y = machine_admittances
    return np.diag(y) - y[:, None] * terminal_impedances * y
