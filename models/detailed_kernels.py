"""The equations of `models.windings` on a network, compiled as those of `models.kernels` are."""

from typing import Any

import numpy as np

from models.kernels import (
    COSINES,
    IMAGINARY,
    REAL,
    SINES,
    SUM,
    Indices,
    fetch_tile,
    network_current,
    put_stage,
    quantity,
    scratch_row,
    solve_network,
)
from models.windings import Windings
from numerics.compiling import helper, inlined, kernel
from numerics.products import TILE_WIDTH, Array
from numerics.trig import sin_cos
from numerics.vectors import LANES, broadcast, first, load, sqrt, store, store_edge, where_above

# Columns of `rows`: where a machine's quantity is in the state, or -1 if it is a constant.
EQ, ED, TORQUE, FIELD, KD, KQ = range(6)
# Columns of `parameters`: those quantities at rest, these, and then the `Windings`.
SYNCHRONOUS, TO_MACHINE_BASE, VOLTAGE, DROOP, TORQUE_RATE, BOOST, FIELD_RATE = range(6, 13)
(
    X, RA, A_D, A_Q, B_D, B_Q, D_GAP, Q_GAP, D_LEAK, Q_LEAK, EQ_RATE, ED_RATE, KD_RATE, KQ_RATE,
    KNEE, BEND, Q_SATURATION, ROUND_ROTOR, ACCELERATION, DAMPING,
) = range(13, 13 + len(Windings._fields))  # fmt: skip
# Columns of a linearisation, which has a row for each machine and Euler stage.
SIN, COS, PSI_D, PSI_Q, I_D, I_Q, GOVERNING = range(7)
# A governor's valves reach their stops. Without that, a machine that runs away would be expected
# to brake with many times its rating.
GOVERNOR_REACH = 0.02  # pu of speed


@inlined
def _windings(rows: Indices, p: Array, x: Array, m: int, j: int, held: float) -> Any:
    eq, ed = (
        quantity(x, rows[m, EQ], j, held * p[m, EQ]),
        quantity(x, rows[m, ED], j, held * p[m, ED]),
    )
    kd, kq = quantity(x, rows[m, KD], j, 0.0), quantity(x, rows[m, KQ], j, 0.0)
    return eq, ed, kd, kq, kd + (eq - kd) * p[m, A_D], kq + (ed - kq) * p[m, A_Q]


@inlined
def _internal_voltages(
    rows: Indices, p: Array, x: Array, scratch: Array, width: int, at: Array, tangent: bool
) -> None:
    machines, held = len(rows), 0.0 if tangent else 1.0
    for m in range(machines):
        for j in range(0, width, LANES):
            angle = load(x, m, j)
            psi_d, psi_q = _windings(rows, p, x, m, j, held)[4:]
            if tangent:
                sin, cos = broadcast(at[m, SIN]), broadcast(at[m, COS])
                psi_d, psi_q = psi_d + angle * at[m, PSI_Q], psi_q - angle * at[m, PSI_D]
            else:
                sin, cos = sin_cos(angle)
                store(scratch, scratch_row(SINES, machines, m), j, sin)
                store(scratch, scratch_row(COSINES, machines, m), j, cos)
                if len(at):
                    at[m, SIN], at[m, COS] = first(sin), first(cos)
                    at[m, PSI_D], at[m, PSI_Q] = first(psi_d), first(psi_q)
            real, imaginary = psi_q * sin + psi_d * cos, psi_d * sin - psi_q * cos
            store(scratch, scratch_row(REAL, machines, m), j, real)
            store(scratch, scratch_row(IMAGINARY, machines, m), j, imaginary)
            store(scratch, scratch_row(SUM, machines, m), j, real + imaginary)


@inlined
def saturation(psi_d: Any, psi_q: Any, knee: Any, bend: Any) -> Any:
    """S of the flux; `psi_q` is zero for a salient pole."""
    flux = sqrt(psi_d * psi_d + psi_q * psi_q)
    return where_above(flux, knee, bend * (flux - knee) * (flux - knee) / flux, broadcast(0.0))


