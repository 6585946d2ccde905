"""One inverter of a plant, driven by its terminal voltage, for `kernel`.

`c` and `rows` begin at its own constants and rows, and all is on its own base.
"""

from typing import Any

from models.inverters import unit
from models.inverters.unit import ANGLE, CURRENT, SLIP, VOLTAGE
from models.simulation.inverter_kernel import axes, control, inject
from numerics.arrays import Array
from numerics.compiling import inlined
from numerics.trig import sin_cos
from numerics.vectors import row_of, set_row, sqrt

# After the unit's rows come the active and the reactive current that it has beyond its model's.
MORE_P = unit.ROWS
MORE_Q = unit.ROWS + 1
ROWS = unit.ROWS + 2
# `MORE_Q` takes the place of a machine's `MORE_EFD`, and a pu of that soon moves Q by about this.
Q_PER_FIELD = 0.1

CONSTANTS = unit.CONSTANTS
_STEP = CONSTANTS.index("step")


@inlined
def set_phasor(rows: Array, row: int, phasor: Any) -> None:
    set_row(rows, row, phasor[0])
    set_row(rows, row + 1, phasor[1])


@inlined
def phasor_of(rows: Array, row: int) -> Any:
    return row_of(rows, row), row_of(rows, row + 1)


@inlined
def current(c: Array, rows: Array, voltage: Any) -> Any:
    """Return the model's current at a voltage, and leave both in their rows."""
    sin, cos = sin_cos(row_of(rows, ANGLE))
    set_phasor(rows, VOLTAGE, voltage)
    set_phasor(rows, CURRENT, axes(c, (*voltage, cos, sin)))
    inject(c, rows)
    return phasor_of(rows, CURRENT)


@inlined
def remainder(rows: Array, added: Any) -> Any:
    """Return the current beyond the model's, which its controls do not sense, after `current`."""
    real, imaginary = phasor_of(rows, VOLTAGE)
    per_size = 1.0 / sqrt(real * real + imaginary * imaginary + 1e-12)
    active = (row_of(rows, MORE_P) + added[0]) * per_size
    reactive = (row_of(rows, MORE_Q) + added[1]) * (per_size * Q_PER_FIELD)
    return active * real + reactive * imaginary, active * imaginary - reactive * real


@inlined
def step(
    c: Array, rows: Array, voltage: Any, slip: Any, turn: Any, synchronous: Any, is_direct: bool
) -> None:
    """Take one step, with the voltage at its end.

    Args:
        slip: of the plant's voltage, in pu.
        turn: of the reference in this step, in rad.
        is_direct: it senses its own terminals; or else the network has set its remote rows.
    """
    gained = row_of(rows, SLIP) * synchronous * row_of(c, _STEP)
    set_row(rows, ANGLE, row_of(rows, ANGLE) + gained - turn)
    injected = current(c, rows, voltage)
    if is_direct:
        set_phasor(rows, unit.REGULATED_VOLTAGE, voltage)
        set_phasor(rows, unit.BRANCH_VOLTAGE, voltage)
        set_phasor(rows, unit.BRANCH_CURRENT, injected)
    set_row(rows, unit.BUS_SLIP, slip)
    control(c, rows)
