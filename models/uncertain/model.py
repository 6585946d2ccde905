"""The machines on a network whose loads, sources and PMUs' calibration are states too."""

import copy
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np

from models.dynamics.detailed import DetailedModel
from models.dynamics.interface import Product
from models.uncertain.area import Area
from models.uncertain.injections import Injections
from models.uncertain.inverters import NO_INVERTERS, ModelledInverters
from models.uncertain.jacobians import MeasureJacobians, StepJacobian, StepJacobians
from models.uncertain.layout import StateLayout
from models.uncertain.network import SwitchedNetwork
from models.uncertain.transfers import NetworkState, Topology, Transfers
from numerics.arrays import Array, Complex, joined, split

_NO_CURRENT = np.zeros((1, 1), complex)


class _InverterInputs(NamedTuple):
    """The arguments of `ModelledInverters.step`."""

    states: Array
    phasors: Complex
    slips: Array
    coupling: Array


class UncertainModel:
    """A `GridDynamics` with the states of a `StateLayout`.

    Over a frame, each machine is driven by the others as in `DetailedModel`, and by an added
    current from the injections and the sources, which goes in a straight line. The rest is

        source'     = source * exp(j slip T) + source_step,     source_step' = 0
        T_m', E_fd' += (1 - exp(-T / lag)) set_point

    with the slip of the centre of inertia. The modelled inverters step first, so that the line ends
    at their new currents. Every other state stays as it is. A channel reads its phasor times
    1 + gain error + j phase error.

    Args:
        basis: (injection, direction), the admittances' errors for a unit of each `load` state.
        calibrated: whether the channels' errors are states.
        inverters: those whose controls are states. The `load` states hold what these miss.

    Attributes:
        disturbance: (machine,), a known current out of each, beyond what the network takes.
    """

    def __init__(
        self,
        area: Area,
        machines: DetailedModel,
        injections: Injections,
        basis: Complex,
        calibrated: bool,
        inverters: ModelledInverters,
    ) -> None:
        layout = StateLayout(area, machines, injections, inverters, basis.shape[1], calibrated)
        self.area = area
        self.point = machines.point
        self.channels = area.channels
        self.period = machines.period
        self.substeps = machines.substeps
        self.injections = injections
        self.inverters = inverters
        self.inverter_rows = layout.inverter_rows
        self.basis = basis
        self.rows = layout.rows
        self.regulated = layout.regulated
        self.equilibrium = layout.equilibrium
        self.state_types = layout.types
        self.state_machines = layout.machines
        self.disturbance = np.zeros(len(self.point.terminals), complex)
        self._layout = layout
        moves = np.hstack([injections.by_currents(inverters.nodes, inverters.bases), basis])
        self._network_for = partial(
            SwitchedNetwork, area, machines, injections, inverters, moves, layout
        )
        self._measure_jacobians = MeasureJacobians(layout, machines, area.channels)
        self._step_jacobians = StepJacobians(layout, machines, inverters)
        self.switch(Topology())

    @property
    def state_labels(self) -> list[str]:
        return self._layout.labels()

    @property
    def machines(self) -> DetailedModel:
        return self.network.machines

    @property
    def transfers(self) -> Transfers:
        return self.network.transfers

    def switch(self, topology: Topology) -> None:
        """Go on with another network."""
        self.network = self._network_for(topology)

    def switched(self, topology: Topology) -> Self:
        """Return a model of another network, which shares this one's workspace."""
        other = copy.copy(self)
        other.switch(topology)
        return other

    def measure(self, states: Array) -> Array:
        return self._measured(states, self.network.solve(states))

    def sensed(self, states: Array) -> Complex:
        """Return the phasors that the modelled inverters sense, as (place, point)."""
        return self.transfers.outputs(self.network.solve(states), self.transfers.sensed)

    def after_dip(self, seconds: float) -> Array:
        """Return the covariance that a fault adds to the `inverter_rows`, which do not sense it."""
        return self.inverters.covariance_after_dip(self.sensed(self.equilibrium[:, None]), seconds)

    def transition(self, states: Array, disturbances: Complex | None = None) -> Array:
        """Step one frame. `disturbances` (machine, point) take the place of the model's own."""
        at = self.network.solve(states)
        inverters, gained = states[self.inverter_rows], _NO_CURRENT
        if len(inverters):
            inputs = self._inverter_inputs(states, at)
            inverters = self.inverters.step(*inputs)
            gained = self._from_inverters(inputs, inverters)
        added, sources = self._added_currents(states, at, gained, disturbances)
        machines = self.machines.drive(states[self.rows["machine"]], added)
        return self._next_states(states, machines, sources, inverters)

    def linearise_measure(self, state: Array) -> tuple[Array, Product]:
        at = self.network.solve(state[:, None])
        # An iterated update mostly wants the value alone, so the Jacobian waits for its first use.
        jacobian = cache(partial(self._measure_jacobians.at, self.network, state, at))
        return self._measured(state[:, None], at)[:, 0], lambda directions: jacobian()(directions)

    def linearise_transition(self, state: Array) -> tuple[Array, StepJacobian]:
        column = state[:, None]
        at = self.network.solve(column)
        inverters, slopes, gained = column[self.inverter_rows], NO_INVERTERS, _NO_CURRENT
        if len(inverters):
            inputs = self._inverter_inputs(column, at)
            inverters, slopes = self.inverters.linearise_step(*inputs)
            gained = self._from_inverters(inputs, inverters)
        added, sources = self._added_currents(column, at, gained, None)
        machines, uncoupled = self.machines.linearise_drive(column[self.rows["machine"]], added)
        moved = self._next_states(column, machines, sources, inverters)[:, 0]
        return moved, self._step_jacobians.at(self.network, state, at, moved, uncoupled, slopes)

    def propagate(self, state: Array, covariance: Array) -> Array:
        """Return the next state, and turn P into F P F' in place."""
        moved, jacobian = self.linearise_transition(state)
        jacobian.propagate(covariance, len(state))
        return moved

    def _measured(self, states: Array, at: NetworkState) -> Array:
        phasors = self.transfers.outputs(at, self.transfers.channels)
        return self.channels.to_rows((phasors * self.network.channel_factors(states)).T).T

    def _inverter_inputs(self, states: Array, at: NetworkState) -> _InverterInputs:
        network = self.network
        return _InverterInputs(
            states=states[self.inverter_rows],
            phasors=self.transfers.outputs(at, self.transfers.sensed),
            slips=network.slip_shares @ network.slips(states),
            coupling=network.inverter_coupling,
        )

    def _from_inverters(self, first: _InverterInputs, last: Array) -> Complex:
        """Return (machine, point): how the inverters' step changes the machines' currents."""
        change = joined((last - first.states)[self.inverters.controls :])
        return self.network.machines_by_inverters @ (self.inverters.axes(first.phasors) * change)

    def _added_currents(
        self, states: Array, at: NetworkState, gained: Complex, disturbances: Complex | None
    ) -> tuple[Array, Complex]:
        """Return the currents that `DetailedModel.drive` takes, and the next frame's sources.

        `gained` is what the inverters add to the machines' currents by the frame's end.
        """
        transfers = self.transfers
        count = len(self.disturbance)
        turn = self.network.turn(states)
        sources = at.sources[count:]
        next_sources = sources * turn + joined(states[self.rows["source_step"]])
        turning = transfers.from_injections[transfers.machines] @ at.injected
        turning += self.disturbance[:, None] if disturbances is None else disturbances
        from_sources = transfers.from_sources[transfers.machines, count:]
        first = turning + from_sources @ sources
        last = (turning + gained) * turn + from_sources @ next_sources
        return np.concatenate([split(first), split(last - first)]), next_sources

    def _next_states(
        self, states: Array, machines: Array, sources: Complex, inverters: Array
    ) -> Array:
        """Put the new values together with the states that stay."""
        network = self.network
        moved = np.concatenate([machines, states[len(machines) :]])
        moved[self.rows["source"]] = split(sources)
        moved[self.rows["source_step"]] = 0
        moved[self.inverter_rows] = inverters
        moved[self.regulated] += network.set_point_gains[:, None] * states[self.rows["set_point"]]
        moved[network.stopped] = states[network.stopped]
        return moved
