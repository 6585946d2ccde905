"""The Jacobians of an `UncertainModel`, each a sparse matrix plus one of low rank.

A machine's step depends on its own states, and on the rest only through its current. That is taken
at its mean over the frame (the implicit midpoint rule), so the Jacobian of a step is right to the
second order in the period. Where one load's error does little to another, both leave it out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.lapack import dgesv

from models.dynamics import Product
from models.network import Complex, split
from models.operating_point import Array
from models.uncertain.transfers import NetworkState
from numerics.products import aligned_empty, padded_size, transpose
from numerics.sparse_rows import SparseRows

if TYPE_CHECKING:
    from models.uncertain.model import UncertainModel


class Jacobians:
    """The network's inputs are the internal voltages' two parts, and then its own states."""

    def __init__(self, model: "UncertainModel") -> None:
        owners, rows, size = model.machines.state_machines, model.rows, len(model.equilibrium)
        self._count = count = len(model.point.terminals)
        self._owners, states = owners, np.arange(size)
        by_machine = np.argsort(owners, kind="stable")
        # Each state's place among its machine's.
        self._slots = np.empty(len(owners), np.int64)
        firsts = np.searchsorted(owners[by_machine], owners[by_machine])
        self._slots[by_machine] = np.arange(len(owners)) - firsts
        self._width = int(self._slots.max()) + 1
        effects, causes = np.nonzero(np.equal.outer(owners[by_machine], owners))
        self._effects, self._causes = by_machine[effects], causes
        self._rotor_rows = np.vstack([np.arange(count), model.machines.flux_weights[0]])
        parts = np.arange(2 * count).reshape(2, 1, count)

        inputs = np.r_[rows["source"], rows["load"], rows["exponent"]]
        passed = 2 * count + np.arange(len(inputs)), inputs
        self._inputs = 2 * count + len(inputs)
        self._for_channels = SparseRows(self._inputs, [(parts, self._rotor_rows), passed])
        channels, gains = np.arange(2 * len(model.channels)), states[rows["calibration"]]
        errors = (
            gains.reshape(2, -1)[:, model.channels.of_row] if len(gains) else channels[:0, None]
        )
        self._to_channels = SparseRows(
            len(channels), [(channels, size + channels), (channels, errors)]
        )

        steps = states[rows["source_step"]]
        self._for_step = SparseRows(
            self._inputs + len(steps) + 1,
            [
                (parts[:, 0, owners], states[: len(owners)]),
                passed,
                (self._inputs + np.arange(len(steps)), steps),
                (self._inputs + len(steps), count + np.arange(count)),
            ],
        )
        # The later states stay as they are. A few of them make these a whole number of vectors.
        moving = min(padded_size(rows["source_step"].stop), size)
        lasting = states[rows["source_step"].stop : moving]
        self._to_states = SparseRows(
            moving,
            [
                (self._effects, self._causes),
                (states[: len(owners)], size + parts[:, 0, owners]),
                (model.regulated, states[rows["set_point"]]),
                (states[rows["source"]], size + 2 * count + np.arange(len(steps))),
                (lasting, lasting),
            ],
        )
        self._trials = np.eye(self._width + 2)[self._slots]
        self._trial_currents = np.eye(self._width + 2)[-2:].repeat(count, axis=0)

    def _rotor_slopes(self, model: "UncertainModel", state: Array, internal: Complex) -> Complex:
        """Of the internal voltages, by the `_rotor_rows`."""
        weights = model.machines.flux_weights[1]
        return np.vstack([1j * internal, weights * np.exp(1j * state[: self._count])])

    def of_measure(self, model: "UncertainModel", state: Array, at: NetworkState) -> Product:
        transfers, channels = model.transfers, model.channels
        uncalibrated = model.network_slopes(state, at, transfers.channels)
        slopes = channels.to_rows((uncalibrated * model.calibration(state[:, None])).T).T
        rotor = self._rotor_slopes(model, state, at.sources[: self._count, 0])
        gathering = self._for_channels.entries([rotor.real, rotor.imag], 1.0)
        phasors = transfers.outputs(at, transfers.channels)[:, 0]
        by_errors = channels.to_rows(np.array([phasors, 1j * phasors]))
        adding = self._to_channels.entries(1.0, by_errors[: 2 * model.is_calibrated])

        def product(directions: Array) -> Array:
            rows = slopes @ self._for_channels.times(gathering, directions)
            return self._to_channels.times(adding, directions, rows)

        return product

    def of_transition(
        self,
        model: "UncertainModel",
        state: Array,
        at: NetworkState,
        moved: Array,
        alone: Callable[[Array, Array], Array],
    ) -> "StepJacobian":
        """`alone` is the Jacobian of the machines' step, by their states and by their currents."""
        count, owners, slots = self._count, self._owners, self._slots
        blocks = alone(self._trials, self._trial_currents)
        blocks[model.stopped] = self._trials[model.stopped]
        # How each machine's internal voltage, in the mean over the frame, follows those trials.
        first = self._rotor_slopes(model, state, at.sources[:count, 0])
        last = self._rotor_slopes(model, moved, model.sources(moved[:, None])[:count, 0])
        trials = first[..., None] * self._trials[self._rotor_rows]
        mean = (trials + last[..., None] * blocks[self._rotor_rows]).sum(axis=0) / 2

        currents, later = self._network(model, state, at)
        by_real, by_imaginary = currents[:, :count], currents[:, count : 2 * count]
        feedback = [by_real * own.real + by_imaginary * own.imag for own in mean[:, -2:].T]
        solved = dgesv(np.eye(2 * count) - np.hstack(feedback), currents)[2]
        network = np.vstack([solved, later])

        own = mean[owners, slots]
        gathering = self._for_step.entries([own.real, own.imag], 1.0, 1.0, model.inertia_shares)
        by_states = blocks[self._effects, slots[self._causes]]
        stepping = self._to_states.entries(by_states, blocks[:, -2:].T, model.pull, 1.0, 1.0)
        return StepJacobian(self._for_step, gathering, network, self._to_states, stepping)

    def _network(
        self, model: "UncertainModel", state: Array, at: NetworkState
    ) -> tuple[Array, Array]:
        """The machines' mean currents, and the sources at the frame's end, by a step's inputs."""
        count, sources = self._count, at.sources[self._count :, 0]
        turn, ties = model.turn(state[:, None]), np.eye(len(sources))
        ties, own = np.hstack([ties, 1j * ties]), slice(2 * count, 2 * count + 2 * len(sources))
        change = np.zeros((len(sources), self._inputs + ties.shape[1] + 1), complex)
        change[:, own] = (turn - 1) * ties
        change[:, self._inputs : -1], change[:, -1] = ties, 1j * model.period * turn * sources
        currents = np.dot(model.transfers.from_sources[:count, count:], change / 2)
        currents[:, : self._inputs] += model.network_slopes(state, at, model.transfers.machines)
        change[:, own] += ties
        return split(currents), split(change)


@dataclass(frozen=True, eq=False)
class StepJacobian:
    """From the states to a step's inputs, through the network, and on to the states that move."""

    to_inputs: SparseRows
    input_entries: Array
    network: Array
    to_states: SparseRows
    state_entries: Array

    def _currents(self, directions: Array) -> Array:
        return self.network @ self.to_inputs.times(self.input_entries, directions)

    def __call__(self, directions: Array) -> Array:
        currents = self._currents(directions)
        return self.to_states.times(self.state_entries, directions, currents, directions.copy())

    def propagate(self, covariance: Array, size: int) -> None:
        """P becomes F P F' on the upper triangle. It is padded, and has `size` states."""
        once = self.to_states.times(
            self.state_entries, covariance[:size], self._currents(covariance[:size])
        )
        covariance[: len(once), len(once) :] = once[:, len(once) :]
        turned = aligned_empty(size, padded_size(len(once)))
        transpose(once, turned)
        self.to_states.triangle(self.state_entries, turned, self._currents(turned), covariance)
