"""What a machine's speed does at its stator and its shaft, which simulators differ in.

With w the speed's change from rest in pu, a real machine has

    V = (1 + w) psi'' - (r_a + j (1 + w) x'') I,        T_m = P_m / (1 + w).

Our own simulator and ANDES take 1 + w as 1 in all three places, and others keep it in one or more.
Here each w has a factor, which is 0 or 1, and a fit finds from the data which it is. These are
equations in the sense of `numerics.tracing`.
"""

from typing import Any

from models.controllers import plant
from models.machines import equations
from numerics.tracing import Number

FACTORS = ("speed_in_flux", "speed_in_reactance", "speed_in_torque")
CONSTANTS = (*FACTORS, "slip_at_rest", "per_synchronous")


def _factors(c: Any, slip: Number) -> tuple[Number, Number, Number]:
    """Return what multiplies the flux, the reactance and the torque."""
    speed = (slip - c.slip_at_rest) * c.per_synchronous
    return (
        1.0 + speed * c.speed_in_flux,
        1.0 + speed * (c.speed_in_flux * c.speed_in_reactance),  # no model has this one alone
        1.0 + speed * c.speed_in_torque,
    )


def stator_current(
    c: Any, v_d: Number, v_q: Number, slip: Number, *fluxes: Number
) -> tuple[Number, Number]:
    """Return i_d and i_q."""
    on_flux, on_reactance, _ = _factors(c, slip)
    psi_d, psi_q = equations.subtransient_flux(c, *fluxes)
    drop_d, drop_q = psi_q * on_flux - v_d, psi_d * on_flux - v_q
    x = on_reactance * c.x
    admittance = 1.0 / (c.ra * c.ra + x * x)
    return (drop_d * c.ra + drop_q * x) * admittance, (drop_q * c.ra - drop_d * x) * admittance


def rates(
    c: Any, tm: Number, efd: Number, i_d: Number, i_q: Number, slip: Number, *fluxes: Number
) -> tuple[Number, ...]:
    """Return `equations.rates`, for a turbine whose output `tm` may be a power."""
    torque = tm / _factors(c, slip)[2]
    return equations.rates(c, torque, efd, i_d, i_q, slip, *fluxes)


def control(c: Any, *numbers: Number) -> tuple[Number, ...]:
    """Step the controllers as `plant.control` does, with the voltage that this stator gives."""
    _, _, i_d, i_q, slip, *fluxes = numbers[: len(plant.INPUTS)]
    on_flux, on_reactance, _ = _factors(c, slip)
    psi_d, psi_q = equations.subtransient_flux(c, *fluxes)
    x = on_reactance * c.x
    v_d = psi_q * on_flux + i_q * x - i_d * c.ra
    v_q = psi_d * on_flux - i_d * x - i_q * c.ra
    return plant.control_at(c, (v_d, v_q), *numbers)
