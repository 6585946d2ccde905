"""The grid-wide model with real machines, and with torque and field voltage that move."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from models import detailed_kernels
from models.case import FIXED_OUTPUT, Case
from models.channels import Channels
from models.controllers import filter_states, plant
from models.controllers.families import EXCITERS, FAMILIES, GOVERNORS
from models.controllers.rest import ControllerTables, controllers_at_rest
from models.dynamics import GridModel
from models.machines.equations import (
    CONSTANTS,
    MODELS,
    MachineConstants,
    Rest,
    model_of,
    subtransient_flux,
)
from models.machines.genrou import Fluxes
from models.machines.regulators import Regulators
from models.machines.saturation import as_genrou
from models.network import Complex
from models.operating_point import Array, OperatingPoint


def terminal_phasors(point: OperatingPoint) -> tuple[Complex, Complex]:
    """Each machine's voltage and current before the fault, on the system base."""
    voltage = point.voltage[point.terminals]
    if isinstance(point, DetailedPoint):
        on_rotor = (point.rest.i_q - 1j * point.rest.i_d) * ratings(point, False)
        return voltage, on_rotor * np.exp(1j * point.delta)
    internal = (point.eq_prime - 1j * point.ed_prime) * np.exp(1j * point.delta)
    return voltage, (internal - voltage) * point.machine_admittances


def detailed_point(point: OperatingPoint, simple: bool = False) -> "DetailedPoint":
    """The same power flow, with each machine at rest behind r_a + j x''.

    With `simple`, the machines are the paper's.
    """
    constants, rest = _at_rest(point, simple)
    admittances = np.divide(ratings(point, False), constants.ra + 1j * constants.x, dtype=complex)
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


@dataclass(frozen=True, eq=False)
class DetailedPoint(OperatingPoint):
    constants: MachineConstants
    rest: Rest


def ratings(point: OperatingPoint, at_least_output: bool = True) -> Array:
    """Each machine's size on the system base. An equivalent's base may be far below its output."""
    sizes = np.array([machine.mva for machine in point.case.machines]) / point.case.base_mva
    return sizes * np.maximum(abs(point.mechanical_torque), 1) if at_least_output else sizes


def _at_rest(point: OperatingPoint, simple: bool = False) -> tuple[MachineConstants, Rest]:
    constants = MachineConstants.of(point.case.machines, point.case.frequency, simple)
    voltage, current = terminal_phasors(point)
    rest = constants.at_rest(voltage, current / ratings(point, False))
    turns = np.round((point.delta - rest.delta) / (2 * np.pi))
    return constants, rest._replace(delta=rest.delta + 2 * np.pi * turns)


def controllers_of(point: DetailedPoint, with_generic: bool = False) -> ControllerTables:
    case, figures = point.case, point.rest._asdict() | {"slip": 0 * point.delta}
    inputs = np.array([figures[name] for name in plant.INPUTS])
    return controllers_at_rest(
        case.machines, case.controllers, point.constants, case.frequency, inputs, with_generic
    )


