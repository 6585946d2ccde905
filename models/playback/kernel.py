"""A plant driven by its terminal voltage, compiled, with one version of it in each vector lane.

`rows` says where each value is. Phasors and the units' angles are measured from a reference that
turns with the grid; see `terminals.Signals`.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.playback import inverter_step, machine_step, network_step
from models.playback.inverter_step import phasor_of, set_phasor
from models.playback.network_step import plus, unit_voltage
from models.playback.rows import (
    BOW,
    CURRENT,
    CURRENT_FACTOR,
    FIELD,
    FIELD_GAIN,
    FREQUENCY_LAG,
    MISSED_ANGLES,
    NEW_VOLTAGE,
    STEP,
    STEP_TIMES,
    SYNCHRONOUS,
    VOLTAGE,
    VOLTAGE_GAIN,
    Structure,
    of_unit,
)
from numerics.arrays import Array, Complex, Indices
from numerics.compiling import inlined, kernel
from numerics.vectors import LANES, broadcast, row_of, set_row, sqrt, where_above

# `drive` has a row for each frame. Its columns are the voltage and its bow, two each, and then:
JUMP = 4  # the part of the voltage's change that came all at once
WHICH = 6  # the number of that step
IS_STEP = 7
PLAYED_FIELD = 8  # a measured change of E_fd
TURN = 9  # of the reference in this frame, in rad
FREQUENCY_CHANGE = 10  # of a recorded frequency, in rad/s
DRIVE = 11

# The rows of `play`'s offsets: on the voltage and its bow, two each, and then on T_m and E_fd.
ADDED = 4
OFFSETS = 6
OUTPUT_ROWS = (CURRENT, CURRENT + 1, FIELD)

INVERTER_STEPS = 2  # in each of the machines', since their lags are short
_ROUNDS = 2  # of the inner network in a step
_LAST_ROUNDS = 4  # and for the current that is reported


@inlined
def _share_after(time: Any, step: int, steps: int) -> Any:
    """Return the share of a step that is after a time; beyond the frame it goes on linearly."""
    share = (step + 1.0) - time * float(steps)
    zero = broadcast(0.0)
    one = broadcast(1.0)
    if step > 0:
        share = where_above(share, one, one, share)
    return where_above(share, zero, share, zero) if step < steps - 1 else share


@inlined
def _voltage_at(
    c: Array, lanes: Array, drive: Array, along: float, jumped: Any, bowed: float
) -> Any:
    """Return the true voltage so far `along` a frame, with these shares of its jump and its bow."""
    gain = row_of(c, VOLTAGE_GAIN)
    first, last = phasor_of(lanes, VOLTAGE), phasor_of(lanes, NEW_VOLTAGE)
    real = first[0] + (last[0] - first[0] - drive[JUMP]) * along + jumped * drive[JUMP]
    imaginary = first[1] + (last[1] - first[1] - drive[JUMP + 1]) * along + jumped * drive[JUMP + 1]
    real = real + row_of(lanes, BOW) * bowed
    imaginary = imaginary + row_of(lanes, BOW + 1) * bowed
    return real * gain, imaginary * gain


@inlined
def _angle_between(before: Any, after: Any) -> Any:
    """Return 3 sin / (2 + cos), which is the angle to its fifth order."""
    sin = after[1] * before[0] - after[0] * before[1]
    cos = after[0] * before[0] + after[1] * before[1]
    return sin * 3.0 / (sqrt(sin * sin + cos * cos + 1e-24) * 2.0 + cos)


@inlined
def _step_inverters(
    c: Array, lanes: Array, drive: Array, plant: Structure, step: int, turn: Any, before: Any
) -> Any:
    """Take the inverters through one of the machines' steps, from the voltage `before`.

    Returns the voltage at its end.
    """
    steps = plant.steps * INVERTER_STEPS
    time = row_of(c, STEP_TIMES + int(drive[WHICH]))
    synchronous = row_of(c, SYNCHRONOUS)
    turn = turn * (1.0 / INVERTER_STEPS)
    per_step = float(INVERTER_STEPS) / (row_of(c, STEP) * synchronous)
    zero = broadcast(0.0)
    one = broadcast(1.0)
    for end in range(step * INVERTER_STEPS + 1, (step + 1) * INVERTER_STEPS + 1):
        along = end / steps
        bowed = 6.0 * along * (1.0 - along)
        # Backward Euler takes the input at a step's end to hold for half a step either side.
        jumped = (end + 0.5) - time * float(steps)
        jumped = where_above(jumped, one, one, where_above(jumped, zero, jumped, zero))
        voltage = _voltage_at(c, lanes, drive, along, jumped, bowed)
        after = voltage if end < steps else _voltage_at(c, lanes, drive, 1.0, one, 0.0)
        slip = (_angle_between(before, after) + turn) * per_step
        before = after
        for unit in range(plant.machines, len(plant.weights)):
            constants, rows = of_unit(c, lanes, plant, unit)
            at_unit = unit_voltage(lanes, plant, unit, voltage)
            is_direct = len(plant.transfers) == 0
            inverter_step.step(constants, rows, at_unit, slip, turn, synchronous, is_direct)
    return before


@inlined
def _total_current(c: Array, lanes: Array, plant: Structure, voltage: Any, added: Any) -> Any:
    """Return the plant's current at the end of a frame. `added` is for its inverters."""
    zero = broadcast(0.0)
    units = len(plant.weights)
    is_direct = len(plant.transfers) == 0
    total = zero, zero
    if not is_direct:
        network_step.solve(c, lanes, plant, voltage, zero, 0.0, _LAST_ROUNDS)
        total = network_step.transferred(lanes, plant, units, voltage)
    for unit in range(units):
        constants, rows = of_unit(c, lanes, plant, unit)
        current = zero, zero
        if is_direct and unit < plant.machines:
            current = machine_step.current(constants, rows, voltage, zero)
        elif is_direct:
            current = inverter_step.current(constants, rows, voltage)
        if unit >= plant.machines:
            current = plus(current, inverter_step.remainder(rows, added))
        total = plus(total, (current[0] * plant.weights[unit], current[1] * plant.weights[unit]))
    return total


