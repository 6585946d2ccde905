"""What goes around a grid-wide filter's recursion."""

from typing import Any, TypeVar

import numpy as np

from filters import Filter, Problem
from filters.adaptive import Adaptive
from filters.catalogue import Factory
from filters.sensitivity import ConsiderCovariance
from filters.wrapped import Wrapped
from gridsweep.estimators.grid_wide.governor_noise import GovernorNoise
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.seeds import random_for
from models.dynamics.interface import GridDynamics
from models.dynamics.paper import GridModel
from models.dynamics.priors import SLOPE_STEP, nearby_cases
from models.network.operating_point import initialise

Part = TypeVar("Part", bound=Filter)


def wrapped(factory: Factory, model: GridModel, inputs: FilterInputs) -> Factory:
    """Return a factory of the same recursion, with the noise and the bands that the inputs ask."""
    scale = (inputs.parameter_uncertainty or 0.0) / SLOPE_STEP
    others = _nearby_models(model, inputs, scale * SLOPE_STEP) if scale else []

    def build(problem: Problem, **options: Any) -> Filter:
        running = factory(problem, **options)
        if model.has_generic_governors:
            running = GovernorNoise(running, model, inputs.drift.remainder)
        if inputs.adaptive:
            running = adaptive(running, model)
        if others:
            offsets = np.array([other.equilibrium - model.equilibrium for other in others])
            running = ConsiderCovariance(running, others, offsets, scale**2 / len(others))
        return running

    return build


def _nearby_models(model: GridModel, inputs: FilterInputs, uncertainty: float) -> list[GridModel]:
    """Build models whose parameters are a little off, to see how far that moves an estimate."""
    cases = nearby_cases(model.point.case, uncertainty, random_for("nearby cases"))
    options = inputs.model_options(model.substeps)
    return [inputs.fidelity.nearby(model, initialise(case), options) for case in cases]


def adaptive(running: Filter, model: GridDynamics) -> Adaptive:
    """Let each state's process noise follow its machine's channels, or all if that has none."""
    channels = model.channels
    row_machines = channels.machines[channels.of_row]
    observing = (model.state_machines[:, None] == row_machines) & (row_machines >= 0)
    observing |= ~observing.any(axis=1, keepdims=True)
    return Adaptive(running, observing.astype(float), channels.of_row)


def part_of(running: Filter, kind: type[Part]) -> Part | None:
    """Find the wrapper of that kind, if the filter has one."""
    while isinstance(running, Wrapped) and not isinstance(running, kind):
        running = running.inner
    return running if isinstance(running, kind) else None
