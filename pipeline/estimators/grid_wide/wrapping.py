"""A grid-wide filter's model, and what goes around its recursion."""

from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from filters import Filter, Problem
from filters.adaptive import Adaptive
from filters.catalogue import Factory
from filters.sensitivity import ConsiderCovariance
from filters.wrapped import Wrapped
from models.channels import Channels
from models.controllers.filter_states import state_rows
from models.controllers.rest import ControllerTables
from models.detailed import DetailedModel, DetailedPoint, controllers_of, detailed_point
from models.dynamics import GridModel
from models.machines.regulators import Regulators
from models.operating_point import OperatingPoint, initialise
from models.priors import SLOPE_STEP, nearby_cases
from pipeline.estimators.grid_wide.governor_noise import GovernorNoise
from pipeline.estimators.inputs import FilterInputs
from pipeline.estimators.seeds import random_for

Part = TypeVar("Part", bound=Filter)

_detailed_point = lru_cache(maxsize=4)(detailed_point)
_admittance = lru_cache(maxsize=4)(OperatingPoint.admittance)


def tripped_model(
    point: OperatingPoint,
    channels: Channels,
    inputs: FilterInputs,
    substeps: int,
    like: GridModel | None = None,
) -> GridModel:
    """With `like`, it has the same states as that one."""
    branch, unknown = inputs.branch, inputs.unknown_inputs
    given: dict[str, Any] = {"period": inputs.period, "substeps": substeps, "tripped": branch}
    if not inputs.detailed:
        return GridModel(
            point, _admittance(point, branch), channels, unknown_inputs=unknown, **given
        )
    point, regulators = _detailed_point(point), Regulators() if unknown else None
    if inputs.own_controllers and point.case.controllers:
        known = like.controllers if isinstance(like, DetailedModel) else None
        given["controllers"] = (controllers_of(point), known[1]) if known else _controllers(point)
    return DetailedModel(
        point, _admittance(point, branch), channels, regulators=regulators, **given
    )


def free_machines(point: OperatingPoint, inputs: FilterInputs, substeps: int) -> DetailedModel:
    """With a state for all that another power flow would change, and with no channels."""
    point = _detailed_point(point, not inputs.detailed)
    has_controllers = inputs.own_controllers and point.case.controllers
    acting = inputs.detailed and inputs.unknown_inputs
    return DetailedModel(
        point,
        _admittance(point, None),
        period=inputs.period,
        substeps=substeps,
        regulators=Regulators() if acting else Regulators(droop=np.inf, gain=0.0),
        controllers=_controllers(point) if has_controllers else None,
        free_voltages=True,
    )


@lru_cache(maxsize=4)
def _controllers(point: DetailedPoint) -> tuple[ControllerTables, Any]:
    return (tables := controllers_of(point)), state_rows(tables)


def wrapped(factory: Factory, model: GridModel, inputs: FilterInputs) -> Factory:
    channels, others = model.channels, []
    if scale := (inputs.parameter_uncertainty or 0.0) / SLOPE_STEP:
        cases = nearby_cases(model.point.case, scale * SLOPE_STEP, random_for("nearby cases"))
        others = [
            tripped_model(initialise(c), channels, inputs, model.substeps, model) for c in cases
        ]

    def build(problem: Problem, **options: Any) -> Filter:
        running = factory(problem, **options)
        if isinstance(model, DetailedModel) and inputs.unknown_inputs:
            running = GovernorNoise(running, model, inputs.drift.remainder)
        if inputs.adaptive:
            running = adaptive(running, model.state_machines, channels)
        if others:
            offsets = np.array([other.equilibrium - model.equilibrium for other in others])
            running = ConsiderCovariance(running, others, offsets, scale**2 / len(others))
        return running

    return build


def adaptive(running: Filter, state_machines: NDArray[Any], channels: Channels) -> Adaptive:
    """A state's process noise follows its machine's channels, or all if that has none."""
    owners = channels.machines[channels.of_row]
    observing = (state_machines[:, None] == owners) & (owners >= 0)
    observing |= ~observing.any(axis=1, keepdims=True)
    return Adaptive(running, observing.astype(float), channels.of_row)


def part_of(running: Filter, kind: type[Part]) -> Part | None:
    while isinstance(running, Wrapped) and not isinstance(running, kind):
        running = running.inner
    return running if isinstance(running, kind) else None
