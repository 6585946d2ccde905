"""A plant driven by its terminal voltage, compiled, with one version of it in each vector lane.

The machine takes steps of the midpoint rule, and its controllers take theirs at that midpoint.
Arrays are (row, lane), and everything is on the machine's base. Phasors and the rotor's angle are
measured from a reference that turns with the grid; see `terminals.Signals`.
"""

from typing import Any

import numpy as np

from models.controllers import plant
from models.machines import equations
from models.playback import speed_effects
from numerics.arrays import Array, Complex
from numerics.compiling import inlined, kernel
from numerics.tracing import compiled, compiled_in_place
from numerics.trig import sin_cos
from numerics.vectors import broadcast, row_of, set_row, where_above

# A lane's rows: the controllers' inputs and their memory, the angle, what T_m and E_fd have beyond
# the controllers' outputs, and the last frame's voltage. A phasor has two rows.
TM, EFD, I_D, I_Q, SLIP, EQ, ED, KD, KQ, MEMORY = range(len(plant.INPUTS) + 1)
DELTA, MORE_TM, MORE_EFD, VOLTAGE = (MEMORY + plant.MEMORY + k for k in range(4))
# Then come the new voltage, and how far its mean over the frame is from a straight line's; and
# last the current and the E_fd that a PMU would report.
NEW_VOLTAGE, BOW, CURRENT, FIELD, ROWS = (VOLTAGE + k for k in (2, 4, 6, 8, 9))

MOST_STEPS = 4  # of the voltage in one event, each at a time of its own within its frame
CONSTANTS = (
    *("step", "synchronous", "voltage_gain", "current_real", "current_imaginary", "field_gain"),
    *("tm_unit", "efd_unit"),  # of `MORE_TM` and `MORE_EFD`
    *(f"step_time_{k}" for k in range(MOST_STEPS)),
    # Where the angle is the integral of a frequency: how late that is, and what it missed of steps.
    "frequency_lag",
    *(f"missed_angle_{k}" for k in range(MOST_STEPS)),
    *speed_effects.CONSTANTS,
    *equations.CONSTANTS,
    *plant.CONSTANTS,
)
STEP, SYNCHRONOUS, VOLTAGE_GAIN, CURRENT_FACTOR, _, FIELD_GAIN, UNITS, _, STEP_TIMES = range(9)
FREQUENCY_LAG = CONSTANTS.index("frequency_lag")
MISSED_ANGLES = CONSTANTS.index("missed_angle_0")
# `drive` has a row for each frame. Its columns are the voltage and its bow, two each, and then:
JUMP = 4  # the part of the voltage's change that came all at once
WHICH = 6  # the number of that step
IS_STEP = 7
PLAYED_FIELD = 8  # a measured change of E_fd
TURN = 9  # of the reference in this frame, in rad
FREQUENCY_CHANGE = 10  # of a recorded frequency, in rad/s
DRIVE = 11

_rates = compiled(speed_effects.rates, CONSTANTS)
_current = compiled(speed_effects.stator_current, CONSTANTS)
_control = compiled_in_place(speed_effects.control, CONSTANTS, MEMORY + plant.MEMORY)


@inlined
def _moved(x: Any, f: Any, dt: Any) -> Any:
    return x[0] + f[0] * dt, x[1] + f[1] * dt, x[2] + f[2] * dt, x[3] + f[3] * dt, x[4] + f[4] * dt


@inlined
def _stator(c: Array, real: Any, imaginary: Any, sin: Any, cos: Any, x: Any) -> Any:
    v_d = real * sin - imaginary * cos
    v_q = imaginary * sin + real * cos
    return _current(c, (v_d, v_q, *x))


@inlined
def _share_after(time: Any, step: int, steps: int) -> Any:
    """Return the share of a step that is after a time; beyond the frame it goes on linearly."""
    share = (step + 1.0) - time * float(steps)
    zero = broadcast(0.0)
    one = broadcast(1.0)
    if step > 0:
        share = where_above(share, one, one, share)
    return where_above(share, zero, share, zero) if step < steps - 1 else share


