"""The grid-wide model with real machines, and with torque and field voltage that move."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from models.case import FIXED_OUTPUT
from models.controllers import filter_states, plant
from models.controllers.families import EXCITERS, FAMILIES, GOVERNORS
from models.controllers.rest import ControllerTables
from models.dynamics import detailed_kernels
from models.dynamics.detailed_point import DetailedPoint, controllers_of
from models.dynamics.paper import GridModel
from models.machines.equations import CONSTANTS, Rest, subtransient_flux
from models.machines.genrou import Fluxes
from models.machines.regulators import Regulators
from models.pmus.channels import Channels
from numerics.arrays import Array, Complex, Indices, Mask, wrapped_angle

_NUDGE = 1e-4  # pu of current, for forward differences


class DetailedModel(GridModel):
    """`GridModel` with the equations of `models.machines`.

    After the paper's states come T_m and E_fd, then the dampers' fluxes k_d and k_q, and last the
    states of the controllers.

    Args:
        regulators: generic ones, which make T_m and E_fd states. Without, those stay as at rest.
        controllers: the case's own, with their `filter_states.state_rows`. They take the place of
            the generic regulators.
        free_voltages: make the size of a classical machine's internal voltage a state, as e'_q.
    """

    point: DetailedPoint
    _kernels = detailed_kernels
    _kinds = (*GridModel._kinds, *filter_states.KINDS)

    def __init__(
        self,
        point: DetailedPoint,
        admittance: Complex,
        pmus: Sequence[int] | Channels = (),
        *,
        period: float = 1 / 60,
        substeps: int = 1,
        regulators: Regulators | None = None,
        controllers: tuple[ControllerTables, Indices] | None = None,
        tripped: int | None = None,
        free_voltages: bool = False,
    ) -> None:
        self._free_voltages = free_voltages
        self.regulators = regulators or Regulators()
        self.controllers = controllers
        self.has_generic_governors = bool(regulators and np.isfinite(regulators.droop))
        super().__init__(
            point,
            admittance,
            pmus,
            period=period,
            substeps=substeps,
            unknown_inputs=regulators is not None,
            tripped=tripped,
        )
        self._no_network = 0 * self._for_steps[2]
        if controllers:
            self.controller_tables = controllers[0]
            holders = controllers[1].T
            # An output may be held by another row's state.
            rows = self._rows[:, detailed_kernels.MEMORY :]
            rows[:] = np.where(holders < 0, -1, np.take_along_axis(rows, holders, axis=1))

    def _quantities(self, rest: Rest) -> list[Array]:
        """Return each of `STATE_TYPES` at that rest, for every machine."""
        speed = np.full(len(rest.delta), 2 * np.pi * self.point.case.frequency)
        return [speed if kind == "omega" else getattr(rest, kind) for kind in GridModel._kinds]

    def _lay_out(self, inputs: bool) -> tuple[Array, Mask, Array]:
        constants = self.point.constants
        always = np.ones(len(self.point.delta), bool)
        wound = constants.eq_rate > 0
        has_state = {
            "delta": always,
            "omega": always,
            "eq_prime": wound | self._free_voltages,
            "ed_prime": wound,
            "tm": always & inputs,
            "efd": wound & inputs,
            "kd": constants.kd_rate > 0,
            "kq": constants.kq_rate > 0,
        }
        values = self._quantities(self.point.rest)
        is_state = [has_state[kind] for kind in GridModel._kinds]
        if self.controllers:
            tables, rows = self.controllers
            values += [*tables.memory]
            is_state += [*(rows == np.arange(plant.MEMORY)[:, None])]
        return np.array(values), np.array(is_state), self._kernel_parameters()

    def _kernel_parameters(self) -> Array:
        """Return (machine, constant), in the order that `detailed_kernels` names them."""
        point = self.point
        _, speed, *at_rest = self._quantities(point.rest)
        voltage, current = point.terminal_phasors()
        sensed = point.constants.sensed_voltage(voltage, current / point.bases)
        by_name = dict(zip(detailed_kernels.AT_REST, at_rest, strict=True))
        by_name |= dict(zip(CONSTANTS, point.constants.values, strict=True))
        by_name |= self.regulators.constants_of(sensed, 2 * np.pi * point.case.frequency)
        by_name["governor_gain"] *= np.array(
            [machine.base_load != FIXED_OUTPUT for machine in point.case.machines]
        )
        by_name |= {"synchronous": speed, "to_machine_base": 1 / point.bases, "step": np.zeros(1)}
        names = detailed_kernels.MACHINE_CONSTANTS
        if self.controllers:
            tables = self.controllers[0]
            for family, name in itertools.product((EXCITERS, GOVERNORS), ("gain", "rate")):
                by_name[f"{family.kind}_{name}"] *= ~tables.has(family)
            further = detailed_kernels.CONSTANTS[len(names) :]
            by_name |= dict(zip(further, (*tables.memory, *tables.constants), strict=True))
            names = detailed_kernels.CONSTANTS
        return np.column_stack(np.broadcast_arrays(*(by_name[name] for name in names)))

    def drive(self, states: Array, added: Array) -> Array:
        """Step as `transition` does, with `added` currents as `tiles.advance_tiles` takes them."""
        return self._advance(states, np.empty((0, 0)), False, added)

    def linearise_drive(
        self, state: Array, added: Array
    ) -> tuple[Array, Callable[[Array, Array], Array]]:
        """Return `drive` of one point, and its Jacobian with the machines cut off from each other.

        That Jacobian takes directions of the states, and of the machines' whole currents.
        """
        path = self._empty_path()
        moved = self._advance(state, path, False, added)
        alone = copy.copy(self)
        alone._for_steps = self._rows, self._parameters, self._no_network
        return moved, lambda states, currents: alone._advance(states, path, True, currents)

    def _fluxes(self) -> tuple[tuple[str, ...], Complex, Array]:
        kinds = Fluxes._fields
        psi_d, psi_q = subtransient_flux(self.point.constants, *np.eye(len(kinds))[..., None])
        at_rest = np.array([getattr(self.point.rest, kind) for kind in kinds])
        return kinds, psi_d - 1j * psi_q, at_rest

    def at_rest(self, voltage: Complex, current: Complex) -> Array:
        """Return the state with these terminal phasors. A governor keeps its case's set point."""
        point = self.point
        rest = point.constants.at_rest(voltage, current / point.bases)
        delta = point.delta + wrapped_angle(rest.delta - point.delta)
        values = self._quantities(rest._replace(delta=delta))
        if self.controllers:
            stated = self.controllers[0]
            moved = controllers_of(replace(point, rest=rest._replace(tm=point.rest.tm)))
            can_rest = np.all([moved.has(f) == stated.has(f) for f in FAMILIES], axis=0)
            values += [*np.where(can_rest, moved.memory, stated.memory)]
        return np.asarray(np.array(values)[self._is_state])

    def is_controlled(self) -> Mask:
        flags = super().is_controlled()
        if self.controllers:
            for kind, family in (("tm", GOVERNORS), ("efd", EXCITERS)):
                has_one = self.controllers[0].has(family)
                flags |= (self.state_types == kind) & has_one[self.state_machines]
        return flags

    def dispatch_covariance(self, currents: Array) -> Array:
        """Return the sum of s s' over both parts of each machine's current.

        s is the slope of that machine's rest by the part, times its standard deviation.
        """
        point = self.point
        voltage, current = point.terminal_phasors()
        kinds = [kind for kind in Rest._fields if kind in self.state_types]
        same_machine = np.equal.outer(self.state_machines, self.state_machines)
        covariance = np.zeros(same_machine.shape)
        for nudge in (_NUDGE, 1j * _NUDGE):
            moved = point.constants.at_rest(voltage, current / point.bases + nudge)
            slopes = np.zeros(len(covariance))
            for kind in kinds:
                # The angle may be whole turns away.
                change = wrapped_angle(getattr(moved, kind) - getattr(point.rest, kind))
                rows = self.state_types == kind
                slopes[rows] = (change * currents / _NUDGE)[self.state_machines[rows]]
            covariance += np.outer(slopes, slopes) * same_machine
        return covariance

    def _stator_impedances(self) -> Array:
        impedances = 1 / self.point.machine_admittances
        return np.column_stack([impedances.real, impedances.imag])
