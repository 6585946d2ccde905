"""A plant's model for `kernel`: versions of it in lanes, each at rest with its own terminals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from models.case import Controller, Inverter, Machine
from models.controllers import plant as control
from models.controllers.families import FAMILIES
from models.controllers.filter_states import state_rows
from models.controllers.rest import ControllerTables, controllers_at_rest
from models.inverters.filter_states import rows_that_matter
from models.inverters.rest import InverterTables, Terminals, inverters_at_rest
from models.machines.equations import MachineConstants
from models.plants.dispatch import unit_terminals
from models.playback import inverter_step, machine_step, rows
from models.playback.kernel import INVERTER_STEPS
from models.playback.parameters import Changed, PlantParameters
from models.playback.rows import Structure
from numerics.arrays import Array, Complex, Indices, Mask

_LEAST_STEP_RATE = 240  # in a second
_MOST_DECAY = 0.5  # of a winding's flux in one step
_MOST_SWING = 0.12  # rad of a swing's phase in one step
# The constants that are 1 unless they are given; the others are 0.
_GAINS = ("voltage_gain", "current_real", "field_gain")


class Rest(NamedTuple):
    """A rest at a plant's terminals, for each of some lanes."""

    voltage: Complex
    power: Complex
    slip: Array  # in rad/s
    shifts: Array  # (shift, lane), as `plants.dispatch` takes them


@dataclass(frozen=True)
class Lanes:
    """Versions of a plant at rest. The tables have a column for each distinct unit among them.

    Attributes:
        constants, rows: each (row, lane).
        powers: (unit, lane), on their own bases.
        columns: (unit, lane), in the tables of its kind.
    """

    constants: Array
    rows: Array
    powers: Complex
    controllers: ControllerTables | None
    inverters: InverterTables
    distinct_inverters: list[Inverter]
    columns: Indices

    @property
    def notes(self) -> list[str]:
        """Remarks on the controllers and the inverters that do not start quite as stated."""
        of_machines = self.controllers.altered if self.controllers else []
        return of_machines + self.inverters.notes(self.distinct_inverters)

    def has_controllers(self, machines: int) -> Mask:
        """Say which could be brought to rest, as (family, machine, lane)."""
        if self.controllers is None:
            return np.zeros((0, 0, self.columns.shape[1]), bool)
        return np.array([self.controllers.has(f)[self.columns[:machines]] for f in FAMILIES])


