"""Sparse Newton power flow in polar coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from models.case import Case
from models.network.admittances import Network
from numerics.arrays import Array, Complex

# For each bus that is regulated from elsewhere: its set point, and the buses that hold it.
RemoteControls = Mapping[int, tuple[float, Sequence[int]]]

TOLERANCE = 1e-9
MAX_ITERATIONS = 30
COLLAPSED = 0.5  # pu
LOW_VOLTAGE = 0.8
_JUMPER = 1e-4  # pu; PSS/E's default threshold
_LONGEST_STEP = np.array([[1.0], [0.25]])  # rad and pu, from the second start


@dataclass(frozen=True)
class Solution:
    voltage: Complex
    from_dc: bool  # the file's voltages led to no solution, or to a worse one


def listed_voltages(case: Case) -> Complex:
    return np.array([bus.voltage * np.exp(1j * np.radians(bus.angle)) for bus in case.buses])


def is_flat(case: Case) -> bool:
    """Whether the file lists a first guess, which claims nothing about the solution."""
    return len({bus.angle for bus in case.buses if bus.kind != "slack"}) < 2 < len(case.buses)


def unscheduled_power(case: Case, voltage: Complex) -> Complex:
    """What each bus must generate beyond its schedule for these voltages to hold."""
    injected = voltage * (Network.of(case).matrix() @ voltage).conj()
    return injected + _current_loads(case) * abs(voltage) - _scheduled(case)


class Imbalance(NamedTuple):
    """How far the listed voltages are from balancing each bus."""

    extra: Complex  # what they call for beyond the schedule
    mismatch: Array  # the size of the part that no generator takes up
    rounding: Array  # what their last digits explain


def listed_imbalance(case: Case) -> Imbalance:
    """PSS/E lists one voltage for buses that a jumper joins, so each of those gets their sum."""
    network = Network.of(case)
    voltage = listed_voltages(case)
    groups = _joined_by_jumpers(case, network)
    sums = np.zeros(len(voltage), complex)
    np.add.at(sums, groups, unscheduled_power(case, voltage))
    extra = sums[groups]
    kinds = np.array([bus.kind for bus in case.buses])
    free_p, free_q = (np.isin(groups, groups[where]) for where in (kinds == "slack", kinds != "pq"))
    mismatch = np.hypot(extra.real * ~free_p, extra.imag * ~free_q)
    return Imbalance(extra, mismatch, 1e-2 + 1e-4 * abs(network.matrix()).sum(axis=1))


def _joined_by_jumpers(case: Case, network: Network) -> NDArray[np.int32]:
    start, end = listed_voltages(case)[network.ends].T
    short = np.array([b.r == 0 and abs(b.x) <= _JUMPER and b.tap == 1 for b in case.branches], bool)
    jumpers = short & (start == end)
    return Network(network.ends[jumpers], network.two_ports[jumpers], network.shunts).islands()


def is_solved(case: Case) -> bool:
    """Whether the listed voltages give the scheduled powers, to the digits that files keep."""
    _, mismatch, rounding = listed_imbalance(case)
    return bool((mismatch < rounding).all())


def solve_power_flow(case: Case) -> Complex:
    """The voltage of each bus in per unit. Taps stay fixed and reactive limits are not applied."""
    return solve(case).voltage


def solve(case: Case, remote: RemoteControls | None = None) -> Solution:
    """Solve from the listed voltages; and from a DC solution too, unless that is clearly sound."""
    problem = _Problem(case, remote or {})
    first = problem.newton(problem.listed.copy())
    if first is not None and problem.is_sound(first):
        return Solution(first, from_dc=False)
    second = problem.newton(problem.dc_start(), cautious=True)
    if second is not None and (
        first is None or problem.strain(second) < problem.strain(first) - 1e-6
    ):
        best = Solution(second, from_dc=True)
    elif first is not None:
        best = Solution(first, from_dc=False)
    else:
        where = largest(case, problem.least_mismatch)
        raise case.buses[int(problem.least_mismatch.argmax())].error(
            f"the power flow does not converge; at best it leaves unbalanced {where}{_clues(case)}"
        )
    if (lowest := abs(best.voltage).min()) < COLLAPSED:
        bus = case.buses[int(abs(best.voltage).argmin())]
        raise bus.error(
            f"the power flow has only a collapsed solution, with {lowest:.2g} pu at bus "
            f"{bus.number}{_clues(case)}"
        )
    return best


def largest(case: Case, mismatch: Array) -> str:
    worst = [
        k for k in np.argsort(-mismatch, kind="stable")[:3] if mismatch[k] > 0.02 * mismatch.max()
    ]
    return ", ".join(
        f"{float(f'{mismatch[k] * case.base_mva:.3g}'):,g} MVA at bus {case.buses[k].number}"
        for k in worst
    )


def why_unlike_the_file(case: Case) -> list[str]:
    """Where the file's own voltages do not balance, and what the reader did not take over."""
    _, mismatch, rounding = listed_imbalance(case)
    where = "" if is_flat(case) else largest(case, mismatch * (mismatch > rounding))
    controls = ("exciters", "governors", "stabilisers", "inverter", "machine", "other")
    omitted = [
        note
        for note in case.notes
        if ("ignored" in note or "left out" in note) and not note.startswith(controls)
    ]
    found = [f"the file's own voltages leave unbalanced {where}"] if where else []
    return [*found, f"not taken over: {', '.join(omitted)}" if omitted else "nothing was left out"]


def _clues(case: Case) -> str:
    return (
        "; ".join(["", *why_unlike_the_file(case)])
        + " (are loads and impedances in the right units?)"
    )


