"""One inverter's current, and one step of all its controls, as every kernel takes them.

These are equations in the sense of `numerics.tracing`, on the unit's base. A phasor is two numbers.
"""

import itertools
from typing import Any

from models import model_kinds
from models.controllers.blocks import Blocks, if_set, maximum
from models.controllers.families import Family, Layout, Lookup
from models.inverters.converters import Converted, Regca1, Regfma1
from models.inverters.electrical_control import Reeca1, Reecb1
from models.inverters.plant_control import Repca1
from models.inverters.stage import Commands, Sensed
from numerics.tracing import Number, sqrt

# The names that end in U1 are those of the same models before PSS/E 34.
PLANT_CONTROLS = Family(
    model_kinds.PLANT_CONTROL, dict.fromkeys(("REPCA1", "REPCAU1", "REPCTA1"), Repca1)
)
ELECTRICAL_CONTROLS = Family(
    model_kinds.ELECTRICAL_CONTROL,
    {"REECA1": Reeca1, "REECAU1": Reeca1, "REECB1": Reecb1, "REECBU1": Reecb1},
)
CONVERTERS = Family(
    model_kinds.CONVERTER, {"REGCA1": Regca1, "REGCAU1": Regca1, "REGFMA1": Regfma1}
)
STAGES = PLANT_CONTROLS, ELECTRICAL_CONTROLS, CONVERTERS  # in the order in which they step

CONSTANTS = (
    "step",
    "forms_grid",
    *(f"{family.kind}_{name}" for family in STAGES for name in family.constants),
)
# The rows of a unit. First come the inputs of `control`, which a kernel sets before each step.
VOLTAGE = 0
CURRENT = 2
REGULATED_VOLTAGE = 4
BRANCH_VOLTAGE = 6
BRANCH_CURRENT = 8
BUS_SLIP = 10  # in pu
REMOTE = 3  # of those phasors, from `REGULATED_VOLTAGE` on, may be of other places
# Then what it reports, in the order of `Converted`.
I_P = 11
I_Q = 12
LIMITED = 13
SLIP = 14
# Then the angle of a unit that forms the grid, which the kernel moves by its slip.
ANGLE = 15
# Last, the set points that the first stage is given, and each stage's states.
SET_POINTS = 16
*_STARTS, ROWS = itertools.accumulate((family.states for family in STAGES), initial=SET_POINTS + 2)
FIRST_ROW = dict(zip(STAGES, _STARTS, strict=True))

_TINY = 1e-12  # pu of voltage; a dead bus has no direction


def constants_of(c: Any, family: Family) -> Lookup:
    return Lookup(lambda name: getattr(c, f"{family.kind}_{name}"))


def sensed(*rows: Number) -> Sensed:
    """Work out the signals from the first rows."""
    voltage, current, regulated, at_branch, in_branch = (
        rows[first : first + 2] for first in range(VOLTAGE, BUS_SLIP, 2)
    )
    size = sqrt(voltage[0] * voltage[0] + voltage[1] * voltage[1])
    of_unit = size, *_power(*voltage, *current), rows[BUS_SLIP]
    return Sensed._make([*of_unit, *regulated, *in_branch, *_power(*at_branch, *in_branch)])


def _power(
    v_real: Number, v_imaginary: Number, i_real: Number, i_imaginary: Number
) -> tuple[Number, Number]:
    return v_real * i_real + v_imaginary * i_imaginary, v_imaginary * i_real - v_real * i_imaginary


def control(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """Return the rows one step on. A stage that the unit lacks hands on what it is given."""
    rows = [*numbers]
    signals = sensed(*rows)
    # A zero of the rows' own kind, since compiled branches must give numbers of one kind.
    zero = rows[BUS_SLIP] * 0.0
    passed = (*rows[SET_POINTS : SET_POINTS + 2], zero, zero)
    for family in STAGES:
        place = slice(FIRST_ROW[family], FIRST_ROW[family] + family.states)
        results = _stepped(c, family, signals, passed, rows[place])
        passed, rows[place] = results[: len(passed)], results[len(passed) :]
    rows[I_P : SLIP + 1] = passed
    return tuple(rows)


def _stepped(
    c: Any, family: Family, signals: Sensed, given: tuple[Number, ...], states: list[Number]
) -> tuple[Number, ...]:
    """Return what a stage hands on, as many numbers as `Converted` has, and then its states."""

    def step(layout: Layout, parameters: Lookup) -> tuple[Number, ...]:
        blocks = Blocks(parameters, dict(zip(layout.states, states, strict=False)), c.step)
        output = layout.model.output(blocks, parameters, signals, Commands(*given[:-1]))
        new_states = map(blocks.new.get, layout.states)
        return *Converted(*output), *new_states, *states[len(layout.states) :]

    return family.of_own_model(constants_of(c, family), step, (*given, *states))


def axes(
    c: Any, v_real: Number, v_imaginary: Number, cos: Number, sin: Number
) -> tuple[Number, ...]:
    """Return the direction of a unit's axes: that of its own angle, or else the voltage's."""
    size = maximum(sqrt(v_real * v_real + v_imaginary * v_imaginary), _TINY)
    return if_set(c.forms_grid, cos, v_real / size), if_set(c.forms_grid, sin, v_imaginary / size)


def inject(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """Return the rows with the current at their voltage. Until then, those hold the `axes`."""
    rows = [*numbers]
    v_real, v_imaginary, cos, sin = rows[VOLTAGE : CURRENT + 2]
    on_axes = v_real * cos + v_imaginary * sin, v_imaginary * cos - v_real * sin
    states = rows[FIRST_ROW[CONVERTERS] :]

    def current(layout: Layout, parameters: Lookup) -> tuple[Number, ...]:
        by_name = dict(zip(layout.states, states, strict=False))
        return tuple(layout.model.current(parameters, by_name, *on_axes))

    real, imaginary = CONVERTERS.of_own_model(constants_of(c, CONVERTERS), current, (0.0, 0.0))
    rows[CURRENT : CURRENT + 2] = real * cos - imaginary * sin, real * sin + imaginary * cos
    return tuple(rows)