# A `helper` would be compiled twice and round in two ways, so a first run would differ from later.
@inlined
def advance(c: Array, lanes: Array, drive: Array, plant: Structure, added: Any) -> None:
    """Take one frame.

    `added` is added to each machine's T_m and E_fd; or with no machine, to each inverter's
    `MORE_P` and `MORE_Q`.
    """
    steps = plant.steps
    zero = broadcast(0.0)
    time = row_of(c, STEP_TIMES + int(drive[WHICH]))
    missed = row_of(c, MISSED_ANGLES + int(drive[WHICH])) * drive[IS_STEP]
    turn = (row_of(c, FREQUENCY_LAG) * drive[FREQUENCY_CHANGE] + drive[TURN]) * (1.0 / steps)
    added = added[0], added[1] + drive[PLAYED_FIELD] / row_of(c, FIELD_GAIN)
    before = _voltage_at(c, lanes, drive, 0.0, zero, 0.0)
    for step in range(steps):
        along = (step + 0.5) / steps
        jumped = _share_after(time, step, steps)
        bowed = 6.0 * along * (1.0 - along) - 0.5 / steps**2  # the parabola's mean over the step
        voltage = _voltage_at(c, lanes, drive, along, jumped, bowed)
        if len(plant.transfers):
            network_step.solve(c, lanes, plant, voltage, turn, 1.0, _ROUNDS)
        for unit in range(plant.machines):
            constants, rows = of_unit(c, lanes, plant, unit)
            at_unit = unit_voltage(lanes, plant, unit, voltage)
            machine_step.step(constants, rows, at_unit, turn, missed * jumped, added)
        if plant.machines < len(plant.weights):
            before = _step_inverters(c, lanes, drive, plant, step, turn, before)

    set_row(lanes, FIELD, zero)
    if plant.machines:  # only a lone machine has an integrated angle or a measured E_fd
        constants, rows = of_unit(c, lanes, plant, 0)
        set_row(rows, machine_step.DELTA, row_of(rows, machine_step.DELTA) - missed)
        field = machine_step.field_voltage(constants, rows) + added[1]
        set_row(lanes, FIELD, field * row_of(c, FIELD_GAIN))
        added = zero, zero
    voltage = _voltage_at(c, lanes, drive, 1.0, broadcast(1.0), 0.0)
    real, imaginary = _total_current(c, lanes, plant, voltage, added)
    factor = phasor_of(c, CURRENT_FACTOR)
    set_row(lanes, CURRENT, real * factor[0] - imaginary * factor[1])
    set_row(lanes, CURRENT + 1, real * factor[1] + imaginary * factor[0])
    set_phasor(lanes, VOLTAGE, phasor_of(lanes, NEW_VOLTAGE))


@kernel
def _play(
    c: Array,
    lanes: Array,
    drive: Array,
    plant: Structure,
    offsets: Array,
    watched: Indices,
    out: Array,
) -> None:
    """Take each block through every frame of `drive`.

    `offsets` are (block, frame, one of `OFFSETS`, lane), and `out` (block, frame, watched, lane)
    gets the `watched` rows.
    """
    for block in range(len(lanes)):
        rows = lanes[block]
        for frame in range(len(drive)):
            added = offsets[block, frame]
            for row in range(ADDED):
                set_row(rows, NEW_VOLTAGE + row, row_of(added, row) + drive[frame, row])
            advance(c[block], rows, drive[frame], plant, phasor_of(added, ADDED))
            for k in range(len(watched)):
                set_row(out[block, frame], k, row_of(rows, watched[k]))


def play_blocks(
    c: Array,
    lanes: Array,
    drive: Array,
    plant: Structure,
    offsets: Array,
    watched: ArrayLike = OUTPUT_ROWS,
) -> Array:
    """Play every frame, and return (frame, watched, lane); by default the current and E_fd.

    `c`, `lanes` and `offsets` are `in_blocks`, and the result has the lanes of all blocks in a row.
    """
    rows = np.asarray(watched, np.int64)
    out = np.empty((len(lanes), len(drive), len(rows), LANES))
    _play(c, lanes, drive, plant, np.ascontiguousarray(offsets), rows, out)
    return out.transpose(1, 2, 0, 3).reshape(len(drive), len(rows), len(lanes) * LANES)


def play(
    c: Array,
    lanes: Array,
    drive: Array,
    plant: Structure,
    offsets: Array,
    watched: ArrayLike = OUTPUT_ROWS,
) -> Array:
    """Do as `play_blocks` does, for the arrays of one block."""
    return play_blocks(c[None], lanes[None], drive, plant, offsets[None], watched)


def voltage_offsets(voltage: Complex) -> Array:
    """Return the `offsets` of `play` for changes of the voltage, (frame, lane), and no others."""
    return np.stack([voltage.real, voltage.imag, *np.zeros((OFFSETS - 2, *voltage.shape))], axis=1)