class PlantModel:
    """What follows from a plant's stated parameters.

    Attributes:
        reactance: of its sources of voltage in parallel; None if it has only sources of current.
        swings: each machine's natural frequency on a stiff bus, in rad/s.
    """

    def __init__(self, parameters: PlantParameters, frequency: float) -> None:
        self.parameters = parameters
        self.layout = layout = parameters.layout
        self.frequency = frequency
        self._synchronous = 2 * np.pi * frequency
        self._count = len(layout.machines)
        self._stated = stated = MachineConstants.of(layout.machines, frequency)
        couplings = [
            1 / complex(u.r, u.x) if u.forms_grid and u.x else 0j for u in layout.inverters
        ]
        self._admittances = np.r_[1 / (stated.ra + 1j * stated.x), couplings]
        reactances = np.r_[
            stated.x, [u.x if u.forms_grid and u.x else np.inf for u in layout.inverters]
        ]
        susceptance = float(layout.weights @ (1 / reactances))
        self.reactance = 1 / susceptance if susceptance else None
        self.swings = np.sqrt(stated.acceleration / stated.x)

    def structure(self, period: float) -> Structure:
        """Return what the kernel needs for frames so many seconds apart."""
        decay = self._stated.fastest_decay(shorted=True).max(initial=0)
        swing = self.swings.max(initial=0)
        rate = max(_LEAST_STEP_RATE, decay / _MOST_DECAY, swing / _MOST_SWING)
        transfers = np.zeros((0, 0), complex)
        if self.layout.transfers is not None or not self._count:
            rate *= 2  # the network is solved only once in a step, and inverters alone are quick
        if self.layout.transfers is not None:
            transfers = _for_norton_currents(self.layout.transfers, self._admittances)
        steps = int(np.ceil(period * rate - 1e-6))
        return Structure(self._count, steps, self.layout.weights, transfers, self._admittances)

    def first_row(self, unit: int) -> int:
        return rows.first_row(self._count, unit)

    def remainder_rows(self) -> Indices:
        """Return the rows of each unit's two remainders, as (active or reactive, unit)."""
        first = [
            self.first_row(k) + (machine_step.MORE_TM if k < self._count else inverter_step.MORE_P)
            for k in range(len(self.layout.units))
        ]
        return np.array([first, np.add(first, 1)])

    def state_rows(self, rest: Rest, with_set_points: bool = False) -> Indices:
        """List the rows that a filter must estimate, at any of these rests.

        The first machine's angle and slip come first, and the plant's voltage last.
        """
        # Unequal changes, lest a lead that cancels its lag as stated hide a state.
        changes = np.linspace(0, 1e-3, len(self.parameters.parameters))
        lanes = self.at_rest(np.tile(changes, (len(rest.voltage), 1)), rest, {"step": 1.0})
        found: list[int] = []
        of_memory = state_rows(lanes.controllers) >= 0 if lanes.controllers else None
        for k, columns in enumerate(lanes.columns):
            if of_memory is not None and k < self._count:
                is_state = np.asarray(of_memory[:, columns].any(axis=1))
                of_unit = _machine_states(self.layout.machines[k], is_state, with_set_points)
            else:
                tables = lanes.inverters
                matter = rows_that_matter(
                    tables.constants[:, columns[0]], tables.rows[:, columns[0]]
                )
                is_state = matter.act if with_set_points else matter.move
                of_unit = [inverter_step.MORE_P, inverter_step.MORE_Q, *np.flatnonzero(is_state)]
            found += [self.first_row(k) + int(row) for row in of_unit]
        return np.array([*found, rows.VOLTAGE, rows.VOLTAGE + 1])

    def at_rest(self, changes: Array, rest: Rest, given: Mapping[str, Array | float]) -> Lanes:
        """Put each lane at rest.

        Args:
            changes: (lane, parameter).
            given: constants by name, each for all lanes or for each; `step` is one of them.
        """
        count, units = len(changes), len(self.layout.units)
        terminals = unit_terminals(self.layout, rest.voltage, rest.power, rest.shifts)
        terminals = terminals._replace(slip=terminals.slip + rest.slip / self._synchronous)
        of_machines = self._distinct(range(self._count), changes, terminals)
        of_inverters = self._distinct(range(self._count, units), changes, terminals)
        machines, controllers, machine_rows = self._machines_at_rest(of_machines)
        distinct_inverters = [
            cast(Inverter, of_inverters.versions[k][0]) for k in of_inverters.version
        ]
        inverters = inverters_at_rest(distinct_inverters, of_inverters.terminals)

        shared = {"synchronous": self._synchronous, "per_synchronous": 1 / self._synchronous}
        by_name = dict.fromkeys(_GAINS, 1.0) | shared | {"slip_at_rest": rest.slip, **given}

        def named(names: tuple[str, ...], more: Mapping[str, Array]) -> list[Array]:
            known = {**by_name, **more}
            return [np.broadcast_to(known.get(name, 0.0), count) for name in names]

        constants = named(rows.PLANT_CONSTANTS, {})
        has_network = self.layout.transfers is not None
        lanes = np.zeros((rows.row_count(self._count, units, has_network), count))
        for k, columns in enumerate(of_machines.columns):
            assert controllers is not None
            machine, stated = machines[columns], self._stated[k]
            # A unit of either remainder moves every version alike, or a fit would favour those in
            # which the remainders explain most.
            scales = {
                "tm_unit": stated.acceleration / machine.acceleration,
                "efd_unit": stated.eq_rate / np.maximum(machine.eq_rate, 1e-9),
            }
            of_tables = [*machine.values, *controllers.constants[:, columns]]
            constants += named(machine_step.CONSTANTS[: -len(of_tables)], scales) + of_tables
            lanes[self.first_row(k) : self.first_row(k + 1)] = machine_rows[:, columns]
        for k, columns in enumerate(of_inverters.columns, self._count):
            step = np.broadcast_to(given["step"], count) / INVERTER_STEPS
            constants += [step, *inverters.constants[1:, columns]]
            first = self.first_row(k)
            lanes[first : first + inverter_step.MORE_P] = inverters.rows[:, columns]
        for k, voltage in enumerate(terminals.voltage if has_network else ()):
            drop = rows.network_row(self._count, units, k) + rows.DROP
            lanes[drop : drop + 2] = (voltage - rest.voltage).real, (voltage - rest.voltage).imag
        return Lanes(
            constants=np.array(constants),
            rows=lanes,
            powers=terminals.voltage * terminals.current.conj(),
            controllers=controllers,
            inverters=inverters,
            distinct_inverters=distinct_inverters,
            columns=np.vstack([of_machines.columns, of_inverters.columns]),
        )

    def _distinct(self, units: range, changes: Array, terminals: Terminals) -> "_Distinct":
        """Find the distinct rests of some units. Many lanes differ only in another unit."""
        versions: list[Changed] = []
        version: list[int] = []
        columns = []
        chosen = []
        for k in units:
            of_unit = changes[:, self.parameters.places[k]]
            different, which = np.unique(of_unit, axis=0, return_inverse=True)
            keys = np.column_stack([which, *(part[k] for part in terminals)]).view(float)
            _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            columns.append(len(version) + same)
            version += (len(versions) + which[first]).tolist()
            chosen += [(k, lane) for lane in first.tolist()]
            versions += [self.parameters.changed(k, row) for row in different]
        at = tuple(np.array(chosen, int).reshape(-1, 2).T)
        return _Distinct(
            versions,
            np.array(version, int),
            Terminals._make(part[at] for part in terminals),
            np.array(columns, int).reshape(len(units), len(changes)),
        )

    def _machines_at_rest(
        self, distinct: "_Distinct"
    ) -> tuple[MachineConstants, ControllerTables | None, Array]:
        """Return the constants, the controllers and the rows, each with a column for each rest."""
        if not distinct.versions:
            return self._stated, None, np.zeros((machine_step.ROWS, 0))
        machines: list[Machine] = []
        controllers: list[Controller] = []
        for number, (machine, of_machine) in enumerate(distinct.versions, 1):
            machines.append(replace(cast(Machine, machine), number=number))
            controllers += [replace(controller, machine=number) for controller in of_machine]
        constants = MachineConstants.of(machines, self.frequency)[distinct.version]
        voltage, current = distinct.terminals.voltage, distinct.terminals.current
        slip = distinct.terminals.slip * self._synchronous
        rest = constants.at_rest(voltage, current)
        torque = rest.tm + slip * constants.damping
        fluxes = rest.eq_prime, rest.ed_prime, rest.kd, rest.kq
        inputs = np.array([torque, rest.efd, rest.i_d, rest.i_q, slip, *fluxes])
        by_column = [machines[k] for k in distinct.version]
        tables = controllers_at_rest(by_column, controllers, constants, self.frequency, inputs)
        delta = np.angle(voltage) + np.angle(np.exp(1j * rest.delta) / voltage)
        return constants, tables, np.vstack([inputs, tables.memory, delta, 0 * slip, 0 * slip])


