"""Loads and inverters: how their admittances differ from the case's, and depend on voltage."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from models.network import Complex
from models.operating_point import Array, OperatingPoint
from numerics.compiling import inlined, kernel

Mask = NDArray[np.bool_]

# An admittance goes as the voltage to the power of minus an exponent, which is 0 for a constant
# impedance, 1 for a constant current and 2 for constant power. These share one each.
EXPONENTS = ("active_load", "reactive_load", "inverter")
# Below half its first voltage any load is an admittance, about as in PSS/E. So it is at a
# voltage that no grid has, which keeps a wild guess at the state from overflowing.
_LOWEST_SHARE, _HIGHEST_SHARE = math.log(0.5), math.log(1.5)
_SETTLED, _MOST_PASSES = 1e-5, 12  # pu of current, and passes through the network
_WEAK_FEEDBACK = 0.2
_NEGLIGIBLE = 1e-6  # pu


@dataclass(frozen=True, eq=False)
class Injections:
    """Any generation that is no machine counts as an inverter."""

    nodes: NDArray[np.int64]
    admittances: Complex  # in the case
    voltages: Array  # their sizes in the case
    is_inverter: Mask

    @classmethod
    def of(cls, point: OperatingPoint, sources: NDArray[np.int64], loads: bool) -> "Injections":
        """The inverters, and with `loads` those too. Nothing is drawn at the `sources`' nodes."""
        buses, sizes = point.case.buses, np.abs(point.voltage)
        drawn = np.array([complex(bus.p_load, -bus.q_load) for bus in buses]) / sizes**2
        drawn += np.array([complex(bus.p_current, -bus.q_current) for bus in buses]) / sizes
        others = point.network.shunts - drawn - [complex(b.g_shunt, b.b_shunt) for b in buses]
        np.subtract.at(others, point.terminals, point.machine_admittances)
        others[sources] = 0
        both = np.array([drawn * loads, others])
        kinds, nodes = np.nonzero(abs(both) > _NEGLIGIBLE)
        return cls(nodes, both[kinds, nodes], sizes[nodes], kinds == 1)

    def __len__(self) -> int:
        return len(self.nodes)

    def settled(
        self, unloaded: Complex, impedances: Complex, errors: Complex, exponents: Array
    ) -> tuple[Complex, Complex, bool]:
        """What each injects beyond its admittance in the case, and its voltage; all (..., point).

        The voltages are `unloaded` plus `impedances` times those currents. Also returns whether
        the currents feed back on each other much, which shows in how slowly they settle.
        """
        figures = self.admittances, self.voltages, self.is_inverter, errors, exponents.copy()
        currents, changes = _currents(*figures, unloaded), list[float]()
        while len(changes) < 2 or (changes[-1] > _SETTLED and len(changes) < _MOST_PASSES):
            last, currents = (
                currents,
                _currents(*figures, voltage := unloaded + impedances @ currents),
            )
            changes.append(float(abs(currents - last).max()))
        return currents, voltage, changes[-1] > max(_WEAK_FEEDBACK * changes[-2], _SETTLED * 1e-3)

    def slopes(
        self, voltage: Complex, errors: Complex, exponents: Array, moves: Complex, basis: Complex
    ) -> Complex:
        """Of the currents at one point: along `moves` of the voltages, along the `basis` of errors,
        and then by each exponent.
        """
        figures = self.admittances, self.voltages, self.is_inverter, errors, exponents.copy()
        return np.asarray(_slopes(*figures, voltage, moves, basis))


@inlined
def _factors(
    voltage: complex, first: float, is_inverter: bool, exponents: Array, point: int
) -> tuple[float, int, int, float, float]:
    """The logarithm of the voltage's share of the `first`; and for the conductance and the
    susceptance, their exponents' rows and what they are multiplied by.
    """
    share = math.log((voltage.real**2 + voltage.imag**2) / first**2) / 2
    share = min(max(share, _LOWEST_SHARE), _HIGHEST_SHARE)
    p, q = (2, 2) if is_inverter else (0, 1)
    return (
        share,
        p,
        q,
        math.exp(-exponents[p, point] * share),
        math.exp(-exponents[q, point] * share),
    )


@kernel
def _currents(
    stated: Complex, first: Array, is_inverter: Mask, errors: Complex, exponents: Array,
    voltage: Complex,
) -> Complex:  # fmt: skip
    currents = np.empty(voltage.shape, np.complex128)
    for k in range(len(stated)):
        for point in range(voltage.shape[1]):
            v, own = voltage[k, point], stated[k] + errors[k, point]
            g_factor, b_factor = _factors(v, first[k], is_inverter[k], exponents, point)[3:]
            currents[k, point] = (stated[k] - complex(own.real * g_factor, own.imag * b_factor)) * v
    return currents


@kernel
def _slopes(
    stated: Complex, first: Array, is_inverter: Mask, errors: Complex, exponents: Array,
    voltage: Complex, moves: Complex, basis: Complex,
) -> Complex:  # fmt: skip
    by_errors, by_exponents = moves.shape[1], moves.shape[1] + basis.shape[1]
    slopes = np.zeros((len(stated), by_exponents + len(exponents)), np.complex128)
    for k in range(len(stated)):
        v, own = voltage[k, 0], stated[k] + errors[k, 0]
        share, p, q, g_factor, b_factor = _factors(
            v, first[k], is_inverter[k], exponents, np.int64(0)
        )
        g, b = own.real * g_factor, 1j * own.imag * b_factor
        falling = (g * exponents[p, 0] + b * exponents[q, 0]) * v
        # Beyond its range a load is an admittance, down to a bus that a trip has left dead.
        is_in_range = _LOWEST_SHARE < share < _HIGHEST_SHARE
        inverse = v.conjugate() * (1 / (v.real**2 + v.imag**2)) if is_in_range else 0j
        for j in range(by_errors):
            slopes[k, j] = (stated[k] - g - b) * moves[k, j] + falling * (
                moves[k, j] * inverse
            ).real
        for j in range(basis.shape[1]):
            slopes[k, by_errors + j] = -v * complex(
                basis[k, j].real * g_factor, basis[k, j].imag * b_factor
            )
        slopes[k, by_exponents + p] += g * share * v
        slopes[k, by_exponents + q] += b * share * v
    return slopes