def _scheduled(case: Case) -> Complex:
    return np.array([complex(b.p_gen - b.p_load, b.q_gen - b.q_load) for b in case.buses])


def _current_loads(case: Case) -> Complex:
    return np.array([complex(b.p_current, b.q_current) for b in case.buses])


class _Problem:
    def __init__(self, case: Case, remote: RemoteControls) -> None:
        self._case = case
        self._network = Network.of(case)
        self._admittance = self._network.matrix()
        self._kinds = kinds = np.array([bus.kind for bus in case.buses])
        for index in np.flatnonzero(~self._network.reached_from(np.flatnonzero(kinds == "slack"))):
            bus = case.buses[index]
            raise bus.error(f"bus {bus.number} has no path to a slack bus")
        self._shifts = np.radians([branch.shift for branch in case.branches])
        self.listed = np.array(
            [[np.radians(b.angle) for b in case.buses], [b.voltage for b in case.buses]]
        )
        self.least_mismatch = np.full(len(kinds), np.inf)
        # Active power fixes an angle and reactive power a magnitude, so one mask serves both.
        self._balanced = np.array([kinds != "slack", kinds == "pq"])
        # What each balance moves: its own bus, or else those that regulate it.
        moved = {k: [k] for k in np.flatnonzero(self._balanced).tolist()}
        self._regulated = [case.bus_index[bus] for bus in remote]
        for at, (setpoint, holders) in zip(self._regulated, remote.values(), strict=True):
            self.listed[1, at] = setpoint
            moved[len(kinds) + at] = [len(kinds) + case.bus_index[bus] for bus in holders]
        pairs = np.array([(k, j) for j, ks in enumerate(moved.values()) for k in ks], np.int64)
        self._moves = sparse.csr_array(
            (np.ones(len(pairs)), tuple(pairs.reshape(-1, 2).T)), shape=(2 * len(kinds), len(moved))
        )

    def strain(self, voltage: Complex) -> float:
        """The largest voltage across a branch; of two solutions, a grid runs at the smaller."""
        start, end = voltage[self._network.ends].T
        across = abs(start * np.exp(-1j * self._shifts) - end)
        return float(max(across.max(initial=0), 1 - abs(voltage).min()))

    def is_sound(self, voltage: Complex) -> bool:
        is_the_files = abs(voltage - listed_voltages(self._case)).max() < 0.01
        lowest = abs(voltage).min()
        return bool(
            lowest > COLLAPSED
            if is_the_files
            else lowest > LOW_VOLTAGE and self.strain(voltage) < 1
        )

    def dc_start(self) -> Array:
        """Angles from the active powers and the phase shifts, and 1 pu at load buses."""
        ends = self._network.ends
        polar = self.listed.copy()
        rows = np.repeat(np.arange(len(ends)), 2)
        shape = (len(ends), len(self._kinds))
        incidence = sparse.csr_array(
            (np.tile([1.0, -1.0], len(ends)), (rows, ends.ravel())), shape=shape
        )
        signs = np.array([-1.0 if branch.x < 0 else 1.0 for branch in self._case.branches])
        weighted = incidence.T @ sparse.diags_array(abs(self._network.two_ports[:, 0, 1]) * signs)
        power = (_scheduled(self._case) - _current_loads(self._case) - self._network.shunts).real
        free = self._balanced[0]
        laplacian = (weighted @ incidence).tocsr()
        power += weighted @ self._shifts - laplacian @ (polar[0] * ~free)
        try:
            polar[0, free] = splu(laplacian[free][:, free].tocsc()).solve(power[free])
        except RuntimeError:  # singular, as when reactances cancel
            polar[0, free] = 0
        polar[1, self._balanced[1]] = 1
        polar[1, self._regulated] = self.listed[1, self._regulated]
        return polar

    @np.errstate(all="ignore")
    def newton(self, polar: Array, cautious: bool = False) -> Complex | None:
        admittance, balanced = self._admittance, self._balanced
        scheduled, current_loads = _scheduled(self._case), _current_loads(self._case)
        # Rounding alone leaves a mismatch in proportion to a bus's own admittance.
        tolerance = TOLERANCE + 1e-14 * abs(admittance.diagonal())
        for _ in range(MAX_ITERATIONS):
            voltage = polar[1] * np.exp(1j * polar[0])
            power = voltage * (admittance @ voltage).conj()
            surplus = power + current_loads * polar[1] - scheduled
            mismatch = np.array([surplus.real, surplus.imag]) * balanced
            size = abs(mismatch).max(axis=0)
            if (size < tolerance).all() and polar[1].min() > 0:
                return voltage
            if size.max() < self.least_mismatch.max():
                self.least_mismatch = size
            coupling = (
                sparse.diags_array(voltage) @ (admittance @ sparse.diags_array(voltage)).conj()
            )
            by_angle = 1j * (sparse.diags_array(power) - coupling)
            by_magnitude = (sparse.diags_array(power) + coupling) @ sparse.diags_array(1 / polar[1])
            both = sparse.hstack([by_angle, by_magnitude + sparse.diags_array(current_loads)])
            jacobian = sparse.vstack([both.real, both.imag], format="csr")[np.flatnonzero(balanced)]
            # A product would drop stored zeros, and so change the pivots and the last digits.
            jacobian = (
                jacobian @ self._moves if self._regulated else jacobian[:, np.flatnonzero(balanced)]
            )
            if not np.isfinite(jacobian.data).all():
                break
            try:
                step = (self._moves @ splu(jacobian.tocsc()).solve(mismatch[balanced])).reshape(
                    2, -1
                )
            except RuntimeError:  # a singular Jacobian
                break
            polar -= step / max(1, abs(step / _LONGEST_STEP).max()) if cautious else step
        return None
