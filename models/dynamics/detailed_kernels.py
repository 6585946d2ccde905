"""The equations of `models.machines` on a network, compiled with their Jacobians."""

from typing import Any

from models.controllers import plant
from models.controllers.families import EXCITERS, GOVERNORS
from models.dynamics import tiles
from models.dynamics.tiles import COSINES, ED, EQ, FIELD, KD, KQ, SINES, TORQUE, put_stage, quantity
from models.machines import equations, regulators
from numerics.arrays import Array, Indices
from numerics.compiling import helper, inlined, kernel
from numerics.tracing import (
    Number,
    compiled,
    compiled_in_place,
    compiled_tangent,
    compiled_tangent_in_place,
)
from numerics.trig import sin_cos
from numerics.vectors import LANES, first, load, row_of, set_row, store

AT_REST = tuple(f"{kind}_at_rest" for kind in ("eq_prime", "ed_prime", "tm", "efd", "kd", "kq"))
# The columns of `parameters`.
MACHINE_CONSTANTS = (
    *AT_REST,
    *("step", "synchronous", "to_machine_base"),
    *regulators.CONSTANTS,
    *equations.CONSTANTS,
)
CONSTANTS = (*MACHINE_CONSTANTS, *(f"memory_{k}" for k in range(plant.MEMORY)), *plant.CONSTANTS)
_STEP, _FIRST_MEMORY = map(CONSTANTS.index, ("step", "memory_0"))
MEMORY = len(AT_REST)  # the first of the columns of `rows` for the controllers' memory, if any
_EXCITER, _GOVERNOR = (plant.FIRST_ROW[f] + plant.OUTPUT for f in (EXCITERS, GOVERNORS))
# A linearisation has a row for each machine and Euler stage, with the arguments of `_rates`, and
# then those of `_control`.
_ARGUMENTS = 11
_TM = 7  # among the arguments
_EFD = 8
RECORDED = 2 * _ARGUMENTS + plant.MEMORY


def _internal_voltage(c: Any, sin: Number, cos: Number, *fluxes: Number) -> tuple[Number, Number]:
    psi_d, psi_q = equations.subtransient_flux(c, *fluxes)
    return psi_q * sin + psi_d * cos, psi_d * sin - psi_q * cos


def _on_rotor(c: Any, sin: Number, cos: Number, real: Number, imaginary: Number) -> Any:
    i_d = real * sin - imaginary * cos
    i_q = imaginary * sin + real * cos
    return i_d * c.to_machine_base, i_q * c.to_machine_base


