"""Loads and inverters: how their admittances differ from the case's, and depend on voltage.

The network holds each one's admittance y0 at its voltage V0 in the case. With an error dy, and
g + jb = y0 + dy, the exponential load model (Kundur, Power System Stability and Control, 7.1.1)
makes its admittance

    y(V) = g s^-p + j b s^-q,        s = |V| / V0.

An exponent is 0 for a constant impedance, 1 for a constant current and 2 for constant power. The
network then gets the further current c = (y0 - y(V)) V.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.network.operating_point import OperatingPoint
from numerics.arrays import Array, Complex, Indices, Mask
from numerics.compiling import inlined, kernel

# All loads share their p and their q, and all inverters one exponent for both.
EXPONENTS = ("active_load", "reactive_load", "inverter")
ACTIVE_LOAD, REACTIVE_LOAD, INVERTER = range(len(EXPONENTS))

_LOWEST_LOG_RATIO = math.log(0.5)  # below this any load is an admittance, about as in PSS/E
_HIGHEST_LOG_RATIO = math.log(1.5)  # no grid is there; it keeps a wild state from overflowing
_TOLERANCE = 1e-5  # pu of current
_MOST_PASSES = 12  # through the network
_WEAK_FEEDBACK = 0.2  # the ratio of two passes' changes, below which the slopes ignore feedback
_NEGLIGIBLE = 1e-6  # pu of admittance


class InjectedCurrents(NamedTuple):
    currents: Complex  # c, (injection, point)
    voltages: Complex  # V, (injection, point)
    feeds_back: bool  # the currents act much on each other, which shows in how slowly they settle


@dataclass(frozen=True, eq=False)
class Injections:
    """Arrays have an entry for each. Any generation that is no machine counts as an inverter."""

    nodes: Indices
    admittances: Complex  # y0
    voltages: Array  # V0
    is_inverter: Mask

    @classmethod
    def of(cls, point: OperatingPoint, sources: Indices, loads: bool) -> "Injections":
        """Find the inverters, and with `loads` those too. The `sources`' nodes have neither."""
        buses = point.case.buses
        sizes = np.abs(point.voltage)
        drawn = np.array([complex(bus.p_load, -bus.q_load) for bus in buses]) / sizes**2
        drawn += np.array([complex(bus.p_current, -bus.q_current) for bus in buses]) / sizes
        others = point.network.shunts - drawn - [complex(b.g_shunt, b.b_shunt) for b in buses]
        np.subtract.at(others, point.terminals, point.machine_admittances)
        others[sources] = 0
        both = np.array([drawn * loads, others])
        is_there = abs(both) > _NEGLIGIBLE
        # An idle inverter has no admittance, but its controls may give it one.
        at_inverters = [point.case.bus_index[inverter.bus] for inverter in point.case.inverters]
        is_there[1, at_inverters] = True
        kinds, nodes = np.nonzero(is_there)
        return cls(nodes, both[kinds, nodes], sizes[nodes], kinds == 1)

    def __len__(self) -> int:
        return len(self.nodes)

    def by_currents(self, nodes: Indices, bases: Array) -> Complex:
        """Return the dy that stand for inverters' currents, on the axes of their voltages.

        With an exponent of 1, dy adds a current of -dy V0 on those axes. The result has a column
        for a unit of each inverter's real part, on its own base, and then of each imaginary part.
        """
        is_there = np.equal.outer(self.nodes, nodes) & self.is_inverter[:, None]
        return np.asarray(np.kron([1, 1j], is_there * -bases / self.voltages[:, None]), complex)

    def solve(
        self, unloaded: Complex, impedances: Complex, errors: Complex, exponents: Array
    ) -> InjectedCurrents:
        """Solve V = unloaded + Z c(V) by fixed-point iteration.

        Args:
            unloaded, errors: the voltages with c = 0, and dy; each (injection, point).
            impedances: Z, (injection, injection).
            exponents: (3, point).
        """
        given = self.admittances, self.voltages, self.is_inverter, errors, exponents.copy()
        currents = _currents(*given, unloaded)
        changes: list[float] = []
        while len(changes) < 2 or (changes[-1] > _TOLERANCE and len(changes) < _MOST_PASSES):
            last = currents
            voltages = unloaded + impedances @ currents
            currents = _currents(*given, voltages)
            changes.append(float(abs(currents - last).max()))
        feeds_back = changes[-1] > max(_WEAK_FEEDBACK * changes[-2], _TOLERANCE * 1e-3)
        return InjectedCurrents(currents, voltages, feeds_back)

    def slopes(
        self, voltage: Complex, errors: Complex, exponents: Array, moves: Complex, basis: Complex
    ) -> Complex:
        """Differentiate c at one point: along the `moves` of V, the `basis` of dy, and by exponent.

        With G = g s^-p and B = j b s^-q:

            dc = (y0 - G - B) dV + (p G + q B) V Re(dV / V)
                 - (s^-p dg + j s^-q db) V + (G dp + B dq) V log s

        `moves` and `basis` are (injection, direction), and the result has a column for each.
        """
        given = self.admittances, self.voltages, self.is_inverter, errors, exponents.copy()
        return np.asarray(_slopes(*given, voltage, moves, basis))


