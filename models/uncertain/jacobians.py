"""The Jacobians of an `UncertainModel`, each a sparse matrix plus one of low rank.

Machines act on each other and on the PMUs only through the network, which has far fewer inputs
than there are states. Those inputs are the real parts of the internal voltages, their imaginary
parts, and then the `source`, `inverter_current`, `load` and `exponent` states. The sparse patterns
are laid out once, and each frame fills in their entries.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from models.dynamics.detailed import DetailedModel
from models.dynamics.interface import Product
from models.pmus.channels import Channels
from models.uncertain.inverters import InverterSlopes, ModelledInverters
from models.uncertain.layout import StateLayout
from models.uncertain.network import SwitchedNetwork
from models.uncertain.transfers import NetworkState
from numerics.arrays import Array, Complex, Indices, joined, split
from numerics.products import aligned_empty, padded_size, transpose
from numerics.sparse_rows import SparseRows


class _NetworkInputs:
    """Where the network's inputs are, and which states they depend on."""

    def __init__(self, layout: StateLayout, machines: DetailedModel) -> None:
        self.machines = len(machines.point.terminals)
        # (real or imaginary, machine): the inputs that are internal voltages.
        self.voltages = np.arange(2 * self.machines).reshape(2, -1)
        # (angle and fluxes, machine): the states that those depend on.
        self.rotor_rows = np.vstack([np.arange(self.machines), machines.flux_weights[0]])
        self._flux_weights = machines.flux_weights[1]
        # The other inputs are states themselves.
        states = np.r_[layout.rows["source"], layout.admittance_rows, layout.rows["exponent"]]
        self.passed_on = self.voltages.size + np.arange(len(states)), states
        self.size = self.voltages.size + len(states)

    def rotor_slopes(self, state: Array, internal: Complex) -> Complex:
        """Differentiate E = (w . fluxes) exp(j delta) by the `rotor_rows`."""
        by_fluxes = self._flux_weights * np.exp(1j * state[: self.machines])
        return np.vstack([1j * internal, by_fluxes])


class MeasureJacobians:
    """H = N G + C.

    G takes the states to the network's inputs, and is sparse. N, (row, input), is the network's
    slopes times the channels' factors. C is each row's slope by its channel's own two errors.
    """

    def __init__(self, layout: StateLayout, machines: DetailedModel, channels: Channels) -> None:
        self._inputs = inputs = _NetworkInputs(layout, machines)
        self._is_calibrated = layout.is_calibrated
        self._to_inputs = SparseRows(
            inputs.size, [(inputs.voltages[:, None], inputs.rotor_rows), inputs.passed_on]
        )
        rows = np.arange(2 * len(channels))
        errors = np.arange(layout.size)[layout.rows["calibration"]]
        errors = errors.reshape(2, -1)[:, channels.of_row] if len(errors) else rows[:0, None]
        self._to_rows = SparseRows(len(rows), [(rows, layout.size + rows), (rows, errors)])

    def at(self, network: SwitchedNetwork, state: Array, solved: NetworkState) -> Product:
        """Return H at a state, for which the network is `solved`."""
        transfers, channels = network.transfers, network.channels
        rotor = self._inputs.rotor_slopes(state, solved.sources[: self._inputs.machines, 0])
        to_inputs = self._to_inputs.entries([rotor.real, rotor.imag], 1.0)

        slopes = network.slopes(state, solved, transfers.channels)
        through = channels.to_rows((slopes * network.channel_factors(state[:, None])).T).T

        phasors = transfers.outputs(solved, transfers.channels)[:, 0]
        by_errors = channels.to_rows(np.array([phasors, 1j * phasors]))
        to_rows = self._to_rows.entries(1.0, by_errors if self._is_calibrated else by_errors[:0])

        def product(directions: Array) -> Array:
            rows = through @ self._to_inputs.times(to_inputs, directions)
            return self._to_rows.times(to_rows, directions, rows)

        return product


@dataclass(frozen=True, eq=False)
class StepJacobian:
    """F = D + B K G, as `StepJacobians` describes it."""

    to_inputs: SparseRows  # G
    input_entries: Array
    network: Array  # K
    to_states: SparseRows  # D and B side by side, for the states that move
    state_entries: Array

    def _currents(self, directions: Array) -> Array:
        return self.network @ self.to_inputs.times(self.input_entries, directions)

    def __call__(self, directions: Array) -> Array:
        currents = self._currents(directions)
        return self.to_states.times(self.state_entries, directions, currents, directions.copy())

    def propagate(self, covariance: Array, size: int) -> None:
        """Turn P into F P F' on the upper triangle. It is padded, and has `size` states."""
        currents = self._currents(covariance[:size])
        once = self.to_states.times(self.state_entries, covariance[:size], currents)
        moving = len(once)
        covariance[:moving, moving:] = once[:, moving:]
        turned = aligned_empty(size, padded_size(moving))
        transpose(once, turned)
        self.to_states.triangle(self.state_entries, turned, self._currents(turned), covariance)


