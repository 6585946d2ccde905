"""Sparse Newton power flow in polar coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from models.case import Case
from models.network import Complex, Network

TOLERANCE = 1e-9
MAX_ITERATIONS = 30


def listed_voltages(case: Case) -> Complex:
    return np.array([bus.voltage * np.exp(1j * np.radians(bus.angle)) for bus in case.buses])


def unscheduled_power(case: Case, voltage: Complex) -> Complex:
    """What each bus must generate beyond its schedule for these voltages to hold."""
    scheduled = np.array([complex(b.p_gen - b.p_load, b.q_gen - b.q_load) for b in case.buses])
    current_loads = np.array([complex(b.p_current, b.q_current) for b in case.buses])
    injected = voltage * (Network.of(case).matrix() @ voltage).conj()
    return injected + current_loads * abs(voltage) - scheduled


def is_solved(case: Case) -> bool:
    """Whether the listed voltages give the scheduled powers, to the digits that files keep."""
    rounding = 1e-2 + 1e-4 * abs(Network.of(case).matrix()).sum(axis=1)
    extra = unscheduled_power(case, listed_voltages(case))
    kinds = np.array([bus.kind for bus in case.buses])
    mismatch = np.hypot(extra.real * (kinds != "slack"), extra.imag * (kinds == "pq"))
    return bool((mismatch < rounding).all())


def solve_power_flow(case: Case) -> Complex:
    """The voltage of each bus in per unit. Taps stay fixed and reactive limits are not applied."""
    network = Network.of(case)
    admittance = network.matrix()
    kinds = np.array([bus.kind for bus in case.buses])
    islands = network.islands()
    for index in np.flatnonzero(~np.isin(islands, islands[kinds == "slack"])):
        raise case.buses[index].error(f"bus {case.buses[index].number} has no path to a slack bus")

    scheduled = np.array([complex(b.p_gen - b.p_load, b.q_gen - b.q_load) for b in case.buses])
    current_loads = np.array([complex(b.p_current, b.q_current) for b in case.buses])
    polar = np.array([[np.radians(b.angle) for b in case.buses], [b.voltage for b in case.buses]])
    # Active power fixes an angle and reactive power a magnitude, so one mask serves both.
    unknown = np.array([kinds != "slack", kinds == "pq"])
    free = np.flatnonzero(unknown)
    # Rounding alone leaves a mismatch in proportion to a bus's own admittance.
    tolerance = TOLERANCE + 1e-14 * abs(admittance.diagonal())

    smallest = np.full(len(kinds), np.inf)
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            voltage = polar[1] * np.exp(1j * polar[0])
            power = voltage * (admittance @ voltage).conj()
            surplus = power + current_loads * polar[1] - scheduled
            mismatch = np.array([surplus.real, surplus.imag]) * unknown
            size = abs(mismatch).max(axis=0)
            if (size < tolerance).all() and polar[1].min() > 0:
                return voltage
            if size.max() < smallest.max():
                smallest = size
            coupling = (
                sparse.diags_array(voltage) @ (admittance @ sparse.diags_array(voltage)).conj()
            )
            by_angle = 1j * (sparse.diags_array(power) - coupling)
            by_magnitude = (sparse.diags_array(power) + coupling) @ sparse.diags_array(1 / polar[1])
            both = sparse.hstack([by_angle, by_magnitude + sparse.diags_array(current_loads)])
            jacobian = sparse.vstack([both.real, both.imag], format="csr")[free][:, free]
            if not np.isfinite(jacobian.data).all():
                break
            try:
                polar[unknown] -= splu(jacobian.tocsc()).solve(mismatch[unknown])
            except RuntimeError:  # a singular Jacobian
                break
    worst = case.buses[int(smallest.argmax())]
    raise worst.error(
        f"the power flow does not converge; at best {smallest.max():.3g} pu is unbalanced at "
        f"bus {worst.number} (are the loads and impedances in the right units?)"
    )
