"""A machine cut off from the grid by its PMU: its current goes in, and its voltage comes out.

The equations are those of `models.machines`, for eight machines at once, one in each lane of a
vector. Arrays have shape (entries, 8), and everything is on each machine's own base.
"""

from typing import Any

import numpy as np

from models.machines import equations
from models.machines.equations import MachineConstants
from models.network import Complex
from models.operating_point import Array
from numerics.compiling import helper, inlined
from numerics.tracing import compiled
from numerics.trig import sin_cos
from numerics.vectors import broadcast, row_of, set_row, where_above

# The last frame's true current is a state, so that its noise is neither ignored nor used twice.
KINDS = ("delta", "omega", "eq_prime", "ed_prime", "tm", "efd", "kd", "kq", "i_d", "i_q")
DELTA, SLIP, EQ, ED, TM, EFD, KD, KQ, I_D, I_Q = range(len(KINDS))
STATES, SHOWN = len(KINDS), 6  # the first ones are reported
# A point's standard normal inputs: the new current's noise, and where in the frame it stepped.
ALONG, ACROSS, TIMING = range(STATES, STATES + 3)
NOISES, OUTPUTS = 3, STATES + 2
# The rows of `constants`: the machine's, then a step's length and how many make a frame.
CONSTANTS = (*equations.CONSTANTS, "step", "steps")
X, STEP, STEPS = map(CONSTANTS.index, ("x", "step", "steps"))
# Rows of `drive`, as real and imaginary parts: the new current; its noise along and across it;
# and on the rotor's axes, the part of its change that may have come all at once. Where HELD is
# 1 the current is missing, and the last one is kept on the rotor's axes, plus that noise.
CURRENT, NOISE_ALONG, NOISE_ACROSS, JUMP, HELD, DRIVE = 0, 2, 4, 6, 8, 9

_MOST_DECAY = 1.0  # in one step, which is half of what is stable
_rates = compiled(equations.rates, CONSTANTS)
_terminal_voltage = compiled(equations.terminal_voltage, CONSTANTS)


def constants_of(machines: MachineConstants, period: float, steps: Array | None = None) -> Array:
    """(constant, machine). Each machine has the steps that it needs itself, of 10 ms at most."""
    if steps is None:
        steps = np.ceil(
            period * np.maximum(machines.fastest_decay(shorted=False) / _MOST_DECAY, 100)
        )
    return np.array([*machines.values, period / steps, steps])


def state_at_rest(
    machines: MachineConstants, voltage: Complex, current: Complex, earlier: Complex
) -> Array:
    """(state, machine) of machines that were at rest with the current `earlier` until just now."""
    internal_kept = voltage + (machines.ra + 1j * machines.x) * (current - earlier)
    rest = machines.at_rest(internal_kept, earlier)
    on_rotor = current * np.exp(-1j * rest.delta)
    return np.array([rest.delta, 0 * rest.delta, *rest[1:7], -on_rotor.imag, on_rotor.real])


@inlined
def _moved(x: Any, f: Any, dt: Any) -> Any:
    return x[0] + f[0] * dt, x[1] + f[1] * dt, x[2] + f[2] * dt, x[3] + f[3] * dt, x[4] + f[4] * dt


@helper
def advance(c: Array, steps: int, drive: Array, point: Array, out: Array) -> None:
    """One frame of modified Euler from a point; `out` gets the state, and then the voltage.

    `steps` is the most that any lane takes. The current goes in a straight line on the rotor's
    axes, where it changes slowly however fast the machine slips.
    """
    delta, tm, efd = row_of(point, DELTA), row_of(point, TM), row_of(point, EFD)
    slip, eq, ed = row_of(point, SLIP), row_of(point, EQ), row_of(point, ED)
    x = slip, eq, ed, row_of(point, KD), row_of(point, KQ)
    i_d, i_q = row_of(point, I_D), row_of(point, I_Q)
    along, across, timing = row_of(point, ALONG), row_of(point, ACROSS), row_of(point, TIMING)
    real = row_of(drive, NOISE_ALONG) * along + row_of(drive, NOISE_ACROSS) * across
    imaginary = row_of(drive, NOISE_ALONG + 1) * along + row_of(drive, NOISE_ACROSS + 1) * across
    held_d, held_q = i_d + real, i_q + imaginary
    real, imaginary = real + row_of(drive, CURRENT), imaginary + row_of(drive, CURRENT + 1)

    step, count, half, zero = row_of(c, STEP), row_of(c, STEPS), broadcast(0.5), broadcast(0.0)
    held, guess = row_of(drive, HELD), delta + x[0] * step * count
    sin, cos = sin_cos(guess)
    end_d = where_above(held, half, held_d, real * sin - imaginary * cos)
    end_q = where_above(held, half, held_q, imaginary * sin + real * cos)
    share = 1.0 / count
    more_d, more_q = (end_d - i_d) * share, (end_q - i_q) * share
    i_d, i_q = i_d + row_of(drive, JUMP + 1) * timing, i_q + row_of(drive, JUMP) * timing
    for taken in range(steps):
        dt = where_above(count, broadcast(taken + 0.5), step, zero)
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
    real, imaginary = v_q * cos + v_d * sin, v_q * sin - v_d * cos
    results = delta, slip, eq, ed, tm, efd, kd, kq, i_d, i_q, real, imaginary
    for row in range(OUTPUTS):
        set_row(out, row, results[row])
