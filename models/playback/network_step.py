"""The network within a plant, for `kernel`.

Each unit is a Norton current J = I(V) + y V beside its stated admittance y. A machine's J hardly
depends on V, and an inverter's only weakly, so a few rounds of V = T [V_plant; J] settle it.
"""

from typing import Any

from models.inverters.unit import REGULATED_VOLTAGE, REMOTE
from models.playback import inverter_step, machine_step
from models.playback.inverter_step import phasor_of, set_phasor
from models.playback.rows import DROP, NORTON, Structure, in_network, of_unit
from numerics.arrays import Array
from numerics.compiling import inlined


@inlined
def times(phasor: Any, factor: complex) -> Any:
    real, imaginary = phasor
    return (
        real * factor.real - imaginary * factor.imag,
        real * factor.imag + imaginary * factor.real,
    )


@inlined
def plus(first: Any, second: Any) -> Any:
    return first[0] + second[0], first[1] + second[1]


@inlined
def unit_voltage(lanes: Array, plant: Structure, unit: int, voltage: Any) -> Any:
    """Return a unit's voltage, from the plant's and the last solution's drop."""
    if len(plant.transfers) == 0:
        return voltage
    return plus(voltage, phasor_of(in_network(lanes, plant, unit), DROP))


@inlined
def transferred(lanes: Array, plant: Structure, row: int, voltage: Any) -> Any:
    """Return the phasor of one row of the transfers."""
    total = times(voltage, plant.transfers[row, 0])
    for unit in range(len(plant.weights)):
        norton = phasor_of(in_network(lanes, plant, unit), NORTON)
        total = plus(total, times(norton, plant.transfers[row, 1 + unit]))
    return total


@inlined
def solve(
    c: Array, lanes: Array, plant: Structure, voltage: Any, turn: Any, share: float, rounds: int
) -> None:
    """Find the drops and what the inverters sense, a `share` of half a step from now."""
    units = len(plant.weights)
    for _ in range(rounds):
        for unit in range(units):
            constants, rows = of_unit(c, lanes, plant, unit)
            at_unit = unit_voltage(lanes, plant, unit, voltage)
            if unit < plant.machines:
                ahead = machine_step.half_turn(constants, rows, turn) * share
                current = machine_step.current(constants, rows, at_unit, ahead)
            else:
                current = inverter_step.current(constants, rows, at_unit)
            norton = plus(current, times(at_unit, plant.admittances[unit]))
            set_phasor(in_network(lanes, plant, unit), NORTON, norton)
        for unit in range(units):
            real, imaginary = transferred(lanes, plant, unit, voltage)
            drop = real - voltage[0], imaginary - voltage[1]
            set_phasor(in_network(lanes, plant, unit), DROP, drop)
    for unit in range(plant.machines, units):
        rows = of_unit(c, lanes, plant, unit)[1]
        first = units + 1 + REMOTE * (unit - plant.machines)
        for place in range(REMOTE):
            sensed = transferred(lanes, plant, first + place, voltage)
            set_phasor(rows, REGULATED_VOLTAGE + 2 * place, sensed)