class StepJacobians:
    """F = D + B K G, by the implicit midpoint rule, and so right to second order in the period.

    A machine's step depends on its own states x, and on the rest only through its current i, which
    is taken at its mean over the frame. So is its internal voltage E:

        dx' = D dx + B di        each machine alone
        dE  = G dx + M di
        di  = N dE               the network

    Hence K = (I - N M)^-1 N. Besides the network's inputs, G passes on the `source_step` states,
    what each inverter's own states would change its current by, each one's slip, and the centre of
    inertia's. Besides the currents, K gives the sources at the frame's end, and the inverters' mean
    signals.
    """

    def __init__(
        self, layout: StateLayout, machines: DetailedModel, inverters: ModelledInverters
    ) -> None:
        self._inverters = inverters
        self._inputs = inputs = _NetworkInputs(layout, machines)
        self._owners = owners = machines.state_machines
        self._period = machines.period
        by_machine = np.argsort(owners, kind="stable")
        self._slots = _places_in_groups(owners, by_machine)
        # D has an entry for each pair of states of one machine.
        effects, self._causes = np.nonzero(np.equal.outer(owners[by_machine], owners))
        self._effects = by_machine[effects]
        # Machines that are cut off from each other can share their probing directions: one for
        # each slot, and one for each part of the current.
        probes = np.eye(int(self._slots.max()) + 3)
        self._state_probes = probes[self._slots]
        self._current_probes = probes[-2:].repeat(inputs.machines, axis=0)

        rows = layout.rows
        states = np.arange(layout.size)
        of_machines = states[rows["machine"]]
        steps = states[rows["source_step"]]
        speeds = inputs.machines + np.arange(inputs.machines)
        # The inputs (D - I) dz: how the inverters' currents change if their signals do not.
        after_steps = inputs.size + len(steps)
        self._unforced_changes = slice(after_steps, after_steps + 2 * len(inverters))
        self._slips = self._unforced_changes.stop + np.arange(len(inverters))
        slip = self._unforced_changes.stop + len(inverters)
        self._step_inputs = slip + 1
        # The entries of `InverterSlopes` that are within one inverter.
        first, units = layout.inverter_rows.start, inverters.state_owners
        self._by_states = np.nonzero(np.equal.outer(units, units))
        self._by_signals = np.nonzero(np.equal.outer(units, inverters.signal_owners))
        self._to_currents = np.nonzero(np.equal.outer(units[inverters.controls :], units))
        self._to_inputs = SparseRows(
            self._step_inputs,
            [
                (inputs.voltages[:, owners], of_machines),
                inputs.passed_on,
                (inputs.size + np.arange(len(steps)), steps),
                (self._unforced_changes.start + self._to_currents[0], first + self._to_currents[1]),
                (self._slips[:, None], speeds),
                (slip, speeds),
            ],
        )
        # The later states stay as they are. A few of them make these a whole number of vectors.
        moving = min(padded_size(layout.inverter_rows.stop), layout.size)
        lasting = states[layout.inverter_rows.stop : moving]
        currents = layout.size + inputs.voltages[:, owners]
        next_sources = layout.size + inputs.voltages.size + np.arange(len(steps))
        first_signal = layout.size + inputs.voltages.size + len(steps)
        self._to_states = SparseRows(
            moving,
            [
                (self._effects, self._causes),
                (of_machines, currents),
                (layout.regulated, states[rows["set_point"]]),
                (states[rows["source"]], next_sources),
                (first + self._by_states[0], first + self._by_states[1]),
                (first + self._by_signals[0], first_signal + self._by_signals[1]),
                (lasting, lasting),
            ],
        )

    def at(
        self,
        network: SwitchedNetwork,
        state: Array,
        solved: NetworkState,
        moved: Array,
        uncoupled: Callable[[Array, Array], Array],
        of_inverters: InverterSlopes,
    ) -> StepJacobian:
        """Return F at a state, for which the network is `solved`, and which steps to `moved`.

        `uncoupled` multiplies directions of the machines' states and currents by D and B.
        """
        count = self._inputs.machines
        responses = uncoupled(self._state_probes, self._current_probes)  # (state, probe)
        responses[network.stopped] = self._state_probes[network.stopped]
        voltages = self._mean_voltage_slopes(network, state, solved, moved, responses)

        currents, next_sources = self._network_slopes(network, state, solved)
        signals = np.zeros((0, self._step_inputs))
        if len(self._inverters):
            signals, added = self._inverter_slopes(network, state, solved, of_inverters)
            currents += added
        by_real = currents[:, :count]
        by_imaginary = currents[:, count : 2 * count]
        feedback = [by_real * part.real + by_imaginary * part.imag for part in voltages[:, -2:].T]
        coupled = dgesv(np.eye(2 * count) - np.hstack(feedback), currents)[2]

        by_states = voltages[self._owners, self._slots]
        unforced_changes = of_inverters.by_states - np.eye(len(of_inverters.by_states))
        unforced_changes = unforced_changes[self._inverters.controls :][self._to_currents]
        input_entries = self._to_inputs.entries(
            [by_states.real, by_states.imag],
            1.0,
            1.0,
            unforced_changes,
            network.slip_shares,
            network.inertia_shares,
        )
        blocks = responses[self._effects, self._slots[self._causes]]
        by_currents = responses[:, -2:].T
        state_entries = self._to_states.entries(
            blocks,
            by_currents,
            network.set_point_gains,
            1.0,
            of_inverters.by_states[self._by_states],
            of_inverters.by_signals[self._by_signals],
            1.0,
        )
        through = np.vstack([coupled, next_sources, signals])
        return StepJacobian(self._to_inputs, input_entries, through, self._to_states, state_entries)

    def _mean_voltage_slopes(
        self,
        network: SwitchedNetwork,
        state: Array,
        solved: NetworkState,
        moved: Array,
        responses: Array,
    ) -> Complex:
        """Return G and M as (machine, probe): the mean of the slopes at the frame's two ends."""
        inputs = self._inputs
        first = inputs.rotor_slopes(state, solved.sources[: inputs.machines, 0])
        last = inputs.rotor_slopes(moved, network.sources(moved[:, None])[: inputs.machines, 0])
        at_first = first[..., None] * self._state_probes[inputs.rotor_rows]
        at_last = last[..., None] * responses[inputs.rotor_rows]
        return np.asarray((at_first + at_last).sum(axis=0) / 2)

    def _network_slopes(
        self, network: SwitchedNetwork, state: Array, solved: NetworkState
    ) -> tuple[Array, Array]:
        """Differentiate the machines' mean currents, and the next sources, by a step's inputs."""
        count, size, transfers = self._inputs.machines, self._inputs.size, network.transfers
        sources = solved.sources[count:, 0]
        turn = network.turn(state[:, None])
        parts = np.hstack([np.eye(len(sources)), 1j * np.eye(len(sources))])
        source_inputs = slice(2 * count, 2 * count + parts.shape[1])

        change = np.zeros((len(sources), self._step_inputs), complex)  # over the frame
        change[:, source_inputs] = (turn - 1) * parts
        change[:, size : size + parts.shape[1]] = parts
        change[:, -1] = 1j * self._period * turn * sources
        currents = np.dot(transfers.from_sources[:count, count:], change / 2)
        currents[:, :size] += network.slopes(state, solved, transfers.machines)
        change[:, source_inputs] += parts
        return split(currents), split(change)

    def _inverter_slopes(
        self, network: SwitchedNetwork, state: Array, solved: NetworkState, step: InverterSlopes
    ) -> tuple[Array, Array]:
        """Differentiate the inverters' mean signals, and what they add to the machines' currents.

        The change di of their currents over the frame, and the mean signals s, follow from

            di = (D - I) dz + B ds,        ds = ds(0) + M di / 2

        with the `mutual` part of M.
        """
        inverters, transfers = self._inverters, network.transfers
        inputs = np.eye(self._step_inputs)
        by_network = network.slopes(state, solved, transfers.sensed)
        by_network = np.pad(by_network, [(0, 0), (0, len(inputs) - by_network.shape[1])])
        phasors = transfers.outputs(solved, transfers.sensed)
        first = inverters.signal_slopes(phasors, by_network, inputs[self._slips])
        by_signals = step.by_signals[inverters.controls :]
        loop = np.eye(len(by_signals)) - by_signals @ step.mutual / 2
        change = dgesv(loop, inputs[self._unforced_changes] + by_signals @ first)[2]
        added = network.machines_by_inverters @ (inverters.axes(phasors) * joined(change)) / 2
        return first + step.mutual @ change / 2, split(added)


def _places_in_groups(groups: Indices, order: Indices) -> Indices:
    """Count each member's place within its group, from 0. `order` sorts the `groups` stably."""
    firsts = np.searchsorted(groups[order], groups[order])
    places = np.empty(len(groups), np.int64)
    places[order] = np.arange(len(groups)) - firsts
    return places
