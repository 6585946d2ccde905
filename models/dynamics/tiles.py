"""The loops that the grid-wide models' kernels share.

States are rows and points are columns. The points pass through a workspace a tile
at a time, and the network is solved for eight machines at a time, so that both stay
in cache. With `tangent` set, the columns are directions instead of points, and each
kernel applies its own derivative at a linearisation that an earlier call recorded.
"""

from typing import Any, NamedTuple

import numpy as np

from numerics.arrays import Array, Indices
from numerics.compiling import helper, inlined, specialised
from numerics.products import TILE_WIDTH, strip_product
from numerics.vectors import LANES, broadcast, load, load_edge, store, store_edge

# Columns of `rows`: where a machine's quantity is in the state, or -1 if it is a constant. The
# first columns of `parameters` are those constants.
EQ, ED, TORQUE, FIELD, KD, KQ = range(6)
# `scratch` has eight rows for each of three partial currents, then these for each machine.
# The `ADDED` are a current that comes from elsewhere than the machines; `SPARE` is any rows left.
REAL, IMAGINARY, SUM, SINES, COSINES, ADDED_REAL, ADDED_IMAGINARY, SPARE = range(8)
CURRENT_ROWS = 3 * LANES


class Readout(NamedTuple):
    """Phasors that are products of `network` and the internal voltages, and where they go.

    A terminal's voltage follows from its machine's current, and needs no product of its own.
    """

    network: Array
    machines: Indices  # (product,): whose current it is
    impedances: Array  # (product, resistance or reactance) of that machine, on the system base
    rows: Indices  # (product, 4): of its two parts, then of the terminal voltage's; -1 for none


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
        at = ((top // LANES * 3 + part) * machines, 0)
        voltages = (scratch_row(part, machines, 0), 0)
        strip_product(
            scratch, (part * LANES, 0), network, at, scratch, voltages, machines, width, 1.0, False
        )


@inlined
def put_internal_voltage(
    scratch: Array, machines: int, m: int, j: int, real: Any, imaginary: Any
) -> None:
    store(scratch, scratch_row(REAL, machines, m), j, real)
    store(scratch, scratch_row(IMAGINARY, machines, m), j, imaginary)
    store(scratch, scratch_row(SUM, machines, m), j, real + imaginary)


@helper
def _fetch_tile(points: Array, start: int, top: int, bottom: int, x: Array) -> int:
    """Copy some rows of a tile of columns into x, and return its width in whole vectors."""
    width = min(TILE_WIDTH, (points.shape[1] - start + LANES - 1) // LANES * LANES)
    for i in range(top, bottom):
        for j in range(0, width, LANES):
            store(x, i, j, load_edge(points, i, start + j))
    return width


@helper
def _fetch_added(
    added: Array, machines: int, start: int, width: int, elapsed: float, scratch: Array
) -> None:
    """The added currents of a tile, when that share of the period has elapsed."""
    for i in range(2 * machines):
        for j in range(0, width, LANES):
            change = load_edge(added, 2 * machines + i, start + j) * elapsed
            value = load_edge(added, i, start + j) + change
            store(scratch, scratch_row(ADDED_REAL, machines, i), j, value)


@specialised
def advance_tiles(
    euler_stage: Any, writes_inputs: bool, tables: Any, work: Any, points: Array, added: Array,
    dt: float, steps: int, path: Array, tangent: bool, out: Array,
) -> None:  # fmt: skip
    """Take `steps` modified Euler steps from each column of `points`.

    `path` is empty, or holds the linearisation of a single point at every stage. `added` has
    the real parts of the added currents, their imaginary parts, and then the change of each over
    all the steps. Rows that it lacks are zero.
    """
    (rows, parameters, network) = tables
    (x, trial, scratch) = work
    machines, states = len(rows), len(points)
    for start in range(0, points.shape[1], TILE_WIDTH):
        width = _fetch_tile(points, start, np.int64(0), states, x)
        if rows[0, TORQUE] >= 0 and not writes_inputs:  # they are random walks
            _fetch_tile(points, start, rows[0, TORQUE], states, trial)
        for stage in range(2 * steps):
            at = path[stage * machines : (stage + 1) * machines]
            second = stage % 2 == 1
            if writes_inputs and (stage == 0 or (second and len(added) > 2 * machines)):
                _fetch_added(added, machines, start, width, (stage + 1) // 2 / steps, scratch)
            source, target = (trial, x) if second else (x, trial)
            euler_stage(
                rows, parameters, network, source, target, scratch, width, dt, second, at, tangent
            )
        for i in range(states):
            for j in range(0, width, LANES):
                store_edge(out, i, start + j, load(x, i, j))


@specialised
def observe_tiles(
    internal_voltages: Any, tables: Any, work: Any, points: Array, at: Array, tangent: bool,
    out: Array,
) -> None:  # fmt: skip
    """The channels' rows for each column of `points`; `at` is as `path` in `advance_tiles`."""
    (rows, parameters, readout) = tables
    (x, _, scratch) = work
    machines = len(rows)
    for start in range(0, points.shape[1], TILE_WIDTH):
        _fetch_tile(points, start, np.int64(0), machines, x)
        width = _fetch_tile(points, start, 2 * machines, len(points), x)
        internal_voltages(rows, parameters, x, scratch, width, at, tangent)
        _read_out(readout, machines, scratch, start, width, out)


@inlined
def _read_out(
    readout: Readout, machines: int, scratch: Array, start: int, width: int, out: Array
) -> None:
    for k in range(len(readout.rows)):
        if k % LANES == 0:
            solve_network(readout.network, machines, k, scratch, width)
        m, to = readout.machines[k], readout.rows[k]
        r, x = readout.impedances[k, 0], readout.impedances[k, 1]
        for j in range(0, width, LANES):
            real, imaginary = network_current(scratch, k % LANES, j)
            if to[0] >= 0:
                store_edge(out, to[0], start + j, real)
                store_edge(out, to[1], start + j, imaginary)
            if to[2] >= 0:
                e_real = load(scratch, scratch_row(REAL, machines, m), j)
                e_imaginary = load(scratch, scratch_row(IMAGINARY, machines, m), j)
                store_edge(out, to[2], start + j, e_real + imaginary * x - real * r)
                store_edge(out, to[3], start + j, e_imaginary - real * x - imaginary * r)
