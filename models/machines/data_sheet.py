"""Which windings, and what saturation, a machine's data allow."""

import math
from collections.abc import Sequence
from dataclasses import replace

from models.case import Machine


def has_d_damper(m: Machine) -> bool:
    return m.order > 2 and m.td0_subtransient > 0 and 0 <= m.xl < m.xd_subtransient < m.xd_prime


def has_q_damper(m: Machine) -> bool:
    """Whether it has two windings on the q axis, as a round rotor has."""
    two_times = 0 < m.tq0_subtransient != m.tq0_prime
    return has_d_damper(m) and m.order > 3 and two_times and xq_prime(m) > m.xd_subtransient


def has_saturation(m: Machine) -> bool:
    """PSS/E has none where S(1.0) is zero, whatever S(1.2) is."""
    return m.order > 2 and 0 < m.s10 < m.s12


def saturation_parabola(s10: float, s12: float) -> tuple[float, float]:
    """A and B of the parabola B (psi - A)^2 through (1, S(1.0)) and (1.2, 1.2 S(1.2))."""
    ratio = math.sqrt(s10 / (1.2 * s12))
    knee = (1 - 1.2 * ratio) / (1 - ratio)
    return knee, 1.2 * s12 / (1.2 - knee) ** 2


def xq_prime(m: Machine) -> float:
    return m.xq_prime or m.xd_prime


def kept_in_order(changed: Machine, stated: Machine) -> Machine:
    """A machine whose parameters were disturbed, with the windings that the stated one has."""
    values = {}
    if has_d_damper(stated):
        transient = (
            min(changed.xd_prime, xq_prime(changed)) if has_q_damper(stated) else changed.xd_prime
        )
        values["xd_subtransient"] = x = min(changed.xd_subtransient, 0.99 * transient)
        values["xl"] = min(changed.xl, 0.99 * x)
    if has_saturation(stated):  # the curve keeps its shape
        values["s10"] = stated.s10 * changed.s12 / stated.s12
    if stated.tq0_prime == stated.tq0_subtransient:
        values["tq0_subtransient"] = changed.tq0_prime
    return replace(changed, **values)  # type: ignore[arg-type]


def left_out_by_the_paper(machines: Sequence[Machine]) -> dict[str, int]:
    """Count the machines that have data of each kind that the paper's model does not use."""
    wound = [m for m in machines if m.order > 2]
    return {
        "subtransient windings are dropped": sum(m.xd_subtransient > 0 for m in wound),
        "saturation is ignored": sum(bool(m.s10 or m.s12) for m in wound),
        "x'_q is taken as x'_d": sum(xq_prime(m) != m.xd_prime for m in wound),
        "T''_q0 serves as T'_q0": sum(0 < m.tq0_prime == m.tq0_subtransient for m in wound),
    }


def left_out_as_unsound(machines: Sequence[Machine]) -> dict[str, int]:
    """Count the machines that have data of each kind that even the detailed model cannot use."""
    wound = [m for m in machines if m.order > 2]
    return {
        "subtransient data are dropped, for want of T''_d0 > 0 and x_l < x'' < x'_d": sum(
            m.xd_subtransient > 0 and not has_d_damper(m) for m in wound
        ),
        "saturation is ignored, for want of 0 < S(1.0) < S(1.2)": sum(
            bool(m.s10 or m.s12) and not has_saturation(m) for m in wound
        ),
        "x'_q is not used, for want of a second q-axis winding": sum(
            xq_prime(m) != m.xd_prime and not has_q_damper(m) for m in wound
        ),
    }
