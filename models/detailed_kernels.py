"""The equations of `models.machines` on a network, compiled with their Jacobians."""

from typing import Any

from models import tiles
from models.machines import equations, regulators
from models.tiles import COSINES, ED, EQ, FIELD, KD, KQ, SINES, TORQUE, Indices, put_stage, quantity
from numerics.compiling import helper, inlined, kernel
from numerics.products import Array
from numerics.tracing import Number, compiled, compiled_tangent
from numerics.trig import sin_cos
from numerics.vectors import LANES, first, load, store

AT_REST = tuple(f"{kind}_at_rest" for kind in ("eq_prime", "ed_prime", "tm", "efd", "kd", "kq"))
# The columns of `parameters`.
CONSTANTS = (
    *AT_REST,
    "synchronous",
    "to_machine_base",
    *regulators.CONSTANTS,
    *equations.CONSTANTS,
)
# A linearisation has a row for each machine and Euler stage, with the arguments of `_rates`.
RECORDED = 11


def _internal_voltage(c: Any, sin: Number, cos: Number, *fluxes: Number) -> tuple[Number, Number]:
    psi_d, psi_q = equations.subtransient_flux(c, *fluxes)
    return psi_q * sin + psi_d * cos, psi_d * sin - psi_q * cos


def _rates(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """Of a machine's states in their order, given the network's current."""
    sin, cos, *fluxes, speed, tm, efd, real, imaginary = numbers
    i_d = (real * sin - imaginary * cos) * c.to_machine_base
    i_q = (imaginary * sin + real * cos) * c.to_machine_base
    slip = speed - c.synchronous
    acceleration, eq, ed, kd, kq = equations.rates(c, tm, efd, i_d, i_q, slip, *fluxes)
    voltage = equations.terminal_voltage(c, i_d, i_q, *fluxes)
    return slip, acceleration, eq, ed, *regulators.rates(c, tm, efd, slip, *voltage), kd, kq


_voltage_at, _voltage_along = (
    f(_internal_voltage, CONSTANTS) for f in (compiled, compiled_tangent)
)
_rates_at, _rates_along = (f(_rates, CONSTANTS) for f in (compiled, compiled_tangent))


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
        c, point = p[m], (at if tangent else p)[m]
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
        c, point = p[m], (at if tangent else p)[m]
        for j in range(0, width, LANES):
            sin, cos, eq, ed, kd, kq = _rotor(rows, p, x, scratch, m, j, tangent)
            speed, tm = load(x, machines + m, j), _quantity(rows, p, x, m, j, TORQUE, tangent)
            efd = _quantity(rows, p, x, m, j, FIELD, tangent)
            real, imaginary = tiles.network_current(scratch, m % LANES, j)
            numbers = sin, cos, eq, ed, kd, kq, speed, tm, efd, real, imaginary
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
    tables: Any, work: Any, points: Array, dt: float, steps: int, path: Array, tangent: bool,
    out: Array,
) -> None:  # fmt: skip
    tiles.advance_tiles(_euler_stage, True, tables, work, points, dt, steps, path, tangent, out)


@kernel
def observe(tables: Any, work: Any, points: Array, at: Array, tangent: bool, out: Array) -> None:
    tiles.observe_tiles(_internal_voltages, tables, work, points, at, tangent, out)
