"""One step of all of a machine's controllers, as every kernel takes it.

A controller's change of output is added to E_fd or T_m. What is left between the two is a
remainder, which is zero in a simulation and unknown to a filter.
"""

import itertools
from typing import Any

from models.controllers.blocks import Signals
from models.controllers.families import EXCITERS, FAMILIES, GOVERNORS, STABILISERS, Family, Lookup
from models.machines import equations
from numerics.tracing import Number, sqrt

# What `control` takes before the memory; the slip is in rad/s.
INPUTS = ("tm", "efd", "i_d", "i_q", "slip", "eq_prime", "ed_prime", "kd", "kq")
# Besides these, it needs the machine's constants, `synchronous` and `step`.
CONSTANTS = tuple(f"{family.kind}_{name}" for family in FAMILIES for name in family.constants)
# The memory has these rows for each family, from its `FIRST_ROW`.
REFERENCE, OUTPUT, STATES = range(3)
*_STARTS, MEMORY = itertools.accumulate((STATES + f.states for f in FAMILIES), initial=0)
FIRST_ROW = dict(zip(FAMILIES, _STARTS, strict=True))


def sensed(c: Any, *inputs: Number) -> Signals:
    """Return a machine's signals, with no stabiliser's output, and the voltage for a reference."""
    return _sensed_at(c, _bus_voltage(c, *inputs), *inputs)


def _bus_voltage(c: Any, *inputs: Number) -> tuple[Number, Number]:
    _, _, i_d, i_q, _, *fluxes = inputs
    return equations.terminal_voltage(c, i_d, i_q, *fluxes)


def _sensed_at(c: Any, voltage: tuple[Number, Number], *inputs: Number) -> Signals:
    tm, _, i_d, i_q, slip, *fluxes = inputs
    ifd = equations.field_current(c, i_d, i_q, *fluxes)
    v_d, v_q, i_d, i_q = equations.inside_step_up(c, *voltage, i_d, i_q)
    v = sqrt(v_d * v_d + v_q * v_q)
    power = v_d * i_d + v_q * i_q
    return Signals(v, v, slip / c.synchronous, power, tm, ifd, 0.0, v_d, v_q, i_d, i_q)


def control(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """The `INPUTS` and the memory, with T_m, E_fd and the memory one step on."""
    return control_at(c, _bus_voltage(c, *numbers[: len(INPUTS)]), *numbers)


def control_at(c: Any, voltage: tuple[Number, Number], *numbers: Number) -> tuple[Number, ...]:
    """Do what `control` does, where the machine's bus has this v_d and v_q."""
    inputs = numbers[: len(INPUTS)]
    memory = [*numbers[len(INPUTS) :]]
    signals = _sensed_at(c, voltage, *inputs)

    def change_of(family: Family, vs: Number) -> Number:
        first = FIRST_ROW[family]
        rows = slice(first + OUTPUT, first + STATES + family.states)
        given = signals._replace(reference=memory[first], vs=vs)
        before = memory[first + OUTPUT]
        constants = Lookup(lambda name: getattr(c, f"{family.kind}_{name}"))
        memory[rows] = family.step(constants, c.step, given, *memory[rows])
        return memory[first + OUTPUT] - before

    change_of(STABILISERS, 0.0)
    efd = inputs[1] + change_of(EXCITERS, memory[FIRST_ROW[STABILISERS] + OUTPUT])
    return inputs[0] + change_of(GOVERNORS, 0.0), efd, *inputs[2:], *memory
