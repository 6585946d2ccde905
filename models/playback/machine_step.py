"""One machine of a plant, driven by its terminal voltage, for `kernel`.

It takes steps of the midpoint rule, and its controllers take theirs at that midpoint. `c` and
`rows` begin at its own constants and rows, and all is on its own base.
"""

from typing import Any

from models.controllers import plant
from models.machines import equations
from models.playback import speed_effects
from numerics.arrays import Array
from numerics.compiling import inlined
from numerics.tracing import compiled, compiled_in_place
from numerics.trig import sin_cos
from numerics.vectors import row_of, set_row

# The controllers' inputs and their memory come first.
TM, EFD, I_D, I_Q, SLIP, EQ, ED, KD, KQ, MEMORY = range(len(plant.INPUTS) + 1)
DELTA = MEMORY + plant.MEMORY
MORE_TM = DELTA + 1  # what T_m has beyond the governor's output
MORE_EFD = DELTA + 2
ROWS = DELTA + 3

CONSTANTS = (
    *("step", "synchronous"),
    *("tm_unit", "efd_unit"),  # of `MORE_TM` and `MORE_EFD`
    *speed_effects.CONSTANTS,
    *equations.CONSTANTS,
    *plant.CONSTANTS,
)
_STEP = CONSTANTS.index("step")
_UNITS = CONSTANTS.index("tm_unit")

_rates = compiled(speed_effects.rates, CONSTANTS)
_current = compiled(speed_effects.stator_current, CONSTANTS)
_control = compiled_in_place(speed_effects.control, CONSTANTS, DELTA)


@inlined
def _moved(x: Any, f: Any, dt: Any) -> Any:
    return x[0] + f[0] * dt, x[1] + f[1] * dt, x[2] + f[2] * dt, x[3] + f[3] * dt, x[4] + f[4] * dt


@inlined
def _slip_and_fluxes(rows: Array) -> Any:
    slip = row_of(rows, SLIP)
    return slip, row_of(rows, EQ), row_of(rows, ED), row_of(rows, KD), row_of(rows, KQ)


@inlined
def _stator(c: Array, voltage: Any, sin: Any, cos: Any, x: Any) -> Any:
    real, imaginary = voltage
    return _current(c, (real * sin - imaginary * cos, imaginary * sin + real * cos, *x))


@inlined
def half_turn(c: Array, rows: Array, turn: Any) -> Any:
    """Return how far the rotor gains in half a step, in which the reference turns by half that."""
    return (row_of(rows, SLIP) * row_of(c, _STEP) - turn) * 0.5


@inlined
def current(c: Array, rows: Array, voltage: Any, ahead: Any) -> Any:
    """Return the current at a voltage, with the rotor so far `ahead` of where its row has it."""
    sin, cos = sin_cos(row_of(rows, DELTA) + ahead)
    i_d, i_q = _stator(c, voltage, sin, cos, _slip_and_fluxes(rows))
    return i_q * cos + i_d * sin, i_q * sin - i_d * cos


@inlined
def field_voltage(c: Array, rows: Array) -> Any:
    return row_of(rows, EFD) + row_of(rows, MORE_EFD) * row_of(c, _UNITS + 1)


@inlined
def step(c: Array, rows: Array, voltage: Any, turn: Any, missed: Any, added: Any) -> None:
    """Take one step, with the voltage at its middle.

    Args:
        turn: of the reference in this step, in rad.
        missed: what an integrated angle lacks by then.
        added: to T_m and to E_fd.
    """
    dt = row_of(c, _STEP)
    more_tm = added[0] + row_of(rows, MORE_TM) * row_of(c, _UNITS)
    more_efd = added[1] + row_of(rows, MORE_EFD) * row_of(c, _UNITS + 1)
    x = _slip_and_fluxes(rows)
    sin, cos = sin_cos(row_of(rows, DELTA) + half_turn(c, rows, turn) - missed)
    inputs = row_of(rows, TM) + more_tm, row_of(rows, EFD) + more_efd
    middle = _moved(x, _rates(c, (*inputs, *_stator(c, voltage, sin, cos, x), *x)), dt * 0.5)
    currents = _stator(c, voltage, sin, cos, middle)
    sensed = (*currents, *middle)
    for row in range(I_D, MEMORY):
        set_row(rows, row, sensed[row - I_D])
    _control(c, rows)
    inputs = row_of(rows, TM) + more_tm, row_of(rows, EFD) + more_efd
    x = _moved(x, _rates(c, (*inputs, *currents, *middle)), dt)
    for row in range(SLIP, MEMORY):
        set_row(rows, row, x[row - SLIP])
    set_row(rows, DELTA, row_of(rows, DELTA) + middle[0] * dt - turn)