class DetailedModel(GridModel):
    """`GridModel` with the equations of `models.machines`, at a `detailed_point`.

    With `regulators`, T_m and E_fd are states too; without, they keep their pre-fault values.
    Then come the dampers' fluxes k_d and k_q, and last the states of any `controllers`, which take
    the place of the generic regulators. Those are given with their `filter_states.state_rows`.
    With `free_voltages`, the size of a classical machine's internal voltage is a state, as e'_q.
    """

    _kernels, _kinds = detailed_kernels, (*GridModel._kinds, *filter_states.KINDS)

    def __init__(
        self,
        point: OperatingPoint,
        admittance: Complex,
        pmus: Sequence[int] | Channels = (),
        *,
        period: float = 1 / 60,
        substeps: int = 1,
        regulators: Regulators | None = None,
        controllers: tuple[ControllerTables, NDArray[np.int64]] | None = None,
        tripped: int | None = None,
        free_voltages: bool = False,
    ) -> None:
        self._free_voltages = free_voltages
        self.regulators, self.controllers = regulators or Regulators(), controllers
        inputs = regulators is not None
        super().__init__(
            point,
            admittance,
            pmus,
            period=period,
            substeps=substeps,
            unknown_inputs=inputs,
            tripped=tripped,
        )
        self._no_network = 0 * self._for_steps[2]
        if controllers:  # an output may be held by another row's state
            own, holders = self._rows[:, detailed_kernels.MEMORY :], controllers[1].T
            own[:] = np.where(holders < 0, -1, np.take_along_axis(own, holders, axis=1))

    def _lay_out(self, inputs: bool) -> tuple[Array, NDArray[np.bool_], Array]:
        point = self.point
        assert isinstance(point, DetailedPoint)
        constants, always = point.constants, np.ones(len(point.delta), bool)
        synchronous, wound = 2 * np.pi * point.case.frequency, constants.eq_rate > 0
        values = [point.rest.delta, synchronous * always, *point.rest[1:7]]
        is_state = [always, always, wound | self._free_voltages, wound]
        is_state += [always & inputs, wound & inputs, constants.kd_rate > 0, constants.kq_rate > 0]
        figures = dict(zip(detailed_kernels.AT_REST, values[2:], strict=True))
        figures |= dict(zip(CONSTANTS, constants.values, strict=True))
        voltage, current = terminal_phasors(point)
        sensed = constants.sensed_voltage(voltage, current / ratings(point, False))
        figures |= self.regulators.figures(sensed, synchronous)
        figures["governor_gain"] *= np.array(
            [machine.base_load != FIXED_OUTPUT for machine in point.case.machines]
        )
        figures |= {"synchronous": values[1], "to_machine_base": 1 / ratings(point, False)}
        figures["step"], names = np.zeros(1), detailed_kernels.MACHINE_CONSTANTS
        if self.controllers:
            tables, rows = self.controllers
            values += [*tables.memory]
            is_state += [*(rows == np.arange(plant.MEMORY)[:, None])]
            for family, name in itertools.product((EXCITERS, GOVERNORS), ("gain", "rate")):
                figures[f"{family.kind}_{name}"] *= ~tables.has(family)
            own = (*tables.memory, *tables.constants)
            figures |= dict(zip(detailed_kernels.CONSTANTS[len(names) :], own, strict=True))
            names = detailed_kernels.CONSTANTS
        columns = np.broadcast_arrays(*(figures[name] for name in names))
        return np.array(values), np.array(is_state), np.column_stack(columns)

    def drive(self, states: Array, added: Array) -> Array:
        """`transition`, with `added` currents as `tiles.advance_tiles` takes them."""
        return self._advance(states, np.empty((0, 0)), False, added)

    def linearise_drive(
        self, state: Array, added: Array
    ) -> tuple[Array, Callable[[Array, Array], Array]]:
        """`drive` for one point, and its Jacobian with the machines cut off from each other.

        That takes directions of the states, and of the machines' whole currents.
        """
        path, alone = self._empty_path(), copy.copy(self)
        alone._for_steps = self._rows, self._parameters, self._no_network
        moved = self._advance(state, path, False, added)
        return moved, lambda states, currents: alone._advance(states, path, True, currents)

    def _fluxes(self) -> tuple[tuple[str, ...], Complex, Array]:
        point, kinds = self.point, Fluxes._fields
        assert isinstance(point, DetailedPoint)
        psi_d, psi_q = subtransient_flux(point.constants, *np.eye(len(kinds))[..., None])
        return kinds, psi_d - 1j * psi_q, np.array([getattr(point.rest, kind) for kind in kinds])

    def at_rest(self, voltage: Complex, current: Complex) -> Array:
        """The state with these terminal phasors. A governor keeps its case's set point."""
        point = self.point
        assert isinstance(point, DetailedPoint)
        rest = point.constants.at_rest(voltage, current / ratings(point, False))
        delta = point.delta + np.angle(np.exp(1j * (rest.delta - point.delta)))
        values = [delta, np.full(len(delta), 2 * np.pi * point.case.frequency), *rest[1:7]]
        if self.controllers:
            moved = controllers_of(replace(point, rest=rest._replace(tm=point.rest.tm)))
            own = self.controllers[0]
            settled = np.all([moved.has(f) == own.has(f) for f in FAMILIES], axis=0)
            values += [*np.where(settled, moved.memory, own.memory)]
        return np.asarray(np.array(values)[self._is_state])

    def is_controlled(self) -> NDArray[np.bool_]:
        """For each state, whether it is a T_m or an E_fd that one of the `controllers` moves."""
        flags = np.zeros(len(self.equilibrium), bool)
        if self.controllers:
            for kind, family in (("tm", GOVERNORS), ("efd", EXCITERS)):
                owners = self.controllers[0].has(family)
                flags |= (self.state_types == kind) & owners[self.state_machines]
        return flags

    def _stator_impedances(self) -> Array:
        impedances = 1 / self.point.machine_admittances
        return np.column_stack([impedances.real, impedances.imag])


def dispatch_covariance(model: DetailedModel, currents: Array) -> Array:
    """The covariance of the state at rest, if each machine's current is so uncertain.

    `currents` is a standard deviation for each machine, on its own base.
    """
    point, nudge = model.point, 1e-4
    assert isinstance(point, DetailedPoint)
    voltage, current = terminal_phasors(point)
    names = [name for name in Rest._fields if name in model.state_types]
    same_machine = np.equal.outer(model.state_machines, model.state_machines)
    covariance = np.zeros(same_machine.shape)
    for direction in (nudge, 1j * nudge):
        moved = point.constants.at_rest(voltage, current / ratings(point, False) + direction)
        slopes = np.zeros(len(covariance))
        for name in names:
            change = getattr(moved, name) - getattr(point.rest, name)
            change = np.angle(np.exp(1j * change))  # the angle may be whole turns away
            rows = model.state_types == name
            slopes[rows] = (change * currents / nudge)[model.state_machines[rows]]
        covariance += np.outer(slopes, slopes) * same_machine
    return covariance


def with_genrous_saturation(point: OperatingPoint) -> Case:
    """For a simulator that has only GENROU's kind: the case whose machines rest where ours do."""
    (constants, rest), machines = _at_rest(point), [*point.case.machines]
    voltage, current = (
        terminal_phasors(point)[0],
        (rest.i_q - 1j * rest.i_d) * np.exp(1j * rest.delta),
    )
    internal = voltage + (constants.ra + 1j * constants.x) * current
    for k, machine in enumerate(machines):
        if (model := model_of(machine)) is not MODELS[0]:
            near = internal[k] * np.array([1, 1.01])
            reactances = model.q_axis_reactance(constants[k], near, current[k])
            machines[k] = as_genrou(machine, abs(near).tolist(), reactances.tolist())
    return replace(point.case, machines=tuple(machines))
