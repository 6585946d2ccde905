"""The grid as it is switched at one time, solved for the states of an `UncertainModel`."""

import numpy as np
from scipy.linalg.lapack import dgesv

from models.dynamics.detailed import DetailedModel
from models.machines.regulators import Regulators
from models.uncertain.area import Area
from models.uncertain.injections import Injections
from models.uncertain.inverters import ModelledInverters
from models.uncertain.layout import StateLayout
from models.uncertain.transfers import NetworkState, Topology, Transfers
from numerics.arrays import Array, Complex, joined, split


class SwitchedNetwork:
    """All that depends on the topology. A machine that has tripped stands still.

    Every phasor is linear in the sources e, and in the currents c that the injections add to
    those of their admittances in the case:

        phasors = S e + Z c,        c = c(v; load errors, exponents)

    S and Z are the `transfers`, and v are the phasors at the injections' own nodes.

    Args:
        basis: (injection, direction), the admittances' errors for a unit of each of the layout's
            `admittance_rows`.

    Attributes:
        machines: the same machines, on this network.
        stopped: the states of the machines that have tripped.
        set_point_gains: the share of each `set_point` that its T_m or E_fd gains in a frame.
        inertia_shares: (machine,), the weights of the centre of inertia.
        machines_by_inverters: the machines' currents for a unit of each modelled inverter's.
        inverter_coupling: the M of `ModelledInverters`.
        slip_shares: (inverter, machine), the weights of the slip of each one's voltage.
    """

    def __init__(
        self,
        area: Area,
        machines: DetailedModel,
        injections: Injections,
        inverters: ModelledInverters,
        basis: Complex,
        layout: StateLayout,
        topology: Topology,
    ) -> None:
        point = machines.point
        count = len(point.terminals)
        self.injections = injections
        self.basis = basis
        self.channels = area.channels
        self._layout = layout
        self._synchronous = 2 * np.pi * point.case.frequency
        self.transfers = transfers = Transfers(
            area, point, injections.nodes, topology, inverters.places
        )
        admittance = transfers.from_sources[transfers.machines, :count]
        self.machines = machines.with_network(admittance, machines.period, machines.substeps)

        is_running = transfers.in_service[machines.state_machines]
        self.stopped = np.flatnonzero(~is_running)
        is_torque = machines.state_types[layout.regulated] == "tm"
        lags = np.where(is_torque, Regulators.governor_time, Regulators.exciter_time)
        self.set_point_gains = (1 - np.exp(-machines.period / lags)) * is_running[layout.regulated]
        inertia = point.bases / point.constants.acceleration * transfers.in_service
        self.inertia_shares = inertia / (inertia.sum() or 1)

        # S, by the real and imaginary parts of the internal voltages, and then of the sources.
        parts = np.split(transfers.from_sources, [count], axis=1)
        self._by_sources = np.hstack([np.kron([1, 1j], part) for part in parts])
        self._last: tuple[bytes, NetworkState] | None = None

        from_inverters = transfers.from_nodes[:, inverters.nodes]
        self.machines_by_inverters = from_inverters[transfers.machines] * inverters.bases
        sources = self.sources(layout.equilibrium[:, None])
        at_rest = transfers.from_sources[transfers.sensed] @ sources
        self.inverter_coupling = inverters.coupling(from_inverters[transfers.sensed], at_rest)
        self.slip_shares = self._frequency_divider(sources[:count, 0], at_rest[: len(inverters)])

    def _frequency_divider(self, internal: Complex, voltages: Complex) -> Array:
        """Return (inverter, machine): the weights of the machines' slips in each voltage's.

        A voltage V = sum of S_m E_m turns at the rate (Milano and Ortega, 2017)

            slip = sum of Re(S_m E_m / V) slip_m.

        What those weights leave of 1, as an area's sources do, goes to the centre of inertia.
        """
        transfers = self.transfers
        by_machines = transfers.from_sources[transfers.sensed, : len(internal)]
        terms = by_machines[: len(voltages)] * internal
        shares = np.divide(terms, voltages, out=np.zeros_like(terms), where=voltages != 0).real
        return np.asarray(shares + np.outer(1 - shares.sum(axis=1), self.inertia_shares))

    def sources(self, states: Array) -> Complex:
        """Return e: the internal voltages, and then the area's sources, as (source, point)."""
        internal = self.machines.internal_voltages(states)
        return np.concatenate([internal, joined(states[self._layout.rows["source"]])])

    def solve(self, states: Array) -> NetworkState:
        """Find e, c and v for each column of (state, point)."""
        if states.shape[1] > 1:
            return self._solve(states)
        # Within a frame, several steps of a filter ask about the same mean.
        key = states.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._solve(states)
        return self._last[1]

    def _solve(self, states: Array) -> NetworkState:
        transfers = self.transfers
        sources = self.sources(states)
        unloaded = transfers.from_sources[transfers.nodes] @ sources
        if not len(self.injections):
            return NetworkState(sources, unloaded, unloaded)
        impedances = transfers.from_injections[transfers.nodes]
        solution = self.injections.solve(unloaded, impedances, *self.load_parameters(states))
        return NetworkState(sources, *solution)

    def load_parameters(self, states: Array) -> tuple[Complex, Array]:
        """Return the admittances' errors, (injection, point), and the exponents, (3, point)."""
        layout = self._layout
        moved = states[layout.admittance_rows] - layout.equilibrium[layout.admittance_rows, None]
        return self.basis @ moved, states[layout.rows["exponent"]]

    def slopes(self, state: Array, at: NetworkState, outputs: slice) -> Complex:
        """Differentiate some phasors by the parts of e, the `admittance_rows` and the exponents.

        For any such input u, with dc/du taken at the voltages that the sources alone would move:

            d phasors = S de + Z (I - (dc/dv) Z_v)^-1 dc/du

        The inverse is left out where the injections hardly act on each other.
        """
        if not len(self.injections):
            return self._by_sources[outputs]
        transfers = self.transfers
        parameters = self.load_parameters(state[:, None])
        by_sources = self._by_sources[transfers.nodes]
        currents = self.injections.slopes(at.voltages, *parameters, by_sources, self.basis)
        if at.feeds_back:
            size = 2 * len(currents)
            impedances = transfers.from_injections[transfers.nodes]
            by_currents = np.hstack([impedances, 1j * impedances])
            no_basis = self.basis[:, :0].copy()
            feedback = self.injections.slopes(at.voltages, *parameters, by_currents, no_basis)
            loop = np.eye(size) - split(feedback[:, :size])
            currents = joined(dgesv(loop, split(currents))[2])
        slopes = transfers.from_injections[outputs] @ currents
        slopes[:, : by_sources.shape[1]] += self._by_sources[outputs]
        return slopes

    def channel_factors(self, states: Array) -> Complex:
        """Return 1 + gain error + j phase error, as (channel, point)."""
        if not self._layout.is_calibrated:
            return np.ones((len(self.channels), 1), complex)
        return 1 + joined(states[self._layout.rows["calibration"]])

    def slips(self, states: Array) -> Array:
        """Return each machine's speed less the synchronous one, in rad/s."""
        count = len(self.inertia_shares)
        return states[count : 2 * count] - self._synchronous

    def turn(self, states: Array) -> Complex:
        """Return exp(j slip T) for the centre of inertia. The sources and loads turn with it."""
        slips = self.inertia_shares @ self.slips(states)
        return np.asarray(np.exp(1j * slips * self.machines.period))
