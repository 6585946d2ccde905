"""Real machines: damper windings, saturation and armature resistance, as far as data allow.

On the machine's base, with x'' on both axes and w the slip in per unit (GENROU):

    psi_d = a_d e'_q + (1 - a_d) k_d                psi_q = a_q e'_d + (1 - a_q) k_q
    T'_d0  de'_q/dt = E_fd - e'_q - (x_d - x'_d) (a_d i_d + b_d (e'_q - k_d)) - S psi_d
    T'_q0  de'_d/dt =      - e'_d - (x_q - x'_q) (b_q (e'_d - k_q) - a_q i_q) - S g psi_q
    T''_d0 dk_d/dt  = e'_q - k_d - (x'_d - x_l) i_d
    T''_q0 dk_q/dt  = e'_d - k_q + (x'_q - x_l) i_q
    2H dw/dt = T_m - psi_d i_q - psi_q i_d - D w
    v_q = psi_d - x'' i_d - r_a i_q                 v_d = psi_q + x'' i_q - r_a i_d

where a = (x'' - x_l) / (x' - x_l), b = (x' - x'') / (x' - x_l)^2, g = (x_q - x_l) / (x_d - x_l)
and S = B (|psi| - A)^2 / |psi| above A. An axis without a damper has x' = x'', so a = 1. A
salient pole saturates on the d axis alone. A winding that is absent has a rate of zero.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.case import DETAILS, Machine
from models.network import Complex
from models.operating_point import Array

# A machine with no q-axis winding follows its current at once. The network's equations need
# some lag, and this is short beside any swing.
_BARE_Q_AXIS = 0.05  # s
_HIGHEST_FLUX = 1.2  # pu, for the slope of saturation


class Windings(NamedTuple):
    """The constants of the equations above: floats for a machine, or arrays for several."""

    x: Array  # x'', or x'_d where that is not known
    ra: Array
    a_d: Array
    a_q: Array
    b_d: Array
    b_q: Array
    d_gap: Array  # x_d - x'_d
    q_gap: Array
    d_leak: Array  # x'_d - x_l
    q_leak: Array
    eq_rate: Array  # 1 / T'_d0
    ed_rate: Array
    kd_rate: Array
    kq_rate: Array
    knee: Array  # A
    bend: Array  # B
    q_saturation: Array  # g
    round_rotor: Array  # 1 if psi_q adds to the flux that saturates, else 0
    acceleration: Array  # rad/s^2 for a unit of torque
    damping: Array  # torque for a rad/s

    @classmethod
    def of(cls, machines: Sequence[Machine], frequency: float, simple: bool = False) -> "Windings":
        """With `simple`, the paper's model in these terms."""
        if simple:
            machines = [replace(m, **dict.fromkeys(DETAILS, 0.0)) for m in machines]  # type: ignore[arg-type]
        rows = [_constants(machine, 2 * math.pi * frequency, simple) for machine in machines]
        return cls(*np.array([[row.get(name, 0.0) for row in rows] for name in cls._fields]))

    def saturation(self, psi_d: Array, psi_q: Array) -> Array:
        flux = np.hypot(psi_d, self.round_rotor * psi_q)
        return self.bend * np.maximum(flux - self.knee, 0) ** 2 / np.maximum(flux, 1e-9)

    def at_rest(self, voltage: Complex, current: Complex) -> "Rest":
        """The equilibrium that has these terminal phasors, each on its machine's base."""
        internal = voltage + (self.ra + 1j * self.x) * current
        # A round rotor's flux is known already, and a salient pole's does not move its q axis.
        q_load = (self.q_gap + (1 - self.a_q) * self.q_leak) / (
            1 + self.q_saturation * self.saturation(np.abs(internal), np.zeros(len(internal)))
        )
        delta = np.angle(internal + 1j * q_load * current)
        psi, on_rotor = internal * np.exp(-1j * delta), current * np.exp(-1j * delta)
        psi_d, psi_q, i_d, i_q = psi.real, -psi.imag, -on_rotor.imag, on_rotor.real
        eq = psi_d + (1 - self.a_d) * self.d_leak * i_d
        ed = psi_q - (1 - self.a_q) * self.q_leak * i_q
        field = eq + self.d_gap * i_d + self.saturation(psi_d, psi_q) * psi_d
        kd, kq = eq - self.d_leak * i_d, ed + self.q_leak * i_q
        return Rest(delta, eq, ed, psi_d * i_q + psi_q * i_d, field, kd, kq, i_d, i_q)

    def fastest_decay(self, shorted: bool) -> Array:
        """A bound on each machine's rates in 1/s, on open or shorted terminals."""
        pull, steepest = shorted / self.x, 2 * self.bend * np.maximum(_HIGHEST_FLUX - self.knee, 0)
        d_axis = self.eq_rate * (1 + self.d_gap * (self.b_d + pull * self.a_d**2) + steepest)
        d_axis += self.kd_rate * (1 + pull * self.d_leak * (1 - self.a_d))
        q_axis = self.ed_rate * (1 + self.q_gap * (self.b_q + pull * self.a_q**2) + steepest)
        q_axis += self.kq_rate * (1 + pull * self.q_leak * (1 - self.a_q))
        return np.maximum(d_axis, q_axis)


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


