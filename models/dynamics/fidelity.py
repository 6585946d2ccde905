"""The paper's machines or the detailed ones, and all that follows from that choice."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from models.case import Machine
from models.controllers.filter_states import state_rows
from models.controllers.rest import ControllerTables
from models.dynamics.detailed import DetailedModel
from models.dynamics.detailed_point import DetailedPoint, controllers_of, detailed_point
from models.dynamics.paper import GridModel
from models.dynamics.stiffness import StepLimit, step_limit
from models.machines import data_sheet
from models.machines.equations import MachineConstants
from models.machines.regulators import Regulators
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channels
from numerics.arrays import Indices

# A sweep's jobs share these.
_detailed_point = lru_cache(maxsize=4)(detailed_point)
_admittance = lru_cache(maxsize=4)(OperatingPoint.admittance)


@dataclass(frozen=True)
class ModelOptions:
    period: float
    substeps: int
    unknown_inputs: bool  # T_m and E_fd are states
    own_controllers: bool  # the case's exciters, governors and stabilisers move them
    tripped: int | None = None  # the branch that is out


class Fidelity(ABC):
    """Builds a grid's models. `FIDELITIES` has the two that there are."""

    name: ClassVar[str]  # as the setting `estimator.machines` has it
    title: ClassVar[str]
    has_dampers: ClassVar[bool]  # and saturation, and all else that the paper leaves out
    has_controllers: ClassVar[bool]
    # By kind of state, the least order of a machine for which it is more than a constant.
    least_orders: ClassVar[dict[str, int]]

    @abstractmethod
    def exact(self, point: OperatingPoint, channels: Channels, options: ModelOptions) -> GridModel:
        """Build the model of a grid whose case is taken to be right."""

    def nearby(self, model: GridModel, point: OperatingPoint, options: ModelOptions) -> GridModel:
        """Build an `exact` model of a slightly other case, with the same states as `model`."""
        return self.exact(point, model.channels, options)

    @abstractmethod
    def adjustable(self, point: OperatingPoint, options: ModelOptions) -> DetailedModel:
        """Build machines with a state for all that another power flow would change.

        They have no channels, since `models.uncertain` measures them through its own network.
        """

    @abstractmethod
    def step_limit(self, point: OperatingPoint) -> StepLimit:
        """Find the longest stable step."""

    @abstractmethod
    def left_out(self, machines: Sequence[Machine]) -> dict[str, int]:
        """Count the machines that have data of each kind that is not used."""

    def constants(self, machines: Sequence[Machine], frequency: float) -> MachineConstants:
        """Return what `models.machines.equations` take."""
        return MachineConstants.of(machines, frequency, simple=not self.has_dampers)

    def notes(self, machines: Sequence[Machine]) -> list[str]:
        """Say which of the machines' data are not used."""
        listed = [f"{what} ({count})" for what, count in self.left_out(machines).items() if count]
        return [f"in the {self.title} model of the machines, {'; '.join(listed)}"] if listed else []


class _Paper(Fidelity):
    name = "simple"
    title = "paper's"
    has_dampers = False
    has_controllers = False
    least_orders: ClassVar[dict[str, int]] = {"eq_prime": 3, "ed_prime": 4}

    def exact(self, point: OperatingPoint, channels: Channels, options: ModelOptions) -> GridModel:
        return GridModel(
            point,
            _admittance(point, options.tripped),
            channels,
            period=options.period,
            substeps=options.substeps,
            unknown_inputs=options.unknown_inputs,
            tripped=options.tripped,
        )

    def adjustable(self, point: OperatingPoint, options: ModelOptions) -> DetailedModel:
        return _adjustable(_detailed_point(point, True), options, _IDLE, None)

    def step_limit(self, point: OperatingPoint) -> StepLimit:
        return step_limit(point)

    def left_out(self, machines: Sequence[Machine]) -> dict[str, int]:
        return data_sheet.left_out_by_the_paper(machines)


class _Detailed(Fidelity):
    name = "detailed"
    title = "detailed"
    has_dampers = True
    has_controllers = True
    least_orders: ClassVar[dict[str, int]] = {"eq_prime": 3}

    def exact(self, point: OperatingPoint, channels: Channels, options: ModelOptions) -> GridModel:
        detailed = _detailed_point(point, False)
        return _exact(detailed, channels, options, _own_controllers(detailed, options))

    def nearby(self, model: GridModel, point: OperatingPoint, options: ModelOptions) -> GridModel:
        detailed = _detailed_point(point, False)
        controllers = None
        if model.controller_tables:
            controllers = controllers_of(detailed), state_rows(model.controller_tables)
        return _exact(detailed, model.channels, options, controllers)

    def adjustable(self, point: OperatingPoint, options: ModelOptions) -> DetailedModel:
        detailed = _detailed_point(point, False)
        regulators = Regulators() if options.unknown_inputs else _IDLE
        return _adjustable(detailed, options, regulators, _own_controllers(detailed, options))

    def step_limit(self, point: OperatingPoint) -> StepLimit:
        return step_limit(detailed_point(point), DetailedModel)

    def left_out(self, machines: Sequence[Machine]) -> dict[str, int]:
        return data_sheet.left_out_as_unsound(machines)


PAPER = _Paper()
DETAILED = _Detailed()
FIDELITIES: dict[str, Fidelity] = {fidelity.name: fidelity for fidelity in (PAPER, DETAILED)}

_IDLE = Regulators(droop=np.inf, gain=0.0)  # these make T_m and E_fd states, and never move them
_Controllers = tuple[ControllerTables, Indices]


def _own_controllers(point: DetailedPoint, options: ModelOptions) -> _Controllers | None:
    return _controllers(point) if options.own_controllers and point.case.controllers else None


@lru_cache(maxsize=4)
def _controllers(point: DetailedPoint) -> _Controllers:
    tables = controllers_of(point)
    return tables, state_rows(tables)


def _exact(
    point: DetailedPoint,
    channels: Channels,
    options: ModelOptions,
    controllers: _Controllers | None,
) -> DetailedModel:
    return DetailedModel(
        point,
        _admittance(point, options.tripped),
        channels,
        period=options.period,
        substeps=options.substeps,
        regulators=Regulators() if options.unknown_inputs else None,
        controllers=controllers,
        tripped=options.tripped,
    )


def _adjustable(
    point: DetailedPoint,
    options: ModelOptions,
    regulators: Regulators,
    controllers: _Controllers | None,
) -> DetailedModel:
    return DetailedModel(
        point,
        _admittance(point, None),
        period=options.period,
        substeps=options.substeps,
        regulators=regulators,
        controllers=controllers,
        free_voltages=True,
    )