# A `helper` would be compiled twice and round in two ways, so a first run would differ from later.
@inlined
def advance(c: Array, lanes: Array, drive: Array, steps: int, more_tm: Any, more_efd: Any) -> None:
    """One frame. `more_tm` and `more_efd` are added to what the controllers give."""
    dt, gain = row_of(c, STEP), row_of(c, VOLTAGE_GAIN)
    delta = row_of(lanes, DELTA)
    tm = row_of(lanes, TM)
    efd = row_of(lanes, EFD)
    slip = row_of(lanes, SLIP)
    eq = row_of(lanes, EQ)
    ed = row_of(lanes, ED)
    x = slip, eq, ed, row_of(lanes, KD), row_of(lanes, KQ)
    first_re = row_of(lanes, VOLTAGE)
    first_im = row_of(lanes, VOLTAGE + 1)
    last_re = row_of(lanes, NEW_VOLTAGE)
    last_im = row_of(lanes, NEW_VOLTAGE + 1)
    rise_re = last_re - first_re - drive[JUMP]
    rise_im = last_im - first_im - drive[JUMP + 1]
    time = row_of(c, STEP_TIMES + int(drive[WHICH]))
    missed = row_of(c, MISSED_ANGLES + int(drive[WHICH])) * drive[IS_STEP]
    turn = (row_of(c, FREQUENCY_LAG) * drive[FREQUENCY_CHANGE] + drive[TURN]) * (1.0 / steps)
    more_tm = more_tm + row_of(lanes, MORE_TM) * row_of(c, UNITS)
    more_efd = more_efd + row_of(lanes, MORE_EFD) * row_of(c, UNITS + 1)
    more_efd = more_efd + drive[PLAYED_FIELD] / row_of(c, FIELD_GAIN)
    for step in range(steps):
        along = (step + 0.5) / steps
        jumped = _share_after(time, step, steps)
        bowed = 6.0 * along * (1.0 - along) - 0.5 / steps**2  # the parabola's mean over the step
        real = first_re + rise_re * along + jumped * drive[JUMP] + row_of(lanes, BOW) * bowed
        imaginary = first_im + rise_im * along + jumped * drive[JUMP + 1]
        real = real * gain
        imaginary = (imaginary + row_of(lanes, BOW + 1) * bowed) * gain

        sin, cos = sin_cos(delta + (x[0] * dt - turn) * 0.5 - missed * jumped)
        currents = _stator(c, real, imaginary, sin, cos, x)
        middle = _moved(x, _rates(c, (tm + more_tm, efd + more_efd, *currents, *x)), dt * 0.5)
        currents = _stator(c, real, imaginary, sin, cos, middle)
        inputs = tm, efd, *currents, *middle
        for row in range(MEMORY):
            set_row(lanes, row, inputs[row])
        _control(c, lanes)
        tm, efd = row_of(lanes, TM), row_of(lanes, EFD)
        delta = delta + middle[0] * dt - turn
        x = _moved(x, _rates(c, (tm + more_tm, efd + more_efd, *currents, *middle)), dt)

    for row in range(5):
        set_row(lanes, SLIP + row, x[row])
    delta = delta - missed
    sin, cos = sin_cos(delta)
    i_d, i_q = _stator(c, last_re * gain, last_im * gain, sin, cos, x)
    real = i_q * cos + i_d * sin
    imaginary = i_q * sin - i_d * cos
    factor_re = row_of(c, CURRENT_FACTOR)
    factor_im = row_of(c, CURRENT_FACTOR + 1)
    set_row(lanes, DELTA, delta)
    set_row(lanes, VOLTAGE, last_re)
    set_row(lanes, VOLTAGE + 1, last_im)
    set_row(lanes, CURRENT, real * factor_re - imaginary * factor_im)
    set_row(lanes, CURRENT + 1, real * factor_im + imaginary * factor_re)
    set_row(lanes, FIELD, (efd + more_efd) * row_of(c, FIELD_GAIN))


@kernel
def play(c: Array, lanes: Array, drive: Array, steps: int, offsets: Array, out: Array) -> None:
    """Every frame of `drive`, with `offsets` (frame, 4, lane) on the voltage and on its bow.

    `out` (frame, 3, lane) gets the current and E_fd.
    """
    for frame in range(len(drive)):
        for row in range(4):
            set_row(lanes, NEW_VOLTAGE + row, row_of(offsets[frame], row) + drive[frame, row])
        advance(c, lanes, drive[frame], steps, broadcast(0.0), broadcast(0.0))
        for row in range(3):
            set_row(out[frame], row, row_of(lanes, CURRENT + row))


def voltage_offsets(voltage: Complex) -> Array:
    """Return the `offsets` of `play` for changes of the voltage, (frame, lane), with no bow."""
    return np.stack([voltage.real, voltage.imag, *np.zeros((2, *voltage.shape))], axis=1)
