"""The machines on a network whose loads, sources and PMUs' calibration are states too."""

import copy
import itertools
from functools import cache
from typing import Self

import numpy as np
from scipy.linalg.lapack import dgesv

from models.detailed import DetailedModel, DetailedPoint, ratings
from models.dynamics import Product
from models.machines.regulators import Regulators
from models.network import Complex, joined, split
from models.operating_point import Array
from models.uncertain.area import Area
from models.uncertain.injections import EXPONENTS, Injections
from models.uncertain.jacobians import Jacobians, StepJacobian
from models.uncertain.transfers import NetworkState, Topology, Transfers


class UncertainModel:
    """The states of `machines`, and then those of these kinds, whose rows are in `rows`.

    - `source`: the real parts of the area's source voltages, and then their imaginary parts.
    - `source_step`: their change until the next frame. It is all process noise.
    - `load`: how far the injections' admittances are off, along each column of `basis`.
    - `exponent`: how they depend on voltage; see `injections.EXPONENTS`.
    - `set_point`: how far a generic regulator's T_m or E_fd at rest is from the case's.
    - `calibration`: each channel's error of gain, and then each one's of phase.

    `switch` changes the network. `disturbance` is a known current out of each machine, beyond
    what that network takes.
    """

    def __init__(
        self,
        area: Area,
        machines: DetailedModel,
        injections: Injections,
        basis: Complex,
        calibrated: bool,
    ) -> None:
        point = machines.point
        assert isinstance(point, DetailedPoint)
        self.area, self.point, self.machines = area, point, machines
        self.injections, self.basis, self.channels = injections, basis, area.channels
        self.period, self.substeps = machines.period, machines.substeps
        self.regulated = np.flatnonzero(
            np.isin(machines.state_types, ("tm", "efd")) & ~machines.is_controlled()
        )
        is_torque = machines.state_types[self.regulated] == "tm"
        lags = np.where(is_torque, Regulators.governor_time, Regulators.exciter_time)
        self._pull, self.is_calibrated = 1 - np.exp(-self.period / lags), calibrated
        counts = {
            "machine": len(machines.equilibrium),
            "source": 2 * len(area.sources),
            "source_step": 2 * len(area.sources),
            "load": basis.shape[1],
            "exponent": len(EXPONENTS) if len(injections) else 0,
            "set_point": len(self.regulated),
            "calibration": 2 * len(area.channels) if calibrated else 0,
        }
        edges = itertools.pairwise(itertools.accumulate(counts.values(), initial=0))
        self.rows = dict(zip(counts, itertools.starmap(slice, edges), strict=True))
        self._describe_states(counts)
        self.disturbance = np.zeros(len(point.terminals), complex)
        self.switch(Topology())
        self._jacobians = Jacobians(self)

    def _describe_states(self, counts: dict[str, int]) -> None:
        machines, own = self.machines, self.rows["machine"]
        self.state_types = np.repeat([*counts], [*counts.values()]).astype("U16")
        self.state_types[own] = machines.state_types
        self.state_machines = np.full(len(self.state_types), -1)
        self.state_machines[own] = machines.state_machines
        self.state_machines[self.rows["set_point"]] = machines.state_machines[self.regulated]
        self.equilibrium = np.zeros(len(self.state_types))
        self.equilibrium[own] = machines.equilibrium
        self.equilibrium[self.rows["source"]] = split(self.area.source_voltages)
        self.equilibrium[self.rows["exponent"]][-1:] = 1  # an inverter is no impedance

    def switch(self, topology: Topology) -> None:
        """A machine that has tripped stands still."""
        count, nodes = len(self.point.terminals), self.injections.nodes
        self.transfers = transfers = Transfers(self.area, self.point, nodes, topology)
        admittance = transfers.from_sources[transfers.machines, :count]
        self.machines = self.machines.with_network(admittance, self.period, self.substeps)
        owners = self.machines.state_machines
        self.stopped = np.flatnonzero(~transfers.in_service[owners])
        self.pull = self._pull * transfers.in_service[owners[self.regulated]]
        inertia = ratings(self.point, False) / self.point.constants.acceleration
        inertia *= transfers.in_service
        self.inertia_shares = inertia / (inertia.sum() or 1)
        # By the real and imaginary parts of the internal voltages, and then of the sources.
        parts = np.split(transfers.from_sources, [count], axis=1)
        self._by_sources = np.hstack([np.kron([1, 1j], part) for part in parts])

    def switched(self, topology: Topology) -> Self:
        """Another model, which shares this one's workspace."""
        other = copy.copy(self)
        other.switch(topology)
        return other

    def sources(self, states: Array) -> Complex:
        """The machines' internal voltages, and then the area's sources, (source, point)."""
        internal = self.machines.internal_voltages(states)
        return np.concatenate([internal, joined(states[self.rows["source"]])])

    def network_state(self, states: Array) -> NetworkState:
        transfers, sources = self.transfers, self.sources(states)
        first = transfers.from_sources[transfers.nodes] @ sources
        if not len(first):
            return NetworkState(sources, first, first)
        figures = self.basis @ states[self.rows["load"]], states[self.rows["exponent"]]
        impedances = transfers.from_injections[transfers.nodes]
        return NetworkState(sources, *self.injections.settled(first, impedances, *figures))

    def network_slopes(self, state: Array, at: NetworkState, which: slice) -> Complex:
        """Of some outputs, by the internal voltages' two parts and the network's own states."""
        if not len(self.injections):
            return self._by_sources[which]
        point, transfers = state[:, None], self.transfers
        figures = self.basis @ point[self.rows["load"]], point[self.rows["exponent"]]
        moves = self._by_sources[transfers.nodes]
        own = self.injections.slopes(at.voltages, *figures, moves, self.basis)
        if at.feeds_back:
            impedances = transfers.from_injections[transfers.nodes]
            moves_by_currents = np.hstack([impedances, 1j * impedances])
            feedback = self.injections.slopes(
                at.voltages, *figures, moves_by_currents, self.basis[:, :0].copy()
            )
            loop = np.eye(2 * len(own)) - split(feedback[:, : 2 * len(own)])
            own = joined(dgesv(loop, split(own))[2])
        slopes = transfers.from_injections[which] @ own
        slopes[:, : moves.shape[1]] += self._by_sources[which]
        return slopes

    def calibration(self, states: Array) -> Complex:
        """What each channel is multiplied by, (channel, point)."""
        if not self.is_calibrated:
            return np.ones((len(self.channels), 1), complex)
        return 1 + joined(states[self.rows["calibration"]])

    def measure(self, states: Array) -> Array:
        return self._measured(states, self.network_state(states))

    def transition(self, states: Array, disturbances: Complex | None = None) -> Array:
        """`disturbances` (machine, point) take the place of the model's own."""
        added, later = self._added(states, self.network_state(states), disturbances)
        return self._completed(
            states, self.machines.drive(states[self.rows["machine"]], added), later
        )

    def linearise_measure(self, state: Array) -> tuple[Array, Product]:
        at, model = self.network_state(state[:, None]), copy.copy(self)
        # An iterated update mostly wants the value alone.
        jacobian = cache(lambda: self._jacobians.of_measure(model, state, at))
        return self._measured(state[:, None], at)[:, 0], lambda directions: jacobian()(directions)

    def linearise_transition(self, state: Array) -> tuple[Array, StepJacobian]:
        point, at = state[:, None], self.network_state(state[:, None])
        added, later = self._added(point, at, None)
        own, alone = self.machines.linearise_drive(point[self.rows["machine"]], added)
        moved = self._completed(point, own, later)[:, 0]
        return moved, self._jacobians.of_transition(self, state, at, moved, alone)

    def propagate(self, state: Array, covariance: Array) -> Array:
        moved, jacobian = self.linearise_transition(state)
        jacobian.propagate(covariance, len(state))
        return moved

    def turn(self, states: Array) -> Complex:
        """How the centre of inertia turns in a frame, and with it the sources and the loads."""
        count, synchronous = len(self.inertia_shares), 2 * np.pi * self.point.case.frequency
        slips = self.inertia_shares @ (states[count : 2 * count] - synchronous)
        return np.asarray(np.exp(1j * slips * self.period))

    def _measured(self, states: Array, at: NetworkState) -> Array:
        phasors = self.transfers.outputs(at, self.transfers.channels) * self.calibration(states)
        return self.channels.to_rows(phasors.T).T

    def _added(
        self, states: Array, at: NetworkState, disturbances: Complex | None
    ) -> tuple[Array, Complex]:
        """The currents that `DetailedModel.drive` takes, and the sources at the next frame."""
        transfers, count, turn = self.transfers, len(self.inertia_shares), self.turn(states)
        later = at.sources[count:] * turn + joined(states[self.rows["source_step"]])
        turning = transfers.from_injections[transfers.machines] @ at.injected
        turning += self.disturbance[:, None] if disturbances is None else disturbances
        from_sources = transfers.from_sources[transfers.machines, count:]
        first = turning + from_sources @ at.sources[count:]
        last = turning * turn + from_sources @ later
        return np.concatenate([split(first), split(last - first)]), later

    def _completed(self, states: Array, machines: Array, sources: Complex) -> Array:
        moved = np.concatenate([machines, states[len(machines) :]])
        moved[self.rows["source"]], moved[self.rows["source_step"]] = split(sources), 0
        moved[self.regulated] += self.pull[:, None] * states[self.rows["set_point"]]
        moved[self.stopped] = states[self.stopped]
        return moved
