"""The inverters whose controls are states of an `UncertainModel`."""

import math
from typing import NamedTuple

import numpy as np

from models.inverters import unit
from models.inverters.filter_states import rows_that_matter
from models.inverters.remote import RemotePlaces
from models.inverters.rest import Terminals, inverters_at_rest
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channel
from models.simulation.inverters import GridInverters
from models.uncertain import inverter_kernel
from numerics.arrays import Array, Complex, split

_LONGEST_STEP = 1 / 480  # seconds: a tenth of the 20 ms that the controls' lags mostly have
_NUDGE = 1e-5  # pu, for forward differences
_TINY = 1e-12  # pu of voltage; a dead bus has no direction
_DIPS = np.linspace(0.1, 0.9, 9)  # what a fault may leave of the voltage


class InverterSlopes(NamedTuple):
    """The Jacobians of a frame's step, in which an inverter senses no other's current."""

    by_states: Array  # (state, state)
    by_signals: Array  # (state, signal)
    mutual: Array  # (signal, current): the part of M that is left out of those


NO_INVERTERS = InverterSlopes._make(np.zeros((3, 0, 0)))


class ModelledInverters:
    """The inverters that follow the grid, and whose controls can all be modelled in the case.

    Their states z are those of the controls that matter, and then each one's current i on the axes
    of its voltage: the real parts, and the imaginary ones. They sense the phasors s, each on those
    axes too, and their voltages' slips. Within a frame the rest of the grid stands still:

        s(t) = s(0) + M (i(t) - i(0))

    Args:
        period: of a frame, in seconds.
        wanted: false leaves all inverters to be unknown injections.

    Attributes:
        units: the inverters.
        controls: how many of the states are the controls'.
        places: the phasors s. The first are the inverters' own voltages.
        owners: the inverter that senses each of those.
        state_owners, signal_owners: the inverter of each state, and of each signal. The signals
            are the real parts of s, the imaginary ones, and the slips.
        is_set_point: by state, whether the terminals cannot move it.
    """

    def __init__(self, point: OperatingPoint, period: float, wanted: bool = True) -> None:
        grid = GridInverters(point)
        stated = {inverter.number: inverter.controls for inverter in point.case.inverters}
        chosen = [
            k
            for k, inverter in enumerate(grid.units)
            if wanted and not inverter.forms_grid and inverter.controls == stated[inverter.number]
        ]
        self.units = [grid.units[k] for k in chosen]
        self.nodes = grid.terminals[chosen]
        self.bases = grid.bases[chosen]
        self._steps = math.ceil(period / _LONGEST_STEP - 1e-6)
        self._period = period
        self._synchronous = 2 * np.pi * point.case.frequency

        self._lay_out_places([grid.remote_places.get(k) for k in chosen])
        constants = grid.tables.constants[:, chosen]
        self._rest = _on_own_axes(grid.tables.rows[:, chosen])
        self._lay_out_states(constants)
        self._tables = self._kernel_tables(constants)
        self.signal_owners = self._tables.sensed[:, 0]

    def _lay_out_places(self, remote: list[RemotePlaces | None]) -> None:
        """List each unit's own voltage, and then whatever it senses elsewhere."""
        sensed = [(k, unit.VOLTAGE, Channel("voltage", u.bus)) for k, u in enumerate(self.units)]
        for k, places in enumerate(remote):
            for place, channel in enumerate(places or ()):
                if channel:
                    sensed.append((k, unit.REGULATED_VOLTAGE + 2 * place, channel))
        self.places = tuple(channel for *_, channel in sensed)
        self.owners = np.array([owner for owner, *_ in sensed], np.int64)
        self._place_rows = np.array([row for _, row, _ in sensed], np.int64)
        is_current = self._place_rows == unit.BRANCH_CURRENT
        self._per_unit = np.where(is_current, 1 / self.bases[self.owners], 1.0)

    def _lay_out_states(self, constants: Array) -> None:
        """List the rows of each unit's controls that matter, and then the currents."""
        units = range(len(self))
        matter = [rows_that_matter(constants[:, k], self._rest[:, k]) for k in units]
        controls = [(k, row) for k in units for row in np.flatnonzero(matter[k].act)]
        currents = [(k, unit.CURRENT + part) for part in range(2) for k in units]
        self.controls = len(controls)
        self.state_owners, self._state_rows = (
            np.array(controls + currents, np.int64).reshape(-1, 2).T
        )
        is_set_point = [not matter[k].move[row] for k, row in controls]
        self.is_set_point = np.array(is_set_point + [False] * len(currents), bool)
        self.equilibrium: Array = self._rest[self._state_rows, self.state_owners]

    def _kernel_tables(self, constants: Array) -> inverter_kernel.Tables:
        units, rows = np.arange(len(self)), self._place_rows
        senses_buses = np.isin(units, self.owners[rows == unit.REGULATED_VOLTAGE])
        senses_branch = np.isin(units, self.owners[rows == unit.BRANCH_CURRENT])
        constants = np.vstack([constants, senses_buses, senses_branch])
        constants[unit.CONSTANTS.index("step")] = self._period / self._steps
        signal_owners = np.r_[self.owners, self.owners, units]
        signal_rows = np.r_[rows, rows + 1, np.full(len(self), unit.BUS_SLIP)]
        return inverter_kernel.Tables(
            constants=constants.T.copy(),
            rest=self._rest.T.copy(),
            states=np.column_stack([self.state_owners, self._state_rows]),
            sensed=np.column_stack([signal_owners, signal_rows]),
        )

    def __len__(self) -> int:
        return len(self.units)

    def axes(self, phasors: Complex) -> Complex:
        """Return the direction of each inverter's voltage, from (place, point)."""
        voltages = phasors[: len(self)]
        return np.asarray(voltages / np.maximum(abs(voltages), _TINY))

    def coupling(self, impedances: Complex, phasors: Complex) -> Array:
        """Return M, as (signal, current).

        Args:
            impedances: (place, inverter), from a current into its bus on the system's base.
            phasors: (place, 1), whose angles to each other are taken to last.
        """
        by_current = self._to_axes(phasors) * impedances * (self.axes(phasors)[:, 0] * self.bases)
        return self._signals(np.kron([1, 1j], by_current), np.zeros((len(self), 2 * len(self))))

    def step(self, states: Array, phasors: Complex, slips: Array, coupling: Array) -> Array:
        """Return (state, point) a frame later. `slips` are (inverter, point), in rad/s."""
        return self._advance(states, phasors, slips, coupling, self._empty_path())

    def linearise_step(
        self, state: Array, phasors: Complex, slip: Array, coupling: Array
    ) -> tuple[Array, InverterSlopes]:
        """Return `step` of one point, and the slopes of each inverter by itself."""
        path = self._empty_path()
        moved = self._advance(state, phasors, slip, coupling, path)
        own_coupling = coupling * np.equal.outer(
            self.signal_owners, self.state_owners[self.controls :]
        )
        # They can share their probing directions: one for each of a unit's rows that is in use.
        rows, slots = np.unique(
            np.r_[self._state_rows, self._tables.sensed[:, 1]], return_inverse=True
        )
        probes = np.split(np.eye(len(rows))[slots], [len(state)])
        responses = inverter_kernel.advance(self._tables, own_coupling, *probes, path, True)
        is_own = np.equal.outer(self.state_owners, np.r_[self.state_owners, self.signal_owners])
        by_states, by_signals = np.hsplit(responses[:, slots] * is_own, [len(state)])
        return moved, InverterSlopes(by_states, by_signals, coupling - own_coupling)

    def signal_slopes(self, phasors: Complex, changes: Complex, slips: Array) -> Array:
        """Differentiate the signals along `slips`, and `changes` (place, direction) of s.

        A phasor on a voltage's axes is s / u, with u = V / |V|. So it changes by
        (ds - j s Im(dV / V)) / u.
        """
        voltages = phasors[self.owners]
        turns = (changes[self.owners] * voltages.conj()).imag / (abs(voltages) ** 2 + _TINY)
        return self._signals((changes - 1j * phasors * turns) * self._to_axes(phasors), slips)

    def rest_slopes(self, phasors: Complex, changes: Complex) -> Array:
        """Differentiate the states at rest along `changes` of the phasors, (place, direction).

        The currents stay as they are, since their errors are the `load` states.
        """
        slopes = np.zeros((len(self.equilibrium), changes.shape[1]))
        rest = self._at_rest(phasors)
        for row in np.unique(self._place_rows):
            is_nudged = self._place_rows == row
            by_inverter = np.zeros((len(self), changes.shape[1]), complex)
            by_inverter[self.owners[is_nudged]] = changes[is_nudged]
            for part in (1, 1j):
                moved = self._at_rest(phasors + part * _NUDGE * is_nudged[:, None])
                sizes = (by_inverter / part).real[self.state_owners]
                slopes += ((moved - rest) / _NUDGE)[:, None] * sizes
        return slopes

    def covariance_after_dip(self, phasors: Complex, seconds: float) -> Array:
        """Return the states' mean square about their rest, after a dip of any depth.

        Each inverter is tried by itself, so that their errors are independent.
        """
        if not len(self):
            return np.zeros((0, 0))
        is_voltage = self._place_rows[:, None] != unit.BRANCH_CURRENT
        dipped = phasors * np.where(is_voltage, _DIPS, 1.0)
        states = self.equilibrium[:, None].repeat(len(_DIPS), axis=1)
        alone = np.zeros((len(self._tables.sensed), 2 * len(self)))
        for _ in range(math.ceil(seconds / self._period)):
            states = self.step(states, dipped, np.zeros((len(self), len(_DIPS))), alone)
        moved = states - self.equilibrium[:, None]
        same_inverter = np.equal.outer(self.state_owners, self.state_owners)
        return np.asarray(moved @ moved.T / len(_DIPS) * same_inverter)

    def _to_axes(self, phasors: Complex) -> Complex:
        """Return the factors that put the phasors on their owners' axes and bases."""
        return np.asarray(self.axes(phasors)[self.owners].conj() * self._per_unit[:, None])

    def _signals(self, on_axes: Complex, slips: Array) -> Array:
        return np.vstack([split(on_axes), slips / self._synchronous])

    def _empty_path(self) -> Array:
        return np.empty((self._steps, len(self), unit.ROWS))

    def _advance(
        self, states: Array, phasors: Complex, slips: Array, coupling: Array, path: Array
    ) -> Array:
        signals = self._signals(phasors * self._to_axes(phasors), slips)
        states = np.ascontiguousarray(states)
        return np.asarray(
            inverter_kernel.advance(self._tables, coupling, states, signals, path, False)
        )

    def _at_rest(self, phasors: Complex) -> Array:
        """Return the states that rest at these phasors, (place, 1), with the case's currents."""
        on_axes = (phasors * self._to_axes(phasors))[:, 0]
        voltage = on_axes[: len(self)]
        current = self._rest[unit.CURRENT] + 1j * self._rest[unit.CURRENT + 1]
        sensed = np.array([voltage, current, voltage, voltage, current])
        sensed[self._place_rows // 2, self.owners] = on_axes
        tables = inverters_at_rest(self.units, Terminals._make([*sensed, np.zeros(len(self))]))
        return np.asarray(tables.rows[self._state_rows, self.state_owners])


def _on_own_axes(rows: Array) -> Array:
    """Turn the phasors among the units' rows, so that each unit's voltage is real."""
    phasors = rows[: unit.BUS_SLIP : 2] + 1j * rows[1 : unit.BUS_SLIP : 2]
    turned = phasors * np.exp(-1j * np.angle(phasors[0]))
    rows = rows.copy()
    rows[: unit.BUS_SLIP : 2] = turned.real
    rows[1 : unit.BUS_SLIP : 2] = turned.imag
    return rows
