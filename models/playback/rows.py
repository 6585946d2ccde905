"""Where a plant's values are in the arrays of `kernel`, which are (row, lane).

The plant's own rows come first, then each machine's and each inverter's, and last two phasors for
each unit's place in the inner network. The constants are in the same order. A phasor has two rows.
"""

from typing import NamedTuple

from models.inverters.unit import ANGLE
from models.playback import inverter_step, machine_step
from numerics.arrays import Array, Complex
from numerics.compiling import inlined, specialised

VOLTAGE = 0  # of the last frame
NEW_VOLTAGE = 2
BOW = 4  # how far the voltage's mean over the frame is from a straight line's
CURRENT = 6  # as a PMU would report it
FIELD = 8  # the first machine's E_fd, likewise
PLANT_ROWS = 9

DROP = 0  # from a unit's voltage to the plant's
NORTON = 2  # its current, plus what its stated admittance would draw
_NETWORK_ROWS = 4

MOST_STEPS = 4  # of the voltage in one event, each at a time of its own within its frame
PLANT_CONSTANTS = (
    *("step", "synchronous", "voltage_gain", "current_real", "current_imaginary", "field_gain"),
    *(f"step_time_{k}" for k in range(MOST_STEPS)),
    # Where the angle is the integral of a frequency: how late that is, and what it missed of steps.
    "frequency_lag",
    *(f"missed_angle_{k}" for k in range(MOST_STEPS)),
)
STEP, SYNCHRONOUS, VOLTAGE_GAIN, CURRENT_FACTOR, _, FIELD_GAIN, STEP_TIMES = range(7)
FREQUENCY_LAG = PLANT_CONSTANTS.index("frequency_lag")
MISSED_ANGLES = PLANT_CONSTANTS.index("missed_angle_0")

_PLANT_CONSTANTS = len(PLANT_CONSTANTS)
_MACHINE_CONSTANTS = len(machine_step.CONSTANTS)
_INVERTER_CONSTANTS = len(inverter_step.CONSTANTS)
_MACHINE_ROWS = machine_step.ROWS
_INVERTER_ROWS = inverter_step.ROWS


class Structure(NamedTuple):
    """What all lanes of a plant share."""

    machines: int
    steps: int  # of the machines in a frame
    weights: Array  # (unit,): its base over the plant's
    # `PlantLayout.transfers`, for the units' Norton currents; with no rows if the layout has none.
    transfers: Complex
    admittances: Complex  # (unit,): those of the Norton currents


def first_row(machines: int, unit: int) -> int:
    """Return where a unit's rows begin; or for one past the last, where the network's do."""
    return (
        PLANT_ROWS + min(unit, machines) * _MACHINE_ROWS + max(unit - machines, 0) * _INVERTER_ROWS
    )


def first_constant(machines: int, unit: int) -> int:
    of_machines = min(unit, machines) * _MACHINE_CONSTANTS
    return _PLANT_CONSTANTS + of_machines + max(unit - machines, 0) * _INVERTER_CONSTANTS


_first_row = inlined(first_row)
_first_constant = inlined(first_constant)


def row_count(machines: int, units: int, has_network: bool) -> int:
    return first_row(machines, units) + has_network * units * _NETWORK_ROWS


def angle_rows(plant: Structure) -> list[int]:
    """Return the row of each unit's angle."""
    machines, units = plant.machines, range(len(plant.weights))
    return [first_row(machines, k) + (machine_step.DELTA if k < machines else ANGLE) for k in units]


def network_row(machines: int, units: int, unit: int) -> int:
    return first_row(machines, units) + unit * _NETWORK_ROWS


# A helper may not return a view, so these two are copied into their callers.
@specialised
def of_unit(c: Array, lanes: Array, plant: Structure, unit: int) -> tuple[Array, Array]:
    """Return the constants and the rows, each from that unit's first on."""
    return c[_first_constant(plant.machines, unit) :], lanes[_first_row(plant.machines, unit) :]


@specialised
def in_network(lanes: Array, plant: Structure, unit: int) -> Array:
    """Return the rows from that unit's `DROP` on."""
    return lanes[_first_row(plant.machines, len(plant.weights)) + unit * _NETWORK_ROWS :]
