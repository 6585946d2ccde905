"""The paper's machine equations, compiled. `benchmarks/plain_model.py` has them in NumPy."""

from typing import Any

from models.dynamics import tiles
from models.dynamics.tiles import COSINES, ED, EQ, FIELD, SINES, TORQUE, put_stage, quantity
from numerics.arrays import Array, Indices
from numerics.compiling import helper, inlined, kernel
from numerics.trig import sin_cos
from numerics.vectors import LANES, broadcast, first, load, store

# Columns of `parameters`, after the quantities at rest.
SYNCHRONOUS, TO_MACHINE_BASE, ACCELERATION, DAMPING, D_RATE, D_GAP, Q_RATE, Q_GAP = range(4, 12)
# Columns of a linearisation, which has a row for each machine and Euler stage.
RECORDED = 6
SIN, COS, AT_EQ, AT_ED, AT_ID, AT_IQ = range(RECORDED)


# Inlined, or a process that has just compiled would call another copy than one that loads the
# cache, in which other multiplies are fused with their adds.
@inlined
def _internal_voltages(
    rows: Indices, parameters: Array, x: Array, scratch: Array, width: int, at: Array, tangent: bool
) -> None:
    machines = len(rows)
    held = 0.0 if tangent else 1.0
    for m in range(machines):
        eq_row = rows[m, EQ]
        eq_held = held * parameters[m, EQ]
        ed_row = rows[m, ED]
        ed_held = held * parameters[m, ED]
        for j in range(0, width, LANES):
            angle = load(x, m, j)
            eq, ed = quantity(x, eq_row, j, eq_held), quantity(x, ed_row, j, ed_held)
            if tangent:
                sin, cos = broadcast(at[m, SIN]), broadcast(at[m, COS])
                eq = eq + angle * at[m, AT_ED]
                ed = ed - angle * at[m, AT_EQ]
            else:
                sin, cos = sin_cos(angle)
                store(scratch, tiles.scratch_row(SINES, machines, m), j, sin)
                store(scratch, tiles.scratch_row(COSINES, machines, m), j, cos)
                if len(at):
                    at[m, SIN], at[m, COS] = first(sin), first(cos)
                    at[m, AT_EQ], at[m, AT_ED] = first(eq), first(ed)
            real = ed * sin + eq * cos
            imaginary = eq * sin - ed * cos
            tiles.put_internal_voltage(scratch, machines, m, j, real, imaginary)


@helper
def _euler_stage(
    rows: Indices,
    parameters: Array,
    network: Array,
    x: Array,
    out: Array,
    scratch: Array,
    width: int,
    dt: float,
    averaged: bool,
    at: Array,
    tangent: bool,
) -> None:
    """Set `out` to x + dt f(x), or if `averaged` to the mean of that and itself."""
    machines = len(rows)
    held = 0.0 if tangent else 1.0
    _internal_voltages(rows, parameters, x, scratch, width, at, tangent)
    for m in range(machines):
        if m % LANES == 0:
            tiles.solve_network(network, machines, m, scratch, width)
        eq_row = rows[m, EQ]
        eq_held = held * parameters[m, EQ]
        ed_row = rows[m, ED]
        ed_held = held * parameters[m, ED]
        tm_row = rows[m, TORQUE]
        tm_held = held * parameters[m, TORQUE]
        efd_row = rows[m, FIELD]
        efd_held = held * parameters[m, FIELD]
        base = parameters[m, TO_MACHINE_BASE]
        synchronous = held * parameters[m, SYNCHRONOUS]
        damping = parameters[m, DAMPING]
        acceleration = dt * parameters[m, ACCELERATION]
        for j in range(0, width, LANES):
            angle = load(x, m, j)
            speed = load(x, machines + m, j)
            eq, ed = quantity(x, eq_row, j, eq_held), quantity(x, ed_row, j, ed_held)
            real, imaginary = tiles.network_current(scratch, m % LANES, j)
            if tangent:
                sin_base, cos_base = at[m, SIN] * base, at[m, COS] * base
                i_q = imaginary * sin_base + real * cos_base - angle * at[m, AT_ID]
                i_d = real * sin_base - imaginary * cos_base + angle * at[m, AT_IQ]
                torque = (
                    eq * at[m, AT_IQ] + ed * at[m, AT_ID] + i_q * at[m, AT_EQ] + i_d * at[m, AT_ED]
                )
            else:
                sin = load(scratch, tiles.scratch_row(SINES, machines, m), j)
                cos = load(scratch, tiles.scratch_row(COSINES, machines, m), j)
                i_q = (imaginary * sin + real * cos) * base
                i_d = (real * sin - imaginary * cos) * base
                torque = eq * i_q + ed * i_d
                if len(at):
                    at[m, AT_ID], at[m, AT_IQ] = first(i_d), first(i_q)
            slip = speed - synchronous
            surplus = quantity(x, tm_row, j, tm_held) - torque - slip * damping
            put_stage(out, m, j, angle + slip * dt, averaged)
            put_stage(out, machines + m, j, speed + surplus * acceleration, averaged)
            if eq_row >= 0:
                drive = quantity(x, efd_row, j, efd_held) - eq - i_d * parameters[m, D_GAP]
                put_stage(out, eq_row, j, eq + drive * (dt * parameters[m, D_RATE]), averaged)
            if ed_row >= 0:
                drive = i_q * parameters[m, Q_GAP] - ed
                put_stage(out, ed_row, j, ed + drive * (dt * parameters[m, Q_RATE]), averaged)


@kernel
def advance(
    tables: Any, work: Any, points: Array, added: Array, dt: float, steps: int, path: Array,
    tangent: bool, out: Array,
) -> None:  # fmt: skip
    tiles.advance_tiles(
        _euler_stage, False, tables, work, points, added, dt, steps, path, tangent, out
    )


@kernel
def observe(tables: Any, work: Any, points: Array, at: Array, tangent: bool, out: Array) -> None:
    tiles.observe_tiles(_internal_voltages, tables, work, points, at, tangent, out)
