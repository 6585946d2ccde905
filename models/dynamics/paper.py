"""The machines and their PMUs as a state-space model."""

import copy
from collections.abc import Sequence
from functools import cached_property
from types import ModuleType
from typing import Self

import numpy as np
from numpy.typing import NDArray

from models.case import Case
from models.controllers.rest import ControllerTables
from models.dynamics import paper_kernels as kernels
from models.dynamics import tiles
from models.dynamics.interface import Product
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channels, network_transfers
from numerics.arrays import Array, Complex, Mask
from numerics.products import TILE_WIDTH, aligned_empty, padded_size, padded_zeros
from numerics.vectors import LANES

STATE_TYPES = ("delta", "omega", "eq_prime", "ed_prime", "tm", "efd", "kd", "kq")
SHOWN_TYPES = STATE_TYPES[:6]
_NOT_RECORDED = np.empty((0, 0))


class GridModel:
    """The paper's generator and measurement equations, stepped by modified Euler.

    On each machine's base, with the slip s = omega - omega_0 and the reduced network Y:

        d delta / dt = s
        d omega / dt = (T_m - T_e - D s / omega_0) omega_0 / 2H,    T_e = e'_q i_q + e'_d i_d
        d e'_q / dt  = (E_fd - e'_q - (x_d - x'_d) i_d) / T'_d0
        d e'_d / dt  = (-e'_d + (x_q - x'_d) i_q) / T'_q0
        I = Y E,    E = (e'_q - j e'_d) exp(j delta),    V = E - j x'_d I

    States are all angles, all speeds, then e'_q and e'_d where a machine has them;
    with `unknown_inputs`, T_m and E_fd follow as random walks. The measurements are the rows
    of `channels`: all e_R, e_I, i_R and i_I. A model owns a workspace: use it in one thread.

    Args:
        point: the pre-fault operating point.
        admittance: the reduced network, (machine, machine).
        pmus: indices of the machines that have a PMU, or any `Channels`.
        period: seconds that one transition covers, in `substeps` equal steps.
        tripped: the branch that `admittance` is without, which channels away from machines need.
    """

    controller_tables: ControllerTables | None = None  # the case's own, if it has their states
    has_generic_governors = False
    _kernels: ModuleType = kernels
    _kinds: tuple[str, ...] = STATE_TYPES

    def __init__(
        self,
        point: OperatingPoint,
        admittance: Complex,
        pmus: Sequence[int] | Channels = (),
        *,
        period: float = 1 / 60,
        substeps: int = 1,
        unknown_inputs: bool = False,
        tripped: int | None = None,
    ) -> None:
        count = len(point.case.machines)
        if not isinstance(pmus, Channels):
            if not all(0 <= pmu < count for pmu in pmus):
                raise ValueError(f"pmus must be machine indices from 0 to {count - 1}")
            pmus = Channels.at_machines(point.case, pmus)
        self.point = point
        self.period = period
        self.substeps = substeps
        self.channels = pmus
        self.pmus = pmus.machines[pmus.is_voltage & (pmus.machines >= 0)]
        self.nonlinear_states = count  # given the angles, the channels are linear in the rest

        values, is_state, self._parameters = self._lay_out(unknown_inputs)
        self._is_state = is_state
        self.equilibrium: Array = values[is_state]
        kinds, owners = np.nonzero(is_state)
        self.state_types = np.array(self._kinds)[kinds]
        self.state_machines = owners

        rows = np.full(values.shape, -1, np.int64)
        rows[is_state] = np.arange(len(kinds))
        self._rows = np.ascontiguousarray(rows[2:].T)
        constant = values[2 : len(STATE_TYPES)]
        self._parameters[:, : len(constant)] = constant.T
        heights = len(kinds), len(kinds), tiles.CURRENT_ROWS + tiles.SPARE * count + len(values)
        self._work = tuple(padded_zeros(height, TILE_WIDTH) for height in heights)
        self._lay_out_channels(tripped)
        self._connect(admittance)

    def _lay_out_channels(self, tripped: int | None) -> None:
        """A product of the network for each machine that has channels, then for each other one."""
        channels = self.channels
        terminals = self.channels.terminals()
        others = np.flatnonzero(channels.machines < 0).tolist()
        products = [(current, voltage) for voltage, current in terminals.values()]
        rows = np.vstack([channels.rows.T, [-1, -1]])[
            np.array(products + [(k, -1) for k in others], int)
        ]
        self._measured = np.array([*terminals], np.int64)
        machines = np.r_[self._measured, np.zeros(len(others), np.int64)]
        impedances = np.ascontiguousarray(self._stator_impedances()[machines])
        self._readout = tiles.Readout(_NOT_RECORDED, machines, impedances, rows.reshape(-1, 4))
        self._transfers = network_transfers(
            self.point, [channels.members[k] for k in others], tripped
        )

    def _stator_impedances(self) -> Array:
        """Return (machine, resistance or reactance), on the system base."""
        case = self.point.case
        return np.array([[0, m.xd_prime * (case.base_mva / m.mva)] for m in case.machines])

    def _lay_out(self, inputs: bool) -> tuple[Array, NDArray[np.bool_], Array]:
        """Lay out the machines' quantities.

        Each quantity at rest and whether it is a state, (kind, machine), and the parameters.
        """
        point = self.point
        order = np.array([machine.order for machine in point.case.machines])
        synchronous = 2 * np.pi * point.case.frequency
        always = order > 0
        values = [point.delta, synchronous * always, point.eq_prime, point.ed_prime]
        values += [point.mechanical_torque, point.field_voltage]
        is_state = [always, always, order > 2, order > 3, always & inputs, (order > 2) & inputs]
        return np.array(values), np.array(is_state), _parameters(point, synchronous)

    @property
    def state_labels(self) -> list[str]:
        machines = self.point.case.machines
        pairs = zip(self.state_types, self.state_machines, strict=True)
        return [f"{kind}_{machines[owner].number}" for kind, owner in pairs]

    @property
    def channel_labels(self) -> list[str]:
        return self.channels.labels(self.point.case)

    def rows_of(self, kind: str) -> NDArray[np.int64]:
        """Return each machine's state of that kind, or -1."""
        rows = np.full(len(self._rows), -1)
        states = np.flatnonzero(self.state_types == kind)
        rows[self.state_machines[states]] = states
        return rows

    def is_controlled(self) -> Mask:
        """Say of each state whether it is a T_m or an E_fd that the case's own controller moves."""
        return np.zeros(len(self.equilibrium), bool)

    def dispatch_covariance(self, currents: Array) -> Array:
        """Return the covariance of the state at rest, if the machines' currents are uncertain.

        `currents` is a standard deviation for each machine, on its own base. The paper's model
        takes the dispatch as known.
        """
        return np.zeros((len(self.equilibrium),) * 2)

    def internal_voltages(self, states: Array) -> Complex:
        """Return the voltages behind the stators, (machine, point), of states (state, point)."""
        rows, weights, fixed = self.flux_weights
        on_rotor = np.einsum("km,kmp->mp", weights, states[rows]) + fixed[:, None]
        return np.asarray(on_rotor * np.exp(1j * states[: len(fixed)]))

    @cached_property
    def flux_weights(self) -> tuple[NDArray[np.int64], Complex, Complex]:
        """The weights by which a machine's fluxes sum to its internal voltage on its rotor's axes.

        These are their rows and weights, (flux, machine), and the sum of those that are no states.
        """
        kinds, weights, at_rest = self._fluxes()
        rows = np.array([self.rows_of(kind) for kind in kinds])
        fixed = (weights * at_rest * (rows < 0)).sum(axis=0)
        return np.maximum(rows, 0), weights * (rows >= 0), fixed

    def _fluxes(self) -> tuple[tuple[str, ...], Complex, Array]:
        """Their kinds, weights and values at rest."""
        at_rest = np.array([self.point.eq_prime, self.point.ed_prime])
        return ("eq_prime", "ed_prime"), np.array([[1], [-1j]]), at_rest

    def with_network(self, admittance: Complex, period: float, substeps: int) -> Self:
        """Return the same machines, with the same workspace, on another network and period.

        Channels away from the machines stay those of the first network.
        """
        model = copy.copy(self)
        model.period = period
        model.substeps = substeps
        model._connect(admittance)
        return model

    def transition(self, states: Array) -> Array:
        """Return the states one period later; (state, point) in and out."""
        return self._advance(states, _NOT_RECORDED, False)

    def measure(self, states: Array) -> Array:
        """Return the noise-free channels, (channel, point), of states (state, point)."""
        return self._observe(states, _NOT_RECORDED, False)

    def linearise_transition(self, state: Array) -> tuple[Array, Product]:
        """Return the next state, and a function that multiplies (state, column) by the Jacobian."""
        path = self._empty_path()
        moved = self._advance(state[:, None], path, False)[:, 0]
        return moved, lambda directions: self._advance(directions, path, True)

    def linearise_measure(self, state: Array) -> tuple[Array, Product]:
        """Return the channels, and a function that multiplies (state, column) by their Jacobian."""
        at = np.empty((len(self._rows), self._kernels.RECORDED))
        channels = self._observe(state[:, None], at, False)[:, 0]
        return channels, lambda directions: self._observe(directions, at, True)

    def transition_jacobian(self, state: Array) -> Array:
        """The analytic Jacobian of `transition` at one state, (state, state)."""
        return self.linearise_transition(state)[1](np.eye(len(state)))

    def measure_jacobian(self, state: Array) -> Array:
        """The analytic Jacobian of `measure` at one state, (channel, state)."""
        return self.linearise_measure(state)[1](np.eye(len(state)))

    def _connect(self, admittance: Complex) -> None:
        if admittance.shape != (len(self._rows),) * 2:
            raise ValueError(f"the admittance matrix must have {len(self._rows)} rows and columns")
        self.admittance = admittance
        products = _stacked(np.vstack([admittance[self._measured], self._transfers]))
        self._for_steps = self._rows, self._parameters, _stacked(admittance)
        self._for_channels = self._rows, self._parameters, self._readout._replace(network=products)

    def _checked(self, points: Array) -> Array:
        points = np.ascontiguousarray(points, np.float64)
        if points.ndim != 2 or len(points) != len(self.equilibrium):
            raise ValueError(
                f"expected shape ({len(self.equilibrium)}, points), not {points.shape}"
            )
        return points

    def _empty_path(self) -> Array:
        return np.empty((2 * self.substeps * len(self._rows), self._kernels.RECORDED))

    def _advance(
        self, points: Array, path: Array, tangent: bool, added: Array = _NOT_RECORDED
    ) -> Array:
        points = self._checked(points)
        out = aligned_empty(*points.shape)
        stepping = self.period / self.substeps, self.substeps
        self._kernels.advance(
            self._for_steps, self._work, points, added, *stepping, path, tangent, out
        )
        return out

    def _observe(self, points: Array, at: Array, tangent: bool) -> Array:
        points = self._checked(points)
        out = aligned_empty(2 * len(self.channels), points.shape[1])
        self._kernels.observe(self._for_channels, self._work, points, at, tangent, out)
        return out


