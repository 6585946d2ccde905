"""A machine cut off from the grid by its PMU: its current goes in, and its voltage comes out.

The equations are those of `models.machines`, for eight machines at once, one in each lane of a
vector. Arrays have shape (entries, 8), and everything is on each machine's own base.
"""

from typing import Any

import numpy as np

from models.controllers import plant
from models.machines import equations
from models.machines.equations import MachineConstants
from numerics.arrays import Array, Complex
from numerics.compiling import helper, inlined
from numerics.tracing import compiled, compiled_in_place
from numerics.trig import sin_cos
from numerics.vectors import broadcast, row_of, set_row, where_above

# The last frame's true current is a state, so that its noise is neither ignored nor used twice.
KINDS = ("delta", "omega", "eq_prime", "ed_prime", "tm", "efd", "kd", "kq", "i_d", "i_q")
DELTA, SLIP, EQ, ED, TM, EFD, KD, KQ, I_D, I_Q = range(len(KINDS))
STATES = len(KINDS)
SHOWN = 6  # the first ones are reported
# By kind of state, the least order of a machine that has it.
LEAST_ORDERS = {"eq_prime": 3, "ed_prime": 4, "efd": 3}
# Any states of the controllers follow. After all the states, a point has its standard normal
# inputs: the new current's noise, and where in the frame it stepped.
ALONG, ACROSS, TIMING, NOISES = range(4)
CONTROL_INPUTS = [KINDS.index("omega" if name == "slip" else name) for name in plant.INPUTS]
_INPUTS = len(CONTROL_INPUTS)
# The rows of `constants`: the machine's, a step's length, how many make a frame, and so on.
CONSTANTS = (*equations.CONSTANTS, "step", "steps", "synchronous", *plant.CONSTANTS)
X, STEP, STEPS, CONTROLLERS = map(CONSTANTS.index, ("x", "step", "steps", plant.CONSTANTS[0]))
# Rows of `drive`. A phasor has two, for its real and imaginary part.
CURRENT = 0  # the new one
NOISE_ALONG = 2  # a standard deviation of it, along itself
NOISE_ACROSS = 4
JUMP = 6  # on the rotor's axes, the part of its change that may have come all at once
HELD = 8  # 1 if it is missing; the last one is then kept on the rotor's axes, plus that noise
DRIVE = 9

_MOST_DECAY = 1.0  # in one step, which is half of what is stable
_rates = compiled(equations.rates, CONSTANTS)
_terminal_voltage = compiled(equations.terminal_voltage, CONSTANTS)
_control = compiled_in_place(plant.control, CONSTANTS, _INPUTS + plant.MEMORY)


def steps_needed(machines: MachineConstants, period: float) -> Array:
    """Count each machine's steps in a frame, which are of 10 ms at most."""
    return np.ceil(period * np.maximum(machines.fastest_decay(shorted=False) / _MOST_DECAY, 100))


def constants_of(
    machines: MachineConstants, period: float, frequency: float, steps: Array, controlled: bool
) -> Array:
    """Return (constant, machine), with room for the controllers' if they are `controlled`."""
    stepping = period / steps, steps, np.full(len(steps), 2 * np.pi * frequency)
    room = np.zeros((len(plant.CONSTANTS) if controlled else 0, len(steps)))
    return np.array([*machines.values, *stepping, *room])


def state_at_rest(
    machines: MachineConstants, voltage: Complex, current: Complex, earlier: Complex
) -> Array:
    """Return (state, machine), for a rest with the current `earlier` until just now."""
    internal_kept = voltage + (machines.ra + 1j * machines.x) * (current - earlier)
    rest = machines.at_rest(internal_kept, earlier)
    on_rotor = current * np.exp(-1j * rest.delta)
    return np.array([rest.delta, 0 * rest.delta, *rest[1:7], -on_rotor.imag, on_rotor.real])


@inlined
def _moved(x: Any, f: Any, dt: Any) -> Any:
    return x[0] + f[0] * dt, x[1] + f[1] * dt, x[2] + f[2] * dt, x[3] + f[3] * dt, x[4] + f[4] * dt