class _Distinct(NamedTuple):
    """The distinct rests of some units in some lanes."""

    versions: list[Changed]  # of the units' parameters
    version: Indices  # (rest,)
    terminals: Terminals  # (rest,)
    columns: Indices  # (unit, lane): which rest it has


def _machine_states(machine: Machine, of_memory: Mask, with_set_points: bool) -> list[int]:
    """List a machine's states among its rows, given the controllers' that a filter needs."""
    is_state = of_memory.copy()
    for first in control.FIRST_ROW.values():  # a reference is constant, and an output follows
        is_state[first + control.REFERENCE] = with_set_points and of_memory[first + control.OUTPUT]
        is_state[first + control.OUTPUT] = False
    m = machine_step
    fluxes = (m.EQ, m.ED, m.KD, m.KQ) if machine.order > 2 or with_set_points else ()
    of_controllers = m.MEMORY + np.flatnonzero(is_state)
    return [m.DELTA, m.SLIP, m.MORE_TM, m.MORE_EFD, *fluxes, *of_controllers]


def _for_norton_currents(transfers: Complex, admittances: Complex) -> Complex:
    """Rewrite transfers [a Z] for J = I + y V in the place of I.

    The units' voltages are V = a_u V_plant + Z_u I, so I = (1 + y Z_u)^-1 (J - y a_u V_plant).
    """
    count = len(admittances)
    of_units = admittances[:, None] * transfers[:count]
    given = np.column_stack([-of_units[:, 0], np.eye(count)])
    currents = np.linalg.solve(np.eye(count) + of_units[:, 1:], given)
    return np.ascontiguousarray(transfers @ np.vstack([np.eye(1, count + 1), currents]))
