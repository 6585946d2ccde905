"""A machine seen through the step-up transformer that its generator record holds.

The transformer's impedance Z is on the machine's base and side, and its off-nominal ratio t is at
the bus. With V and I at the machine's own terminals, the bus sees

    V_bus = t (V - Z I),    I_bus = I / t.

That is a machine whose leakage and resistance have Z added, whose impedances are then t^2 times as
large, and whose fluxes are t times as large.
"""

import math
from dataclasses import replace
from typing import Any

from models.case import Machine
from models.machines.data_sheet import has_saturation, saturation_parabola

_REACTANCES = ("xd_prime", "xd", "xq", "xq_prime", "xd_subtransient")
_LEAST_SATURATION = 1e-12  # an S(1.0) of zero would mean none at any flux


def behind_step_up(machine: Machine, impedance: complex, ratio: float) -> Machine:
    """Return the machine as its bus sees it."""
    transformer: dict[str, Any] = {"step_up_r": impedance.real, "step_up_x": impedance.imag}
    return replace(_referred(machine, impedance, ratio), step_up_ratio=ratio, **transformer)


def at_own_terminals(machine: Machine) -> Machine:
    """Return the machine without its transformer; this undoes `behind_step_up`."""
    ratio = machine.step_up_ratio
    bare = _referred(machine, -machine.step_up_impedance * ratio**2, 1 / ratio)
    return replace(bare, step_up_r=0.0, step_up_x=0.0, step_up_ratio=1.0)


def _referred(machine: Machine, impedance: complex, ratio: float) -> Machine:
    stated = {name: getattr(machine, name) for name in _REACTANCES}
    changes = {name: (x + impedance.imag) * ratio**2 for name, x in stated.items() if x}
    changes["ra"] = (machine.ra + impedance.real) * ratio**2
    if machine.order > 2:
        changes["xl"] = (machine.xl + impedance.imag) * ratio**2
    changes["kis"] = machine.kis * ratio**2
    changes["kw"] = machine.kw * ratio
    if ratio != 1 and has_saturation(machine):
        changes["s10"] = max(_saturation(machine, 1.0 / ratio), _LEAST_SATURATION)
        changes["s12"] = _saturation(machine, 1.2 / ratio)
    return replace(machine, **changes)


def _saturation(machine: Machine, flux: float) -> float:
    """Return S at this flux, on the machine's own curve through S(1.0) and S(1.2)."""
    if machine.curve == "exponential":
        return float(machine.s10 * flux ** math.log(machine.s12 / machine.s10, 1.2))
    if machine.curve == "quadratic":
        knee, bend = saturation_parabola(machine.s10, machine.s12 / 1.2)
        return bend * max(flux - knee, 0) ** 2
    knee, bend = saturation_parabola(machine.s10, machine.s12)
    return bend * max(flux - knee, 0) ** 2 / flux
