"""Which of an inverter's rows a filter must estimate.

Flags and gains of zero leave most blocks idle. Each state costs a filter much, so those that
matter are found by trial: by moving one row, and seeing what follows.
"""

from typing import NamedTuple

import numpy as np

from models.case import Inverter
from models.inverters import unit
from models.inverters.rest import named_constants
from numerics.arrays import Array, Indices, Mask

_STEP = 0.01  # seconds
_NUDGE = 1e-4
_ROUNDING = 1e-12
# How far the trials take the voltage and the currents, in pu. The slip goes a twentieth as far.
_REACHES = (0.003, 0.03, 0.1, 0.3)
_DRAWS = 6  # at each reach
_SLIP_PER_PU = 0.05
_REACTIVE_SET_POINTS = ("reactive set point", "voltage set point", "Q per P")


class RowsThatMatter(NamedTuple):
    """Two masks of a unit's rows."""

    act: Mask  # on its current, at once or later
    move: Mask  # of those, the ones that its terminals can move; the rest are set points


def rows_that_matter(constants: Array, rows: Array) -> RowsThatMatter:
    """Try one inverter, given its columns of `InverterTables`."""
    c = named_constants(constants, _STEP)
    random = np.random.default_rng(0)
    reaches = np.repeat(_REACHES, _DRAWS)
    scales = np.ones((unit.ROWS, 1))
    scales[[unit.BUS_SLIP, unit.SLIP]] = _SLIP_PER_PU
    draws = scales * reaches * random.standard_normal((unit.ROWS, len(reaches)))
    is_input = np.arange(unit.ROWS) <= unit.BUS_SLIP

    def stepped(given: Array) -> Array:
        """Return the rows after a step, with the current that they then give."""
        new = np.array(np.broadcast_arrays(*unit.control(c, *given)))
        new[unit.CURRENT], new[unit.CURRENT + 1] = 1.0, 0.0
        return np.array(np.broadcast_arrays(*unit.inject(c, *new)))

    with np.errstate(all="ignore"):
        disturbed = rows[:, None] + draws * is_input[:, None]
        moves = (abs(stepped(disturbed) - stepped(rows[:, None])) > _ROUNDING).any(axis=1)
        trials = disturbed + draws * (~is_input)[:, None] * np.minimum(0.1 / reaches, 1)
        trials[:, ::2] = disturbed[:, ::2]
        nudged = trials[..., None] + _NUDGE * np.eye(unit.ROWS)[:, None]
        changes = stepped(nudged) - stepped(trials)[..., None]  # (effect, trial, cause)
    follows = (abs(changes) > _ROUNDING).any(axis=1).T & ~is_input[:, None]
    acts = follows[:, [unit.CURRENT, unit.CURRENT + 1, unit.SLIP]].any(axis=1)
    # The converter's own states give the current at the end of a frame, whatever their lags.
    acts |= _give_current(c, rows)
    moves &= ~is_input
    for _ in range(unit.ROWS):
        acts |= (follows & acts).any(axis=1)
        moves |= (follows.T & moves).any(axis=1) & ~is_input
    acts[[unit.SLIP, unit.ANGLE]] = moves[[unit.SLIP, unit.ANGLE]] = c.forms_grid > 0
    return RowsThatMatter(acts, acts & moves)


def set_point_rows(inverter: Inverter) -> tuple[Indices, Indices]:
    """Return the rows that set its active power, and those that set its voltage or its Q."""
    named = [("active set point", unit.SET_POINTS), ("reactive set point", unit.SET_POINTS + 1)]
    for family in unit.STAGES:
        for control in inverter.controls:
            if layout := family.by_name.get(control.model):
                named += [
                    (name, unit.FIRST_ROW[family] + k) for k, name in enumerate(layout.states)
                ]
    active = [row for name, row in named if name == "active set point"]
    return np.array(active), np.array([row for name, row in named if name in _REACTIVE_SET_POINTS])


def _give_current(c: object, rows: Array) -> Mask:
    trials = rows[:, None] + _NUDGE * np.eye(unit.ROWS, unit.ROWS + 1, 1)
    currents = np.array(unit.inject(c, *trials)[unit.CURRENT : unit.CURRENT + 2])
    changes = abs(currents[:, 1:] - currents[:, :1]).sum(axis=0)
    return np.asarray((changes > _ROUNDING) & (np.arange(unit.ROWS) > unit.BUS_SLIP))