@helper
def _step_controllers(c: Array, memory: Array, inputs: Any) -> tuple[Any, Any]:
    """The new T_m and E_fd."""
    for row in range(_INPUTS):
        set_row(memory, row, inputs[row])
    _control(c, memory)
    return row_of(memory, 0), row_of(memory, 1)


@inlined
def advance(
    c: Array, steps: int, drive: Array, point: Array, size: int, rows: Any, memory: Array,
    out: Array,
) -> None:  # fmt: skip
    """One frame of modified Euler from a point; `out` gets `size` states, and then the voltage.

    `steps` is the most that any lane takes. The current goes in a straight line on the rotor's
    axes, where it changes slowly however fast the machine slips. `memory` is for `plant.control`,
    and these `rows` of it are the states after the machine's.
    """
    for k in range(len(rows) if size > STATES else 0):
        set_row(memory, _INPUTS + rows[k], row_of(point, STATES + k))
    delta = row_of(point, DELTA)
    tm = row_of(point, TM)
    efd = row_of(point, EFD)
    slip = row_of(point, SLIP)
    eq = row_of(point, EQ)
    ed = row_of(point, ED)
    x = slip, eq, ed, row_of(point, KD), row_of(point, KQ)
    i_d, i_q = row_of(point, I_D), row_of(point, I_Q)
    along, across = row_of(point, size + ALONG), row_of(point, size + ACROSS)
    timing = row_of(point, size + TIMING)
    real = row_of(drive, NOISE_ALONG) * along + row_of(drive, NOISE_ACROSS) * across
    imaginary = row_of(drive, NOISE_ALONG + 1) * along + row_of(drive, NOISE_ACROSS + 1) * across
    held_d, held_q = i_d + real, i_q + imaginary
    real = real + row_of(drive, CURRENT)
    imaginary = imaginary + row_of(drive, CURRENT + 1)

    step = row_of(c, STEP)
    count = row_of(c, STEPS)
    half = broadcast(0.5)
    zero = broadcast(0.0)
    held = row_of(drive, HELD)
    guess = delta + x[0] * step * count
    sin, cos = sin_cos(guess)
    end_d = where_above(held, half, held_d, real * sin - imaginary * cos)
    end_q = where_above(held, half, held_q, imaginary * sin + real * cos)
    share = 1.0 / count
    more_d, more_q = (end_d - i_d) * share, (end_q - i_q) * share
    i_d = i_d + row_of(drive, JUMP + 1) * timing
    i_q = i_q + row_of(drive, JUMP) * timing
    for taken in range(steps):
        dt = where_above(count, broadcast(taken + 0.5), step, zero)
        if size > STATES:
            tm, efd = _step_controllers(c, memory, (tm, efd, i_d, i_q, *x))
        first = _rates(c, (tm, efd, i_d, i_q, *x))
        i_d, i_q = i_d + more_d, i_q + more_q
        trial = _moved(x, first, dt)
        second = _rates(c, (tm, efd, i_d, i_q, *trial))
        dt = dt * 0.5
        delta = delta + (x[0] + trial[0]) * dt
        x = _moved(_moved(x, first, dt), second, dt)

    # The rotor ended a little way from the guess, which a short series turns through.
    slip, eq, ed, kd, kq = x
    small_sin = delta - guess
    small_cos = 1.0 - small_sin * small_sin * 0.5
    sin, cos = sin * small_cos + cos * small_sin, cos * small_cos - sin * small_sin
    i_d = where_above(held, half, held_d, real * sin - imaginary * cos)
    i_q = where_above(held, half, held_q, imaginary * sin + real * cos)
    v_d, v_q = _terminal_voltage(c, (i_d, i_q, eq, ed, kd, kq))
    results = delta, slip, eq, ed, tm, efd, kd, kq, i_d, i_q
    for row in range(STATES):
        set_row(out, row, results[row])
    if size > STATES:
        set_row(out, size - 1, row_of(point, size - 1))  # in case it is the idle one
        for k in range(len(rows)):
            set_row(out, STATES + k, row_of(memory, _INPUTS + rows[k]))
    set_row(out, size, v_q * cos + v_d * sin)
    set_row(out, size + 1, v_q * sin - v_d * cos)
