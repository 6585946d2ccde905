"""A machine cut off from the grid by its PMU: its current goes in, and its voltage comes out.

The equations are those of `models.windings`, for eight machines at once, one in each lane of a
vector. Arrays have shape (entries, 8), and everything is on each machine's own base.
"""

from typing import Any

import numpy as np

from models.detailed_kernels import saturation
from models.network import Complex
from models.operating_point import Array
from models.windings import Windings
from numerics.compiling import helper, inlined
from numerics.trig import sin_cos
from numerics.vectors import broadcast, row_of, set_row, where_above

# The last frame's true current is a state, so that its noise is neither ignored nor used twice.
KINDS = ("delta", "omega", "eq_prime", "ed_prime", "tm", "efd", "kd", "kq", "i_d", "i_q")
DELTA, SLIP, EQ, ED, TM, EFD, KD, KQ, I_D, I_Q = range(len(KINDS))
STATES = len(KINDS)
# A point's standard normal inputs: the new current's noise, and where in the frame it stepped.
ALONG, ACROSS, TIMING = range(STATES, STATES + 3)
NOISES, OUTPUTS = 3, STATES + 2
# Rows of `constants`: the `Windings`, then a step's length and how many make a frame.
(
    X, RA, A_D, A_Q, B_D, B_Q, D_GAP, Q_GAP, D_LEAK, Q_LEAK, EQ_RATE, ED_RATE, KD_RATE, KQ_RATE,
    KNEE, BEND, Q_SATURATION, ROUND_ROTOR, ACCELERATION, DAMPING, STEP, STEPS,
) = range(CONSTANTS := len(Windings._fields) + 2)  # fmt: skip
# Rows of `drive`, as real and imaginary parts: the new current; its noise along and across it;
# and on the rotor's axes, the part of its change that may have come all at once. Where HELD is
# 1 the current is missing, and the last one is kept on the rotor's axes, plus that noise.
CURRENT, NOISE_ALONG, NOISE_ACROSS, JUMP, HELD, DRIVE = 0, 2, 4, 6, 8, 9

_MOST_DECAY = 1.0  # in one step, which is half of what is stable


def constants_of(windings: Windings, period: float, steps: Array | None = None) -> Array:
    """(constant, machine). Each machine has the steps that it needs itself, of 10 ms at most."""
    if steps is None:
        steps = np.ceil(
            period * np.maximum(windings.fastest_decay(shorted=False) / _MOST_DECAY, 100)
        )
    return np.array([*windings, period / steps, steps])


def state_at_rest(
    windings: Windings, voltage: Complex, current: Complex, earlier: Complex
) -> Array:
    """(state, machine) of machines that were at rest with the current `earlier` until just now."""
    internal_kept = voltage + (windings.ra + 1j * windings.x) * (current - earlier)
    rest = windings.at_rest(internal_kept, earlier)
    on_rotor = current * np.exp(-1j * rest.delta)
    return np.array([rest.delta, 0 * rest.delta, *rest[1:7], -on_rotor.imag, on_rotor.real])


@inlined
def _slopes(c: Array, saturates: bool, x: Any, tm: Any, efd: Any, i_d: Any, i_q: Any) -> Any:
    slip, eq, ed, kd, kq = x
    psi_d, psi_q = kd + (eq - kd) * row_of(c, A_D), kq + (ed - kq) * row_of(c, A_Q)
    d_drive = efd - eq - (i_d * row_of(c, A_D) + (eq - kd) * row_of(c, B_D)) * row_of(c, D_GAP)
    q_drive = (i_q * row_of(c, A_Q) - (ed - kq) * row_of(c, B_Q)) * row_of(c, Q_GAP) - ed
    if saturates:
        s = saturation(psi_d, psi_q * row_of(c, ROUND_ROTOR), row_of(c, KNEE), row_of(c, BEND))
        d_drive, q_drive = d_drive - s * psi_d, q_drive - s * psi_q * row_of(c, Q_SATURATION)
    surplus = tm - psi_d * i_q - psi_q * i_d - slip * row_of(c, DAMPING)
    return (
        surplus * row_of(c, ACCELERATION),
        d_drive * row_of(c, EQ_RATE),
        q_drive * row_of(c, ED_RATE),
        (eq - kd - i_d * row_of(c, D_LEAK)) * row_of(c, KD_RATE),
        (ed - kq + i_q * row_of(c, Q_LEAK)) * row_of(c, KQ_RATE),
    )


@inlined
def _moved(x: Any, f: Any, dt: Any) -> Any:
    return x[0] + f[0] * dt, x[1] + f[1] * dt, x[2] + f[2] * dt, x[3] + f[3] * dt, x[4] + f[4] * dt


@helper
def advance(c: Array, steps: int, saturates: bool, drive: Array, point: Array, out: Array) -> None:
    """One frame of modified Euler from a point; `out` gets the state, and then the voltage.

    `steps` is the most that any lane takes. The current goes in a straight line on the rotor's
    axes, where it changes slowly however fast the machine slips.
    """
    delta, tm, efd = row_of(point, DELTA), row_of(point, TM), row_of(point, EFD)
    x = (
        row_of(point, SLIP),
        row_of(point, EQ),
        row_of(point, ED),
        row_of(point, KD),
        row_of(point, KQ),
    )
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
        first = _slopes(c, saturates, x, tm, efd, i_d, i_q)
        i_d, i_q = i_d + more_d, i_q + more_q
        trial = _moved(x, first, dt)
        second = _slopes(c, saturates, trial, tm, efd, i_d, i_q)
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
    v_q = kd + (eq - kd) * row_of(c, A_D) - i_d * row_of(c, X) - i_q * row_of(c, RA)
    v_d = kq + (ed - kq) * row_of(c, A_Q) + i_q * row_of(c, X) - i_d * row_of(c, RA)
    results = (
        delta,
        slip,
        eq,
        ed,
        tm,
        efd,
        kd,
        kq,
        i_d,
        i_q,
        v_q * cos + v_d * sin,
        v_q * sin - v_d * cos,
    )
    for row in range(OUTPUTS):
        set_row(out, row, results[row])
