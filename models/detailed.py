"""The grid-wide model with real machines, and with torque and field voltage that move."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from models import detailed_kernels
from models.dynamics import GridModel
from models.network import Complex
from models.operating_point import Array, OperatingPoint
from models.windings import Rest, Windings


@dataclass(frozen=True, kw_only=True)
class Regulators:
    """One governor and one exciter for every machine; what real ones do besides is noise.

    Each is a first-order lag, whose input is the slip over `droop`, or the fall of the terminal
    voltage times `gain`. The times are in seconds.
    """

    droop: float = 0.05
    governor_time: float = 4.0
    gain: float = 30.0
    exciter_time: float = 1.5


def terminal_phasors(point: OperatingPoint) -> tuple[Complex, Complex]:
    """Each machine's voltage and current before the fault, on the system base."""
    voltage = point.voltage[point.terminals]
    if isinstance(point, DetailedPoint):
        on_rotor = (point.rest.i_q - 1j * point.rest.i_d) * ratings(point, False)
        return voltage, on_rotor * np.exp(1j * point.delta)
    internal = (point.eq_prime - 1j * point.ed_prime) * np.exp(1j * point.delta)
    return voltage, (internal - voltage) * point.machine_admittances


def detailed_point(point: OperatingPoint) -> OperatingPoint:
    """The same power flow, with each machine at rest behind r_a + j x''."""
    windings, rest = _at_rest(point)
    admittances = np.divide(ratings(point, False), windings.ra + 1j * windings.x, dtype=complex)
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
        windings=windings,
        rest=rest,
    )


@dataclass(frozen=True, eq=False)
class DetailedPoint(OperatingPoint):
    windings: Windings
    rest: Rest


def ratings(point: OperatingPoint, at_least_output: bool = True) -> Array:
    """Each machine's size on the system base. An equivalent's base may be far below its output."""
    sizes = np.array([machine.mva for machine in point.case.machines]) / point.case.base_mva
    return sizes * np.maximum(abs(point.mechanical_torque), 1) if at_least_output else sizes


def _at_rest(point: OperatingPoint) -> tuple[Windings, Rest]:
    windings = Windings.of(point.case.machines, point.case.frequency)
    voltage, current = terminal_phasors(point)
    rest = windings.at_rest(voltage, current / ratings(point, False))
    turns = np.round((point.delta - rest.delta) / (2 * np.pi))
    return windings, rest._replace(delta=rest.delta + 2 * np.pi * turns)


class DetailedModel(GridModel):
    """`GridModel` with the equations of `models.windings`, at a `detailed_point`.

    The dampers' fluxes k_d and k_q are its last states. With `regulators`, T_m and E_fd are
    states too; without, they keep their pre-fault values.
    """

    _kernels = detailed_kernels

    def __init__(
        self,
        point: OperatingPoint,
        admittance: Complex,
        pmus: Sequence[int] = (),
        *,
        period: float = 1 / 60,
        substeps: int = 1,
        regulators: Regulators | None = None,
    ) -> None:
        self._regulators = regulators or Regulators()
        inputs = regulators is not None
        super().__init__(
            point, admittance, pmus, period=period, substeps=substeps, unknown_inputs=inputs
        )

    def _lay_out(self, inputs: bool) -> tuple[Array, NDArray[np.bool_], Array]:
        point, given = self.point, self._regulators
        assert isinstance(point, DetailedPoint)
        windings, rest, ones = point.windings, point.rest, np.ones(len(point.delta))
        synchronous, always, wound = (
            2 * np.pi * point.case.frequency,
            ones > 0,
            windings.eq_rate > 0,
        )
        values = [rest.delta, synchronous * ones, *rest[1:7]]
        is_state = [always, always, wound, wound, always & inputs, wound & inputs]
        is_state += [windings.kd_rate > 0, windings.kq_rate > 0]
        voltage = abs(point.voltage[point.terminals])
        parameters = [
            *values[2:],
            synchronous * ones,
            1 / ratings(point, False),
            voltage,
            ones / (given.droop * given.governor_time * synchronous),
            ones / given.governor_time,
            given.gain / (given.exciter_time * voltage),
            ones / given.exciter_time,
            *windings,
        ]
        return np.array(values), np.array(is_state), np.column_stack(parameters)


def dispatch_doubt(model: DetailedModel, currents: Array) -> Array:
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
        moved = point.windings.at_rest(voltage, current / ratings(point, False) + direction)
        slopes = np.zeros(len(covariance))
        for name in names:
            change = getattr(moved, name) - getattr(point.rest, name)
            change = np.angle(np.exp(1j * change))  # the angle may be whole turns away
            rows = model.state_types == name
            slopes[rows] = (change * currents / nudge)[model.state_machines[rows]]
        covariance += np.outer(slopes, slopes) * same_machine
    return covariance
