"""A prior's settings turned into a mean and a covariance."""

from typing import TypedDict

import numpy as np

from models.dynamics import GridModel
from models.operating_point import Array
from models.priors import FaultEnsemble
from models.stiffness import fault_step
from pipeline.config.schema import DiagonalPrior, EnsemblePrior
from pipeline.seeds import random_for


class Known(TypedDict):
    """The prior and the noise levels, as `filters.estimate` takes them."""

    mean: Array
    covariance: Array
    process_noise: Array
    measurement_noise: Array


def prior_moments(
    prior: DiagonalPrior | EnsemblePrior,
    model: GridModel,
    branch: int,
    process_noise: Array,
    seed: int,
) -> tuple[Array, Array]:
    """The belief when the fault is cleared, knowing only that this branch tripped."""
    if isinstance(prior, DiagonalPrior):
        spreads = {"delta": prior.delta_std, "omega": prior.omega_std}
        return model.equilibrium, np.diag(
            [spreads.get(kind, prior.flux_std) ** 2 for kind in model.state_types]
        )
    case = model.point.case
    ensemble = FaultEnsemble(**prior.model_dump(exclude={"kind", "name", "description"}))
    step = fault_step(case, model.period / model.substeps)
    mean, covariance = ensemble.moments(
        model, branch, step, random_for("prior", case.branch_label(branch), seed)
    )
    return mean, covariance + process_noise
