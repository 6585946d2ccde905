"""The pre-fault equilibrium, and the network as the machines see it."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from models.case import Case
from models.network.admittances import Network, kron_reduce
from models.network.power_flow import solve, unscheduled_power
from numerics.arrays import Array, Complex


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A case at rest in its power flow, as `initialise` finds it.

    Arrays have an entry for each machine, on its own base, except `voltage` for each bus.
    """

    case: Case
    voltage: Complex
    network: Network  # with loads and machines as shunts
    terminals: NDArray[np.int64]
    machine_admittances: Complex  # 1 / (j x'_d), on the system base
    delta: Array
    eq_prime: Array
    ed_prime: Array
    mechanical_torque: Array
    field_voltage: Array
    solved_from_dc: bool = field(default=False, kw_only=True)

    @property
    def bases(self) -> Array:
        """Each machine's base, in pu of the system's."""
        return np.array([machine.mva for machine in self.case.machines]) / self.case.base_mva

    @property
    def ratings(self) -> Array:
        """Each machine's base, or its output if that is more, as an equivalent's may be."""
        return self.bases * np.maximum(abs(self.mechanical_torque), 1)

    def terminal_phasors(self) -> tuple[Complex, Complex]:
        """Return each machine's voltage and current, on the system base."""
        voltage = self.voltage[self.terminals]
        internal = (self.eq_prime - 1j * self.ed_prime) * np.exp(1j * self.delta)
        return voltage, (internal - voltage) * self.machine_admittances

    def fastest_shorted_decay(self) -> float:
        """Return the rate in 1/s of the fastest flux with the terminals shorted; 0 if none."""
        machines = self.case.machines
        rates = [m.xd / (m.xd_prime * m.td0_prime) for m in machines if m.order > 2]
        rates += [m.xq / (m.xd_prime * m.tq0_prime) for m in machines if m.order > 3]
        return max(rates, default=0.0)

    def admittance(self, tripped: int | None = None) -> Complex:
        """The reduced admittance matrix, with the branch of that index out."""
        network = self.network if tripped is None else self.network.without(tripped)
        impedances = network.impedances(self.terminals, self.terminals)
        return kron_reduce(self.machine_admittances, impedances)


def initialise(case: Case) -> OperatingPoint:
    """Solve the power flow, and start every machine at rest in it."""
    if not case.machines:
        raise case.error(
            "there is no machine model; give a DYR file or a machine table as dynamics"
        )
    machines = case.machines
    network = Network.of(case)
    solution = solve(case)
    voltage = solution.voltage
    injected = voltage * (network.matrix() @ voltage).conj()
    terminals = np.array([case.bus_index[machine.bus] for machine in machines])
    output = np.array(
        [
            complex(m.p + m.p_share * extra.real, m.q + m.q_share * extra.imag)
            for m, extra in zip(machines, unscheduled_power(case, voltage)[terminals], strict=True)
        ]
    )

    to_machine_base = np.array([case.base_mva / machine.mva for machine in machines])
    xd_prime = np.array([machine.xd_prime for machine in machines])
    xd, xq = np.array([(m.xd, m.xq) if m.order > 2 else (m.xd_prime,) * 2 for m in machines]).T
    current = (output / voltage[terminals]).conj() * to_machine_base
    delta = np.angle(1 + 1j * xq * current / voltage[terminals])
    delta += _unwrapped_angles(case, voltage)[terminals]
    to_rotor = np.exp(-1j * delta)  # the q axis becomes real, and d negative imaginary
    internal = (voltage[terminals] + 1j * xd_prime * current) * to_rotor
    rotor_current = current * to_rotor

    # Whatever the machines do not supply is load, or generation without a model.
    load = -injected
    np.add.at(load, terminals, output)
    shunts = network.shunts + load.conj() / abs(voltage) ** 2
    machine_admittances = 1 / (1j * xd_prime * to_machine_base)
    np.add.at(shunts, terminals, machine_admittances)
    return OperatingPoint(
        case=case,
        voltage=voltage,
        network=replace(network, shunts=shunts),
        terminals=terminals,
        machine_admittances=machine_admittances,
        delta=delta,
        eq_prime=internal.real,
        ed_prime=-internal.imag,
        mechanical_torque=(internal * rotor_current.conj()).real,
        field_voltage=internal.real - (xd - xd_prime) * rotor_current.imag,
        solved_from_dc=solution.from_dc,
    )


def _unwrapped_angles(case: Case, voltage: Complex) -> Array:
    """Bus angles within half a turn of those in the case, which may lie beyond 180 degrees."""
    listed = np.radians([bus.angle for bus in case.buses])
    return listed + np.angle(voltage * np.exp(-1j * listed))