def state_labels(case: Case) -> list[str]:
    """Name the states of a `GridModel` without unknown inputs."""
    least_orders = {"delta": 2, "omega": 2, "eq_prime": 3, "ed_prime": 4}
    return [
        f"{kind}_{machine.number}"
        for kind, order in least_orders.items()
        for machine in case.machines
        if machine.order >= order
    ]


def _stacked(admittance: Complex) -> Array:
    """The three real matrices of the kernels' product, transposed, in strips of eight outputs."""
    outputs, machines = admittance.shape
    g, b = admittance.real.T, admittance.imag.T
    stack = np.zeros((3 * machines, padded_size(outputs)))
    stack[:, :outputs] = np.concatenate([b - g, -(g + b), g])
    strips = stack.reshape(3 * machines, stack.shape[1] // LANES, LANES).transpose(1, 0, 2)
    return np.ascontiguousarray(strips).reshape(-1, LANES)


def _parameters(point: OperatingPoint, synchronous: float) -> Array:
    table = np.zeros((len(point.case.machines), kernels.Q_GAP + 1))
    for row, machine in zip(table, point.case.machines, strict=True):
        row[kernels.SYNCHRONOUS] = synchronous
        row[kernels.TO_MACHINE_BASE] = point.case.base_mva / machine.mva
        row[kernels.ACCELERATION] = synchronous / (2 * machine.h)
        row[kernels.DAMPING] = machine.d / synchronous
        if machine.order > 2:
            row[kernels.D_RATE] = 1 / machine.td0_prime
            row[kernels.D_GAP] = machine.xd - machine.xd_prime
        if machine.order > 3:
            row[kernels.Q_RATE] = 1 / machine.tq0_prime
            row[kernels.Q_GAP] = machine.xq - machine.xd_prime
    return table
