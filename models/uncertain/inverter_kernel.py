"""A frame of the controls of inverters that follow the grid, compiled with its Jacobian.

Each vector lane has a point, or a direction. Here a unit's `CURRENT` rows are on the axes of its
voltage, so that they stay as they are while the grid turns.
"""

from typing import Any, NamedTuple

import numpy as np

from models.controllers.blocks import if_set
from models.inverters import unit
from models.inverters.unit import (
    BRANCH_CURRENT,
    BRANCH_VOLTAGE,
    CURRENT,
    REGULATED_VOLTAGE,
    VOLTAGE,
)
from numerics.arrays import Array, Indices
from numerics.compiling import helper, kernel
from numerics.tracing import Number, compiled_in_place, compiled_tangent_in_place
from numerics.vectors import LANES, load_edge, row_of, set_row, store_edge

CONSTANTS = (*unit.CONSTANTS, "senses_buses", "senses_branch")


class Tables(NamedTuple):
    """A place is a pair of an inverter and one of its rows."""

    constants: Array  # (inverter, constant)
    rest: Array  # (inverter, row)
    states: Indices  # (state, 2): their places, with the currents last
    sensed: Indices  # (signal, 2): the places that the network sets


def _stepped(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """Return the rows after one step of the controls, with the current that they then give."""
    rows = [*numbers]
    voltage = rows[VOLTAGE : VOLTAGE + 2]
    cos, sin = unit.axes(c, *voltage, *voltage)
    along, across = rows[CURRENT : CURRENT + 2]
    current = along * cos - across * sin, along * sin + across * cos
    for part in range(2):
        rows[CURRENT + part] = current[part]
        for row in (REGULATED_VOLTAGE + part, BRANCH_VOLTAGE + part):
            rows[row] = if_set(c.senses_buses, rows[row], voltage[part])
        row = BRANCH_CURRENT + part
        rows[row] = if_set(c.senses_branch, rows[row], current[part])

    rows = [*unit.control(c, *rows)]
    zero = cos * 0.0
    size = voltage[0] * cos + voltage[1] * sin
    rows[VOLTAGE : CURRENT + 2] = size, zero, zero + 1.0, zero
    return unit.inject(c, *rows)


_step_at = compiled_in_place(_stepped, CONSTANTS, unit.ROWS)
_step_along = compiled_tangent_in_place(_stepped, CONSTANTS, unit.ROWS)


@helper
def _sense(
    tables: Tables, coupling: Array, first: Array, sensed: Array, j: int, rows: Array, change: Array
) -> None:
    """Set the signals: those at the frame's start, plus what the currents have added since."""
    first_current = len(first) - len(change)
    for k in range(len(change)):
        inverter, row = tables.states[first_current + k]
        start = load_edge(first, first_current + k, j)
        set_row(change, k, row_of(rows[inverter], row) - start)
    for signal in range(len(sensed)):
        value = load_edge(sensed, signal, j)
        for k in range(len(change)):
            value = value + row_of(change, k) * coupling[signal, k]
        inverter, row = tables.sensed[signal]
        set_row(rows[inverter], row, value)


@kernel
def advance(
    tables: Tables, coupling: Array, states: Array, sensed: Array, path: Array, tangent: bool
) -> Array:
    """Return the states after a frame; or with `tangent`, the Jacobian times directions.

    Args:
        coupling: (signal, current), the network's slopes.
        states, sensed: (state, column) and (signal, column), at the frame's start.
        path: (step, inverter, row). The first column's rows are written to it before each step,
            and a tangent is taken along them.
    """
    count = len(tables.rest)
    rows = np.empty((count, unit.ROWS, LANES))
    change = np.empty((2 * count, LANES))
    moved = np.empty(states.shape)
    for j in range(0, states.shape[1], LANES):
        for inverter in range(count):
            for row in range(unit.ROWS):
                rows[inverter, row] = 0.0 if tangent else tables.rest[inverter, row]
        for k in range(len(states)):
            inverter, row = tables.states[k]
            set_row(rows[inverter], row, load_edge(states, k, j))
        for step in range(len(path)):
            _sense(tables, coupling, states, sensed, j, rows, change)
            for inverter in range(count):
                if tangent:
                    _step_along(tables.constants[inverter], path[step, inverter], rows[inverter])
                    continue
                for row in range(0 if j else unit.ROWS):
                    path[step, inverter, row] = rows[inverter, row, 0]
                _step_at(tables.constants[inverter], rows[inverter])
        for k in range(len(states)):
            inverter, row = tables.states[k]
            store_edge(moved, k, j, row_of(rows[inverter], row))
    return moved