def has_d_damper(m: Machine) -> bool:
    return m.order > 2 and m.td0_subtransient > 0 and 0 <= m.xl < m.xd_subtransient < m.xd_prime


def has_q_damper(m: Machine) -> bool:
    """Whether it has two windings on the q axis, as a round rotor has."""
    two_times = 0 < m.tq0_subtransient != m.tq0_prime
    return has_d_damper(m) and m.order > 3 and two_times and _xq_prime(m) > m.xd_subtransient


def has_saturation(m: Machine) -> bool:
    return m.order > 2 and 0 <= m.s10 < m.s12


def saturation_parabola(s10: float, s12: float) -> tuple[float, float]:
    """A and B of the parabola B (psi - A)^2 through (1, S(1.0)) and (1.2, 1.2 S(1.2))."""
    ratio = math.sqrt(s10 / (1.2 * s12))
    knee = (1 - 1.2 * ratio) / (1 - ratio)
    return knee, 1.2 * s12 / (1.2 - knee) ** 2


def _xq_prime(m: Machine) -> float:
    return m.xq_prime or m.xd_prime


def _constants(m: Machine, synchronous: float, simple: bool) -> dict[str, float]:
    x = m.xd_subtransient if has_d_damper(m) else m.xd_prime
    row = {"x": x, "ra": m.ra, "a_d": 1.0, "a_q": 1.0}
    row |= {"acceleration": synchronous / (2 * m.h), "damping": m.d / synchronous}
    if m.order == 2:
        return row
    xq_prime = _xq_prime(m) if has_q_damper(m) else x
    row |= {"d_gap": m.xd - m.xd_prime, "q_gap": m.xq - xq_prime, "eq_rate": 1 / m.td0_prime}
    row["ed_rate"] = 1 / m.tq0_prime if m.order > 3 else 0.0 if simple else 1 / _BARE_Q_AXIS
    for axis, present, transient, time in (
        ("d", has_d_damper(m), m.xd_prime, m.td0_subtransient),
        ("q", has_q_damper(m), xq_prime, m.tq0_subtransient),
    ):
        if present:
            leak = transient - m.xl
            row |= {f"a_{axis}": (x - m.xl) / leak, f"b_{axis}": (transient - x) / leak**2}
            row |= {f"{axis}_leak": leak, f"k{axis}_rate": 1 / time}
    if has_saturation(m):
        row["knee"], row["bend"] = saturation_parabola(m.s10, m.s12)
        if not m.is_salient and m.xd > m.xl:
            row |= {"round_rotor": 1.0, "q_saturation": (m.xq - m.xl) / (m.xd - m.xl)}
    return row


def kept_in_order(changed: Machine, stated: Machine) -> Machine:
    """A machine whose figures were disturbed, with the windings that the stated one has."""
    values = {}
    if has_d_damper(stated):
        transient = (
            min(changed.xd_prime, _xq_prime(changed)) if has_q_damper(stated) else changed.xd_prime
        )
        values["xd_subtransient"] = x = min(changed.xd_subtransient, 0.99 * transient)
        values["xl"] = min(changed.xl, 0.99 * x)
    if has_saturation(stated):  # the curve keeps its shape
        values["s10"] = stated.s10 * changed.s12 / stated.s12
    if stated.tq0_prime == stated.tq0_subtransient:
        values["tq0_subtransient"] = changed.tq0_prime
    return replace(changed, **values)  # type: ignore[arg-type]


def left_out(machines: Sequence[Machine], simple: bool) -> dict[str, int]:
    """How many machines have data of each kind that the model does not use."""
    dynamic = [m for m in machines if m.order > 2]
    other_x = [m for m in dynamic if m.xq_prime not in (0, m.xd_prime)]
    if simple:
        return {
            "subtransient windings are dropped": sum(m.xd_subtransient > 0 for m in dynamic),
            "saturation is ignored": sum(bool(m.s10 or m.s12) for m in dynamic),
            "x'_q is taken as x'_d": len(other_x),
            "T''_q0 serves as T'_q0": sum(0 < m.tq0_prime == m.tq0_subtransient for m in dynamic),
        }
    return {
        "subtransient data are dropped, for want of T''_d0 > 0 and x_l < x'' < x'_d": sum(
            m.xd_subtransient > 0 and not has_d_damper(m) for m in dynamic
        ),
        "saturation is ignored, since S(1.2) is not above S(1.0)": sum(
            bool(m.s10 or m.s12) and not has_saturation(m) for m in dynamic
        ),
        "x'_q is not used, for want of a second q-axis winding": sum(
            not has_q_damper(m) for m in other_x
        ),
    }