@inlined
def _saturation_slopes(p: Array, m: int, at: Array) -> tuple[float, float, float]:
    """S, and its derivatives by psi_d and psi_q, at the linearisation."""
    psi_d, psi_q = at[m, PSI_D], at[m, PSI_Q] * p[m, ROUND_ROTOR]
    flux = np.sqrt(psi_d * psi_d + psi_q * psi_q)
    if not flux > p[m, KNEE]:
        return 0.0, 0.0, 0.0
    slope = p[m, BEND] * (1 - (p[m, KNEE] / flux) ** 2) / flux
    return p[m, BEND] * (flux - p[m, KNEE]) ** 2 / flux, slope * psi_d, slope * psi_q


@helper
def _euler_stage(
    rows: Indices,
    p: Array,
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
    _internal_voltages(rows, p, x, scratch, width, at, tangent)
    for m in range(machines):
        if m % LANES == 0:
            solve_network(network, machines, m, scratch, width)
        base, reactance, ra = p[m, TO_MACHINE_BASE], p[m, X], p[m, RA]
        s, s_by_d, s_by_q = _saturation_slopes(p, m, at) if tangent else (0.0, 0.0, 0.0)
        for j in range(0, width, LANES):
            angle, speed = load(x, m, j), load(x, machines + m, j)
            eq, ed, kd, kq, psi_d, psi_q = _windings(rows, p, x, m, j, held)
            real, imaginary = network_current(scratch, m % LANES, j)
            if tangent:
                sin, cos = broadcast(at[m, SIN]), broadcast(at[m, COS])
            else:
                sin = load(scratch, scratch_row(SINES, machines, m), j)
                cos = load(scratch, scratch_row(COSINES, machines, m), j)
            i_q, i_d = (imaginary * sin + real * cos) * base, (real * sin - imaginary * cos) * base
            if tangent:
                i_q, i_d = i_q - angle * at[m, I_D], i_d + angle * at[m, I_Q]
            elif len(at):
                at[m, I_D], at[m, I_Q] = first(i_d), first(i_q)
            v_q, v_d = psi_d - i_d * reactance - i_q * ra, psi_q + i_q * reactance - i_d * ra
            if tangent:
                torque = (
                    psi_d * at[m, I_Q]
                    + psi_q * at[m, I_D]
                    + i_q * at[m, PSI_D]
                    + i_d * at[m, PSI_Q]
                )
                moved = psi_d * s_by_d + psi_q * s_by_q
                lost_d, lost_q = psi_d * s + moved * at[m, PSI_D], psi_q * s + moved * at[m, PSI_Q]
                rise = v_q * (at[m, PSI_D] - at[m, I_D] * reactance - at[m, I_Q] * ra)
                rise = rise + v_d * (at[m, PSI_Q] + at[m, I_Q] * reactance - at[m, I_D] * ra)
            else:
                torque = psi_d * i_q + psi_q * i_d
                share = broadcast(0.0)
                if p[m, BEND]:
                    share = saturation(
                        psi_d, psi_q * p[m, ROUND_ROTOR], broadcast(p[m, KNEE]), p[m, BEND]
                    )
                lost_d, lost_q = psi_d * share, psi_q * share
                rise = (v_q * v_q + v_d * v_d - p[m, VOLTAGE] ** 2) * 0.5

            slip = speed - held * p[m, SYNCHRONOUS]
            tm = quantity(x, rows[m, TORQUE], j, held * p[m, TORQUE])
            efd = quantity(x, rows[m, FIELD], j, held * p[m, FIELD])
            surplus = tm - torque - slip * p[m, DAMPING]
            put_stage(out, m, j, angle + slip * dt, averaged)
            put_stage(out, machines + m, j, speed + surplus * (dt * p[m, ACCELERATION]), averaged)
            if rows[m, EQ] >= 0:
                reaction = (i_d * p[m, A_D] + (eq - kd) * p[m, B_D]) * p[m, D_GAP]
                drive = efd - eq - reaction - lost_d
                put_stage(out, rows[m, EQ], j, eq + drive * (dt * p[m, EQ_RATE]), averaged)
                reaction = (i_q * p[m, A_Q] - (ed - kq) * p[m, B_Q]) * p[m, Q_GAP]
                drive = reaction - ed - lost_q * p[m, Q_SATURATION]
                put_stage(out, rows[m, ED], j, ed + drive * (dt * p[m, ED_RATE]), averaged)
            if rows[m, KD] >= 0:
                drive = eq - kd - i_d * p[m, D_LEAK]
                put_stage(out, rows[m, KD], j, kd + drive * (dt * p[m, KD_RATE]), averaged)
            if rows[m, KQ] >= 0:
                drive = ed - kq + i_q * p[m, Q_LEAK]
                put_stage(out, rows[m, KQ], j, kq + drive * (dt * p[m, KQ_RATE]), averaged)
            if rows[m, TORQUE] >= 0:
                if tangent:
                    sensed = slip * at[m, GOVERNING]
                else:
                    reach = broadcast(GOVERNOR_REACH * p[m, SYNCHRONOUS])
                    sensed = where_above(
                        slip, reach, reach, where_above(slip, reach * -1.0, slip, reach * -1.0)
                    )
                    if len(at):
                        at[m, GOVERNING] = abs(first(slip)) < first(reach)
                drive = (held * p[m, TORQUE] - tm) * p[m, TORQUE_RATE] - sensed * p[m, DROOP]
                put_stage(out, rows[m, TORQUE], j, tm + drive * dt, averaged)
            if rows[m, FIELD] >= 0:
                drive = (held * p[m, FIELD] - efd) * p[m, FIELD_RATE] - rise * p[m, BOOST]
                put_stage(out, rows[m, FIELD], j, efd + drive * dt, averaged)


@kernel
def advance(
    rows: Indices,
    p: Array,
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
    """As `models.kernels.advance`."""
    machines, states = len(rows), len(points)
    for start in range(0, points.shape[1], TILE_WIDTH):
        width = fetch_tile(points, start, np.int64(0), states, x)
        for stage in range(2 * steps):
            at, second = path[stage * machines : (stage + 1) * machines], stage % 2 == 1
            source, target = (trial, x) if second else (x, trial)
            _euler_stage(rows, p, network, source, target, scratch, width, dt, second, at, tangent)
        for i in range(states):
            for j in range(0, width, LANES):
                store_edge(out, i, start + j, load(x, i, j))


@kernel
def observe(
    rows: Indices,
    p: Array,
    network: Array,
    pmus: Indices,
    x: Array,
    scratch: Array,
    points: Array,
    at: Array,
    tangent: bool,
    out: Array,
) -> None:
    """As `models.kernels.observe`."""
    machines, count = len(rows), len(pmus)
    for start in range(0, points.shape[1], TILE_WIDTH):
        width = fetch_tile(points, start, np.int64(0), len(points), x)
        _internal_voltages(rows, p, x, scratch, width, at, tangent)
        for k in range(count):
            if k % LANES == 0:
                solve_network(network, machines, k, scratch, width)
            m = pmus[k]
            r, reactance = p[m, RA] * p[m, TO_MACHINE_BASE], p[m, X] * p[m, TO_MACHINE_BASE]
            for j in range(0, width, LANES):
                real, imaginary = network_current(scratch, k % LANES, j)
                e_real = load(scratch, scratch_row(REAL, machines, m), j)
                e_imaginary = load(scratch, scratch_row(IMAGINARY, machines, m), j)
                store_edge(out, k, start + j, e_real + imaginary * reactance - real * r)
                store_edge(
                    out, count + k, start + j, e_imaginary - real * reactance - imaginary * r
                )
                store_edge(out, 2 * count + k, start + j, real)
                store_edge(out, 3 * count + k, start + j, imaginary)
