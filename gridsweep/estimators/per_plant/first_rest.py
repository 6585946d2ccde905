"""A plant at rest with its first frame, and how that rest moves with each thing that is unknown.

The unknowns are the first frame's errors, the grid's speed, the units' shares of the output, and
the errors of the machines' parameters. Each is scaled to a standard deviation of 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from models.dynamics.priors import UNCERTAIN
from models.plants.dispatch import shift_spreads
from models.playback import rows
from models.playback.model import PlantModel, Rest
from numerics.arrays import Array, Indices

_NUDGE = 1e-5  # standard deviations
_GRID_SLIP = 0.5  # rad/s, by which the grid may be off the speed that is expected
OF_FRAME = 5  # unknowns: the voltage's two parts, P, Q and the speed


class FirstRest(NamedTuple):
    """Each of `constants` and `rows` has the values in its first column, and then the slopes."""

    constants: Array
    rows: Array
    states: Indices  # the rows that a filter must estimate
    notes: list[str]


def first_rest(
    model: PlantModel,
    step: float,
    terminals: tuple[float, complex, float],
    noise: Array,
    parameter_uncertainty: float,
) -> FirstRest:
    """Put the plant at rest, with its voltage at an angle of zero.

    Args:
        step: of its machines, in seconds.
        terminals: the voltage's magnitude, the power, and the expected slip.
        noise: of the voltage and of the current.
    """
    magnitude, power, slip = terminals
    of_power = np.hypot(noise[0] * abs(power), noise[1])
    of_frame = noise[0], noise[0], of_power, of_power, _GRID_SLIP
    spreads = np.r_[of_frame, shift_spreads(model.layout)]
    root = block_diag(np.diag(spreads), _parameter_errors(model, parameter_uncertainty))
    moved = _NUDGE * np.pad(root, ((0, 0), (1, 0)))
    rest = Rest(
        voltage=magnitude + moved[0] + 1j * moved[1],
        power=power + moved[2] + 1j * moved[3],
        slip=slip + moved[4],
        shifts=moved[OF_FRAME : len(spreads)],
    )
    lanes = model.at_rest(moved[len(spreads) :].T, rest, {"step": step, "step_time_0": 0.5})
    lanes.rows[rows.VOLTAGE : rows.VOLTAGE + 2] = rest.voltage.real, rest.voltage.imag
    unmoved = Rest._make(part[..., :1] for part in rest)
    return FirstRest(
        constants=_with_slopes(lanes.constants),
        rows=_with_slopes(lanes.rows),
        states=model.state_rows(unmoved, with_set_points=True),
        notes=[*dict.fromkeys(lanes.notes)],
    )


def _with_slopes(lanes: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a limit may be infinite
        slopes = np.nan_to_num((lanes[:, 1:] - lanes[:, :1]) / _NUDGE)
    return np.column_stack([lanes[:, 0], slopes])


def _parameter_errors(model: PlantModel, uncertainty: float) -> Array:
    """Return a square root of the covariance of the logarithms of the plant's parameters."""
    parameters = model.parameters.parameters
    columns = []
    for k, machine in enumerate(model.layout.machines if uncertainty else ()):
        for error in machine.errors or [{name: uncertainty} for name in UNCERTAIN]:
            is_own = [p.unit == k and p.part == "machine" for p in parameters]
            columns.append(np.where(is_own, [error.get(p.name, 0.0) for p in parameters], 0))
    return np.array([column for column in columns if column.any()]).reshape(-1, len(parameters)).T
