"""The operating point of the detailed model: the same power flow, with each machine behind x''."""

from dataclasses import dataclass, replace

import numpy as np

from models.case import Case
from models.controllers import plant
from models.controllers.rest import ControllerTables, controllers_at_rest
from models.machines.equations import MODELS, MachineConstants, Rest, model_of
from models.machines.saturation import as_genrou
from models.network.operating_point import OperatingPoint
from numerics.arrays import Complex


@dataclass(frozen=True, eq=False)
class DetailedPoint(OperatingPoint):
    """An operating point whose `machine_admittances` are 1 / (r_a + j x'')."""

    constants: MachineConstants
    rest: Rest

    def terminal_phasors(self) -> tuple[Complex, Complex]:
        on_rotor = (self.rest.i_q - 1j * self.rest.i_d) * self.bases
        return self.voltage[self.terminals], on_rotor * np.exp(1j * self.delta)

    def fastest_shorted_decay(self) -> float:
        return float(max(self.constants.fastest_decay(shorted=True).max(), 1))


def detailed_point(point: OperatingPoint, simple: bool = False) -> DetailedPoint:
    """Start the detailed machines at rest in the same power flow; with `simple`, the paper's."""
    constants, rest = _at_rest(point, simple)
    admittances = np.divide(point.bases, constants.ra + 1j * constants.x, dtype=complex)
    shunts = point.network.shunts.copy()
    np.add.at(shunts, point.terminals, admittances - point.machine_admittances)
    return DetailedPoint(
        case=point.case,
        voltage=point.voltage,
        network=replace(point.network, shunts=shunts),
        terminals=point.terminals,
        machine_admittances=admittances,
        delta=rest.delta,
        eq_prime=rest.eq_prime,
        ed_prime=rest.ed_prime,
        mechanical_torque=rest.tm,
        field_voltage=rest.efd,
        constants=constants,
        rest=rest,
    )


def _at_rest(point: OperatingPoint, simple: bool = False) -> tuple[MachineConstants, Rest]:
    constants = MachineConstants.of(point.case.machines, point.case.frequency, simple)
    voltage, current = point.terminal_phasors()
    rest = constants.at_rest(voltage, current / point.bases)
    turns = np.round((point.delta - rest.delta) / (2 * np.pi))
    return constants, rest._replace(delta=rest.delta + 2 * np.pi * turns)


def controllers_of(point: DetailedPoint, with_generic: bool = False) -> ControllerTables:
    """Start the case's controllers at rest with their machines."""
    case = point.case
    signals = point.rest._asdict() | {"slip": 0 * point.delta}
    inputs = np.array([signals[name] for name in plant.INPUTS])
    return controllers_at_rest(
        case.machines, case.controllers, point.constants, case.frequency, inputs, with_generic
    )


def with_genrous_saturation(point: OperatingPoint) -> Case:
    """Return the case for a simulator that has only GENROU's saturation, at the same rest."""
    constants, rest = _at_rest(point)
    voltage = point.voltage[point.terminals]
    current = (rest.i_q - 1j * rest.i_d) * np.exp(1j * rest.delta)
    internal = voltage + (constants.ra + 1j * constants.x) * current
    machines = [*point.case.machines]
    for k, machine in enumerate(machines):
        if (model := model_of(machine)) is not MODELS[0]:
            near = internal[k] * np.array([1, 1.01])
            reactances = model.q_axis_reactance(constants[k], near, current[k])
            machines[k] = as_genrou(machine, abs(near).tolist(), reactances.tolist())
    return replace(point.case, machines=tuple(machines))