def _control(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """The arguments of `_rates`, and then the memory, after the controllers' step."""
    sin, cos, *fluxes, speed, tm, efd, real, imaginary = numbers[:_ARGUMENTS]
    inputs = tm, efd, *_on_rotor(c, sin, cos, real, imaginary), speed - c.synchronous, *fluxes
    tm, efd, *others = plant.control(c, *inputs, *numbers[_ARGUMENTS:])
    return sin, cos, *fluxes, speed, tm, efd, real, imaginary, *others[-plant.MEMORY :]


def _rates(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """Return the rates of a machine's states in their order, given the network's current."""
    sin, cos, *fluxes, speed, tm, efd, real, imaginary = numbers
    i_d, i_q = _on_rotor(c, sin, cos, real, imaginary)
    slip = speed - c.synchronous
    acceleration, eq, ed, kd, kq = equations.rates(c, tm, efd, i_d, i_q, slip, *fluxes)
    at_bus = equations.terminal_voltage(c, i_d, i_q, *fluxes)
    voltage = equations.inside_step_up(c, *at_bus, i_d, i_q)[:2]
    return slip, acceleration, eq, ed, *regulators.rates(c, tm, efd, slip, *voltage), kd, kq


_voltage_at, _voltage_along = (
    f(_internal_voltage, CONSTANTS) for f in (compiled, compiled_tangent)
)
_rates_at, _rates_along = (f(_rates, CONSTANTS) for f in (compiled, compiled_tangent))
_control_at, _control_along = (
    f(_control, CONSTANTS, _ARGUMENTS + plant.MEMORY)
    for f in (compiled_in_place, compiled_tangent_in_place)
)


@inlined
def _quantity(rows: Indices, p: Array, x: Array, m: int, j: int, which: int, tangent: bool) -> Any:
    return quantity(x, rows[m, which], j, 0.0 if tangent else p[m, which])


@inlined
def _rotor(rows: Indices, p: Array, x: Array, scratch: Array, m: int, j: int, tangent: bool) -> Any:
    """The arguments of `_internal_voltage`, or their directions."""
    return (
        load(scratch, tiles.scratch_row(SINES, len(rows), m), j),
        load(scratch, tiles.scratch_row(COSINES, len(rows), m), j),
        _quantity(rows, p, x, m, j, EQ, tangent),
        _quantity(rows, p, x, m, j, ED, tangent),
        _quantity(rows, p, x, m, j, KD, tangent),
        _quantity(rows, p, x, m, j, KQ, tangent),
    )


@inlined
def _record(at: Array, m: int, numbers: Any) -> None:
    for column in range(len(numbers) if len(at) else 0):
        at[m, column] = first(numbers[column])


@inlined
def _internal_voltages(
    rows: Indices, p: Array, x: Array, scratch: Array, width: int, at: Array, tangent: bool
) -> None:
    machines = len(rows)
    for m in range(machines):
        c = p[m]
        point = (at if tangent else p)[m]
        for j in range(0, width, LANES):
            angle = load(x, m, j)
            sin, cos = (angle * point[1], angle * -point[0]) if tangent else sin_cos(angle)
            store(scratch, tiles.scratch_row(SINES, machines, m), j, sin)
            store(scratch, tiles.scratch_row(COSINES, machines, m), j, cos)
            numbers = _rotor(rows, p, x, scratch, m, j, tangent)
            if tangent:
                real, imaginary = _voltage_along(c, point, numbers)
            else:
                real, imaginary = _voltage_at(c, numbers)
                _record(at, m, numbers)
            tiles.put_internal_voltage(scratch, machines, m, j, real, imaginary)


@inlined
def _arguments(
    rows: Indices, p: Array, x: Array, scratch: Array, m: int, j: int, tangent: bool
) -> Any:
    """Return the arguments of `_rates`, or their directions."""
    speed = load(x, len(rows) + m, j)
    tm = _quantity(rows, p, x, m, j, TORQUE, tangent)
    efd = _quantity(rows, p, x, m, j, FIELD, tangent)
    real, imaginary = tiles.network_current(scratch, m % LANES, j)
    real = real + load(scratch, tiles.scratch_row(tiles.ADDED_REAL, len(rows), m), j)
    imaginary = imaginary + load(scratch, tiles.scratch_row(tiles.ADDED_IMAGINARY, len(rows), m), j)
    return *_rotor(rows, p, x, scratch, m, j, tangent), speed, tm, efd, real, imaginary


@helper
def _step_controllers(
    rows: Indices, p: Array, x: Array, scratch: Array, m: int, width: int, at: Array, tangent: bool
) -> None:
    """One machine's, in `x` itself."""
    numbers = scratch[tiles.scratch_row(tiles.SPARE, len(rows), 0) :]
    memory_rows = rows[m, MEMORY:]
    if memory_rows[_EXCITER] < 0 and memory_rows[_GOVERNOR] < 0:
        return
    for j in range(0, width, LANES):
        arguments = _arguments(rows, p, x, scratch, m, j, tangent)
        for k in range(_ARGUMENTS):
            set_row(numbers, k, arguments[k])
        for k in range(len(memory_rows)):
            constant = 0.0 if tangent else p[m, _FIRST_MEMORY + k]
            set_row(numbers, _ARGUMENTS + k, quantity(x, memory_rows[k], j, constant))
        if tangent:
            _control_along(p[m], at[m, _ARGUMENTS:], numbers)
        else:
            for k in range(RECORDED - _ARGUMENTS if len(at) else 0):
                at[m, _ARGUMENTS + k] = first(row_of(numbers, k))
            _control_at(p[m], numbers)
        _put_if_state(x, rows[m, TORQUE], j, row_of(numbers, _TM), False)
        _put_if_state(x, rows[m, FIELD], j, row_of(numbers, _EFD), False)
        for k in range(len(memory_rows)):
            _put_if_state(x, memory_rows[k], j, row_of(numbers, _ARGUMENTS + k), False)


@helper
def _euler_stage(
    rows: Indices, p: Array, network: Array, x: Array, out: Array, scratch: Array, width: int,
    dt: float, averaged: bool, at: Array, tangent: bool,
) -> None:  # fmt: skip
    """Set `out` to x + dt f(x), or if `averaged` to the mean of that and itself."""
    machines = len(rows)
    _internal_voltages(rows, p, x, scratch, width, at, tangent)
    for m in range(machines):
        if m % LANES == 0:
            tiles.solve_network(network, machines, m, scratch, width)
        if rows.shape[1] > MEMORY and not averaged:
            p[m, _STEP] = dt
            _step_controllers(rows, p, x, scratch, m, width, at, tangent)
        c = p[m]
        point = (at if tangent else p)[m]
        for j in range(0, width, LANES):
            numbers = _arguments(rows, p, x, scratch, m, j, tangent)
            eq, ed, kd, kq, speed, tm, efd = numbers[2:9]
            if tangent:
                rates = _rates_along(c, point, numbers)
            else:
                rates = _rates_at(c, numbers)
                _record(at, m, numbers)
            put_stage(out, m, j, load(x, m, j) + rates[0] * dt, averaged)
            put_stage(out, machines + m, j, speed + rates[1] * dt, averaged)
            _put_if_state(out, rows[m, EQ], j, eq + rates[2] * dt, averaged)
            _put_if_state(out, rows[m, ED], j, ed + rates[3] * dt, averaged)
            _put_if_state(out, rows[m, TORQUE], j, tm + rates[4] * dt, averaged)
            _put_if_state(out, rows[m, FIELD], j, efd + rates[5] * dt, averaged)
            _put_if_state(out, rows[m, KD], j, kd + rates[6] * dt, averaged)
            _put_if_state(out, rows[m, KQ], j, kq + rates[7] * dt, averaged)


@inlined
def _put_if_state(out: Array, row: int, j: int, value: Any, averaged: bool) -> None:
    if row >= 0:
        put_stage(out, row, j, value, averaged)


@kernel
def advance(
    tables: Any, work: Any, points: Array, added: Array, dt: float, steps: int, path: Array,
    tangent: bool, out: Array,
) -> None:  # fmt: skip
    tiles.advance_tiles(
        _euler_stage, True, tables, work, points, added, dt, steps, path, tangent, out
    )


@kernel
def observe(tables: Any, work: Any, points: Array, at: Array, tangent: bool, out: Array) -> None:
    tiles.observe_tiles(_internal_voltages, tables, work, points, at, tangent, out)