@inlined
def _log_ratio(voltage: complex, first: float) -> float:
    """Return log s, kept within the range in which the load model holds."""
    log_ratio = math.log((voltage.real**2 + voltage.imag**2) / first**2) / 2
    return min(max(log_ratio, _LOWEST_LOG_RATIO), _HIGHEST_LOG_RATIO)


@inlined
def _exponent_rows(is_inverter: bool) -> tuple[int, int]:
    return (INVERTER, INVERTER) if is_inverter else (ACTIVE_LOAD, REACTIVE_LOAD)


@kernel
def _currents(
    stated: Complex,
    first: Array,
    is_inverter: Mask,
    errors: Complex,
    exponents: Array,
    voltage: Complex,
) -> Complex:
    currents = np.empty(voltage.shape, np.complex128)
    for k in range(len(stated)):
        p, q = _exponent_rows(is_inverter[k])
        for point in range(voltage.shape[1]):
            v = voltage[k, point]
            log_ratio = _log_ratio(v, first[k])
            actual = stated[k] + errors[k, point]
            g = actual.real * math.exp(-exponents[p, point] * log_ratio)
            b = actual.imag * math.exp(-exponents[q, point] * log_ratio)
            currents[k, point] = (stated[k] - complex(g, b)) * v
    return currents


@kernel
def _slopes(
    stated: Complex,
    first: Array,
    is_inverter: Mask,
    errors: Complex,
    exponents: Array,
    voltage: Complex,
    moves: Complex,
    basis: Complex,
) -> Complex:
    by_errors = moves.shape[1]
    by_exponents = by_errors + basis.shape[1]
    slopes = np.zeros((len(stated), by_exponents + len(exponents)), np.complex128)
    for k in range(len(stated)):
        v = voltage[k, 0]
        p, q = _exponent_rows(is_inverter[k])
        log_ratio = _log_ratio(v, first[k])
        g_factor = math.exp(-exponents[p, 0] * log_ratio)
        b_factor = math.exp(-exponents[q, 0] * log_ratio)
        actual = stated[k] + errors[k, 0]
        g = actual.real * g_factor
        b = 1j * actual.imag * b_factor
        by_size = (g * exponents[p, 0] + b * exponents[q, 0]) * v
        # Beyond its range a load is an admittance, down to a bus that a trip has left dead.
        is_in_range = _LOWEST_LOG_RATIO < log_ratio < _HIGHEST_LOG_RATIO
        inverse = v.conjugate() * (1 / (v.real**2 + v.imag**2)) if is_in_range else 0j
        for j in range(by_errors):
            rise = (moves[k, j] * inverse).real
            slopes[k, j] = (stated[k] - g - b) * moves[k, j] + by_size * rise
        for j in range(basis.shape[1]):
            change = complex(basis[k, j].real * g_factor, basis[k, j].imag * b_factor)
            slopes[k, by_errors + j] = -v * change
        slopes[k, by_exponents + p] += g * log_ratio * v
        slopes[k, by_exponents + q] += b * log_ratio * v
    return slopes
