"""The swing equation and the stator, around whichever model of the windings a machine has.

These are equations in the sense of `numerics.tracing`. Currents and voltages are on the rotor's
axes, and on the machine's base: V = (v_q - j v_d) exp(j delta). The slip is in rad/s.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from models.case import Machine
from models.machines.genrou import Fluxes, Genrou
from models.machines.saturation import AirGapSaturation, Genroe, SalientPole
from numerics.arrays import Array, Complex
from numerics.tracing import Number, where_above, where_positive

MODELS: tuple[Genrou, ...] = (Genrou(), SalientPole(), Genroe(), AirGapSaturation())
CONSTANTS = (
    *dict.fromkeys(name for model in MODELS for name in model.constants),
    "acceleration",  # rad/s^2 for a unit of torque
    "damping",  # torque for a rad/s
    # Of a step-up transformer that the machine's parameters include; see `models.readers.step_up`.
    "step_up_r",  # as the bus sees it
    "step_up_x",
    "tap",
    "per_tap",  # 1 / tap
    *(f"is_{type(model).__name__}" for model in MODELS[1:]),
)


def model_of(machine: Machine) -> Genrou:
    return next((model for model in MODELS if model.takes(machine)), MODELS[0])


def _of_own_model(method: str, c: Any, *arguments: Any) -> tuple[Number, ...]:
    results = tuple(getattr(MODELS[0], method)(c, *arguments))
    for model in MODELS[1:]:
        compute = partial(getattr(model, method), c, *arguments)
        results = where_positive(getattr(c, f"is_{type(model).__name__}"), compute, results)
    return results


def subtransient_flux(c: Any, *fluxes: Number) -> tuple[Number, ...]:
    return _of_own_model("subtransient_flux", c, Fluxes(*fluxes))


def rates(
    c: Any, tm: Number, efd: Number, i_d: Number, i_q: Number, slip: Number, *fluxes: Number
) -> tuple[Number, ...]:
    """The time derivatives of the slip and of the `Fluxes`."""
    psi_d, psi_q = subtransient_flux(c, *fluxes)
    accelerating_torque = tm - psi_d * i_q - psi_q * i_d - slip * c.damping
    flux_rates = _of_own_model("flux_rates", c, Fluxes(*fluxes), efd * c.tap, i_d, i_q)
    return accelerating_torque * c.acceleration, *flux_rates


def field_current(c: Any, i_d: Number, i_q: Number, *fluxes: Number) -> Number:
    """x_ad i_fd, which is the E_fd that would hold e'_q still; zero for a classical machine."""
    unexcited = _of_own_model("flux_rates", c, Fluxes(*fluxes), 0.0, i_d, i_q)[0]
    return -unexcited * c.per_tap / where_above(c.eq_rate, 0.0, c.eq_rate, 1.0)


def terminal_voltage(c: Any, i_d: Number, i_q: Number, *fluxes: Number) -> tuple[Number, Number]:
    """v_d and v_q."""
    psi_d, psi_q = subtransient_flux(c, *fluxes)
    return psi_q + i_q * c.x - i_d * c.ra, psi_d - i_d * c.x - i_q * c.ra


def inside_step_up(
    c: Any, v_d: Number, v_q: Number, i_d: Number, i_q: Number
) -> tuple[Number, Number, Number, Number]:
    """Return v_d, v_q, i_d and i_q at the machine's own terminals, given those at its bus.

    V = (V_bus + Z I_bus) / t and I = t I_bus. With no transformer in its record, they are the same.
    """
    inner_d = v_d + i_d * c.step_up_r - i_q * c.step_up_x
    inner_q = v_q + i_q * c.step_up_r + i_d * c.step_up_x
    return inner_d * c.per_tap, inner_q * c.per_tap, i_d * c.tap, i_q * c.tap


class Rest(NamedTuple):
    delta: Array
    eq_prime: Array
    ed_prime: Array
    tm: Array
    efd: Array
    kd: Array
    kq: Array
    i_d: Array
    i_q: Array


class MachineConstants:
    """The constants of some machines.

    `values` (constant, machine) are in the order of `CONSTANTS`, and are also attributes.
    """

    def __init__(self, values: Array) -> None:
        self.values = values

    @classmethod
    def of(
        cls, machines: Sequence[Machine], frequency: float, simple: bool = False
    ) -> "MachineConstants":
        """Work out the machines' constants; with `simple`, those of the paper's model."""
        synchronous = 2 * math.pi * frequency
        rows = []
        for m in machines:
            if simple:
                m = m.simplified()
            model = model_of(m)
            rotor = {"acceleration": synchronous / (2 * m.h), "damping": m.d / synchronous}
            tap = m.step_up_ratio
            step_up = {"step_up_r": m.step_up_r * tap**2, "step_up_x": m.step_up_x * tap**2}
            step_up |= {"tap": tap, "per_tap": 1 / tap}
            flag = {f"is_{type(model).__name__}": 1.0}
            rows.append(model.constants_of(m, simple) | rotor | step_up | flag)
        return cls(np.array([[row.get(name, 0.0) for row in rows] for name in CONSTANTS]))

    def __getattr__(self, name: str) -> Any:
        if name not in CONSTANTS:
            raise AttributeError(name)
        return self.values[CONSTANTS.index(name)]

    def __getitem__(self, machines: Any) -> "MachineConstants":
        return MachineConstants(self.values[:, machines])

    def at_rest(self, voltage: Complex, current: Complex) -> Rest:
        """The equilibrium that has these terminal phasors."""
        internal = voltage + (self.ra + 1j * self.x) * current
        delta, efd, eq, ed, kd, kq = _of_own_model("at_rest", self, internal, current)
        on_rotor = current * np.exp(-1j * delta)
        torque = (internal * np.conj(current)).real
        efd = efd * self.per_tap
        return Rest(delta, eq, ed, torque, efd, kd, kq, -on_rotor.imag, on_rotor.real)

    def sensed_voltage(self, voltage: Complex, current: Complex) -> Array:
        """Return the size of the voltage at the machine's own terminals, from its bus's phasors."""
        return np.abs(voltage + (self.step_up_r + 1j * self.step_up_x) * current) * self.per_tap

    def fastest_decay(self, shorted: bool) -> Array:
        return np.asarray(np.maximum(*_of_own_model("fastest_decay", self, shorted)))
