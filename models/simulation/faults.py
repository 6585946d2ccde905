"""Faults on a branch: choosing them, and the state in which they leave the machines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.dynamics.paper import GridModel
from models.network.admittances import Network, kron_reduce
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channel, network_phasors
from numerics.arrays import Array, Complex

FAULT_KINDS = (
    "three_phase",
    "line_to_ground",
    "line_to_line",
    "two_lines_to_ground",
    "loss_of_line",
)


@dataclass(frozen=True, kw_only=True)
class Fault:
    """A disturbance at one end of a branch, which opens there first and then at the far end.

    Times are seconds from the start of the fault. `reactance` (pu) lies in the fault's
    path, and `zero_sequence_ratio` is Z0 over Z2, the Thevenin impedance at the fault.
    """

    branch: int
    at_to_bus: bool = False
    kind: str = "three_phase"
    near_clearing: float = 0.05
    far_clearing: float = 0.10
    reactance: float = 0.0
    zero_sequence_ratio: float = 3.0

    def impedance(self, thevenin: complex) -> complex:
        """The shunt on the positive-sequence network."""
        z2 = thevenin
        z0 = self.zero_sequence_ratio * thevenin
        return (
            1j * self.reactance
            + {
                "three_phase": 0,
                "line_to_ground": z2 + z0,
                "line_to_line": z2,
                "two_lines_to_ground": z0 / (1 + self.zero_sequence_ratio),  # z2 parallel to z0
            }[self.kind]
        )


def rank_branches(point: OperatingPoint) -> list[int]:
    """Indices of the branches that touch no generator bus, largest active power flow first.

    A grid with none offers those whose trip leaves it whole, or failing that, all.
    """
    flow = abs(point.network.flows(point.voltage)[:, 0].real)
    eligible = np.flatnonzero(~np.isin(point.network.ends, point.terminals).any(axis=1))
    if not len(eligible):
        every = range(len(flow))
        eligible = np.array([k for k in every if not splits_grid(point, k)] or every, np.int64)
    # Rounded, so that twin circuits keep the file's order on every processor.
    return eligible[np.argsort(-flow[eligible].round(8), kind="stable")].tolist()


def splits_grid(point: OperatingPoint, branch: int) -> bool:
    """Whether tripping the branch cuts some buses off from the rest."""
    return bool(point.network.without(branch).islands().max() > point.network.islands().max())


class FaultSite:
    """One end of a branch, reduced once so that any fault there is quick to simulate."""

    def __init__(self, point: OperatingPoint, branch: int, at_to_bus: bool) -> None:
        self._point = point
        self._at_to_bus = at_to_bus
        network = point.network
        end = int(at_to_bus)
        self._fed_from_both = self._impedances(network, network.ends[branch, end])
        self._fed_from_far = self._impedances(network.opened(branch, end), len(network.shunts))

    def admittances(self, fault: Fault) -> tuple[Complex, Complex]:
        """The reduced network before the near end opens, and until the far end does."""
        return self._faulted(self._fed_from_both, fault), self._faulted(self._fed_from_far, fault)

    def cleared_state(self, model: GridModel, fault: Fault, step: float) -> Array:
        """The state when the far end opens, from the equilibrium in steps of at most `step`."""
        state = model.equilibrium[:, None]
        spans = fault.near_clearing, fault.far_clearing - fault.near_clearing
        for admittance, span in zip(self.admittances(fault), spans, strict=True):
            if (steps := math.ceil(span / step - 1e-9)) > 0:
                state = model.with_network(admittance, span, steps).transition(state)
        return state[:, 0]

    def course(
        self, model: GridModel, fault: Fault, times: Array, step: float
    ) -> tuple[Array, Array]:
        """States and channels, (time, ...), at rising times while the fault lasts."""
        networks = self.admittances(fault)
        state = model.equilibrium[:, None]
        now = 0.0
        states = []
        channels = []
        for time in times:
            for admittance, end in zip(
                networks, (min(fault.near_clearing, time), time), strict=True
            ):
                if (steps := math.ceil((end - now) / step - 1e-9)) > 0:
                    state = model.with_network(admittance, end - now, steps).transition(state)
                    now = end
            admittance = networks[bool(time > fault.near_clearing - 1e-9)]
            states.append(state[:, 0])
            channels.append(model.with_network(admittance, step, 1).measure(state)[:, 0])
        return np.reshape(states, (len(times), len(state))), np.reshape(
            channels, (len(times), 2 * len(model.channels))
        )

    def network_phasors(
        self,
        model: GridModel,
        fault: Fault,
        times: Array,
        states: Array,
        channels: Sequence[Channel],
    ) -> Complex:
        """Return (time, channel) away from the machines, before the fault and while it lasts."""
        point = self._point
        phasors = np.zeros((len(times), len(channels)), complex)
        intact = point.network
        end = int(self._at_to_bus)
        stages = [(intact, 0), (intact, intact.ends[fault.branch, end])]
        stages.append((intact.opened(fault.branch, end), len(intact.shunts)))
        stage_of = np.searchsorted([-1e-9, fault.near_clearing - 1e-9], times)
        injected = model.internal_voltages(states.T) * point.machine_admittances[:, None]
        for stage, (network, node) in enumerate(stages if channels else []):
            impedances = network.transfer_impedances(point.terminals, np.r_[point.terminals, node])
            voltages = impedances[:, :-1] @ injected[:, stage_of == stage]
            to_fault = impedances[:, -1]
            if stage and fault.kind != "loss_of_line" and (thevenin := to_fault[node]):
                voltages -= np.outer(to_fault, voltages[node]) / (
                    thevenin + fault.impedance(thevenin)
                )
            phasors[stage_of == stage] = network_phasors(point.case, network, channels, voltages.T)
        return phasors

    def thevenin(self) -> complex:
        """The impedance at the fault before either end opens."""
        return complex(self._fed_from_both[-1, -1])

    def _impedances(self, network: Network, node: int) -> Complex:
        return network.impedances(self._point.terminals, np.append(self._point.terminals, node))

    def _faulted(self, impedances: Complex, fault: Fault) -> Complex:
        among_terminals = impedances[:-1, :-1]
        thevenin = impedances[-1, -1]
        if fault.kind != "loss_of_line" and thevenin != 0:
            coupling = np.outer(impedances[:-1, -1], impedances[-1, :-1])
            among_terminals = among_terminals - coupling / (thevenin + fault.impedance(thevenin))
        return kron_reduce(self._point.machine_admittances, among_terminals)
