"""The machine equations, compiled. `benchmarks/plain_model.py` states them in plain NumPy.

States are rows and points are columns. The points pass through a workspace a tile
at a time, and the network is solved for eight machines at a time, so that both stay
in cache. With `tangent` set, the columns are directions instead of points, and each
kernel applies its own derivative at a linearisation that an earlier call recorded.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from numerics.compiling import helper, inlined, kernel
from numerics.products import TILE_WIDTH, Array, strip_product
from numerics.trig import sin_cos
from numerics.vectors import LANES, broadcast, first, load, load_edge, store, store_edge

Indices = NDArray[np.int64]

# Columns of `rows`: where a machine's quantity is in the state, or -1 if it is a constant.
EQ, ED, TORQUE, FIELD = range(4)
# Columns of `parameters`; the first four are those constants.
SYNCHRONOUS, TO_MACHINE_BASE, ACCELERATION, DAMPING, D_RATE, D_GAP, Q_RATE, Q_GAP, REACTANCE = (
    range(4, 13)
)
# Columns of a linearisation, which has a row for each machine and Euler stage.
SIN, COS, AT_EQ, AT_ED, AT_ID, AT_IQ = range(6)
# `scratch` has eight rows for each of three partial currents, then these for each machine.
REAL, IMAGINARY, SUM, SINES, COSINES = range(5)
CURRENT_ROWS = 3 * LANES


@inlined
def scratch_row(block: int, machines: int, m: int) -> int:
    return CURRENT_ROWS + block * machines + m


@inlined
def quantity(x: Array, row: int, j: int, constant: float) -> Any:
    return load(x, row, j) if row >= 0 else broadcast(constant)


@inlined
def network_current(scratch: Array, row: int, j: int) -> tuple[Any, Any]:
    shared = load(scratch, 2 * LANES + row, j)
    return shared + load(scratch, LANES + row, j), shared + load(scratch, row, j)


@inlined
def put_stage(out: Array, row: int, j: int, value: Any, averaged: bool) -> None:
    store(out, row, j, (load(out, row, j) + value) * 0.5 if averaged else value)


@helper
def solve_network(network: Array, machines: int, top: int, scratch: Array, width: int) -> None:
    """Eight rows of I = Y E in three real products (Gauss): by B - G, -(G + B) and G."""
    for part in range(3):
        at, voltages = (
            ((top // LANES * 3 + part) * machines, 0),
            (scratch_row(part, machines, 0), 0),
        )
        strip_product(
            scratch, (part * LANES, 0), network, at, scratch, voltages, machines, width, 1.0, False
        )


# Inlined, or a process that has just compiled would call another copy than one that loads the
# cache, in which other multiplies are fused with their adds.
@inlined
def _internal_voltages(
    rows: Indices, parameters: Array, x: Array, scratch: Array, width: int, at: Array, tangent: bool
) -> None:
    machines, held = len(rows), 0.0 if tangent else 1.0
    for m in range(machines):
        eq_row, eq_held = rows[m, EQ], held * parameters[m, EQ]
        ed_row, ed_held = rows[m, ED], held * parameters[m, ED]
        for j in range(0, width, LANES):
            angle = load(x, m, j)
            eq, ed = quantity(x, eq_row, j, eq_held), quantity(x, ed_row, j, ed_held)
            if tangent:
                sin, cos = broadcast(at[m, SIN]), broadcast(at[m, COS])
                eq, ed = eq + angle * at[m, AT_ED], ed - angle * at[m, AT_EQ]
            else:
                sin, cos = sin_cos(angle)
                store(scratch, scratch_row(SINES, machines, m), j, sin)
                store(scratch, scratch_row(COSINES, machines, m), j, cos)
                if len(at):
                    at[m, SIN], at[m, COS] = first(sin), first(cos)
                    at[m, AT_EQ], at[m, AT_ED] = first(eq), first(ed)
            real, imaginary = ed * sin + eq * cos, eq * sin - ed * cos
            store(scratch, scratch_row(REAL, machines, m), j, real)
            store(scratch, scratch_row(IMAGINARY, machines, m), j, imaginary)
            store(scratch, scratch_row(SUM, machines, m), j, real + imaginary)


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
    machines, held = len(rows), 0.0 if tangent else 1.0
    _internal_voltages(rows, parameters, x, scratch, width, at, tangent)
    for m in range(machines):
        if m % LANES == 0:
            solve_network(network, machines, m, scratch, width)
        eq_row, eq_held = rows[m, EQ], held * parameters[m, EQ]
        ed_row, ed_held = rows[m, ED], held * parameters[m, ED]
        tm_row, tm_held = rows[m, TORQUE], held * parameters[m, TORQUE]
        efd_row, efd_held = rows[m, FIELD], held * parameters[m, FIELD]
        base, synchronous = parameters[m, TO_MACHINE_BASE], held * parameters[m, SYNCHRONOUS]
        damping, acceleration = parameters[m, DAMPING], dt * parameters[m, ACCELERATION]
        for j in range(0, width, LANES):
            angle, speed = load(x, m, j), load(x, machines + m, j)
            eq, ed = quantity(x, eq_row, j, eq_held), quantity(x, ed_row, j, ed_held)
            real, imaginary = network_current(scratch, m % LANES, j)
            if tangent:
                sin_base, cos_base = at[m, SIN] * base, at[m, COS] * base
                i_q = imaginary * sin_base + real * cos_base - angle * at[m, AT_ID]
                i_d = real * sin_base - imaginary * cos_base + angle * at[m, AT_IQ]
                torque = (
                    eq * at[m, AT_IQ] + ed * at[m, AT_ID] + i_q * at[m, AT_EQ] + i_d * at[m, AT_ED]
                )
            else:
                sin = load(scratch, scratch_row(SINES, machines, m), j)
                cos = load(scratch, scratch_row(COSINES, machines, m), j)
                i_q, i_d = (
                    (imaginary * sin + real * cos) * base,
                    (real * sin - imaginary * cos) * base,
                )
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


@helper
def fetch_tile(points: Array, start: int, top: int, bottom: int, x: Array) -> int:
    """Copy some rows of a tile of columns into x, and return its width in whole vectors."""
    width = min(TILE_WIDTH, (points.shape[1] - start + LANES - 1) // LANES * LANES)
    for i in range(top, bottom):
        for j in range(0, width, LANES):
            store(x, i, j, load_edge(points, i, start + j))
    return width


@kernel
def advance(
    rows: Indices,
    parameters: Array,
    network: Array,
    x: Array,
    trial: Array,
    scratch: Array,
    points: Array,
    dt: float,
    steps: int,
    path: Array,
    tangent: bool,
    out: Array,
) -> None:
    """Take `steps` modified Euler steps from each column of `points`.

    `path` is empty, or holds the linearisation of a single point at every stage.
    """
    machines, states = len(rows), len(points)
    for start in range(0, points.shape[1], TILE_WIDTH):
        width = fetch_tile(points, start, np.int64(0), states, x)
        if rows[0, TORQUE] >= 0:  # inputs that are states come last, and no stage writes them
            fetch_tile(points, start, rows[0, TORQUE], states, trial)
        for stage in range(2 * steps):
            at, second = path[stage * machines : (stage + 1) * machines], stage % 2 == 1
            source, target = (trial, x) if second else (x, trial)
            _euler_stage(
                rows, parameters, network, source, target, scratch, width, dt, second, at, tangent
            )
        for i in range(states):
            for j in range(0, width, LANES):
                store_edge(out, i, start + j, load(x, i, j))


@kernel
def observe(
    rows: Indices,
    parameters: Array,
    network: Array,
    pmus: Indices,
    x: Array,
    scratch: Array,
    points: Array,
    at: Array,
    tangent: bool,
    out: Array,
) -> None:
    """The PMU channels of each column of `points`; `at` is as `path` in `advance`."""
    machines, count = len(rows), len(pmus)
    for start in range(0, points.shape[1], TILE_WIDTH):
        fetch_tile(points, start, np.int64(0), machines, x)
        width = fetch_tile(points, start, 2 * machines, len(points), x)
        _internal_voltages(rows, parameters, x, scratch, width, at, tangent)
        for k in range(count):
            if k % LANES == 0:
                solve_network(network, machines, k, scratch, width)
            m = pmus[k]
            reactance = parameters[m, REACTANCE]
            for j in range(0, width, LANES):
                real, imaginary = network_current(scratch, k % LANES, j)
                e_real = load(scratch, scratch_row(REAL, machines, m), j) + imaginary * reactance
                e_imaginary = (
                    load(scratch, scratch_row(IMAGINARY, machines, m), j) - real * reactance
                )
                store_edge(out, k, start + j, e_real)
                store_edge(out, count + k, start + j, e_imaginary)
                store_edge(out, 2 * count + k, start + j, real)
                store_edge(out, 3 * count + k, start + j, imaginary)
