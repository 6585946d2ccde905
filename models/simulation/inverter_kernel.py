"""Inverters on a network, compiled, with one in each vector lane; `plant_kernel` calls these.

Arrays are (block of eight inverters, row, lane), with the rows of `models.inverters.unit`.
"""

from typing import NamedTuple

import numpy as np

from models.inverters import unit
from models.inverters.unit import ANGLE, BUS_SLIP, CURRENT, REMOTE, SLIP, VOLTAGE
from numerics.arrays import Array, Complex, Indices
from numerics.compiling import helper
from numerics.tracing import compiled, compiled_in_place
from numerics.trig import sin_cos
from numerics.vectors import LANES, broadcast, row_of, set_row

axes = compiled(unit.axes, unit.CONSTANTS)
inject = compiled_in_place(unit.inject, unit.CONSTANTS, unit.ROWS)
control = compiled_in_place(unit.control, unit.CONSTANTS, unit.ROWS)


class Inverters(NamedTuple):
    constants: Array
    rows: Array
    followed: Array  # two rows: the last voltage whose phase could be followed
    last_voltages: Complex  # (inverter,): of the regulated bus, at the last step of the controls
    bases: Array  # (inverter,), in pu of the system's
    synchronous: float  # rad/s


class Remote(NamedTuple):
    """What the inverters that sense other places sense, for one network."""

    inverters: Indices
    transfers: Complex  # (one of those, `REMOTE`, node): from the nodes' injections


@helper
def update_injections(
    inverters: Inverters,
    voltages: Complex,
    admittances: Complex,
    injections: Complex,
    share: float,
    holds_phase: bool,
) -> float:
    """Move each Norton current a share of the way to that at its voltage.

    The three arrays begin at the inverters' nodes. Returns the largest distance.
    """
    count = len(inverters.bases)
    for k in range(count):
        _set(inverters.rows, k, VOLTAGE, voltages[k])
    for block in range(len(inverters.rows)):
        c, rows = inverters.constants[block], inverters.rows[block]
        followed = inverters.followed[block] if holds_phase else rows[VOLTAGE:]
        sin, cos = sin_cos(row_of(rows, ANGLE))
        cos, sin = axes(c, (row_of(followed, 0), row_of(followed, 1), cos, sin))
        set_row(rows, CURRENT, cos)
        set_row(rows, CURRENT + 1, sin)
        inject(c, rows)
    largest = 0.0
    for k in range(count):
        current = _get(inverters.rows, k, CURRENT) * inverters.bases[k]
        change = current + admittances[k] * voltages[k] - injections[k]
        largest = max(largest, abs(change.real) + abs(change.imag))
        injections[k] += change * share
    return largest


@helper
def keep_phase(inverters: Inverters) -> None:
    """Note the voltages, for a later solution in which they cannot be followed."""
    for block in range(len(inverters.rows)):
        for part in range(2):
            set_row(inverters.followed[block], part, row_of(inverters.rows[block], VOLTAGE + part))


@helper
def turn(inverters: Inverters, step: float) -> None:
    for block in range(len(inverters.rows)):
        rows = inverters.rows[block]
        angle = row_of(rows, ANGLE) + row_of(rows, SLIP) * (inverters.synchronous * step)
        set_row(rows, ANGLE, angle)


@helper
def step_controls(inverters: Inverters, remote: Remote, injections: Complex, step: float) -> None:
    """Take one step, with the network's solution at its end."""
    rows = inverters.rows
    for k in range(len(inverters.bases)):
        _set(rows, k, unit.REGULATED_VOLTAGE, _get(rows, k, VOLTAGE))
        _set(rows, k, unit.BRANCH_VOLTAGE, _get(rows, k, VOLTAGE))
        _set(rows, k, unit.BRANCH_CURRENT, _get(rows, k, CURRENT))
    for j in range(len(remote.inverters)):
        for place in range(REMOTE):
            phasor = 0j
            for node in range(len(injections)):
                phasor += remote.transfers[j, place, node] * injections[node]
            _set(rows, remote.inverters[j], unit.REGULATED_VOLTAGE + 2 * place, phasor)
    for k in range(len(inverters.bases)):
        voltage = _get(rows, k, unit.REGULATED_VOLTAGE)
        turned = voltage * inverters.last_voltages[k].conjugate()
        angle = np.arctan2(turned.imag, turned.real)
        rows[k // LANES, BUS_SLIP, k % LANES] = angle / (inverters.synchronous * step)
        inverters.last_voltages[k] = voltage
    for block in range(len(rows)):
        set_row(inverters.constants[block], 0, broadcast(step))
        control(inverters.constants[block], rows[block])


@helper
def _get(blocks: Array, k: int, row: int) -> complex:
    return complex(blocks[k // LANES, row, k % LANES], blocks[k // LANES, row + 1, k % LANES])


@helper
def _set(blocks: Array, k: int, row: int, phasor: complex) -> None:
    blocks[k // LANES, row, k % LANES] = phasor.real
    blocks[k // LANES, row + 1, k % LANES] = phasor.imag
