"""How far off the model's rates may be, as a share of each, given the errors of its parameters."""

import math

import numpy as np
from numpy.typing import NDArray

from models import model_kinds
from models.case import Case, Machine
from numerics.arrays import Array

# By kind of state, the parameters that its rate is about proportional to, or to their inverse.
_OF_MACHINE = {
    "omega": ("h",),
    "eq_prime": ("td0_prime", "xd", "xd_prime"),
    "ed_prime": ("tq0_prime", "xq", "xq_prime"),
    "kd": ("td0_subtransient", "xd_prime", "xl"),
    "kq": ("tq0_subtransient", "xq_prime", "xl"),
}
_OF_CONTROLLER = {"tm": model_kinds.GOVERNOR, "efd": model_kinds.EXCITER}


def rate_spreads(
    case: Case, machines: NDArray[np.int64], kinds: NDArray[np.str_], stated: float
) -> Array:
    """Return a relative standard deviation for each state; `stated`, unless it is calibrated.

    Args:
        machines: each state's machine, or -1 if it has none.
        kinds: each state's kind. That of a controller's state is the controller's.
    """
    of_controllers = {(c.machine, c.kind): c.spread for c in case.controllers}
    spreads = np.full(len(machines), stated)
    for state in np.flatnonzero(machines >= 0):
        machine = case.machines[machines[state]]
        kind = str(kinds[state])
        calibrated = of_controllers.get((machine.number, _OF_CONTROLLER.get(kind, kind)))
        if kind in _OF_MACHINE:
            spreads[state] = _typical_error(machine, _OF_MACHINE[kind], stated)
        elif calibrated is not None:
            spreads[state] = calibrated
    return spreads


def stator_spreads(case: Case, stated: float) -> Array:
    """Return a relative standard deviation for the voltage across each machine's stator."""
    return np.array(
        [
            _typical_error(m, ("xd_subtransient" if m.xd_subtransient else "xd_prime",), stated)
            for m in case.machines
        ]
    )


def _typical_error(machine: Machine, names: tuple[str, ...], stated: float) -> float:
    """Return the root mean square of these parameters' errors, as a calibration has left them."""
    known = [name for name in names if machine.errors and name in machine.errors[0]]
    if not known:
        return stated
    return math.sqrt(
        sum(error[name] ** 2 for error in machine.errors for name in known) / len(known)
    )
