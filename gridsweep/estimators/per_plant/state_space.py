"""Which of a plant's rows are its filter's states, how those drift, and what is reported."""

from typing import NamedTuple

import numpy as np

from gridsweep.estimators.options import LocalOptions
from models.controllers import plant as control
from models.controllers.families import EXCITERS
from models.controllers.filter_states import KINDS, LEAST_DRIFTS
from models.inverters import unit as inverter
from models.inverters.filter_states import set_point_rows
from models.machines.lone_machine import LEAST_ORDERS
from models.playback import inverter_step, machine_step
from models.playback.model import PlantModel
from numerics.arrays import Array, Indices

# Seconds in which a remainder fades, where a set point can take over what lasts of it.
_MEMORY = 2.0
# How far a plant may be from rest at its first frame, as standard deviations.
_FIRST_ANGLE = 0.05  # rad
_FIRST_SLIP = 0.5  # rad/s
_FIRST_FLUX = 0.02  # pu
_FIRST_SECONDS = 1.0  # of its drift, for any state


class Reported(NamedTuple):
    """A reported state, as a weighted sum of rows."""

    kind: str
    unit: int  # its place among the plant's
    terms: dict[int, float]


class Drifts(NamedTuple):
    """The states' process noise: dx = -fading x dt + root dW.

    The PMU shows only the units' sum. If each could drift alone, a filter would come to believe in
    their differences by its own errors of linearisation. So they drift together: their active
    powers as one, their set points of voltage as another, and their field voltages as a third.
    """

    root: Array  # (state, source of noise)
    fading: Array  # (state,), in 1/s
    in_motion: Array  # a square root of their covariance about the first frame's rest


def reported_states(model: PlantModel) -> list[Reported]:
    """List each machine's states as `local` names them, and each inverter's commands."""
    found = []
    m = machine_step
    of_machine = {
        "delta": {m.DELTA: 1.0},
        "omega": {m.SLIP: 1.0},
        "eq_prime": {m.EQ: 1.0},
        "ed_prime": {m.ED: 1.0},
        "tm": {m.TM: 1.0, m.MORE_TM: 1.0},
        "efd": {m.EFD: 1.0, m.MORE_EFD: 1.0},
    }
    of_inverter = {
        "ip": {inverter.I_P: 1.0, inverter_step.MORE_P: 1.0},
        "iq": {inverter.I_Q: 1.0, inverter_step.MORE_Q: inverter_step.Q_PER_FIELD},
        "limited": {inverter.LIMITED: 1.0},
    }
    machines = model.layout.machines
    for k in range(len(model.layout.units)):
        for kind, terms in (of_machine if k < len(machines) else of_inverter).items():
            if k >= len(machines) or machines[k].order >= LEAST_ORDERS.get(kind, 0):
                placed = {model.first_row(k) + row: weight for row, weight in terms.items()}
                found.append(Reported(kind, k, placed))
    return found


def drifts_of(model: PlantModel, states: Indices, options: LocalOptions) -> Drifts:
    """Give the `states`, which are rows, the drifts of `local`'s options."""
    layout = model.layout
    alone, active, reactive, field, fading, swing = np.zeros(
        (6, model.first_row(len(layout.units)))
    )
    m = machine_step
    for k in range(len(layout.machines)):
        first = model.first_row(k)
        reference = first + m.MEMORY + control.FIRST_ROW[EXCITERS] + control.REFERENCE
        rotor = [first + m.DELTA, first + m.SLIP]
        fluxes = first + np.array([m.EQ, m.ED, m.KD, m.KQ])
        alone[first + m.MEMORY : first + m.DELTA] = [LEAST_DRIFTS.get(kind, 0) for kind in KINDS]
        alone[rotor] = options.angle_drift, options.speed_drift
        alone[fluxes] = options.flux_drift
        active[first + m.MORE_TM] = options.torque_drift
        if reference in states:
            reactive[reference] = options.reference_drift
            field[first + m.MORE_EFD] = options.field_drift
            fading[first + m.MORE_EFD] = 1 / _MEMORY
        else:
            reactive[first + m.MORE_EFD] = options.field_drift
        swing[rotor] = _FIRST_ANGLE, _FIRST_SLIP
        swing[fluxes] = _FIRST_FLUX
    for k, unit in enumerate(layout.inverters, len(layout.machines)):
        first = model.first_row(k)
        of_power, of_voltage = (first + rows for rows in set_point_rows(unit))
        remainders = [first + inverter_step.MORE_P, first + inverter_step.MORE_Q]
        alone[first : first + inverter.ROWS] = LEAST_DRIFTS["governor"]
        alone[first + inverter.ANGLE] = options.angle_drift
        alone[np.r_[of_power, of_voltage]] = 0
        active[of_power] = options.torque_drift
        reactive[of_voltage] = options.reference_drift
        alone[remainders] = options.torque_drift, options.field_drift
        fading[remainders] = 1 / _MEMORY
        swing[first + inverter.ANGLE] = _FIRST_ANGLE
    root = np.column_stack(
        [np.diag(alone[states]), active[states], reactive[states], field[states]]
    )
    in_motion = np.hstack([np.diag(swing[states]), root * _FIRST_SECONDS**0.5])
    return Drifts(root, fading[states], in_motion)
