"""What a grid-wide filter is given, apart from its recursion and its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from filters import Filter, Problem
from filters.adaptive import Adaptive
from filters.catalogue import Factory
from filters.sensitivity import Doubting
from models.detailed import DetailedModel, Regulators, detailed_point
from models.dynamics import GridModel
from models.operating_point import OperatingPoint, initialise
from models.priors import nearby_cases
from pipeline.config import schema
from pipeline.experiment.governor_doubt import GovernorDoubt
from pipeline.experiment.seeds import random_for
from pipeline.experiment.systems import System, Timing

_NUDGE = 0.01  # the larger uncertainty is scaled to this, so that its effects are linear

_detailed_point = lru_cache(maxsize=4)(detailed_point)
_admittance = lru_cache(maxsize=4)(OperatingPoint.admittance)


@dataclass(frozen=True, kw_only=True)
class Ingredients:
    prior: schema.DiagonalPrior | schema.EnsemblePrior
    period: float
    substeps: int
    detailed: bool
    unknown_inputs: bool
    adaptive: bool
    parameter_uncertainty: float
    load_uncertainty: float
    noise_from: str = "ensemble"
    process_noise: str = "frame"

    @classmethod
    def of(cls, system: System, experiment: schema.Experiment, name: str) -> "Ingredients":
        own, shared = experiment.filters[name], experiment.estimator
        foreign, period = (
            experiment.truth.kind != "model",
            1 / Timing.of(system.case, experiment).frame_rate,
        )

        def chosen(setting: Any, for_own_model: Any, for_others: Any) -> Any:
            return setting if setting != "auto" else for_others if foreign else for_own_model

        detailed = chosen(shared.machines, "simple", "detailed") == "detailed"
        return cls(
            prior=own.prior or experiment.prior,
            period=period,
            substeps=0
            if own.is_local
            else system.substeps(own.substeps or shared.substeps, period, detailed),
            detailed=detailed,
            unknown_inputs=chosen(shared.unknown_inputs, False, True),
            adaptive=chosen(shared.adaptive, False, True),
            parameter_uncertainty=shared.parameter_uncertainty,
            load_uncertainty=shared.load_uncertainty,
            noise_from=chosen(shared.noise_from, "truth", "ensemble"),
            process_noise="frame" if foreign else own.process_noise or shared.process_noise,
        )

    def model(self, point: OperatingPoint, pmus: Sequence[int], branch: int | None) -> GridModel:
        """The grid after the branch has tripped."""
        stepping: dict[str, Any] = {"period": self.period, "substeps": self.substeps}
        if not self.detailed:
            admittance = _admittance(point, branch)
            return GridModel(
                point, admittance, pmus, unknown_inputs=self.unknown_inputs, **stepping
            )
        point, regulators = _detailed_point(point), Regulators() if self.unknown_inputs else None
        return DetailedModel(
            point, _admittance(point, branch), pmus, regulators=regulators, **stepping
        )

    def wrapped(self, factory: Factory, model: GridModel, branch: int | None) -> Factory:
        """The recursion with whatever goes around it."""
        # A machine's own PMU speaks for it; all of them speak for a machine that has none.
        witnesses = np.ones((len(model.point.delta), 4 * len(model.pmus)))
        witnesses[model.pmus] = np.tile(np.eye(len(model.pmus)), 4)
        phasors = np.arange(2 * len(model.pmus)).reshape(2, -1).repeat(2, axis=0).ravel()
        others, scale = [], max(self.parameter_uncertainty, self.load_uncertainty) / _NUDGE
        if scale:
            shares = self.parameter_uncertainty / scale, self.load_uncertainty / scale
            cases = nearby_cases(model.point.case, *shares, random_for("nearby cases"))
            others = [self.model(initialise(case), model.pmus.tolist(), branch) for case in cases]

        def build(problem: Problem, **options: Any) -> Filter:
            running = factory(problem, **options)
            if isinstance(model, DetailedModel) and self.unknown_inputs:
                running = GovernorDoubt(running, model)
            if self.adaptive:
                running = Adaptive(running, witnesses[model.state_machines], phasors)
            if others:
                offsets = np.array([other.equilibrium - model.equilibrium for other in others])
                running = Doubting(running, others, offsets, scale**2 / len(others))
            return running

        return build
